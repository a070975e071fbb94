//! Reads a list's entries one by one, and keeps none.

use std::collections::BTreeMap;

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use url::Url;

use super::lines::{Line, Lines};
use crate::{
    basics::{
        limits::BACKUPS,
        omissions::Omissions,
        text::{Invalid, one_line, picture_url},
    },
    records::{
        guide::TITLE_CHARS,
        lineup::{Number, Station},
    },
};

const HEADERS: usize = 32;
const GUIDES: usize = 256;
const STRAY: &str = "lines that are neither a URL nor a # tag are left out";
const SOURCE_BYTES: usize = 16 << 10;
/// What would end a header's value after the `|` of a URL.
const IN_VALUE: &AsciiSet = &CONTROLS.add(b'%').add(b'&').add(b'|').add(b'"');
const QUOTES: [char; 7] = ['"', '\'', '\u{201c}', '\u{201d}', '\u{201e}', '\u{2018}', '\u{2019}'];

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Entry {
    pub line: usize,
    /// Its number is 0 if the list gives none.
    pub station: Station,
    /// As `publish --from` takes it, with any headers.
    pub source: String,
    /// Further sources of the same channel, each with its `list`.
    pub spares: Vec<(usize, String)>,
    /// Which of an import's lists it is from.
    pub list: usize,
    pub programme: Option<u16>,
    /// Why it cannot be recorded.
    pub flaw: Option<&'static str>,
    /// What of it is left out.
    pub slips: Vec<&'static str>,
}

pub struct Reader {
    lines: Lines,
    state: State,
}

#[derive(Default)]
struct State {
    /// The list's own URL, which is a `file:` one if it is a file.
    base: Option<Url>,
    open: Entry,
    headers: BTreeMap<String, String>,
    /// `#EXTGRP` holds until the next.
    group: String,
    shift_minutes: i16,
    guides: Vec<String>,
    /// A line of the open entry that is its path, unless a URL follows.
    path: Option<(usize, String)>,
    /// The last entry. If it had an `#EXTINF`, a further URL is a spare of it.
    last: Option<Entry>,
    was_described: bool,
    is_list: bool,
    count: usize,
    omissions: Omissions,
    fault: Option<String>,
}

impl Reader {
    /// Only a list whose own URL is that of a file may name files.
    pub fn new(base: Url) -> Self {
        Self { lines: Lines::default(), state: State { base: Some(base), ..State::default() } }
    }

    pub fn push(&mut self, bytes: &[u8], mut each: impl FnMut(Entry)) -> Result<(), Invalid> {
        if !bytes.is_empty() {
            self.lines.push(bytes, |line| self.state.take(&line).into_iter().for_each(&mut each));
        }
        self.state.fault.clone().map_or(Ok(()), |it| Err(Invalid(it)))
    }

    /// Returns the guides that the list names, and what was left out.
    pub fn finish(
        mut self,
        mut each: impl FnMut(Entry),
    ) -> Result<(Vec<String>, Omissions), Invalid> {
        self.lines.push(&[], |line| self.state.take(&line).into_iter().for_each(&mut each));
        self.state.last.take().into_iter().chain(self.state.abandon()).for_each(&mut each);
        match self.state.fault {
            Some(fault) => Err(Invalid(fault)),
            None if self.state.count == 0 => Err(Invalid("it has no entry with a URL".into())),
            None => Ok((self.state.guides, self.state.omissions)),
        }
    }
}

/// The `name="value"` pairs at the start of a text, and what follows the comma after them.
fn attributes(mut text: &str) -> (BTreeMap<String, &str>, &str) {
    let mut all = BTreeMap::new();
    loop {
        text = text.trim_start();
        let end = text.find(|c: char| c.is_whitespace() || "=,".contains(c)).unwrap_or(text.len());
        let (name, rest) = (text[..end].to_lowercase().replace('_', "-"), text[end..].trim_start());
        let Some(value) = rest.strip_prefix('=') else {
            match rest.strip_prefix(',') {
                // Some lists have commas before their attributes, and another before the name.
                Some(more) if starts_with_attribute(more) => text = more,
                Some(title) => return (all, title),
                None if rest.is_empty() => return (all, rest),
                None => text = rest,
            }
            continue;
        };
        let is_empty = value.starts_with(' ')
            && value
                .split_whitespace()
                .next()
                .is_some_and(|it| !it.starts_with(QUOTES) && it.contains('='));
        let value = value.trim_start();
        let is_double = |c: char| !matches!(c, '\'' | '\u{2018}' | '\u{2019}');
        let (value, rest) = match value.chars().next().filter(|it| QUOTES.contains(it)) {
            Some(open) => {
                let inside = &value[open.len_utf8()..];
                let closes = inside.match_indices(|c| {
                    if open == '"' {
                        c == '"'
                    } else {
                        QUOTES.contains(&c) && is_double(c) == is_double(open)
                    }
                });
                let mut closes =
                    closes.map(|(at, quote)| (&inside[..at], &inside[at + quote.len()..]));
                let is_end = |(_, rest): &(&str, &str)| {
                    rest.is_empty()
                        || rest.starts_with([' ', '\t', ','])
                        || rest.split(['"', ' ']).next().is_some_and(|it| it.ends_with('='))
                };
                let (value, rest) = closes
                    .find(is_end)
                    .unwrap_or_else(|| inside.split_at(inside.rfind(',').unwrap_or(inside.len())));
                // A quote that was never closed ends before the next attribute.
                let next = value.split_once("=\"").and_then(|(it, _)| it.rfind(' '));
                next.map_or((value, rest), |at| inside.split_at(at))
            }
            None if is_empty => ("", value),
            None => value.split_at(
                value.find(|c: char| c.is_whitespace() || c == ',').unwrap_or(value.len()),
            ),
        };
        all.entry(name).or_insert(value.trim());
        text = rest;
    }
}

