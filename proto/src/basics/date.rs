//! Dates as guides, feeds and metadata files write them. `jiff` reads each part.

use jiff::{
    civil::{Date, Time},
    fmt::strtime::BrokenDownTime,
    tz::{Offset, TimeZone},
};

use super::limits::TIME_MS;

/// Those of XMLTV, ISO 8601 and RFC 822, and what is often written for those.
const DAYS: [&str; 8] = [
    "%Y%m%d",
    "%Y-%m-%d",
    "%Y/%m/%d",
    "%d %B %Y",
    "%d %b %Y",
    "%d-%b-%Y",
    "%B %d, %Y",
    "%b %d, %Y",
];
const CLOCKS: [&str; 7] =
    ["%I:%M:%S %p", "%I:%M %p", "%H:%M:%S%.f", "%H:%M", "%H%M%S%.f", "%H%M", "%H"];

/// Why a text is no time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Unread {
    #[error("is not like 2026-12-21T20:15:00Z, 20261221201500 +0100 or 21 Dec 2026 20:15 GMT")]
    Form,
    #[error("has a zone that is not like +0100, CET or Europe/Berlin")]
    Zone,
}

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

/// A day, as much of the time as is given, and a zone. With none it is UTC. Unix seconds will do too.
pub(crate) fn time_ms(text: &str) -> Result<u64, Unread> {
    let text = text.trim();
    let unix_ms = text.parse::<u64>().ok().filter(|_| text.len() == 10).map(|it| it * 1000);
    civil_ms(text).or_else(|why| unix_ms.ok_or(why))
}

fn digits(text: &str) -> usize {
    text.bytes().take_while(u8::is_ascii_digit).count()
}

/// What the first form that fits makes of the start of a text, that form, and the rest.
fn start<'a>(forms: &[&'a str], text: &'a str) -> Option<(BrokenDownTime, &'a str, &'a str)> {
    forms.iter().find_map(|form| {
        let (fields, size) = BrokenDownTime::parse_prefix(form, text).ok()?;
        Some((fields, *form, text.get(size..)?))
    })
}

fn civil_ms(text: &str) -> Result<u64, Unread> {
    // Feeds often have the wrong day of the week.
    let is_weekday = |(word, _): &(&str, &str)| word.chars().all(char::is_alphabetic);
    let text = text.split_once(',').filter(is_weekday).map_or(text, |(_, rest)| rest.trim_start());
    let is_cut = digits(text) > 4 && digits(text) % 2 == 1;
    let (mut fields, form, rest) = start(&DAYS, text).filter(|_| !is_cut).ok_or(Unread::Form)?;
    if let Some(year @ 0..70) = fields.year().filter(|_| form.ends_with("%Y")) {
        fields.set_year(Some(2000 + year)).map_err(|_| Unread::Form)?;
    }
    // Listings write the end of a day as 24:00.
    let rest = rest.trim_start_matches(['T', 't', ' ']);
    let next_day = rest.strip_prefix("24").map(|it| format!("00{it}"));
    let rest = next_day.as_deref().unwrap_or(rest);
    let (clock, rest) = match start(&CLOCKS, rest) {
        Some((fields, _, rest)) => (fields.to_time(), rest),
        None => (Ok(Time::midnight()), rest),
    };
    let day =
        fields.to_date().and_then(|it| if next_day.is_some() { it.tomorrow() } else { Ok(it) });
    let (Ok(day), Ok(clock), 0) = (day, clock, digits(rest.trim_start_matches([':', '.']))) else {
        return Err(Unread::Form);
    };
    let time = zone(rest).ok_or(Unread::Zone)?.to_timestamp(day.to_datetime(clock)).ok();
    let time_ms = time.and_then(|it| u64::try_from(it.as_millisecond()).ok());
    time_ms.filter(|it| *it <= TIME_MS).ok_or(Unread::Form)
}

/// An offset like `+0100`, `+1` or `GMT+5:30`, a short name, or one of IANA's. Nothing means UTC.
fn zone(text: &str) -> Option<TimeZone> {
    let text = text.to_uppercase().replace('\u{2212}', "-").replace(['(', ')', '[', ']'], " ");
    let text = text.replace(" +", "+").replace(" -", "-");
    let word = text.split_whitespace().next().unwrap_or_default();
    let word = ["GMT", "UTC", "UT"].iter().find_map(|it| word.strip_prefix(it)).unwrap_or(word);
    // The database has few of these, and with summer time. `jiff` takes the others for UTC.
    let hours = match word {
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
        _ if word.starts_with(['+', '-']) => {
            let (sign, rest) = word.split_at(1);
            let padded = [sign, &"0"[..digits(rest) % 2], rest].concat();
            let read = |form| BrokenDownTime::parse(form, &padded).ok()?.offset();
            return ["%z", "%:::z"].into_iter().find_map(read).map(TimeZone::fixed);
        }
        _ => return TimeZone::get(word).ok().filter(|it| !it.is_unknown()),
    };
    Offset::from_hours(hours).ok().map(TimeZone::fixed)
}
