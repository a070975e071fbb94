//! The channels and programmes of XMLTV, one by one. Nothing that a DOCTYPE names or defines is used.

use std::borrow::Cow;

use quick_xml::{
    Reader, XmlVersion,
    events::{BytesStart, Event},
};

use crate::{
    basics::{
        text::{one_line, picture_url},
        xml::resolve,
    },
    records::{
        episodes::{CATEGORIES, Episode},
        guide::{DESCRIPTION_CHARS, TITLE_CHARS},
    },
};

const NAMES: usize = 16;

/// A `<channel>` or a `<programme>`.
#[derive(Default)]
pub(super) struct Entry {
    pub line: usize,
    pub channel: String,
    /// A channel has none.
    pub start: Option<String>,
    pub stop: String,
    /// Display names, or titles.
    pub names: Vec<String>,
    pub description: Option<String>,
    /// A channel's logo is its picture.
    pub episode: Episode,
}

pub(super) enum Fault {
    NotXmltv,
    Damaged(usize),
}

/// Counts lines, whatever they end with.
#[derive(Default)]
struct Lines {
    read: usize,
    ends: usize,
}

impl Lines {
    fn at(&mut self, text: &str, position: u64) -> usize {
        let bytes = text.as_bytes();
        let is_end = |at: &usize| {
            bytes[*at] == b'\n' || bytes[*at] == b'\r' && bytes.get(at + 1) != Some(&b'\n')
        };
        let position = (position as usize).clamp(self.read, bytes.len());
        self.ends += (std::mem::replace(&mut self.read, position)..position).filter(is_end).count();
        self.ends + 1
    }
}

/// Escapes each `<` that begins no tag, as in "I <3 TV".
pub(super) fn escape_strays(text: &str) -> Cow<'_, str> {
    let (mut escaped, mut copied, mut literal_end) = (String::new(), 0, 0);
    for (at, _) in text.match_indices('<') {
        let rest = &text[at + 1..];
        if at < literal_end {
            continue;
        } else if rest.starts_with("![CDATA[") {
            literal_end = rest.find("]]>").map_or(text.len(), |it| at + it);
        } else if rest.starts_with(|c: char| !c.is_alphabetic() && !"/!?_".contains(c)) {
            escaped.extend([&text[copied..at], "&lt;"]);
            copied = at + 1;
        }
    }
    if copied == 0 { text.into() } else { (escaped + &text[copied..]).into() }
}

/// A programme comes with its texts only if its channel is wanted.
pub(super) fn walk(
    text: &str,
    is_wanted: impl Fn(&str) -> bool,
    mut each: impl FnMut(Entry),
) -> Result<(), Fault> {
    let mut reader = Reader::from_str(text);
    let config = reader.config_mut();
    (config.allow_dangling_amp, config.expand_empty_elements) = (true, true);
    // Descriptions often hold an unclosed <br>.
    (config.check_end_names, config.allow_unmatched_ends) = (false, true);
    let (mut entry, mut content, mut system) = (None::<Entry>, String::new(), String::new());
    let (mut lines, mut is_tv, mut is_read, mut is_rating) =
        (Lines::default(), false, false, false);
    loop {
        let position = reader.buffer_position();
        match reader.read_event() {
            Ok(Event::Start(tag)) => match &*tag.local_name().as_ref().to_ascii_lowercase() {
                "tv" => is_tv = true,
                _ if !is_tv => return Err(Fault::NotXmltv),
                name @ ("channel" | "programme" | "program") => {
                    let is_channel = name == "channel";
                    let channel = attribute(&tag, if is_channel { "id" } else { "channel" });
                    (is_read, is_rating) = (is_channel || is_wanted(&channel), false);
                    let (start, stop) =
                        ((!is_channel).then(|| attribute(&tag, "start")), attribute(&tag, "stop"));
                    let next = Entry {
                        line: lines.at(text, position),
                        channel,
                        start,
                        stop,
                        ..Entry::default()
                    };
                    entry.replace(next).into_iter().for_each(&mut each);
                }
                _ if !is_read => {}
                "rating" | "star-rating" | "credits" => is_rating = true,
                "icon" if !is_rating => entry
                    .iter_mut()
                    .for_each(|it| it.take("image", &raw_attribute(&tag, "src"), "")),
                "display-name" | "title" | "desc" | "sub-title" | "category" | "episode-num"
                | "image" => {
                    content.clear();
                    system = attribute(&tag, "system").to_lowercase();
                }
                _ => content.push(' '),
            },
            Ok(Event::Text(text)) if is_read => content += &text,
            Ok(Event::CData(text)) if is_read => content += &text,
            Ok(Event::GeneralRef(reference)) if is_read => content += &resolve(&reference),
            Ok(Event::End(tag)) => match &*tag.local_name().as_ref().to_ascii_lowercase() {
                "channel" | "programme" | "program" => entry.take().into_iter().for_each(&mut each),
                "tv" => {
                    entry.take().into_iter().for_each(&mut each);
                    // Some people put several files end to end.
                    let rest = text.get(reader.buffer_position() as usize..).unwrap_or_default();
                    if !rest.contains("<tv") {
                        return Ok(());
                    }
                }
                "rating" | "star-rating" | "credits" => is_rating = false,
                name if is_read && !is_rating => {
                    entry.iter_mut().for_each(|it| it.take(name, &content, &system))
                }
                _ => {}
            },
            Ok(Event::Eof) | Err(_) if !is_tv => return Err(Fault::NotXmltv),
            Ok(Event::Eof) | Err(_) => {
                return Err(Fault::Damaged(lines.at(text, reader.buffer_position())));
            }
            Ok(_) => {}
        }
    }
}

