//! The channels and programmes of XMLTV, one by one. Nothing that a DOCTYPE names or defines is used.

use quick_xml::{
    Reader,
    events::{BytesRef, BytesStart, Event},
};

use super::numbers::number;
use crate::{
    basics::{
        text::{one_line, picture_url},
        xml,
    },
    records::{
        episodes::{CATEGORIES, Episode, RATINGS},
        guide::{DESCRIPTION_CHARS, TITLE_CHARS},
    },
};

/// Of one text, no more than this is looked at.
const TEXT_BYTES: usize = 64 << 10;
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
                "rating" | "star-rating" | "credits" => {
                    (is_rating, system, content) = (true, attribute(&tag, "system"), String::new())
                }
                "value" if is_rating => content.clear(),
                name @ ("new" | "premiere" | "previously-shown") => {
                    entry.iter_mut().for_each(|it| it.mark(name, attribute(&tag, "start")))
                }
                "icon" if !is_rating => entry
                    .iter_mut()
                    .for_each(|it| it.take("image", &xml::attribute(&tag, "src"), "")),
                "display-name" | "title" | "desc" | "sub-title" | "category" | "episode-num"
                | "image" | "date" => {
                    content.clear();
                    system = attribute(&tag, "system").to_lowercase();
                }
                _ => content.push(' '),
            },
            Ok(Event::Text(_) | Event::CData(_) | Event::GeneralRef(_))
                if !is_read || content.len() > TEXT_BYTES => {}
            Ok(Event::Text(text)) => content += &text[..text.floor_char_boundary(TEXT_BYTES)],
            Ok(Event::CData(text)) => content += &text[..text.floor_char_boundary(TEXT_BYTES)],
            Ok(Event::GeneralRef(reference)) => content += &resolve(&reference),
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
                name @ ("rating" | "star-rating" | "credits") if std::mem::take(&mut is_rating) => {
                    entry.iter_mut().for_each(|it| it.take(name, &content, &system))
                }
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

/// An entity that neither XML nor HTML defines stays as it is written.
fn resolve(reference: &BytesRef<'_>) -> String {
    match reference.resolve_char_ref() {
        Ok(Some(character)) => character.into(),
        _ => html_escape::decode_html_entities(&format!("&{};", &**reference)).into(),
    }
}

impl Entry {
    fn mark(&mut self, element: &str, start: String) {
        let marks = &mut self.episode.marks;
        match element {
            "new" => marks.is_new = true,
            "premiere" => marks.is_premiere = true,
            _ => marks.shown_before = Some(start),
        }
    }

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
            "date" => episode.marks.year = content.trim().get(..4).and_then(|it| it.parse().ok()),
            "image" if episode.picture.is_empty() => episode.picture = picture_url(content),
            "rating" if episode.marks.ratings.len() < RATINGS => {
                episode.marks.ratings.extend(line().map(|value| [system.into(), value]))
            }
            "star-rating" if episode.marks.stars.is_empty() => {
                episode.marks.stars = line().unwrap_or_default()
            }
            "episode-num" => number(episode, &line().unwrap_or_default(), system),
            _ => {}
        }
    }
}

fn attribute(tag: &BytesStart<'_>, name: &str) -> String {
    one_line(&xml::attribute(tag, name), TITLE_CHARS)
}
