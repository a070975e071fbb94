//! Lengths, sizes, rates and times as people write them.

use std::{fmt, str::FromStr};

use jiff::{
    Timestamp,
    civil::{DateTime, Time},
    tz::{AmbiguousOffset, Offset, TimeZone},
};

use super::limits::TIME_MS;

/// Text that does not mean one length, size or time.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct ParseError(String);

/// A length of time in milliseconds: `90`, `90s`, `15m`, `1h30m`, `2 days`, `01:30:00`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Length(pub u64);

/// Splits a leading decimal number from the rest. A comma before three digits could mean either of two.
fn number(text: &str) -> Option<(f64, &str)> {
    let end = text.find(|c: char| !c.is_ascii_digit() && !".,_".contains(c)).unwrap_or(text.len());
    let (digits, rest) = text.split_at(end);
    digits.split_once(',').is_none_or(|(_, after)| (1..=2).contains(&after.len())).then_some(())?;
    Some((digits.replace(',', ".").replace('_', "").parse().ok()?, rest.trim_start()))
}

/// How many a prefix stands for, such as `k`, `gi` or `mega`.
fn multiple(prefix: &str) -> Option<f64> {
    const NAMES: [[&str; 4]; 5] = [
        ["", "", "", ""],
        ["k", "kilo", "ki", "kibi"],
        ["m", "mega", "mi", "mebi"],
        ["g", "giga", "gi", "gibi"],
        ["t", "tera", "ti", "tebi"],
    ];
    (0..).zip(NAMES).find_map(|(power, names)| {
        let at = names.iter().position(|it| *it == prefix.trim())?;
        Some(if at < 2 { 1000f64 } else { 1024.0 }.powi(power))
    })
}

fn seconds(text: &str) -> Option<f64> {
    if let Some((seconds, "")) = number(text) {
        return Some(seconds);
    }
    if text.contains(':') {
        let parts = text.split(':').map(|part| number(part).filter(|(_, rest)| rest.is_empty()));
        return match parts.collect::<Option<Vec<_>>>()?[..] {
            [(h, _), (m, _), (s, _)] if m < 60.0 && s < 60.0 => Some(h * 3600.0 + m * 60.0 + s),
            [(m, _), (s, _)] if s < 60.0 => Some(m * 60.0 + s),
            _ => None,
        };
    }
    // ISO 8601 writes P1DT2H30M. Before its T, an M means months.
    let iso = text.strip_prefix('p').filter(|it| !it.split('t').next().unwrap_or(it).contains('m'));
    let text = iso.map_or(text.into(), |it| it.replace('t', ""));
    let (mut total, mut rest) = (None, &*text);
    while !rest.is_empty() {
        let (count, after) = number(rest)?;
        let (unit, after) =
            after.split_at(after.find(|c: char| !c.is_alphabetic()).unwrap_or(after.len()));
        let unit_s = match unit {
            "ms" | "msec" | "millisecond" | "milliseconds" => 0.001,
            "s" | "sec" | "secs" | "second" | "seconds" => 1.0,
            "m" | "min" | "mins" | "minute" | "minutes" => 60.0,
            "h" | "hr" | "hrs" | "hour" | "hours" => 3600.0,
            "d" | "day" | "days" => 86_400.0,
            "w" | "wk" | "week" | "weeks" => 604_800.0,
            _ => return None,
        };
        total = Some(total.unwrap_or(0.0) + count * unit_s);
        rest = after.trim_start_matches([',', '.']).trim_start().trim_start_matches("and ");
    }
    total
}

impl Length {
    /// To its two largest units, as suits an estimate.
    pub fn rounded(self) -> Self {
        let step = match self.0 {
            86_400_000.. => 3_600_000,
            3_600_000.. => 60_000,
            _ => 1000,
        };
        Self(self.0.saturating_add(step / 2) / step * step)
    }
}

impl FromStr for Length {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        (seconds(&text.trim().to_lowercase()).map(|seconds| (seconds * 1000.0).round() as u64))
            .filter(|ms| *ms <= TIME_MS)
            .map(Self)
            .ok_or_else(|| {
                ParseError("write a length like 90, 90s, 15m, 1h30m, 2 days or 01:30:00".into())
            })
    }
}

impl fmt::Display for Length {
    /// To the nearest second, or tenth of one when it is short.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0 < 9950 {
            return f.pad(&format!("{}s", (self.0 as f64 / 100.0).round() / 10.0));
        }
        let s = self.0.saturating_add(500) / 1000;
        let parts = [(s / 86_400, 'd'), (s / 3600 % 24, 'h'), (s / 60 % 60, 'm'), (s % 60, 's')];
        let parts = parts.iter().filter(|(count, _)| *count > 0);
        f.pad(&parts.map(|(count, unit)| format!("{count}{unit}")).collect::<String>())
    }
}

/// A size in bytes: `500MB`, `20GiB`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Size(pub u64);

