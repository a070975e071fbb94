//! Finds where in the timeline the kept segments go, when this node takes the lead.

use std::{ops::Range, time::Duration};

use hindcast_proto::{
    basics::{clock::Uptime, limits, signed::Signed},
    media::{self, Left, Segment, TICKS_PER_MS},
    recording::{
        burst::Cut,
        stamp::Stamper,
        takeover::{self, Join, KEPT_MS},
    },
    records::header::Header,
};
use tokio::time::timeout;

use super::{Kept, Leader};
use crate::{
    base::{clock::since, tasks::blocking},
    channel::State,
};

/// How long a takeover waits for the last leader's newest segment, to compare frames with it.
const NEWEST_PATIENCE: Duration = Duration::from_millis(1500);
/// How long a source waits for the newest video to be signed at its corrected time.
const REDATING_MS: u64 = 10_000;
/// A burst that is passed on this long after another source last had a feed came while no source
/// was recording. All of it is new, however far back it is dated.
const OFF_AIR_MS: u64 = 6000;
/// A feed from a server is compared with so many of the newest segments.
const COMPARED: usize = 12;

impl Leader {
    /// Gets back the bytes that it let go of while it led, as it needs those to find its place again.
    pub(super) async fn read_back(&mut self) {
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

    /// Whether equal segments mean one feed. Otherwise they are a file that is sent again.
    fn may_share_feed(&self, state: &State) -> bool {
        let opened_at =
            self.kept.front().map(|kept| Uptime(kept.cut.closed_at.0.saturating_sub(KEPT_MS)));
        self.start.may_repeat || self.rival_at(state) > opened_at
    }

    fn segments(&self) -> Vec<&Segment> {
        self.kept.iter().map(|kept| &kept.cut.segment).collect()
    }

    pub(super) fn align(&mut self) {
        let state = self.channel.state();
        let aligned = self
            .may_share_feed(&state)
            .then(|| takeover::align(state.timeline(), &self.segments()));
        drop(state);
        aligned.flatten().into_iter().for_each(|(place, parts)| self.replace(place, parts));
    }

    /// Whether the feed has yet to get past what is recorded, by its frames. A server's segments come
    /// seconds apart, and two remuxes of them have no hash in common to show that by.
    pub(super) async fn is_behind(&self) -> bool {
        let headers: Vec<Signed<Header>> = {
            let state = self.channel.state();
            let is_open = self.running.gauges().pause_ms > 0 && self.is_apart(&state);
            let recent =
                state.timeline().starting(state.now_ms().saturating_sub(KEPT_MS)..u64::MAX);
            recent.rev().take(if is_open { COMPARED } else { 0 }).cloned().collect()
        };
        let compare = async {
            for (back, header) in headers.iter().enumerate() {
                let (last, bytes) = (
                    self.kept.back()?.cut.segment.clone(),
                    self.ingest.fetcher.segment(&self.channel, header).await?,
                );
                match blocking(move || media::between(&last, Some(&bytes), None)).await {
                    Left::All => {}
                    left => return Some(back > 0 || left == Left::Nothing),
                }
            }
            None
        };
        timeout(NEWEST_PATIENCE, compare).await == Ok(Some(true))
    }

    /// Whether the feed may be the timeline's, though they have no segment in common.
    fn is_apart(&self, state: &State) -> bool {
        self.may_share_feed(state)
            && takeover::join(state.timeline(), &self.segments()) == Join::Break
    }

    pub(super) async fn graft(&mut self) {
        let header = {
            let state = self.channel.state();
            state.timeline().newest().filter(|_| self.is_apart(&state)).cloned()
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
    pub(super) fn plan(&self) -> Option<(Stamper, usize, bool)> {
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
}
