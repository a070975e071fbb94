//! The items that this node has open, and their endings.

use std::{
    collections::{BTreeMap, BTreeSet, HashSet},
    sync::Arc,
};

use derive_new::new;
use futures::future::join_all;
use hindcast_proto::{
    basics::{
        clock::Uptime,
        codec,
        id::{Hash, NodeId, abbreviates},
        limits,
        signed::Signed,
    },
    exchange::wire::ask,
    recording::keeper::Keeper,
    records::access::Kind,
    vod::{
        catalogue::{Ending, Entry},
        item::{Card, ItemId, Layout, Manifest},
        swarm::{Have, Picker},
    },
};
use hindcast_storage::{ChannelStore, Custody, Epitaph, Error as StoreError, Interest, Store};
use parking_lot::{Mutex, RwLock};
use tokio::sync::watch;

use super::{
    endings::Endings,
    hints::Hints,
    item::{Item, State},
    overflow::Overflow,
};
use crate::{
    access::Gates,
    base::{
        clock::{spell, system_ms, uptime},
        disk::Work,
        error::{Error, Result},
        tasks::Tasks,
    },
    membership::{Channels, Room},
    net::{self, CONTROL_DEADLINE, Net},
    transfer::Usage,
};

/// An item never changes, and a seeder that restarts is asked anew, so it is seldom counted for no reason.
const RECOUNT_MS: u64 = 6 * 3_600_000;
/// How many replacements in a row are followed.
pub(super) const REPLACEMENTS: usize = 256;

#[derive(new)]
pub(crate) struct Library {
    net: Net,
    tasks: Tasks,
    store: Arc<Store>,
    pub(super) gates: Arc<Gates>,
    room: Arc<Room>,
    usage: Arc<Usage>,
    pub(super) channels: Arc<Channels>,
    #[new(default)]
    items: RwLock<BTreeMap<ItemId, Arc<Item>>>,
    /// Held while an item's folder is made or deleted.
    #[new(default)]
    pub(super) admin: tokio::sync::Mutex<()>,
    #[new(default)]
    pub(super) endings: Endings,
    #[new(default)]
    pub hints: Arc<Hints>,
    #[new(default)]
    overflow: Arc<Overflow>,
}

impl Library {
    pub(crate) fn get(&self, id: &ItemId) -> Option<Arc<Item>> {
        self.items.read().get(id).cloned()
    }

    pub(super) fn insert(&self, item: Arc<Item>) {
        self.gates.open(Kind::Item, &item.gate);
        self.items.write().insert(item.id, item);
    }

    /// All but those that were replaced, and stay only until their replacements are as safe.
    pub(crate) fn all(&self) -> Vec<Arc<Item>> {
        self.where_ended(false)
    }

    /// The cards of those that a peer may have, each with whether anybody may.
    pub(crate) fn cards_for(&self, node: &NodeId) -> Vec<(Signed<Card>, bool)> {
        let shown =
            self.shown().into_iter().filter(|it| it.gate.may_watch(node) && it.is_playable());
        let mut bytes = 0;
        let cards = shown.map(|it| (it.card.clone(), it.gate.is_public())).take_while(|card| {
            bytes += codec::encode(card).len();
            bytes + 16 < limits::RESPONSE_BYTES
        });
        cards.collect()
    }

    pub(super) fn every_open(&self) -> Vec<Arc<Item>> {
        self.items.read().values().cloned().collect()
    }

    pub(super) fn where_ended(&self, has_ended: bool) -> Vec<Arc<Item>> {
        let mut items = self.every_open();
        items.retain(|item| self.endings.has(&item.id) == has_ended);
        items
    }

    pub(crate) fn stored_bytes(&self) -> u64 {
        self.items.read().values().map(|item| item.store.stored_bytes()).sum()
    }

