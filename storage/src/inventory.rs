//! The file `headers` in a slice's folder, which lists its video and says where that is.
//!
//! It only grows, and each line has a checksum, so a line that a power cut tore spoils no other.

use std::{
    collections::{HashMap, HashSet},
    fs::File,
    io::Write,
    path::{Path, PathBuf},
};

use data_encoding::BASE64;
use hindcast_proto::{
    basics::{codec, id::Hash, signed::Signed},
    recording::shards::Shard,
    records::{channel::Descriptor, header::Header, summary::Summary},
};
use serde::{Deserialize, Serialize};

use crate::{
    Result,
    files::{self, At},
    pack::{self, Label},
};

/// A line that names video was written only once that video was durable.
#[derive(Serialize, Deserialize)]
pub(crate) enum Line {
    /// The channel, as it was when the slice was begun.
    Channel(Signed<Descriptor>),
    /// A segment of this size is somewhere in the volume.
    Held(Hash, u32),
    Header(Signed<Header>),
    /// A segment failed its hash.
    Lost(Hash),
    /// A segment of this size begins in this part of the volume.
    InPart(Hash, u32, u32),
    /// Video is at this offset in the pack.
    Packed(Label, u64),
    Summary(Signed<Summary>),
    /// A segment of this size is at this offset in this object of the bucket.
    Stowed(Hash, u32, u64, u64),
    /// The folder has the table and the cells of a shard, and the headers of its slice.
    Shard(Shard),
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Place {
    /// With the part that it begins in, if that is known.
    Volume(Option<u32>),
    Pack(u64),
    /// An object, and the offset in that.
    Bucket(u64, u64),
}

/// Where a segment is, and its size.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Spot {
    pub place: Place,
    pub size: u32,
}

pub(crate) type Spots = HashMap<Hash, Spot>;

impl Spot {
    pub(crate) fn offset(&self) -> Option<u64> {
        if let Place::Pack(offset) = self.place { Some(offset) } else { None }
    }

    pub(crate) fn is_in_volume(&self) -> bool {
        matches!(self.place, Place::Volume(_))
    }

    pub(crate) fn object(&self) -> Option<u64> {
        if let Place::Bucket(object, _) = self.place { Some(object) } else { None }
    }

    pub(crate) fn line(&self, hash: Hash) -> Line {
        match self.place {
            Place::Volume(None) => Line::Held(hash, self.size),
            Place::Volume(Some(part)) => Line::InPart(hash, self.size, part),
            Place::Pack(offset) => Line::Packed(Label::Piece(hash, self.size), offset),
            Place::Bucket(object, offset) => Line::Stowed(hash, self.size, offset, object),
        }
    }
}

impl Line {
    /// The video that it names.
    pub(crate) fn spot(&self) -> Option<(Hash, Spot)> {
        let ((hash, size), place) = match self {
            Self::Held(hash, size) => ((*hash, *size), Place::Volume(None)),
            Self::InPart(hash, size, part) => ((*hash, *size), Place::Volume(Some(*part))),
            Self::Packed(label, offset) => (label.piece(), Place::Pack(*offset)),
            Self::Stowed(hash, size, offset, object) => {
                ((*hash, *size), Place::Bucket(*object, *offset))
            }
            _ => return None,
        };
        Some((hash, Spot { place, size }))
    }
}

/// The video of a slice.
#[derive(Clone, Default)]
pub(crate) struct Holdings {
    pub spots: Spots,
    /// The size of all that.
    pub bytes: u64,
    /// What has failed its hash, and has not been stored again.
    pub lost: HashSet<Hash>,
}

impl Holdings {
    pub(crate) fn apply(&mut self, line: &Line) {
        let old = match (line, line.spot()) {
            (_, Some((hash, spot))) => {
                self.lost.remove(&hash);
                self.bytes += u64::from(spot.size);
                self.spots.insert(hash, spot)
            }
            (Line::Lost(hash), _) => {
                self.lost.insert(*hash);
                self.spots.remove(hash)
            }
            _ => None,
        };
        self.bytes -= old.map_or(0, |spot| u64::from(spot.size));
    }

    /// The object that some of it is in. There is never more than one.
    pub(crate) fn object(&self) -> Option<u64> {
        self.spots.values().find_map(Spot::object)
    }

    pub(crate) fn is_on_disk(&self, hash: &Hash) -> bool {
        self.spots.get(hash).is_some_and(|it| it.object().is_none())
    }

