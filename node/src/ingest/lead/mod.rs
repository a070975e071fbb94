//! Signs a feed's segments while this node leads, and keeps them while it stands by.
//!
//! Every source starts as a standby and takes the lead when it hears no other. Of two that lead,
//! the one with the earlier term steps down.

mod place;
mod sign;

use std::{collections::VecDeque, sync::Arc, time::Duration};

use hindcast_proto::{
    basics::clock::Uptime,
    exchange::live::Writer,
    recording::{burst::Cut, stamp::Stamper, takeover::KEPT_MS},
    records::header::Header,
};
use tokio::sync::mpsc;

use super::{Ingest, pump::Yield, running::Running};
use crate::{
    base::{
        clock::{since, uptime},
        tasks::every,
    },
    channel::{self, Channel, State},
};

/// While the feed comes, and once it has been silent for this long. The channel then keeps the time by itself.
const TICKS: [Duration; 2] = [Duration::from_millis(100), Duration::from_secs(1)];
const IDLE_MS: u64 = 10_000;
const PULSE_MS: u64 = 700;
/// A standby takes over when three pulses in a row are missing. Each adds its own share of the
/// jitter, so that two seldom start together.
const LEADER_SILENCE_MS: u64 = 2400;
const JITTER_MS: u64 = 500;
const REFRESH_PATIENCE: Duration = Duration::from_millis(600);
/// A leader keeps less, as it needs only to find its place if it steps down.
const LEADER_KEPT_MS: u64 = 10_000;
/// How much a source keeps of a feed that comes in a burst while it listens for a leader.
const BURST_MS: u64 = 3_600_000;
/// How long a feed that ends waits for the disk to take what is still in memory.
const LAST_WRITES: Duration = Duration::from_secs(2);
const KEPT_BYTES: usize = 512 << 20;

#[derive(Clone, Copy, Default)]
pub(super) struct Start {
    /// The channel was just created, so no other source can be leading.
    pub is_new: bool,
    /// The node has restarted, and a server may send it again what it had before.
    pub may_repeat: bool,
    /// The feed is from the channel's supply.
    pub is_inherited: bool,
    pub target_s: Option<u8>,
}

struct Kept {
    cut: Cut,
    /// When it was passed on, which for a burst is later than its date.
    came_at: Uptime,
    is_signed: bool,
    /// Its header, while its bytes are on disk and not here.
    stored: Option<Header>,
}

struct Leader {
    ingest: Arc<Ingest>,
    channel: Arc<Channel>,
    running: Arc<Running>,
    start: Start,
    kept: VecDeque<Kept>,
    /// The term and stamper, while this node leads.
    lead: Option<(u64, Stamper)>,
    /// The term of its headers, which is another while the channel's time is a guess.
    stamping_term: u64,
    /// Signs the parts of that term.
    writer: Option<Writer>,
    /// When this node began to listen for a leader, or last found nothing to take over.
    listening_since: Uptime,
    silence_ms: u64,
    /// When this task last ran.
    awake_at: Uptime,
    /// When the node last ran again after it was held up. What had piled up is not new.
    thawed_at: Option<Uptime>,
    /// The end of the timeline when this node last signed or looked, and until when the headers that
    /// have come since then show that another source was recording.
    known_end_ms: u64,
    others_until: Option<Uptime>,
}

