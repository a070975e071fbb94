//! Looks after the takes: every recorder seeds them, their copies are counted, and those that may go
//! are deleted.

use std::{collections::HashMap, sync::Arc, time::Duration};

use derive_new::new;
use futures::StreamExt;
use hindcast_proto::{
    basics::{clock::Uptime, signed::Signed},
    recording::bookings::{self, Line, Recording, Stage, Take},
    vod::item::ItemId,
};
use hindcast_storage::{Interest, Role};
use parking_lot::Mutex;

use super::{countdown, scribe::Scribe};
use crate::{
    access::Gates,
    base::{
        clock::{since, uptime},
        error::Result,
        opening::Opening,
        tasks::Tasks,
    },
    channel::Channel,
    vod::{Library, Opener, Swarms},
};

/// The pause between looks while a take lacks copies, and otherwise.
const PAUSES: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(10)];
/// A take of which no whole copy could be found for this long is made again.
const LOST_MS: u64 = 15_000;
/// A take that has been whole for this long counts as finished, though a recorder has not copied it.
const COPYING_MS: u64 = 30_000;
/// An item that cannot be found is looked for again after half the time since, and at least this often.
const SEARCH_MS: u64 = 300_000;
const AT_ONCE: usize = 4;

/// What was last found of a take.
#[derive(Clone, Copy)]
struct Finding {
    is_whole: bool,
    /// Since when it has been so, and when it was last looked at.
    since: Uptime,
    at: Uptime,
}

#[derive(new)]
pub(crate) struct Keeper {
    tasks: Tasks,
    opening: Arc<Opening>,
    gates: Arc<Gates>,
    library: Arc<Library>,
    swarms: Arc<Swarms>,
    opener: Arc<Opener>,
    scribe: Arc<Scribe>,
    /// Only for takes that are not yet safe, or not yet here.
    #[new(default)]
    findings: Mutex<HashMap<ItemId, Finding>>,
}

impl Keeper {
    pub(super) fn is_lost(&self, take: &Take) -> bool {
        self.findings
            .lock()
            .get(&take.item())
            .is_some_and(|it| !it.is_whole && it.at.since(it.since) > LOST_MS)
    }

    fn note(&self, take: &Take, is_whole: bool) -> Finding {
        let (mut findings, at) = (self.findings.lock(), uptime());
        let since = findings
            .get(&take.item())
            .filter(|it| it.is_whole == is_whole)
            .map_or(at, |it| it.since);
        *findings.entry(take.item()).insert_entry(Finding { is_whole, since, at }).get()
    }

    /// The copies that a take can have on the recorders that are there, and on those too that are away.
    fn wanted(&self, channel: &Channel) -> [usize; 2] {
        let (nodes, away, replicas) = {
            let state = channel.state();
            let has_room = state
                .roster()
                .members()
                .filter(|(_, offer, _)| offer.weight > 0 && !offer.is_full());
            let nodes: Vec<_> = has_room.map(|(node, ..)| node).collect();
            (nodes, state.roster().absent().count(), usize::from(state.settings().replicas))
        };
        let here = nodes.len();
        [here, here + away].map(|it| it.clamp(1, replicas))
    }

    async fn copies(&self, take: &Take) -> usize {
        match self.library.get(&take.item()) {
            Some(item) => self.swarms.count_copies(&item).await,
            None => 0,
        }
    }

    async fn advance(
        &self,
        channel: &Arc<Channel>,
        take: &Signed<Take>,
        stage: Stage,
    ) -> Result<()> {
        self.scribe.write(channel, Line::Take(take.clone().into(), stage)).await.map(drop)
    }

