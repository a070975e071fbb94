//! The pages of all channels, in the folder `logbook`. They follow from the video, so whatever is lost is written again.
//!
//! New pages wait in memory, where they are searched one by one, and go into the index together.

mod index;

use std::{
    collections::{BTreeMap, HashMap},
    path::PathBuf,
    sync::Arc,
};

use hindcast_proto::{
    basics::id::ChannelId,
    logbook::{Page, Query},
};
use index::Index;
use parking_lot::Mutex;

use crate::{Error, Result, Store, files, space::Share};

/// With so many bytes of new pages, a commit is due, and with so many, no further page is taken.
const WAITING_BYTES: [usize; 2] = [4 << 20, 32 << 20];

/// What a page is of.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Part {
    /// The text of a slice.
    Text,
    /// Its signal.
    Signal,
    /// The text of a recording.
    Recording,
}

/// What a page was made from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Mark {
    /// That of its segments.
    pub digest: u64,
    /// That of the erasures which were known then.
    pub erasures: u64,
}

/// Which pages are of interest. Others may pass too.
#[derive(Clone, Copy)]
pub enum Sieve<'a> {
    All,
    Events,
    Splices,
    Words(&'a Query),
}

/// One part of one channel, as a number.
type Chapter = u64;
type Waiting = BTreeMap<(Chapter, u64), Option<(Mark, Arc<Page>)>>;

#[derive(Default)]
struct Books {
    marks: HashMap<Chapter, BTreeMap<u64, Mark>>,
    /// With none, the page is to be removed.
    waiting: Waiting,
    waiting_bytes: usize,
    index: Option<Arc<Index>>,
    changes: u64,
    /// Some that are to be removed have erased text.
    must_purge: bool,
}

pub struct Logbook {
    path: PathBuf,
    books: Mutex<Books>,
    /// Held during a commit.
    share: Mutex<Share>,
}

fn chapter(channel: &ChannelId, part: Part) -> Chapter {
    channel.0.iter().take(8).fold(0, |all, it| all << 8 | u64::from(*it)) & !3 | part as u64
}

fn bytes(it: &Option<(Mark, Arc<Page>)>) -> usize {
    it.as_ref().map_or(0, |(_, page)| page.bytes())
}

impl Books {
    fn set(&mut self, key: (Chapter, u64), page: Option<(Mark, Arc<Page>)>) {
        let marks = self.marks.entry(key.0).or_default();
        match &page {
            Some((mark, _)) => marks.insert(key.1, *mark),
            None => marks.remove(&key.1),
        };
        (self.waiting_bytes, self.changes) = (self.waiting_bytes + bytes(&page), self.changes + 1);
        self.waiting_bytes -= self.waiting.insert(key, page).as_ref().map_or(0, bytes);
    }
}

impl Logbook {
    /// It is empty until [`Self::load`].
    pub fn new(store: &Store) -> Self {
        let share = store.disks().home.space.share().into();
        Self { path: store.root().join("logbook"), books: Mutex::default(), share }
    }

    /// Reads what is on disk. An index that cannot be read is deleted, and that is the error.
    pub fn load(&self) -> Result<()> {
        let share = self.share.lock();
        files::discard(&files::suffixed(&self.path, ".trash"))?;
        if !self.path.exists() {
            return Ok(());
        }
        let opened = Index::open(&self.path).and_then(|it| Ok((it.marks()?, it)));
        let (marks, index) = opened.map_err(|error| {
            let _ = files::discard(&self.path);
            Error::Damaged(self.path.clone(), format!("{error}; it is made again from the video"))
        })?;
        share.measure(&self.path);
        let mut books = self.books.lock();
        (books.marks, books.index) = (marks, Some(index.into()));
        Ok(())
    }

    /// The pages that there are of a part, by their slices or their items.
    pub fn with_marks<T>(
        &self,
        channel: &ChannelId,
        part: Part,
        read: impl FnOnce(&BTreeMap<u64, Mark>) -> T,
    ) -> T {
        read(self.books.lock().marks.get(&chapter(channel, part)).unwrap_or(&BTreeMap::new()))
    }

