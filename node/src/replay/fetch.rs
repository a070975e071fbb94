//! Gets one verified segment: from the cache, the disk, or whichever holder answers first.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use futures::{StreamExt, stream::FuturesUnordered};
use hindcast_proto::{
    header::Header,
    id::{ChannelId, DhtKey, Hash},
    item::Piece,
    wire::{Request, Response},
};
use libp2p::PeerId;
use quick_cache::{OptionsBuilder, Weighter, sync::Cache};
use tokio::{
    sync::{Semaphore, watch},
    time::{Instant, sleep, sleep_until, timeout},
};

use crate::{
    channel::Channel,
    clock,
    error::blocking,
    hub::Hub,
    net::{self, Failure, Standing},
};

const CACHE_BYTES: u64 = 64 << 20;
const FETCHES_AT_ONCE: usize = 48;
/// A second holder is asked when the first has taken three times the usual, within these bounds.
const LEAST_PATIENCE_MS: u64 = 250;
const MOST_PATIENCE_MS: u64 = 5000;
/// A transfer gets this long, and as long again as it would take at the slowest rate.
const TRANSFER_DEADLINE: Duration = Duration::from_secs(6);
const SLOWEST_BYTES_PER_MS: u64 = 100;
/// Members that are asked although nothing says that they hold the segment.
const GUESSES: usize = 12;
/// Until it is this old, a segment is likeliest to be at its source.
const FRESH_MS: u64 = 3000;
/// How long the DHT's answers are awaited, and then used again.
const LOOKUP_PATIENCE: Duration = Duration::from_secs(2);
const LOOKUP_LIFE: Duration = Duration::from_secs(5);
const ATTEMPTS: u32 = 4;

#[derive(Clone)]
struct BySize;

impl Weighter<(ChannelId, Hash), Bytes> for BySize {
    fn weight(&self, _: &(ChannelId, Hash), video: &Bytes) -> u64 {
        video.len() as u64
    }
}

type Providers = watch::Receiver<Vec<PeerId>>;

pub(crate) struct Fetcher {
    /// Verified segments, shared by all readers. Readers that miss share one fetch.
    cache: Cache<(ChannelId, Hash), Bytes, BySize>,
    lookups: Cache<DhtKey, (Instant, Providers)>,
    room: Semaphore,
    /// A moving average of how long transfers take.
    usual_ms: AtomicU64,
}

impl Default for Fetcher {
    fn default() -> Self {
        // One shard, since each has its own share of the capacity, and a segment must fit in it.
        let options = OptionsBuilder::new()
            .shards(1)
            .estimated_items_capacity(256)
            .weight_capacity(CACHE_BYTES)
            .build();
        let options = options.expect("the capacities are set");
        Self {
            cache: Cache::with_options(options, BySize, Default::default(), Default::default()),
            lookups: Cache::new(256),
            room: Semaphore::new(FETCHES_AT_ONCE),
            usual_ms: AtomicU64::new(0),
        }
    }
}

impl Fetcher {
    pub(crate) fn cached(&self, channel: ChannelId, hash: Hash) -> Option<Bytes> {
        self.cache.get(&(channel, hash))
    }

    pub(crate) fn remember(&self, channel: ChannelId, hash: Hash, video: Bytes) {
        self.cache.insert((channel, hash), video);
    }

    fn patience(&self, size: u32) -> Duration {
        let least_ms = LEAST_PATIENCE_MS + u64::from(size) / 20_000;
        Duration::from_millis((3 * self.usual_ms.load(Relaxed)).max(least_ms).min(MOST_PATIENCE_MS))
    }
}

/// A segment, or `None` if nobody within reach has it.
pub(crate) async fn segment(
    hub: &Arc<Hub>,
    channel: &Arc<Channel>,
    header: &Header,
) -> Option<Bytes> {
    let load = async {
        if let Some(video) = channel.stored_segment(hub, header.start_ms, header.hash).await {
            return Ok(video);
        }
        let _room = hub.fetcher.room.acquire().await;
        // A second try finds a slice that changed hands during the first.
        for attempt in 0..ATTEMPTS {
            let mut race = Race::new(hub, channel, header);
            let (likely, guesses, is_fresh) = candidates(channel, header);
            race.enter(likely);
            race.enter(guesses);
            if let Some(video) = race.run(true).await {
                return Ok(video);
            }
            if race.was_refused || is_fresh {
                sleep(Duration::from_millis(100) * (1 << attempt)).await;
            } else if attempt > 0 {
                break;
            }
        }
        channel.stored_segment(hub, header.start_ms, header.hash).await.ok_or(())
    };
    hub.fetcher.cache.get_or_insert_async(&(channel.id, header.hash), load).await.ok()
}

