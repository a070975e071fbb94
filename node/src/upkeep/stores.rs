//! The folders of the node's channels and items, as one list.

use std::sync::Arc;

use derive_new::new;
use hindcast_proto::basics::id::ChannelId;
use hindcast_storage::{ChannelStore, Error as StoreError};

use crate::{
    channel::Channel,
    membership::Channels,
    vod::{Item, Library},
};

#[derive(new)]
pub(crate) struct Stores {
    channels: Arc<Channels>,
    library: Arc<Library>,
}

#[derive(Clone)]
pub(super) enum Owner {
    Channel(Arc<Channel>),
    Item(Arc<Item>),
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
}

impl Folder {
    /// Has the owner deal with a slice that could not be read.
    pub(super) async fn fault(&self, slice_ms: u64, error: StoreError) {
        match &self.owner {
            Owner::Channel(channel) if !channel.tasks.is_stopped() => {
                channel.fault(slice_ms, error).await
            }
            Owner::Item(item) if !item.tasks.is_stopped() => item.fault(slice_ms, error).await,
            _ => {}
        }
    }
}
