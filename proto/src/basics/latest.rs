//! Sets of signed records that merge to the same in any order: each place keeps its latest record.

use std::{collections::BTreeMap, fmt::Debug, ops::Deref};

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::signed::{Record, Signed};

/// A record that a later one can take the place of.
pub trait Revision {
    type Place: Ord + Clone + Debug;

    fn place(&self) -> Self::Place;

    /// Of two in one place the higher stays, and of two that rank alike, that with the higher fingerprint.
    fn rank(&self) -> impl Ord;
}

/// What has a signature to tell it from others.
pub trait Sealed: Revision + Clone {
    fn seal(&self) -> u64;
}

impl<T: Record> Sealed for Signed<T>
where
    Self: Revision + Clone,
{
    fn seal(&self) -> u64 {
        self.fingerprint()
    }
}

/// It is encoded as a list of its records, in the order of their places.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Latest<T: Revision>(BTreeMap<T::Place, T>);

impl<T: Sealed> Latest<T> {
    pub fn is_news(&self, new: &T) -> bool {
        self.0
            .get(&new.place())
            .is_none_or(|old| (old.rank(), old.seal()) < (new.rank(), new.seal()))
    }

    /// Takes a verified record, if it is news.
    pub fn put(&mut self, new: T) {
        if self.is_news(&new) {
            self.0.insert(new.place(), new);
        }
    }

    /// The same in a set that has at most so many places. Returns whether there was room.
    pub fn put_within(&mut self, new: T, most: usize) -> bool {
        let has_room = self.0.len() < most || self.0.contains_key(&new.place());
        if has_room {
            self.put(new);
        }
        has_room
    }

    /// Takes in another set. Only what is news is verified.
    pub fn merge(&mut self, theirs: &Self, most: usize, is_authentic: impl Fn(&T) -> bool) {
        for it in theirs.values().take(most) {
            if self.is_news(it) && is_authentic(it) {
                self.put_within(it.clone(), most);
            }
        }
    }

    pub fn remove(&mut self, place: &T::Place) -> Option<T> {
        self.0.remove(place)
    }

    /// Equal sets have equal digests, and an empty one has 0.
    pub fn digest(&self) -> u64 {
        self.values().map(T::seal).fold(0, u64::wrapping_add)
    }
}

impl<T: Revision> Default for Latest<T> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<T: Revision> Deref for Latest<T> {
    type Target = BTreeMap<T::Place, T>;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl<T: Revision + Serialize> Serialize for Latest<T> {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.collect_seq(self.values())
    }
}

impl<'de, T: Sealed + Deserialize<'de>> Deserialize<'de> for Latest<T> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let mut all = Self::default();
        Vec::deserialize(from)?.into_iter().for_each(|it| all.put(it));
        Ok(all)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::{basics::codec, fixtures::seeded};

    impl Revision for (u8, u8, u8) {
        type Place = u8;

        fn place(&self) -> u8 {
            self.0
        }

        fn rank(&self) -> impl Ord {
            self.1
        }
    }

    impl Sealed for (u8, u8, u8) {
        fn seal(&self) -> u64 {
            self.2.into()
        }
    }

    proptest! {
        #![proptest_config(seeded(64))]

        #[test]
        fn any_order_and_any_split_give_the_same_set(
            records in prop::collection::vec((0..4u8, 0..3u8, 0..3u8), 0..20),
            cut in 0..20usize,
        ) {
            let set = |records: &[(u8, u8, u8)]| codec::decode::<Latest<(u8, u8, u8)>>(&codec::encode(&records)).unwrap();
            let (early, late) = records.split_at(cut.min(records.len()));
            let mut merged = set(late);
            merged.merge(&set(early), 4, |_| true);
            for (place, kept) in merged.iter() {
                prop_assert_eq!(Some(kept), records.iter().filter(|it| it.0 == *place).max());
            }
            prop_assert_eq!(merged, set(&records));
        }
    }
}
