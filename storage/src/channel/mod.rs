//! All that is stored for one channel.

mod erase;
mod gather;
mod moves;
mod resume;
mod shards;
mod slices;
mod stored;
mod stowed;
mod video;

use std::path::Path;
use std::{collections::HashSet, path::PathBuf, sync::Arc};

pub use erase::Erased;
use hindcast_proto::{
    basics::{codec, id::Hash, signed::Signed},
    exchange::wire::Papers,
    recording::{
        bookings::{Countdowns, Note, PAGES},
        retention::Horizon,
        roster::Acquaintance,
        rulings::Rulings,
    },
    records::{
        channel::Descriptor, episodes::Episodes, guide::Guide, header::Header, lineup::Station,
        summary::Summary, supply::Supply,
    },
    vod::catalogue::Entry,
};
use parking_lot::{Mutex, RwLock, RwLockReadGuard};
use serde::{Serialize, de::DeserializeOwned};
pub(crate) use stored::Name;
pub use stored::shard_unit;
use stored::{SHARD_KEYS, Slices, Stored};
pub use stowed::Upload;
pub use video::{Check, Stock};

use crate::Plan;
use crate::{
    Custody, Error, Listings, Membership, Result, Subject,
    disks::{Disk, Work},
    files,
    index::Index,
    inventory::Line,
    migrate,
    records::decode,
    shared::Shared,
};

/// Marks the folder of an item that nobody has asked to keep.
const PASSING: &str = "passing";

/// An item's blocks from this one on are no video.
pub const SMALL_BLOCKS: u64 = 1 << 40;

/// What a channel's store held when it was opened.
pub struct Contents {
    /// The membership, unless the channel is new here or that is lost.
    pub membership: Option<Membership>,
    /// The timeline, oldest first, but for slices that are at rest or that others hold under a
    /// summary. It may have headers that others have displaced.
    pub headers: Vec<Signed<Header>>,
    /// The summaries. A slice may have two.
    pub summaries: Vec<Signed<Summary>>,
    /// The segments on disk, by slice, but for slices that are at rest.
    pub held: Vec<(u64, HashSet<Hash>)>,
    /// Those slices, each with the tag of its summary.
    pub resting: Vec<(u64, u64)>,
    /// The channel as its slices have it, for when the membership is lost.
    pub descriptor: Option<Signed<Descriptor>>,
}

/// One channel's folder, or one item's: its pieces are kept as segments, and its blocks as slices.
///
/// Each slice describes itself, and the index is a second copy of that, with the headers of the
/// video that is elsewhere. Whichever a crash leaves behind, opening sets it right from the other.
/// An item has no index, as its manifest lists its pieces.
pub struct ChannelStore {
    path: PathBuf,
    shared: Arc<Shared>,
    /// `None` once the channel is deleted. Every call holds it, so none can write after that.
    index: RwLock<Option<Index>>,
    subject: Subject,
    slices: Mutex<Slices>,
    /// Held while a folder is written anew or gathered, and while one is begun.
    moving: Mutex<()>,
    beginning: Mutex<()>,
    /// The epochs of the disks that have no slice which is not known.
    gathered: Mutex<Vec<u64>>,
    /// Taken whole to rename a slice's folder, and shared by whatever uses one.
    naming: RwLock<()>,
    descriptor: Mutex<Option<Signed<Descriptor>>>,
    /// As it is on disk.
    plan: Mutex<Plan>,
}

