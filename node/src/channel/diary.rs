//! A channel's diary on this node, the recordings that follow from it, and the video that those hold.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap, HashSet},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use futures::future::join_all;
use hindcast_proto::recording::bookings::PAGES;
use hindcast_proto::{
    basics::signed::Signed,
    exchange::wire::ask,
    recording::bookings::{self, Countdowns, Diary, Note, Recording, Slot, Take},
    vod::item::ItemId,
};
use hindcast_storage::Role;
use libp2p::PeerId;
use parking_lot::Mutex;
use tokio::sync::watch;

use super::{Channel, State};
use crate::base::error::Error;
use crate::{
    base::tasks::blocking,
    net::{self, Prospect},
};

/// So many members are told of a note, or asked before a recording is made. The rest hear of it later.
const ASKED: usize = 32;
const DEADLINE: Duration = Duration::from_secs(3);

#[derive(Default)]
pub(super) struct Bookings {
    diary: Mutex<Diary>,
    /// The digests of the pages that are on disk. The lock keeps writes in order.
    saved: Mutex<Vec<u64>>,
    plan: watch::Sender<Arc<Vec<Recording>>>,
    /// The items of the plan's takes, but for those that are dropped.
    items: Mutex<HashMap<ItemId, Purpose>>,
    countdowns: Mutex<Countdowns>,
    making: Mutex<BTreeSet<Slot>>,
    /// The episodes that wait for a repeat, each with the start of that.
    put_off: Mutex<BTreeMap<Slot, u64>>,
    /// The digest of all that is on disk, which can be read while a write hangs.
    stored: AtomicU64,
    /// What this node holds of the takes, and how many it keeps open, once that has been looked at.
    held: Mutex<(u64, bool)>,
    /// Those that had all their copies when they were last counted.
    safe: Mutex<HashSet<ItemId>>,
}

/// The recording that an item was made for.
#[derive(Clone, Copy)]
pub(crate) struct Purpose {
    pub slot: Slot,
    /// It was cancelled or deleted, and can be restored.
    pub is_removed: bool,
    /// It has video that is erased, and is being replaced.
    pub is_tainted: bool,
}

/// While it lasts, peers are told that this node is making a recording.
pub(crate) struct Making<'a>(&'a Channel, Slot);

impl Drop for Making<'_> {
    fn drop(&mut self) {
        self.0.bookings.making.lock().remove(&self.1);
    }
}

impl State {
    /// Whether the timeline has enough video in a take's gaps for another take to be better.
    pub(crate) fn has_more_than(&self, take: &Take) -> bool {
        if take.gaps.is_empty() {
            return false;
        }
        let within = |it: hindcast_proto::records::header::Header| {
            it.end_ms().min(take.aired.end).saturating_sub(it.start_ms.max(take.aired.start))
        };
        let covered_ms: u64 =
            self.ledger.sketch(take.aired.clone()).filter(|it| take.may_have(it)).map(within).sum();
        take.is_improved_by((take.aired.end - take.aired.start).saturating_sub(covered_ms))
    }
}

impl Channel {
    pub(crate) fn recordings(&self) -> Arc<Vec<Recording>> {
        self.bookings.plan.borrow().clone()
    }

    pub(crate) fn watch_recordings(&self) -> watch::Receiver<Arc<Vec<Recording>>> {
        self.bookings.plan.subscribe()
    }

    pub(crate) fn purpose_of(&self, item: &ItemId) -> Option<Purpose> {
        self.bookings.items.lock().get(item).copied()
    }

    pub(crate) fn with_countdowns<T>(&self, work: impl FnOnce(&mut Countdowns, &Diary) -> T) -> T {
        self.with_diary(|diary| work(&mut self.bookings.countdowns.lock(), diary))
    }

    pub(crate) async fn load_countdowns(self: &Arc<Self>) {
        let loaded = self.with_store(|channel, store| {
            store.countdowns().map(|it| *channel.bookings.countdowns.lock() = it)
        });
        self.complain(loaded.await);
    }

    pub(crate) async fn save_countdowns(self: &Arc<Self>) {
        let countdowns = self.bookings.countdowns.lock().clone();
        self.complain(self.with_store(move |_, store| store.save_countdowns(&countdowns)).await);
    }

    pub(crate) fn with_diary<T>(&self, read: impl FnOnce(&Diary) -> T) -> T {
        read(&self.bookings.diary.lock())
    }

