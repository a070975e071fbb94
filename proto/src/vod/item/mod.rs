//! Video on demand. An item is a row of units, each in layers, each layer in pieces.
//!
//! The swarm knows layers only as an order with sizes and utilities. Codecs come in at the edges:
//! to split a unit on the way in, and to merge it on the way out.

mod facts;
mod layout;
mod matroska;
mod mp4;
pub mod svc;
pub mod vp9;

use bytes::Bytes;
pub use layout::{Layout, Limits};
use serde::{Deserialize, Serialize};

pub use crate::basics::piece::Piece;
use crate::{
    basics::{
        codec,
        id::ChannelId,
        limits::{LAYERS, PIECES, SEGMENT_BYTES, TIME_MS, UNITS},
        signed::{PublicKey, Record, SecretKey, Signed},
        text::{self, Invalid},
    },
    media::{self, TICKS_PER_MS},
    records::channel::Settings,
};

/// Items are signed for, found, stored and fetched as channels are, so their ids are of one kind.
pub type ItemId = ChannelId;

const PIECE_BYTES: usize = 55_000;
const TITLE_CHARS: usize = 200;
/// Base and enhancement utilities are on this scale.
const BASE_UTILITY: f64 = 1000.0;

/// A stored unit that is not what its manifest says. Only its publisher can have made it so.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("the item's video is not in the format that its manifest names")]
pub struct Malformed;

/// Cuts one layer of a unit into pieces of nearly equal size.
pub fn pieces(part: &Bytes) -> impl Iterator<Item = Bytes> {
    let count = (part.len() + PIECE_BYTES / 2) / PIECE_BYTES;
    part.chunks(part.len().div_ceil(count.max(1)).max(1)).map(|piece| part.slice_ref(piece))
}

/// One step in quality.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Layer {
    /// The layer that it is decoded on top of.
    pub needs: Option<u8>,
    /// The width of its pictures, or 0 if that is not known.
    pub width: u16,
    /// Their height.
    pub height: u16,
    /// Its own size in the whole item.
    pub bytes: u64,
    /// How much distortion it takes away. The base layer's is 1000.
    pub utility: u16,
}

/// A stretch that decodes on its own, so that layers can be added at its start.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Unit {
    /// Its duration on the 90 kHz clock.
    pub ticks: u32,
    /// Its timestamps do not continue those of the unit before.
    pub discontinuity: bool,
    /// The pieces of each layer. An enhancement layer may have none.
    pub parts: Vec<Vec<Piece>>,
}

/// What the layers hold.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Format {
    /// VP9 spatial layers, with any sound in the base layer as stereo Opus.
    Vp9 {
        /// Whether there is sound.
        has_sound: bool,
    },
    /// H.264/SVC, with the base layer in MPEG-TS.
    Svc {
        /// Every SPS, subset SPS and PPS.
        parameter_sets: Vec<Bytes>,
    },
    /// MPEG-TS. A second layer has the H.264 frames that no other refers to.
    Temporal,
}

/// All that there is to an item. Its card signs it by its hash.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Manifest {
    format: Format,
    layers: Vec<Layer>,
    units: Vec<Unit>,
}

impl Manifest {
    /// Describes units whose layers have pictures of these widths and heights.
    ///
    /// Quality grows about as the logarithm of the bit rate, which gives the utilities.
    pub fn new(
        format: Format,
        sizes: &[(u16, u16)],
        mut units: Vec<Unit>,
    ) -> Result<Self, Invalid> {
        let (mut layers, mut total) = (Vec::new(), 0);
        units.iter_mut().for_each(|unit| unit.parts.resize(sizes.len(), Vec::new()));
        for (number, &(width, height)) in (0u8..=u8::MAX).zip(sizes) {
            let pieces = units.iter().flat_map(|unit| &unit.parts[usize::from(number)]);
            let bytes: u64 = pieces.map(|piece| u64::from(piece.size)).sum();
            let gain =
                if total == 0 { 1.0 } else { (1.0 + bytes as f64 / total as f64).ln() / 2.0 };
            let utility = (BASE_UTILITY * gain).clamp(1.0, BASE_UTILITY) as u16;
            layers.push(Layer { needs: number.checked_sub(1), width, height, bytes, utility });
            total += bytes;
        }
        Some(Self { format, layers, units }).filter(Self::is_sound).ok_or_else(|| {
            Invalid(format!(
                "an item has 1 to {} layers, 1 to {} units of at most 64 MiB, and at most {} pieces",
                LAYERS, UNITS, PIECES
            ))
        })
    }

    /// Reads the manifest that a card signs.
    pub fn read(card: &Card, bytes: &[u8]) -> Option<Self> {
        let manifest: Self =
            (Piece::of(bytes) == card.manifest).then(|| codec::decode(bytes).ok())??;
        (manifest.is_sound() && manifest.layers == card.layers).then_some(manifest)
    }

    fn is_sound(&self) -> bool {
        let pieces = |unit: &'_ Unit| unit.parts.concat();
        let is_sound = |unit: &Unit| {
            let bytes: u64 = pieces(unit).iter().map(|piece| u64::from(piece.size)).sum();
            (unit.ticks > 0 && unit.parts.len() == self.layers.len())
                && unit.parts.first().is_some_and(|base| !base.is_empty())
                && pieces(unit)
                    .iter()
                    .all(|piece| (1..=2 * PIECE_BYTES as u32).contains(&piece.size))
                && bytes <= SEGMENT_BYTES.into()
        };
        are_sound(&self.layers)
            && (1..=UNITS).contains(&self.units.len())
            && self.units.iter().all(is_sound)
            && self.units.iter().map(|unit| pieces(unit).len()).sum::<usize>() <= PIECES
    }

