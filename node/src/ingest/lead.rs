//! Signs a feed's segments while this node leads, and keeps them while it stands by.
//!
//! Every source starts as a standby and takes the lead when it hears no other. Of two that lead,
//! the one with the earlier term steps down.

use std::{collections::VecDeque, ops::Range, sync::Arc, time::Duration};

use hindcast_proto::{
    clock::Uptime,
    header::Header,
    internal::Cut,
    limits,
    live::{Log, Writer},
    media::{Fragment, Segment, TICKS_PER_MS},
    signed::Signed,
    stamp::{Arrival, Stamper},
    takeover::{self, Join, KEPT_MS},
};
use tokio::{sync::mpsc, time::timeout};

use super::{Ingest, pump::Yield, running::Running};
use crate::{
    base::{
        clock::{self, since, uptime},
        tasks::{blocking, every},
    },
    channel::{self, Channel, Origin, State},
};

const TICK: Duration = Duration::from_millis(100);
const PULSE_MS: u64 = 700;
/// A standby takes over when three pulses in a row are missing. Each adds its own share of the
/// jitter, so that two seldom start together.
const LEADER_SILENCE_MS: u64 = 2400;
const JITTER_MS: u64 = 500;
const REFRESH_PATIENCE: Duration = Duration::from_millis(600);
/// How long a takeover waits for the last leader's newest segment, to compare frames with it.
const NEWEST_PATIENCE: Duration = Duration::from_millis(1500);
/// A leader keeps less, as it needs only to find its place if it steps down.
const LEADER_KEPT_MS: u64 = 10_000;
/// How long a source waits for the newest video to be signed at its corrected time.
const REDATING_MS: u64 = 10_000;
/// How much a source keeps of a feed that comes in a burst while it listens for a leader.
const BURST_MS: u64 = 3_600_000;
/// A burst that is passed on this long after another source last had a feed came while no source
/// was recording. All of it is new, however far back it is dated.
const OFF_AIR_MS: u64 = 6000;
const KEPT_BYTES: usize = 512 << 20;
/// How much later than the feed's silence limit a segment may be before it opens a gap.
const PATIENCE_MS: u64 = 1000;

