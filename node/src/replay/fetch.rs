//! Gets one verified segment: from the cache, the disk, or whichever holder answers first.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use hindcast_proto::{
    header::Header,
    id::{ChannelId, Hash},
};
use libp2p::PeerId;
use quick_cache::{OptionsBuilder, Weighter, sync::Cache};
use tokio::{
    sync::Semaphore,
    time::{sleep, timeout},
};

use super::{
    head::Head,
    race::{Form, Race},
};
use crate::{channel::Channel, hub::Hub, live, net};

const FETCHES_AT_ONCE: usize = 48;
/// Members that are asked although nothing says that they hold the segment.
const GUESSES: usize = 12;
/// Until it is this old, a segment is likeliest to be at its source.
const FRESH_MS: u64 = 3000;
const ATTEMPTS: u32 = 4;
/// How long a peer's request waits for a segment that this node is about to have.
const ARRIVAL_PATIENCE: Duration = Duration::from_secs(2);

#[derive(Clone)]
struct BySize;

impl Weighter<(ChannelId, Hash), Bytes> for BySize {
    fn weight(&self, _: &(ChannelId, Hash), video: &Bytes) -> u64 {
        video.len() as u64
    }
}

pub(crate) struct Fetcher {
    /// Verified segments, shared by all readers. Readers that miss share one fetch.
    cache: Cache<(ChannelId, Hash), Bytes, BySize>,
    room: Semaphore,
    pub(super) form: Form,
}

impl Fetcher {
    pub(crate) fn new(cache_bytes: u64) -> Self {
        // One shard, since each has its own share of the capacity, and a segment must fit in it.
        let options = OptionsBuilder::new()
            .shards(1)
            .estimated_items_capacity((cache_bytes >> 18).clamp(64, 1 << 20) as usize)
            .weight_capacity(cache_bytes)
            .build();
        let options = options.expect("the capacities are set");
        Self {
            cache: Cache::with_options(options, BySize, Default::default(), Default::default()),
            room: Semaphore::new(FETCHES_AT_ONCE),
            form: Form::default(),
        }
    }

    pub(crate) fn cached(&self, channel: ChannelId, hash: Hash) -> Option<Bytes> {
        self.cache.get(&(channel, hash))
    }

    pub(crate) fn remember(&self, channel: ChannelId, hash: Hash, video: Bytes) {
        self.cache.insert((channel, hash), video);
    }
}

/// A segment, or `None` if nobody within reach has it.
pub(crate) async fn segment(
    hub: &Arc<Hub>,
    channel: &Arc<Channel>,
    header: &Header,
) -> Option<Bytes> {
    segment_with_head(hub, channel, header, None).await
}

/// The same. If it has to come from a peer, `head` gets its start sooner.
pub(super) async fn segment_with_head(
    hub: &Arc<Hub>,
    channel: &Arc<Channel>,
    header: &Header,
    mut head: Option<Head>,
) -> Option<Bytes> {
    let load = async {
        if let Some(video) = channel.stored_segment(hub, header.start_ms, header.hash).await {
            return Ok(video);
        }
        channel.live.settle(header).await;
        if let Some(video) = hub.fetcher.cached(channel.id, header.hash) {
            return Ok(video);
        }
        let _room = hub.fetcher.room.acquire().await;
        // A second try finds a slice that changed hands during the first.
        for attempt in 0..ATTEMPTS {
            let is_recent = is_recent(channel, header);
            let mut race = Race::new(hub, channel, header, is_recent && attempt == 0);
            let (likely, guesses, is_fresh) = candidates(channel, header);
            race.enter(likely);
            race.enter(guesses);
            if let Some(video) = race.run(true, &mut head).await {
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

/// Whether a segment is among those that live players fetch.
pub(crate) fn is_recent(channel: &Channel, header: &Header) -> bool {
    let state = channel.state();
    state.was_fed_within(super::OFF_AIR_MS) && state.now_ms() < header.end_ms() + live::RECENT_MS
}

/// Waits a little for a segment that this node is fetching, whole or in parts.
pub(crate) async fn arrival(hub: &Hub, channel: &Channel, start_ms: u64, hash: Hash) {
    let header = channel.state().timeline().get(start_ms).cloned();
    let arrive = async {
        if let Some(header) = header {
            channel.live.settle(&header).await;
        }
        drop(hub.fetcher.cache.get_value_or_guard_async(&(channel.id, hash)).await);
    };
    let _ = timeout(ARRIVAL_PATIENCE, arrive).await;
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
    let mut race = Race::new(hub, channel, header, false);
    race.enter(holders);
    race.run(false, &mut None).await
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
