//! MPEG-7 (ISO/IEC 15938-5): an item's creation and media information.

use super::metadata::{duration, size, term};
use crate::{
    basics::xml::{Element, XSI},
    vod::{
        catalogue::{Entry, Metadata},
        item::Card,
    },
};

/// An item as an `Mpeg7` document.
pub fn write(card: &Card, entry: &Entry) -> String {
    let (it, facts) = (&entry.metadata, &entry.facts);
    let agent = Element::nest(&["Agent"], Element::leaf("Name", &it.originator));
    let creator = agent.map(|agent| {
        let role = Element::new("Role").set("href", "urn:mpeg:mpeg7:cs:RoleCS:2001:PRODUCER");
        Element::new("Creator").with([role, agent.set("xsi:type", "OrganizationType")])
    });
    let creation = Element::new("Creation")
        .with(it.titles())
        .with(Element::nest(&["Abstract"], Element::leaf("FreeTextAnnotation", &it.synopsis)))
        .with(creator)
        .with(Element::nest(
            &["CreationCoordinates", "Date"],
            Element::leaf("TimePoint", &it.produced),
        ));
    let classes = [
        term("Genre", "urn:mpeg:mpeg7:cs:GenreCS:2001", &it.genre),
        Element::leaf("Language", &it.language),
        (!it.released.is_empty()).then(|| Element::new("Release").set("date", &it.released)),
        Element::nest(
            &["ParentalGuidance"],
            it.minimum_age.and_then(|age| Element::leaf("MinimumAge", age)),
        ),
    ];
    let making = Element::new("CreationInformation")
        .with([creation])
        .with(Element::nest(&["Classification"], classes.into_iter().flatten()));

    let frame = Element::new("Frame").set("height", facts.height).set("width", facts.width);
    let frame = facts.frame_rate().into_iter().fold(frame, |frame, rate| frame.set("rate", rate));
    let picture = [
        term("Format", "urn:mpeg:mpeg7:cs:VisualCodingFormatCS:2001", &facts.video),
        (facts.height > 0).then_some(frame),
    ];
    let sound = [
        term("Format", "urn:mpeg:mpeg7:cs:AudioCodingFormatCS:2001", &facts.audio),
        Element::number("AudioChannels", facts.channels),
    ];
    let (content, kind) = match (facts.video.is_empty(), facts.audio.is_empty()) {
        (true, false) => ("audio", "Audio"),
        (false, true) => ("visual", "Video"),
        _ => ("audiovisual", "AudioVisual"),
    };
    let format = [
        term("Content", "urn:mpeg:mpeg7:cs:ContentCS:2001", content),
        Element::number("FileSize", size(card)),
        Element::number("BitRate", card.bit_rate(usize::MAX)),
        Element::nest(&["VisualCoding"], picture.into_iter().flatten()),
        Element::nest(&["AudioCoding"], sound.into_iter().flatten()),
    ];
    let media = Element::new("MediaInformation")
        .with(Element::nest(&["MediaIdentification"], Element::leaf("EntityIdentifier", &it.work)))
        .with(Element::nest(&["MediaProfile", "MediaFormat"], format.into_iter().flatten()));
    let time = [
        Element::leaf("MediaTimePoint", "T00:00:00"),
        Element::leaf("MediaDuration", duration(card.duration_ms)),
    ];
    let segment = Element::new(kind)
        .with([media, making])
        .with(Element::nest(&["MediaTime"], time.into_iter().flatten()));
    let content =
        Element::new("MultimediaContent").set("xsi:type", format!("{kind}Type")).with([segment]);
    let description =
        Element::new("Description").set("xsi:type", "ContentEntityType").with([content]);
    Element::new("Mpeg7")
        .set("xmlns", "urn:mpeg:mpeg7:schema:2001")
        .set("xmlns:xsi", XSI)
        .with([description])
        .document()
}

pub(super) fn read(root: &Element) -> Option<Metadata> {
    let it = root.find(&["Mpeg7", "CreationInformation"])?;
    let originator = it.find(&["Originator"]).or(it.find(&["Creator", "Agent"]));
    Some(Metadata {
        synopsis: it.text_at(&["Abstract"]),
        genre: it.text_at(&["Genre"]),
        language: it.text_at(&["Classification", "Language"]),
        originator: originator.map(Element::text).unwrap_or_default(),
        produced: it.text_at(&["CreationCoordinates", "TimePoint"]),
        released: it.find(&["Release"]).map_or("", |release| release.attribute("date")).into(),
        minimum_age: it.text_at(&["MinimumAge"]).parse().ok(),
        work: root.text_at(&["EntityIdentifier"]),
        ..Metadata::titled(it.child("Creation")?)
    })
}
