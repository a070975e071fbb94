//! What a publisher says of an item. `formats` has the forms that it goes out or comes in as.

use serde::{Deserialize, Serialize};

use super::item::{Card, ItemId, Piece};
use crate::basics::{
    date,
    limits::{ATTACHMENT_BYTES, ATTACHMENTS, NAME_CHARS, TIME_MS},
    signed::{PublicKey, Record, SecretKey, Signed},
    text::{Invalid, fold, one_line},
    xml::{Element, Rigour},
};
pub use crate::media::facts::{Facts, sound};

pub(crate) const LINE_CHARS: usize = 200;
const SYNOPSIS_CHARS: usize = 2000;

/// An item's core metadata. What is not known is empty.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Metadata {
    /// Its main title.
    pub title: String,
    /// The title of its series.
    pub series: String,
    /// Its title within that.
    pub episode: String,
    /// What it is about.
    pub synopsis: String,
    /// Its genre.
    pub genre: String,
    /// Its language, best as a tag like `en-GB`.
    pub language: String,
    /// Who made it.
    pub originator: String,
    /// When it was made: `2026`, `2026-12` or `2026-12-21`.
    pub produced: String,
    /// When it was released, in the same forms.
    pub released: String,
    /// The age that viewers should have.
    pub minimum_age: Option<u8>,
    /// The collection that it is in, which names its Atom feed.
    pub collection: String,
    /// What its maker calls the work, as a URI.
    pub work: String,
}

impl Metadata {
    /// Puts each text on one line and within its limit, and checks the rest.
    pub fn tidy(mut self) -> Result<Self, Invalid> {
        let Self { title, series, episode, genre, language, originator, work, .. } = &mut self;
        for text in [title, series, episode, genre, language, originator, work] {
            *text = one_line(text, LINE_CHARS);
        }
        self.synopsis = one_line(&self.synopsis, SYNOPSIS_CHARS);
        for text in [&mut self.produced, &mut self.released].into_iter().filter(|it| !it.is_empty())
        {
            *text = date::day(text).ok_or_else(|| {
                Invalid(format!(
                    "`{}` is no date; write 2026-12-21, 2026-12 or 2026",
                    one_line(text, 40)
                ))
            })?;
        }
        if !self.collection.is_empty() {
            check_collection(&self.collection)?;
        }
        Ok(self)
    }

    /// Whether each word is somewhere in its texts. Case, accents and the shape of quotes do not count.
    pub fn matches(&self, words: &str) -> bool {
        let Self {
            title, series, episode, synopsis, genre, originator, collection, released, ..
        } = self;
        let text = [title, series, episode, synopsis, genre, originator, collection, released]
            .map(|it| fold(it))
            .join(" ");
        fold(words).split_whitespace().all(|word| text.contains(word))
    }
}

/// A title as up to 40 of a-z, 0-9 and `-`, for a name in a URL or a file system. It can be empty.
pub fn slug(title: &str) -> String {
    let folded = fold(title);
    let words: Vec<&str> =
        folded.split(|c: char| !c.is_ascii_alphanumeric()).filter(|it| !it.is_empty()).collect();
    format!("{:.40}", words.join("-")).trim_end_matches('-').into()
}

/// A collection's name stands in a URL as it is.
pub fn check_collection(name: &str) -> Result<(), Invalid> {
    let is_plain = name.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c));
    (is_plain && (1..=NAME_CHARS).contains(&name.len()) && !["discovery", "live"].contains(&name))
        .then_some(())
        .ok_or(Invalid("a collection's name is up to 48 of a-z, A-Z, 0-9, - and _, and neither `live` nor `discovery`".into()))
}

/// What an attached file is for. An item has at most one of each but the last.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    /// Its picture.
    Image,
    /// Metadata on payment.
    Payment,
    /// Metadata on advertising.
    Advertising,
    /// Metadata on its layers.
    Scalability,
    /// Anything else.
    #[default]
    File,
}

/// A file that goes with an item, and is fetched only when it is wanted.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attachment {
    /// A file's name, with no folder.
    pub name: String,
    /// What it is for.
    pub role: Role,
    /// Its hash and size.
    pub piece: Piece,
}

impl Attachment {
    /// Describes a file.
    pub fn new(name: &str, role: Role, bytes: &[u8]) -> Result<Self, Invalid> {
        let attachment = Self { name: name.into(), role, piece: Piece::of(bytes) };
        if !attachment.is_sound() {
            return Err(Invalid("an attached file has 1 byte to 8 MiB, and a name of up to 100 characters with no slash".into()));
        }
        match role {
            Role::Image if image_type(bytes).is_none() => {
                Err(Invalid("an image must be PNG, JPEG, GIF or WebP".into()))
            }
            Role::Image | Role::File => Ok(attachment),
            _ => Element::read(bytes, Rigour::Strict).map(|_| attachment),
        }
    }