    /// Returns false if too many wait for a disk that takes none.
    pub fn put(
        &self,
        (channel, part, unit): (&ChannelId, Part, u64),
        mark: Mark,
        page: Page,
    ) -> bool {
        let mut books = self.books.lock();
        let has_room = books.waiting_bytes < WAITING_BYTES[1];
        if has_room {
            books.set((chapter(channel, part), unit), Some((mark, page.into())));
        }
        has_room
    }

    /// With `is_erased`, the next commit leaves nothing of them on disk.
    pub fn remove(&self, channel: &ChannelId, part: Part, units: &[u64], is_erased: bool) {
        let mut books = self.books.lock();
        units.iter().for_each(|it| books.set((chapter(channel, part), *it), None));
        books.must_purge |= is_erased;
    }

    /// Removes the pages of all channels but these.
    pub fn keep_only(&self, channels: &[ChannelId]) {
        let kept = std::collections::HashSet::<Chapter>::from_iter(
            channels.iter().map(|it| chapter(it, Part::Text)),
        );
        let mut books = self.books.lock();
        let others =
            Vec::from_iter(books.marks.extract_if(|chapter, _| !kept.contains(&(chapter & !3))));
        for (chapter, marks) in others {
            books.must_purge |= !marks.is_empty();
            marks.into_keys().for_each(|unit| books.set((chapter, unit), None));
        }
    }

    /// A count of the changes so far, unless all are on disk, and whether they should wait no longer.
    pub fn backlog(&self) -> Option<(u64, bool)> {
        let books = self.books.lock();
        let is_due = books.must_purge || books.waiting_bytes > WAITING_BYTES[0];
        (is_due || !books.waiting.is_empty()).then_some((books.changes, is_due))
    }

    /// Returns once all changes are on disk.
    pub fn commit(&self) -> Result<()> {
        let share = self.share.lock();
        let (changes, index, must_purge) = {
            let mut books = self.books.lock();
            (books.waiting.clone(), books.index.clone(), std::mem::take(&mut books.must_purge))
        };
        let write = || {
            if changes.is_empty() && (!must_purge || index.is_none()) {
                return Ok(index);
            }
            let index = index.map_or_else(|| Index::open(&self.path).map(Arc::new), Ok)?;
            index.write(&changes, must_purge).map(|()| Some(index))
        };
        let written =
            write().map_err(|error| Error::Io(self.path.clone(), std::io::Error::other(error)));
        share.measure(&self.path);
        let mut books = self.books.lock();
        books.must_purge |= must_purge && written.is_err();
        books.index = written?;
        let address = |it: &Option<(Mark, Arc<Page>)>| it.as_ref().map(|it| Arc::as_ptr(&it.1));
        books
            .waiting
            .retain(|key, it| changes.get(key).is_none_or(|old| address(old) != address(it)));
        books.waiting_bytes = books.waiting.values().map(bytes).sum();
        Ok(())
    }

    /// Gives the wanted pages of a part to `take`, the newest first, for as long as that returns true.
    pub fn read(
        &self,
        (channel, part): (&ChannelId, Part),
        (sieve, is_wanted): (Sieve<'_>, impl Fn(u64) -> bool),
        mut take: impl FnMut(u64, &Page) -> bool,
    ) -> Result<()> {
        let chapter = chapter(channel, part);
        let (new, index) = {
            let books = self.books.lock();
            let own = books
                .waiting
                .range((chapter, 0)..=(chapter, u64::MAX))
                .filter(|(key, _)| is_wanted(key.1));
            (BTreeMap::from_iter(own.map(|(key, it)| (key.1, it.clone()))), books.index.clone())
        };
        let damaged =
            |error: tantivy::TantivyError| Error::Damaged(self.path.clone(), error.to_string());
        let found = index.map(|it| it.find(chapter, sieve)).transpose().map_err(damaged)?;
        let stored = found.iter().flat_map(|it| it.units()).filter(|it| is_wanted(*it));
        for unit in std::collections::BTreeSet::from_iter(stored.chain(new.keys().copied()))
            .into_iter()
            .rev()
        {
            let page = match (new.get(&unit), &found) {
                (None, Some(found)) => Some(Arc::new(found.page(unit).map_err(damaged)?)),
                (new, _) => new.cloned().flatten().map(|it| it.1),
            };
            if page.is_some_and(|it| !take(unit, &it)) {
                break;
            }
        }
        Ok(())
    }
}
