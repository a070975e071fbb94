//! Give-to-Get: whom a node serves first when its upload is scarce.
//!
//! A peer's standing is what third parties say that it has passed on to them. Its own word counts
//! for nothing, and the node that asks need not have been given anything itself.

use std::collections::BTreeMap;

use crate::basics::{clock::Uptime, id::NodeId};

/// Every this many turns go to whoever has waited longest, which is how newcomers get a start.
const OPEN_TURN: u64 = 4;
/// A request that has waited this long is refused, so that the peer asks another.
const LONGEST_WAIT_MS: u64 = 1500;
const WAITING: usize = 128;
/// Witnesses that are remembered, what each may say, and for how long it counts.
const WITNESSES: usize = 256;
const GIVERS: usize = 32;
const TESTIMONY_BYTES: u32 = 4 << 20;
const TESTIMONY_MS: u64 = 20_000;

struct Waiting<T> {
    node: NodeId,
    is_base: bool,
    since: Uptime,
    request: T,
}

/// Requests that wait for upload.
pub struct Uploads<T> {
    /// Oldest first.
    waiting: Vec<Waiting<T>>,
    testimony: BTreeMap<NodeId, (Uptime, BTreeMap<NodeId, u32>)>,
    turns: u64,
}

impl<T> Default for Uploads<T> {
    fn default() -> Self {
        Self { waiting: Vec::new(), testimony: BTreeMap::new(), turns: 0 }
    }
}

impl<T> Uploads<T> {
    /// Takes a peer's word on who has given it how much of late.
    pub fn hear(&mut self, witness: NodeId, givers: &[(NodeId, u32)], now: Uptime) {
        self.testimony.retain(|node, (at, _)| *node != witness && now.since(*at) < TESTIMONY_MS);
        let others = givers.iter().take(GIVERS).filter(|(giver, _)| *giver != witness);
        if self.testimony.len() < WITNESSES {
            let givers = others.map(|(giver, bytes)| (*giver, TESTIMONY_BYTES.min(*bytes)));
            self.testimony.insert(witness, (now, givers.collect()));
        }
    }

    /// Lines a request up, or gives it back if too many wait. `is_base` says that the asker cannot
    /// play without it.
    pub fn push(&mut self, node: NodeId, is_base: bool, request: T, now: Uptime) -> Result<(), T> {
        if self.waiting.len() >= WAITING {
            return Err(request);
        }
        self.waiting.push(Waiting { node, is_base, since: now, request });
        Ok(())
    }

    /// The request to serve next. Base layers go before all else, so that nobody stalls for
    /// another's quality.
    pub fn pop(&mut self) -> Option<T> {
        let is_open = (self.turns + 1).is_multiple_of(OPEN_TURN);
        let given = |node| {
            self.testimony
                .values()
                .filter_map(|(_, it)| it.get(node))
                .map(|it| u64::from(*it))
                .sum()
        };
        let ranked = self
            .waiting
            .iter()
            .map(|it| (it.is_base, if is_open { 0u64 } else { given(&it.node) }));
        let (best, _) = ranked.enumerate().rev().max_by_key(|(_, rank)| *rank)?;
        self.turns += 1;
        Some(self.waiting.remove(best).request)
    }

    /// Takes out the requests that have waited too long.
    pub fn expire(&mut self, now: Uptime) -> Vec<T> {
        let late = self.waiting.extract_if(.., |it| now.since(it.since) > LONGEST_WAIT_MS);
        late.map(|it| it.request).collect()
    }
}
