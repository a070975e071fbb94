//! Sets the node's inventory and the bucket right from each other.

use std::collections::{BTreeSet, HashMap};

use hindcast_storage::Store;
use std::sync::Arc;

use super::stores::Stores;
use crate::base::{
    bucket::{Bucket, Failure},
    tasks::blocking,
};

/// Takes up the objects that no slice knows, and stops counting on those that are gone. It deletes only what is left of
/// a deleted channel or item. So a wrong --s3 loses nothing: the next listing of the right place brings all back. No
/// upload is under way. Returns a warning, if there is one.
pub(super) async fn reconcile(
    bucket: &Bucket,
    store: &Arc<Store>,
    stores: &Stores,
) -> Result<Option<String>, Failure> {
    let folders = stores.all();
    let known = folders.iter().flat_map(|folder| {
        folder.store.stowed().into_values().map(move |(object, _)| (object, folder))
    });
    let (known, mut listed) = (HashMap::<_, _>::from_iter(known), bucket.list().await?);
    let (mut missing, mut foreign, mut restored) = (0, 0, BTreeSet::new());
    for (object, folder) in known {
        let (size, store) = (listed.remove(&object), folder.store.clone());
        let is_whole = move |(own, bytes)| own != object || size.is_some_and(|size| size > bytes);

        let check = move || match store.stowed_bytes(object.slice_ms) {
            Some(now) if !is_whole(now) => {
                store.lose(object.slice_ms, |_, id| id == Some(object.id)).map(|()| 1)
            }
            _ => Ok(0),
        };
        missing += blocking(check).await.unwrap_or(1);
    }
    let mut outcome = Ok(());
    for (object, size) in listed.into_iter().filter(|it| !store.is_litter(&it.0)) {
        if store.is_deleted(object.subject) {
            store.set_litter(object, true);
            continue;
        }
        let own = store.clone();
        match bucket.inventory(&object, size).await {
            Ok(text) => match blocking(move || own.restore(object, &text)).await {
                Ok(()) => drop(restored.insert(object.subject)),
                Err(_) => foreign += 1,
            },
            Err(Failure::Wrong) => foreign += 1,
            Err(Failure::Missing) => {}
            Err(error) => {
                outcome = Err(error);
                break;
            }
        }
    }
    if !restored.is_empty() {
        tracing::info!("taking up video that is in the bucket {}", bucket.url);
        store.note_restored();
        restored.into_iter().for_each(|it| stores.expect(it));
    }
    let warnings = [
        (missing > 0).then(|| format!("{missing} objects are missing or cut short, so their video is repaired from other recorders, if they have it; check --s3")),
        (foreign > 0).then(|| format!("{foreign} objects cannot be taken up, and are left alone")),
    ];
    outcome.map(|()| warnings.into_iter().flatten().reduce(|a, b| format!("{a}; {b}")))
}
