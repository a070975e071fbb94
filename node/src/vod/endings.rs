//! Items that were removed or replaced. Every node passes their endings on, whether it had the
//! item or not, so that one that was off hears of them from any peer.

use std::{collections::BTreeMap, sync::Arc};

use hindcast_proto::{
    catalogue::{Ending, Entry},
    item::ItemId,
    limits,
    link::Link,
    signed::Signed,
};
use hindcast_storage::{Epitaph, Interest};
use parking_lot::Mutex;

use super::{Item, attach, attachment, open};
use crate::{
    clock::system_ms,
    error::{Error, Result, blocking},
    hub::Hub,
};

#[derive(Default)]
pub(super) struct Endings {
    /// Each with a mark that says when it came. Marks grow from one run to the next too.
    all: Mutex<BTreeMap<ItemId, (u64, Epitaph)>>,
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

    async fn save(&self, hub: &Hub) -> Result<()> {
        let _in_order = self.saving.lock().await;
        let (store, all): (_, Vec<_>) =
            (hub.store.clone(), self.all.lock().values().map(|(_, it)| it.clone()).collect());
        Ok(blocking(move || store.save_epitaphs(&all)).await?)
    }
}

/// Takes authentic endings in, and deletes their items. One that is kept and was replaced stays for now.
pub(super) async fn bury(hub: &Hub, entries: Vec<Signed<Entry>>) -> Result<()> {
    let items: Vec<Arc<Item>> = entries.iter().filter_map(|it| hub.library.get(&it.id())).collect();
    let epitaph = |entry: Signed<Entry>| {
        let item = hub.library.get(&entry.id());
        let heir =
            item.as_ref().filter(|it| entry.ending != Some(Ending::Removed) && it.key().is_none());
        let bequest = heir.and_then(|it| match it.state().custody.interest {
            Interest::Passing => None,
            Interest::Layers(layers) if usize::from(layers) >= it.layout.layers() => {
                Some(Interest::Layers(limits::LAYERS as u8))
            }
            other => Some(other),
        });
        Epitaph { entry, was_here: item.is_some(), bequest }
    };
    if hub.library.endings.add(entries.into_iter().map(epitaph).collect()) || !items.is_empty() {
        hub.library.endings.save(hub).await?;
        hub.library.news.announce();
    }
    for item in items {
        tracing::info!(item = item.card.title, id = %item.id, "ended by its publisher");
        if !item.is_kept() || open::follow(hub, item.id).is_err() {
            open::remove(hub, &item).await?;
        }
    }
    Ok(())
}

/// Keeps of each replacement what was kept of the item before it.
pub(super) async fn inherit(hub: &Arc<Hub>) -> Result<()> {
    let endings = &hub.library.endings;
    let open_bequests: Vec<_> =
        endings.all.lock().iter().filter_map(|(id, (_, it))| Some((*id, it.bequest?))).collect();
    for (id, interest) in open_bequests {
        match (open::latest(hub, Link { channel: id, addresses: Vec::new() }).await, interest) {
            (Ok(item), Interest::Layers(layers)) => {
                item.want(Interest::Layers(layers.min(item.layout.layers() as u8))).await?
            }
            (Ok(item), _) => item.want(interest).await?,
            (Err(_), _) if open::follow(hub, id).is_ok() => continue,
            (Err(_), _) => {}
        }
        endings.all.lock().entry(id).and_modify(|(_, it)| it.bequest = None);
        endings.save(hub).await?;
    }
    Ok(())
}

async fn end(hub: &Hub, item: &Item, ending: Ending) -> Result<()> {
    let mut entry = item.entry();
    entry.ending = Some(ending);
    bury(hub, vec![entry.sign(&item.own_key()?, system_ms())?]).await
}

/// Removes an item from every node.
pub(crate) async fn withdraw(hub: &Hub, item: &Item) -> Result<()> {
    end(hub, item, Ending::Removed).await
}

/// Has every node take one item for another. A new one from here gets the old one's files, unless
/// it has its own.
pub(crate) async fn replace(hub: &Hub, old: &Item, new: &Item) -> Result<()> {
    old.own_key()?;
    if old.id == new.id {
        return Err(Error::Invalid(
            "an item cannot replace itself; name another, or a file".into(),
        ));
    }
    if new.key().is_some()
        && new.entry().attachments.is_empty()
        && (new.gate.is_closed() || !old.gate.is_closed())
    {
        for it in old.entry().attachments {
            attach(hub, new, &it.name, it.role, attachment(hub, old, &it.name).await?).await?;
        }
    }
    end(hub, old, Ending::Replaced(new.id)).await
}
