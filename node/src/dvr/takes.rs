//! Looks after the takes: every recorder takes its share in them, the diary notes how far they have got, and those that may go
//! are deleted.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
    time::Duration,
};

use derive_new::new;
use futures::StreamExt;
use hindcast_proto::{
    basics::{clock::Uptime, signed::Signed},
    exchange::wire::ask,
    recording::{
        bookings::{self, Line, Recording, Stage, Take},
        keeper::Safety,
    },
    vod::item::ItemId,
};
use hindcast_storage::{Interest, Role};
use parking_lot::Mutex;

use super::{countdown, scribe::Scribe};
use crate::{
    access::Gates,
    api,
    base::{
        clock::{since, uptime},
        error::Result,
        opening::Opening,
        tasks::Tasks,
    },
    channel::{self, Channel},
    net::{CONTROL_DEADLINE, Net},
    vod::{Library, Opener, Shares},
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
pub(crate) struct Takes {
    net: Net,
    tasks: Tasks,
    opening: Arc<Opening>,
    gates: Arc<Gates>,
    library: Arc<Library>,
    shares: Arc<Shares>,
    opener: Arc<Opener>,
    scribe: Arc<Scribe>,
    /// Only for takes that are not yet safe, or not yet here.
    #[new(default)]
    findings: Mutex<HashMap<ItemId, Finding>>,
}

impl Takes {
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

    /// As it is counted now.
    async fn safety(&self, take: &Take) -> Safety {
        let Some(item) = self.library.get(&take.item()) else { return Safety::Lost };
        self.shares.count(&item).await;
        item.safety()
    }

    /// The takes that lack copies, by the last count and the recorders that are connected now.
    pub(crate) fn shortfall(&self, channel: &Channel) -> Option<Vec<ItemId>> {
        (channel.state().role() == Some(Role::Recorder)).then_some(())?;
        // A recorder that is full or whose disk has failed owns nothing, and its copy is missing all the same.
        let wanted = channel.state().keeper().possible_copies();
        let is_short = |id: &ItemId| {
            self.library
                .get(id)
                .is_none_or(|it| it.safety() < Safety::Safe || it.copies(|_| true) < wanted)
        };
        Some(channel.takes().into_iter().filter(is_short).collect())
    }

    /// Finds out which takes are safe. A member that is no recorder asks one.
    pub(crate) async fn review(&self, channel: &Channel) {
        let (mut short, mut safe) = (self.shortfall(channel), HashSet::from_iter(channel.takes()));
        for peer in channel.fellows().into_iter().take(AT_ONCE) {
            if short.is_none()
                && !safe.is_empty()
                && let Ok(items) =
                    self.net.request(peer, ask::Shortfall(channel.id), CONTROL_DEADLINE / 4).await
            {
                short = Some(items);
            }
        }
        match short {
            Some(short) => short.iter().for_each(|it| _ = safe.remove(it)),
            None => safe.clear(),
        }
        channel.note_safe(safe);
    }

    /// The recordings of some channels, with `safe` as it is now.
    pub(crate) async fn list(&self, channels: &[Arc<Channel>]) -> Vec<api::Recording> {
        futures::future::join_all(channels.iter().map(|it| self.review(it))).await;
        super::report::recordings(channels)
    }

    /// Notes what this node holds of the takes. One that is leaving closes those that it has handed over.
    async fn take_stock(&self, channel: &Channel) -> Result<()> {
        let (mut bytes, mut count, is_leaving) = (0, 0, channel.state().is_leaving());
        for item in channel
            .takes()
            .iter()
            .filter_map(|it| self.library.get(it))
            .filter(|it| it.is_counted())
        {
            match item.held_bytes() {
                0 if is_leaving => self.library.remove(&item).await?,
                held => (bytes, count) = (bytes + held, count + 1),
            }
        }
        channel.note_held_recordings(bytes, is_leaving && count == 0);
        Ok(())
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
        if !self.library.get(&id).is_some_and(|it| it.is_counted()) {
            let last = self.findings.lock().get(&id).copied();
            if last.is_some_and(|it| {
                !it.is_whole && since(it.at) < (it.at.since(it.since) / 2).min(SEARCH_MS)
            }) {
                return Ok(());
            }
            if let Ok(item) = self.opener.reach(&id.to_string()).await {
                self.shares.adopt(&item, channel, take.aired.end);
                item.want(Interest::Share).await?;
                self.library.hints.stir();
            }
        }
        if stage == Stage::Safe && self.library.get(&id).is_some() {
            self.findings.lock().remove(&id);
            return Ok(());
        }
        let safety = self.safety(take).await;
        let finding = self.note(take, safety > Safety::Lost);
        let reached = match safety {
            Safety::Safe => Stage::Safe,
            Safety::Placed => Stage::Copied,
            Safety::Short if since(finding.since) > COPYING_MS => Stage::Copied,
            Safety::Short | Safety::Lost => Stage::Made,
        };
        if reached > stage { self.advance(channel, take, reached).await } else { Ok(()) }
    }

    /// Drops the takes that others have taken the place of, once those are found to have their copies.
    async fn drop_surplus(&self, channel: &Arc<Channel>, recordings: &[Recording]) -> Result<()> {
        let is_tainted = |takes: &[&Signed<Take>]| {
            takes.iter().any(|it| it.is_tainted(channel.state().rulings()))
        };
        'takes: for (take, heirs) in bookings::surplus(recordings) {
            for heir in heirs.iter().filter(|it| it.failure.is_none()) {
                if self.safety(heir).await < Safety::Safe {
                    continue 'takes;
                }
            }
            // A take with erased video outranks the one that is to replace it, and that can come ahead of the erasure.
            if heirs.iter().any(|it| it.slot == take.slot && it.attempt < take.attempt)
                && !is_tainted(&heirs)
            {
                channel.state().expect_news();
                channel::refresh(channel, CONTROL_DEADLINE).await;
            }
            if !is_tainted(&heirs) {
                self.advance(channel, take, Stage::Dropped).await?;
            }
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
        let mut outcome = channel.add_notes(Vec::new()).await;
        let takes: Vec<_> = recordings
            .iter()
            .flat_map(Recording::takes)
            .filter(|(it, _)| it.failure.is_none())
            .collect();
        for (take, _) in &takes {
            self.gates.adopt(take.key, &channel.gate);
            if let Some(item) = self.library.get(&take.item()).filter(|it| it.is_counted()) {
                self.shares.adopt(&item, channel, take.aired.end);
                outcome = outcome.and(item.want(Interest::Share).await.map_err(Into::into));
            }
        }
        for take in recordings.iter().flat_map(Recording::dropped) {
            outcome = outcome.and(self.delete(take).await);
        }
        outcome = outcome.and(self.take_stock(channel).await);
        if channel.state().role() != Some(Role::Recorder)
            || channel.gate.check_own_recording(&channel.name).is_err()
        {
            return outcome;
        }
        let tended: Vec<_> =
            takes.into_iter().map(|(take, stage)| self.tend(channel, take, stage)).collect();
        let tended: Vec<_> =
            futures::stream::iter(tended).buffer_unordered(AT_ONCE).collect().await;
        self.review(channel).await;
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
        let (mut changes, mut others) = (channel.watch_recordings(), channel.watch());
        loop {
            let (recordings, role) = (changes.borrow_and_update().clone(), channel.state().role());
            if let Err(error) = self.round(channel, &recordings).await
                && channel.state().is_news(&error.to_string())
            {
                tracing::warn!(channel = channel.name, "a recording cannot be kept: {error}");
            }
            let now_ms = channel.state().now_ms();
            let is_busy = recordings
                .iter()
                .flat_map(Recording::takes)
                .any(|(it, stage)| stage < Stage::Safe && it.made_ms + 4 * COPYING_MS > now_ms);
            let is_busy = is_busy || channel.state().is_leaving();
            let has_new_role =
                async { while others.changed().await.is_ok() && channel.state().role() == role {} };
            tokio::select! {
                _ = changes.changed() => {}
                () = has_new_role => {}
                () = tokio::time::sleep(PAUSES[usize::from(!is_busy)]) => {}
            }
        }
    }
}