fn starts_with_attribute(text: &str) -> bool {
    text.trim_start().split_once('=').is_some_and(|(name, value)| {
        name.trim_end().bytes().all(|it| it.is_ascii_alphabetic() || b"-_".contains(&it))
            && (value.trim_start().starts_with(QUOTES) || name.contains('-'))
    })
}

/// Whether a line that is no URL may be a path, and is not just a remark.
fn is_like_path(text: &str) -> bool {
    let place = text.split(['?', '|']).next().unwrap_or(text);
    let is_extension =
        |it: &str| (1..=5).contains(&it.len()) && it.bytes().all(|it| it.is_ascii_alphanumeric());
    place.rsplit_once('.').is_some_and(|(_, it)| is_extension(it))
        || place.contains('/')
            && place.len() > "n/a".len()
            && (place.starts_with('/') || !place.contains(' '))
}

fn shift_minutes(hours: &str) -> Option<i16> {
    let hours = hours.replace(',', ".").parse::<f32>().ok().filter(|it| it.abs() <= 24.0)?;
    Some((hours * 60.0).round() as i16)
}

impl State {
    /// An entry is given out once the next is complete, as spares may follow it.
    fn take(&mut self, line: &Line<'_>) -> Option<Entry> {
        let entry = self.read(line)?;
        self.last.replace(entry)
    }

    fn read(&mut self, line: &Line<'_>) -> Option<Entry> {
        let Line { number, text, .. } = *line;
        if self.fault.is_some() || text.is_empty() {
            return None;
        }
        if let Some(name) = line.guess {
            self.omissions.note(number, &format!("lines that are not UTF-8 are read as {name}; save the list as UTF-8 if names look wrong"));
        }
        if line.is_cut {
            self.open.flaw = Some("entries with a line of over 64 KiB are left out");
        }
        let Some(tag) = text.strip_prefix('#').map(str::trim_start) else {
            return self.place(number, text);
        };
        let (name, rest) = tag.split_at(
            tag.find(|c: char| !c.is_ascii_alphanumeric() && c != '-').unwrap_or(tag.len()),
        );
        let rest = rest.trim_start().trim_start_matches(':').trim_start();
        let (option, value) = rest
            .split_once('=')
            .map_or((String::new(), ""), |(it, value)| (it.trim().to_lowercase(), value.trim()));
        match &*name.to_uppercase() {
            "EXTM3U" => self.begin(number, rest),
            "EXTINF" => {
                let last = self.abandon();
                self.describe(number, rest);
                return last;
            }
            "EXTGRP" => self.group = one_line(rest, TITLE_CHARS),
            "EXTVLCOPT" if option == "program" => self.open.programme = value.parse().ok(),
            "EXTVLCOPT"
                if let Some(
                    name @ ("user-agent" | "referrer" | "referer" | "origin" | "cookie"),
                ) = option.strip_prefix("http-") =>
            {
                self.add_header(name, value)
            }
            "EXTHTTP" => match serde_json::from_str::<BTreeMap<String, String>>(rest) {
                Ok(headers) => {
                    headers.iter().for_each(|(name, value)| self.add_header(name, value))
                }
                _ => self
                    .slip("headers in #EXTHTTP are left out, as they are no JSON object of texts"),
            },
            "KODIPROP" if option.ends_with("_headers") => {
                url::form_urlencoded::parse(value.replace('+', "%2B").as_bytes())
                    .for_each(|(name, value)| self.add_header(&name, &value));
            }
            "KODIPROP" if option.contains("license_type") || option.contains(".drm") => {
                self.open.flaw = Some("entries that are protected by DRM are left out");
            }
            "EXT-X-TARGETDURATION" | "EXT-X-STREAM-INF" => {
                self.fault = Some(format!(
                    "line {number} shows that it is the HLS playlist of one channel; give it to `hindcast publish --from`"
                ));
            }
            _ => {}
        }
        None
    }

