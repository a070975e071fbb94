//! Brings the index of an MP4 file to its front, so that the file can be read from a pipe.

use std::ops::Range;

use super::boxes;

/// What the start of a file shows of the order of its boxes.
#[derive(Debug, PartialEq, Eq)]
pub enum Layout {
    /// It can be read from start to end as it is, or is no MP4.
    InOrder,
    /// Its frames are at this place, and its index comes after them.
    IndexLast(Range<u64>),
}

impl Layout {
    pub fn of(head: &[u8]) -> Self {
        let is_filler =
            |name: &[u8; 4]| [b"ftyp", b"free", b"wide", b"skip", b"uuid"].contains(&name);
        let fillers = boxes::all(head).take_while(|it| is_filler(&it.name));
        let at = fillers.last().map_or(0, |it| it.at + it.head_bytes + it.body.len());
        match boxes::head(&head[at..]) {
            Some(([b'm', b'd', b'a', b't'], _, Some(size))) => {
                Self::IndexLast(at as u64..size.saturating_add(at as u64))
            }
            _ => Self::InOrder,
        }
    }
}

/// The index among the boxes that follow the frames, as it must be to stand just before them.
pub fn move_index(tail: &[u8]) -> Option<Vec<u8>> {
    let movie = boxes::all(tail).find(|it| &it.name == b"moov")?;
    let original = &tail[movie.at..][..movie.head_bytes + movie.body.len()];
    let mut index = original.to_vec();
    for track in boxes::named(movie.body, b"trak") {
        for table in boxes::all(boxes::find(track, &[b"mdia", b"minf", b"stbl"])?) {
            let size = match &table.name {
                b"stco" => 4,
                b"co64" => 8,
                _ => continue,
            };
            let at = table.body.as_ptr().addr() - original.as_ptr().addr();
            for offset in index[at..at + table.body.len()].get_mut(8..)?.chunks_exact_mut(size) {
                let moved =
                    super::Fields(offset).number(size)?.checked_add(original.len() as u64)?;
                let bytes = Some(moved.to_be_bytes()).filter(|_| size == 8 || moved >> 32 == 0)?;
                offset.copy_from_slice(&bytes[8 - size..]);
            }
        }
    }
    Some(index)
}