impl Ingest {
    pub(super) async fn lead(
        self: Arc<Self>,
        channel: Arc<Channel>,
        running: Arc<Running>,
        start: Start,
        mut cuts: mpsc::Receiver<Yield>,
    ) {
        let _ended = running.ended.clone().drop_guard();
        let silence_ms = LEADER_SILENCE_MS + rand::random_range(0..JITTER_MS);
        let known_end_ms = channel.state().recorded().map_or(0, |span| span.end);
        let mut leader = Leader {
            awake_at: uptime(),
            thawed_at: None,
            known_end_ms,
            others_until: None,
            ingest: self,
            channel,
            running,
            start,
            kept: VecDeque::new(),
            lead: None,
            stamping_term: 0,
            writer: None,
            listening_since: uptime(),
            silence_ms,
        };
        let (mut pulsed_at, mut flowed_at, mut said) = (Uptime(0), uptime(), None);
        let (mut ticks, mut was_flowing) = (TICKS.map(every), false);
        loop {
            flowed_at = if leader.running.is_flowing() { uptime() } else { flowed_at };
            let is_idle = since(flowed_at) > IDLE_MS
                && leader.kept.back().is_none_or(|it| it.is_signed || leader.hears_rival());
            tokio::select! {
                cut = cuts.recv() => match cut {
                    Some(Yield::Segment(cut)) => leader.take(cut).await,
                    Some(Yield::Fragment(fragment)) => leader.sign_early(fragment),
                    None => break,
                },
                _ = ticks[usize::from(is_idle)].tick() => leader.say_problem(&mut said),
            }
            leader.reconsider(false).await;
            let is_flowing = leader.running.is_flowing();
            if let Some((term, _)) = leader.lead
                && (since(pulsed_at) >= PULSE_MS || is_flowing && !was_flowing)
                && (!is_idle || is_flowing)
            {
                (pulsed_at, was_flowing) = (uptime(), is_flowing);
                channel::pulse(&leader.channel, term, is_flowing);
            }
        }
        leader.reconsider(true).await;
        leader.end(said).await;
    }
}

impl Leader {
    fn say_problem(&self, said: &mut Option<String>) {
        let problem = self.running.problem();
        if problem != *said {
            match &problem {
                Some(problem) => tracing::warn!(channel = self.channel.name, "{problem}"),
                None if self.running.is_idle() => {}
                None => tracing::info!(channel = self.channel.name, "the feed is arriving"),
            }
            *said = problem;
        }
    }

    async fn take(&mut self, cut: Cut) {
        self.step_down_if_outranked();
        // What came before a long silence belongs to no run that a leader is now signing.
        let is_stale = |last: &Kept| {
            let silence_ms =
                cut.closed_at.since(last.cut.closed_at).saturating_sub(cut.segment.duration_ms());
            last.cut.segment.cut_short
                && cut.segment.discontinuity
                && silence_ms > LEADER_SILENCE_MS
        };
        if self.hears_rival() && self.kept.back().is_some_and(is_stale) {
            self.kept.clear();
        }
        self.kept.push_back(Kept { cut, came_at: uptime(), is_signed: false, stored: None });
        self.sign_from(self.kept.len() - 1, false).await;
        let limit_ms = if self.lead.is_some() { LEADER_KEPT_MS } else { KEPT_MS };
        let (mut total_ms, mut bytes) = (0, 0);
        let enough = self.kept.iter().rposition(|Kept { cut, .. }| {
            (total_ms, bytes) =
                (total_ms + cut.segment.duration_ms().max(100), bytes + cut.segment.bytes.len());
            let is_fresh = total_ms < BURST_MS && since(cut.closed_at) < LEADER_KEPT_MS;
            total_ms >= limit_ms && (self.lead.is_some() || !is_fresh) || bytes >= KEPT_BYTES
        });
        self.kept.drain(..enough.unwrap_or(0));
    }

    fn step_down_if_outranked(&mut self) {
        let (state, name) = (self.channel.state(), &self.channel.name);
        let highest = state.highest_term().max(state.rival().map_or(0, |(term, _)| term));
        let was_frozen = since(std::mem::replace(&mut self.awake_at, uptime())) > LEADER_SILENCE_MS;
        self.thawed_at = was_frozen.then(uptime).or(self.thawed_at);
        let has_outlived = self.lead.is_some() && state.has_outlived(self.stamping_term);
        if self.lead.take_if(|(term, _)| highest > *term).is_some() {
            tracing::info!(channel = name, "another source leads; standing by");
        } else if was_frozen || has_outlived {
            // Another source may lead by now. If none does, this one goes on where it was.
            self.listening_since = uptime();
            if self.lead.take().is_some() {
                let why = if was_frozen {
                    "this node was held up"
                } else {
                    "the channel's time is settled"
                };
                tracing::info!(channel = name, "{why}; listening for another leader");
                self.start.may_repeat = true;
            }
        }
        self.running.gauges().leading = self.lead.is_some();
    }

