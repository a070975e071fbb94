//! Lengths, sizes, rates and times as people write them.

use std::{fmt, str::FromStr};

use bytesize::ByteSize;
use jiff::{
    Span, SpanRelativeTo, Timestamp, ZonedDateTime,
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

/// Trimmed, and with a point for a decimal comma. A comma before three digits could mean either of two.
fn decimal(text: &str) -> Option<String> {
    let mut parts = text.trim().split(',');
    let first = parts.next()?.replace('_', "");
    parts.try_fold(first, |all, part| match part.bytes().take_while(u8::is_ascii_digit).count() {
        0 => Some(format!("{all},{part}")),
        1 | 2 => Some(format!("{all}.{part}")),
        _ => None,
    })
}

/// A number with a prefix such as `k`, `gi` or `giga`.
fn amount(text: &str) -> Option<u64> {
    const NAMES: [&str; 8] = ["kilo", "mega", "giga", "tera", "kibi", "mebi", "gibi", "tebi"];
    let short = |text: String, name: &str| {
        text.replace(name, &[&name[..1], if name.ends_with("bi") { "i" } else { "" }].concat())
    };
    let text = NAMES.into_iter().fold(decimal(text)?, short);
    text.parse::<ByteSize>().ok().map(|it| it.as_u64()).filter(|_| !text.ends_with('b'))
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
        let read = |text: String| {
            let unit = if text.parse::<f64>().is_ok() { "s" } else { "" };
            let span = (text + unit).parse::<Span>().ok()?;
            let length = span.to_duration(SpanRelativeTo::days_are_24_hours()).ok()?;
            u64::try_from(length.as_millis()).ok()
        };
        (decimal(&text.to_lowercase()).and_then(read))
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
        let text = text.trim().to_lowercase();
        let count = ["bytes", "byte", "b"].iter().find_map(|it| text.strip_suffix(it));
        (amount(count.unwrap_or(&text)).filter(|bytes| *bytes < 10u64.pow(18)).map(Self))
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
        // A capital B means bytes, unless all is in capitals.
        let has_bytes = ["Bps", "B/s"].iter().any(|it| text.contains(it));
        let text = text.trim().to_lowercase();
        let each_second = ["/sec", "/s", "ps"].iter().find_map(|it| text.strip_suffix(it));
        let units = [
            ("bits", 1),
            ("bit", 1),
            ("bytes", 8),
            ("byte", 8),
            ("b", if has_bytes { 8 } else { 1 }),
        ];
        let bits = units.into_iter().take(if each_second.is_some() { 5 } else { 2 }).find_map(
            |(name, bits)| {
                amount(each_second.unwrap_or(&text).strip_suffix(name)?)?.checked_mul(bits)
            },
        );
        (bits.filter(|bits| (8000..10u64.pow(15)).contains(bits)).map(Self)).ok_or_else(|| {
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
    /// Reads RFC 3339, `2026-12-21 20:15`, `20:15` or `tuesday 8pm` (the latest such), `last tuesday 20:15`,
    /// `next tuesday 20:15`, `tomorrow 20:15`, Unix seconds, `start` or `now`.
    pub fn parse(text: &str, now_ms: u64, zone: &TimeZone) -> Result<Self, ParseError> {
        let text = text.trim();
        let time = match (&*text.to_lowercase(), text.parse::<f64>()) {
            ("start", _) => return Ok(Self::Start),
            ("now", _) => return Ok(Self::Ago(0)),
            // A longer number is rather a date, such as 202612212015.
            (_, Ok(seconds)) if (0.0..1e11).contains(&seconds) => {
                return Ok(Self::At((seconds * 1000.0).round() as u64));
            }
            _ if text.contains('[') => {
                text.parse::<ZonedDateTime>().map_err(|it| ParseError(it.to_string()))?.timestamp()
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

const WEEKDAYS: [&str; 7] =
    ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];

fn civil(text: &str, now: Timestamp, zone: &TimeZone) -> Result<DateTime, ParseError> {
    if let Ok(date_time) = text.parse::<DateTime>() {
        return Ok(date_time);
    }
    let today = zone.to_datetime(now).date();
    let (text, fault) = (text.to_lowercase(), || {
        ParseError(
            "write a time like 20:15, \"last tuesday 20:00\", \"2026-12-21 20:15\", \
             2026-12-21T20:15:00Z, Unix seconds, start or now"
                .into(),
        )
    });
    let mut words = Vec::from_iter(text.split([' ', ',']).filter(|it| !["", "at"].contains(it)));
    let way = ["last", "next"].into_iter().find(|it| words.first() == Some(it));
    words.drain(..usize::from(way.is_some()));
    let named = |names: &[&str]| {
        let word = words.first().filter(|it| it.len() >= 3)?;
        names.iter().position(|it| it.starts_with(word)).map(|it| it as i8)
    };
    let (near, weekday) = (named(&["yesterday", "today", "tomorrow"]), named(&WEEKDAYS));
    let has_day = near.or(weekday).is_some();
    let time = match &words[usize::from(has_day)..] {
        [] if has_day => Time::midnight(),
        words => time_of_day(&words.concat()).ok_or_else(fault)?,
    };
    let has_come =
        zone.to_ambiguous_timestamp(today.to_datetime(time)).earlier().is_ok_and(|at| at <= now);
    let ahead = weekday.map(|it| (it - today.weekday().to_monday_zero_offset()).rem_euclid(7));
    let days = match (way, ahead, near) {
        (None, _, Some(near)) => near - 1,
        (None, None, _) => -i8::from(!has_come),
        (None, Some(0), _) if has_come => 0,
        (Some("next"), Some(ahead), _) => (ahead + 6) % 7 + 1,
        (_, Some(ahead), _) => ahead - 7,
        _ => return Err(fault()),
    };
    Ok(today.saturating_add(jiff::Span::new().days(days)).to_datetime(time))
}

/// `20:15`, `8:15pm` or `8pm`.
fn time_of_day(text: &str) -> Option<Time> {
    if text.ends_with('m') {
        return ["%I:%M%p", "%I%p"].iter().find_map(|it| Time::strptime(it, text).ok());
    }
    let padded = if text.find(':') == Some(1) { format!("0{text}") } else { text.into() };
    padded.parse().ok().filter(|_| !text.contains(['+', '-']))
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

/// A time in a file of subtitles.
pub(crate) fn cue_time(ms: u64) -> String {
    format!("{:02}:{:02}:{:02}.{:03}", ms / 3_600_000, ms / 60_000 % 60, ms / 1000 % 60, ms % 1000)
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn days_of_the_week() {
        let at = |text: &str| Moment::parse(text, 0, &TimeZone::UTC).unwrap();
        let Moment::At(tuesday_noon) = at("2026-12-22 12:00") else { panic!() };
        for (text, meant) in [
            ("last tuesday 20:00", "15 20:00"),
            ("Last Tuesday 9:00", "15 09:00"),
            ("tuesday 9:00", "22 09:00"),
            ("tue 20:00", "15 20:00"),
            ("last Monday, at 8:15 pm", "21 20:15"),
            ("next tuesday 8pm", "29 20:00"),
            ("next wed 12am", "23 00:00"),
            ("last friday", "18 00:00"),
            ("yesterday at 20:00", "21 20:00"),
        ] {
            let parsed = Moment::parse(text, tuesday_noon, &TimeZone::UTC);
            assert_eq!(parsed, Ok(at(&format!("2026-12-{meant}"))), "{text}");
        }
        for text in ["last", "last 20:00", "last today 20:00", "s 20:00", "tuesday 13pm"] {
            assert!(Moment::parse(text, tuesday_noon, &TimeZone::UTC).is_err(), "{text}");
        }
    }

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
            "1,5 Hours",
            "1 hour, 30 mins",
            "PT1H30M",
        ] {
            assert_eq!(text.parse(), Ok(Length(5_400_000)), "{text}");
        }
        for text in [
            "",
            "-5",
            "h",
            "1h30",
            "90:00",
            "5m ago",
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
}
