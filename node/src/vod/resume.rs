//! Takes the items in the data folder up again after a restart.

use std::sync::Arc;

use hindcast_proto::{
    catalogue::Ending,
    item::{ItemId, Manifest},
};
use hindcast_storage::{Error as StoreError, Interest};

use super::{Item, census, item::MANIFEST_BLOCK, news, open, succession, upload};
use crate::{
    error::{Result, blocking},
    hub::Hub,
    shelf::Why,
};

pub(crate) async fn resume(hub: &Arc<Hub>) -> Result<()> {
    hub.spawn(&hub.stop, upload::run(hub.clone()));
    match hub.store.epitaphs() {
        Ok(epitaphs) => drop(hub.library.endings.add(epitaphs)),
        Err(error) => tracing::error!("{error}; peers will tell of removed items again"),
    }
    for id in hub.store.items()? {
        resume_one(hub, id).await;
    }
    hub.spawn(&hub.stop, news::run(hub.clone()));
    hub.spawn(&hub.stop, news::follow_up(hub.clone()));
    hub.spawn(&hub.stop, census::run(hub.clone()));
    hub.spawn(&hub.stop, succession::run(hub.clone()));
    Ok(())
}

/// Opens one item's folder, or else shelves it.
pub(crate) async fn resume_one(hub: &Arc<Hub>, id: ItemId) {
    let (task_hub, _admin) = (hub.clone(), hub.library.admin.lock().await);
    if hub.library.get(&id).is_some() {
        return;
    }
    match blocking(move || load(&task_hub, id)).await {
        Ok(Some(item)) => open::activate(hub, item).await,
        Ok(None) => {}
        Err(error) => hub.shelf.put(id, Why::ClosedItem(error.to_string()), None),
    }
}

/// Deletes only what says itself that it may go: a draft, what was only being played, and what its
/// publisher has removed.
fn load(hub: &Hub, id: ItemId) -> Result<Option<Arc<Item>>> {
    hub.shelf.take(&id)?;
    let (store, contents) = hub.store.item(&id)?;
    let is_removed =
        hub.library.endings.get(&id).is_some_and(|it| it.ending == Some(Ending::Removed));
    let custody = store.custody()?.filter(|it| it.interest != Interest::Passing);
    if is_removed
        || custody.is_none() && (store.is_passing() || store.slices(0..u64::MAX).is_empty())
    {
        return Ok(store.delete().map(|()| None)?);
    }
    let read = |custody: &hindcast_storage::Custody| match store
        .segment(MANIFEST_BLOCK, &custody.card.manifest.hash)
    {
        Ok(bytes) => Ok(bytes.and_then(|bytes| Manifest::read(&custody.card, &bytes))),
        Err(StoreError::Damaged(..)) => Ok(None),
        Err(error) => Err(error),
    };
    let manifest = custody.as_ref().map(read).transpose()?.flatten();
    let Some((custody, manifest)) = custody.zip(manifest) else {
        hub.shelf.put(id, Why::LostItem, Some(store.into()));
        return Ok(None);
    };
    let held = contents.held.into_iter().collect();
    Ok(Some(Item::new(hub, custody, manifest, Arc::new(store), &held)?))
}