/// A segment from peers that say they hold it. It stays out of the cache, which is for viewers.
pub(crate) async fn from_holders(
    hub: &Arc<Hub>,
    channel: &Channel,
    header: &Header,
    mut holders: Vec<PeerId>,
) -> Option<Bytes> {
    if let Some(video) = hub.fetcher.cache.peek(&(channel.id, header.hash)) {
        return Some(video);
    }
    spread(&mut holders, header);
    let mut race = Race::new(hub, channel, header);
    race.enter(holders);
    race.run(false).await
}

/// Gives each segment of a slice another first choice, so that read-ahead draws on all holders.
fn spread(peers: &mut [PeerId], header: &Header) {
    peers.rotate_left(usize::from(header.hash.0[0]) % peers.len().max(1));
}

/// The peers that should have a segment, the other members, and whether the segment is new.
fn candidates(channel: &Channel, header: &Header) -> (Vec<PeerId>, Vec<PeerId>, bool) {
    let mut state = channel.state();
    let slice_ms = state.settings().slice_of(header.start_ms);
    let mut likely: Vec<PeerId> = state.owners(slice_ms).iter().map(net::peer_id).collect();
    spread(&mut likely, header);
    let is_fresh = state.now_ms() < header.end_ms() + FRESH_MS;
    if let Some(source) = state.source {
        likely.insert(if is_fresh { 0 } else { likely.len() }, net::peer_id(&source));
    }
    // The recorders next in line held the slice before the present owners joined.
    let next =
        state.roster().placement().owners(slice_ms, state.settings().replicas + GUESSES as u8);
    let handing_over = state
        .roster()
        .members()
        .filter(|(_, offer, _)| offer.weight == 0 || offer.declines(slice_ms));
    let guesses = next.into_iter().chain(handing_over.map(|(node, ..)| node).take(GUESSES));
    (likely, guesses.map(|node| net::peer_id(&node)).collect(), is_fresh)
}

/// Asks peers for one segment in turn, without waiting for one that is late.
struct Race<'a> {
    hub: &'a Arc<Hub>,
    channel: &'a Channel,
    header: &'a Header,
    slice_ms: u64,
    entered: Vec<PeerId>,
    next: usize,
    /// A peer was busy, or a stream broke, so that another try may work.
    was_refused: bool,
}

impl<'a> Race<'a> {
    fn new(hub: &'a Arc<Hub>, channel: &'a Channel, header: &'a Header) -> Self {
        let slice_ms = channel.state().settings().slice_of(header.start_ms);
        Self { hub, channel, header, slice_ms, entered: Vec::new(), next: 0, was_refused: false }
    }

    /// Lines peers up behind those already entered, the best behaved first.
    fn enter(&mut self, mut peers: Vec<PeerId>) {
        let book = self.hub.net.peers();
        peers.sort_by_key(|peer| book.standing(peer));
        for peer in peers {
            if peer != self.hub.net.local
                && book.standing(&peer) != Standing::Down
                && !self.entered.contains(&peer)
            {
                self.entered.push(peer);
            }
        }
    }

