//! The MPEG-21 Digital Item Declaration that packages an item, with the URNs of P2P-Next.

use super::{metadata, mpeg7, tva};
use crate::{
    basics::{
        text::Invalid,
        xml::{Element, Rigour},
    },
    vod::{
        catalogue::{Attachment, Entry, Metadata, Role},
        item::{Card, Format},
    },
};

fn statement() -> Element {
    Element::new("didl:Statement").set("mimeType", "text/xml")
}

fn descriptor(content: Option<Element>) -> Element {
    Element::new("didl:Descriptor").with([statement().with(content)])
}

fn typed(name: &str, kind: &str) -> Element {
    let urn = format!("urn:p2p-next:type:{kind}:2009");
    Element::new(name).with([descriptor(Element::leaf("dii:Type", urn))])
}

fn resource(media_type: &str, place: String) -> Element {
    Element::new("didl:Resource").set("mimeType", media_type).set("ref", place)
}

fn hash_of(attachment: &Attachment) -> String {
    format!("urn:hindcast:blake3:{}", attachment.piece.hash)
}

/// An item, with its core metadata in TV-Anytime. Layers are named as the files of its torrent,
/// and all else by its hash.
pub fn write(card: &Card, entry: &Entry, format: &Format) -> String {
    let part = |it: &Attachment| {
        let kind = match it.role {
            Role::Payment => "payment",
            Role::Advertising => "advertisement",
            Role::Scalability => "scalability",
            Role::Image | Role::File => return None,
        };
        let part = typed("didl:Descriptor", &format!("rm:{kind}")).set("id", format!("rm.{kind}"));
        Some(part.with([statement().set("ref", hash_of(it))]))
    };
    let core = typed("didl:Descriptor", "rm:core")
        .with(entry.attachments.iter().filter_map(part))
        .with([statement().with([tva::element(card, entry)])]);
    let file = |it: &Attachment| {
        let name =
            Element::leaf("didl:Statement", &it.name).map(|it| it.set("mimeType", "text/plain"));
        let component = if it.role == Role::Image {
            Element::new("didl:Component").set("id", "image")
        } else {
            typed("didl:Component", "limo")
        };
        component
            .with(Element::nest(&["didl:Descriptor"], name))
            .with([resource("application/octet-stream", hash_of(it))])
    };
    let layer = |number| {
        let (name, media_type) = metadata::file_of(format, number);
        typed("didl:Component", "content")
            .set("id", format!("layer{}", number + 1))
            .with([resource(media_type, name)])
    };
    let work = Element::leaf("dii:RelatedIdentifier", &entry.metadata.work).map(|work| {
        descriptor(Some(
            work.set("relationshipType", "urn:mpeg:mpeg21:2002:01-RDD-NS:IsAbstractionOf"),
        ))
    });
    let item = Element::new("didl:Item")
        .with([descriptor(Element::leaf("dii:Identifier", entry.urn()))])
        .with(work)
        .with([descriptor(Element::leaf("dii:Type", "urn:p2p-next:type:item:2009")), core])
        .with(entry.attachments.iter().filter(|it| part(it).is_none()).map(file))
        .with((0..card.layers.len()).map(layer));
    Element::new("didl:DIDL")
        .set("xmlns:didl", "urn:mpeg:mpeg21:2002:02-DIDL-NS")
        .set("xmlns:dii", "urn:mpeg:mpeg21:2002:01-DII-NS")
        .with([item])
        .document()
}

/// Some tools put the core metadata in as escaped text.
pub(super) fn read(root: &Element) -> Option<Metadata> {
    let read = |it: &Element| tva::read(it).or_else(|| mpeg7::read(it));
    let unescaped = |it: &Element| read(&Element::read(it.text().as_bytes(), Rigour::Strict).ok()?);
    let mut metadata = root
        .find(&["DIDL"])?
        .all("Statement")
        .into_iter()
        .find_map(|it| read(it).or_else(|| unescaped(it)))?;
    metadata.work = root.find(&["RelatedIdentifier"]).map_or(metadata.work, Element::text);
    Some(metadata)
}

impl Metadata {
    /// Reads TV-Anytime, MPEG-7, or a DID that holds one of them.
    pub fn read(bytes: &[u8]) -> Result<Self, Invalid> {
        let root = Element::read(bytes, Rigour::Strict)?;
        let found = read(&root).or_else(|| tva::read(&root)).or_else(|| mpeg7::read(&root));
        found.ok_or(Invalid("it describes no programme in TV-Anytime or MPEG-7".into()))?.tidy()
    }
}
