//! Who gets live video from one node. The others are sent on to those.

use std::collections::{BTreeMap, VecDeque};

use crate::basics::{
    clock::Uptime,
    id::{Hash, NodeId},
};

/// A follower asks at least every second.
const FOLLOWER_LIFE_MS: u64 = 3000;
/// Followers, those that found no other place included.
const MOST_FOLLOWERS: usize = 128;
const SEGMENTS: usize = 64;

/// A node's followers, and who has fetched each new segment from it.
#[derive(Default)]
pub struct Audience {
    followers: BTreeMap<NodeId, Uptime>,
    takers: VecDeque<(Hash, Vec<NodeId>)>,
}

impl Audience {
    /// Those that have asked for parts of late.
    pub fn followers(&mut self, now: Uptime) -> Vec<NodeId> {
        self.followers.retain(|_, at| now.since(*at) < FOLLOWER_LIFE_MS);
        self.followers.keys().copied().collect()
    }

    /// Takes or keeps a follower. With all places taken, names those who have them. `None` for
    /// `places` takes it anyway, within a fixed bound.
    pub fn follow(
        &mut self,
        node: NodeId,
        places: Option<usize>,
        now: Uptime,
    ) -> Result<(), Vec<NodeId>> {
        let followers = self.followers(now);
        if !followers.contains(&node) && followers.len() >= places.unwrap_or(MOST_FOLLOWERS) {
            return Err(followers);
        }
        self.followers.insert(node, now);
        Ok(())
    }

    /// Frees a follower's place.
    pub fn dismiss(&mut self, node: &NodeId) {
        self.followers.remove(node);
    }

    /// Lets a node fetch a whole segment, unless `copies` others have it from here, as followers
    /// or in this way. Then it names those.
    pub fn take(
        &mut self,
        hash: Hash,
        node: NodeId,
        copies: usize,
        now: Uptime,
    ) -> Result<(), Vec<NodeId>> {
        let at = self.takers.iter().position(|(known, _)| *known == hash).unwrap_or_else(|| {
            let followers = self.followers(now);
            self.takers.truncate(SEGMENTS - 1);
            self.takers.push_front((hash, followers));
            0
        });
        let takers = &mut self.takers[at].1;
        takers.retain(|taker| *taker != node);
        if takers.len() >= copies.max(1) {
            return Err(takers.clone());
        }
        takers.push(node);
        Ok(())
    }
}
