//! The file `pack` in a slice's folder: its video, one segment after another.
//!
//! It only grows. Each segment comes behind a label with its header, so the pack alone describes the
//! slice, and a record that a power cut tore spoils no other. A pack is *canonical* if it has just the segments of its
//! summary, in their order. Every holder then has the same bytes.

use std::{
    collections::{HashMap, HashSet},
    fs::File,
    io::{Read, Seek, SeekFrom, Write},
    path::{Path, PathBuf},
};

use hindcast_proto::{
    basics::{codec, id::Hash, limits, signed::Signed},
    records::header::Header,
};
use serde::{Deserialize, Serialize};

use crate::{
    Result,
    files::{self, At},
    volume::{check, sound},
};

/// A label is this, a CRC-32 of its record, the record's length in one byte, and the record.
const MAGIC: [u8; 4] = *b"HCpk";
const LABEL_BYTES: usize = 9 + u8::MAX as usize;
/// Video up to this size is written together with its label.
const SMALL_BYTES: usize = 32 << 10;
const SEARCH_BYTES: usize = 1 << 20;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Label {
    Segment(Signed<Header>),
    Piece(Hash, u32),
}

impl Label {
    pub(crate) fn piece(&self) -> (Hash, u32) {
        match self {
            Self::Segment(header) => (header.hash, header.size),
            Self::Piece(hash, size) => (*hash, *size),
        }
    }

    pub(crate) fn spell(&self) -> Vec<u8> {
        let record = codec::encode(self);
        let sum = crc32fast::hash(&record).to_be_bytes();
        [&MAGIC[..], &sum, &[record.len() as u8], &record].concat()
    }

    /// The label that some bytes start with, and its length.
    fn parse(bytes: &[u8]) -> Option<(Self, usize)> {
        let (sum, rest) = bytes.strip_prefix(&MAGIC)?.split_first_chunk()?;
        let record = rest.get(1..=usize::from(*rest.first()?))?;
        (crc32fast::hash(record) == u32::from_be_bytes(*sum)).then_some(())?;
        Some((codec::decode(record).ok()?, 9 + record.len()))
    }
}

pub(crate) fn path(slice: &Path) -> PathBuf {
    slice.join("pack")
}

/// Video that is there twice is stored once.
pub(crate) fn each_once(labels: impl IntoIterator<Item = Label>) -> Vec<Label> {
    let mut seen = HashSet::new();
    labels.into_iter().filter(|it| seen.insert(it.piece().0)).collect()
}

/// Where the video of each label is in a pack that has just those, and that pack's length.
pub(crate) fn offsets(labels: &[Label]) -> (Vec<u64>, u64) {
    let mut end = 0;
    let offset = |label: &Label| {
        let offset = end + label.spell().len() as u64;
        end = offset + u64::from(label.piece().1);
        offset
    };
    (labels.iter().map(offset).collect(), end)
}

/// Whether a pack has just these labels, each with room for its video.
pub(crate) fn has_just(slice: &Path, labels: &[Label]) -> Result<bool> {
    let (path, (offsets, end)) = (path(slice), offsets(labels));
    if length(slice)? != end {
        return Ok(false);
    }
    let file = File::open(&path).at(&path)?;
    for (label, offset) in labels.iter().map(Label::spell).zip(offsets) {
        if read_range(&file, offset - label.len() as u64, label.len()).at(&path)? != label {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Adds to one pack.
#[derive(Default)]
pub(crate) struct Writer {
    /// While it has video that is not synced: the file, and its length.
    unsynced: Option<(File, u64)>,
    is_named: bool,
}

impl Writer {
    /// Returns where the video is. It is durable after [`Self::sync`].
    pub(crate) fn append(&mut self, slice: &Path, label: &Label, video: &[u8]) -> Result<u64> {
        let path = path(slice);
        let (file, length) = match &mut self.unsynced {
            Some(open) => open,
            closed => {
                let mut options = File::options();
                let file =
                    options.create(true).write(true).truncate(false).open(&path).at(&path)?;
                let length = file.metadata().at(&path)?.len();
                closed.insert((file, length))
            }
        };
        let mut head = label.spell();
        let offset = *length + head.len() as u64;
        let (first, rest) = video.split_at(if video.len() > SMALL_BYTES { 0 } else { video.len() });
        head.extend_from_slice(first);
        let written = (file.seek(SeekFrom::Start(*length)))
            .and_then(|_| file.write_all(&head))
            .and_then(|()| file.write_all(rest));
        // A full disk would otherwise collect half a segment for each try.
        written.inspect_err(|_| drop(file.set_len(*length))).at(&path)?;
        *length = offset + video.len() as u64;
        Ok(offset)
    }

    pub(crate) fn sync(&mut self, slice: &Path) -> Result<()> {
        let Some((file, _)) = self.unsynced.take() else { return Ok(()) };
        file.sync_data().at(&path(slice))?;
        if !self.is_named {
            files::sync_names(slice)?;
            self.is_named = true;
        }
        Ok(())
    }
}

/// As much as the file has of a range.
fn read_range(mut file: &File, offset: u64, size: usize) -> std::io::Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(size);
    file.seek(SeekFrom::Start(offset))?;
    file.take(size as u64).read_to_end(&mut bytes).map(|_| bytes)
}

/// Reads one segment, and nothing else, and checks it against its hash.
pub(crate) fn read(slice: &Path, hash: &Hash, offset: u64, size: u32) -> Result<Vec<u8>> {
    let path = path(slice);
    let file = files::absent_is_fine(File::open(&path)).at(&path)?;
    let size = size.min(limits::SEGMENT_BYTES) as usize;
    let bytes = file.map(|file| read_range(&file, offset, size)).transpose().at(&path)?;
    check(&path, hash, bytes.unwrap_or_default())
}

/// The pack's length, or 0 if there is none.
pub(crate) fn length(slice: &Path) -> Result<u64> {
    let path = path(slice);
    Ok(files::absent_is_fine(path.metadata()).at(&path)?.map_or(0, |it| it.len()))
}

/// Finds every label whose video is sound, with that video's offset. The video at the offsets in
/// `known`, which gives its size, is taken to be sound and is not read.
pub(crate) fn scan(slice: &Path, known: &HashMap<u64, u32>) -> Result<Vec<(Label, u64)>> {
    let (path, length, mut found) = (path(slice), length(slice)?, Vec::new());
    let Some(file) = files::absent_is_fine(File::open(&path)).at(&path)? else { return Ok(found) };
    let mut at = 0;
    while at < length {
        if let Some((label, used)) = Label::parse(&read_range(&file, at, LABEL_BYTES).at(&path)?) {
            let ((hash, size), offset) = (label.piece(), at + used as u64);
            if known.get(&offset) == Some(&size)
                || sound(read(slice, &hash, offset, size))?.is_some()
            {
                found.push((label, offset));
                at = offset + u64::from(size);
                continue;
            }
        }
        let window = read_range(&file, at + 1, SEARCH_BYTES).at(&path)?;
        let next = window.windows(MAGIC.len()).position(|it| it == MAGIC);
        at += 1 + next.unwrap_or(SEARCH_BYTES - MAGIC.len()) as u64;
    }
    Ok(found)
}