    /// With `look_up`, the DHT's ownership records join in as soon as one peer disappoints.
    async fn run(&mut self, look_up: bool) -> Option<Bytes> {
        let (hub, header) = (self.hub, self.header);
        let (mut asked, mut awaited) = (FuturesUnordered::new(), None);
        let (mut providers, mut may_look_up): (Option<Providers>, bool) = (None, look_up);
        // Before the first peer is asked, as the wait would otherwise count against it.
        hub.download.pass(header.size).await;
        let mut late_at = Instant::now();
        loop {
            if awaited.is_none() {
                if may_look_up && (self.next > 0 || self.entered.is_empty()) {
                    may_look_up = false;
                    providers = Some(self.look_up());
                }
                if let Some(&peer) = self.entered.get(self.next) {
                    asked.push(ask(hub, self.channel.id, header, peer));
                    (self.next, awaited) = (self.next + 1, Some(peer));
                    late_at = Instant::now() + hub.fetcher.patience(header.size);
                }
            }
            tokio::select! {
                Some((peer, answer)) = asked.next() => {
                    match answer {
                        Ok(Response::Segment { video }) => {
                            let slice = clock::spell(self.slice_ms);
                            tracing::debug!(channel = self.channel.name, %slice, segment = header.start_ms, "received from {peer}");
                            return Some(video);
                        }
                        Ok(Response::Busy) | Err(Failure::Broken) => self.was_refused = true,
                        _ => {}
                    }
                    awaited.take_if(|awaited| *awaited == peer);
                }
                () = sleep_until(late_at), if awaited.is_some() => {
                    awaited.take().into_iter().for_each(|peer| hub.net.peers().mark_late(peer));
                }
                found = more(&mut providers), if providers.is_some() => self.enter(found),
                else => return None,
            }
        }
    }

    /// Joins a recent lookup of the slice's holders, or starts one.
    fn look_up(&self) -> Providers {
        let (key, hub) = (self.channel.id.slice_key(self.slice_ms), self.hub);
        let recent = hub.fetcher.lookups.get(&key).filter(|(at, _)| at.elapsed() < LOOKUP_LIFE);
        recent.map(|(_, providers)| providers).unwrap_or_else(|| {
            let ((sender, providers), net) = (watch::channel(Vec::new()), hub.net.clone());
            hub.fetcher.lookups.insert(key, (Instant::now(), providers.clone()));
            hub.spawn(&hub.stop, async move {
                let mut found = net.find_providers(key).await;
                let collect = async {
                    while let Some(peer) = found.recv().await {
                        sender.send_if_modified(|all: &mut Vec<PeerId>| {
                            let is_new = all.len() < GUESSES * 2 && !all.contains(&peer);
                            all.extend(is_new.then_some(peer));
                            is_new
                        });
                    }
                };
                let _ = timeout(LOOKUP_PATIENCE, collect).await;
            });
            providers
        })
    }
}

/// The providers found so far, when there are new ones. Takes the lookup away once it is over.
async fn more(lookup: &mut Option<Providers>) -> Vec<PeerId> {
    let Some(providers) = lookup else { return Vec::new() };
    let is_over = providers.changed().await.is_err();
    let found = providers.borrow_and_update().clone();
    lookup.take_if(|_| is_over);
    found
}

async fn ask(
    hub: &Hub,
    channel: ChannelId,
    header: &Header,
    peer: PeerId,
) -> (PeerId, Result<Response, Failure>) {
    let (started, piece) = (Instant::now(), Piece { hash: header.hash, size: header.size });
    let answer = transfer(hub, peer, channel, header.start_ms, piece).await;
    if let Ok(Response::Segment { .. }) = &answer {
        let usual_ms = &hub.fetcher.usual_ms;
        usual_ms.store(
            (3 * usual_ms.load(Relaxed) + started.elapsed().as_millis() as u64) / 4,
            Relaxed,
        );
    }
    (peer, answer)
}

/// Asks a peer for a channel's segment or an item's piece. Video in the answer has passed its hash.
pub(crate) async fn transfer(
    hub: &Hub,
    peer: PeerId,
    channel: ChannelId,
    start_ms: u64,
    piece: Piece,
) -> Result<Response, Failure> {
    let Piece { hash, size } = piece;
    let deadline =
        TRANSFER_DEADLINE + Duration::from_millis(u64::from(size) / SLOWEST_BYTES_PER_MS);
    let answer =
        hub.net.request(peer, Request::Segment { channel, start_ms, hash, size }, deadline).await;
    if let Ok(Response::Segment { video }) = &answer {
        let video = video.clone();
        if blocking(move || Piece::of(&video)).await != piece {
            hub.net.ban(peer, "a segment that fails its hash").await;
            return Err(Failure::Unreachable);
        }
        hub.downloaded_bytes.fetch_add(size.into(), Relaxed);
    }
    answer
}
