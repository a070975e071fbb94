//! Lists that point at one stream, as radios hand them out: M3U, PLS, ASX, XSPF, or a bare URL.

use quick_xml::{Reader, events::Event};

use super::{Invalid, URL_BYTES};
use crate::basics::{text::decode, xml::attribute};

/// A stream has at most this many servers. A longer list is one of channels.
const MIRRORS: usize = 16;

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Pointer {
    /// Servers of the same stream, to be tried in turn. They may be relative to the list.
    pub urls: Vec<String>,
    /// The HTTP headers that the list asks for.
    pub headers: Vec<(&'static str, String)>,
}

impl Pointer {
    pub(super) fn is_start(text: &str) -> bool {
        let text = text.to_ascii_lowercase();
        let is_url = text
            .split_once("://")
            .is_some_and(|(scheme, _)| scheme.chars().all(|it| it.is_ascii_alphabetic()));
        is_url
            || ["[playlist]", "[reference]"].iter().any(|it| text.starts_with(it))
            || text.starts_with('<') && ["<asx", "xspf.org"].iter().any(|it| text.contains(it))
    }

    pub fn parse(bytes: &[u8]) -> Result<Self, Invalid> {
        let (text, mut pointer, mut titles) = (decode(bytes), Self::default(), Vec::new());
        let lines = text.split(['\n', '\r']).map(str::trim).filter(|it| !it.is_empty());
        match text.trim_start().chars().next() {
            Some('<') => pointer.urls = in_xml(&text),
            Some('[') => {
                let entries = lines.filter_map(|it| it.split_once('='));
                let is_url = |key: &str| {
                    ["file", "ref"].iter().any(|it| key.to_ascii_lowercase().starts_with(it))
                };
                pointer.urls = entries
                    .filter(|(key, _)| is_url(key))
                    .map(|(_, url)| url.trim().into())
                    .take(MIRRORS + 1)
                    .collect();
            }
            _ => {
                for line in lines.take(16 * MIRRORS) {
                    let (name, value) = line.split_once(['=', ',']).unwrap_or((line, ""));
                    match &*name.to_ascii_lowercase() {
                        "#extvlcopt:http-user-agent" => {
                            pointer.headers.push(("user-agent", value.into()))
                        }
                        "#extvlcopt:http-referrer" => {
                            pointer.headers.push(("referer", value.into()))
                        }
                        name if name.starts_with("#extinf") => titles.push(line.rsplit(',').next()),
                        name if name.starts_with('#') => {}
                        _ => pointer.urls.push(line.into()),
                    }
                }
            }
        }
        pointer.urls.retain(|it| !it.is_empty() && it.len() <= URL_BYTES);
        titles.dedup();
        match () {
            () if pointer.urls.is_empty() => {
                Err(Invalid("it is a list with no stream in it; check the URL".into()))
            }
            () if pointer.urls.len() > MIRRORS || titles.len() > 1 => Err(Invalid(
                "it is a list of channels, not one stream; publish one of the URLs in it".into(),
            )),
            () => Ok(pointer),
        }
    }
}

/// ASX has its names in any case, and tags that are never closed, so it makes no tree.
fn in_xml(text: &str) -> Vec<String> {
    let (mut reader, mut urls) = (Reader::from_str(text), Vec::new());
    let config = reader.config_mut();
    (config.check_end_names, config.allow_unmatched_ends, config.allow_dangling_amp) =
        (false, true, true);
    let mut is_track = false;
    while urls.len() <= MIRRORS {
        let tag = match reader.read_event() {
            Ok(Event::Start(tag) | Event::Empty(tag)) => tag,
            Ok(Event::Eof) | Err(_) => break,
            Ok(_) => continue,
        };
        match &*tag.local_name().as_ref().to_ascii_lowercase() {
            "ref" | "entryref" => urls.push(attribute(&tag, "href")),
            "track" => is_track = true,
            "location" if std::mem::take(&mut is_track) => {
                let url = reader.read_text(tag.name()).ok();
                urls.extend(url.map(|it| it.trim().replace("&amp;", "&")));
            }
            _ => {}
        }
    }
    urls
}
