//! Opens the slices of a channel or an item, and sets them and the index right from each other.

use std::{
    collections::HashMap,
    fs,
    path::{Path, PathBuf},
    sync::Arc,
};

use hindcast_proto::{
    basics::{id::Hash, signed::Signed},
    records::{channel::Descriptor, header::Header, summary::Summary},
};

use super::stored::{Name, Slices, Stored, shard_unit};
use crate::{
    Records, Result,
    disks::{Disk, Work},
    files::{self, At},
    index::{Index, Indexed, Rest},
    inventory::{self, Holdings, Inventory, Line},
    migrate, pack,
    shared::Shared,
    slice::SliceFolder,
};

#[derive(Default)]
pub(super) struct Resumed {
    pub slices: Slices,
    /// The epochs of the disks that have nothing else.
    pub gathered: Vec<u64>,
    /// Those of the index and those of the open slices, oldest first.
    pub headers: Vec<Signed<Header>>,
    /// The same. A slice may have two.
    pub summaries: Vec<Signed<Summary>>,
    /// The latest that any slice has.
    pub descriptor: Option<Signed<Descriptor>>,
}

/// `channel` is what the membership has. A slice that is at rest is not read, if the index knows it. Of a slice that is
/// there twice, the folder with the shortest name is opened, and the other is left to be gathered.
pub(super) fn resume(
    shared: &Shared,
    root: impl Fn(&Disk) -> PathBuf,
    (index, indexed): (&Index, Indexed),
    channel: Option<&Signed<Descriptor>>,
) -> Result<Resumed> {
    let Indexed { headers, mut summaries, mut listed, mut resting, shards } = indexed;
    let (mut resumed, was_empty) = (Resumed::default(), headers.is_empty() && summaries.is_empty());
    let (mut all, mut epochs) = (Vec::new(), HashMap::new());
    for disk in shared.disks.all() {
        let epoch = disk.epoch();
        match names(&shared.records, &disk, root(&disk)) {
            Ok(names) => all.extend(names.into_iter().map(|it| (it, disk.clone()))),
            Err(error) if disk.id.is_none() => return Err(error),
            Err(_) => continue,
        }
        epochs.insert(disk.id, epoch);
    }
    all.sort_by_key(|(name, disk)| (name.key, !disk.allows(Work::Write), *name));
    for (at, (name, disk)) in all.iter().enumerate() {
        let (slice_ms, folder) = (name.key, root(disk).join(name.to_string()));
        if resumed.slices.all.contains_key(&slice_ms) {
            epochs.remove(&disk.id);
            continue;
        }
        let (in_index, rest) = (listed.remove(&slice_ms), resting.remove(&slice_ms));
        let is_current = match shard_unit(slice_ms) {
            Some(_) => shards.contains_key(&slice_ms).then_some(true),
            None => summaries.get(&slice_ms).map(|it| Some(it.tag()) == name.tag),
        };
        if name.tag.is_some() {
            let is_read = channel.is_some() || resumed.descriptor.is_some();
            let known =
                rest.filter(|it| it.mark == name.mark() && is_current == Some(true) && is_read);
            let rest = known.map(|it| (it, shards.get(&slice_ms).copied())).or_else(|| {
                let (rest, found) = read_resting(disk, folder.clone(), *name)
                    .filter(|_| is_current != Some(false))?;
                let is_later = |it: &Signed<Summary>| {
                    summaries.get(&it.span.start).is_none_or(|old| it.supersedes(old))
                };
                if let Some(summary) = found.summary.filter(is_later) {
                    let _ = index.put_summary(&summary);
                    summaries.insert(summary.span.start, summary);
                }
                let _ = index.put_rest(slice_ms, &rest, found.shard);
                resumed.hear(found.descriptor);
                Some((rest, found.shard))
            });
            if let Some((rest, shard)) = rest {
                resumed.slices.all.insert(slice_ms, Stored::resting(disk, *name, rest));
                resumed.slices.shards.extend(shard.map(|it| (slice_ms, it)));
                continue;
            }
        }

        let next = all[at..].iter().map(|it| it.0.key).find(|it| *it > slice_ms);
        let place = |time_ms| headers.partition_point(|header| header.start_ms < time_ms);
        let known = headers[place(slice_ms)..place(next.unwrap_or(u64::MAX))].to_vec();
        let in_index = in_index.unwrap_or_default();
        let clues =
            Clues { in_index: in_index.clone(), known: known.clone(), channel: channel.cloned() };
        let (slice, mut found) = match wake(&shared.records, disk, (folder, *name), clues) {
            Ok(opened) => opened,
            Err(error) if disk.id.is_none() => return Err(error),
            Err(_) => {
                epochs.remove(&disk.id);
                continue;
            }
        };

        // The index is a cache. If it takes no writes, the next start does this again.
        let sizes = unsealed(&slice.holdings());
        if sizes != in_index || rest.is_some() {
            let _ = index.remove_slice(slice_ms);
            sizes.iter().for_each(|(hash, size)| drop(index.put_segment(slice_ms, hash, *size)));
        }
        let is_free = |it: &&Signed<Header>| {
            sizes.contains_key(&it.hash)
                && known.binary_search_by_key(&it.start_ms, |it| it.start_ms).is_err()
        };
        found.headers.iter().filter(is_free).for_each(|header| drop(index.put_header(header)));
        if shard_unit(slice_ms).is_none() {
            resumed.headers.append(&mut found.headers);
        }
        resumed.summaries.extend(found.summary);
        resumed.hear(found.descriptor);
        resumed.slices.all.insert(slice_ms, Stored::Open(Arc::new(slice)));
        resumed.slices.shards.extend(found.shard.map(|it| (slice_ms, it)));
    }
    resumed.gathered = epochs.into_values().collect();
    listed.into_keys().chain(resting.into_keys()).for_each(|at| drop(index.remove_slice(at)));
    if was_empty && !(resumed.headers.is_empty() && summaries.is_empty()) {
        shared.records.note(
            &root(&shared.disks.home).with_file_name("index"),
            "had no headers, and is rebuilt from the slices",
        );
    }
    resumed.headers.extend(headers);
    inventory::tidy(&mut resumed.headers);
    resumed.summaries.extend(summaries.into_values());
    Ok(resumed)
}

