//! Items that were removed or replaced. Every node passes their endings on, whether it had the
//! item or not, so that one that was off hears of them from any peer.

use std::{collections::BTreeMap, sync::Arc};

use hindcast_proto::{
    basics::{limits, signed::Signed},
    vod::{catalogue::Entry, item::ItemId},
};
use hindcast_storage::{Epitaph, Store};
use parking_lot::Mutex;

use crate::base::{clock::system_ms, error::Result, tasks::blocking};

#[derive(Default)]
pub(super) struct Endings {
    /// Each with a mark that says when it came. Marks grow from one run to the next too.
    pub all: Mutex<BTreeMap<ItemId, (u64, Epitaph)>>,
    saving: tokio::sync::Mutex<()>,
}

impl Endings {
    pub(super) fn get(&self, id: &ItemId) -> Option<Signed<Entry>> {
        self.all.lock().get(id).map(|(_, it)| it.entry.clone())
    }

    pub(super) fn has(&self, id: &ItemId) -> bool {
        self.all.lock().contains_key(id)
    }

    /// Whether the node has yet to take up its part of an item's replacement.
    pub(super) fn has_bequest(&self, id: &ItemId) -> bool {
        self.all.lock().get(id).is_some_and(|(_, it)| it.bequest.is_some())
    }

    /// Those that came after a mark, and the latest mark.
    pub(super) fn after(&self, mark: u64) -> (Vec<Signed<Entry>>, u64) {
        let all = self.all.lock();
        let later = all.values().filter(|(at, _)| *at > mark).map(|(_, it)| it.entry.clone());
        (later.collect(), all.values().map(|(at, _)| *at).max().unwrap_or(0))
    }

    /// Returns whether any is new, and stays. Strangers can make any number, so those of items that
    /// were here have room of their own. All nodes drop the same ones, or they would go round for ever.
    pub(super) fn add(&self, epitaphs: Vec<Epitaph>) -> bool {
        let mut all = self.all.lock();
        let mark = all.values().map(|(at, _)| at + 1).fold(system_ms(), u64::max);
        for epitaph in epitaphs {
            all.entry(epitaph.entry.id()).or_insert((mark, epitaph));
        }
        for was_here in [true, false] {
            let kind = all.iter().filter(|(_, (_, it))| it.was_here == was_here);
            let mut order: Vec<_> = kind.map(|(id, (_, it))| (it.entry.revision, *id)).collect();
            order.sort();
            order.iter().rev().skip(limits::ENDINGS).for_each(|(_, id)| drop(all.remove(id)));
        }
        all.values().any(|(at, _)| *at == mark)
    }

    pub(super) async fn save(&self, store: &Arc<Store>) -> Result<()> {
        let _in_order = self.saving.lock().await;
        let (store, all): (_, Vec<_>) =
            (store.clone(), self.all.lock().values().map(|(_, it)| it.clone()).collect());
        Ok(blocking(move || store.save_epitaphs(&all)).await?)
    }
}
