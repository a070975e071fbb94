//! A channel's diary on this node, the recordings that follow from it, and the video that those hold.

use std::{
    collections::{BTreeSet, HashMap},
    sync::Arc,
    time::Duration,
};

use futures::future::join_all;
use hindcast_proto::{
    basics::signed::Signed,
    exchange::wire::{Request, Response},
    recording::bookings::{self, Countdowns, Diary, Note, Recording, Slot, Take},
    vod::item::ItemId,
};
use hindcast_storage::Error as StoreError;
use libp2p::PeerId;
use parking_lot::Mutex;
use tokio::sync::watch;

use super::{Channel, State};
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
    /// The digest of the diary that is on disk. The lock keeps writes in order.
    saved: Mutex<u64>,
    plan: watch::Sender<Arc<Vec<Recording>>>,
    /// The items of the plan's takes, but for those that are dropped.
    items: Mutex<HashMap<ItemId, Purpose>>,
    countdowns: Mutex<Countdowns>,
    making: Mutex<BTreeSet<Slot>>,
}

/// The recording that an item was made for.
#[derive(Clone, Copy)]
pub(crate) struct Purpose {
    pub slot: Slot,
    /// It was cancelled or deleted, and can be restored.
    pub is_removed: bool,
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
        let covered_ms: u64 = self.ledger.sketch(take.aired.clone()).map(within).sum();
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

    pub(super) fn is_news(&self, note: &Signed<Note>) -> bool {
        self.with_diary(|diary| diary.is_news(note))
    }

    pub(super) fn notes_unless(&self, digest: u64) -> Vec<Signed<Note>> {
        self.with_diary(|diary| {
            diary.notes().take_while(|_| diary.digest() != digest).cloned().collect()
        })
    }

    pub(super) fn making(&self) -> Vec<Slot> {
        self.bookings.making.lock().iter().copied().collect()
    }

    pub(crate) fn begin_making(&self, slot: Slot) -> Making<'_> {
        self.bookings.making.lock().insert(slot);
        Making(self, slot)
    }

    pub(super) fn restore_diary(&self, notes: Vec<Signed<Note>>) {
        self.bookings.diary.lock().merge(notes);
        *self.bookings.saved.lock() = self.diary_digest();
    }

    /// Works the recordings out anew, after a change of the diary, the guide or the book.
    pub(crate) fn replan(&self) {
        let diary = self.bookings.diary.lock();
        if diary.digest() != 0 {
            let (guide, episodes) = self.state().programmes();
            let (no_guide, no_episodes) = Default::default();
            let plan = bookings::plan(
                &diary,
                guide.as_deref().map_or(&no_guide, |it| it),
                episodes.as_deref().map_or(&no_episodes, |it| it),
                |author| self.gate.is_revoked(author),
            );
            let items = plan.iter().flat_map(|it| {
                let purpose = Purpose { slot: it.slot, is_removed: it.removed.is_some() };
                it.takes().map(move |(take, _)| (take.item(), purpose))
            });
            *self.bookings.items.lock() = items.collect();
            self.bookings.plan.send_replace(Arc::new(plan));
            self.hold();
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

    /// Takes authentic notes in, and returns once the diary is on disk. With none, it only makes up
    /// for a write that has failed.
    pub(crate) async fn add_notes(
        self: &Arc<Self>,
        notes: Vec<Signed<Note>>,
    ) -> Result<(), StoreError> {
        if !notes.is_empty() {
            self.bookings.diary.lock().merge(notes);
            self.replan();
        }
        self.with_store(|channel, store| {
            let mut saved = channel.bookings.saved.lock();
            let (digest, notes) = (channel.diary_digest(), channel.notes_unless(*saved));
            if digest != *saved {
                store.save_diary(&notes)?;
                *saved = digest;
            }
            Ok(())
        })
        .await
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
            let request =
                self.net.request(peer, Request::Note(self.id, vec![note.clone()]), DEADLINE);
            matches!(tokio::time::timeout(DEADLINE, request).await, Ok(Ok(Response::Done)))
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
        };
        join_all(self.fellows().into_iter().map(&ask)).await.concat()
    }
}

/// Takes notes from a peer that may record the channel.
pub(crate) async fn answer_notes(
    channel: &Arc<Channel>,
    peer: PeerId,
    notes: Vec<Signed<Note>>,
) -> Option<Response> {
    channel.is_stored().then_some(())?;
    let id = channel.id;
    let Some(notes) =
        blocking(move || notes.iter().all(|it| it.is_authentic(&id)).then_some(notes)).await
    else {
        channel.net.ban(peer, "a forged booking").await;
        return None;
    };
    channel.add_notes(notes).await.ok().map(|()| Response::Done)
}