#[derive(Clone, Copy, Default)]
pub(super) struct Start {
    /// The channel was just created, so no other source can be leading.
    pub is_new: bool,
    /// The node has restarted, and a server may send it again what it had before.
    pub may_repeat: bool,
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
        let (mut tick, mut pulsed_at, mut said) = (every(TICK), Uptime(0), None);
        loop {
            tokio::select! {
                cut = cuts.recv() => match cut {
                    Some(Yield::Segment(cut)) => leader.take(cut).await,
                    Some(Yield::Fragment(fragment)) => leader.sign_early(fragment),
                    None => break,
                },
                _ = tick.tick() => leader.say_problem(&mut said),
            }
            leader.reconsider(false).await;
            if let Some((term, _)) = leader.lead
                && since(pulsed_at) >= PULSE_MS
            {
                pulsed_at = uptime();
                channel::pulse(&leader.channel, term, leader.running.is_flowing()).await;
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

    fn sign_early(&mut self, fragment: Fragment) {
        if let (Some((_, stamper)), Some(writer)) = (&self.lead, &mut self.writer)
            && let Some(start_ms) = stamper.next_start_ms()
        {
            self.channel.live.push(writer.early(start_ms, fragment));
        }
    }

    fn step_down_if_outranked(&mut self) {
        let (state, name) = (self.channel.state(), &self.channel.name);
        let highest = state.highest_term().max(state.rival.map_or(0, |(term, _)| term));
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
            && state.rival.is_none_or(|(_, at)| until.since(at) > LEADER_SILENCE_MS);
        self.others_until = is_news.then_some(until).or(self.others_until);
        is_news
    }

    /// When another source was last known to have its feed.
    fn rival_at(&self, state: &State) -> Option<Uptime> {
        state.rival.map(|(_, at)| at).max(self.others_until)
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
        self.graft().await;
        // A header that has come meanwhile may be of the same frames.
        if !is_ending && self.channel.state().timeline().newest() != compared.as_ref() {
            return;
        }
        let term = self.channel.state().next_term();
        self.stamping_term = self.channel.state().stamping_term(term);
        let Some((stamper, from, is_seamless)) = self.plan().filter(|_| !self.hears_rival()) else {
            // Look again in half a second.
            self.listening_since = Uptime((uptime().0 + 500).saturating_sub(self.silence_ms));
            return;
        };
        if self.channel.state().rival.is_some() {
            let how = if is_seamless {
                "at the segment where the last leader stopped"
            } else {
                "with a discontinuity"
            };
            tracing::info!(channel = self.channel.name, "taking the lead {how}");
        }
        (self.lead, self.start.may_repeat) = (Some((term, stamper)), false);
        self.writer =
            self.channel.state().key.clone().map(|key| Writer::new(key, self.channel.id, term));
        self.running.gauges().leading = true;
        channel::pulse(&self.channel, term, self.running.is_flowing()).await;
        self.sign_from(from, is_seamless).await;
        self.rescue(from).await;
    }

    /// Gets back the bytes that it let go of while it led, as it needs those to find its place again.
    async fn read_back(&mut self) {
        while let Some(at) = self.kept.iter().rposition(|kept| kept.stored.is_some()) {
            let Some(header) = self.kept[at].stored.take() else { continue };
            match timeout(NEWEST_PATIENCE, self.ingest.fetcher.segment(&self.channel, &header))
                .await
            {
                Ok(Some(bytes)) => self.kept[at].cut.segment.bytes = bytes,
                _ => drop(self.kept.drain(..=at)),
            }
        }
    }

    fn hears_rival(&self) -> bool {
        self.channel.state().rival.is_some_and(|(_, at)| since(at) < self.silence_ms)
    }

    /// Whether equal segments mean one feed. Otherwise they are a file that is sent again.
    fn may_share_feed(&self, state: &State) -> bool {
        let opened_at =
            self.kept.front().map(|kept| Uptime(kept.cut.closed_at.0.saturating_sub(KEPT_MS)));
        self.start.may_repeat || self.rival_at(state) > opened_at
    }

    fn segments(&self) -> Vec<&Segment> {
        self.kept.iter().map(|kept| &kept.cut.segment).collect()
    }

    fn align(&mut self) {
        let state = self.channel.state();
        let aligned = self
            .may_share_feed(&state)
            .then(|| takeover::align(state.timeline(), &self.segments()));
        drop(state);
        aligned.flatten().into_iter().for_each(|(place, parts)| self.replace(place, parts));
    }

    async fn graft(&mut self) {
        let header = {
            let state = self.channel.state();
            let is_apart = self.may_share_feed(&state)
                && takeover::join(state.timeline(), &self.segments()) == Join::Break;
            state.timeline().newest().filter(|_| is_apart).cloned()
        };
        let Some(header) = header else { return };
        let fetch = self.ingest.fetcher.segment(&self.channel, &header);
        let Ok(Some(bytes)) = timeout(NEWEST_PATIENCE, fetch).await else { return };
        let kept: Vec<Segment> = self.segments().into_iter().cloned().collect();
        let ticks = u64::from(header.duration_ms) * TICKS_PER_MS;
        let grafted = blocking(move || takeover::graft(&Segment::new(bytes, ticks), &kept)).await;
        grafted.into_iter().for_each(|(place, parts)| self.replace(place, parts));
    }

    fn replace(&mut self, place: Range<usize>, parts: Vec<Segment>) {
        let Kept { cut: Cut { closed_at, .. }, came_at, .. } = self.kept[place.end - 1];
        let later = self.kept.split_off(place.end);
        self.kept.truncate(place.start);
        let parts = parts.into_iter().map(|segment| Cut { segment, closed_at });
        self.kept.extend(
            parts.map(|cut| Kept { cut, came_at, is_signed: false, stored: None }).chain(later),
        );
    }

    /// The stamper, the first kept segment to sign, and whether it joins without a break.
    fn plan(&self) -> Option<(Stamper, usize, bool)> {
        let (state, term) = (self.channel.state(), self.stamping_term);
        let waited_ms = self.kept.iter().find(|it| !it.is_signed).map(|it| since(it.cut.closed_at));
        if state.is_redating_its_end() && waited_ms < Some(REDATING_MS) {
            return None;
        }
        // Headers far in the future are waiting for a correction, and are nothing to go on from.
        let Some(newest) = state.timeline().before(state.now_ms() + limits::LEAD_MS) else {
            let from = self.kept.iter().take_while(|kept| kept.is_signed).count();
            return Some((Stamper::first(term, 0, self.start.target_s), from, false));
        };
        let rival_at = self.rival_at(&state);
        let join =
            self.may_share_feed(&state).then(|| takeover::join(state.timeline(), &self.segments()));
        match join.unwrap_or(Join::Break) {
            Join::Wait => None,
            Join::Continue { last, from } => Some((Stamper::continuing(term, &last), from, true)),
            Join::Break => {
                let quiet_from = rival_at.max(self.thawed_at);
                let is_new = |kept: &Kept| {
                    let was_off_air =
                        quiet_from.is_some_and(|at| kept.came_at.since(at) > OFF_AIR_MS);
                    !kept.is_signed
                        && kept.cut.segment.independent
                        && (Some(kept.cut.closed_at) > rival_at || was_off_air)
                };
                let start_ms = takeover::resume_ms(term, newest, state.time_ms());
                Some((
                    Stamper::after(term, newest, start_ms),
                    self.kept.iter().position(is_new)?,
                    false,
                ))
            }
        }
    }

    async fn sign_from(&mut self, from: usize, is_seamless: bool) {
        let Self {
            ingest,
            channel,
            running,
            kept,
            lead: Some((_, stamper)),
            writer: Some(writer),
            stamping_term,
            known_end_ms,
            ..
        } = self
        else {
            return;
        };
        let patience_ms = running.gauges().silence_ms() + PATIENCE_MS;
        for Kept { cut, is_signed, stored: on_disk, .. } in kept.range_mut(from..) {
            let signed = {
                let mut state = channel.state();
                if state.has_outlived(*stamping_term) {
                    return;
                }
                let closed_ms = state.time_ms().saturating_sub(since(cut.closed_at));
                let end_ms = stamper.next_start_ms().unwrap_or(0) + cut.segment.duration_ms();
                // What was kept of a burst is squeezed as it would have been on arrival.
                let arrival = if is_seamless && end_ms <= closed_ms + limits::LEAD_MS {
                    Arrival::Stored
                } else {
                    Arrival::Live { closed_ms, patience_ms }
                };
                let header = stamper.stamp(&cut.segment, arrival);
                state.note_stamp(&header);
                let Some(key) = &state.key else { return };
                key.sign(&channel.id, header)
            };
            (*is_signed, *known_end_ms) = (true, signed.end_ms());
            if u64::from(signed.duration_ms) < cut.segment.duration_ms() / 2 {
                running.gauges().rushed_at = Some(uptime());
            }
            // From the cache, recorders can pull it even if this node has no room.
            ingest.fetcher.remember(channel.id, signed.hash, cut.segment.bytes.clone());
            let stored = ingest
                .room
                .put(channel, &[(signed.clone(), cut.segment.bytes.clone())], Origin::Own)
                .await;
            if stored.is_err() {
                channel.add_unstored(signed.clone()).await;
            }
            if running.wants_parts(channel) {
                channel.live.push(writer.close(&signed, &cut.segment.bytes));
            } else {
                writer.skip(&signed);
                channel.live.relay().log = Log::default();
            }
            if stored.is_ok() {
                ingest.fetcher.forget_unwatched(channel, signed.hash);
                (cut.segment.bytes, *on_disk) = (Default::default(), Some((*signed).clone()));
            }
            let fate = {
                let mut state = channel.state();
                let slice_ms = state.slice_of(signed.start_ms);
                match (
                    state.has_help(),
                    state.owners(slice_ms).iter().any(|it| *it != ingest.net.node),
                ) {
                    (true, _) => "is kept only by other recorders",
                    (_, true) => {
                        "is kept only if old video gives up copies, as no recorder has room"
                    }
                    _ => "is being lost, as no recorder has room",
                }
            };
            running.gauges().unstored =
                stored.err().map(|error| format!("new video {fate}: {error}"));
            let slice = || clock::spell(channel.state().slice_of(signed.start_ms));
            tracing::debug!(channel = channel.name, slice = %slice(), segment = signed.start_ms, bytes = signed.size, "recorded");
            channel::announce(channel, signed).await;
        }
    }

    /// Stores the last leader's segments, as it may have died before anyone had pulled them.
    async fn rescue(&self, until: usize) {
        let recent: Vec<Signed<Header>> = {
            let state = self.channel.state();
            let headers =
                state.timeline().starting(state.now_ms().saturating_sub(2 * KEPT_MS)..u64::MAX);
            headers.rev().filter(|it| !state.ledger.holds(it.start_ms, &it.hash)).cloned().collect()
        };
        for header in recent {
            if let Some(kept) =
                self.kept.range(..until).find(|kept| kept.cut.segment.hash == header.hash)
            {
                let segment = [(header, kept.cut.segment.bytes.clone())];
                let _ = self.ingest.room.put(&self.channel, &segment, Origin::Copy).await;
            }
        }
    }

    async fn end(self, mut said: Option<String>) {
        if let Some((term, _)) = self.lead {
            channel::pulse(&self.channel, term, false).await;
        }
        self.running.gauges().leading = false;
        self.running.gauges().bit_rate = 0;
        if !self.running.finish.is_cancelled() {
            // A file that played to its end does not start again with the node.
            self.channel.state().feed = None;
            self.channel.save_or_complain().await;
            self.running.ended.cancel();
            if self.running.problem().is_some() {
                self.say_problem(&mut said);
            }
            tracing::info!(channel = self.channel.name, "the feed has ended");
        }
    }
}