impl Resumed {
    fn hear(&mut self, descriptor: Option<Signed<Descriptor>>) {
        let is_later = |it: &Signed<Descriptor>| {
            self.descriptor.as_ref().is_none_or(|known| it != known && it.supersedes(known))
        };
        self.descriptor = descriptor.filter(is_later).or(self.descriptor.take());
    }
}

/// The sizes of the segments that are in the volume. The pack lists its own.
pub(super) fn unsealed(holdings: &Holdings) -> HashMap<Hash, u32> {
    let spots = holdings.spots.iter().filter(|(_, spot)| spot.is_in_volume());
    spots.map(|(hash, spot)| (*hash, spot.size)).collect()
}

/// What a resting slice or shard says of itself, unless that is damaged.
pub(super) fn read_resting(
    disk: &Arc<Disk>,
    folder: PathBuf,
    name: Name,
) -> Option<(Rest, Inventory)> {
    let read = move || Ok(inventory::read(&folder)?.map(|it| (files::disk_bytes(&folder), it)));
    let (disk_bytes, found) = disk.run(Work::Read, read).ok()??;
    let is_described = found.summary.as_ref().map(|it| it.is_of(found.headers.iter()));
    let tag = match shard_unit(name.key) {
        Some(_) => found.shard.filter(|_| is_described != Some(false)).map(|it| it.code.generation),
        None => found.summary.as_ref().filter(|_| is_described == Some(true)).map(|it| it.tag()),
    };
    let (segments, stored_bytes) = (found.holdings.spots.len() as u32, found.holdings.bytes);
    (!found.is_torn && tag.is_some() && (tag, found.holdings.object()) == (name.tag, name.object))
        .then_some((Rest { mark: name.mark(), segments, stored_bytes, disk_bytes }, found))
}

/// The names of the folders that a disk has of a channel or an item.
pub(super) fn names(records: &Arc<Records>, disk: &Arc<Disk>, root: PathBuf) -> Result<Vec<Name>> {
    let (records, may_write) = (records.clone(), disk.allows(Work::Write));
    disk.run(if may_write { Work::Long } else { Work::Read }, move || {
        let folders = match may_write {
            true => files::sweep::<Name>(&root)?
                .into_iter()
                .map(migrate::slices::recall_stranded)
                .collect(),
            false => files::list(&root)?,
        };
        let name = |folder: PathBuf| {
            let name =
                files::named::<Name>(&folder).filter(|it| it.tag.is_some() || !folder.is_file());
            if name.is_none() && may_write {
                records.note(&folder, "is no slice, and is left alone");
            }
            name
        };
        Ok(folders.into_iter().filter_map(name).collect())
    })
}