    fn begin(&mut self, line: usize, text: &str) {
        let all = attributes(text).0;
        self.shift_minutes = all.get("tvg-shift").and_then(|it| shift_minutes(it)).unwrap_or(0);
        self.is_list = true;
        let named =
            ["x-tvg-url", "url-tvg", "tvg-url"].iter().filter_map(|it| all.get(*it).copied());
        let named = Vec::from_iter(named)
            .join("\n")
            .replace(", ", ",")
            .replace(".gz,", ".gz\n")
            .replace(".xml,", ".xml\n");
        let named = [',', ';', ' ']
            .iter()
            .fold(named, |all, mark| all.replace(&format!("{mark}http"), "\nhttp"));
        for guide in named.lines().map(str::trim).filter(|it| !it.is_empty()) {
            match self.locate(guide).filter(|it| !it.contains("://") || it.starts_with("http")) {
                Some(guide) if self.guides.contains(&guide) => {}
                Some(guide) if self.guides.len() < GUIDES => self.guides.push(guide),
                Some(_) => self
                    .omissions
                    .note(line, &format!("guides after the first {GUIDES} are left out")),
                None => self.omissions.note(
                    line,
                    "guides that are not on the web are left out; name one with --guide",
                ),
            }
        }
    }

    fn slip(&mut self, what: &'static str) {
        self.open.slips.extend((!self.open.slips.contains(&what)).then_some(what));
    }

    fn add_header(&mut self, name: &str, value: &str) {
        let name = name.trim().to_lowercase().replace("referrer", "referer");
        let is_name = !name.is_empty()
            && name.bytes().all(|it| it.is_ascii_alphanumeric() || b"-_".contains(&it));
        if is_name && self.headers.len() < HEADERS && !value.contains(char::is_control) {
            self.headers.insert(name, value.trim_matches('"').into());
        } else {
            self.slip("headers that HTTP does not allow are left out");
        }
    }

    /// Ends an entry that no URL has followed.
    fn abandon(&mut self) -> Option<Entry> {
        if let Some((line, path)) = self.path.take() {
            return Some(self.close(line, &path));
        } else if self.open.line > 0 {
            self.omissions
                .note(std::mem::take(&mut self.open).line, "entries with no URL are left out");
            self.headers.clear();
        }
        None
    }

    fn describe(&mut self, line: usize, text: &str) {
        let (all, title) = attributes(text);
        let get = |names: &[&str]| {
            names
                .iter()
                .find_map(|it| all.get(*it).copied().filter(|it| !it.is_empty()))
                .unwrap_or_default()
        };
        let line_of = |names: &[&str]| one_line(get(names), TITLE_CHARS);
        let (number, logo) = (
            get(&["tvg-chno", "channel-number", "ch-number", "tvg-num"]),
            get(&["tvg-logo", "logo"]),
        );
        let station = Station {
            revision: 0,
            title: Some(one_line(title, TITLE_CHARS))
                .filter(|it| !it.is_empty())
                .unwrap_or_else(|| line_of(&["tvg-name", "tvg-id"])),
            number: number.parse().unwrap_or_default(),
            group: line_of(&["group-title"]),
            logo: self
                .base
                .as_ref()
                .filter(|_| !logo.is_empty())
                .and_then(|it| it.join(logo).ok())
                .map(|it| picture_url(it.as_str()))
                .unwrap_or_default(),
            guide_id: line_of(&["tvg-id", "channel-id"]),
            // So that a guide of another country does not fit it.
            guide_name: match (line_of(&["tvg-name"]), get(&["tvg-country"])) {
                (name, country) if country.len() == 2 && get(&["tvg-id"]).is_empty() => {
                    one_line(&format!("{country}: {name}"), TITLE_CHARS)
                }
                (name, _) => name,
            },
            shift_minutes: shift_minutes(get(&["tvg-shift"])).unwrap_or(self.shift_minutes),
            is_radio: ["true", "1", "yes"].contains(&&*get(&["radio"]).to_lowercase()),
        };
        for (is_lost, what) in [
            (
                !text.contains(','),
                "entries with no comma before their name are named by their tvg-name or tvg-id",
            ),
            (
                station.number == Number::default() && !["", "0"].contains(&number),
                "channel numbers that are not like 7 or 7.1 are left out",
            ),
            (
                station.logo.is_empty() && !logo.is_empty(),
                "logos are left out that are not on the web, or have a password",
            ),
        ] {
            if is_lost {
                self.slip(what);
            }
        }
        for name in ["user-agent", "referrer", "referer", "origin"] {
            let value = get(&[name, &format!("http-{name}")]);
            if !value.is_empty() {
                self.add_header(name, value);
            }
        }
        (self.open.line, self.open.station, self.is_list) = (line, station, true);
    }