    fn is_sound(&self) -> bool {
        (self.name == one_line(&self.name, 100) && !self.name.contains(['/', '\\']))
            && !self.name.trim_matches('.').is_empty()
            && (1..=ATTACHMENT_BYTES).contains(&(self.piece.size as usize))
    }
}

/// The media type of a picture that can hold no script, going by its bytes.
pub fn image_type(bytes: &[u8]) -> Option<&'static str> {
    Some(match bytes {
        [0x89, b'P', b'N', b'G', ..] => "image/png",
        [0xff, 0xd8, 0xff, ..] => "image/jpeg",
        [b'G', b'I', b'F', b'8', ..] => "image/gif",
        [b'R', b'I', b'F', b'F', _, _, _, _, b'W', b'E', b'B', b'P', ..] => "image/webp",
        _ => return None,
    })
}

/// How an item came to its end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Ending {
    /// Its publisher took it back.
    Removed,
    /// This one takes its place.
    Replaced(ItemId),
}

/// The publisher's latest word on an item, signed by the item's key.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    key: PublicKey,
    /// The higher stands. It is the time of the change, unless the clock has gone back.
    pub revision: u64,
    /// An entry with an ending says nothing else, so anybody may have it. None follows it.
    pub ending: Option<Ending>,
    /// Set in every entry since format 3, where the item's book says whether anybody may watch.
    pub closed: bool,
    /// Its core metadata.
    pub metadata: Metadata,
    /// What was read from its media.
    pub facts: Facts,
    /// Its optional parts and other files.
    pub attachments: Vec<Attachment>,
    /// It is not given out before this time.
    pub from_ms: Option<u64>,
    /// Nor from this time on.
    pub until_ms: Option<u64>,
}

impl Record for Entry {
    const KIND: &'static str = "hindcast entry";

    fn is_sound(&self) -> bool {
        let is_empty =
            |ending| *self == Self { revision: self.revision, ending, ..Self::blank(self.key) };
        (self.metadata.clone().tidy().is_ok_and(|it| it == self.metadata) && self.facts.is_sound())
            && (self.attachments.len() <= ATTACHMENTS
                && self.attachments.iter().all(Attachment::is_sound))
            && [Some(self.revision), self.from_ms, self.until_ms]
                .iter()
                .flatten()
                .all(|it| *it <= TIME_MS)
            && if self.ending.is_some() {
                is_empty(self.ending)
            } else {
                !self.metadata.title.is_empty()
            }
    }
}

impl Entry {
    fn blank(key: PublicKey) -> Self {
        let (metadata, facts, attachments) = Default::default();
        Self {
            key,
            revision: 0,
            ending: None,
            closed: false,
            metadata,
            facts,
            attachments,
            from_ms: None,
            until_ms: None,
        }
    }

    /// What goes for an item whose publisher has said no more than its card does.
    pub fn of(card: &Card) -> Self {
        Self {
            metadata: Metadata { title: card.title.clone(), ..Metadata::default() },
            ..Self::blank(card.key())
        }
    }

    /// The item's id.
    pub fn id(&self) -> ItemId {
        Card::id_of(&self.key)
    }

    /// Checks the times of an availability window.
    pub fn check_window(from_ms: Option<u64>, until_ms: Option<u64>) -> Result<(), Invalid> {
        (from_ms.unwrap_or(0) < until_ms.unwrap_or(TIME_MS) && until_ms <= Some(TIME_MS))
            .then_some(())
            .ok_or(Invalid(
                "an item must become available before it stops being so; check the two times"
                    .into(),
            ))
    }

    /// Signs this as the next revision.
    pub fn sign(mut self, key: &SecretKey, now_ms: u64) -> Result<Signed<Self>, Invalid> {
        Self::check_window(self.from_ms, self.until_ms)?;
        (self.metadata, self.revision) = (self.metadata.tidy()?, now_ms.max(self.revision + 1));
        if self.ending.is_some() {
            self = Self { revision: self.revision, ending: self.ending, ..Self::blank(self.key) };
        }
        let limit =
            || Invalid(format!("an item has a title, and at most {} attached files", ATTACHMENTS));
        self.is_sound().then(|| key.sign(&self.id(), self)).ok_or_else(limit)
    }

    /// Adds a file, in place of one with its name or its role.
    pub fn attach(&mut self, new: Attachment) {
        self.attachments
            .retain(|old| old.name != new.name && (old.role != new.role || new.role == Role::File));
        self.attachments.push(new);
    }

    /// Whether a time is within its window.
    pub fn is_available(&self, now_ms: u64) -> bool {
        (self.from_ms.unwrap_or(0)..self.until_ms.unwrap_or(u64::MAX)).contains(&now_ms)
    }

    /// Its name in MPEG-21 and in feeds.
    pub fn urn(&self) -> String {
        format!("urn:p2p-next:item:{}", self.id())
    }
}

impl Signed<Entry> {
    /// Whether it is within its limits, and signed by its item's key.
    pub fn is_authentic(&self) -> bool {
        self.is_from(&self.key, &self.id())
    }
}
