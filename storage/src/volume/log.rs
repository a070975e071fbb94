//! Finds the values in the files of a sled 0.34 database, and changes none of those files.
//!
//! sled cannot do that itself. It writes to a database whenever it opens one, and it takes a read
//! error for the torn end of its log, which it then wipes. A volume never changes or deletes a
//! value, so every message that passes its checksum is right, in whatever order they are found.

use std::{
    collections::HashMap,
    fs::File,
    io::{Read, Seek, SeekFrom},
    ops::Range,
    path::Path,
    sync::Arc,
};

use crate::{
    Result,
    files::{self, At},
};

/// A segment's hash and the number of one of its chunks.
pub(super) type Key = [u8; 36];

/// sled puts a value of more than a quarter of a log segment in a file that it never syncs.
pub(super) const CHUNK_BYTES: usize = 1 << 20;

/// sled's kinds of message: a whole page, a change to one, or the name of a file with either.
const PAGE: u8 = 8;
const PAGE_IN_BLOB: u8 = 9;
const CHANGE: u8 = 10;
const CHANGE_IN_BLOB: u8 = 11;
/// No message is longer: a chunk, its key and their framing.
const MESSAGE_BYTES: usize = CHUNK_BYTES + 256;
const WINDOW_BYTES: usize = 2 * MESSAGE_BYTES;

/// Where a value is.
#[derive(Clone)]
pub(super) struct Place {
    pub file: Arc<Path>,
    pub span: Range<u64>,
}

/// Bytes that were read from an offset in a file.
struct Reader<'a> {
    bytes: &'a [u8],
    offset: u64,
}

impl<'a> Reader<'a> {
    fn take(&mut self, count: usize) -> Option<Self> {
        let (bytes, rest) = self.bytes.split_at_checked(count)?;
        let taken = Self { bytes, offset: self.offset };
        *self = Self { bytes: rest, offset: self.offset + count as u64 };
        Some(taken)
    }

    fn byte(&mut self) -> Option<u8> {
        self.take(1)?.bytes.first().copied()
    }

    /// A number in sled's encoding of variable length.
    fn number(&mut self) -> Option<u64> {
        Some(match u64::from(self.byte()?) {
            first @ 0..=240 => first,
            first @ 241..=248 => 240 + 256 * (first - 241) + u64::from(self.byte()?),
            249 => 2288 + 256 * u64::from(self.byte()?) + u64::from(self.byte()?),
            first => {
                let bytes = self.take(first as usize - 247)?.bytes;
                bytes.iter().rev().fold(0, |sum, byte| sum << 8 | u64::from(*byte))
            }
        })
    }

    /// Bytes behind their length.
    fn string(&mut self) -> Option<Self> {
        let length = self.number()?.try_into().ok()?;
        self.take(length)
    }

    fn checksum(&mut self) -> Option<u32> {
        Some(u32::from_le_bytes(self.take(4)?.bytes.try_into().ok()?))
    }

    fn place(&self, file: &Arc<Path>) -> Place {
        Place { file: file.clone(), span: self.offset..self.offset + self.bytes.len() as u64 }
    }
}

struct Message<'a> {
    kind: u8,
    /// The stretch of the log that it was written in. Later ones have higher numbers.
    age: u64,
    page: u64,
    body: Reader<'a>,
}

/// The message at the reader's start, if a sound one is there.
fn message<'a>(reader: &mut Reader<'a>) -> Option<Message<'a>> {
    let (sum, head) = (reader.checksum()?, reader.bytes);
    let kind = reader.byte().filter(|kind| (1..=CHANGE_IN_BLOB).contains(kind))?;
    let length = reader.number().filter(|length| *length <= MESSAGE_BYTES as u64)?;
    let (age, page) = (reader.number()?, reader.number()?);
    let head = &head[..head.len() - reader.bytes.len()];
    let (body, mut hasher) = (reader.take(length as usize)?, crc32fast::Hasher::new());
    hasher.update(body.bytes);
    hasher.update(head);
    (!hasher.finalize() == sum).then_some(Message { kind, age, page, body })
}

