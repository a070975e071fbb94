//! TV-Anytime (ETSI TS 102 822-3-1), with the originator that P2P-Next adds to it.

use super::metadata::{P2P_NEXT, duration, size, term};
use crate::{
    basics::{
        units::timestamp,
        xml::{Element, XSI},
    },
    vod::{
        catalogue::{Entry, Metadata},
        item::Card,
    },
};

/// An item as a `TVAMain` document.
pub fn write(card: &Card, entry: &Entry) -> String {
    element(card, entry).document()
}

pub(super) fn element(card: &Card, entry: &Entry) -> Element {
    let (it, facts, crid) =
        (&entry.metadata, &entry.facts, format!("crid://hindcast/{}", entry.id()));
    let age = it.minimum_age.and_then(|age| Element::leaf("mpeg7:MinimumAge", age));
    let release = Element::leaf(
        if it.released.len() == 10 { "DayAndYear" } else { "Year" },
        match it.released.len() {
            7 => &it.released[..4],
            _ => &it.released,
        },
    );
    let description = Element::new("BasicDescription")
        .set("xsi:type", "p2pnext:BasicP2PDataDescriptionType")
        .with(it.titles())
        .with(Element::leaf("Synopsis", &it.synopsis))
        .with(term("Genre", "urn:tva:metadata:cs:ContentCS:2007", &it.genre))
        .with(Element::nest(&["ParentalGuidance"], age))
        .with(Element::leaf("Language", &it.language))
        .with(Element::nest(&["ProductionDate"], Element::leaf("TimePoint", &it.produced)))
        .with(Element::nest(&["ReleaseInformation", "ReleaseDate"], release))
        .with(Element::leaf("Duration", duration(card.duration_ms)))
        .with(Element::leaf("p2pnext:Originator", &it.originator));
    let sound = [
        term("Coding", "urn:mpeg:mpeg7:cs:AudioCodingFormatCS:2001", &facts.audio),
        Element::number("NumOfChannels", facts.channels),
    ];
    let picture = [
        term("Coding", "urn:mpeg:mpeg7:cs:VisualCodingFormatCS:2001", &facts.video),
        Element::number("HorizontalSize", facts.width),
        Element::number("VerticalSize", facts.height),
        facts.frame_rate().and_then(|rate| Element::leaf("FrameRate", rate)),
    ];
    let attributes = Element::new("AVAttributes")
        .with(Element::number("FileSize", size(card)))
        .with(Element::number("BitRate", card.bit_rate(usize::MAX)))
        .with(Element::nest(&["AudioAttributes"], sound.into_iter().flatten()))
        .with(Element::nest(&["VideoAttributes"], picture.into_iter().flatten()));
    let programme = Element::new("ProgramInformation")
        .set("programId", &crid)
        .with([description])
        .with(Element::leaf("OtherIdentifier", &it.work))
        .with([attributes]);
    let time = |name, time_ms: Option<u64>| Element::leaf(name, timestamp(time_ms?));
    let offer = Element::new("OnDemandProgram")
        .with([Element::new("Program").set("crid", &crid)])
        .with(Element::leaf("ProgramURL", format!("hindcast://{}", entry.id())))
        .with(time("StartOfAvailability", entry.from_ms))
        .with(time("EndOfAvailability", entry.until_ms));
    let tables = [("ProgramInformationTable", programme), ("ProgramLocationTable", offer)];
    Element::new("TVAMain")
        .set("xmlns", "urn:tva:metadata:2007")
        .set("xmlns:mpeg7", "urn:tva:mpeg7:2005")
        .set("xmlns:p2pnext", P2P_NEXT)
        .set("xmlns:xsi", XSI)
        .set("xml:lang", "und")
        .with(Element::nest(
            &["ProgramDescription"],
            tables.map(|(name, it)| Element::new(name).with([it])),
        ))
}

/// The first programme.
pub(super) fn read(root: &Element) -> Option<Metadata> {
    let programme = root.find(&["TVAMain", "ProgramInformation"])?;
    let it = programme.child("BasicDescription")?;
    let synopses = it.all("Synopsis").into_iter().map(Element::text);
    let genre = it.child("Genre").map(|genre| genre.child("Name").unwrap_or(genre).text());
    Some(Metadata {
        synopsis: synopses.max_by_key(String::len).unwrap_or_default(),
        genre: genre.unwrap_or_default(),
        language: it.text_at(&["Language"]),
        originator: it.text_at(&["Originator"]),
        produced: it.text_at(&["ProductionDate"]),
        released: it.text_at(&["ReleaseDate"]),
        minimum_age: it.text_at(&["MinimumAge"]).parse().ok(),
        work: programme.text_at(&["OtherIdentifier"]),
        ..Metadata::titled(it)
    })
}
