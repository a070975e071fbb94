//! Opens the slices of a channel or an item, and sets them and the index right from each other.

use std::{
    collections::{BTreeMap, HashMap},
    fs,
    path::Path,
    sync::Arc,
};

use hindcast_proto::{channel::Descriptor, header::Header, id::Hash, signed::Signed};

use crate::{
    Result, files,
    index::{Index, Listed},
    inventory::{self, Inventory, Line},
    shared::Shared,
    slice::{Sizes, Slice},
};

pub(crate) struct Resumed {
    pub slices: BTreeMap<u64, Arc<Slice>>,
    /// Those of the index and those of the slices, oldest first.
    pub headers: Vec<Signed<Header>>,
    /// The latest that any slice has.
    pub descriptor: Option<Signed<Descriptor>>,
}

/// `headers` and `listed` are what the index has, and `channel` is what the membership has.
pub(crate) fn resume(
    shared: &Shared,
    path: &Path,
    (index, headers, mut listed): (&Index, Vec<Signed<Header>>, Listed),
    channel: Option<&Signed<Descriptor>>,
) -> Result<Resumed> {
    let folders = folders(shared, &path.join("slices"))?;
    let mut resumed = Resumed { slices: BTreeMap::new(), headers: Vec::new(), descriptor: None };
    for (&slice_ms, folder) in &folders {
        let in_index = listed.remove(&slice_ms).unwrap_or_default();
        let end_ms = folders.range(slice_ms..).nth(1).map_or(u64::MAX, |(at, _)| *at);
        let place = |time_ms| headers.partition_point(|header| header.start_ms < time_ms);
        let known = &headers[place(slice_ms)..place(end_ms)];
        let (slice, mut found) = open(shared, folder, &in_index, known, channel);

        // The index is a cache. If it takes no writes, the next start does this again.
        let sizes = slice.sizes().clone();
        if sizes != in_index {
            let _ = index.remove_slice(slice_ms);
            sizes.iter().for_each(|(hash, size)| drop(index.put_segment(slice_ms, hash, *size)));
        }
        found.headers.retain(|header| !known.contains(header));
        let is_free = |it: &&Signed<Header>| known.iter().all(|old| old.start_ms != it.start_ms);
        found.headers.iter().filter(is_free).for_each(|header| drop(index.put_header(header)));
        resumed.headers.extend(found.headers);
        let is_later = |it: &Signed<Descriptor>| {
            resumed.descriptor.as_ref().is_none_or(|known| it != known && it.supersedes(known))
        };
        resumed.descriptor = found.descriptor.filter(is_later).or(resumed.descriptor);
        resumed.slices.insert(slice_ms, Arc::new(slice));
    }
    listed.into_keys().for_each(|slice_ms| drop(index.remove_slice(slice_ms)));
    if headers.is_empty() && !resumed.headers.is_empty() {
        shared.records.note(&path.join("index"), "had no headers, and is rebuilt from the slices");
    }
    resumed.headers.extend(headers);
    resumed.headers.sort_by_key(|header| header.start_ms);
    Ok(resumed)
}

/// The folders of the slices, by their start.
fn folders(shared: &Shared, path: &Path) -> Result<BTreeMap<u64, std::path::PathBuf>> {
    let mut folders = BTreeMap::new();
    for mut folder in files::sweep::<u64>(path)? {
        // Format 1 mended a slice by moving it to this name for a moment.
        let own = folder.with_extension("");
        let is_stranded = folder.extension().is_some_and(|it| it == "old") && !own.exists();
        if is_stranded && files::named::<u64>(&own).is_some() && fs::rename(&folder, &own).is_ok() {
            folder = own;
        }
        match files::named(&folder).filter(|_| !folder.is_file()) {
            Some(slice_ms) => drop(folders.insert(slice_ms, folder)),
            None => shared.records.note(&folder, "is no slice, and is left alone"),
        }
    }
    Ok(folders)
}

/// Believes a slice's inventory, unless that is torn or lacks what the index has. Then the video
/// itself is read. Leaves the inventory with all that is known of the slice.
fn open(
    shared: &Shared,
    folder: &Path,
    in_index: &Sizes,
    known: &[Signed<Header>],
    channel: Option<&Signed<Descriptor>>,
) -> (Slice, Inventory) {
    let (path, records) = (inventory::path(folder), &shared.records);
    let (is_absent, mut found) = match inventory::read(folder) {
        Ok(found) => (found.is_none(), found.unwrap_or_default()),
        Err(error) => {
            records.note(&path, &format!("could not be read at the start: {error}"));
            return (shared.slice(folder.into(), in_index.clone()), Inventory::default());
        }
    };
    let is_behind = in_index.keys().any(|hash| !found.sizes.contains_key(hash));
    // A slice of format 1 has no inventory, and its index is right.
    let is_doubtful = if is_absent { in_index.is_empty() } else { found.is_torn || is_behind };
    let sizes: HashMap<Hash, u32> =
        in_index.clone().into_iter().chain(found.sizes.clone()).collect();
    let slice = shared.slice(folder.into(), sizes);
    if is_doubtful {
        if let Err(error) = slice.survey() {
            records.note(slice.path(), &format!("could not be read at the start: {error}"));
            return (slice, found);
        } else if !is_absent {
            records.note(
                &path,
                "was damaged; what it has lost can come only from the index or a peer",
            );
        }
    }

    let sizes = slice.sizes().clone();
    let is_lacking =
        |it: &&Signed<Header>| sizes.contains_key(&it.hash) && !found.headers.contains(it);
    let lacking: Vec<Signed<Header>> = known.iter().filter(is_lacking).cloned().collect();
    if is_absent || is_doubtful || !lacking.is_empty() {
        found.headers.extend(lacking);
        let lines: Vec<Line> = (channel.or(found.descriptor.as_ref()).cloned().map(Line::Channel))
            .into_iter()
            .chain(sizes.iter().map(|(hash, size)| Line::Held(*hash, *size)))
            .chain(found.headers.iter().cloned().map(Line::Header))
            .collect();
        // An upgrade writes one for every slice, too many to sync each. One that a power cut tears
        // is rebuilt here, and until then the index has the same.
        let _ = match is_absent {
            true => inventory::append(folder, &lines).map(drop),
            false => files::write_private(&path, inventory::spell(&lines).as_bytes()),
        };
    }
    (slice, found)
}