impl ChannelStore {
    pub(crate) fn open(subject: Subject, shared: Arc<Shared>) -> Result<(Self, Contents)> {
        let (home, is_item) = (&shared.disks.home, subject.is_item);
        let (path, burying) = (home.path.join(subject.to_string()), shared.burying.lock());
        files::remove_file(&shared.tombstone(subject))?;
        drop(burying);
        let authentic =
            |bytes: &[u8]| decode(bytes).filter(|it: &Membership| it.descriptor.is_authentic());
        let mut membership = shared.records.read(&path.join("membership"), authentic)?;
        let plan: Plan = shared.records.read(&path.join("plan"), decode)?.unwrap_or_default();
        membership.iter_mut().flat_map(|it| &mut it.feed).for_each(|it| it.plan = plan.clone());
        let descriptor = membership.as_ref().map(|it| it.descriptor.clone());
        files::create_private_folder(&path.join("slices"))?;
        let (place, records) = (path.join("index"), &shared.records);
        let none = || Index::none(place.clone(), home.space.share(), records.clone());
        let (mut index, indexed) = match is_item && !place.exists() {
            true => (none(), Default::default()),
            false => Index::open(place.clone(), home.space.share(), records.clone()),
        };
        let root = |disk: &Disk| disk.path.join(subject.to_string()).join("slices");
        let found = resume::resume(&shared, root, (&index, indexed), descriptor.as_ref())?;
        let (mut held, mut resting) = (Vec::new(), Vec::new());
        for (&slice_ms, stored) in found.slices.all.range(..SHARD_KEYS) {
            match stored {
                Stored::Resting(_) => resting.extend(stored.tag().map(|tag| (slice_ms, tag))),
                Stored::Open(slice) => {
                    let hashes: HashSet<Hash> = slice.holdings().spots.keys().copied().collect();
                    held.extend((!hashes.is_empty()).then_some((slice_ms, hashes)));
                }
            }
        }
        if is_item {
            index = none();
            let open = found.slices.all.values().filter_map(|it| Some(it.open()?.path()));
            migrate::slices::drop_item_index(&path, open);
        }
        let store = Self {
            slices: Mutex::new(found.slices),
            moving: Mutex::default(),
            beginning: Mutex::default(),
            gathered: Mutex::new(found.gathered),
            path,
            shared,
            index: RwLock::new(Some(index)),
            subject,
            naming: RwLock::default(),
            descriptor: Mutex::new(descriptor),
            plan: Mutex::new(plan),
        };
        let resume::Resumed { headers, summaries, descriptor, .. } = found;
        Ok((store, Contents { membership, headers, summaries, held, resting, descriptor }))
    }

