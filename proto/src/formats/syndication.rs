//! Reads other people's RSS and Atom feeds.
//!
//! Over the XML tree, as `feed-rs` refuses a whole feed for one bare `&`, which many have.

use std::{collections::HashSet, net::IpAddr};

use url::Url;

use crate::{
    basics::{
        date,
        text::{Invalid, one_line},
        units::timestamp,
        xml::{Element, Rigour},
    },
    vod::catalogue::{LINE_CHARS, Metadata},
};

const EPISODES: usize = 10_000;

/// A feed.
#[derive(Debug, Default)]
pub struct Feed {
    /// Its title.
    pub title: String,
    /// Its entries that have sound or video, in its order.
    pub episodes: Vec<Episode>,
    /// What was left out of them, and why.
    pub flaws: Vec<String>,
}

/// An entry with an enclosure.
#[derive(Debug, Default)]
pub struct Episode {
    /// What tells it from the feed's others.
    pub guid: String,
    /// Its enclosure, unless that is no URL.
    pub enclosure: Option<Url>,
    /// Its picture, or the feed's.
    pub image: Option<Url>,
    /// When it was published, if that can be read.
    pub time_ms: Option<u64>,
    /// What it and the feed say of it.
    pub metadata: Metadata,
}

/// Reads a feed that came from a URL.
pub fn read(bytes: &[u8], url: &Url) -> Result<Feed, Invalid> {
    let root = Element::read(bytes, Rigour::Lenient)
        .map_err(|why| Invalid(format!("it is neither RSS nor Atom, as {why}")))?;
    if !["rss", "feed", "RDF"].iter().any(|it| root.is(it)) {
        return Err(Invalid("it is neither RSS nor Atom".into()));
    }
    let mut flaws = Vec::new();
    let channel = root.child("channel").unwrap_or(&root);
    let base = rebase(&rebase(url, &root), channel);
    let shared = Metadata {
        series: title(channel),
        language: first(channel, &["language"]).unwrap_or(root.attribute("lang").into()),
        genre: genre(channel).unwrap_or_default(),
        originator: author(channel).unwrap_or_default(),
        ..Metadata::default()
    };
    let (mut episodes, mut guids, picture) = (Vec::new(), HashSet::new(), image(channel, &base));
    for entry in root.all(if root.is("feed") { "entry" } else { "item" }).into_iter().take(EPISODES)
    {
        let Some(mut episode) = episode(entry, &rebase(&base, entry), &shared, &mut flaws) else {
            continue;
        };
        // Some feeds give all entries one guid.
        if guids.contains(&episode.guid) {
            episode.guid += episode.enclosure.as_ref().map_or("", Url::as_str);
        }
        episode.image = episode.image.or(picture.clone());
        episodes.extend(guids.insert(episode.guid.clone()).then_some(episode));
    }
    Ok(Feed { title: shared.series, episodes, flaws })
}

fn episode(
    entry: &Element,
    base: &Url,
    shared: &Metadata,
    flaws: &mut Vec<String>,
) -> Option<Episode> {
    let (element, place) = enclosure(entry)?;
    let enclosure = rebase(base, element).join(place).ok();
    let dates =
        ["pubDate", "published", "date", "updated"].iter().filter_map(|name| first(entry, &[name]));
    let times = Vec::from_iter(dates.map(|text| (date::time_ms(&text), one_line(&text, 60))));
    let time_ms = times.iter().find_map(|(time, _)| time.ok());
    if let (None, [(Err(why), text), ..]) = (time_ms, &times[..]) {
        flaws.push(format!("the date of \"{}\" is left out, as \"{text}\" {why}", title(entry)));
    }
    let about = ["description", "summary", "encoded", "content"]
        .iter()
        .filter_map(|name| entry.child(name));
    let synopsis = about
        .chain(entry.find(&["group", "description"]))
        .map(|it| if is_html(it) || !entry.is("entry") { plain(&it.text()) } else { it.text() })
        .find(|it| !it.is_empty());
    let name = || {
        place.split(['?', '#']).next().and_then(|path| path.rsplit('/').find(|it| !it.is_empty()))
    };
    let is_explicit = first(entry, &["explicit"])
        .is_some_and(|it| ["yes", "true"].contains(&&*it.to_lowercase()));
    let metadata = Metadata {
        title: Some(title(entry))
            .filter(|it| !it.is_empty())
            .unwrap_or(name().unwrap_or("Untitled").into()),
        synopsis: synopsis.unwrap_or_default(),
        genre: genre(entry).unwrap_or(shared.genre.clone()),
        originator: author(entry).unwrap_or(shared.originator.clone()),
        released: time_ms.map(|it| timestamp(it).strftime("%F").to_string()).unwrap_or_default(),
        language: Some(entry.attribute("lang"))
            .filter(|it| !it.is_empty())
            .unwrap_or(&shared.language)
            .into(),
        minimum_age: is_explicit.then_some(18),
        ..shared.clone()
    };
    let guid = first(entry, &["guid", "id"]).unwrap_or(place.into());
    Some(Episode {
        guid,
        enclosure,
        image: image(entry, base),
        time_ms,
        metadata: metadata.tidy().ok()?,
    })
}

