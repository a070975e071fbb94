//! What a node knows of a channel, behind one lock.

mod archive;
mod health;
mod members;
mod time;
mod window;

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
    sync::Arc,
};

use archive::Uses;
use health::Health;
use hindcast_proto::{
    basics::{
        clock::{Clock, Uptime},
        id::NodeId,
        limits,
        signed::{SecretKey, Signed},
    },
    exchange::wire::Listing,
    recording::{
        placement::Offer,
        retention::{Belief, Horizon},
        roster::Roster,
        rulings::Rulings,
        trust::{AGREEMENT_MS, Trust},
    },
    records::{
        channel::{Descriptor, Settings},
        episodes::Episodes,
        guide::Guide,
        header::{Header, Pulse},
        ledger::Ledger,
        lineup::Station,
        timeline::Timeline,
    },
};
use hindcast_storage::{Feed, Listings, Role};
use time::Run;
use window::Aside;

use super::Policy;
use crate::{
    access::Gate,
    base::clock::{self, since, uptime},
};

/// A channel is live for this long after its source last said so, which it does every second.
const LIVE_MS: u64 = 4000;
/// A channel counts as off air after this long, which is longer than a standby's takeover.
const OFF_AIR_MS: u64 = 10_000;
/// A pulse this much older than the newest video is a recording of one.
const STALE_PULSE_MS: u64 = limits::LEAD_MS + 30_000;

pub(crate) type Programmes = (Option<Arc<Signed<Guide>>>, Option<Arc<Signed<Episodes>>>);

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
    pub(super) episodes: Option<Arc<Signed<Episodes>>>,
    pub station: Option<Arc<Signed<Station>>>,
    /// The window reaches back to this time at least, as a recording needs the video.
    pub hold_ms: Option<u64>,
    /// Where this node reads the guide from, and why that last failed or what it left out.
    pub listings: Option<Listings>,
    pub listings_fault: Option<String>,
    pub ledger: Ledger,
    /// Differs after every change of the timeline, and from that of an earlier opening.
    pub revision: u64,
    /// Slices before this do not play.
    pub window_start_ms: u64,
    pub horizon: Horizon,
    pub aside: Aside,
    pub rulings: Rulings,
    pub clock: Clock,
    pub trust: Trust,
    /// What this node has signed while the time was a guess.
    pub(super) run: Option<Run>,
    /// Until then, every member that is met is asked for its clocks and rulings.
    pub consult_until: Uptime,
    pub(super) consulted_at: Uptime,
    /// When a member last said that another node has this one's identity.
    pub twin_at: Option<Uptime>,
    pub saved_lead_ms: i64,
    pub offer: Offer,
    pub health: Health,
    /// By slice: a digest of its segments, and the others that said that they hold all of those.
    pub copies: BTreeMap<u64, (u64, Vec<NodeId>)>,
    /// The copies that their holders could not prove: when each was last tried, and whether its
    /// holder claims it all the same.
    pub unproven: BTreeMap<(NodeId, u64), (Uptime, bool)>,
    /// The slices that this node owns and does not copy, as their owner may come back.
    pub waiting: BTreeSet<u64>,
    /// For a viewer that has just begun: the spans that it has heard all of, in order.
    pub(super) known: Option<Vec<Range<u64>>>,
    /// The member that last described the channel.
    pub(super) introducer: Option<libp2p::PeerId>,
    /// This node is retiring, and others hold all that it has.
    pub is_relieved: bool,
    /// The latest pulse, this node's own included, and when it came.
    pub pulse: Option<(Pulse, Uptime)>,
    pub source: Option<NodeId>,
    /// The member that last fetched video for this node from holders that are out of its reach.
    pub gateway: Option<libp2p::PeerId>,
    /// When a segment was last fetched for a player or as live video, and its start.
    pub fetched: Option<(Uptime, u64)>,
    /// When any source last had its feed.
    pub fed_at: Option<Uptime>,
    /// The term of another node that leads with a feed, and when it last said so.
    pub rival: Option<(u64, Uptime)>,
    /// A peer has described the channel to this node.
    pub greeted: bool,
    /// The start of a segment whose number was used before.
    pub misnumbered_ms: Option<u64>,
    pub opened_at: Uptime,
    pub used_at: Uptime,
    /// When a recorder last came or went. One turning a slice down does not count.
    pub roster_changed_at: Uptime,
    gate: Arc<Gate>,
    policy: Arc<Policy>,
    uses: Uses,
    roster: Roster,
    owners: BTreeMap<u64, Box<[NodeId]>>,
}

impl State {
    pub(super) fn new(
        node: NodeId,
        descriptor: Signed<Descriptor>,
        gate: Arc<Gate>,
        policy: Arc<Policy>,
        clock_lead_ms: Option<i64>,
    ) -> Self {
        let (now, settings) = (uptime(), descriptor.settings());
        // Nothing is behind the horizon until the store is attached.
        let belief = Belief {
            now_ms: 0,
            window_ms: 0,
            hold_ms: None,
            replicas: settings.replicas,
            epoch: 0,
        };
        let mut ledger = Ledger::new(settings);
        ledger.set_grid(descriptor.grid());
        Self {
            node,
            role: None,
            joined_ms: 0,
            key: None,
            feed: None,
            guide: None,
            episodes: None,
            station: None,
            hold_ms: None,
            listings: None,
            listings_fault: None,
            ledger,
            revision: rand::random(),
            window_start_ms: 0,
            horizon: Horizon::new(belief, None),
            aside: Aside::default(),
            rulings: Rulings::default(),
            trust: Trust::new(now),
            run: None,
            consult_until: now,
            consulted_at: now,
            twin_at: None,
            clock: Clock::new(clock::system_ms(), clock_lead_ms, now),
            saved_lead_ms: clock_lead_ms.unwrap_or(0),
            offer: Offer::default(),
            health: Health::default(),
            copies: BTreeMap::new(),
            unproven: BTreeMap::new(),
            waiting: BTreeSet::new(),

            known: None,
            introducer: None,
            is_relieved: false,
            pulse: None,
            source: None,
            gateway: None,
            fetched: None,
            fed_at: None,
            rival: None,
            greeted: false,
            misnumbered_ms: None,

            opened_at: now,
            used_at: now,
            roster_changed_at: now,
            gate,
            uses: Uses::new(policy.clone()),
            policy,
            roster: Roster::new(descriptor.id()),
            owners: BTreeMap::new(),
            descriptor,
        }
    }

