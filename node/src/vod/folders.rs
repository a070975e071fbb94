//! Makes items of folders: those in the data folder after a restart, and a new one for a peer's item.

use std::sync::Arc;

use derive_new::new;
use hindcast_proto::{
    basics::signed::Signed,
    records::access::Book,
    vod::{
        catalogue::{Ending, Entry},
        item::{Card, ItemId, Manifest},
    },
};
use hindcast_storage::{Custody, Error as StoreError, Interest, Priority, Store, migrate};
use libp2p::PeerId;

use super::{
    item::{Item, MANIFEST_BLOCK},
    library::Library,
    swarm::Swarms,
};
use crate::base::disk::Work;
use crate::{
    base::{
        error::{Error, Result},
        opening::Opening,
        tasks::{Tasks, blocking},
    },
    membership::{Shelf, Why},
};

/// Of the node's items, this many may be ones that are only being played.
const PASSING_ITEMS: usize = 16;

/// An item's card, its entry if that is not here, and its books.
pub(super) type Head = (Signed<Card>, Option<Signed<Entry>>, Vec<Book>);

#[derive(new)]
pub(crate) struct Folders {
    tasks: Tasks,
    store: Arc<Store>,
    shelf: Arc<Shelf>,
    library: Arc<Library>,
    swarms: Arc<Swarms>,
}

impl Folders {
    pub(crate) async fn resume_all(self: &Arc<Self>, ids: Vec<ItemId>, opening: &Opening) {
        match self.store.epitaphs() {
            Ok(epitaphs) => drop(self.library.endings.add(epitaphs)),
            Err(error) => tracing::error!("{error}; peers will tell of removed items again"),
        }
        for id in ids {
            self.resume_one(id).await;
            opening.change(|left| left.items -= 1);
        }
    }

    /// Opens one item's folder, or else shelves it.
    pub(crate) async fn resume_one(self: &Arc<Self>, id: ItemId) {
        let (this, _admin) = (self.clone(), self.library.admin.lock().await);
        if self.library.get(&id).is_some() {
            return;
        }
        match blocking(move || this.load(id)).await {
            Ok(Some(item)) => self.swarms.activate(item).await,
            Ok(None) => {}
            Err(error) => self.shelf.put(id, Why::ClosedItem(error.to_string()), None),
        }
    }

    /// Deletes only what says itself that it may go: a draft, what was only being played, and what its
    /// publisher has removed.
    fn load(&self, id: ItemId) -> Result<Option<Arc<Item>>> {
        self.shelf.take(&id)?;
        let (store, contents) = self.store.item(&id)?;

        let is_removed =
            self.library.endings.get(&id).is_some_and(|it| it.ending == Some(Ending::Removed));
        let custody = store.custody()?.filter(|it| it.interest != Interest::Passing);
        if let Some(custody) = &custody {
            let next = migrate::item(&*self.store, (&id, store.path()), custody, store.entry()?)?;
            next.iter().try_for_each(|it| store.save_entry(it))?;
            self.library.gates.restore(Some(id))?;
        }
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
        let mut manifest = custody.as_ref().map(read).transpose()?.flatten();
        if let (None, Some(Custody { card, .. }), Some(bytes)) =
            (&manifest, &custody, store.manifest()?)
        {
            manifest = Manifest::read(card, &bytes);
            if manifest.is_some() {
                store.salvage(MANIFEST_BLOCK)?;
                store.put_segment(
                    MANIFEST_BLOCK,
                    &card.manifest.hash,
                    &bytes,
                    Priority::Original,
                )?;
            }
        }
        let Some((custody, manifest)) = custody.zip(manifest) else {
            self.shelf.put(id, Why::LostItem, Some(store.into()));
            return Ok(None);
        };
        let held = contents.held.into_iter().collect();
        Ok(Some(self.library.assemble(custody, manifest, Arc::new(store), &held)?))
    }

    /// Makes a folder for an item that a peer has described. It runs to its end, whatever the caller does.
    pub(super) async fn adopt(
        self: &Arc<Self>,
        (card, entry, books): Head,
        bytes: bytes::Bytes,
        peer: PeerId,
    ) -> Result<Arc<Item>> {
        let this = self.clone();
        let adopted = this.tasks.clone().spawn_to_end(async move {
            let mut passing = [this.library.all(), this.library.where_ended(true)].concat();
            passing.retain(|item| item.state().custody.interest == Interest::Passing);
            passing.sort_by_cached_key(|item| item.state().used_at);
            if passing.len() >= PASSING_ITEMS {
                this.library.remove(&passing[0]).await?;
            }
            let _admin = this.library.admin.lock().await;
            if let Some(item) = this.library.get(&card.id()) {
                return Ok(item);
            }
            this.library.check_room()?;
            this.library.follow(card.id())?;
            let (folders, gate) = (this.clone(), this.library.gates.gate(card.id(), card.key()));
            gate.merge(books).await;
            let create = move || folders.create(card, entry, &bytes);
            let item = this.library.channels.policy.disk.attempt(Work::Write, create).await?;

            this.swarms.meet(&item, peer);
            item.touch();
            this.swarms.activate(item.clone()).await;
            Ok(item)
        });
        adopted.await.unwrap_or_else(|_| Err(Error::Unavailable("the node is stopping".into())))
    }

    /// It blocks.
    fn create(
        &self,
        card: Signed<Card>,
        entry: Option<Signed<Entry>>,
        bytes: &[u8],
    ) -> Result<Arc<Item>> {
        let manifest = Manifest::read(&card, bytes).ok_or_else(|| {
            Error::Invalid(
                "the item's manifest cannot be read; it may need a later Hindcast".into(),
            )
        })?;
        self.shelf.take(&card.id())?;
        let (store, contents) = self.store.item(&card.id())?;
        // A folder that is here already has lost the file that describes it, and was kept.
        let is_kept = !contents.held.is_empty() && !store.is_passing();
        let layers = Interest::Layers(card.layers.len() as u8);
        let interest = if is_kept { layers } else { Interest::Passing };
        let custody = store.custody()?.unwrap_or(Custody { card, interest, key: None });
        match custody.interest {
            Interest::Passing => store.mark_passing()?,
            _ => store
                .save_custody(&custody)
                .and_then(|()| store.salvage(MANIFEST_BLOCK).map(drop))?,
        }
        match store.put_segment(MANIFEST_BLOCK, &custody.card.manifest.hash, bytes, Priority::Copy)
        {
            // A full node still plays. `Item::want` stores the manifest if the item is to be kept.
            Err(error) if error.is_full() && custody.interest == Interest::Passing => {}
            stored => drop(stored?),
        }
        entry.iter().try_for_each(|entry| store.save_entry(entry))?;
        let held = contents.held.into_iter().collect();
        Ok(self.library.assemble(custody, manifest, Arc::new(store), &held)?)
    }
}