/// Video goes before sound, and that before a type that says nothing.
fn enclosure(entry: &Element) -> Option<(&Element, &str)> {
    let grouped = entry.children().filter(|it| it.is("group")).flat_map(Element::children);
    let offers = entry.children().chain(grouped).filter_map(|it| {
        let is_offer = it.is("enclosure")
            || it.is("content")
            || it.is("link") && it.attribute("rel") == "enclosure";
        let place = ["url", "href", "resource"]
            .map(|name| it.attribute(name))
            .into_iter()
            .find(|it| !it.is_empty())?;
        let kind = [it.attribute("type"), it.attribute("medium")].concat().to_lowercase();
        let rank = ["video", "audio"].iter().position(|it| kind.starts_with(it)).unwrap_or(2);
        let is_other = ["image", "text", "application/pdf", "application/x-bittorrent"]
            .iter()
            .any(|it| kind.starts_with(it));
        (is_offer && !is_other).then_some((rank, it, place))
    });
    offers.min_by_key(|it| it.0).map(|(_, element, place)| (element, place))
}

fn rebase(base: &Url, element: &Element) -> Url {
    base.join(element.attribute("base")).unwrap_or_else(|_| base.clone())
}

fn first(parent: &Element, names: &[&str]) -> Option<String> {
    names.iter().filter_map(|name| parent.child(name)).map(Element::text).find(|it| !it.is_empty())
}

fn is_html(element: &Element) -> bool {
    element.attribute("type") == "html"
}

fn title(parent: &Element) -> String {
    let text = parent.child("title").map(|it| match it.text() {
        text if is_html(it) => plain(&text),
        text if parent.is("entry") || parent.is("feed") => text,
        text => html_escape::decode_html_entities(&text).into(),
    });
    one_line(&text.unwrap_or_default(), LINE_CHARS)
}

fn genre(parent: &Element) -> Option<String> {
    let it = parent.child("category")?;
    let names = ["label", "term", "text"].map(|name| it.attribute(name).to_string());
    names.into_iter().chain([it.text()]).find(|it| !it.is_empty())
}

fn author(parent: &Element) -> Option<String> {
    parent
        .child("author")
        .and_then(|it| first(it, &["name"]))
        .or_else(|| first(parent, &["creator", "author"]))
}

fn image(parent: &Element, base: &Url) -> Option<Url> {
    let pictures =
        parent.children().filter(|it| it.is("image") || it.is("thumbnail") || it.is("logo"));
    let places = pictures.flat_map(|it| {
        let named = ["href", "url", "src"].map(|name| it.attribute(name).to_string());
        named.into_iter().chain([it.child("url").unwrap_or(it).text()])
    });
    places.filter(|it| !it.is_empty()).find_map(|it| base.join(&it).ok())
}

/// HTML without its tags.
fn plain(html: &str) -> String {
    let mut parts = html.split('<');
    let mut text = parts.next().unwrap_or_default().to_string();
    for part in parts {
        match part
            .split_once('>')
            .filter(|_| part.starts_with(|c: char| c.is_ascii_alphabetic() || "/!".contains(c)))
        {
            Some((tag, rest)) => {
                let name = tag
                    .trim_start_matches('/')
                    .split([' ', '/'])
                    .next()
                    .unwrap_or_default()
                    .to_lowercase();
                let is_inline = ["a", "b", "i", "em", "strong", "span"].contains(&&*name);
                let is_code = !tag.starts_with('/') && ["script", "style"].contains(&&*name);
                text.extend([if is_inline { "" } else { " " }, if is_code { "" } else { rest }]);
            }
            None => text.extend(["<", part]),
        }
    }
    html_escape::decode_html_entities(text.trim()).into()
}

/// Whether an address is on the internet, and not this machine's, a private network's or reserved.
pub fn is_public(address: IpAddr) -> bool {
    match address.to_canonical() {
        IpAddr::V4(it) => {
            let is_special = matches!(
                it.octets(),
                [0 | 224.., ..] | [100, 64..128, ..] | [192, 0, 0, _] | [198, 18 | 19, ..]
            );
            !(is_special
                || it.is_loopback()
                || it.is_private()
                || it.is_link_local()
                || it.is_documentation())
        }
        IpAddr::V6(it) => match it.segments() {
            // NAT64 and 6to4 lead to an IPv4 address.
            [0x64, 0xff9b, 0, 0, 0, 0, high, low] | [0x2002, high, low, ..] => {
                is_public((u32::from(high) << 16 | u32::from(low)).to_be_bytes().into())
            }
            [0x2001, 0 | 0xdb8, ..] => false,
            [first, ..] => first >> 13 == 1,
        },
    }
}