/// What is known of a slice from elsewhere.
#[derive(Default)]
pub(super) struct Clues {
    pub in_index: HashMap<Hash, u32>,
    pub known: Vec<Signed<Header>>,
    pub channel: Option<Signed<Descriptor>>,
}

/// Gives a folder the name that an open one has, and opens it. On a disk that takes no writes, it is only read.
pub(super) fn wake(
    records: &Arc<Records>,
    disk: &Arc<Disk>,
    (folder, name): (PathBuf, Name),
    clues: Clues,
) -> Result<(SliceFolder, Inventory)> {
    let (records, own) = (records.clone(), disk.clone());
    if !disk.allows(Work::Write) {
        let read = move || {
            Ok(inventory::read(&folder)?.unwrap_or_default())
                .map(|it| (SliceFolder::new(own, folder, it.holdings.clone()), it))
        };
        return disk.run(Work::Read, read);
    }
    disk.run(Work::Long, move || {
        let awake = folder.with_file_name(Name::awake(name.key).to_string());
        if awake != folder
            && files::absent_is_fine(fs::rename(&folder, &awake)).at(&folder)?.is_some()
        {
            // Video that is added under the old name would not be looked for after a power cut.
            files::sync_name(&awake).inspect_err(|_| drop(fs::rename(&awake, &folder)))?;
        }
        Ok(open(&records, &own, &awake, &clues))
    })
}

/// Believes a slice's inventory, unless that is torn or differs from the index or the pack. Then the
/// video itself is read. Leaves the inventory with all that is known of the slice.
pub(super) fn open(
    records: &Records,
    disk: &Arc<Disk>,
    folder: &Path,
    clues: &Clues,
) -> (SliceFolder, Inventory) {
    if !folder.exists() {
        return (
            SliceFolder::new(disk.clone(), folder.into(), Holdings::default()),
            Inventory::default(),
        );
    }
    let (in_index, known, channel) = (&clues.in_index, &clues.known, clues.channel.as_ref());
    let path = inventory::path(folder);
    let with_index = |mut holdings: Holdings| {
        for (hash, size) in in_index {
            if !holdings.spots.contains_key(hash) {
                holdings.apply(&Line::Held(*hash, *size));
            }
        }
        SliceFolder::new(disk.clone(), folder.into(), holdings)
    };
    let read = inventory::read(folder).and_then(|found| Ok((found, pack::length(folder)?)));
    let (is_absent, mut found, pack_bytes) = match read {
        Ok((found, pack_bytes)) => (found.is_none(), found.unwrap_or_default(), pack_bytes),
        Err(error) => {
            records.note(&path, &format!("could not be read at the start: {error}"));
            return (with_index(Holdings::default()), Inventory::default());
        }
    };
    let is_behind = in_index.keys().any(|hash| !found.holdings.spots.contains_key(hash));
    // Where there is no inventory at all, the index is believed.
    let is_doubtful = if is_absent { in_index.is_empty() } else { found.is_torn || is_behind };
    let (slice, pack_end) = (with_index(found.holdings.clone()), found.holdings.pack_end());
    if is_doubtful || pack_bytes != pack_end {
        // A crash leaves video at the pack's end that nothing lists. The rest need not be read for that.
        let rereads = pack_bytes < pack_end || is_doubtful && !slice.is_sealed();
        let descriptor = channel.or(found.descriptor.as_ref()).map(|it| &**it);
        match slice.survey(rereads, descriptor).and_then(|()| inventory::read(folder)) {
            Ok(again) => found = again.unwrap_or(found),
            Err(error) => {
                records.note(slice.path(), &format!("could not be read at the start: {error}"));
                return (slice, found);
            }
        }
        if is_doubtful && !is_absent {
            records.note(&path, "was damaged, and is rebuilt from the video, the index and peers");
        }
    }

    found.holdings = slice.holdings().clone();
    let count = found.headers.len();
    found.headers.extend(known.iter().filter(|it| slice.holds(&it.hash)).cloned());
    inventory::tidy(&mut found.headers);
    if is_absent || is_doubtful || found.headers.len() > count {
        found.descriptor = channel.cloned().or(found.descriptor);
        // An upgrade writes one for every slice, too many to sync each. One that a power cut tears
        // is rebuilt here, and until then the index has the same.
        let _ = match is_absent {
            true => inventory::append(folder, &found.lines()).map(drop),
            false => found.rewrite(folder),
        };
    }
    (slice, found)
}
