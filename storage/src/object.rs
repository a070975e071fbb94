//! The names of packs that are in a bucket.

use std::{fmt, str::FromStr};

use hindcast_proto::basics::id::ChannelId;

/// A channel or an item. It is spelt as its folder is, within the data folder or a disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Subject {
    pub is_item: bool,
    pub id: ChannelId,
}

/// One upload of one slice. No name is used twice, so a deletion that comes late does no harm.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Object {
    pub subject: Subject,
    pub slice_ms: u64,
    pub id: u64,
}

/// Where in an object a segment is.
#[derive(Clone, Copy, Debug)]
pub struct Extent {
    pub object: Object,
    pub offset: u64,
    pub size: u32,
}

impl Subject {
    pub(crate) fn kind(is_item: bool) -> &'static str {
        if is_item { "items" } else { "channels" }
    }
}

impl fmt::Display for Subject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", Self::kind(self.is_item), self.id)
    }
}

impl fmt::Display for Object {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}.{:016x}", self.subject, self.slice_ms, self.id)
    }
}

impl FromStr for Object {
    type Err = ();

    /// Only just what [`fmt::Display`] writes is an object of Hindcast's.
    fn from_str(text: &str) -> Result<Self, ()> {
        let parse = || {
            let (kind, rest) = text.split_once('/')?;
            let (subject, (start, id)) =
                rest.split_once('/').and_then(|(a, b)| Some((a, b.split_once('.')?)))?;
            let subject =
                Subject { is_item: kind == Subject::kind(true), id: subject.parse().ok()? };
            Some(Self {
                subject,
                slice_ms: start.parse().ok()?,
                id: u64::from_str_radix(id, 16).ok()?,
            })
        };
        parse().filter(|it| it.to_string() == text).ok_or(())
    }
}
