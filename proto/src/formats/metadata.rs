//! What the formats of metadata have in common.

use crate::{
    basics::xml::Element,
    vod::{
        catalogue::Metadata,
        item::{Card, Format},
    },
};

pub(super) const P2P_NEXT: &str = "urn:p2pnext:metadata:2008";

/// A length as ISO 8601 has it, to the second.
pub(super) fn duration(length_ms: u64) -> String {
    let seconds = (length_ms + 500) / 1000;
    format!("PT{}H{}M{}S", seconds / 3600, seconds / 60 % 60, seconds % 60)
}

/// A term that has only a name.
pub(super) fn term(element: &str, scheme: &str, name: &str) -> Option<Element> {
    Some(Element::nest(&[element], Element::leaf("Name", name))?.set("href", scheme))
}

pub(super) fn size(card: &Card) -> u64 {
    card.layers.iter().map(|layer| layer.bytes).sum()
}

/// The name and the media type of a layer's file. The base is layer 0.
pub fn file_of(format: &Format, layer: usize) -> (String, &'static str) {
    match (layer, format) {
        (0, Format::Vp9 { .. }) => ("layer1.mp4".into(), "video/mp4"),
        (0, _) => ("layer1.ts".into(), "video/mp2t"),
        _ => (format!("layer{}.bin", layer + 1), "application/octet-stream"),
    }
}

impl Metadata {
    /// Each title with its type in TV-Anytime and MPEG-7.
    pub(super) fn titles(&self) -> impl Iterator<Item = Element> {
        let titles =
            [("main", &self.title), ("seriesTitle", &self.series), ("episodeTitle", &self.episode)];
        titles
            .into_iter()
            .filter_map(|(kind, text)| Some(Element::leaf("Title", text)?.set("type", kind)))
    }

    pub(super) fn titled(parent: &Element) -> Self {
        let title = |kinds: &[&str]| {
            let found = parent
                .children()
                .find(|it| it.is("Title") && kinds.contains(&it.attribute("type")));
            found.map(Element::text).unwrap_or_default()
        };
        Self {
            title: title(&["main", ""]),
            series: title(&["seriesTitle"]),
            episode: title(&["episodeTitle"]),
            ..Self::default()
        }
    }
}
