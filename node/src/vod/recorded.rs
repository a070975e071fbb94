//! Items that were made for recordings. The channel's diary alone decides when such an item ends, and
//! it is hidden from users while its recording is deleted.

use std::sync::Arc;

use hindcast_proto::vod::item::ItemId;
use hindcast_storage::Interest;

use super::{item::Item, library::Library};
use crate::{
    base::error::{Error, Result},
    channel::{Channel, Purpose},
};

impl Library {
    pub(super) fn purpose_of(&self, id: &ItemId) -> Option<Purpose> {
        self.channels.all().iter().find_map(|channel| channel.purpose_of(id))
    }

    /// The channel that an item was recorded from, if that is open here.
    pub(crate) fn channel_of(&self, item: &Item) -> Option<Arc<Channel>> {
        self.channels.get(&item.gate.recorded_from()?)
    }

    pub(super) fn is_shown(&self, id: &ItemId) -> bool {
        self.purpose_of(id).is_none_or(|it| !it.is_removed && !it.is_tainted)
    }

    /// The items that users and peers find in lists.
    pub(crate) fn shown(&self) -> Vec<Arc<Item>> {
        self.all().into_iter().filter(|it| self.is_shown(&it.id)).collect()
    }

    pub(crate) fn check_shown(&self, id: &ItemId) -> Result<()> {
        if self.purpose_of(id).is_some_and(|it| it.is_tainted) {
            return Err(Error::NotFound("some of that recording is erased; `hindcast recordings` names the item with the rest".into()));
        }
        self.purpose_of(id).filter(|it| it.is_removed).map_or(Ok(()), |it| {
            Err(Error::NotFound(format!(
                "that recording was deleted; `hindcast recordings --restore {}` brings it back",
                it.slot.id()
            )))
        })
    }

    /// Refuses to end an item of which this node keeps a recording's copy.
    pub(crate) fn check_removable(&self, item: &Item) -> Result<()> {
        let is_copy = item.key().is_some() || item.state().custody.interest == Interest::Share;
        self.purpose_of(&item.id).filter(|_| is_copy).map_or(Ok(()), |it| {
            let (id, step) = (it.slot.id(), if it.is_removed { "purge" } else { "delete" });
            Err(Error::Conflict(format!(
                "that item is a recording; use `hindcast recordings --{step} {id}`"
            )))
        })
    }
}
