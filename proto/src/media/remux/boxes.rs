//! The boxes of MP4 (ISO/IEC 14496-12), found in place.
//!
//! `mp4-atom` decodes a whole `moov` or none of it, and copies what it reads. A recorder needs a few
//! fields, and has to find them beside boxes that it does not know.

use super::Fields;

#[derive(Clone, Copy)]
pub(super) struct Atom<'a> {
    pub name: [u8; 4],
    /// Where it starts in the bytes that it was found in.
    pub at: usize,
    pub head_bytes: usize,
    pub body: &'a [u8],
}

/// A box's name, the size of its header, and its whole size, unless it runs to the end.
pub(super) fn head(bytes: &[u8]) -> Option<([u8; 4], usize, Option<u64>)> {
    let mut fields = Fields(bytes);
    Some(match (fields.number(4)?, fields.array()?) {
        (0, name) => (name, 8, None),
        (1, name) => (name, 16, Some(fields.number(8).filter(|size| *size >= 16)?)),
        (size, name) => (name, 8, Some(Some(size).filter(|size| *size >= 8)?)),
    })
}

/// The whole boxes in some bytes.
pub(super) fn all(bytes: &[u8]) -> impl Iterator<Item = Atom<'_>> + Clone {
    let mut next = 0;
    std::iter::from_fn(move || {
        let (at, rest) = (next, &bytes[next..]);
        let (name, head_bytes, size) = head(rest)?;
        let body = rest.get(head_bytes..size.map_or(Some(rest.len()), |it| it.try_into().ok())?)?;
        next += head_bytes + body.len();
        Some(Atom { name, at, head_bytes, body })
    })
}

/// The bodies of those with a name.
pub(super) fn named<'a>(bytes: &'a [u8], name: &[u8; 4]) -> impl Iterator<Item = &'a [u8]> {
    all(bytes).filter(move |it| it.name == *name).map(|it| it.body)
}

/// The body of the first box at a path.
pub(super) fn find<'a>(bytes: &'a [u8], path: &[&[u8; 4]]) -> Option<&'a [u8]> {
    path.iter().try_fold(bytes, |bytes, name| named(bytes, name).next())
}

/// The size of a full box's long fields by its version, its flags, and the fields after them.
pub(super) fn full(body: &[u8]) -> Option<(usize, u64, Fields<'_>)> {
    let mut fields = Fields(body);
    Some((if fields.number(1)? == 0 { 4 } else { 8 }, fields.number(3)?, fields))
}
