//! An item in the making, which no peer can see until it is whole and signed.

use std::{
    collections::{BTreeMap, HashSet},
    sync::Arc,
};

use bytes::Bytes;
use derive_new::new;
use hindcast_proto::{
    basics::{id::Hash, limits, signed::SecretKey},
    media::{self, Segment},
    vod::{
        catalogue::{Entry, Facts},
        item::{self, Card, Format, Layout, Manifest, Piece, Unit},
    },
};
use hindcast_storage::{ChannelStore, Custody, Interest, Priority, Store, Video};

use super::{
    entry,
    item::{Item, MANIFEST_BLOCK},
    library::Library,
    swarm::Swarms,
};
use crate::base::disk::Work;
use crate::{
    api,
    base::{
        clock,
        error::{Error, Result},
        tasks::blocking,
    },
    membership::Room,
};

const DEFAULT_REPLICAS: u8 = 3;

/// Makes new items.
#[derive(new)]
pub(crate) struct Publisher {
    store: Arc<Store>,
    room: Arc<Room>,
    library: Arc<Library>,
    swarms: Arc<Swarms>,
}

/// Its folder is deleted if it is dropped unsigned, and after a crash at the next start.
pub(crate) struct Draft {
    publisher: Arc<Publisher>,
    key: SecretKey,
    choices: (String, u8),
    store: Arc<ChannelStore>,
    held: BTreeMap<u64, HashSet<Hash>>,
    units: Vec<Unit>,
    /// The layers of the first unit.
    first: Vec<Bytes>,
    /// The segments of the next unit.
    open: Vec<Segment>,
    description: api::Description,
    is_public: bool,
    is_signed: bool,
}

impl Draft {
    pub(crate) async fn new(publisher: &Arc<Publisher>, request: &api::NewItem) -> Result<Self> {
        let title = request.title.as_deref().unwrap_or_default();
        let (key, replicas) =
            (SecretKey::from_seed(rand::random()), request.replicas.unwrap_or(DEFAULT_REPLICAS));
        let (choices, root, id) = (
            (Card::check(title, replicas)?, replicas),
            publisher.store.clone(),
            Card::id_of(&key.public()),
        );
        publisher.library.check_room()?;
        let create = move || -> Result<ChannelStore> {
            let store = root.item(&id)?.0;
            store.mark_passing()?;

            Ok(store)
        };
        let store = Arc::new(publisher.room.disk().attempt(Work::Write, create).await?);
        let mut draft = Self {
            publisher: publisher.clone(),
            key,
            choices,
            store,
            held: BTreeMap::new(),
            units: Vec::new(),
            first: Vec::new(),
            open: Vec::new(),
            description: Default::default(),
            is_public: request.public && !request.closed,
            is_signed: false,
        };
        draft.describe(request.description.clone().unwrap_or_default())?;
        Ok(draft)
    }

    pub(crate) fn key(&self) -> &SecretKey {
        &self.key
    }

    pub(super) fn describe(&mut self, description: api::Description) -> Result<()> {
        self.description = description;
        self.description.metadata = self.description.metadata.clone().tidy()?;
        self.description.metadata.title.clear();
        Ok(Entry::check_window(
            self.description.available_from_ms,
            self.description.available_until_ms,
        )?)
    }

