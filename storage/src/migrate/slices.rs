//! What format 1 left among the slices of a channel or an item.

use std::{
    fs,
    path::{Path, PathBuf},
};

use crate::{files, inventory};

/// Format 1 mended a slice by moving it to `START.old` for a moment. Returns where the folder is now.
pub(crate) fn recall_stranded(folder: PathBuf) -> PathBuf {
    let own = folder.with_extension("");
    let is_stranded = folder.extension().is_some_and(|it| it == "old") && !own.exists();
    let is_back =
        is_stranded && files::named::<u64>(&own).is_some() && fs::rename(&folder, &own).is_ok();
    if is_back { own } else { folder }
}

/// In format 1 an item has an index. It goes once the inventories of all open slices are durable, and
/// after a failure the next start tries again. The index is closed by now.
pub(crate) fn drop_item_index<'a>(item: &Path, mut slices: impl Iterator<Item = &'a Path>) {
    let index = item.join("index");
    if index.exists() && slices.all(|it| inventory::path(it).exists()) {
        let _ = files::sync_disk(item).and_then(|()| files::discard(&index));
    }
}
