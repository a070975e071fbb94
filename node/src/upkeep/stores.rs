//! The folders of the node's channels and items, as one list.

use std::sync::Arc;

use derive_new::new;
use hindcast_proto::{
    basics::{id::ChannelId, piece::Piece},
    recording::keeper::Keeper,
};
use hindcast_storage::{ChannelStore, Error as StoreError, Subject, shard_unit};

use crate::{
    base::tasks::blocking,
    channel::Channel,
    membership::{Channels, Shelf, Why},
    transfer::Sharded,
    vod::{Item, Library},
};

#[derive(new)]
pub(crate) struct Stores {
    channels: Arc<Channels>,
    library: Arc<Library>,
    shelf: Arc<Shelf>,
}

#[derive(Clone)]
pub(super) enum Owner {
    Channel(Arc<Channel>),
    Item(Arc<Item>),
    /// It is on the shelf.
    None,
}

#[derive(Clone)]
pub(super) struct Folder {
    pub id: ChannelId,
    pub owner: Owner,
    pub store: Arc<ChannelStore>,
}

impl Stores {
    pub(super) fn channels(&self) -> impl Iterator<Item = Folder> + use<> {
        let folder = |it: Arc<Channel>| {
            Some(Folder { id: it.id, store: it.store()?, owner: Owner::Channel(it) })
        };
        self.channels.all().into_iter().filter_map(folder)
    }

    pub(super) fn items(&self) -> impl Iterator<Item = Folder> + use<> {
        let folder =
            |it: Arc<Item>| Folder { id: it.id, store: it.store(), owner: Owner::Item(it) };
        self.library.all().into_iter().map(folder)
    }

    pub(super) fn all(&self) -> Vec<Folder> {
        let shelved = self
            .shelf
            .all()
            .into_iter()
            .filter_map(|it| Some(Folder { id: it.id, store: it.store?, owner: Owner::None }));
        self.channels().chain(self.items()).chain(shelved).collect()
    }

    /// Has a channel or an item opened that a disk or the bucket has video of, unless it is open.
    pub(super) fn expect(&self, Subject { is_item, id }: Subject) {
        let is_open = self.channels.get(&id).is_some_and(|it| it.is_stored())
            || self.library.get(&id).is_some();
        if !is_open && self.shelf.all().iter().all(|it| it.id != id) {
            let why = if is_item { Why::ClosedItem } else { Why::ClosedChannel };
            self.shelf.put(id, why("its video has just been found".into()), None);
        }
    }
}

impl Folder {
    /// Has the owner take in what the store has of a slice or a shard now.
    pub(super) async fn resync(&self, key: u64) {
        match (&self.owner, shard_unit(key)) {
            (Owner::Channel(channel), _) => channel.resync(key).await,
            (Owner::Item(item), Some(block)) => item.count_shards(block),
            (Owner::Item(item), None) => item.restock(key),
            (Owner::None, _) => {}
        }
    }

    pub(super) fn with_keeper<T>(&self, work: impl FnOnce(&mut Keeper) -> T) -> Option<T> {
        match &self.owner {
            Owner::Channel(channel) => Some(work(channel.state().keeper_mut())),
            Owner::Item(item) => Some(item.lend_keeper(work)),
            Owner::None => None,
        }
    }

    /// What an item's block is made of.
    pub(super) fn pieces(&self, key: u64) -> Option<Vec<Piece>> {
        let Owner::Item(item) = &self.owner else { return None };
        Some(
            item.pieces(key.min(hindcast_storage::SMALL_BLOCKS))
                .into_iter()
                .map(|it| it.1)
                .collect(),
        )
    }

    /// Has the owner deal with a slice that could not be read.
    pub(super) async fn fault(&self, slice_ms: u64, error: StoreError) {
        match &self.owner {
            _ if shard_unit(slice_ms).is_some() => {
                let store = self.store.clone();
                if matches!(error, StoreError::Damaged(..)) {
                    tracing::warn!("a shard is wrong, and is made again: {error}");
                    store.note_damage(slice_ms, &error);
                    let _ = blocking(move || store.salvage(slice_ms)).await;
                    self.resync(slice_ms).await;
                }
            }
            Owner::Channel(channel) if !channel.tasks.is_stopped() => {
                channel.fault(slice_ms, error).await
            }
            Owner::Item(item) if !item.tasks.is_stopped() => item.fault(slice_ms, error).await,
            _ => {}
        }
    }
}