    pub(super) async fn add(
        &mut self,
        ticks: u32,
        discontinuity: bool,
        parts: Vec<Bytes>,
    ) -> Result<()> {
        if self.units.len() >= limits::UNITS {
            return Err(Error::Invalid(format!(
                "an item has at most {} units; make it shorter",
                limits::UNITS
            )));
        }
        if self.units.is_empty() {
            self.first = parts.clone();
        }
        let (store, block) = (self.store.clone(), Layout::block_of(self.units.len()));
        let bytes = parts.iter().map(|part| part.len() as u64).sum();
        self.publisher.room.make_room(bytes, Priority::Original).await;
        let put = move || -> Result<Vec<Vec<Piece>>> {
            let cut = |part| item::pieces(part).map(|bytes| (Piece::of(&bytes), bytes)).collect();
            let parts: Vec<Vec<(Piece, Bytes)>> = parts.iter().map(cut).collect();
            let videos = parts
                .iter()
                .flatten()
                .map(|(piece, bytes)| Video::piece(piece.hash, bytes.clone()));
            store.put_all(block, videos.collect(), Priority::Original)?;
            Ok(parts.iter().map(|part| part.iter().map(|(piece, _)| *piece).collect()).collect())
        };
        let parts = self.publisher.room.disk().attempt(Work::Write, put).await?;
        self.held.entry(block).or_default().extend(parts.iter().flatten().map(|piece| piece.hash));
        self.units.push(Unit { ticks, discontinuity, parts });
        Ok(())
    }

    /// A unit is a segment, and any that cannot be decoded without it.
    pub(crate) async fn gather(&mut self, segment: Segment) -> Result<()> {
        let is_full = self.open.iter().map(|it| it.bytes.len()).sum::<usize>()
            > limits::SEGMENT_BYTES as usize / 4;
        if segment.independent || segment.discontinuity || is_full {
            self.close_unit().await?;
        }
        self.open.push(segment);
        Ok(())
    }

    pub(crate) fn has_segments(&self) -> bool {
        !self.open.is_empty()
    }

    async fn close_unit(&mut self) -> Result<()> {
        let open = std::mem::take(&mut self.open);
        let Some(first) = open.first() else { return Ok(()) };
        let (is_break, ticks) = (
            first.discontinuity && !self.units.is_empty(),
            open.iter().map(|it| it.ticks).sum::<u64>(),
        );
        let thin = move || {
            media::thin(open.iter().map(|it| &it.bytes[..]).collect::<Vec<_>>().concat().into())
        };
        self.add(ticks.clamp(1, u32::MAX.into()) as u32, is_break, blocking(thin).await).await
    }

    pub(crate) async fn sign_segments(mut self) -> Result<Arc<Item>> {
        self.close_unit().await?;
        let layers = self.units.iter().map(|unit| unit.parts.len()).max().unwrap_or(1);
        self.sign(Format::Temporal, vec![(0, 0); layers]).await
    }

    pub(super) async fn sign(
        mut self,
        format: Format,
        pictures: Vec<(u16, u16)>,
    ) -> Result<Arc<Item>> {
        let (publisher, is_public) = (self.publisher.clone(), self.is_public);
        let sign = move || -> Result<Arc<Item>> {
            let manifest = Manifest::new(format, &pictures, std::mem::take(&mut self.units))?;
            let (card, bytes) = Card::create(
                &self.key,
                (&self.choices.0, self.choices.1),
                &manifest,
                clock::system_ms(),
            )?;
            self.store.put_segment(
                MANIFEST_BLOCK,
                &card.manifest.hash,
                &bytes,
                Priority::Original,
            )?;
            let mut entry = Entry::of(&card);
            entry::describe(&mut entry, self.description.clone());
            entry.closed = true;
            entry.facts = Facts::read(&manifest, &self.first);
            self.store.save_entry(&entry.sign(&self.key, clock::system_ms())?)?;
            let interest = Interest::Layers(card.layers.len() as u8);
            let custody = Custody { card, interest, key: Some(self.key.clone()) };
            self.store.save_custody(&custody)?;
            self.is_signed = true;
            Ok(self.publisher.library.assemble(
                custody,
                manifest,
                self.store.clone(),
                &self.held,
            )?)
        };
        let item = publisher.room.disk().attempt(Work::Long, sign).await?;
        publisher.swarms.activate(item.clone()).await;
        if is_public {
            item.gate.set_public(true).await?;
        }
        tracing::info!(item = item.card.title, id = %item.id, "published");
        Ok(item)
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if !self.is_signed
            && let Err(error) = self.store.delete()
        {
            tracing::error!("{error}");
        }
    }
}
