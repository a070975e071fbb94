//! Keeps what a channel has besides its video, on disk and in step with peers: its guide with the
//! episodes, its place in a line-up, and its diary.

use std::sync::Arc;

use hindcast_proto::{
    basics::signed::Signed,
    exchange::wire::{Papers, Request, Response},
    recording::bookings::Slot,
    records::{guide::Guide, lineup::Station},
};
use hindcast_storage::{ChannelStore, Error as StoreError, Listings};
use libp2p::PeerId;

use super::Channel;
use crate::{
    base::tasks::blocking,
    net::{self, CONTROL_DEADLINE},
};

/// Puts a record in the place of an earlier revision. Returns whether it was later.
fn keep_later<T>(
    known: &mut Option<Arc<Signed<T>>>,
    new: Option<Signed<T>>,
    revision: fn(&T) -> u64,
) -> bool {
    let new = new.filter(|new| known.as_ref().is_none_or(|old| revision(old) < revision(new)));
    new.map(|new| *known = Some(Arc::new(new))).is_some()
}

fn later<T: Clone>(
    own: &Option<Arc<Signed<T>>>,
    than: u64,
    revision: fn(&T) -> u64,
) -> Option<Signed<T>> {
    own.as_deref().filter(|it| revision(it) > than).cloned()
}

impl Channel {
    pub(crate) fn guide(&self) -> Option<Arc<Signed<Guide>>> {
        self.state().guide.clone()
    }

    pub(crate) fn station(&self) -> Option<Arc<Signed<Station>>> {
        self.state().station.clone()
    }

    /// Takes those that are later than the ones here. Returns which did so.
    fn take(&self, papers: &mut Papers) -> [bool; 3] {
        let state = &mut *self.state();
        [
            keep_later(&mut state.guide, papers.guide.take(), Guide::revision),
            keep_later(&mut state.episodes, papers.episodes.take(), |it| it.revision),
            keep_later(&mut state.station, papers.station.take(), |it| it.revision),
        ]
    }

    fn write(
        &self,
        store: &ChannelStore,
        [guide, episodes, station]: [bool; 3],
    ) -> Result<(), StoreError> {
        let _in_order = self.saving.lock();
        let own = {
            let state = self.state();
            (state.guide.clone(), state.episodes.clone(), state.station.clone())
        };
        own.0.filter(|_| guide).map_or(Ok(()), |it| store.save_guide(&it))?;
        own.1.filter(|_| episodes).map_or(Ok(()), |it| store.save_episodes(&it))?;
        own.2.filter(|_| station).map_or(Ok(()), |it| store.save_station(&it))
    }

    /// Takes verified papers in, but for those of which a later one is here.
    pub(crate) async fn file(self: &Arc<Self>, mut papers: Papers) {
        let changed = self.take(&mut papers);
        if changed.contains(&true) {
            self.complain(
                self.with_store(move |channel, store| channel.write(store, changed)).await,
            );
            self.replan();
        }
        if !papers.notes.is_empty() {
            self.complain(self.add_notes(papers.notes).await);
        }
    }

    /// Brings the store and the state up to date with each other.
    pub(super) async fn load_papers(self: &Arc<Self>) {
        let loaded = self.with_store(|channel, store| {
            channel.state().listings = store.listings()?;
            let mut papers = store.papers()?;
            let is_saved = channel.take(&mut papers);
            channel.restore_diary(papers.notes);
            channel.write(store, is_saved.map(|it| !it))
        });
        self.complain(loaded.await);
        self.replan();
    }

    pub(crate) async fn set_listings(
        self: &Arc<Self>,
        listings: Option<Listings>,
    ) -> Result<(), StoreError> {
        self.with_store(move |channel, store| {
            store.save_listings(&listings).map(|()| channel.state().listings = listings)
        })
        .await
    }

    /// What a peer lacks that has these revisions, and a diary with this digest.
    pub(crate) fn papers_after(
        &self,
        [guide, episodes, station]: [u64; 3],
        diary: Option<u64>,
    ) -> Papers {
        let state = self.state();
        let (guide, episodes, station) = (
            later(&state.guide, guide, Guide::revision),
            later(&state.episodes, episodes, |it| it.revision),
            later(&state.station, station, |it| it.revision),
        );
        drop(state);
        let has_room = guide.is_none() && episodes.is_none();
        let notes =
            diary.filter(|_| has_room).map(|digest| self.notes_unless(digest)).unwrap_or_default();
        Papers { guide, episodes, station, notes, making: self.making() }
    }
}

/// Fetches a peer's papers that are later than this node's. Returns the recordings that it is making.
pub(crate) async fn fetch_papers(channel: &Arc<Channel>, peer: PeerId) -> Vec<Slot> {
    let may_record = net::node_id(&peer).is_some_and(|it| channel.gate.may_record(&it));
    let (id, mut making) = (channel.id, Vec::new());
    for _ in 0..2 {
        // A node that only plays the channel has no use for its episodes and its diary.
        let (revisions, is_member) = {
            let state = channel.state();
            let episodes = state.episodes.as_ref().map_or(0, |it| it.revision);
            let revisions = [
                state.guide.as_ref().map_or(0, |it| it.revision()),
                if state.role.is_some() { episodes } else { u64::MAX },
                state.station.as_ref().map_or(0, |it| it.revision),
            ];
            (revisions, state.role.is_some())
        };
        let diary = (is_member && may_record).then(|| channel.diary_digest());
        let request = Request::Papers { channel: id, revisions, diary };
        let answer = channel.net.request(peer, request, 3 * CONTROL_DEADLINE).await;
        let Ok(Response::Papers(papers)) = answer else { break };
        let mut papers = *papers;
        papers.notes.retain(|it| diary.is_some() && channel.is_news(it));
        making = std::mem::take(&mut papers.making);
        let has_more = is_member && (papers.guide.is_some() || papers.episodes.is_some());
        if papers == Papers::default() {
            break;
        }
        let descriptor = channel.state().descriptor.clone();
        let check = move || {
            let is_authentic = papers.guide.iter().all(|it| descriptor.vouches_for(it))
                && papers.episodes.iter().all(|it| descriptor.vouches_for(it))
                && papers.station.iter().all(|it| descriptor.vouches_for(it))
                && papers.notes.iter().all(|it| it.is_authentic(&id));
            is_authentic.then_some(papers)
        };
        match blocking(check).await {
            Some(papers) => channel.file(papers).await,
            None => channel.net.ban(peer, "a forged guide or booking").await,
        }
        if !has_more {
            break;
        }
    }
    making
}