    /// Makes an item of what is in its folder. It blocks.
    pub(super) fn assemble(
        &self,
        custody: Custody,
        manifest: Manifest,
        store: Arc<ChannelStore>,
        held: &BTreeMap<u64, HashSet<Hash>>,
    ) -> std::result::Result<Arc<Item>, StoreError> {
        let (entry, id) = (store.entry()?, custody.card.id());
        let gate = self.gates.gate(id, custody.card.key());
        custody.key.iter().for_each(|key| gate.hold_key(key));
        let (card, layout, now) =
            (custody.card.clone(), Arc::new(Layout::new(&manifest)), uptime());
        let mut have = Have::default();
        for (number, (piece, unit, _)) in
            (0..).map_while(|number| Some((number, layout.piece(number)?)))
        {
            if held.get(&Layout::block_of(unit)).is_some_and(|held| held.contains(&piece.hash)) {
                have.insert(number..number + 1);
            }
        }
        let mut keeper =
            Keeper::new((self.net.node, id), card.replicas, RECOUNT_MS, (now, rand::random()));
        for run in store.shards(0..u64::MAX).chunk_by(|a, b| a.0 == b.0) {
            keeper.set_shards(run[0].0, run.iter().map(|it| it.1).collect());
        }
        if custody.interest == Interest::Share {
            keeper.change_offer(now, |offer| *offer = self.room.offer());
        }
        let state = State {
            custody,
            picker: Picker::new(layout.clone(), have),
            players: BTreeMap::new(),
            peers: BTreeMap::new(),
            keeper,
            is_searching: true,
            aired_ms: None,
            sought: BTreeSet::new(),
            coded: BTreeSet::new(),
            givers: BTreeMap::new(),
            fault: None,
            read_fault: None,
            unsaved: BTreeSet::new(),
            full_at: now,
            interruption: None,
            hopeful_at: now,
            used_at: now,
            is_called: false,

            stands_in_until: Uptime(0),

            played_at: None,
            reading: None,
        };
        Ok(Arc::new(Item {
            id,
            gate,
            card,
            manifest,
            layout,
            tasks: self.tasks.child(),
            net: self.net.clone(),
            room: self.room.clone(),
            hints: self.hints.clone(),
            entry: Mutex::new(entry),
            base_offsets: Default::default(),
            usage: self.usage.clone(),
            store,
            overflow: self.overflow.clone(),
            state: Mutex::new(state),
            changed: watch::Sender::new(()),
            saving: Default::default(),
        }))
    }

    /// An item that this node has open.
    pub(crate) fn kept(&self, text: &str) -> Result<Arc<Item>> {
        let id = match net::as_link(text)? {
            Some(link) => link.channel,
            None => {
                titled(text, &self.shown().iter().map(|item| item.entry()).collect::<Vec<_>>())?
            }
        };
        self.get(&id).ok_or_else(|| {
            Error::NotFound("this node does not have that item; see `hindcast vod list`".into())
        })
    }

    /// The item that now stands for one.
    pub(crate) fn follow(&self, mut id: ItemId) -> Result<ItemId> {
        for _ in 0..REPLACEMENTS {
            let Some(entry) = self.endings.get(&id) else { return Ok(id) };
            let Some(Ending::Replaced(next)) = entry.ending else {
                return Err(Error::NotFound(format!(
                    "its publisher removed that item at {}; see `hindcast vod list`",
                    spell(entry.revision)
                )));
            };
            id = next;
        }
        Err(Error::NotFound("that item was replaced too often to follow; get a fresh link".into()))
    }

    pub(super) fn check_room(&self) -> Result<()> {
        // Recordings are bounded by their diaries.
        let recordings = || self.channels.joined().iter().map(|it| it.takes().len()).sum::<usize>();
        let count = self.items.read().len();
        (count < limits::ITEMS || count < limits::ITEMS + recordings()).then_some(()).ok_or_else(
            || {
                Error::Conflict(format!(
                    "a node keeps {} items; drop one with `hindcast vod remove`",
                    limits::ITEMS
                ))
            },
        )
    }