/// A key in a page leaves out what it shares with the page's lowest key.
#[derive(Default)]
struct Found {
    lowest: HashMap<u64, (u64, Vec<u8>)>,
    values: Vec<(u64, Vec<u8>, Place)>,
}

impl Found {
    fn add(&mut self, message: Message, file: &Arc<Path>) -> Option<()> {
        let Message { kind, age, page, mut body } = message;
        if matches!(kind, CHANGE | CHANGE_IN_BLOB) {
            body.byte().filter(|is_deletion| *is_deletion == 0)?;
            self.values.push((page, body.string()?.bytes.into(), body.string()?.place(file)));
            return Some(());
        }
        let _links_and_flags = (body.number()?, body.number()?, body.byte()?, body.byte()?);
        let (lowest, _highest) = (body.string()?, body.string()?);
        body.byte().filter(|is_branch| *is_branch == 0)?;
        if self.lowest.get(&page).is_none_or(|(known, _)| *known <= age) {
            self.lowest.insert(page, (age, lowest.bytes.into()));
        }
        let keys: Vec<Reader> =
            (0..body.number()?).map(|_| body.string()).collect::<Option<_>>()?;
        for key in keys {
            self.values.push((page, key.bytes.into(), body.string()?.place(file)));
        }
        Some(())
    }

    /// Format 1 has its larger pages in files of their own. Those that were replaced are gone.
    fn add_blob(&mut self, database: &Path, message: Message) -> Result<()> {
        let Ok(name) = message.body.bytes.try_into().map(i64::from_le_bytes) else { return Ok(()) };
        let file: Arc<Path> = database.join("blobs").join(name.to_string()).into();
        let bytes = files::read_if_there(&file)?.unwrap_or_default();
        let mut body = Reader { bytes: &bytes, offset: 0 };
        if body.checksum() == Some(crc32fast::hash(body.bytes)) && body.byte().is_some() {
            self.add(Message { body, ..message }, &file);
        }
        Ok(())
    }

    fn keyed(self) -> impl Iterator<Item = (Key, Place)> {
        self.values.into_iter().filter_map(move |(page, end, place)| {
            let lowest = self.lowest.get(&page).map_or(&[][..], |(_, key)| key);
            let start = lowest.get(..size_of::<Key>().checked_sub(end.len())?)?;
            Some(([start, &end].concat().try_into().ok()?, place))
        })
    }
}

/// Adds the values that the log has from an offset on, and returns the offset to go on from.
pub(super) fn scan(database: &Path, from: u64, places: &mut HashMap<Key, Place>) -> Result<u64> {
    let path: Arc<Path> = database.join("db").into();
    let Some(mut file) = files::absent_is_fine(File::open(&path)).at(&path)? else { return Ok(0) };
    file.seek(SeekFrom::Start(from)).at(&path)?;
    let (mut found, mut window) = (Found::default(), Vec::new());
    let (mut offset, mut done, mut is_last) = (from, from, false);
    while !is_last {
        let wanted = (WINDOW_BYTES - window.len()) as u64;
        window.reserve(wanted as usize);
        is_last = (&mut file).take(wanted).read_to_end(&mut window).at(&path)? < wanted as usize;
        let mut at = 0;
        while at + if is_last { 0 } else { MESSAGE_BYTES } < window.len() {
            let mut reader = Reader { bytes: &window[at..], offset: offset + at as u64 };
            // Padding and damage are stepped over a byte at a time.
            let Some(message) = message(&mut reader) else {
                at += 1;
                continue;
            };
            match message.kind {
                PAGE | CHANGE => drop(found.add(message, &path)),
                PAGE_IN_BLOB | CHANGE_IN_BLOB => found.add_blob(database, message)?,
                _ => {}
            }
            (at, done) = (window.len() - reader.bytes.len(), reader.offset);
        }
        window.drain(..at);
        offset += at as u64;
    }
    places.extend(found.keyed());
    Ok(done)
}