    /// Remembers the membership.
    pub fn save_membership(&self, membership: &Membership) -> Result<()> {
        *self.descriptor.lock() = Some(membership.descriptor.clone());
        let (plan, mut saved) = (
            membership.feed.as_ref().map(|it| it.plan.clone()).unwrap_or_default(),
            self.plan.lock(),
        );
        if plan != *saved {
            self.save("plan", &plan)?;
            *saved = plan;
        }
        self.save("membership", membership)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn subject(&self) -> Subject {
        self.subject
    }

    /// Keeps an item's manifest among the small files too, from which a new machine finds its video in the bucket.
    pub fn save_manifest(&self, bytes: &[u8]) -> Result<()> {
        let (_alive, path) = (self.index()?, self.path.join("manifest"));
        if path.exists() { Ok(()) } else { files::write_private(&path, bytes) }
    }

    pub fn manifest(&self) -> Result<Option<Vec<u8>>> {
        files::read_if_there(&self.path.join("manifest"))
    }

    /// Remembers the programme guide.
    pub fn save_guide(&self, guide: &Signed<Guide>) -> Result<()> {
        self.save_single("guide", guide)
    }

    /// The programme guide, if there is one.
    pub fn guide(&self) -> Result<Option<Signed<Guide>>> {
        self.shared.records.read_single(&self.path.join("guide"), decode)
    }

    /// Remembers the episodes that go with the guide.
    pub fn save_episodes(&self, episodes: &Signed<Episodes>) -> Result<()> {
        self.save_single("episodes", episodes)
    }

    /// Remembers the channel's place in its line-up.
    pub fn save_station(&self, station: &Signed<Station>) -> Result<()> {
        self.save("station", station)
    }

    pub fn save_supply(&self, supply: &Signed<Supply>) -> Result<()> {
        self.save_single("supply", supply)
    }

    /// Remembers a page of the bookings and their takes.
    pub fn save_notes(&self, page: usize, notes: &[Signed<Note>]) -> Result<()> {
        let alive = self.index()?;
        files::create_private_folder(&self.path.join("notes"))?;
        drop(alive);
        self.save(&format!("notes/{page}"), &notes)
    }

    fn notes(&self) -> Result<Vec<Signed<Note>>> {
        let mut notes = Vec::new();
        for page in 0..if self.path.join("notes").exists() { PAGES } else { 0 } {
            notes.extend(self.read::<Vec<_>>(&format!("notes/{page}"))?.unwrap_or_default());
        }
        let save = |page, notes: &[_]| self.save_notes(page, notes);
        migrate::diary::split(&self.shared.records, &self.path, notes, save)
    }

    /// Remembers how long the node has known each removal in the diary.
    pub fn save_countdowns(&self, countdowns: &Countdowns) -> Result<()> {
        self.save_single("countdowns", countdowns)
    }

    /// If they are lost, they begin anew.
    pub fn countdowns(&self) -> Result<Countdowns> {
        Ok(self
            .shared
            .records
            .read_single(&self.path.join("countdowns"), decode)?
            .unwrap_or_default())
    }

    /// The guide, its episodes, the station, the supply and the diary.
    pub fn papers(&self) -> Result<Papers> {
        Ok(Papers {
            notes: self.notes()?,
            guide: self.guide()?,
            episodes: self.shared.records.read_single(&self.path.join("episodes"), decode)?,
            station: self.read("station")?,
            supply: self.shared.records.read_single(&self.path.join("supply"), decode)?,
            ..Papers::default()
        })
    }

    /// Remembers where this node reads the guide from, or that it does not.
    pub fn save_listings(&self, listings: &Option<Listings>) -> Result<()> {
        self.save("listings", listings)
    }

    /// Where this node reads the guide from, if it does.
    pub fn listings(&self) -> Result<Option<Listings>> {
        self.read("listings").map(Option::flatten)
    }

    /// Remembers an item's entry.
    pub fn save_entry(&self, entry: &Signed<Entry>) -> Result<()> {
        self.save("entry", entry)
    }

    /// The item's entry, if it has one.
    pub fn entry(&self) -> Result<Option<Signed<Entry>>> {
        self.read("entry")
    }

    /// Remembers that this folder holds an item.
    pub fn save_custody(&self, custody: &Custody) -> Result<()> {
        self.save("item", custody)?;
        files::remove_file(&self.path.join(PASSING))?;
        files::sync_names(&self.path)
    }

    /// The item in this folder, unless it is a draft or that is lost.
    pub fn custody(&self) -> Result<Option<Custody>> {
        self.read("item")
    }

    /// Says that the folder is of no use after a restart, until [`Self::save_custody`].
    pub fn mark_passing(&self) -> Result<()> {
        self.save_single(PASSING, &())
    }

    /// Whether the folder is marked so.
    pub fn is_passing(&self) -> bool {
        self.path.join(PASSING).exists()
    }

    /// Remembers how far back video is safe from being deleted.
    pub fn save_horizon(&self, horizon: &Horizon) -> Result<()> {
        let _alive = self.index()?;
        files::write_private(&self.path.join("horizon"), &migrate::horizon::encode(horizon))
    }

    /// The horizon, unless the folder has none or that is lost.
    pub fn horizon(&self) -> Result<Option<Horizon>> {
        self.shared.records.read_single(&self.path.join("horizon"), migrate::horizon::decode)
    }

    /// Remembers what the channel's key has ruled.
    pub fn save_rulings(&self, rulings: &Rulings) -> Result<()> {
        self.save("rulings", rulings)
    }

    /// What the channel's key has ruled.
    pub fn rulings(&self) -> Result<Rulings> {
        let path = self.path.join("rulings");
        self.shared.records.read(&path, migrate::rulings::decode).map(Option::unwrap_or_default)
    }

    /// Remembers the recorders.
    pub fn save_roster(&self, recorders: &[Acquaintance]) -> Result<()> {
        self.save_single("roster", &recorders)
    }

    /// The recorders that were last known.
    pub fn roster(&self) -> Result<Vec<Acquaintance>> {
        Ok(self.shared.records.read_single(&self.path.join("roster"), decode)?.unwrap_or_default())
    }

    /// Remembers for how long a node has run since it left the channel and set its video aside, or
    /// with `None` that it is a member.
    pub fn save_absence(&self, length_ms: Option<u64>) -> Result<()> {
        match length_ms {
            Some(length_ms) => self.save_single("left", &length_ms),
            None => {
                files::remove_file(&self.path.join("left"))?;
                files::sync_names(&self.path)
            }
        }
    }

    /// What [`Self::save_absence`] was last given.
    pub fn absence(&self) -> Result<Option<u64>> {
        self.shared.records.read_single(&self.path.join("left"), decode)
    }

    /// Stores headers in place of those that they overlap. They are durable after [`Self::flush`].
    pub fn put_headers(
        &self,
        headers: &[Signed<Header>],
        displaced: &[Signed<Header>],
    ) -> Result<()> {
        let (index, _named) = (self.index()?, self.naming.read());
        let around = |header: &Signed<Header>| {
            let slices = self.slices.lock();
            let slice = slices.all.range(..=header.start_ms).next_back()?.1.open()?;
            slice.holds(&header.hash).then(|| slice.clone())
        };
        let of_video: Vec<_> = headers.iter().filter_map(|it| Some((around(it)?, it))).collect();
        for run in of_video.chunk_by(|a, b| Arc::ptr_eq(&a.0, &b.0)) {
            let lines = run.iter().map(|(_, header)| Line::Header((*header).clone())).collect();
            let (slice, disk) = (run[0].0.clone(), &run[0].0.disk);
            // The index has them too.
            disk.run(Work::Write, move || slice.note(lines))
                .or_else(|it| if disk.allows(Work::Write) { Err(it) } else { Ok(()) })?;
        }
        displaced.iter().try_for_each(|old| index.remove_header(old))?;
        headers.iter().try_for_each(|header| index.put_header(header))
    }

    /// Stores summaries, and forgets others that are void. The index keeps the headers that they
    /// cover only for slices that are open here.
    pub fn put_summaries(
        &self,
        summaries: &[Signed<Summary>],
        void: &[Signed<Summary>],
    ) -> Result<()> {
        let index = self.index()?;
        void.iter().try_for_each(|summary| index.remove_summary(summary))?;
        summaries.iter().try_for_each(|summary| {
            index.put_summary(summary)?;
            match self.stored(summary.span.start) {
                Some(_) => Ok(()),
                None => index.remove_covered(summary.span.start),
            }
        })
    }

    /// Forgets the headers and the summaries that start within a span.
    pub fn expire_headers(&self, span: std::ops::Range<u64>) -> Result<()> {
        self.index()?.remove_within(span)
    }

    /// Returns once all headers are on disk. It does nothing if none has changed.
    pub fn flush(&self) -> Result<()> {
        self.index()?.flush()
    }

    /// Lets go of the folder, so that it can be opened again. Every later call fails.
    pub fn close(&self) {
        *self.index.write() = None;
        let slices = std::mem::take(&mut *self.slices.lock());
        slices
            .all
            .into_values()
            .filter_map(|it| it.open().cloned())
            .for_each(|it| it.disk.clone().abandon(it));
    }

    /// Deletes the channel's folder. Its secret key stays, as that cannot be had again.
    pub fn delete(&self) -> Result<()> {
        let (stowed, disks) = (self.stowed(), self.shared.disks.all());
        let bury = || {
            let path = self.shared.tombstone(self.subject);
            path.parent()
                .map_or(Ok(()), files::create_private_folder)
                .and_then(|()| files::write_private(&path, &[]))
        };
        self.close();
        let _moving = self.moving.lock();
        let discard = |disk: &Arc<Disk>| {
            let path = disk.path.join(self.subject.to_string());
            disk.run(Work::Long, move || files::discard(&path)).is_err()
        };
        if disks[1..].iter().filter(|it| discard(it)).count() + stowed.len() > 0 {
            bury()?;
        }
        stowed.into_values().for_each(|(object, _)| self.shared.throw_away(Some(object)));
        files::discard(&self.path)
    }

    fn read<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>> {
        self.shared.records.read(&self.path.join(name), decode)
    }

    fn save(&self, name: &str, record: &impl Serialize) -> Result<()> {
        let _alive = self.index()?;
        self.shared.records.write(&self.path.join(name), &codec::encode(record))
    }

    fn save_single(&self, name: &str, record: &impl Serialize) -> Result<()> {
        let _alive = self.index()?;
        files::write_private(&self.path.join(name), &codec::encode(record))
    }

    fn index(&self) -> Result<parking_lot::MappedRwLockReadGuard<'_, Index>> {
        let left = || Error::Io(self.path.clone(), std::io::Error::other("the channel was left"));
        RwLockReadGuard::try_map(self.index.read(), Option::as_ref).map_err(|_| left())
    }
}
