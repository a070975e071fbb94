//! Dates as feeds and metadata files write them.

use jiff::{
    Timestamp,
    civil::{Date, DateTime, Time},
    tz::Offset,
};

use super::limits::TIME_MS;

const MONTHS: [&str; 12] =
    ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"];

/// A year, a month or a day in ISO 8601, without any time after it.
pub(crate) fn day(text: &str) -> Option<String> {
    let text = text.trim().split(['T', ' ']).next()?;
    let rest = match text.len() {
        4 => "-01-01",
        7 => "-01",
        10 => "",
        _ => return None,
    };
    format!("{text}{rest}").parse::<Date>().ok().map(|_| text.into())
}

/// ISO 8601, or anything like RFC 822. With no zone, or an unknown one, it is UTC.
pub(crate) fn time_ms(text: &str) -> Option<u64> {
    let text = text.trim();
    let iso = || text.parse().ok().or_else(|| Offset::UTC.to_timestamp(text.parse().ok()?).ok());
    let time: Timestamp = iso().or_else(|| loose(text))?;
    u64::try_from(time.as_millisecond()).ok().filter(|it| *it <= TIME_MS)
}

/// jiff's reader of RFC 2822 refuses the full names, missing zones and stray words of real feeds.
fn loose(text: &str) -> Option<Timestamp> {
    let (mut month, mut numbers, mut clock, mut offset) =
        (None, Vec::new(), None::<[i8; 3]>, Offset::UTC);
    for word in text.to_uppercase().replace(',', " ").split_whitespace().take(12) {
        match &mut clock {
            Some([hour, ..]) if matches!(word, "AM" | "PM") => {
                *hour = *hour % 12 + 12 * i8::from(word == "PM")
            }
            Some(_) if numbers.len() >= 2 => {
                let zone = word.strip_prefix("GMT").or(word.strip_prefix("UTC")).unwrap_or(word);
                offset = self::offset(zone).filter(|_| offset == Offset::UTC).unwrap_or(offset);
            }
            None if word.contains(':') => {
                let mut parts = word.split([':', '.']).map(|it| it.parse().unwrap_or(0));
                clock = Some([(); 3].map(|()| parts.next().unwrap_or(0)));
            }
            _ => {
                for part in word.split(['-', '/', '.']) {
                    let named = MONTHS.iter().position(|it| part.to_lowercase().starts_with(it));
                    month = named.map(|it| it as i16 + 1).or(month);
                    numbers.extend(part.trim_end_matches(char::is_alphabetic).parse::<i16>());
                }
            }
        }
    }
    let (year, month, day) = match (month, &numbers[..]) {
        (Some(month), &[year @ 1000..=9999, day] | &[day, year]) => (year, month, day),
        (None, &[year @ 1000..=9999, month, day]) => (year, month, day),
        _ => return None,
    };
    let year = year
        + match year {
            0..70 => 2000,
            70..100 => 1900,
            _ => 0,
        };
    let [hour, minute, second] = clock.unwrap_or_default();
    let date = Date::new(year, month.try_into().ok()?, day.try_into().ok()?).ok()?;
    offset
        .to_timestamp(DateTime::from_parts(
            date,
            Time::new(hour, minute, second, 0).unwrap_or_default(),
        ))
        .ok()
}

/// An offset like `+0100`, or a zone's name. Nothing means UTC.
pub(crate) fn offset(zone: &str) -> Option<Offset> {
    let zone = zone.trim().replace(':', "");
    let offset: i32 = match zone.as_str() {
        "" | "Z" | "UT" | "UTC" | "GMT" | "WET" => 0,
        "BST" | "WEST" | "CET" | "MET" => 100,
        "CEST" | "MEST" | "EET" => 200,
        "EEST" | "MSK" => 300,
        "EDT" => -400,
        "EST" | "CDT" => -500,
        "CST" | "MDT" => -600,
        "MST" | "PDT" => -700,
        "PST" => -800,
        number if number.len() == 3 => 100 * i32::from(number.parse::<i8>().ok()?),
        number => number.parse::<i16>().ok()?.into(),
    };
    Offset::from_seconds(offset / 100 * 3600 + offset % 100 * 60).ok()
}
