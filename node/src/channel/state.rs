//! What a node knows of a channel, behind one lock.

use std::{collections::BTreeMap, ops::Range, sync::Arc};

use hindcast_proto::{
    channel::{Descriptor, Settings},
    clock::{Clock, Uptime},
    guide::Guide,
    header::{Header, Pulse},
    id::NodeId,
    ledger::Ledger,
    placement::Offer,
    roster::Roster,
    signed::{SecretKey, Signed},
    timeline::Timeline,
    wire::Listing,
};
use hindcast_storage::{Feed, Listings, Role};

use crate::{
    access::Gate,
    clock::{self, since, uptime},
};

/// A channel is live for this long after its source last said so, which it does every second.
const LIVE_MS: u64 = 4000;
/// A pulse this much older than the newest video is a recording of one.
const STALE_PULSE_MS: u64 = 30_000;

pub(crate) struct State {
    pub node: NodeId,
    pub descriptor: Signed<Descriptor>,
    /// `None` for a channel that is only played.
    pub role: Option<Role>,
    pub joined_ms: u64,
    pub key: Option<SecretKey>,
    /// The feed to resume after a restart.
    pub feed: Option<Feed>,
    pub guide: Option<Arc<Signed<Guide>>>,
    /// Where this node reads the guide from, and why that last failed.
    pub listings: Option<Listings>,
    pub listings_fault: Option<String>,
    pub ledger: Ledger,
    /// Differs after every change of the timeline, and from that of an earlier opening.
    pub revision: u64,
    /// Slices before this have expired.
    pub horizon_ms: u64,
    pub clock: Clock,
    pub saved_lead_ms: i64,
    pub offer: Offer,
    /// Why this node turned slices down.
    pub full: Option<String>,
    /// The latest pulse, this node's own included, and when it came.
    pub pulse: Option<(Pulse, Uptime)>,
    pub source: Option<NodeId>,
    /// When any source last had its feed.
    pub fed_at: Option<Uptime>,
    /// The term of another node that leads with a feed, and when it last said so.
    pub rival: Option<(u64, Uptime)>,
    /// A peer has described the channel to this node.
    pub greeted: bool,
    /// The start of a segment whose number was used before.
    pub misnumbered_ms: Option<u64>,
    /// Its name was found to mean no other channel.
    pub named: bool,
    pub opened_at: Uptime,
    pub used_at: Uptime,
    /// When a recorder last came or went. One turning a slice down does not count.
    pub roster_changed_at: Uptime,
    gate: Arc<Gate>,
    roster: Roster,
    owners: BTreeMap<u64, Vec<NodeId>>,
}

impl State {
    pub(super) fn new(
        node: NodeId,
        descriptor: Signed<Descriptor>,
        gate: Arc<Gate>,
        clock_lead_ms: Option<i64>,
    ) -> Self {
        let now = uptime();
        Self {
            node,
            role: None,
            joined_ms: 0,
            key: None,
            feed: None,
            guide: None,
            listings: None,
            listings_fault: None,
            ledger: Ledger::new(descriptor.settings()),
            revision: rand::random(),
            horizon_ms: 0,
            clock: Clock::new(clock::system_ms(), clock_lead_ms, now),
            saved_lead_ms: clock_lead_ms.unwrap_or(0),
            offer: Offer::default(),
            full: None,
            pulse: None,
            source: None,
            fed_at: None,
            rival: None,
            greeted: false,
            misnumbered_ms: None,
            named: false,
            opened_at: now,
            used_at: now,
            roster_changed_at: now,
            gate,
            roster: Roster::new(descriptor.id()),
            owners: BTreeMap::new(),
            descriptor,
        }
    }

    pub(crate) fn settings(&self) -> Settings {
        self.descriptor.settings()
    }

    pub(crate) fn timeline(&self) -> &Timeline {
        self.ledger.timeline()
    }

    pub(crate) fn recorded(&self) -> Option<Range<u64>> {
        Some(self.timeline().oldest()?.start_ms..self.timeline().newest()?.end_ms())
    }

    /// The present, which a feed that came in a burst can have run ahead of the clock.
    pub(crate) fn now_ms(&self) -> u64 {
        self.clock.now_ms(uptime()).max(self.recorded().map_or(0, |span| span.end))
    }

    /// How far the channel's clock is ahead of this machine's.
    pub(crate) fn clock_lead_ms(&self) -> i64 {
        self.clock.now_ms(uptime()) as i64 - clock::system_ms() as i64
    }

    pub(crate) fn was_fed_within(&self, length_ms: u64) -> bool {
        self.fed_at.is_some_and(|at| since(at) < length_ms)
    }

    pub(crate) fn listing(&self) -> Listing {
        Listing {
            descriptor: self.descriptor.clone(),
            live: self.was_fed_within(LIVE_MS),
            recorded: self.recorded(),
        }
    }

