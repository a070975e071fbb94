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
                offset = self::offset(word).filter(|_| offset == Offset::UTC).unwrap_or(offset);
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

/// An offset like `+0100`, `+1` or `GMT+5:30`, or a zone's name. Nothing means UTC.
pub(crate) fn offset(zone: &str) -> Option<Offset> {
    let zone =
        zone.to_uppercase().replace(['\u{2212}', '\u{2013}'], "-").replace([' ', '(', ')'], "");
    let zone = ["GMT", "UTC", "UT"].iter().find_map(|it| zone.strip_prefix(it)).unwrap_or(&zone);
    let hours = match zone {
        "" | "Z" | "WET" => 0,
        "BST" | "WEST" | "CET" | "MET" | "MEZ" => 1,
        "CEST" | "MEST" | "MESZ" | "EET" => 2,
        "EEST" | "MSK" => 3,
        "JST" | "KST" => 9,
        "AEST" => 10,
        "AEDT" => 11,
        "NZST" => 12,
        "NZDT" => 13,
        "EDT" => -4,
        "EST" | "CDT" => -5,
        "CST" | "MDT" => -6,
        "MST" | "PDT" => -7,
        "PST" => -8,
        _ => return numeric_offset(zone.trim_end_matches(|c: char| c.is_ascii_alphabetic())),
    };
    Offset::from_hours(hours).ok()
}

fn numeric_offset(zone: &str) -> Option<Offset> {
    let (sign, digits) =
        zone.strip_prefix('-').map_or((1, zone.trim_start_matches('+')), |it| (-1, it));
    let (hours, minutes) = match digits.split_once(':') {
        Some(parts) => parts,
        None if digits.len() <= 2 => (digits, "0"),
        None => digits.split_at_checked(digits.len() - 2)?,
    };
    let [hours, minutes] = [hours, minutes].map(|it| it.parse::<u8>().ok().map(i32::from));
    let (hours, minutes) = (hours.filter(|it| *it <= 14)?, minutes.filter(|it| *it < 60)?);
    Offset::from_seconds(sign * (hours * 3600 + minutes * 60)).ok()
}

/// A year, a month and a day, and then as much of the time as is given, with or without the marks
/// of ISO 8601 between them, and a zone. With none it is UTC. Unix seconds will do too.
pub(crate) fn listed_ms(text: &str) -> Option<u64> {
    let text = text.trim().to_uppercase();
    let digits =
        |text: &str, most: usize| text.bytes().take(most).take_while(u8::is_ascii_digit).count();
    let (year, mut rest) = text.split_at(digits(&text, 4));
    let year = year.parse::<i16>().ok()?;
    if year < 1970 {
        return text.parse::<u64>().ok().filter(|_| text.len() == 10).map(|seconds| seconds * 1000);
    }
    let mut fields = Vec::<i8>::new();
    for marks in ["-/.", "-/.", "T _", ":.", ":."] {
        let next = rest.trim_start_matches(|c| marks.contains(c));
        let count = digits(next, 2);
        let is_cut = count == 1 && next.len() == rest.len();
        if count == 0 || is_cut {
            (!is_cut).then_some(())?;
            break;
        }
        fields.push(next[..count].parse().ok()?);
        rest = &next[count..];
    }
    if let Some(fraction) = rest.strip_prefix(['.', ',']) {
        rest = &fraction[digits(fraction, 9)..];
    }
    let field = |at: usize| fields.get(at).copied().unwrap_or(0);
    let (hour, zone) = match rest.trim_start().split_at_checked(2) {
        Some((half @ ("AM" | "PM"), zone)) => (field(2) % 12 + 12 * i8::from(half == "PM"), zone),
        _ => (field(2), rest),
    };
    (digits(zone, 1) == 0 && hour < 48).then_some(())?;
    // Some listings go on counting the hours after midnight.
    let time = DateTime::new(year, field(0), field(1), hour % 24, field(3), field(4), 0).ok()?;
    let time_ms =
        offset(zone)?.to_timestamp(time).ok()?.as_millisecond() + 86_400_000 * i64::from(hour / 24);
    time_ms.try_into().ok()
}