impl FromStr for Size {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let bytes = number(&text.trim().to_lowercase()).and_then(|(count, unit)| {
            let prefix = ["bytes", "byte", "b", ""].iter().find_map(|it| unit.strip_suffix(it))?;
            Some(count * multiple(prefix)?)
        });
        (bytes.filter(|bytes| *bytes < 1e18).map(|bytes| Self(bytes as u64)))
            .ok_or_else(|| ParseError("write a size like 500MB or 20GiB".into()))
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let power = (self.0.max(1).ilog10() / 3).min(4);
        let count = self.0 as f64 / 1000f64.powi(power as i32);
        let unit = ["B", "kB", "MB", "GB", "TB"][power as usize];
        f.pad(&format!("{count:.*} {unit}", usize::from(power > 0)))
    }
}

/// A rate in bits a second: `700kbit`, `8Mbit`, `1MB/s`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rate(pub u64);

impl FromStr for Rate {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let bits = number(text.trim()).and_then(|(count, written)| {
            let unit = written.to_lowercase().replace(' ', "");
            let each_second = ["/sec", "/s", "ps"].iter().find_map(|it| unit.strip_suffix(it));
            // A capital B means bytes, unless all is in capitals.
            let has_bytes = ["Bps", "B/s"].iter().any(|it| written.contains(it));
            let amounts = [
                ("bits", 1),
                ("bit", 1),
                ("bytes", 8),
                ("byte", 8),
                ("b", if has_bytes { 8 } else { 1 }),
            ];
            let (prefix, bits) =
                amounts.into_iter().take(if each_second.is_some() { 5 } else { 2 }).find_map(
                    |(name, bits)| Some((each_second.unwrap_or(&unit).strip_suffix(name)?, bits)),
                )?;
            Some(count * multiple(prefix)? * f64::from(bits))
        });
        (bits.filter(|bits| (8000.0..1e15).contains(bits)).map(|bits| Self(bits as u64)))
            .ok_or_else(|| {
                ParseError("write a rate like 700kbit or 8Mbit; the least is 8kbit".into())
            })
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{} kbit/s", self.0 / 1000))
    }
}

/// A point in a channel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Moment {
    /// Its oldest video.
    Start,
    /// This long before the present, by the channel's clock.
    Ago(u64),
    /// A time in Unix milliseconds.
    At(u64),
}

impl Moment {
    /// Reads RFC 3339, `2026-12-21 20:15`, `20:15` (the latest such), `tomorrow 20:15`, Unix seconds, `start` or `now`.
    pub fn parse(text: &str, now_ms: u64, zone: &TimeZone) -> Result<Self, ParseError> {
        let text = text.trim();
        let time = match (&*text.to_lowercase(), number(text)) {
            ("start", _) => return Ok(Self::Start),
            ("now", _) => return Ok(Self::Ago(0)),
            (_, Some((seconds, ""))) if seconds * 1000.0 <= TIME_MS as f64 => {
                return Ok(Self::At((seconds * 1000.0).round() as u64));
            }
            _ => match text.parse::<Timestamp>() {
                Ok(time) => time,
                Err(_) => local(civil(text, timestamp(now_ms), zone)?, zone)?,
            },
        };
        let time_ms = u64::try_from(time.as_millisecond());
        time_ms.map(Self::At).map_err(|_| ParseError("that time is before 1970".into()))
    }
}

fn civil(text: &str, now: Timestamp, zone: &TimeZone) -> Result<DateTime, ParseError> {
    if let Ok(date_time) = text.parse::<DateTime>() {
        return Ok(date_time);
    }
    let (day, clock) = text.split_once(' ').unwrap_or_default();
    let day = ["yesterday", "today", "tomorrow"].iter().position(|it| it.eq_ignore_ascii_case(day));
    let text = if day.is_some() { clock.trim_start() } else { text };
    let padded = if text.find(':') == Some(1) { format!("0{text}") } else { text.into() };
    let time =
        padded.parse::<Time>().ok().filter(|_| !text.contains(['+', '-'])).ok_or_else(|| {
            ParseError(
                "write a time like 20:15, \"2026-12-21 20:15\", 2026-12-21T20:15:00Z, \
             Unix seconds, start or now"
                    .into(),
            )
        })?;
    let today = zone.to_datetime(now).date();
    if let Some(day) = day {
        return Ok([today.yesterday(), Ok(today), today.tomorrow()][day]
            .clone()
            .unwrap_or(today)
            .to_datetime(time));
    }
    let has_come =
        zone.to_ambiguous_timestamp(today.to_datetime(time)).earlier().is_ok_and(|at| at <= now);
    Ok(if has_come { today } else { today.yesterday().unwrap_or(today) }.to_datetime(time))
}

fn local(time: DateTime, zone: &TimeZone) -> Result<Timestamp, ParseError> {
    let spell = |offset: Offset| match offset.to_timestamp(time) {
        Ok(at) => at.display_with_offset(offset).to_string(),
        Err(_) => time.to_string(),
    };
    let (fault, before, after) = match zone.to_ambiguous_timestamp(time).offset() {
        AmbiguousOffset::Unambiguous { offset } => {
            return offset.to_timestamp(time).map_err(|error| ParseError(error.to_string()));
        }
        AmbiguousOffset::Fold { before, after } => ("came twice", before, after),
        AmbiguousOffset::Gap { before, after } => ("was skipped", before, after),
    };
    Err(ParseError(format!(
        "that local time {fault} when the clocks changed; write {} or {}",
        spell(before),
        spell(after)
    )))
}

