//! Checks the start of a segment before its end has come.
//!
//! BLAKE3 is a tree. Down its left edge, a segment falls into stretches that double in length, and
//! the chaining values of those fold into the segment's hash. A new connection's rate doubles with
//! each round trip too, so a check is due about as soon as each flight of packets is in.

use std::ops::Range;

use blake3::hazmat::{self, HasherExt, Mode};
use serde::{Deserialize, Serialize};

use crate::basics::id::Hash;

/// The first stretch fits in the first flight of a new connection.
const FIRST_BYTES: usize = 8 << 10;

/// The chaining value of each stretch of one segment.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Proof(Vec<[u8; 32]>);

/// The stretches of a segment of this size, in order.
pub fn stretches(size: usize) -> impl Iterator<Item = Range<usize>> {
    let next =
        move |last: &Range<usize>| (last.end < size).then(|| last.end..size.min(2 * last.end));
    std::iter::successors((size > 0).then(|| 0..size.min(FIRST_BYTES)), next)
}

pub(crate) fn chaining_value(offset: usize, bytes: &[u8]) -> [u8; 32] {
    blake3::Hasher::new().set_input_offset(offset as u64).update(bytes).finalize_non_root()
}

impl Proof {
    /// The proof of a segment.
    pub fn of(video: &[u8]) -> Self {
        Self(stretches(video.len()).map(|it| chaining_value(it.start, &video[it])).collect())
    }

    /// Whether `bytes` are a stretch, counted from 0, of the segment with this hash and size. A
    /// segment of one stretch has only its hash to go by.
    pub fn vouches_for(&self, (hash, size): (Hash, usize), number: usize, bytes: &[u8]) -> bool {
        let ([first, between @ .., last], Some(stretch)) =
            (&self.0[..], stretches(size).nth(number))
        else {
            return false;
        };
        let root = || {
            let left = between.iter().fold(*first, |left, right| {
                hazmat::merge_subtrees_non_root(&left, right, Mode::Hash)
            });
            hazmat::merge_subtrees_root(&left, last, Mode::Hash)
        };
        self.0.len() == stretches(size).count()
            && bytes.len() == stretch.len()
            && root() == hash.0
            && self.0[number] == chaining_value(stretch.start, bytes)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::fixtures::seeded;

    proptest! {
        #![proptest_config(seeded(64))]

        #[test]
        fn each_stretch_passes_and_a_changed_one_does_not(
            size in prop_oneof![8193..200_000usize, Just(16_384), Just(65_536), Just(65_537)],
            at in any::<usize>(),
        ) {
            let video: Vec<u8> = (0..size).map(|at| (at % 251) as u8).collect();
            let (mut changed, whole) = (video.clone(), (Hash::of(&video), size));
            changed[at % size] ^= 1;
            let (honest, lying) = (Proof::of(&video), Proof::of(&changed));
            for (number, stretch) in stretches(size).enumerate() {
                let (good, bad) = (&video[stretch.clone()], &changed[stretch.clone()]);
                prop_assert!(honest.vouches_for(whole, number, good));
                prop_assert_eq!(honest.vouches_for(whole, number, bad), good == bad);
                prop_assert!(!lying.vouches_for(whole, number, bad));
            }
            prop_assert_eq!(stretches(size).map(|it| it.len()).sum::<usize>(), size);
        }
    }
}
