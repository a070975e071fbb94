//! Keeps what a channel has besides its video, on disk and in step with peers: its guide with the
//! episodes, its place in a line-up, its supply and its diary.

use std::sync::Arc;

use hindcast_proto::{
    basics::signed::Signed,
    exchange::wire::{Papers, ask},
    recording::bookings::{Diary, PAGES, Slot},
    records::{episodes::Episodes, guide::Guide, lineup::Station, supply::Supply},
};
use hindcast_storage::{ChannelStore, Error as StoreError, Listings};
use libp2p::PeerId;

use super::Channel;
use crate::{
    base::tasks::blocking,
    net::{self, CONTROL_DEADLINE},
};

pub(crate) type Programmes = (Option<Arc<Signed<Guide>>>, Option<Arc<Signed<Episodes>>>);

#[derive(Default)]
pub(super) struct Held {
    guide: Option<Arc<Signed<Guide>>>,
    episodes: Option<Arc<Signed<Episodes>>>,
    station: Option<Arc<Signed<Station>>>,
    supply: Option<Arc<Signed<Supply>>>,
    /// Where this node reads the guide from, and why that last failed or what it left out.
    listings: Option<Listings>,
    listings_fault: Option<String>,
}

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
        self.papers.lock().guide.clone()
    }

    pub(crate) fn station(&self) -> Option<Arc<Signed<Station>>> {
        self.papers.lock().station.clone()
    }

    pub(crate) fn supply(&self) -> Option<Arc<Signed<Supply>>> {
        self.papers.lock().supply.clone()
    }

    /// The guide, and the episodes if they are those of its revision.
    pub(crate) fn programmes(&self) -> Programmes {
        let held = self.papers.lock();
        let revision = held.guide.as_ref().map(|it| it.revision());
        (held.guide.clone(), held.episodes.clone().filter(|it| Some(it.revision) == revision))
    }

    pub(crate) fn listings(&self) -> Option<Listings> {
        self.papers.lock().listings.clone()
    }

    pub(crate) fn listings_fault(&self) -> Option<String> {
        self.papers.lock().listings_fault.clone()
    }

    /// Returns whether that is news.
    pub(crate) fn note_listings_fault(&self, fault: Option<String>) -> bool {
        std::mem::replace(&mut self.papers.lock().listings_fault, fault.clone()) != fault
    }

    /// Those of the guide, its episodes, the station and the supply, or 0.
    pub(super) fn revisions(&self) -> [u64; 4] {
        let held = self.papers.lock();
        [
            held.guide.as_ref().map_or(0, |it| it.revision()),
            held.episodes.as_ref().map_or(0, |it| it.revision),
            held.station.as_ref().map_or(0, |it| it.revision),
            held.supply.as_ref().map_or(0, |it| it.revision),
        ]
    }

    /// Takes those that are later than the ones here. Returns which did so.
    fn take(&self, papers: &mut Papers) -> [bool; 4] {
        let held = &mut *self.papers.lock();
        [
            keep_later(&mut held.guide, papers.guide.take(), Guide::revision),
            keep_later(&mut held.episodes, papers.episodes.take(), |it| it.revision),
            keep_later(&mut held.station, papers.station.take(), |it| it.revision),
            keep_later(&mut held.supply, papers.supply.take(), |it| it.revision),
        ]
    }

    fn write(
        &self,
        store: &ChannelStore,
        [guide, episodes, station, supply]: [bool; 4],
    ) -> Result<(), StoreError> {
        let _in_order = self.saving.lock();
        let own = {
            let held = self.papers.lock();
            (held.guide.clone(), held.episodes.clone(), held.station.clone(), held.supply.clone())
        };
        own.0.filter(|_| guide).map_or(Ok(()), |it| store.save_guide(&it))?;
        own.1.filter(|_| episodes).map_or(Ok(()), |it| store.save_episodes(&it))?;
        own.2.filter(|_| station).map_or(Ok(()), |it| store.save_station(&it))?;
        own.3.filter(|_| supply).map_or(Ok(()), |it| store.save_supply(&it))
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
        if !papers.notes.is_empty()
            && let Err(error) = self.add_notes(papers.notes).await
            && self.state().health.is_news(&error.to_string())
        {
            tracing::error!(channel = self.name, "{error}");
        }
    }

    /// Brings the store and the state up to date with each other.
    pub(super) async fn load_papers(self: &Arc<Self>) {
        let loaded = self.with_store(|channel, store| {
            channel.papers.lock().listings = store.listings()?;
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
            store.save_listings(&listings).map(|()| channel.papers.lock().listings = listings)
        })
        .await
    }

    /// What a peer lacks that has these revisions, and a diary with these digests.
    pub(crate) fn papers_after(
        &self,
        [guide, episodes, station, supply]: [u64; 4],
        diary: Option<(usize, Vec<u64>)>,
    ) -> Papers {
        let held = self.papers.lock();
        let (guide, episodes, station, supply) = (
            later(&held.guide, guide, Guide::revision),
            later(&held.episodes, episodes, |it| it.revision),
            later(&held.station, station, |it| it.revision),
            later(&held.supply, supply, |it| it.revision),
        );
        drop(held);
        let has_room = guide.is_none() && episodes.is_none() && supply.is_none();
        let (notes, next_page) = match diary {
            Some((from, digests)) if has_room => {
                self.with_diary(|it| it.notes_unlike(&digests, from))
            }
            diary => (Vec::new(), diary.map(|(from, _)| from)),
        };
        Papers {
            guide,
            episodes,
            station,
            supply,
            notes,
            next_page,
            stored: self.stored_diary_digest(),
            making: self.making(),
        }
    }
}

