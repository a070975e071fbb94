//! RTMP's chunk streams, into which messages are split.

use std::collections::BTreeMap;

use super::Fault;
use crate::media::remux::{Fields, Tag};

const STREAMS: usize = 64;
const FIRST_CHUNK_BYTES: usize = 128;
const EXTENDED: u64 = 0xff_ffff;
const SET_CHUNK_SIZE: u8 = 1;
const ABORT: u8 = 2;

#[derive(Default)]
struct Stream {
    kind: u8,
    time_ms: u32,
    step_ms: u32,
    is_extended: bool,
    size: usize,
    body: Vec<u8>,
}

pub(super) struct Reader {
    streams: BTreeMap<u64, Stream>,
    chunk_bytes: usize,
    /// The stream that a chunk is being read of, and how much of that is still to come.
    open: Option<(u64, usize)>,
    /// The most that unfinished messages may take together.
    pub room: usize,
}

impl Reader {
    pub(super) fn new(room: usize) -> Self {
        Self { streams: BTreeMap::new(), chunk_bytes: FIRST_CHUNK_BYTES, open: None, room }
    }

    /// Reads up to the end of the next message. Less than one chunk header is left when there is none.
    pub(super) fn next(&mut self, bytes: &mut &[u8]) -> Result<Option<Tag>, Fault> {
        loop {
            let Some((id, owed)) = self.open.take().or_else(|| self.header(bytes)) else {
                return Ok(None);
            };
            let held: usize =
                self.streams.values().map(|it| it.size * usize::from(!it.body.is_empty())).sum();
            let is_over = self.streams.len() > STREAMS;
            let stream = self.streams.entry(id).or_default();
            if is_over || stream.body.is_empty() && held + stream.size > self.room {
                return Err(Fault::TooMuch);
            }
            let part = bytes.split_off(..owed.min(bytes.len())).unwrap_or_default();
            stream.body.reserve_exact(stream.size - stream.body.len());
            stream.body.extend_from_slice(part);
            if part.len() < owed {
                self.open = Some((id, owed - part.len()));
                return Ok(None);
            }
            if stream.body.len() == stream.size {
                let tag = Tag {
                    kind: stream.kind,
                    time_ms: stream.time_ms,
                    body: std::mem::take(&mut stream.body),
                };
                match (tag.kind, Fields(&tag.body).number(4)) {
                    (SET_CHUNK_SIZE, Some(size @ 1..)) => self.chunk_bytes = size as usize,
                    (ABORT, Some(id)) => {
                        self.streams.get_mut(&id).into_iter().for_each(|it| it.body = Vec::new())
                    }
                    _ => return Ok(Some(tag)),
                }
            }
        }
    }

    /// Reads a chunk's header, if all of it is there. Returns its stream and the size of its data.
    fn header(&mut self, bytes: &mut &[u8]) -> Option<(u64, usize)> {
        let mut fields = Fields(bytes);
        let first = fields.number(1)?;
        let (form, id) = (
            first >> 6,
            match first & 63 {
                0 => 64 + fields.number(1)?,
                1 => 64 + u64::from(u16::from_le_bytes(fields.array()?)),
                id => id,
            },
        );
        let time = if form < 3 { Some(fields.number(3)?) } else { None };
        let message = if form < 2 {
            Some((fields.number(3)? as usize, fields.number(1)? as u8))
        } else {
            None
        };
        fields.bytes(if form == 0 { 4 } else { 0 })?;
        let stream = self.streams.entry(id).or_default();
        let step_ms = match time {
            Some(EXTENDED) => fields.number(4)? as u32,
            Some(time) => time as u32,
            None => {
                // A long time is to be repeated in each chunk, which old encoders do not do.
                if stream.is_extended
                    && (stream.body.is_empty()
                        | ({ fields }.number(4)? == u64::from(stream.step_ms)))
                {
                    stream.step_ms = fields.number(4)? as u32;
                }
                stream.step_ms
            }
        };
        if time.is_some() || stream.body.is_empty() {
            stream.is_extended = time.map_or(stream.is_extended, |it| it == EXTENDED);
            stream.time_ms = if form == 0 { step_ms } else { stream.time_ms.wrapping_add(step_ms) };
            (stream.size, stream.kind) = message.unwrap_or((stream.size, stream.kind));
            (stream.step_ms, stream.body) = (step_ms, Vec::new());
        }
        *bytes = fields.0;
        Some((id, self.chunk_bytes.min(stream.size - stream.body.len())))
    }
}

/// Appends a message at time 0, in chunks of the size that every peer begins with.
pub(super) fn write(out: &mut Vec<u8>, (kind, stream): (u8, u32), body: &[u8]) {
    let id = if kind < 8 { 2 } else { 3 };
    out.extend(
        [id, 0, 0, 0]
            .iter()
            .chain(&(body.len() as u32).to_be_bytes()[1..])
            .chain(&[kind])
            .chain(&stream.to_le_bytes()),
    );
    for (number, chunk) in body.chunks(FIRST_CHUNK_BYTES).enumerate() {
        out.extend((number > 0).then_some(0xc0 | id).iter().chain(chunk));
    }
}