    /// Closes an item, and deletes what is stored of it. The caller is not one of its tasks.
    pub(crate) async fn remove(&self, item: &Item) -> Result<()> {
        let _admin = self.admin.lock().await;
        if item.tasks.is_stopped() {
            return Ok(());
        }
        item.tasks.stop();
        self.items.write().remove(&item.id);
        self.gates.close(&item.id).await;
        // The other seeders may be at rest, and would not notice for a long time.
        let seeders = Vec::from_iter(item.keepers(&item.state()).iter().map(net::peer_id));
        let (net, farewell) =
            (self.net.clone(), ask::Holdings { id: item.id, units: 0..0, offer: None });
        self.tasks.spawn(async move {
            join_all(
                seeders
                    .into_iter()
                    .map(|peer| net.request(peer, farewell.clone(), CONTROL_DEADLINE)),
            )
            .await;
        });
        let store = item.store.clone();
        Ok(self.room.disk().run(Work::Long, move || store.delete()).await?)
    }

    /// Takes authentic endings in, and deletes their items. One that is kept and was replaced stays for now.
    pub(super) async fn bury(&self, mut entries: Vec<Signed<Entry>>) -> Result<()> {
        entries.retain(|it| self.purpose_of(&it.id()).is_none());
        let items: Vec<Arc<Item>> = entries.iter().filter_map(|it| self.get(&it.id())).collect();
        let epitaph = |entry: Signed<Entry>| {
            let item = self.get(&entry.id());
            let heir = item
                .as_ref()
                .filter(|it| entry.ending != Some(Ending::Removed) && it.key().is_none());
            let bequest = heir.and_then(|it| match it.state().custody.interest {
                Interest::Passing => None,
                Interest::Layers(layers) if usize::from(layers) >= it.layout.layers() => {
                    Some(Interest::Layers(limits::LAYERS as u8))
                }
                other => Some(other),
            });
            Epitaph { entry, was_here: item.is_some(), bequest }
        };
        if self.endings.add(entries.into_iter().map(epitaph).collect()) || !items.is_empty() {
            self.endings.save(&self.store).await?;
            self.hints.announce();
        }
        for item in items {
            tracing::info!(item = item.card.title, id = %item.id, "ended by its publisher");
            if !item.is_kept() || self.follow(item.id).is_err() {
                self.remove(&item).await?;
            }
        }
        Ok(())
    }

    pub(super) async fn end(&self, item: &Item, ending: Ending) -> Result<()> {
        let mut entry = item.entry();
        entry.ending = Some(ending);
        self.bury(vec![entry.sign(&item.own_key()?, system_ms())?]).await
    }

    /// Removes an item from every node.
    pub(crate) async fn withdraw(&self, item: &Item) -> Result<()> {
        self.end(item, Ending::Removed).await
    }
}

/// The one of some entries that has a title, or else an id that begins so.
pub(super) fn titled(title: &str, entries: &[Entry]) -> Result<ItemId> {
    let mut ids =
        Vec::from_iter(entries.iter().filter(|it| it.metadata.title == title).map(Entry::id));
    if ids.is_empty() {
        ids.extend(entries.iter().map(Entry::id).filter(|it| abbreviates(title, it)));
    }
    match ids[..] {
        [id] => Ok(id),
        [] => {
            let titles: Vec<String> =
                entries.iter().take(20).map(|it| format!("\"{}\"", it.metadata.title)).collect();
            let known = if titles.is_empty() { "none".into() } else { titles.join(", ") };
            Err(Error::NotFound(format!(
                "there is no item \"{}\"; give its link, or one of the known titles: {known}",
                title.escape_debug()
            )))
        }
        _ => {
            let ids: Vec<String> = ids.iter().map(ItemId::to_string).collect();
            Err(Error::Conflict(format!(
                "several items fit that; give one of their ids: {}",
                ids.join(", ")
            )))
        }
    }
}
