//! Reads the last part of a channel's URL.

/// What is asked for. Times are in milliseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    /// The present.
    Live,
    /// The present, in a playlist that has this much of the past.
    Rewind(u64),
    /// This far behind the present.
    Behind(u64),
    /// From a time, to another or without end.
    From(u64, Option<u64>),
}

impl Target {
    /// Catch-up as Xtream Codes asks for it: so many minutes from `2026-12-21:20-15` in UTC, which
    /// may have seconds, or from Unix seconds.
    pub fn catch_up(minutes: &str, start: &str) -> Option<Self> {
        let start = match start.split_at_checked(10).filter(|(day, _)| day.contains('-')) {
            Some((day, time)) => format!("{day} {}", time.get(1..)?.replace('-', ":")),
            None => start.into(),
        };
        let (start_ms, length_ms) = (
            crate::basics::date::time_ms(&start).ok()?,
            u64::from(minutes.parse::<u32>().ok()?) * 60_000,
        );
        Some(Self::From(start_ms, Some(start_ms + length_ms).filter(|_| length_ms > 0)))
    }

    /// The target, and whether it is wanted as a playlist.
    pub fn parse(file: &str) -> Option<(Self, bool)> {
        let (name, is_playlist) = match file.rsplit_once('.') {
            None if file == "mpegts" => ("index", false),
            Some((name, kind @ ("m3u8" | "ts"))) => (name, kind == "m3u8"),
            _ => return None,
        };
        let time = |seconds: &str| Some(seconds.parse::<u64>().ok()?.saturating_mul(1000));
        let target = match name.split('-').collect::<Vec<_>>()[..] {
            ["index"] => Self::Live,
            ["live"] if is_playlist => Self::Rewind(0),
            ["rewind", length] if is_playlist => Self::Rewind(time(length)?),
            ["live"] => Self::Live,
            ["timeshift_rel" | "rewind", delay] | ["live", "timeshift_rel", delay] => {
                Self::Behind(time(delay)?)
            }
            ["timeshift_abs", start] | ["archive", start, "now"] => Self::From(time(start)?, None),
            ["archive", start, length] => {
                Self::From(time(start)?, Some(time(start)?.saturating_add(time(length)?)))
            }
            _ => return None,
        };
        Some((target, is_playlist))
    }
}