    pub(crate) fn settings(&self) -> Settings {
        self.descriptor.settings()
    }

    /// The guide, and the episodes if they are those of its revision.
    pub(crate) fn programmes(&self) -> Programmes {
        let revision = self.guide.as_ref().map(|it| it.revision());
        (self.guide.clone(), self.episodes.clone().filter(|it| Some(it.revision) == revision))
    }

    /// The newest headers. Those of the past are here only after [`super::Channel::reveal`].
    pub(crate) fn timeline(&self) -> &Timeline {
        self.ledger.timeline()
    }

    pub(crate) fn recorded(&self) -> Option<Range<u64>> {
        self.ledger.recorded()
    }

    /// The slice that a time falls in.
    pub(crate) fn span_of(&self, time_ms: u64) -> Range<u64> {
        self.ledger.grid().span_of(time_ms)
    }

    /// The start of that slice.
    pub(crate) fn slice_of(&self, time_ms: u64) -> u64 {
        self.span_of(time_ms).start
    }

    /// The channel's time.
    pub(crate) fn time_ms(&self) -> u64 {
        self.clock.now_ms(uptime())
    }

    /// The present for a viewer, which a feed that came in a burst can have run ahead of the time.
    pub(crate) fn now_ms(&self) -> u64 {
        let (time_ms, end_ms) = (self.time_ms(), self.recorded().map_or(0, |span| span.end));
        end_ms.clamp(time_ms, time_ms + limits::LEAD_MS + AGREEMENT_MS)
    }

    /// How far the channel's clock is ahead of this machine's.
    pub(crate) fn clock_lead_ms(&self) -> i64 {
        self.time_ms() as i64 - clock::system_ms() as i64
    }

    pub(crate) fn was_fed_within(&self, length_ms: u64) -> bool {
        self.fed_at.is_some_and(|at| since(at) < length_ms)
    }

    pub(crate) fn is_on_air(&self) -> bool {
        self.was_fed_within(OFF_AIR_MS)
    }

    pub(crate) fn listing(&self) -> Listing {
        Listing {
            descriptor: self.descriptor.clone(),
            is_public: self.gate.is_public(),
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
        let (now, lead_ms) = (uptime(), pulse.now_ms as i64 - self.time_ms() as i64);
        let is_stale = lead_ms.unsigned_abs() > AGREEMENT_MS
            && self.recorded().is_some_and(|span| pulse.now_ms + STALE_PULSE_MS < span.end);
        if is_old || is_stale || pulse.node != self.node && !self.trust.heeds_pulse(lead_ms, now) {
            return false;
        }
        let is_outranked = |(last, at): &(Pulse, Uptime)| {
            last.feeding && last.term > pulse.term && since(*at) < LIVE_MS
        };
        if pulse.feeding {
            self.fed_at = Some(now);
            self.rival = if pulse.node == self.node { self.rival } else { Some((pulse.term, now)) };
        }
        if !self.pulse.as_ref().is_some_and(is_outranked) {
            if pulse.node != self.node {
                self.follow_pulse(lead_ms);
            }
            (self.pulse, self.source) = (Some((pulse.clone(), now)), Some(pulse.node));
        }
        true
    }

    /// Adds a verified header. Returns those that it displaced, or `None` if it was not added.
    pub(super) fn insert(&mut self, header: &Signed<Header>) -> Option<Vec<Signed<Header>>> {
        let displaced = self.file(header.clone())?;
        if !self.timeline().contains(header) {
            return Some(displaced);
        }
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

    /// Takes a later revision of the descriptor. Returns whether it was one.
    pub(crate) fn revise(&mut self, descriptor: &Signed<Descriptor>) -> bool {
        let is_later = descriptor.supersedes(&self.descriptor);
        if is_later {
            self.descriptor = descriptor.clone();
            self.gate.presume_public(descriptor.is_public());
            if *self.ledger.grid() != descriptor.grid() {
                let void = self.ledger.set_grid(descriptor.grid());
                void.into_iter().for_each(|summary| self.aside.add_void(summary));
            }
            self.forget_owners(true);
            // At once, as headers for a wider window are on their way.
            self.slide(0);
        }
        is_later
    }

    /// Forgets what is known of the slices before the window.
    pub(super) fn forget_before(&mut self, start_ms: u64) {
        self.offer.accept_until(start_ms);
        self.owners = self.owners.split_off(&start_ms);
        self.copies = self.copies.split_off(&start_ms);
        self.waiting = self.waiting.split_off(&start_ms);
        self.unproven.retain(|(_, at), _| *at >= start_ms);
        self.misnumbered_ms.take_if(|at| *at < start_ms);
    }

    pub(crate) fn is_leaving(&self) -> bool {
        matches!(self.role, Some(Role::Leaving | Role::Retiring))
    }
}