/// Fetches a peer's papers that are later than this node's. If it answers, this returns the recordings that it
/// is making, and the digest of the diary on its disk.
pub(crate) async fn fetch_papers(channel: &Arc<Channel>, peer: PeerId) -> Option<(Vec<Slot>, u64)> {
    let may_record = net::node_id(&peer).is_some_and(|it| channel.gate.may_record(&it));
    let (id, mut said, mut page) = (channel.id, None, 0);
    for _ in 0..=PAGES {
        // A node that only plays the channel has no use for its episodes and its diary.
        let (mut revisions, is_member) = (channel.revisions(), channel.state().role.is_some());
        revisions[1] = if is_member { revisions[1] } else { u64::MAX };
        let diary =
            (is_member && may_record).then(|| (page, channel.with_diary(Diary::page_digests)));
        let wants_diary = diary.is_some();
        let request = ask::Papers { channel: id, revisions, diary };
        let answer = channel.net.request(peer, request, 3 * CONTROL_DEADLINE).await;
        let Ok(papers) = answer else { break };
        let mut papers = *papers;
        papers.notes.retain(|it| wants_diary && channel.is_news(it));
        said = Some((std::mem::take(&mut papers.making), std::mem::take(&mut papers.stored)));
        let next_page = papers.next_page;
        if papers == Papers::default() {
            break;
        }
        let descriptor = channel.state().descriptor.clone();
        let check = move || {
            let is_authentic = papers.guide.iter().all(|it| descriptor.vouches_for(it))
                && papers.episodes.iter().all(|it| descriptor.vouches_for(it))
                && papers.station.iter().all(|it| descriptor.vouches_for(it))
                && papers.supply.iter().all(|it| descriptor.vouches_for(it))
                && papers.notes.iter().all(|it| it.is_authentic(&id));
            is_authentic.then_some(papers)
        };
        match blocking(check).await {
            Some(papers) => channel.file(papers).await,
            None => channel.net.ban(peer, "a forged guide or booking").await,
        }
        let Some(next) = next_page else { break };
        page = next;
    }
    said
}