    pub(super) fn diary_digest(&self) -> u64 {
        self.with_diary(Diary::digest)
    }

    /// Whether some of the diary is in memory alone, as the disk has failed.
    pub(crate) fn has_unstored_notes(&self) -> bool {
        self.policy.disk.fault().is_some() && self.stored_diary_digest() != self.diary_digest()
    }

    pub(super) fn stored_diary_digest(&self) -> u64 {
        self.bookings.stored.load(Relaxed)
    }

    /// The items of the recordings.
    pub(crate) fn takes(&self) -> Vec<ItemId> {
        self.bookings.items.lock().keys().copied().collect()
    }

    pub(crate) fn recordings_bytes(&self) -> u64 {
        self.bookings.held.lock().0
    }

    /// Whether a node that leaves has a share in any, or may have.
    pub(crate) fn holds_recordings(&self) -> bool {
        let is_rid = self.bookings.held.lock().1;
        !is_rid && !self.bookings.items.lock().is_empty()
    }

    /// `is_rid` says that the node is leaving, and has handed all over.
    pub(crate) fn note_held_recordings(&self, bytes: u64, is_rid: bool) {
        *self.bookings.held.lock() = (bytes, is_rid);
    }

    pub(crate) fn is_safe(&self, item: &ItemId) -> bool {
        self.bookings.safe.lock().contains(item)
    }

    pub(crate) fn note_safe(&self, items: HashSet<ItemId>) {
        *self.bookings.safe.lock() = items;
    }

    /// Whether this node may be the only one that knows of a booking or a recording.
    pub(crate) fn has_bookings(&self) -> bool {
        let is_own = self.with_diary(|diary| diary.notes().any(|it| it.author == self.net.node));
        let is_keeping = self.state().role != Some(Role::Viewer);
        (is_own || is_keeping)
            && self.gate.may_record(&self.net.node)
            && self.recordings().iter().any(|it| it.is_open_or_kept())
    }

    /// Whether a recorder that stays has this node's diary on its disk.
    pub(crate) async fn is_diary_passed_on(self: &Arc<Self>) -> bool {
        let recorders =
            Vec::from_iter(self.state().recorders().filter(|it| *it != self.net.node).take(ASKED));
        let ask = async |node| {
            tokio::time::timeout(DEADLINE, super::papers::fetch_papers(self, net::peer_id(&node)))
                .await
        };
        let said = join_all(recorders.into_iter().map(&ask)).await;
        let is_so =
            said.into_iter().flatten().flatten().any(|(_, digest)| digest == self.diary_digest());
        if !is_so {
            self.tell_of_change();
        }
        is_so
    }

    pub(super) fn is_news(&self, note: &Signed<Note>) -> bool {
        self.with_diary(|diary| diary.is_news(note))
    }

    pub(super) fn making(&self) -> Vec<Slot> {
        self.bookings.making.lock().iter().copied().collect()
    }

