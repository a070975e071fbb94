//! Opens the slices of a channel or an item, and sets them and the index right from each other.

use std::{
    collections::{BTreeMap, HashMap},
    fs,
    path::Path,
    sync::Arc,
};

use hindcast_proto::{
    basics::{id::Hash, signed::Signed},
    records::{channel::Descriptor, header::Header, summary::Summary},
};

use super::stored::{Name, Stored};
use crate::{
    Result,
    files::{self, At},
    index::{Index, Indexed, Rest},
    inventory::{self, Holdings, Inventory, Line},
    migrate, pack,
    shared::Shared,
    slice::SliceFolder,
};

#[derive(Default)]
pub(super) struct Resumed {
    pub slices: BTreeMap<u64, Stored>,
    /// Those of the index and those of the open slices, oldest first.
    pub headers: Vec<Signed<Header>>,
    /// The same. A slice may have two.
    pub summaries: Vec<Signed<Summary>>,
    /// The latest that any slice has.
    pub descriptor: Option<Signed<Descriptor>>,
}

/// `channel` is what the membership has. A slice that is at rest is not read, if the index knows it.
pub(super) fn resume(
    shared: &Shared,
    path: &Path,
    (index, indexed): (&Index, Indexed),
    channel: Option<&Signed<Descriptor>>,
) -> Result<Resumed> {
    let Indexed { headers, mut summaries, mut listed, mut resting } = indexed;
    let (root, mut resumed) = (path.join("slices"), Resumed::default());
    let (names, was_empty) = (names(shared, &root)?, headers.is_empty() && summaries.is_empty());
    for (&slice_ms, &name) in &names {
        let (in_index, rest) = (listed.remove(&slice_ms), resting.remove(&slice_ms));
        let is_current = summaries.get(&slice_ms).map(|it| Some(it.tag()) == name.tag);
        let mut folder = root.join(name.to_string());
        if let Some(tag) = name.tag {
            let is_read = channel.is_some() || resumed.descriptor.is_some();
            let known = rest.filter(|it| it.tag == tag && is_current == Some(true) && is_read);
            let rest = known.or_else(|| {
                let (rest, summary, found) =
                    read_resting(&folder, tag).filter(|_| is_current != Some(false))?;
                let _ = index.put_summary(&summary).and(index.put_rest(slice_ms, &rest));
                summaries.entry(slice_ms).or_insert(summary);
                resumed.hear(found);
                Some(rest)
            });
            if let Some(rest) = rest {
                resumed.slices.insert(slice_ms, Stored::Resting(rest));
                continue;
            }
            let awake = root.join(slice_ms.to_string());
            fs::rename(&folder, &awake).at(&folder)?;
            files::sync_names(&root)?;
            folder = awake;
        }

        let end_ms = names.range(slice_ms..).nth(1).map_or(u64::MAX, |(at, _)| *at);
        let place = |time_ms| headers.partition_point(|header| header.start_ms < time_ms);
        let (known, in_index) =
            (&headers[place(slice_ms)..place(end_ms)], in_index.unwrap_or_default());
        let (slice, mut found) = open(shared, &folder, &in_index, known, channel);

        // The index is a cache. If it takes no writes, the next start does this again.
        let sizes = unsealed(&slice.holdings());
        if sizes != in_index {
            let _ = index.remove_slice(slice_ms);
            sizes.iter().for_each(|(hash, size)| drop(index.put_segment(slice_ms, hash, *size)));
        }
        let is_free = |it: &&Signed<Header>| {
            sizes.contains_key(&it.hash)
                && known.binary_search_by_key(&it.start_ms, |it| it.start_ms).is_err()
        };
        found.headers.iter().filter(is_free).for_each(|header| drop(index.put_header(header)));
        resumed.headers.append(&mut found.headers);
        resumed.summaries.extend(found.summary);
        resumed.hear(found.descriptor);
        resumed.slices.insert(slice_ms, Stored::Open(Arc::new(slice)));
    }
    listed.into_keys().chain(resting.into_keys()).for_each(|at| drop(index.remove_slice(at)));
    if was_empty && !(resumed.headers.is_empty() && summaries.is_empty()) {
        shared.records.note(&path.join("index"), "had no headers, and is rebuilt from the slices");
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
    let spots = holdings.spots.iter().filter(|(_, spot)| spot.offset().is_none());
    spots.map(|(hash, spot)| (*hash, spot.size)).collect()
}

/// What a resting slice says of itself, unless that is damaged.
fn read_resting(
    folder: &Path,
    tag: u64,
) -> Option<(Rest, Signed<Summary>, Option<Signed<Descriptor>>)> {
    let Inventory { holdings, headers, summary, descriptor, is_torn } =
        inventory::read(folder).ok()??;
    let summary = summary.filter(|it| !is_torn && it.tag() == tag && it.is_of(headers.iter()))?;
    let (segments, disk_bytes) = (holdings.spots.len() as u32, files::disk_bytes(folder));
    Some((Rest { tag, segments, stored_bytes: holdings.bytes, disk_bytes }, summary, descriptor))
}

/// The names of the slices' folders, by their start.
fn names(shared: &Shared, root: &Path) -> Result<BTreeMap<u64, Name>> {
    let mut names = BTreeMap::<u64, Name>::new();
    for folder in files::sweep::<Name>(root)?.into_iter().map(migrate::slices::recall_stranded) {
        match files::named::<Name>(&folder).filter(|it| it.tag.is_some() || !folder.is_file()) {
            // A backup that was copied over the folder leaves two. The one that sorts last is at rest.
            Some(name) => (names.insert(name.slice_ms, name).into_iter())
                .for_each(|other| shared.records.move_aside(&root.join(other.to_string()))),
            None => shared.records.note(&folder, "is no slice, and is left alone"),
        }
    }
    Ok(names)
}

/// Believes a slice's inventory, unless that is torn or differs from the index or the pack. Then the
/// video itself is read. Leaves the inventory with all that is known of the slice.
pub(super) fn open(
    shared: &Shared,
    folder: &Path,
    in_index: &HashMap<Hash, u32>,
    known: &[Signed<Header>],
    channel: Option<&Signed<Descriptor>>,
) -> (SliceFolder, Inventory) {
    let (path, records) = (inventory::path(folder), &shared.records);
    let with_index = |mut holdings: Holdings| {
        for (hash, size) in in_index {
            if !holdings.spots.contains_key(hash) {
                holdings.apply(&Line::Held(*hash, *size));
            }
        }
        shared.slice(folder.into(), holdings)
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
