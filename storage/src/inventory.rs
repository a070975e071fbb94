//! The file `headers` in a slice's folder, with which the slice describes itself.
//!
//! It only grows, and each line has a checksum, so a line that a power cut tore spoils no other.

use std::{
    collections::HashMap,
    fs::File,
    io::Write,
    path::{Path, PathBuf},
};

use data_encoding::BASE64;
use hindcast_proto::{channel::Descriptor, codec, header::Header, id::Hash, signed::Signed};
use serde::{Deserialize, Serialize};

use crate::{
    Result,
    files::{self, At},
};

#[derive(Serialize, Deserialize)]
pub(crate) enum Line {
    /// The channel, as it was when the slice was begun.
    Channel(Signed<Descriptor>),
    /// A segment of this size was durable before this line was written.
    Held(Hash, u32),
    Header(Signed<Header>),
    /// A segment failed its hash.
    Lost(Hash),
}

/// What the lines add up to.
#[derive(Default)]
pub(crate) struct Inventory {
    pub descriptor: Option<Signed<Descriptor>>,
    pub sizes: HashMap<Hash, u32>,
    pub headers: Vec<Signed<Header>>,
    /// Some line could not be read, or there is none.
    pub is_torn: bool,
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
    let Some(bytes) = files::read_if_there(&path(slice))? else { return Ok(None) };
    let mut all = Inventory { is_torn: bytes.is_empty(), ..Inventory::default() };
    for text in bytes.split(|byte| *byte == b'\n').filter(|text| !text.is_empty()) {
        match parse(text) {
            Some(Line::Channel(descriptor)) => all.descriptor = Some(descriptor),
            Some(Line::Held(hash, size)) => drop(all.sizes.insert(hash, size)),
            Some(Line::Header(header)) => all.headers.push(header),
            Some(Line::Lost(hash)) => drop(all.sizes.remove(&hash)),
            None => all.is_torn = true,
        }
    }
    Ok(Some(all))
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
