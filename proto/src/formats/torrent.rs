//! An item as a torrent (BEP 3) with a file for each layer, and web seeds (BEP 19).
//!
//! One fixed dictionary is all the bencoding that is needed, so it is written by hand.

use bytes::Bytes;
use sha1::{Digest, Sha1};

pub use super::metadata::file_of;
use super::{did, metadata::size};
use crate::vod::{
    catalogue::{Entry, slug},
    item::{Card, Format, Malformed, Manifest, Piece},
};

const PIECES: u64 = 1500;

/// What a unit adds to the file of the top one of its layers. The base is made playable; the
/// others are as stored, after their length.
pub fn stretch(manifest: &Manifest, unit: usize, parts: &[Bytes]) -> Result<Vec<u8>, Malformed> {
    match parts {
        [] => Err(Malformed),
        [_] => {
            let header = manifest.mp4_header(1).filter(|_| unit == 0).unwrap_or_default();
            Ok([header, manifest.merge(unit, parts)?].concat())
        }
        [.., top] => Ok([&(top.len() as u32).to_be_bytes(), &top[..]].concat()),
    }
}

/// The size of each unit's [`stretch`], unless that takes reading them.
pub fn sizes(manifest: &Manifest, layer: usize) -> Option<Vec<u64>> {
    let size = |pieces: &[Piece]| {
        pieces.iter().map(|it| u64::from(it.size)).sum::<u64>() + if layer > 0 { 4 } else { 0 }
    };
    (layer > 0 || manifest.mp4_header(1).is_none()).then_some(())?;
    manifest.units().iter().map(|unit| Some(size(unit.parts.get(layer)?))).collect()
}

/// Hashes the files, in order.
pub struct Builder {
    piece_bytes: usize,
    hasher: Sha1,
    filled: usize,
    hashes: Vec<u8>,
    lengths: Vec<u64>,
}

fn string(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    [format!("{}:", bytes.as_ref().len()).as_bytes(), bytes.as_ref()].concat()
}

fn integer(number: u64) -> Vec<u8> {
    format!("i{number}e").into()
}

fn list(values: impl Iterator<Item = Vec<u8>>) -> Vec<u8> {
    [b'l'].into_iter().chain(values.flatten()).chain([b'e']).collect()
}

/// The keys are in order.
fn dictionary<const N: usize>(pairs: [(&str, Vec<u8>); N]) -> Vec<u8> {
    let pairs = pairs.into_iter().flat_map(|(key, value)| [string(key), value].concat());
    [b'd'].into_iter().chain(pairs).chain([b'e']).collect()
}

impl Builder {
    /// For one item.
    pub fn new(card: &Card) -> Self {
        let piece_bytes =
            (size(card) / PIECES).next_power_of_two().clamp(64 << 10, 16 << 20) as usize;
        Self {
            piece_bytes,
            hasher: Sha1::new(),
            filled: 0,
            hashes: Vec::new(),
            lengths: vec![0; card.layers.len()],
        }
    }

    /// Takes the next [`stretch`].
    pub fn push(&mut self, layer: usize, mut bytes: &[u8]) {
        self.lengths.get_mut(layer).into_iter().for_each(|length| *length += bytes.len() as u64);
        while let Some(head) = bytes
            .split_off(..bytes.len().min(self.piece_bytes - self.filled))
            .filter(|it| !it.is_empty())
        {
            self.hasher.update(head);
            self.filled = (self.filled + head.len()) % self.piece_bytes;
            if self.filled == 0 {
                self.hashes.extend(self.hasher.finalize_reset());
            }
        }
    }

    /// The torrent. A client adds the folder's name and a file's to the URL of a web seed.
    pub fn finish(
        mut self,
        card: &Card,
        entry: &Entry,
        format: &Format,
        seeds: &[String],
    ) -> Vec<u8> {
        if self.filled > 0 {
            self.hashes.extend(self.hasher.finalize_reset());
        }
        let file = |(layer, length): (usize, &u64)| {
            dictionary([
                ("length", integer(*length)),
                ("path", list([string(file_of(format, layer).0)].into_iter())),
            ])
        };
        // No client has to escape this name, or to change it for its file system.
        let name = format!("{}-{:.8}", slug(&entry.metadata.title), card.id());
        let info = dictionary([
            ("files", list(self.lengths.iter().enumerate().map(file))),
            ("name", string(name.trim_start_matches('-'))),
            ("ns-metadata", string(did::write(card, entry, format))),
            ("piece length", integer(self.piece_bytes as u64)),
            ("pieces", string(self.hashes)),
        ]);
        dictionary([
            ("comment", string(&entry.metadata.title)),
            ("created by", string("Hindcast")),
            ("creation date", integer(card.published_ms / 1000)),
            ("info", info),
            ("url-list", list(seeds.iter().map(string))),
        ])
    }
}
