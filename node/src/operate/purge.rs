//! Carries erasures out on this node, and again whenever erased video comes back with a disk, a bucket or a backup.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
    time::Duration,
};

use derive_new::new;
use hindcast_proto::basics::{id::ChannelId, limits::WINDOW_MS};
use hindcast_storage::Store;
use parking_lot::Mutex;

use crate::{
    base::{error::Result, opening::Opening, tasks::Tasks},
    channel::Channel,
    convert::{Mp4Clips, Renditions},
    dvr::MediaFolder,
    ingest::Ingest,
    logbook::Bookkeeper,
    membership::{Channels, Enrolment, Remains},
    transfer::Fetcher,
    vod::Library,
};

/// Between looks while something is left, and otherwise.
const PAUSES: [Duration; 2] = [Duration::from_millis(500), Duration::from_secs(5)];

/// Where video is kept in memory.
#[derive(new)]
pub(crate) struct Caches {
    fetcher: Arc<Fetcher>,
    renditions: Arc<Renditions>,
    clips: Arc<Mp4Clips>,
}

#[derive(new)]
pub(crate) struct Purger {
    tasks: Tasks,
    store: Arc<Store>,
    opening: Arc<Opening>,
    channels: Arc<Channels>,
    enrolment: Arc<Enrolment>,
    ingest: Arc<Ingest>,
    library: Arc<Library>,
    bookkeeper: Arc<Bookkeeper>,
    caches: Arc<Caches>,
    media_folder: Arc<MediaFolder>,
    /// For each channel, the digest of the erasures that are carried out.
    #[new(default)]
    done: Mutex<HashMap<ChannelId, u64>>,
}

fn digest(channel: &Channel) -> u64 {
    let state = channel.state();
    let erasures = state.rulings().erasures_digest(&(0..u64::MAX));
    // The release of a hold can let an erasure take effect.
    if erasures == 0 { 0 } else { state.rulings().digest() }
}

impl Purger {
    /// The fingerprints of the orders that this node has on disk, and has carried out.
    pub(crate) fn obeyed(&self, channel: &Channel) -> Vec<u64> {
        let is_done = self.done.lock().get(&channel.id).copied() == Some(digest(channel));
        let is_saved = channel.has_saved_rulings() || !channel.is_stored();
        let state = channel.state();
        state
            .rulings()
            .orders()
            .filter(|it| is_saved && (is_done || it.is_hold()))
            .map(|it| it.fingerprint())
            .collect()
    }

    pub(crate) async fn run(self: Arc<Self>, channel: Arc<Channel>) {
        let (mut alarm, mut known, mut is_swept, mut clean) =
            (channel.alarm(), 0, false, HashSet::new());
        let (mut pause, mut has_failed) = (None, false);
        loop {
            let wanted = digest(&channel);
            if std::mem::replace(&mut known, wanted) != wanted {
                (is_swept, clean) = (false, HashSet::new());
                channel.replan();
                self.forget(&channel);
            }
            if wanted != 0 {
                self.opening.all().await;
                let outcome = Box::pin(self.purge(&channel, &mut clean, &mut is_swept)).await;
                let is_done = outcome.as_ref().is_ok_and(|it| *it);
                let had_failed = std::mem::replace(&mut has_failed, outcome.is_err());
                if let Some(error) = outcome.err().filter(|_| !had_failed) {
                    tracing::error!(
                        channel = channel.name,
                        "an erasure cannot be carried out yet: {error}"
                    );
                }
                let before = self.done.lock().insert(channel.id, if is_done { wanted } else { 0 });
                if is_done && before != Some(wanted) {
                    self.forget(&channel);
                }
                pause = Some(PAUSES[usize::from(is_done)]);
            }
            alarm.wait(PAUSES[0], pause).await;
        }
    }

    fn forget(&self, channel: &Channel) {
        let Caches { fetcher, renditions, clips } = &*self.caches;
        fetcher.forget_all();
        renditions.forget_all();
        clips.forget_all();
        channel.policy.traces.clear();
        channel.live.relay().log = Default::default();
    }

    /// `clean` has the slices that were found so, with what they had. Returns whether nothing is left.
    async fn purge(
        self: &Arc<Self>,
        channel: &Arc<Channel>,
        clean: &mut HashSet<(u64, u64, Vec<u64>)>,
        is_swept: &mut bool,
    ) -> Result<bool> {
        let (erased, is_deleted) = {
            let state = channel.state();
            (state.rulings().erased(), state.is_deleted())
        };
        if is_deleted {
            self.close(channel).await?;
        }
        let mut is_done = true;
        for slice in erased
            .iter()
            .flat_map(|it| channel.stored_near(it))
            .filter(|it| !clean.contains(it))
            .collect::<Vec<_>>()
        {
            match channel.purge(slice.0).await? {
                true => drop(clean.insert(slice)),
                false => is_done = false,
            }
        }
        if !*is_swept && channel.is_stored() {
            self.bookkeeper.purge(channel).await?;
        }
        *is_swept = channel.is_stored();
        let (recordings, rulings) = (channel.recordings(), channel.state().rulings().clone());
        let takes = Vec::from_iter(
            recordings.iter().flat_map(|it| it.takes().map(|(take, _)| take).chain(it.dropped())),
        );
        let subjects = Vec::from_iter(takes.iter().map(|it| it.item()).chain([channel.id]));
        let has_take = takes.iter().any(|it| {
            it.is_tainted(&rulings)
                && self.library.get(&it.item()).is_some_and(|it| it.held_bytes() > 0)
        });
        let has_object = self.store.litter().iter().any(|it| subjects.contains(&it.subject.id));
        // A disk that is away still has its share.
        Ok(is_done
            && self.media_folder.has_erased(channel)
            && !has_take
            && !has_object
            && self.store.disks().reports().iter().all(|it| it.fault.is_none()))
    }

    /// Ends the feed of a channel that is deleted, and frees its name. It is forgotten once no window could still have it.
    async fn close(self: &Arc<Self>, channel: &Arc<Channel>) -> Result<()> {
        if channel.intake().is_some() || channel.feed().is_some() {
            self.ingest.unpublish(channel).await?;
        }
        if channel.is_stored() && channel.has_saved_rulings() {
            self.store.forget_key(&channel.id)?;
        }
        let state = channel.state();
        if state.rulings().erasures().all(|it| it.at_ms + WINDOW_MS < state.horizon_ms()) {
            let (this, channel) = (self.clone(), channel.clone());
            self.tasks.spawn(async move {
                let _admin = this.channels.admin.lock().await;
                let _ = this.enrolment.forget(&channel, Remains::Deleted).await;
            });
        }
        Ok(())
    }
}
