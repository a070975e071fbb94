//! A channel's timeline, its time and its keeper, which change together and so share one lock. The floors
//! above read it through `facts`, and change it only through its methods.

mod archive;
mod facts;
mod health;
mod members;
mod orders;
mod slices;
mod time;
mod window;

use std::{collections::BTreeMap, ops::Range, sync::Arc};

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
        keeper::Keeper,
        retention::{Belief, Horizon},
        rulings::Rulings,
        trust::{AGREEMENT_MS, Trust},
    },
    records::{
        channel::{Descriptor, Settings},
        header::{Header, Pulse, Terms},
        ledger::Ledger,
        timeline::Timeline,
    },
};
use hindcast_storage::Role;
use time::Run;
use tokio::sync::watch;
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

/// A holder may have lost a slice since it was counted, so this often some are counted again.
const RECOUNT_MS: u64 = 600_000;

pub(crate) struct State {
    pub(super) node: NodeId,
    pub(super) descriptor: Signed<Descriptor>,
    /// `None` for a channel that is only played.
    pub(super) role: Option<Role>,
    pub(super) key: Option<SecretKey>,
    /// The window reaches back to this time at least, as a recording needs the video.
    pub(super) hold_ms: Option<u64>,
    pub(super) ledger: Ledger,
    /// Differs after every change of the timeline, and from that of an earlier opening.
    pub(super) revision: u64,
    /// Slices before this do not play, but for those that are held, which are this set of times.
    pub(super) window_start_ms: u64,
    held: Vec<Range<u64>>,
    /// Whether the channel is known to have cues for breaks.
    pub(super) has_splices: bool,
    pub(super) horizon: Horizon,
    pub(super) aside: Aside,
    pub(super) rulings: Rulings,
    pub(super) clock: Clock,
    pub(super) trust: Trust,
    /// What this node has signed while the time was a guess.
    pub(super) run: Option<Run>,
    /// Until then, every member that is met is asked for its clocks and rulings.
    pub(super) consult_until: Uptime,
    pub(super) consulted_at: Uptime,
    /// When a member last said that another node has this one's identity.
    pub(super) twin_at: Option<Uptime>,
    pub(super) health: Health,
    /// For a viewer that has just begun: the spans that it has heard all of, in order.
    pub(super) known: Option<Vec<Range<u64>>>,
    /// The member that last described the channel.
    pub(super) introducer: Option<libp2p::PeerId>,
    /// The slices that their owners have proven and that stay here all the same, each with its digest.
    relieved: BTreeMap<u64, u64>,
    /// The latest pulse, this node's own included, and when it came.
    pub(super) pulse: Option<(Pulse, Uptime)>,
    pub(super) source: Option<NodeId>,
    /// What the source has last said of its feed.
    pub(super) terms: Option<Terms>,
    /// When any source last had its feed.
    pub(super) fed_at: Option<Uptime>,
    /// The term of another node that leads with a feed, and when it last said so.
    pub(super) rival: Option<(u64, Uptime)>,
    /// A peer has described the channel to this node.
    greeted: bool,
    /// The start of a segment whose number was used before.
    pub(super) misnumbered_ms: Option<u64>,
    pub(super) opened_at: Uptime,
    gate: Arc<Gate>,
    policy: Arc<Policy>,
    uses: Uses,
    keeper: Keeper,
    /// How far the keeper has been told of the ledger's changes.
    told_of: u64,
    changed: watch::Sender<()>,
}

impl State {
    pub(super) fn new(
        node: NodeId,
        descriptor: Signed<Descriptor>,
        gate: Arc<Gate>,
        (policy, changed): (Arc<Policy>, watch::Sender<()>),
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
            key: None,
            hold_ms: None,
            ledger,
            revision: rand::random(),
            window_start_ms: 0,
            held: Vec::new(),
            has_splices: false,
            horizon: Horizon::new(belief, None),
            aside: Aside::default(),
            rulings: Rulings::default(),
            trust: Trust::new(now),
            run: None,
            consult_until: now,
            consulted_at: now,
            twin_at: None,
            clock: Clock::new(clock::system_ms(), clock_lead_ms, now),

            health: Health::default(),
            known: None,
            introducer: None,
            relieved: BTreeMap::new(),
            pulse: None,
            source: None,
            fed_at: None,
            terms: None,
            rival: None,
            greeted: false,
            misnumbered_ms: None,

            opened_at: now,

            gate,
            uses: Uses::new(policy.clone()),
            policy,
            keeper: Keeper::new(
                (node, descriptor.id()),
                settings.replicas,
                RECOUNT_MS,
                (now, rand::random()),
            ),
            told_of: 0,
            changed,
            descriptor,
        }
    }

    /// Wakes the channel's tasks.
    pub(crate) fn notify(&self) {
        self.changed.send_replace(());
    }

    pub(crate) fn settings(&self) -> Settings {
        self.descriptor.settings()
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

    /// Notes that some source has its feed.
    pub(crate) fn note_feed(&mut self) {
        if !self.is_on_air() {
            self.notify();
        }
        self.fed_at = Some(uptime());
    }

    /// The clock of the machine that makes a channel is that channel's clock, and it has no members to wait for.
    pub(crate) fn note_making(&mut self) {
        self.note_greeting();
        self.trust.settle(Some(0));
    }

    pub(crate) fn is_on_air(&self) -> bool {
        self.was_fed_within(OFF_AIR_MS)
    }

    pub(crate) fn listing(&self) -> Listing {
        Listing {
            descriptor: self.descriptor.clone(),
            is_public: self.gate.is_public(),
            live: self.was_fed_within(LIVE_MS),
            terms: self.terms,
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
            self.note_feed();
            self.rival = if pulse.node == self.node { self.rival } else { Some((pulse.term, now)) };
        }
        if !self.pulse.as_ref().is_some_and(is_outranked) {
            if pulse.node != self.node {
                self.follow_pulse(lead_ms);
            }
            self.terms = pulse.terms;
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
            self.keeper.replace();
            self.notify();
            // At once, as headers for a wider window are on their way.
            self.slide(0);
        }
        is_later
    }

    /// Forgets what is known of slices that no longer play.
    pub(super) fn forget(&mut self, slices: Range<u64>) {
        self.ledger.expire(slices.clone());
        self.keeper.forget(&slices);
        self.misnumbered_ms.take_if(|at| slices.contains(at));
        self.relieved.extract_if(slices, |_, _| true).for_each(drop);
    }

    pub(crate) fn note_splices(&mut self) {
        self.has_splices = true;
    }

    pub(crate) fn is_leaving(&self) -> bool {
        matches!(self.role, Some(Role::Leaving | Role::Retiring))
    }
}
