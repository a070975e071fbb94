//! How long a removal can still be undone.
//!
//! Each member counts its own running time from when it first hears of a removal. No clock has a say,
//! so none that is wrong can cut the wait short, on the author or on every node at once.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{
    diary::Diary,
    notes::{Removal, Step},
};
use crate::basics::codec::digest;
use crate::basics::id::NodeId;

const RESTORABLE_MS: u64 = 7 * 86_400_000;

/// For each removal in a diary, the running time since this node heard of it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Countdowns(BTreeMap<u64, u64>);

impl Countdowns {
    /// Follows a diary, after the node has run for `ran_ms` more. Returns the removals that are news.
    pub fn advance(&mut self, diary: &Diary, ran_ms: u64) -> Vec<(Removal, NodeId)> {
        let (old, mut news) = (std::mem::take(&mut self.0), Vec::new());
        for (removal, author) in diary.removals() {
            let waited_ms = old.get(&digest(&removal));
            news.extend(waited_ms.is_none().then_some((removal, author)));
            self.0.insert(digest(&removal), waited_ms.map_or(0, |it| it.saturating_add(ran_ms)));
        }
        news
    }

    fn left_ms(&self, removal: &Removal) -> u64 {
        RESTORABLE_MS.saturating_sub(self.0.get(&digest(removal)).copied().unwrap_or(0))
    }

    /// Until when a removal can be undone at least. Members that have run for longer than this one
    /// began to count at its own time, unless that is plainly wrong.
    pub fn until_ms(&self, removal: &Removal, now_ms: u64) -> u64 {
        let own_ms = now_ms + self.left_ms(removal);
        Some(removal.at_ms + RESTORABLE_MS).filter(|it| *it > now_ms).unwrap_or(own_ms).min(own_ms)
    }

    /// The words that make the removals final whose time is up.
    pub fn due(&self, diary: &Diary) -> Vec<Removal> {
        let all = diary.removals().map(|(removal, _)| removal);
        let due = all.filter(|it| it.step == Step::Restorable && self.left_ms(it) == 0);
        due.map(|it| Removal { step: Step::Final, ..it }).collect()
    }
}
