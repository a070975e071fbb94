//! Reads one channel's programmes from XMLTV. Nothing that a DOCTYPE names or defines is used.

use std::collections::BTreeMap;

use jiff::civil::DateTime;
use quick_xml::{
    Reader, XmlVersion,
    events::{BytesStart, Event},
};

use crate::{
    basics::{
        date::offset,
        limits::TIME_MS,
        text::one_line,
        xml::{decode, resolve},
    },
    records::guide::{DESCRIPTION_CHARS, Programme, TITLE_CHARS},
};

/// The length of a last programme that has no stop time.
const OPEN_END_MS: u64 = 3_600_000;
const MOST_CHANNELS: usize = 100_000;
const MOST_PROGRAMMES: usize = 200_000;
const CHANNELS_NAMED: usize = 20;

/// Why XMLTV gave no programmes.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ReadError {
    /// It has no `<tv>` element.
    #[error("it is not XMLTV, which starts with <tv>; unpack it first if it is xz or zip")]
    NotXmltv,
    /// It breaks off, or is not well-formed, at this line.
    #[error("it is damaged or cut short at line {0}")]
    Damaged(usize),
    /// None of its channels, or several, go by the name. Holds a list of them.
    #[error("it is not clear which of its channels is meant; choose with --id from: {0}")]
    Channel(String),
    /// The channel has no programme with a start that can be read.
    #[error("it has no programmes for that channel, with start times like 20261221201500 +0100")]
    Empty,
}

/// A `<channel>` or a `<programme>`.
#[derive(Default)]
struct Entry {
    channel: String,
    start: Option<String>,
    stop: String,
    /// Display names, or titles.
    names: Vec<String>,
    description: Option<String>,
}

/// The programmes of the channel with this id or display name, in order. If none is given, it is
/// the only channel, or the one called `name`.
pub fn read_xmltv(bytes: &[u8], id: Option<&str>, name: &str) -> Result<Vec<Programme>, ReadError> {
    let text = decode(bytes);
    // Names by id. Some files list no channels, or do so after the programmes.
    let mut channels: BTreeMap<String, Vec<String>> = BTreeMap::new();
    walk(&text, |entry| {
        if channels.len() < MOST_CHANNELS {
            let names = channels.entry(entry.channel).or_default();
            if entry.start.is_none() {
                *names = entry.names;
            }
        }
    })?;
    let (chosen, mut programmes) = (choose(&channels, id, name)?, Vec::new());
    walk(&text, |entry| {
        if entry.channel == chosen
            && programmes.len() < MOST_PROGRAMMES
            && let Some(start_ms) = entry.start.as_deref().and_then(time)
        {
            programmes.push(Programme {
                start_ms,
                end_ms: time(&entry.stop).filter(|end_ms| *end_ms > start_ms).unwrap_or(u64::MAX),
                title: entry.names.into_iter().next().unwrap_or_else(|| "Untitled".into()),
                description: entry.description.unwrap_or_default(),
            });
        }
    })?;
    programmes.sort_by_key(|it| it.start_ms);
    programmes.dedup_by_key(|it| it.start_ms);
    let mut next_ms = None;
    for it in programmes.iter_mut().rev() {
        let open_end_ms = if it.end_ms == u64::MAX { it.start_ms + OPEN_END_MS } else { it.end_ms };
        it.end_ms = it.end_ms.min(next_ms.replace(it.start_ms).unwrap_or(open_end_ms));
    }
    Some(programmes).filter(|all| !all.is_empty()).ok_or(ReadError::Empty)
}

