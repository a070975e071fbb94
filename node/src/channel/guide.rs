//! Keeps a channel's programme guide: on disk, and in step with peers.

use std::sync::Arc;

use hindcast_proto::{
    guide::Guide,
    signed::Signed,
    wire::{Request, Response},
};
use hindcast_storage::{Error as StoreError, Listings};
use libp2p::PeerId;

use super::Channel;
use crate::{base::tasks::blocking, net::CONTROL_DEADLINE};

impl Channel {
    pub(crate) fn guide(&self) -> Option<Arc<Signed<Guide>>> {
        self.state().guide.clone()
    }

    /// Takes a verified guide, unless a later one is here.
    pub(crate) async fn set_guide(self: &Arc<Self>, guide: Signed<Guide>) {
        self.keep_later(guide);
        self.complain(self.with_store(|channel, store| channel.save_guide(store)).await);
    }

    /// Brings the store and the state up to date with each other.
    pub(super) async fn load_guide(self: &Arc<Self>) {
        let loaded = self.with_store(|channel, store| {
            channel.state().listings = store.listings()?;
            let is_unsaved = channel.guide().is_some();
            store.guide()?.into_iter().for_each(|guide| channel.keep_later(guide));
            if is_unsaved { channel.save_guide(store) } else { Ok(()) }
        });
        self.complain(loaded.await);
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

    fn keep_later(&self, guide: Signed<Guide>) {
        let mut state = self.state();
        if state.guide.as_ref().is_none_or(|known| known.revision() < guide.revision()) {
            state.guide = Some(Arc::new(guide));
        }
    }

    fn save_guide(&self, store: &hindcast_storage::ChannelStore) -> Result<(), StoreError> {
        let _in_order = self.saving.lock();
        self.guide().map_or(Ok(()), |guide| store.save_guide(&guide))
    }
}

/// Fetches a peer's guide if it is later than this node's.
pub(super) async fn fetch(channel: &Arc<Channel>, peer: PeerId) {
    let revision = channel.guide().map_or(0, |guide| guide.revision());
    let request = Request::Guide { channel: channel.id, revision };
    if let Ok(Response::Guide(guide)) =
        channel.net.request(peer, request, 3 * CONTROL_DEADLINE).await
    {
        let descriptor = channel.state().descriptor.clone();
        match blocking(move || descriptor.vouches_for(&guide).then_some(guide)).await {
            Some(guide) if guide.revision() > revision => channel.set_guide(guide).await,
            Some(_) => {}
            None => channel.net.ban(peer, "a forged guide").await,
        }
    }
}