    /// How long the pack should be.
    pub(crate) fn pack_end(&self) -> u64 {
        let ends = self.spots.values().filter_map(|it| Some(it.offset()? + u64::from(it.size)));
        ends.max().unwrap_or(0)
    }
}

/// What the lines add up to.
#[derive(Clone, Default)]
pub(crate) struct Inventory {
    pub descriptor: Option<Signed<Descriptor>>,
    pub holdings: Holdings,
    /// In order, and each once.
    pub headers: Vec<Signed<Header>>,
    pub summary: Option<Signed<Summary>>,
    pub shard: Option<Shard>,
    /// Some line could not be read, or there is none.
    pub is_torn: bool,
}

impl Inventory {
    /// Replaces a slice's file with one that says just this.
    pub(crate) fn rewrite(&self, slice: &Path) -> Result<()> {
        files::write_private(&path(slice), spell(&self.lines()).as_bytes())
    }

    /// All its video, in the order of its headers. What has none comes last, in the order in which it lies.
    pub(crate) fn labels(&self) -> Vec<Label> {
        let spots = &self.holdings.spots;
        let mut rest = Vec::from_iter(spots.iter().map(|(hash, spot)| (*spot, *hash)));
        rest.sort_unstable();
        let described = self.headers.iter().filter(|it| spots.contains_key(&it.hash));
        let others = rest.into_iter().map(|(spot, hash)| Label::Piece(hash, spot.size));
        pack::each_once(described.cloned().map(Label::Segment).chain(others))
    }

    pub(crate) fn lines(&self) -> Vec<Line> {
        let Holdings { spots, lost, .. } = &self.holdings;
        (self.descriptor.clone().map(Line::Channel).into_iter())
            .chain(spots.iter().map(|(hash, spot)| spot.line(*hash)))
            .chain(lost.iter().copied().map(Line::Lost))
            .chain(self.headers.iter().cloned().map(Line::Header))
            .chain(self.summary.clone().map(Line::Summary))
            .chain(self.shard.map(Line::Shard))
            .collect()
    }
}

/// Puts headers in order, and leaves each once.
pub(crate) fn tidy(headers: &mut Vec<Signed<Header>>) {
    headers.sort_by_key(|it| (it.start_ms, it.term, it.duration_ms, it.hash));
    headers.dedup();
}

pub(crate) fn path(slice: &Path) -> PathBuf {
    slice.join("headers")
}

fn parse(text: &[u8]) -> Option<Line> {
    let bytes = BASE64.decode(text).ok()?;
    let (sum, record) = bytes.split_first_chunk()?;
    (crc32fast::hash(record) == u32::from_be_bytes(*sum)).then(|| codec::decode(record).ok())?
}

/// `None` if the slice has no such file.
pub(crate) fn read(slice: &Path) -> Result<Option<Inventory>> {
    Ok(files::read_if_there(&path(slice))?.map(|it| parse_all(&it)))
}

pub(crate) fn parse_all(bytes: &[u8]) -> Inventory {
    let mut all = Inventory { is_torn: bytes.is_empty(), ..Inventory::default() };
    for text in bytes.split(|byte| *byte == b'\n').filter(|text| !text.is_empty()) {
        let line = parse(text);
        line.iter().for_each(|line| all.holdings.apply(line));
        match line {
            Some(Line::Channel(descriptor)) => all.descriptor = Some(descriptor),
            Some(Line::Header(header) | Line::Packed(Label::Segment(header), _)) => {
                all.headers.push(header)
            }
            Some(Line::Summary(summary)) => all.summary = Some(summary),
            Some(Line::Shard(shard)) => all.shard = Some(shard),
            Some(_) => {}
            None => all.is_torn = true,
        }
    }
    tidy(&mut all.headers);
    all
}

/// The first line starts afresh, whatever the file ends in.
pub(crate) fn spell(lines: &[Line]) -> String {
    let spell = |line: &Line| {
        let record = codec::encode(line);
        BASE64.encode(&[&crc32fast::hash(&record).to_be_bytes()[..], &record].concat()) + "\n"
    };
    std::iter::once("\n".into()).chain(lines.iter().map(spell)).collect()
}

/// Adds lines, which are durable once the returned file is synced.
pub(crate) fn append(slice: &Path, lines: &[Line]) -> Result<File> {
    let path = path(slice);
    let mut file = File::options().create(true).append(true).open(&path).at(&path)?;
    file.write_all(spell(lines).as_bytes()).at(&path).map(|()| file)
}