fn choose<'a>(
    channels: &'a BTreeMap<String, Vec<String>>,
    id: Option<&str>,
    name: &str,
) -> Result<&'a str, ReadError> {
    let wanted = id.unwrap_or(name);
    if let Some((id, _)) = channels.get_key_value(wanted) {
        return Ok(id);
    }
    let is_alone = id.is_none() && channels.len() == 1;
    let fits = |(id, names): &(&String, &Vec<String>)| {
        is_alone || names.iter().chain([*id]).any(|it| it.to_lowercase() == wanted.to_lowercase())
    };
    match channels.iter().filter(fits).collect::<Vec<_>>()[..] {
        [(id, _)] => Ok(id),
        _ if channels.is_empty() => Err(ReadError::Empty),
        _ => {
            let describe = |(id, names): (&String, &Vec<String>)| {
                names.first().map_or(id.clone(), |name| format!("{id} ({name})"))
            };
            let mut list: Vec<String> =
                channels.iter().take(CHANNELS_NAMED).map(describe).collect();
            let more = channels.len().saturating_sub(CHANNELS_NAMED);
            list.extend((more > 0).then(|| format!("and {more} more")));
            Err(ReadError::Channel(list.join(", ")))
        }
    }
}

fn walk(text: &str, mut each: impl FnMut(Entry)) -> Result<(), ReadError> {
    let mut reader = Reader::from_str(text);
    let config = reader.config_mut();
    (config.allow_dangling_amp, config.expand_empty_elements) = (true, true);
    // Descriptions often hold an unclosed <br>.
    (config.check_end_names, config.allow_unmatched_ends) = (false, true);
    let (mut entry, mut content, mut is_tv) = (Entry::default(), String::new(), false);
    loop {
        match reader.read_event() {
            Ok(Event::Start(tag)) => match tag.local_name().as_ref() {
                "tv" => is_tv = true,
                _ if !is_tv => return Err(ReadError::NotXmltv),
                "channel" => entry = Entry { channel: attribute(&tag, "id"), ..Entry::default() },
                "programme" => {
                    let [channel, start, stop] =
                        ["channel", "start", "stop"].map(|it| attribute(&tag, it));
                    entry = Entry { channel, start: Some(start), stop, ..Entry::default() };
                }
                "display-name" | "title" | "desc" => content.clear(),
                _ => content.push(' '),
            },
            Ok(Event::Text(text)) => content += &text,
            Ok(Event::CData(text)) => content += &text,
            Ok(Event::GeneralRef(reference)) => content += &resolve(&reference),
            Ok(Event::End(tag)) => match tag.local_name().as_ref() {
                "display-name" | "title" => {
                    let name = one_line(&std::mem::take(&mut content), TITLE_CHARS);
                    entry.names.extend((!name.is_empty()).then_some(name));
                }
                "desc" if entry.description.is_none() => {
                    entry.description = Some(one_line(&content, DESCRIPTION_CHARS));
                }
                "channel" | "programme" => each(std::mem::take(&mut entry)),
                "tv" => return Ok(()),
                _ => {}
            },
            Ok(Event::Eof) | Err(_) if !is_tv => return Err(ReadError::NotXmltv),
            Ok(Event::Eof) | Err(_) => {
                let read = text.bytes().take(reader.buffer_position() as usize);
                return Err(ReadError::Damaged(1 + read.filter(|byte| *byte == b'\n').count()));
            }
            Ok(_) => {}
        }
    }
}

fn attribute(tag: &BytesStart<'_>, name: &str) -> String {
    let Ok(Some(found)) = tag.try_get_attribute(name) else { return String::new() };
    one_line(&found.normalized_value(XmlVersion::Implicit1_0).unwrap_or(found.value), TITLE_CHARS)
}

/// `YYYYMMDDhhmmss`, which may stop after the day, the hour or the minute, and then an offset or
/// a zone's name. With neither it is UTC.
fn time(text: &str) -> Option<u64> {
    let (digits, zone) =
        text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let digits = [8, 10, 12, 14].contains(&digits.len()).then(|| format!("{digits:0<14}"))?;
    let offset = offset(zone)?;
    // Some listings end the day at 24:00.
    let is_midnight = digits.ends_with("240000");
    let digits = if is_midnight { format!("{}000000", &digits[..8]) } else { digits };
    let time = offset.to_timestamp(DateTime::strptime("%Y%m%d%H%M%S", digits).ok()?).ok()?;
    let time_ms = time.as_millisecond() + 86_400_000 * i64::from(is_midnight);
    u64::try_from(time_ms).ok().filter(|time_ms| time_ms + OPEN_END_MS <= TIME_MS)
}