    /// A URL, or an absolute path if the list is a file itself.
    fn locate(&self, text: &str) -> Option<String> {
        let (base, scheme) =
            (self.base.as_ref()?, text.split_once("://").map(|(it, _)| it.to_lowercase()));
        let is_scheme = |it: &String| {
            it != "file"
                && it.len() > 1
                && it.starts_with(|c: char| c.is_ascii_alphabetic())
                && it.bytes().all(|it| it.is_ascii_alphanumeric())
        };
        if let Some(scheme) = scheme.filter(is_scheme) {
            return Some(format!("{scheme}{}", &text[text.find("://")?..]));
        }
        let url = base.join(&text.replace('#', "%23")).ok()?;
        match base.scheme() {
            "file" => url.to_file_path().ok()?.to_str().map(String::from),
            _ => Some(url).filter(|it| matches!(it.scheme(), "http" | "https")).map(String::from),
        }
    }

    /// Takes a line that is no tag.
    fn place(&mut self, line: usize, text: &str) -> Option<Entry> {
        let is_url = text
            .split_once("://")
            .is_some_and(|(scheme, _)| scheme.bytes().all(|it| it.is_ascii_alphanumeric()));
        match (is_url, self.open.line > 0) {
            (true, false) if self.was_described => {
                let source = self.source(text);
                if let Some(last) = self.last.as_mut().filter(|it| it.spares.len() < BACKUPS)
                    && (1..SOURCE_BYTES).contains(&source.len())
                {
                    last.spares.push((0, source));
                }
            }
            (true, _) => {
                self.path.take().into_iter().for_each(|(line, _)| self.omissions.note(line, STRAY));
                return Some(self.close(line, text));
            }
            (false, true) if self.path.is_none() && is_like_path(text) => {
                self.path = Some((line, text.into()))
            }
            _ if !self.is_list
                && (text.starts_with(['<', '{', '['])
                    || text.contains(char::is_control) && !text.contains('\t')) =>
            {
                self.fault = Some(format!(
                    "line {line} shows that it is no M3U list, which starts with #EXTM3U and is best saved as UTF-8"
                ));
            }
            _ => self.omissions.note(line, STRAY),
        }
        None
    }

    /// A URL with the headers that were given for it.
    fn source(&mut self, text: &str) -> String {
        let (place, own) = text.split_at(text.find('|').unwrap_or(text.len()));
        let mut source = self.locate(place).map(|it| it + own).unwrap_or_default();
        for (name, value) in std::mem::take(&mut self.headers) {
            if !own.to_lowercase().contains(&format!("{name}="))
                && (source.starts_with("http") || source.starts_with("rtsp"))
            {
                let joint = if source.contains('|') { '&' } else { '|' };
                source += &format!("{joint}{name}={}", utf8_percent_encode(&value, IN_VALUE));
            }
        }
        source
    }

    fn close(&mut self, line: usize, text: &str) -> Entry {
        self.was_described = self.open.line > 0;
        let mut entry = Entry { source: self.source(text), ..std::mem::take(&mut self.open) };
        (self.count, self.is_list) = (self.count + 1, true);
        let place = text.split('|').next().unwrap_or(text);
        let is_film = ["/movie/", "/series/"].iter().any(|it| place.contains(it))
            && [".mp4", ".mkv", ".avi"].iter().any(|it| place.ends_with(it));
        let port =
            place.split('/').next().and_then(|it| it.rsplit_once(':')?.1.parse::<u16>().ok());
        entry.flaw = entry.flaw.or(match entry.source.len() {
            _ if port.is_some() => {
                Some("entries whose URL lacks a start such as http:// are left out")
            }
            0 => Some("entries that name a local file are left out, as the list is from the web"),
            SOURCE_BYTES.. => Some("entries whose URL and headers are over 16 KiB are left out"),
            _ => is_film.then_some("films and series on demand are left out"),
        });
        if entry.station.title.is_empty() {
            entry.station.title = format!("Channel {}", self.count);
        }
        if entry.station.group.is_empty() {
            entry.station.group.clone_from(&self.group);
        }
        entry.line = if entry.line == 0 { line } else { entry.line };
        entry
    }
}

/// An entry of a list, for what an API has said. Its texts cannot end a line or a value.
pub(in crate::formats) fn line(attributes: &[(&str, &str)], title: &str, url: &str) -> String {
    let attribute = |(name, value): &(&str, &str)| {
        format!(" {name}=\"{}\"", one_line(value, 500).replace('"', "'"))
    };
    let given = String::from_iter(attributes.iter().filter(|it| !it.1.is_empty()).map(attribute));
    format!("#EXTINF:-1{given},{}\n{}\n", one_line(title, TITLE_CHARS), one_line(url, SOURCE_BYTES))
}