    pub(crate) fn begin_making(&self, slot: Slot) -> Making<'_> {
        self.bookings.making.lock().insert(slot);
        Making(self, slot)
    }

    pub(super) fn restore_diary(&self, notes: Vec<Signed<Note>>) {
        let mut stored = Diary::default();
        let _ = stored.merge(notes.iter().cloned());
        *self.bookings.saved.lock() = stored.page_digests();
        self.bookings.stored.store(stored.digest(), Relaxed);
        let _ = self.bookings.diary.lock().merge(notes);
    }

    /// Works the recordings out anew, after a change of the diary, the guide or the book.
    pub(crate) fn replan(&self) {
        let diary = self.bookings.diary.lock();
        if diary.digest() != 0 {
            let (guide, episodes) = self.programmes();
            let (no_guide, no_episodes) = Default::default();
            let mut plan = bookings::plan(
                &diary,
                guide.as_deref().map_or(&no_guide, |it| it),
                episodes.as_deref().map_or(&no_episodes, |it| it),
                |author| self.gate.is_revoked(author),
            );
            let put_off = self.bookings.put_off.lock().clone();
            plan.iter_mut()
                .for_each(|it| it.not_before_ms = put_off.get(&it.slot).copied().unwrap_or(0));
            let rulings = &self.state().rulings.clone();
            let items = plan.iter().flat_map(|it| {
                let (slot, is_removed) = (it.slot, it.removed.is_some());
                it.takes().map(move |(take, _)| {
                    (
                        take.item(),
                        Purpose { slot, is_removed, is_tainted: take.is_tainted(rulings) },
                    )
                })
            });
            *self.bookings.items.lock() = items.collect();
            self.bookings.plan.send_replace(Arc::new(plan));
            self.hold();
        }
    }

    /// Has some episodes wait for a repeat, each with the start of that, and no others.
    pub(crate) fn put_off(&self, episodes: BTreeMap<Slot, u64>) {
        if std::mem::replace(&mut *self.bookings.put_off.lock(), episodes.clone()) != episodes {
            self.replan();
        }
    }

    /// Keeps the window open for as long as a recording needs its video.
    pub(crate) fn hold(&self) {
        let (recordings, mut state) = (self.recordings(), self.state());
        let holds = recordings
            .iter()
            .filter_map(|it| it.hold_ms(state.time_ms(), |take| state.has_more_than(take)));
        let hold_ms = holds.min();
        if std::mem::replace(&mut state.hold_ms, hold_ms) != hold_ms {
            state.slide(0);
        }
    }

    /// Takes authentic notes in, and returns once they are on disk. With none, it only makes up for a
    /// write that has failed.
    pub(crate) async fn add_notes(
        self: &Arc<Self>,
        notes: Vec<Signed<Note>>,
    ) -> crate::base::error::Result<()> {
        let is_news = !notes.is_empty();
        let merged =
            self.bookings.diary.lock().merge(notes).map_err(|it| Error::Conflict(it.to_string()));
        if is_news {
            self.replan();
            self.notify();
        }
        if self.stored_diary_digest() == self.diary_digest() {
            return merged;
        }
        let saved = self.with_store(|channel, store| {
            let mut saved = channel.bookings.saved.lock();
            saved.resize(PAGES, 0);
            for page in channel.with_diary(|diary| diary.pages_unlike(&saved)) {
                let (digests, notes) = channel.with_diary(|it| (it.page_digests(), it.page(page)));
                store.save_notes(page, &notes)?;
                channel.bookings.stored.fetch_xor(
                    std::mem::replace(&mut saved[page], digests[page]) ^ digests[page],
                    Relaxed,
                );
            }
            Ok(())
        });
        saved.await?;
        merged
    }

    /// The other recorders, those that are connected first.
    pub(crate) fn fellows(&self) -> Vec<PeerId> {
        let nodes = Vec::from_iter(self.state().roster().members().map(|(node, ..)| node));
        let others = nodes.iter().filter(|it| **it != self.net.node);
        let (mut peers, book) = (Vec::from_iter(others.map(net::peer_id)), self.net.peers());
        peers.sort_by_key(|it| book.prospect(it) != Prospect::Connected);
        peers.truncate(ASKED);
        peers
    }

    /// Tells the other recorders of a note. Returns how many have it on disk.
    pub(crate) async fn tell(&self, note: Signed<Note>) -> usize {
        let tell = async |peer| {
            let request = self.net.request(peer, ask::Note(self.id, vec![note.clone()]), DEADLINE);
            matches!(tokio::time::timeout(DEADLINE, request).await, Ok(Ok(())))
        };
        let told = join_all(self.fellows().into_iter().map(&tell)).await;
        self.tell_of_change();
        told.into_iter().filter(|it| *it).count()
    }

    /// Catches up with the other recorders' papers. Returns the recordings that they are making.
    pub(crate) async fn confer(self: &Arc<Self>) -> Vec<Slot> {
        let ask = async |peer| {
            tokio::time::timeout(DEADLINE, super::papers::fetch_papers(self, peer))
                .await
                .unwrap_or_default()
                .unwrap_or_default()
                .0
        };
        join_all(self.fellows().into_iter().map(&ask)).await.concat()
    }
}

/// Takes notes from a peer that may record the channel.
pub(crate) async fn answer_notes(
    channel: &Arc<Channel>,
    peer: PeerId,
    notes: Vec<Signed<Note>>,
) -> Option<()> {
    channel.is_stored().then_some(())?;
    let id = channel.id;
    let Some(notes) =
        blocking(move || notes.iter().all(|it| it.is_authentic(&id)).then_some(notes)).await
    else {
        channel.net.ban(peer, "a forged booking").await;
        return None;
    };
    channel.add_notes(notes).await.ok()
}
