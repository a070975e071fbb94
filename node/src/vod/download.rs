//! An item as one file of known length. The file is made as it is read, so its length, and the place of
//! each unit in it, take one pass over the item.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use derive_new::new;
use futures::{Stream, StreamExt, TryStreamExt, stream};
use hindcast_proto::{
    media::Joiner,
    vod::{
        catalogue::sound,
        item::{Format, ItemId},
    },
};
use quick_cache::{Weighter, sync::Cache};
use tokio::{sync::Semaphore, time::timeout};

use super::{
    item::Item,
    play::{Packing, exact_unit, uncounted_unit},
};
use crate::base::{cache::weighed_cache, error::Result};

/// The units of all files whose places are remembered.
const UNITS: u64 = 50_000;
/// Passes that run or wait. One runs at a time.
const PASSES: usize = 64;

/// Which file of an item.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Form {
    pub layers: usize,
    /// Its sound alone, with no container.
    pub is_sound: bool,
}

/// Where each unit starts in a file, and what it is joined to there.
pub(crate) struct Index {
    starts: Vec<(u64, Joiner)>,
    pub size: u64,
}

#[derive(Clone)]
struct ByUnits;

impl Weighter<(ItemId, Form), Arc<Index>> for ByUnits {
    fn weight(&self, _: &(ItemId, Form), index: &Arc<Index>) -> u64 {
        (index.starts.len() as u64 + 1).min(UNITS / 2)
    }
}

#[derive(new)]
pub(crate) struct Downloads {
    #[new(value = "weighed_cache(UNITS, 256, ByUnits)")]
    indexes: Cache<(ItemId, Form), Arc<Index>, ByUnits>,
    #[new(value = "Cache::new(2 * hindcast_proto::basics::limits::ITEMS)")]
    sizes: Cache<(ItemId, Form), u64>,
    #[new(value = "(Arc::new(Semaphore::new(PASSES)), Semaphore::new(1))")]
    turns: (Arc<Semaphore>, Semaphore),
}

impl Form {
    /// The file that a feed's enclosure names.
    pub(crate) fn whole(item: &Item) -> Self {
        let is_sound = item.entry().facts.sound_file().is_some();
        let is_base = is_sound || matches!(item.manifest.format(), Format::Svc { .. });
        Self { layers: if is_base { 1 } else { item.layout.layers() }, is_sound }
    }

    fn shape(self, item: &Item, unit: usize, bytes: Bytes, joiner: &mut Joiner) -> Bytes {
        match item.manifest.mp4_header(self.layers) {
            _ if self.is_sound => sound(&bytes).into(),
            Some(header) if unit == 0 => [&header[..], &bytes].concat().into(),
            Some(_) => bytes,
            None => joiner.pass(bytes, true),
        }
    }

    /// The file from the unit that holds a byte on, and where that unit starts. With no index, from its start.
    pub(crate) fn read(
        self,
        item: &Arc<Item>,
        from: Option<(&Index, u64)>,
    ) -> (u64, impl Stream<Item = Result<Bytes>> + use<>) {
        let first = from.map_or(0, |(index, byte)| {
            index.starts.partition_point(|(at, _)| *at <= byte).saturating_sub(1)
        });
        let (at, mut joiner) =
            from.and_then(|(index, _)| index.starts.get(first).cloned()).unwrap_or_default();
        let (read, shaped) = (item.clone(), item.clone());
        let units = stream::iter(first..item.layout.units()).then(move |unit| {
            let item = read.clone();
            async move { Ok((unit, exact_unit(&item, unit, self.layers, Packing::Usual).await?)) }
        });
        (at, units.map_ok(move |(unit, bytes)| self.shape(&shaped, unit, bytes, &mut joiner)))
    }
}

impl Downloads {
    /// The length of a file, if that is known by now or within a while.
    pub(crate) async fn size(
        self: &Arc<Self>,
        item: &Arc<Item>,
        form: Form,
        patience: Option<Duration>,
    ) -> Option<u64> {
        match self.sizes.get(&(item.id, form)) {
            None => self.index(item, form, patience?).await.map(|it| it.size),
            known => known,
        }
    }

    /// There is none for an item that is not all here. A pass that takes too long goes on for the next time.
    pub(crate) async fn index(
        self: &Arc<Self>,
        item: &Arc<Item>,
        form: Form,
        patience: Duration,
    ) -> Option<Arc<Index>> {
        if let Some(index) = self.indexes.get(&(item.id, form)) {
            return Some(index);
        }
        let is_here = |state: &super::item::State| {
            (0..item.layout.units()).all(|unit| state.picker.layers_at_hand(unit) >= form.layers)
        };
        let place =
            is_here(&item.state()).then(|| self.turns.0.clone().try_acquire_owned().ok())??;
        let (this, own) = (self.clone(), item.clone());
        let pass = item.tasks.spawn_watched(async move {
            let (_place, key) = (place, (own.id, form));
            let index =
                this.indexes.get_or_insert_async(&key, this.measure(&own, form)).await.ok()?;
            this.sizes.insert(key, index.size);
            Some(index)
        });
        timeout(patience, pass).await.ok()?.ok().flatten().flatten()
    }

    async fn measure(&self, item: &Arc<Item>, form: Form) -> Result<Arc<Index>> {
        let (_turn, mut joiner, mut index) = (
            self.turns.1.acquire().await,
            Joiner::default(),
            Index { starts: Vec::new(), size: 0 },
        );
        for unit in 0..item.layout.units() {
            index.starts.push((index.size, joiner.clone()));
            index.size += form
                .shape(item, unit, uncounted_unit(item, unit, form.layers).await?, &mut joiner)
                .len() as u64;
        }
        Ok(index.into())
    }
}
