//! Video on demand: the items on this node, and their swarms.

mod attachments;
mod census;
mod download;
mod draft;
mod endings;
mod entry;
mod exchange;
mod item;
mod listings;
mod news;
mod open;
mod overflow;
mod play;
mod publish;
mod report;
mod resume;
mod share;
mod succession;
pub(crate) mod torrent;
mod upload;

use std::{collections::BTreeMap, sync::Arc};

pub(crate) use attachments::{attach, attachment, detach};
pub(crate) use endings::{replace, withdraw};
pub(crate) use entry::revise;
pub(crate) use exchange::{answer_swarm, survey};
use hindcast_proto::item::ItemId;
pub(crate) use item::Item;
pub(crate) use news::answer_entries;
pub(crate) use open::{kept, open, remove};
use parking_lot::RwLock;
pub(crate) use play::{Packing, Viewer, begin, exact_parts, exact_unit, file, unit, unit_problem};
pub(crate) use publish::{from_segments, keep, receive};
pub(crate) use report::{describe, list, warnings};
pub(crate) use resume::{resume, resume_one};
pub(crate) use upload::serve_piece;

/// The items that this node has open.
#[derive(Default)]
pub(crate) struct Library {
    items: RwLock<BTreeMap<ItemId, Arc<Item>>>,
    /// Held while an item's folder is made or deleted.
    admin: tokio::sync::Mutex<()>,
    listings: listings::Listings,
    endings: endings::Endings,
    pub news: news::News,
    uploads: upload::Queue,
    overflow: Arc<overflow::Overflow>,
}

impl Library {
    pub(crate) fn get(&self, id: &ItemId) -> Option<Arc<Item>> {
        self.items.read().get(id).cloned()
    }

    /// All but those that were replaced, and stay only until their replacements are as safe.
    pub(crate) fn all(&self) -> Vec<Arc<Item>> {
        self.where_ended(false)
    }

    fn where_ended(&self, has_ended: bool) -> Vec<Arc<Item>> {
        let mut items: Vec<Arc<Item>> = self.items.read().values().cloned().collect();
        items.retain(|item| self.endings.has(&item.id) == has_ended);
        items
    }

    pub(crate) fn stored_bytes(&self) -> u64 {
        self.items.read().values().map(|item| item.store.stored_bytes()).sum()
    }
}
