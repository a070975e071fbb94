//! Checks any range of a segment against the segment's hash.
//!
//! BLAKE3 is a tree. The range's own bytes and the chaining values of the subtrees beside it fold
//! into the hash. The `bao` crate has such proofs too, but with a value for each KiB, which adds 6%.

use blake3::hazmat::HasherExt;
use std::ops::Range;

use blake3::hazmat::{self, Mode};
use serde::{Deserialize, Serialize};

use crate::vod::item::Piece;

/// A range starts at a multiple of this, and ends at one or with the segment.
pub const BLOCK_BYTES: u32 = 8 << 10;

type Value = [u8; 32];

/// The chaining value of each block of a segment.
pub struct Tree {
    blocks: Vec<Value>,
    size: u32,
}

/// The chaining values of the largest subtrees outside a range, from left to right.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Siblings(Vec<Value>);

/// Whether a span is one that can be asked for, of a segment of this size.
pub fn is_sound_span(span: &Range<u32>, size: u32) -> bool {
    let is_edge = |at: u32| at.is_multiple_of(BLOCK_BYTES) || at == size;
    span.start < span.end && span.end <= size && is_edge(span.start) && is_edge(span.end)
}

fn chaining_value(offset: usize, bytes: &[u8]) -> Value {
    blake3::Hasher::new().set_input_offset(offset as u64).update(bytes).finalize_non_root()
}

/// The two subtrees of one that has several blocks.
fn halves(node: &Range<u32>) -> [Range<u32>; 2] {
    let middle = node.start + hazmat::left_subtree_len(node.len() as u64) as u32;
    [node.start..middle, middle..node.end]
}

fn is_apart(node: &Range<u32>, span: &Range<u32>) -> bool {
    node.end <= span.start || span.end <= node.start
}

fn is_within(node: &Range<u32>, span: &Range<u32>) -> bool {
    span.start <= node.start && node.end <= span.end
}

impl Tree {
    /// Hashes a segment.
    pub fn of(video: &[u8]) -> Self {
        let block =
            |(number, bytes): (usize, &[u8])| chaining_value(number * BLOCK_BYTES as usize, bytes);
        let blocks = video.chunks(BLOCK_BYTES as usize).enumerate().map(block).collect();
        Self { blocks, size: video.len() as u32 }
    }

    /// What proves a span, unless that is not sound.
    pub fn siblings(&self, span: &Range<u32>) -> Option<Siblings> {
        is_sound_span(span, self.size).then_some(())?;
        let (mut siblings, mut nodes) = (Vec::new(), Vec::from_iter(Some(0..self.size)));
        while let Some(node) = nodes.pop() {
            if is_apart(&node, span) {
                siblings.push(self.value(&node));
            } else if !is_within(&node, span) {
                nodes.extend(halves(&node).into_iter().rev());
            }
        }
        Some(Siblings(siblings))
    }

    fn value(&self, node: &Range<u32>) -> Value {
        if node.len() <= BLOCK_BYTES as usize {
            return self.blocks[(node.start / BLOCK_BYTES) as usize];
        }
        let [left, right] = halves(node).map(|half| self.value(&half));
        hazmat::merge_subtrees_non_root(&left, &right, Mode::Hash)
    }
}

impl Siblings {
    /// Whether `bytes` are this span of a segment.
    pub fn vouch_for(&self, piece: Piece, span: &Range<u32>, bytes: &[u8]) -> bool {
        if !is_sound_span(span, piece.size) || bytes.len() != span.len() {
            return false;
        } else if *span == (0..piece.size) {
            return Piece::of(bytes) == piece;
        }
        let mut siblings = self.0.iter();
        let [left, right] =
            halves(&(0..piece.size)).map(|it| fold(&it, span, bytes, &mut siblings));
        left.zip(right).is_some_and(|(left, right)| {
            hazmat::merge_subtrees_root(&left, &right, Mode::Hash) == piece.hash.0
        })
    }
}

fn fold(
    node: &Range<u32>,
    span: &Range<u32>,
    bytes: &[u8],
    siblings: &mut std::slice::Iter<'_, Value>,
) -> Option<Value> {
    if is_apart(node, span) {
        return siblings.next().copied();
    } else if is_within(node, span) {
        let own = &bytes[(node.start - span.start) as usize..][..node.len()];
        return Some(chaining_value(node.start as usize, own));
    }
    let [left, right] = halves(node).map(|half| fold(&half, span, bytes, siblings));
    Some(hazmat::merge_subtrees_non_root(&left?, &right?, Mode::Hash))
}