    /// What the layers hold.
    pub fn format(&self) -> &Format {
        &self.format
    }

    /// The layers, the base first.
    pub fn layers(&self) -> &[Layer] {
        &self.layers
    }

    /// The units, in order.
    pub fn units(&self) -> &[Unit] {
        &self.units
    }

    /// The start of an MP4, for an item that is served as one. Others are served as MPEG-TS.
    pub fn mp4_header(&self, layers: usize) -> Option<Vec<u8>> {
        let Format::Vp9 { has_sound } = self.format else { return None };
        let ticks = self.units.iter().map(|unit| u64::from(unit.ticks)).sum();
        Some(mp4::header(self.layers.iter().take(layers).next_back()?, ticks, has_sound))
    }

    /// Makes one unit of a VP9 item playable as Matroska. The first unit starts with the header.
    pub fn merge_as_matroska(&self, unit: usize, parts: &[Bytes]) -> Result<Vec<u8>, Malformed> {
        let (Format::Vp9 { has_sound }, Some(top)) = (&self.format, self.layers.last()) else {
            return Err(Malformed);
        };
        let header = if unit == 0 { matroska::header(top, *has_sound) } else { Vec::new() };
        vp9::merge(&self.layers, parts, |runs| Ok([header, matroska::clusters(runs)].concat()))
    }

    /// Makes one unit's lowest layers playable, as an MP4 fragment or as MPEG-TS.
    pub fn merge(&self, unit: usize, parts: &[Bytes]) -> Result<Vec<u8>, Malformed> {
        match &self.format {
            Format::Vp9 { .. } => vp9::merge(&self.layers, parts, |runs| mp4::fragment(unit, runs)),
            Format::Svc { parameter_sets } => svc::merge(parameter_sets, parts),
            Format::Temporal => media::thicken(parts).ok_or(Malformed),
        }
    }
}

/// Each layer needs the one before, so any number of the lowest can be played.
fn are_sound(layers: &[Layer]) -> bool {
    (1..=LAYERS).contains(&layers.len())
        && (0u8..)
            .zip(layers)
            .all(|(number, it)| it.needs == number.checked_sub(1) && it.bytes < 1 << 48)
}

/// The small, signed head of an item, which is what peers list.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Card {
    key: PublicKey,
    /// Its title, on one line.
    pub title: String,
    /// When it was published.
    pub published_ms: u64,
    /// How long it plays.
    pub duration_ms: u64,
    /// How many seeders hold each part of it.
    pub replicas: u8,
    /// As in the manifest.
    pub layers: Vec<Layer>,
    /// The encoded manifest.
    pub manifest: Piece,
}

impl Record for Card {
    const KIND: &'static str = "hindcast item";

    fn is_sound(&self) -> bool {
        Self::check(&self.title, self.replicas).is_ok_and(|title| title == self.title)
            && are_sound(&self.layers)
            && (1..=TIME_MS).contains(&self.duration_ms)
            && (1..=SEGMENT_BYTES).contains(&self.manifest.size)
    }
}

impl Card {
    /// Checks what a publisher chooses, and returns the title on one line.
    pub fn check(title: &str, replicas: u8) -> Result<String, Invalid> {
        Settings { replicas, ..Default::default() }.check()?;
        let title = text::one_line(title, TITLE_CHARS);
        Some(title)
            .filter(|it| !it.is_empty())
            .ok_or(Invalid("an item needs a title; give one with --title".into()))
    }

    /// The id of the item that a key signs for. Each has a key of its own.
    pub fn id_of(key: &PublicKey) -> ItemId {
        ChannelId::of_item(key)
    }

    /// Signs a manifest, and returns that encoded too.
    pub fn create(
        key: &SecretKey,
        (title, replicas): (&str, u8),
        manifest: &Manifest,
        published_ms: u64,
    ) -> Result<(Signed<Self>, Vec<u8>), Invalid> {
        let (title, bytes) = (Self::check(title, replicas)?, codec::encode(manifest));
        let ticks: u64 = manifest.units.iter().map(|unit| u64::from(unit.ticks)).sum();
        let (duration_ms, layers) = (ticks.div_ceil(TICKS_PER_MS), manifest.layers.clone());
        let card = Self {
            key: key.public(),
            title,
            published_ms,
            duration_ms,
            replicas,
            layers,
            manifest: Piece::of(&bytes),
        };
        Ok((key.sign(&card.id(), card), bytes))
    }

    /// The key that signs for the item.
    pub fn key(&self) -> PublicKey {
        self.key
    }

    /// The item's id.
    pub fn id(&self) -> ItemId {
        Self::id_of(&self.key)
    }

    /// The bit rate of the lowest layers together.
    pub fn bit_rate(&self, layers: usize) -> u64 {
        self.layers.iter().take(layers).map(|layer| layer.bytes).sum::<u64>() * 8000
            / self.duration_ms.max(1)
    }
}

impl Signed<Card> {
    /// Whether it is within its limits, and signed by the key that it names.
    pub fn is_authentic(&self) -> bool {
        self.is_from(&self.key, &self.id())
    }
}