/// Unix milliseconds as a timestamp.
pub fn timestamp(time_ms: u64) -> Timestamp {
    Timestamp::from_millisecond(time_ms.min(TIME_MS) as i64).unwrap_or(Timestamp::MAX)
}

/// A time to the second, in a form that [`Moment::parse`] reads.
pub fn spell(time_ms: u64, zone: &TimeZone) -> String {
    let time = timestamp(time_ms - time_ms % 1000);
    match zone.to_offset(time) {
        Offset::UTC => time.to_string(),
        offset => time.display_with_offset(offset).to_string(),
    }
}

/// Decodes a text file as Windows and others save them: UTF-8 or UTF-16, with or without a mark.
pub fn decode_text(bytes: &[u8]) -> String {
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        String::from_utf16_lossy(&bytes.as_chunks().0.iter().copied().map(unit).collect::<Vec<_>>())
    };
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => utf16(bytes, u16::from_be_bytes),
        _ => String::from_utf8_lossy(bytes).into_owned(),
    };
    text.trim_start_matches('\u{feff}').into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lengths() {
        for text in [
            "5400",
            "5400s",
            "90m",
            "1h30m",
            "1h 30m",
            "1.5H",
            "01:30:00",
            "90:00",
            "1,5 Hours",
            "1 hour, and 30 mins",
            "PT1H30M",
        ] {
            assert_eq!(text.parse(), Ok(Length(5_400_000)), "{text}");
        }
        for text in [
            "",
            "-5",
            "h",
            "1h30",
            "1:75:00",
            "5x",
            "1e9",
            "nan",
            "1,000s",
            "P1M",
            "3 months",
            "99999999999999999d",
        ] {
            assert!(text.parse::<Length>().is_err(), "{text}");
        }
        assert_eq!([5_400_000, 1500, 0].map(|ms| Length(ms).to_string()), ["1h30m", "1.5s", "0s"]);
    }

    #[test]
    fn sizes() {
        assert_eq!("500MB".parse(), Ok(Size(500_000_000)));
        assert_eq!("20 GiB".parse(), Ok(Size(20 << 30)));
        assert_eq!(
            ["0.7Mbit", "700 kbit/s", "700kB"].map(|it| it.parse().ok()),
            [Some(Rate(700_000)), Some(Rate(700_000)), None]
        );
        assert_eq!("1,5 Gigabytes".parse(), Ok(Size(1_500_000_000)));
        for (text, megabits) in [
            ("8MBps", 64),
            ("8 MB/s", 64),
            ("8Mbps", 8),
            ("8 Mb/s", 8),
            ("8MBPS", 8),
            ("8MBit/s", 8),
        ] {
            assert_eq!(text.parse(), Ok(Rate(megabits * 1_000_000)), "{text}");
        }
        assert!("20 apples".parse::<Size>().is_err());
        assert_eq!(Size(1_500_000).to_string(), "1.5 MB");
    }

    fn berlin(text: &str, now: &str) -> Result<String, ParseError> {
        let zone = TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").unwrap();
        let now_ms = now.parse::<Timestamp>().unwrap().as_millisecond() as u64;
        Moment::parse(text, now_ms, &zone).map(|moment| match moment {
            Moment::At(time_ms) => spell(time_ms, &TimeZone::UTC),
            other => format!("{other:?}"),
        })
    }

    #[test]
    fn times() {
        let now = "2026-12-21T19:30:00Z";
        for text in ["20:15", "2026-12-21 20:15", "2026-12-21T14:15:00-05:00", "1797880500"] {
            assert_eq!(berlin(text, now).unwrap(), "2026-12-21T19:15:00Z", "{text}");
        }
        assert_eq!(berlin("20:45", now).unwrap(), "2026-12-20T19:45:00Z");
        assert_eq!(berlin("9:05", now).unwrap(), "2026-12-21T08:05:00Z");
        assert_eq!(berlin("Tomorrow 9:05", now).unwrap(), "2026-12-22T08:05:00Z");
        assert!(berlin("teatime", now).is_err());
    }

    #[test]
    fn an_ambiguous_local_time_shows_both_spellings() {
        let error = berlin("02:30", "2026-10-25T12:00:00Z").unwrap_err().to_string();
        assert!(
            error.contains("2026-10-25T02:30:00+02:00 or 2026-10-25T02:30:00+01:00"),
            "{error}"
        );
    }

    #[test]
    fn text_files_decode_however_they_were_saved() {
        for bytes in
            [&b"ab"[..], b"\xef\xbb\xbfab", b"\xff\xfea\0b\0", b"\xfe\xff\0a\0b", b"a\0b\0"]
        {
            assert_eq!(decode_text(bytes), "ab");
        }
    }
}
