//! Has the copies of items kept as a channel's slices are: gives each keeper its roster, and fetches and
//! drops the blocks that it says.

use std::{
    collections::{BTreeMap, HashMap},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use derive_new::new;
use futures::{FutureExt, StreamExt, stream};
use hindcast_proto::{
    basics::{clock::Uptime, id::NodeId},
    exchange::transfer::Urgency,
    recording::{
        keeper::{Action, Chore, Event, Following, Job, Keeper, Unit},
        placement::Offer,
        roster::Roster,
    },
    records::{channel::Settings, parity::Sharding},
    vod::item::Piece,
};
use hindcast_storage::Store;
use rand::seq::{IndexedRandom, IteratorRandom};
use tokio::{
    sync::{Semaphore, watch},
    time::{Instant, sleep},
};

use super::{item::Item, library::Library};
use crate::{
    access::Gate,
    base::{
        clock::{since, uptime},
        disk::Work,
        tasks::Alarm,
    },
    channel::Channel,
    keeping::{Collection, Driver, ROUND},
    membership::Presence,
    net::{self, Net, Progress},
    transfer::{Asker, Order, Sharded, Shards, Traffic, Whereabouts},
};

/// Items that fetch at once, and the pieces that each does.
const PULLS: usize = 4;
const PIECES: usize = 4;
/// Peers that are asked whether they seed an item.
const CANDIDATES: usize = 32;
/// A disk that had no room, or has failed, is not tried again for this long.
const FULL: Duration = Duration::from_secs(60);
/// Nor is one that could not be read, for this long.
const UNREADABLE: Duration = Duration::from_secs(2);
/// Changes of rosters gather for this long.
const PAUSE: Duration = Duration::from_millis(200);

#[derive(new)]
pub(crate) struct Shares {
    net: Net,
    store: Arc<Store>,
    presence: Arc<Presence>,
    driver: Arc<Driver>,
    traffic: Arc<Traffic>,
    asker: Arc<Asker>,
    library: Arc<Library>,
    pub(super) shards: Arc<Shards>,
    #[new(value = "Semaphore::new(PULLS)")]
    turns: Semaphore,
}

/// The roster that an item's follows, and the settings and the time of its channel, if it is a recording.
type Parent = (Arc<Roster>, Option<(Settings, u64)>);

fn parent(channel: &Channel) -> Parent {
    let state = channel.state();
    (state.roster().clone().into(), Some((state.settings(), state.time_ms())))
}

/// A recording becomes shards when its channel's video of the same age does. Returns whether that is a change.
fn set_sharding(item: &Item, (settings, now_ms): (Settings, u64)) -> bool {
    let mut state = item.state();
    // Until the diary has said when it was on air, it stays as it is.
    let made_ms = if item.store.shard_bytes() > 0 { 0 } else { item.card.published_ms };
    let is_old =
        |it: &Sharding| state.aired_ms.unwrap_or(made_ms).saturating_add(it.after_ms) <= now_ms;
    let sharding = settings.sharding.filter(is_old).map(|it| (it.parity, u64::MAX));
    state.keeper.set_sharding(sharding)
}

fn follow(item: &Item, (roster, channel): Parent, is_leaving: bool) {
    channel.into_iter().for_each(|it| _ = set_sharding(item, it));
    item.with_keeper(|keeper| {
        keeper.set_rules(item.card.replicas.max(channel.map_or(0, |it| it.0.replicas)), is_leaving);
        keeper.follow(roster, channel.map_or(Following::Seeders, |_| Following::All), uptime());
    });
}

/// An item that could not be read counts as no copy, so nobody else would try it again.
async fn read_again(item: &Item) {
    let mut changes = item.changed.subscribe();
    loop {
        while item.state().read_fault.is_none() && changes.changed().await.is_ok() {}
        sleep(UNREADABLE).await;
        let held = {
            let state = item.state();
            let pieces =
                item.layout.blocks().flat_map(|(block, _)| item.block_runs(block).flatten());
            pieces.filter(|it| Item::has_saved(&state, *it..it + 1)).choose(&mut rand::rng())
        };
        match held {
            Some(number) => drop(item.piece(number).await),
            None => item.state().read_fault = None,
        }
        item.with_keeper(Keeper::recount);
    }
}

impl Shares {
    /// Makes an item one of a channel's recordings.
    pub(crate) fn adopt(&self, item: &Item, channel: &Channel, aired_ms: u64) {
        if item.state().aired_ms.replace(aired_ms).is_none() {
            let is_leaving = channel.state().is_leaving();
            follow(item, parent(channel), is_leaving);
        }
        let settings = channel.state().settings();
        let now_ms = channel.state().time_ms();
        if set_sharding(item, (settings, now_ms)) {
            item.notify();
        }
    }

    /// Starts an item's keeper, once the node publishes or seeds it.
    pub(super) fn start(self: &Arc<Self>, item: &Arc<Item>) {
        let channel = self
            .library
            .channels
            .all()
            .into_iter()
            .find(|it| it.is_stored() && it.purpose_of(&item.id).is_some());
        let is_leaving = channel.as_ref().is_some_and(|it| it.state().is_leaving());
        follow(
            item,
            channel.map_or_else(|| (self.presence.partners().into(), None), |it| parent(&it)),
            is_leaving,
        );
        let (this, item) = (self.clone(), item.clone());
        item.clone().tasks.spawn(async move {
            let mut changes = item.changed.subscribe();
            while !item.is_counted() && changes.changed().await.is_ok() {}
            let keep = this.driver.clone().run(Blocks(item.clone(), this.clone()));
            tokio::join!(keep, this.take_share_back(&item), read_again(&item));
        });
    }

    async fn take_share_back(&self, item: &Item) {
        let mut changes = item.changed.subscribe();
        loop {
            while !item.state().keeper.offer().is_full() && changes.changed().await.is_ok() {}
            sleep(FULL).await;
            if self.store.has_ample_room() && item.room.disk().fault().is_none() {
                item.forget_unsaved();
                item.state().fault = None;
                item.with_keeper(|it| {
                    it.change_offer(uptime(), |offer| offer.accept_until(u64::MAX))
                });
            }
        }
    }

    /// Keeps the rosters of all items in step with those that they follow.
    pub(crate) async fn run(self: Arc<Self>) {
        let (mut alarm, mut sessions) = (Alarm::on(self.presence.watch()), BTreeMap::new());
        loop {
            let partners = Arc::new(self.presence.partners());
            let mut now = self.net.peers().sessions();
            now.retain(|node, _| partners.placement().offer(node).is_some());
            let met = Vec::from_iter(
                now.iter()
                    .filter(|(node, it)| sessions.get(*node) != Some(*it))
                    .map(|(node, _)| *node),
            );
            let mut parents = HashMap::new();
            for channel in self.library.channels.joined() {
                let (takes, is_leaving) = (channel.takes(), channel.state().is_leaving());
                let parent = std::cell::LazyCell::new(|| parent(&channel));
                parents.extend(takes.into_iter().map(|it| (it, (parent.clone(), is_leaving))));
            }
            for item in self.library.every_open() {
                let offerers = Vec::from_iter(item.state().keeper.offerers());
                offerers
                    .into_iter()
                    .filter(|it| !item.gate.may_record(it))
                    .for_each(|it| item.hear_offer(it, None));
                // It may be a new seeder, or be back with an empty disk.
                if met.iter().any(|it| item.gate.may_record(it)) {
                    item.state().is_searching = true;
                    item.with_keeper(Keeper::recount);
                }
                let (parent, is_leaving) =
                    parents.remove(&item.id).unwrap_or(((partners.clone(), None), false));
                follow(&item, parent, is_leaving);
                tokio::task::consume_budget().await;
            }
            sessions = now;
            alarm.wait(PAUSE, None).await;
        }
    }

    /// Asks all that may hold some of an item what they have now.
    pub(crate) async fn count(self: &Arc<Self>, item: &Arc<Item>) {
        item.state().is_searching = true;
        let members = item.keepers(&item.state());
        let answers =
            self.driver.survey(&Blocks(item.clone(), self.clone()), members, 0..u64::MAX).await;
        let mut state = item.state();
        let units = item.units(&state, 0..u64::MAX);
        state.keeper.count(&units, &answers);
    }

    /// Whether all of an item can be had, here or from peers.
    pub(super) async fn is_at_hand(self: &Arc<Self>, item: &Arc<Item>) -> bool {
        if item.copies(|_| false) == 0 {
            self.count(item).await;
        }
        item.copies(|_| true) > 0
    }

    /// Returns whether the piece is on disk.
    async fn fetch(&self, item: &Item, number: u32, job: &Job) -> Option<()> {
        let (piece, ..) = item.layout.piece(number)?;
        let video = match self.copy(item, (number, piece), job).await {
            None if job.is_coded => {
                self.shards
                    .piece(
                        &Whereabouts { pace: Some(job.pace), ..item.whereabouts(job.unit) },
                        piece,
                    )
                    .await?
            }
            video => video?,
        };
        let stored = item.put(number, video).await;
        let mut state = item.state();
        (state.fault, state.hopeful_at) =
            (stored.as_ref().err().map(ToString::to_string), uptime());
        stored.ok()?;
        state.picker.have_mut().insert(number..number + 1);
        item.notify();
        Item::has_saved(&state, number..number + 1).then_some(())
    }

    async fn copy(&self, item: &Item, (number, piece): (u32, Piece), job: &Job) -> Option<Bytes> {
        let ((_, unit, layer), _) = item.layout.piece(number).zip(job.holders.first())?;
        self.traffic.pace(job.pace, piece.size).await;
        self.traffic.download.pass(piece.size, Urgency::Repair).await;
        let order = Order { channel: item.id, start_ms: number.into(), piece };
        let holders = job.holders.iter().cycle().skip(number as usize % job.holders.len());
        for peer in holders.take(job.holders.len()).map(net::peer_id) {
            if let Ok(video) =
                self.asker.piece(peer, order, Urgency::Repair, &Progress::default()).await
            {
                tracing::debug!(item = item.card.title, unit, layer, "received from {peer}");
                return Some(video);
            }
        }
        None
    }
}

struct Blocks(Arc<Item>, Arc<Shares>);

impl Collection for Blocks {
    fn gate(&self) -> &Arc<Gate> {
        &self.0.gate
    }

    fn name(&self) -> &str {
        &self.0.card.title
    }

    fn changes(&self) -> watch::Receiver<()> {
        self.0.changed.subscribe()
    }

    fn with<T>(&self, work: impl FnOnce(&mut Keeper) -> T) -> T {
        work(&mut self.0.state().keeper)
    }

    fn begin(&self, now: Uptime) -> Option<Action> {
        let (item, mut state) = (&self.0, self.0.state());
        if !state.unsaved.is_empty() || state.fault.is_some() {
            let units = item.units(&state, 0..u64::MAX);
            let lacking = units
                .iter()
                .filter(|it| !it.is_whole() && state.keeper.shards(it.number).is_empty());
            let lacking = Vec::from_iter(lacking.map(|it| it.number..it.number + 1)).into_iter();
            if state.keeper.change_offer(now, |offer| lacking.for_each(|it| offer.decline(it))) {
                item.notify();
            }
        }
        let units = item.units(&state, state.keeper.first_due(now)..u64::MAX);
        state.keeper.handle(Event::Due(units), now)
    }

    fn others(&self) -> Vec<NodeId> {
        let item = &self.0;
        let (mut nodes, is_searching) = {
            let mut state = item.state();
            (Vec::from_iter(state.keeper.offerers()), std::mem::take(&mut state.is_searching))
        };
        if is_searching {
            let fellows = item.gate.fellows();
            nodes.extend(fellows.sample(&mut rand::rng(), CANDIDATES).filter_map(net::node_id));
            nodes.extend(
                item.state().peers.keys().filter(|it| item.gate.may_record(it)).take(CANDIDATES),
            );
        }
        nodes
    }

    fn offer(&self) -> Option<Offer> {
        self.0.offer()
    }

    fn hear_offer(&self, node: NodeId, offer: Option<Offer>) {
        self.0.hear_offer(node, offer);
    }

    async fn sample(&self, block: u64) -> Option<(u64, Piece)> {
        let (item, state) = (&self.0, self.0.state());
        let (all, luck) = (|| item.block_runs(block).flatten(), &mut rand::rng());
        let held = all().filter(|it| Item::has_saved(&state, *it..it + 1)).choose(luck);
        let number = held.or_else(|| all().choose(luck))?;
        Some((number.into(), item.layout.piece(number)?.0))
    }

    async fn release(&self, unit: Unit) -> bool {
        let (item, block) = (&self.0, unit.number);
        {
            let mut state = item.state();
            let now = item.units(&state, block..block + 1);
            if now.first().is_none_or(|it| it.held != unit.held || it.is_pinned)
                || state.keeper.keeps_copy(&unit)
            {
                return false;
            }
            item.block_runs(block).for_each(|run| state.picker.have_mut().remove(run));
        }
        let store = item.store();
        match item.room.disk().run(Work::Write, move || store.drop_slice(block)).await {
            Ok(()) => tracing::debug!(item = item.card.title, block, "handed over"),
            Err(error) => tracing::error!(item = item.card.title, "{error}"),
        }
        true
    }

    async fn pull(&self, jobs: Vec<Job>, is_hurried: bool) -> bool {
        let (item, shares) = (&self.0, &self.1);
        if jobs.iter().all(|it| it.holders.is_empty() && !it.is_coded) {
            // They are dialled as they are found.
            let mut found = shares.net.find_providers(item.gate.key.roster_key()).await;
            item.tasks.spawn(async move { while found.recv().await.is_some() {} });
            return false;
        }
        item.state().hopeful_at = uptime();
        let _turn = shares.turns.acquire().await;
        let (end, moved) = (Instant::now() + ROUND, AtomicBool::new(false));
        let is_wanted = |(number, job): &(u32, &Job)| {
            let is_over = (moved.load(Relaxed) || is_hurried) && Instant::now() > end;
            let mut state = item.state();
            // It would take the link from a player.
            let is_played =
                state.players.values().any(|it| since(it.used_at) < ROUND.as_millis() as u64);
            !is_over
                && !is_played
                && state.unsaved.is_empty()
                && !state.picker.have().contains(*number)
                && state.keeper.owns(job.unit)
        };
        let pieces = Vec::from_iter(
            jobs.iter()
                .flat_map(|job| item.block_runs(job.unit).flatten().map(move |it| (it, job))),
        );
        let fetch = async |at: usize| {
            if is_wanted(&pieces[at])
                && shares.fetch(item, pieces[at].0, pieces[at].1).await.is_some()
            {
                moved.store(true, Relaxed);
            }
        };
        stream::iter(0..pieces.len()).for_each_concurrent(PIECES, |at| fetch(at)).boxed().await;
        moved.into_inner()
    }

    async fn carry_out(&self, chore: Chore) -> Event {
        let _turn = self.1.turns.acquire().await;
        self.1.shards.carry_out(&*self.0, chore).boxed().await
    }
}