impl Entry {
    fn take(&mut self, element: &str, content: &str, system: &str) {
        let line = || Some(one_line(content, TITLE_CHARS)).filter(|it| !it.is_empty());
        let episode = &mut self.episode;
        match element {
            "display-name" | "title" if self.names.len() < NAMES => self.names.extend(line()),
            "desc" if self.description.is_none() => {
                self.description = Some(one_line(content, DESCRIPTION_CHARS))
            }
            "sub-title" if episode.title.is_empty() => episode.title = line().unwrap_or_default(),
            "category" if episode.categories.len() < CATEGORIES => {
                episode.categories.extend(line())
            }
            "image" if episode.picture.is_empty() => episode.picture = picture_url(content),
            "episode-num" => number(episode, &line().unwrap_or_default(), system),
            _ => {}
        }
    }
}

/// `xmltv_ns` counts from 0, and outranks what is shown on the screen, such as `S2 E5`, `2x05` or `Ep. 5`.
fn number(episode: &mut Episode, text: &str, system: &str) {
    match system {
        "xmltv_ns" => {
            let mut parts = text
                .split('.')
                .map(|it| it.split('/').next()?.trim().parse::<u32>().ok()?.checked_add(1));
            let [season, number, part] = [(); 3].map(|()| parts.next().flatten());
            (episode.season, episode.number) =
                (season.or(episode.season), number.or(episode.number));
            episode.part = part.filter(|it| *it > 1);
        }
        // A code that begins with SH stands for a whole series.
        "dd_progid" if text.starts_with("EP") => episode.code = text.into(),
        "original-air-date" if episode.code.is_empty() => episode.code = text.into(),
        "" | "onscreen" | "sxxexx" | "common" if episode.number.is_none() => {
            let text = text.to_lowercase();
            let own = text.split('/').next().unwrap_or(&text);
            let mut numbers = own
                .split(|c: char| !c.is_ascii_digit())
                .filter_map(|it| it.parse().ok().filter(|it| *it > 0));
            let has_season = text.starts_with('s')
                || text.split_once('x').is_some_and(|(it, _)| it.parse::<u8>().is_ok());
            if has_season {
                episode.season = numbers.next();
            }
            episode.number = numbers.next();
        }
        _ => {}
    }
}

fn raw_attribute(tag: &BytesStart<'_>, name: &str) -> String {
    let found =
        tag.html_attributes().flatten().find(|it| it.key.as_ref().eq_ignore_ascii_case(name));
    // URLs often have a bare `&` beside an escaped one.
    let value = found.map(|it| {
        it.normalized_value(XmlVersion::Implicit1_0)
            .map_or_else(|_| it.value.replace("&amp;", "&"), String::from)
    });
    value.unwrap_or_default()
}

fn attribute(tag: &BytesStart<'_>, name: &str) -> String {
    one_line(&raw_attribute(tag, name), TITLE_CHARS)
}