    /// Notes headers that another source has signed while this one had its feed. Its pulses may not
    /// have got here yet. Returns whether that is news.
    fn note_others(&mut self) -> bool {
        let state = self.channel.state();
        let end_ms = state.recorded().map_or(0, |span| span.end);
        let until = Uptime(uptime().0.saturating_sub(state.time_ms().saturating_sub(end_ms)));
        let opened_at =
            |kept: &Kept| Uptime(kept.cut.closed_at.0.saturating_sub(LEADER_SILENCE_MS));
        let is_news = std::mem::replace(&mut self.known_end_ms, end_ms) < end_ms
            && self.kept.front().is_some_and(|kept| until > opened_at(kept))
            && state.rival().is_none_or(|(_, at)| until.since(at) > LEADER_SILENCE_MS);
        self.others_until = is_news.then_some(until).or(self.others_until);
        is_news
    }

    /// When another source was last known to have its feed.
    fn rival_at(&self, state: &State) -> Option<Uptime> {
        state.rival().map(|(_, at)| at).max(self.others_until)
    }

    /// Takes the lead if nobody has it. At the feed's end there is no time left to listen.
    async fn reconsider(&mut self, is_ending: bool) {
        self.step_down_if_outranked();
        if self.lead.is_none() {
            self.read_back().await;
        }
        let has_listened = std::mem::take(&mut self.start.is_new)
            || is_ending
            || since(self.listening_since) > self.silence_ms;
        // With no feed there is nothing to take over, but nobody else to wait for either.
        let is_first = has_listened && self.channel.state().highest_term() == 0;
        let has_unsigned = self.kept.back().is_some_and(|kept| !kept.is_signed);
        if self.lead.is_some() || !has_listened || self.hears_rival() || !(has_unsigned || is_first)
        {
            return;
        }
        channel::refresh(&self.channel, REFRESH_PATIENCE).await;
        if self.note_others() && !is_ending {
            self.listening_since = self.others_until.unwrap_or_else(uptime);
            return;
        }
        let compared = self.channel.state().timeline().newest().cloned();
        self.align();
        if self.is_behind().await {
            return self.look_again();
        }
        self.graft().await;
        // A header that has come meanwhile may be of the same frames.
        if !is_ending && self.channel.state().timeline().newest() != compared.as_ref() {
            return;
        }
        let term = self.channel.state().next_term();
        self.stamping_term = self.channel.state().stamping_term(term);
        let Some((stamper, from, is_seamless)) = self.plan().filter(|_| !self.hears_rival()) else {
            return self.look_again();
        };
        if self.channel.state().rival().is_some() {
            let how = if is_seamless {
                "at the segment where the last leader stopped"
            } else {
                "with a discontinuity"
            };
            tracing::info!(channel = self.channel.name, "taking the lead {how}");
        }
        (self.lead, self.start.may_repeat) = (Some((term, stamper)), false);
        self.writer =
            self.channel.state().key().cloned().map(|key| Writer::new(key, self.channel.id, term));
        self.running.gauges().leading = true;
        channel::pulse(&self.channel, term, self.running.is_flowing());
        self.sign_from(from, is_seamless).await;
        self.rescue(from);
    }

    /// Has [`Self::reconsider`] try again in half a second.
    fn look_again(&mut self) {
        self.listening_since = Uptime((uptime().0 + 500).saturating_sub(self.silence_ms));
    }

    fn hears_rival(&self) -> bool {
        self.channel.state().rival().is_some_and(|(_, at)| since(at) < self.silence_ms)
    }

    async fn end(self, mut said: Option<String>) {
        if let Some((term, _)) = self.lead {
            channel::pulse(&self.channel, term, false);
        }
        self.running.gauges().leading = false;
        self.running.gauges().bit_rate = 0;
        let mut changes = self.channel.watch();
        let written =
            async { while self.channel.has_unwritten() && changes.changed().await.is_ok() {} };
        let _ = tokio::time::timeout(LAST_WRITES, written).await;
        if !self.running.finish.is_cancelled() {
            // A file that played to its end does not start again with the node.
            self.channel.set_feed(None);
            self.channel.save_or_complain().await;
            self.running.ended.cancel();
            if self.running.problem().is_some() {
                self.say_problem(&mut said);
            }
            tracing::info!(channel = self.channel.name, "the feed has ended");
        }
    }
}
