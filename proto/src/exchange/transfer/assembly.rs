//! Puts a segment together from ranges that come in any order.

use std::{collections::BTreeMap, ops::Range};

use bytes::Bytes;

/// The verified ranges of one segment.
#[derive(Clone, Default)]
pub struct Assembly {
    size: u32,
    /// By offset. None overlaps another.
    ranges: BTreeMap<u32, Bytes>,
}

impl Assembly {
    /// For a segment of this size.
    pub fn new(size: u32) -> Self {
        Self { size, ranges: BTreeMap::new() }
    }

    fn spans(&self) -> impl Iterator<Item = Range<u32>> {
        self.ranges.iter().map(|(at, bytes)| *at..at + bytes.len() as u32)
    }

    /// The first stretch from an offset on that is neither here nor among those asked for.
    pub fn gap(
        &self,
        mut from: u32,
        asked: impl Iterator<Item = Range<u32>>,
    ) -> Option<Range<u32>> {
        let mut taken: Vec<Range<u32>> = self.spans().chain(asked).collect();
        taken.sort_by_key(|span| span.start);
        for span in taken {
            if span.start > from {
                return Some(from..span.start);
            }
            from = from.max(span.end);
        }
        (from < self.size).then_some(from..self.size)
    }

    /// Takes what is new of a range.
    pub fn add(&mut self, offset: u32, bytes: &Bytes) {
        let end = offset.saturating_add(bytes.len() as u32);
        while let Some(gap) = self.gap(offset, std::iter::empty()).filter(|gap| gap.start < end) {
            let new = (gap.start - offset) as usize..(gap.end.min(end) - offset) as usize;
            self.ranges.insert(gap.start, bytes.slice(new));
        }
    }

    /// How much of a span is here.
    pub fn bytes_within(&self, span: &Range<u32>) -> usize {
        self.spans().map(|it| (it.start.max(span.start)..it.end.min(span.end)).len()).sum()
    }

    /// The range that starts at an offset.
    pub fn at(&self, offset: u32) -> Option<&Bytes> {
        self.ranges.get(&offset)
    }

    /// The segment, once all of it is here.
    pub fn whole(&self) -> Option<Bytes> {
        self.gap(0, std::iter::empty()).is_none().then_some(())?;
        Some(match self.at(0).filter(|_| self.ranges.len() == 1) {
            Some(all) => all.clone(),
            None => self.ranges.values().map(|it| &it[..]).collect::<Vec<_>>().concat().into(),
        })
    }
}
