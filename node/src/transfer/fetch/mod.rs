//! Gets one verified segment: from the cache, the disk, or its holders.

mod detour;
mod head;
mod holders;
mod pace;
mod race;
#[cfg(test)]
mod tests;

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use derive_new::new;
pub(crate) use head::{Head, HeadPackets};
use hindcast_proto::{
    basics::{
        id::{ChannelId, Hash},
        piece::Piece,
    },
    exchange::transfer::{Assembly, Urgency},
    records::header::Header,
};
use holders::Lookups;
use libp2p::PeerId;
use quick_cache::sync::Cache;
use race::Race;
use tokio::{
    sync::Semaphore,
    time::{sleep, timeout},
};

use super::{
    ask::Asker,
    cache::{BySize, Key, SharedCache, segment_cache},
    lanes::{Lanes, Place},
    shards::{Sharded, Shards, Whereabouts},
    traffic::Traffic,
};
use crate::{
    base::{clock::uptime, tasks::Tasks},
    channel::{Channel, is_recent},
    net::{self, Net},
};

/// Of new video, and of the past.
const FETCHES_AT_ONCE: usize = 48;
/// The ranges that are kept of fetches that were given up.
const UNFINISHED_BYTES: u64 = 16 << 20;
/// Members that are asked although nothing says that they hold the segment: at first, and then. The
/// DHT does not know the holders of old slices.
const GUESSES: [u8; 2] = [12, 64];
/// Until it is this old, a segment is likeliest to be at its source.
const FRESH_MS: u64 = 3000;
const ATTEMPTS: u32 = 4;
/// How long a peer's request waits for a segment that this node is about to have.
const ARRIVAL_PATIENCE: Duration = Duration::from_secs(2);

/// What has come of a segment. If the fetch ends early, as when a player runs out of patience on a
/// slow link, the next fetch goes on from there.
struct Draft<'a> {
    fetcher: &'a Fetcher,
    key: Key,
    size: u32,
    assembly: Assembly,
}

impl Draft<'_> {
    fn bytes(&self) -> usize {
        self.assembly.bytes_within(&(0..self.size))
    }
}

impl Drop for Draft<'_> {
    fn drop(&mut self) {
        if (1..self.size as usize).contains(&self.bytes()) {
            self.fetcher.unfinished.insert(self.key, std::mem::take(&mut self.assembly));
        }
    }
}

#[derive(new)]
pub(crate) struct Fetcher {
    net: Net,
    tasks: Tasks,
    traffic: Arc<Traffic>,
    lanes: Lanes,
    asker: Arc<Asker>,
    cache: SharedCache,
    pub shards: Arc<Shards>,
    #[new(value = "segment_cache(UNFINISHED_BYTES, BySize)")]
    unfinished: Cache<Key, Assembly, BySize>,
    #[new(value = "[(); 2].map(|()| Semaphore::new(FETCHES_AT_ONCE))")]
    permits: [Semaphore; 2],
    #[new(default)]
    lookups: Lookups,
}