    /// Seeds a take, and notes how far it has got.
    async fn tend(
        self: &Arc<Self>,
        channel: &Arc<Channel>,
        take: &Signed<Take>,
        stage: Stage,
    ) -> Result<()> {
        let id = take.item();
        // This node has ended it while it was cut off. The others keep theirs.
        if self.library.follow(id).ok() != Some(id) {
            return Ok(());
        }
        if !self.library.get(&id).is_some_and(|it| it.is_kept()) {
            let last = self.findings.lock().get(&id).copied();
            if last.is_some_and(|it| {
                !it.is_whole && since(it.at) < (it.at.since(it.since) / 2).min(SEARCH_MS)
            }) {
                return Ok(());
            }
            if let Ok(item) = self.opener.reach(&id.to_string()).await {
                item.want(Interest::Share).await?;
                self.library.hints.stir();
            }
        }
        if stage == Stage::Safe && self.library.get(&id).is_some() {
            self.findings.lock().remove(&id);
            return Ok(());
        }
        let (copies, [here, all]) = (self.copies(take).await, self.wanted(channel));
        let finding = self.note(take, copies > 0);
        let reached = match copies {
            _ if copies >= all => Stage::Safe,
            1.. if copies >= here || since(finding.since) > COPYING_MS => Stage::Copied,
            _ => Stage::Made,
        };
        if reached > stage { self.advance(channel, take, reached).await } else { Ok(()) }
    }

    /// Drops the takes that others have taken the place of, once those are found to have their copies.
    async fn drop_surplus(&self, channel: &Arc<Channel>, recordings: &[Recording]) -> Result<()> {
        'takes: for (take, heirs) in bookings::surplus(recordings) {
            for heir in heirs.iter().filter(|it| it.failure.is_none()) {
                if self.copies(heir).await < self.wanted(channel)[1] {
                    continue 'takes;
                }
            }
            self.advance(channel, take, Stage::Dropped).await?;
        }
        Ok(())
    }

    async fn delete(&self, take: &Take) -> Result<()> {
        self.findings.lock().remove(&take.item());
        let Some(item) = self
            .library
            .get(&take.item())
            .filter(|it| self.library.follow(it.id).is_ok_and(|id| id == it.id))
        else {
            return Ok(());
        };
        tracing::info!(item = item.card.title, id = %item.id, "deleted, as its recording no longer needs it");
        let library = self.library.clone();
        // Its maker also tells the nodes that keep it without being members.
        self.tasks
            .whole(async move {
                if item.key().is_some() {
                    library.withdraw(&item).await
                } else {
                    library.remove(&item).await
                }
            })
            .await
    }

    async fn round(
        self: &Arc<Self>,
        channel: &Arc<Channel>,
        recordings: &[Recording],
    ) -> Result<()> {
        channel.hold();
        let mut outcome = channel.add_notes(Vec::new()).await.map_err(Into::into);
        let takes: Vec<_> = recordings
            .iter()
            .flat_map(Recording::takes)
            .filter(|(it, _)| it.failure.is_none())
            .collect();
        takes.iter().for_each(|(it, _)| self.gates.adopt(it.key, &channel.gate));
        for take in recordings.iter().flat_map(Recording::dropped) {
            outcome = outcome.and(self.delete(take).await);
        }
        if channel.state().role != Some(Role::Recorder)
            || channel.gate.check_own_recording(&channel.name).is_err()
        {
            return outcome;
        }
        let tended: Vec<_> =
            takes.into_iter().map(|(take, stage)| self.tend(channel, take, stage)).collect();
        let tended: Vec<_> =
            futures::stream::iter(tended).buffer_unordered(AT_ONCE).collect().await;
        tended
            .into_iter()
            .fold(outcome, Result::and)
            .and(self.drop_surplus(channel, recordings).await)
    }

    pub(crate) async fn run(self: Arc<Self>, channel: Arc<Channel>) {
        let _ = channel.watch_recordings().wait_for(|all| !all.is_empty()).await;
        self.opening.all().await;
        tokio::join!(self.keep(&channel), countdown::run(&channel, &self.scribe));
    }

    async fn keep(self: &Arc<Self>, channel: &Arc<Channel>) {
        let mut changes = channel.watch_recordings();
        loop {
            let recordings = changes.borrow_and_update().clone();
            if let Err(error) = self.round(channel, &recordings).await
                && channel.state().health.is_news(&error.to_string())
            {
                tracing::warn!(channel = channel.name, "a recording cannot be kept: {error}");
            }
            let now_ms = channel.state().now_ms();
            let is_busy = recordings
                .iter()
                .flat_map(Recording::takes)
                .any(|(it, stage)| stage < Stage::Safe && it.made_ms + 4 * COPYING_MS > now_ms);
            let _ = tokio::time::timeout(PAUSES[usize::from(!is_busy)], changes.changed()).await;
        }
    }
}