    pub(crate) fn highest_term(&self) -> u64 {
        let newest = self.timeline().newest().map_or(0, |header| header.term);
        newest.max(self.pulse.as_ref().map_or(0, |(pulse, _)| pulse.term))
    }

    /// Takes a verified pulse, unless it is older news. Returns whether it was taken.
    pub(crate) fn hear_pulse(&mut self, pulse: &Pulse) -> bool {
        let is_old = self
            .pulse
            .as_ref()
            .is_some_and(|(last, _)| pulse.term <= last.term && pulse.now_ms <= last.now_ms);
        if is_old || self.recorded().is_some_and(|span| pulse.now_ms + STALE_PULSE_MS < span.end) {
            return false;
        }
        let now = uptime();
        let is_outranked = |(last, at): &(Pulse, Uptime)| {
            last.feeding && last.term > pulse.term && since(*at) < LIVE_MS
        };
        if pulse.feeding {
            self.fed_at = Some(now);
            self.rival = if pulse.node == self.node { self.rival } else { Some((pulse.term, now)) };
        }
        if !self.pulse.as_ref().is_some_and(is_outranked) {
            if pulse.node != self.node {
                self.clock.hear_source(pulse.now_ms, now);
            }
            (self.pulse, self.source) = (Some((pulse.clone(), now)), Some(pulse.node));
        }
        true
    }

    /// Adds a verified header. Returns those that it displaced, or `None` if it was not added.
    pub(super) fn insert(&mut self, header: &Signed<Header>) -> Option<Vec<Signed<Header>>> {
        if header.start_ms < self.horizon_ms {
            return None;
        }
        let displaced = self.ledger.insert(header.clone())?;
        self.revision = self.revision.wrapping_add(1);
        let name = self.descriptor.name();
        if displaced.iter().any(|old| old.seq == header.seq && old.hash != header.hash) {
            tracing::warn!(channel = name, seq = header.seq, "a later source replaced a segment");
        } else if displaced.is_empty() && self.timeline().is_misnumbered(header) {
            tracing::warn!(
                channel = name,
                seq = header.seq,
                "two runs of the source used one segment number"
            );
            self.misnumbered_ms = Some(header.start_ms);
        }
        Some(displaced)
    }

    pub(crate) fn roster(&self) -> &Roster {
        &self.roster
    }

    /// Returns whether any slice may have new owners.
    pub(crate) fn hear_member(&mut self, node: NodeId, offer: Offer, at: Uptime) -> bool {
        if self.gate.may_record(&node).is_err() {
            return false;
        }
        let is_same_share =
            self.roster.placement().offer(&node).is_some_and(|old| old.weight == offer.weight);
        let changed = self.roster.hear(node, offer, at);
        if changed && is_same_share {
            self.owners.clear();
        } else if changed {
            self.forget_owners();
        }
        changed
    }

    pub(super) fn expire_members(&mut self, grace_ms: u64) -> Vec<NodeId> {
        let gone = self.roster.expire(uptime(), grace_ms);
        if !gone.is_empty() {
            self.forget_owners();
        }
        gone
    }

    /// Takes a later revision of the descriptor. Returns whether it was one.
    pub(crate) fn revise(&mut self, descriptor: &Signed<Descriptor>) -> bool {
        let is_later = descriptor.supersedes(&self.descriptor);
        if is_later {
            self.descriptor = descriptor.clone();
            self.gate.restrict(descriptor.access());
            self.forget_owners();
        }
        is_later
    }

    pub(crate) fn expire(&mut self, horizon_ms: u64) {
        (self.horizon_ms, self.revision) = (horizon_ms, self.revision.wrapping_add(1));
        self.ledger.expire(horizon_ms);
        self.offer.accept_until(horizon_ms);
        self.owners = self.owners.split_off(&horizon_ms);
        self.misnumbered_ms.take_if(|at| *at < horizon_ms);
    }

    pub(crate) fn owners(&mut self, slice_ms: u64) -> &[NodeId] {
        let replicas = self.settings().replicas;
        self.owners
            .entry(slice_ms)
            .or_insert_with(|| self.roster.placement().owners(slice_ms, replicas))
    }

    pub(crate) fn owns(&mut self, slice_ms: u64) -> bool {
        let node = self.node;
        self.owners(slice_ms).contains(&node)
    }

    /// The members that offer to record.
    pub(crate) fn recorders(&self) -> impl Iterator<Item = NodeId> {
        self.roster.members().filter(|(_, offer, _)| offer.weight > 0).map(|(node, ..)| node)
    }

    fn forget_owners(&mut self) {
        self.owners.clear();
        self.roster_changed_at = uptime();
    }
}