impl Fetcher {
    fn draft(&self, channel: ChannelId, &Header { hash, size, .. }: &Header) -> Draft<'_> {
        let earlier = self.unfinished.remove(&(channel, hash));
        let assembly = earlier.map_or_else(|| Assembly::new(size), |(_, it)| it);
        Draft { fetcher: self, key: (channel, hash), size, assembly }
    }

    pub(crate) fn cached(&self, channel: ChannelId, hash: Hash) -> Option<Bytes> {
        self.cache.0.get(&(channel, hash))
    }

    pub(crate) fn remember(&self, channel: ChannelId, hash: Hash, video: Bytes) {
        self.cache.0.insert((channel, hash), video);
    }

    /// Lets go of all that is in memory, of any channel or item.
    pub(crate) fn forget_all(&self) {
        self.cache.0.clear();
        self.unfinished.clear();
    }

    /// Lets go of a segment that is stored, unless somebody is watching.
    pub(crate) fn forget_unwatched(&self, channel: &Channel, hash: Hash) {
        if !channel.live.is_wanted() {
            self.cache.0.remove(&(channel.id, hash));
        }
    }

    /// A segment, or `None` if nobody within reach has it.
    pub(crate) async fn segment(
        self: &Arc<Self>,
        channel: &Arc<Channel>,
        header: &Header,
    ) -> Option<Bytes> {
        self.segment_for_reader(channel, header, Place::default(), None).await
    }

    /// The same for a recorder. What it has to catch up on gives way to those who watch live.
    pub(crate) async fn segment_to_record(
        self: &Arc<Self>,
        channel: &Arc<Channel>,
        header: &Header,
    ) -> Option<Bytes> {
        let is_new = channel.state().now_ms() < header.end_ms() + FRESH_MS;
        self.get(channel, header, is_new, Place::default(), None).await
    }

    /// The same for a player. If it has to come from peers, `head` gets its start sooner.
    pub(crate) async fn segment_for_reader(
        self: &Arc<Self>,
        channel: &Arc<Channel>,
        header: &Header,
        place: Place,
        head: Option<Head>,
    ) -> Option<Bytes> {
        self.get(channel, header, true, place, head).await
    }

    async fn get(
        self: &Arc<Self>,
        channel: &Arc<Channel>,
        header: &Header,
        may_be_live: bool,
        place: Place,
        mut head: Option<Head>,
    ) -> Option<Bytes> {
        let load = async {
            if let Some(video) = channel.stored_segment(header.start_ms, header.hash).await {
                return Ok(video);
            }
            channel.live.settle(header).await;
            if let Some(video) = self.cached(channel.id, header.hash) {
                return Ok(video);
            }
            let is_live = may_be_live && is_recent(channel, header);
            let urgency = if is_live { Urgency::Live } else { Urgency::Past };
            let _fetch = is_live.then(|| channel.live.fetches.clone());
            let _permit = self.permits[urgency as usize].acquire().await;
            let (piece, coded) =
                (Piece { hash: header.hash, size: header.size }, coded(channel, header));
            if let Some(at) = &coded {
                let map = Box::pin(self.shards.map(at)).await;
                if map.is_readable()
                    && !map.has_copy
                    && let Some(video) = Box::pin(self.shards.piece(at, piece)).await
                {
                    return Ok(video);
                }
            }
            // Before the first peer is asked, as the wait would otherwise count against it.
            self.traffic.download.pass(header.size, urgency).await;
            channel.live.relay().fetched = Some((uptime(), header.start_ms));
            let (mut ticket, mut draft) =
                (self.lanes.ticket(urgency, place), self.draft(channel.id, header));
            ticket.rate = f64::from(header.size) / f64::from(header.duration_ms.max(1000));
            // A second try finds a slice that changed hands during the first.
            let mut attempt = 0;
            while attempt < ATTEMPTS {
                let had_bytes = draft.bytes();
                let may_refer = urgency == Urgency::Live && attempt == 0;
                let mut race =
                    Race::new((self, channel, header), &mut ticket, &mut draft.assembly, may_refer);
                let Candidates { owners, first, guesses, is_fresh } =
                    candidates(channel, header, GUESSES[usize::from(attempt > 0)]);
                race.holders.enter(first, &owners);
                race.holders.enter(guesses, &[]);
                if let Some(video) = race.run(true, &mut head).await {
                    return Ok(video);
                }
                if race.was_refused || is_fresh {
                    sleep(Duration::from_millis(100) * (1 << attempt)).await;
                } else if attempt > 0 {
                    break;
                }
                drop(race);
                // A try that brought some of it does not count.
                attempt = if draft.bytes() > had_bytes { 1 } else { attempt + 1 };
            }
            if let Some(at) = &coded
                && let Some(video) = Box::pin(self.shards.piece(at, piece)).await
            {
                return Ok(video);
            }
            channel.stored_segment(header.start_ms, header.hash).await.ok_or(())
        };
        self.cache.0.get_or_insert_async(&(channel.id, header.hash), load).await.ok()
    }

    /// Waits a little for a segment that this node is fetching, whole or in parts.
    pub(crate) async fn arrival(&self, channel: &Channel, start_ms: u64, hash: Hash) {
        let header = channel.state().timeline().get(start_ms).cloned();
        let arrive = async {
            if let Some(header) = header {
                channel.live.settle(&header).await;
            }
            drop(self.cache.0.get_value_or_guard_async(&(channel.id, hash)).await);
        };
        let _ = timeout(ARRIVAL_PATIENCE, arrive).await;
    }

    /// A segment from peers that say they hold it. It stays out of the cache, which is for viewers.
    pub(crate) async fn from_holders(
        self: &Arc<Self>,
        channel: &Channel,
        header: &Header,
        mut holders: Vec<PeerId>,
    ) -> Option<Bytes> {
        if let Some(video) = self.cache.0.peek(&(channel.id, header.hash)) {
            return Some(video);
        }
        spread(&mut holders, header);
        self.traffic.download.pass(header.size, Urgency::Repair).await;
        let mut ticket = self.lanes.ticket(Urgency::Repair, Place::default());
        let mut draft = self.draft(channel.id, header);
        let mut race = Race::new((self, channel, header), &mut ticket, &mut draft.assembly, false);
        race.holders.enter(holders.clone(), &holders);
        race.run(false, &mut None).await
    }
}

/// Where to look for shards of a segment's slice, if it can have any.
fn coded(channel: &Arc<Channel>, header: &Header) -> Option<Whereabouts> {
    let slice_ms = {
        let state = channel.state();
        let slice_ms = state.slice_of(header.start_ms);
        let is_old = slice_ms < state.old_before_ms()
            || state.ledger().summary(slice_ms).is_some()
            || state.ledger().tally(slice_ms).is_none();
        (state.descriptor().has_had_parity() && is_old).then_some(slice_ms)?
    };
    Some(channel.whereabouts(slice_ms))
}

/// Gives each segment of a slice another first choice, so that read-ahead draws on all holders.
fn spread(peers: &mut [PeerId], header: &Header) {
    peers.rotate_left(usize::from(header.hash.0[0]) % peers.len().max(1));
}

struct Candidates {
    owners: Vec<PeerId>,
    /// Those and the source, in the order in which to ask them.
    first: Vec<PeerId>,
    /// Other members.
    guesses: Vec<PeerId>,
    is_fresh: bool,
}

fn candidates(channel: &Channel, header: &Header, guesses: u8) -> Candidates {
    let mut state = channel.state();
    let slice_ms = state.slice_of(header.start_ms);
    let mut likely: Vec<PeerId> = state.owners(slice_ms).iter().map(net::peer_id).collect();
    spread(&mut likely, header);
    let owners = likely.clone();
    let is_fresh = state.now_ms() < header.end_ms() + FRESH_MS;
    if let Some(source) = state.source() {
        likely.insert(if is_fresh { 0 } else { likely.len() }, net::peer_id(&source));
    }
    // The recorders next in line held the slice before the present owners joined.
    let next = state.roster().placement().owners(slice_ms, state.settings().replicas + guesses);
    let handing_over = state
        .roster()
        .members()
        .filter(|(_, offer, _)| offer.weight == 0 || offer.declines(slice_ms));
    let guesses = next.into_iter().chain(handing_over.map(|(node, ..)| node).take(guesses.into()));
    let guesses = guesses.map(|node| net::peer_id(&node)).collect();
    Candidates { owners, first: likely, guesses, is_fresh }
}
