//! Atom feeds (RFC 4287) of collections and of live channels, and the discovery feed over them.

use url::Url;

use super::metadata::duration;
use crate::{
    basics::{date, id::ChannelId, units::timestamp, xml::Element},
    vod::{
        catalogue::{Entry, Role},
        item::{Card, Format},
    },
};

const HLS: &str = "application/vnd.apple.mpegurl";

/// The node that serves the feeds.
pub struct Site<'a> {
    /// Its URL.
    pub base: &'a str,
    /// What follows the path of each URL.
    pub query: &'a str,
    /// Its peer id, which the ids of its feeds are made of.
    pub peer: &'a str,
}

fn link(relation: &str, media_type: &str, url: String) -> Element {
    Element::new("link").set("rel", relation).set("type", media_type).set("href", url)
}

fn head(name: &str, id: String, title: &str, updated_ms: u64) -> Element {
    let fields =
        [("id", id), ("title", title.into()), ("updated", format!("{:.0}", timestamp(updated_ms)))];
    Element::new(name).with(fields.into_iter().filter_map(|(name, text)| Element::leaf(name, text)))
}

impl Site<'_> {
    fn url(&self, path: &str) -> String {
        format!("{}/{path}{}", self.base, self.query)
    }

    fn id(&self, name: &str) -> String {
        format!("urn:hindcast:feed:{}:{name}", self.peer)
    }

    fn feed(&self, name: &str, title: &str, entries: Vec<(u64, Element)>) -> String {
        head("feed", self.id(name), title, entries.iter().map(|it| it.0).max().unwrap_or(0))
            .set("xmlns", "http://www.w3.org/2005/Atom")
            .set("xmlns:p2pnext", "urn:p2pnext:contentfeed:2009")
            .with(Element::nest(&["author"], Element::leaf("name", "Hindcast")))
            .with([link("self", "application/atom+xml", self.url(&format!("feeds/{name}.xml")))])
            .with(entries.into_iter().map(|it| it.1))
            .document()
    }

    fn playable(&self, entry: Element, kind: &str, fragment: String, playlist: String) -> Element {
        entry
            .with([
                link("alternate", "text/html", format!("{}#{fragment}", self.url(""))),
                link("related", HLS, self.url(&playlist)),
            ])
            .with(Element::leaf("p2pnext:broadcastType", kind))
            .with(Element::leaf("p2pnext:mediaUri", self.url(&playlist)))
    }

    /// A collection's items. Their enclosures have no length, as only reading one shows that.
    pub fn collection(
        &self,
        name: &str,
        title: &str,
        items: &[(&Card, &Entry, &Format)],
    ) -> String {
        self.measured_collection(name, title, items, |_| None)
    }

    /// The same with the lengths that are known.
    pub fn measured_collection(
        &self,
        name: &str,
        title: &str,
        items: &[(&Card, &Entry, &Format)],
        length: impl Fn(&Card) -> Option<u64>,
    ) -> String {
        let entry = |(card, entry, format): &(&Card, &Entry, &Format)| {
            let (it, id, updated_ms) =
                (&entry.metadata, card.id(), entry.revision.max(card.published_ms));
            let (file, media_type) = if matches!(format, Format::Vp9 { .. }) {
                ("video.mp4", "video/mp4")
            } else {
                ("video.ts", "video/mp2t")
            };
            let (file, media_type) = entry.facts.sound_file().unwrap_or((file, media_type));
            let image =
                entry.attachments.iter().find(|it| it.role == Role::Image).and_then(|image| {
                    let mut url = Url::parse(&self.url(&format!("vod/{id}/files"))).ok()?;
                    url.path_segments_mut().ok()?.push(&image.name);
                    Some(Element::new("p2pnext:image").set("src", url))
                });
            let published_ms = date::time_ms(&it.released).ok().filter(|_| it.released.len() == 10);
            let is_tag = !it.language.is_empty()
                && it.language.chars().all(|c| c.is_ascii_alphanumeric() || c == '-');
            let enclosure = link("enclosure", media_type, self.url(&format!("vod/{id}/{file}")));
            let element = head("entry", entry.urn(), &it.title, updated_ms);
            let element = if is_tag { element.set("xml:lang", &it.language) } else { element }
                .with(Element::leaf(
                    "published",
                    format!("{:.0}", timestamp(published_ms.unwrap_or(card.published_ms))),
                ))
                .with(Element::nest(&["author"], Element::leaf("name", &it.originator)))
                .with(Element::leaf("summary", &it.synopsis))
                .with(
                    (!it.genre.is_empty()).then(|| Element::new("category").set("term", &it.genre)),
                )
                .with([length(card).into_iter().fold(enclosure, |it, size| it.set("length", size))])
                .with(image)
                .with(Element::leaf("p2pnext:mediaDuration", duration(card.duration_ms)));
            (
                updated_ms,
                self.playable(element, "vod", format!("item={id}"), format!("vod/{id}/index.m3u8")),
            )
        };
        self.feed(name, title, items.iter().map(entry).collect())
    }

    /// Channels, each as its id, its name, the end of its newest video, and what is on.
    pub fn live(&self, channels: &[(ChannelId, &str, u64, &str)]) -> String {
        let entry = |&(id, name, newest_ms, showing): &(ChannelId, &str, u64, &str)| {
            let element = head("entry", format!("urn:p2p-next:item:{id}"), name, newest_ms)
                .with(Element::leaf("summary", showing));
            (
                newest_ms,
                self.playable(
                    element,
                    "live",
                    format!("channel={id}"),
                    format!("channels/{id}/index.m3u8"),
                ),
            )
        };
        self.feed("live", "Live channels", channels.iter().map(entry).collect())
    }

    /// Feeds, each as its name, its title, when it last changed, and whether it is sound alone.
    pub fn discovery(&self, feeds: &[(&str, &str, u64, bool)]) -> String {
        let entry = |&(name, title, updated_ms, is_radio): &(&str, &str, u64, bool)| {
            let kind = Element::new("category")
                .set("scheme", "urn:service-type")
                .set("term", if is_radio { "radio" } else { "tv" });
            let link =
                link("alternate", "application/atom+xml", self.url(&format!("feeds/{name}.xml")));
            (updated_ms, head("entry", self.id(name), title, updated_ms).with([link, kind]))
        };
        self.feed("discovery", "Discovery feed", feeds.iter().map(entry).collect())
    }
}
