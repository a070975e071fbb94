//! Asks peers for one segment in turn, without waiting for one that is late.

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
    id::{ChannelId, DhtKey},
    item::Piece,
    wire::{Request, Response},
};
use libp2p::PeerId;
use quick_cache::sync::Cache;
use tokio::{
    sync::{mpsc, watch},
    time::{Instant, sleep_until, timeout},
};

use super::head::Head;
use crate::{
    channel::Channel,
    clock,
    error::blocking,
    hub::Hub,
    net::{Failure, Standing, Tap},
};

/// A second holder is asked when the first has taken three times the usual, within these bounds.
const LEAST_PATIENCE_MS: u64 = 250;
const MOST_PATIENCE_MS: u64 = 5000;
/// A transfer gets this long, and as long again as it would take at the slowest rate.
const TRANSFER_DEADLINE: Duration = Duration::from_secs(6);
const SLOWEST_BYTES_PER_MS: u64 = 100;
/// How long the DHT's answers are awaited, and then used again.
const LOOKUP_PATIENCE: Duration = Duration::from_secs(2);
const LOOKUP_LIFE: Duration = Duration::from_secs(5);
const PROVIDERS: usize = 24;
/// Referrals that are followed for one segment.
const REFERRALS: usize = 12;

type Providers = watch::Receiver<Vec<PeerId>>;

/// What races learn from each other.
pub(super) struct Form {
    lookups: Cache<DhtKey, (Instant, Providers)>,
    /// A moving average of how long transfers take.
    usual_ms: AtomicU64,
}

impl Default for Form {
    fn default() -> Self {
        Self { lookups: Cache::new(256), usual_ms: AtomicU64::new(0) }
    }
}

impl Form {
    fn patience(&self, size: u32) -> Duration {
        let least_ms = LEAST_PATIENCE_MS + u64::from(size) / 20_000;
        Duration::from_millis((3 * self.usual_ms.load(Relaxed)).max(least_ms).min(MOST_PATIENCE_MS))
    }

    fn note(&self, took: Duration) {
        self.usual_ms
            .store((3 * self.usual_ms.load(Relaxed) + took.as_millis() as u64) / 4, Relaxed);
    }
}

#[derive(Clone, Copy)]
struct Entry {
    peer: PeerId,
    /// It is asked in the way that every version knows, and may not send this node elsewhere.
    is_plain: bool,
}

pub(super) struct Race<'a> {
    hub: &'a Arc<Hub>,
    channel: &'a Channel,
    header: &'a Header,
    slice_ms: u64,
    entered: Vec<Entry>,
    next: usize,
    /// How many more peers may name others that have the segment from them.
    referrals: usize,
    /// A peer was busy, or a stream broke, so that another try may work.
    pub was_refused: bool,
}

impl<'a> Race<'a> {
    pub(super) fn new(
        hub: &'a Arc<Hub>,
        channel: &'a Channel,
        header: &'a Header,
        may_refer: bool,
    ) -> Self {
        let (slice_ms, referrals) = (
            channel.state().settings().slice_of(header.start_ms),
            if may_refer { REFERRALS } else { 0 },
        );
        Self {
            hub,
            channel,
            header,
            slice_ms,
            entered: Vec::new(),
            next: 0,
            referrals,
            was_refused: false,
        }
    }

    /// Lines peers up behind those already entered, the best behaved first.
    pub(super) fn enter(&mut self, mut peers: Vec<PeerId>) {
        let book = self.hub.net.peers();
        peers.sort_by_key(|peer| book.standing(peer));
        for peer in peers {
            if peer != self.hub.net.local
                && book.standing(&peer) != Standing::Down
                && self.entered.iter().all(|it| it.peer != peer)
            {
                self.entered.push(Entry { peer, is_plain: false });
            }
        }
    }

    /// Asks some peers next, and after them one that has already answered, now plainly.
    fn detour(&mut self, mut peers: Vec<PeerId>, back: PeerId) {
        peers.retain(|peer| self.entered[..self.next].iter().all(|it| it.peer != *peer));
        let entries = peers.into_iter().map(|peer| Entry { peer, is_plain: false });
        self.entered
            .splice(self.next..self.next, entries.chain([Entry { peer: back, is_plain: true }]));
    }

    fn request(&self, entry: &mut Entry, wants_proof: bool) -> Request {
        let (channel, &Header { start_ms, hash, size, .. }) = (self.channel.id, self.header);
        let may_refer = self.referrals > 0;
        entry.is_plain |= !may_refer && !wants_proof;
        match entry.is_plain {
            true => Request::Segment { channel, start_ms, hash, size },
            false => Request::Fetch {
                channel,
                start_ms,
                piece: Piece { hash, size },
                may_refer,
                wants_proof,
            },
        }
    }

    /// With `look_up`, the DHT's ownership records join in as soon as one peer disappoints.
    pub(super) async fn run(&mut self, look_up: bool, head: &mut Option<Head>) -> Option<Bytes> {
        let (hub, header) = (self.hub, self.header);
        let (piece, form) = (Piece { hash: header.hash, size: header.size }, &hub.fetcher.form);
        let (mut asked, mut awaited) = (FuturesUnordered::new(), None);
        let (mut providers, mut may_look_up): (Option<Providers>, bool) = (None, look_up);
        let (tap, mut stretches) = mpsc::channel(32);
        // Before the first peer is asked, as the wait would otherwise count against it.
        hub.download.pass(header.size).await;
        let (mut late_at, mut is_disappointed) = (Instant::now(), self.entered.is_empty());
        loop {
            if is_disappointed && std::mem::take(&mut may_look_up) {
                providers = Some(self.look_up());
            }
            if awaited.is_none()
                && let Some(mut entry) = self.entered.get(self.next).copied()
            {
                let (request, tap) = (self.request(&mut entry, head.is_some()), Some(tap.clone()));
                let started = Instant::now();
                asked.push(async move {
                    (entry, started, obtain(hub, entry.peer, request, piece, tap).await)
                });
                (self.next, awaited) = (self.next + 1, Some(entry.peer));
                late_at = started + form.patience(header.size);
            }
            tokio::select! {
                Some((Entry { peer, is_plain }, started, answer)) = asked.next() => {
                    awaited.take_if(|awaited| *awaited == peer);
                    match answer {
                        Ok(Response::Segment { video }) => {
                            form.note(started.elapsed());
                            tracing::debug!(channel = self.channel.name, slice = %clock::spell(self.slice_ms), segment = header.start_ms, "received from {peer}");
                            return Some(video);
                        }
                        Ok(Response::Elsewhere(others)) if !is_plain => {
                            self.referrals = self.referrals.saturating_sub(1);
                            self.detour(hub.net.meet(others), peer);
                        }
                        Err(Failure::Broken) if !is_plain => self.detour(Vec::new(), peer),
                        Ok(Response::Busy) | Err(Failure::Broken) => (self.was_refused, is_disappointed) = (true, true),
                        _ => is_disappointed = true,
                    }
                }
                Some((offset, bytes)) = stretches.recv(), if !asked.is_empty() => {
                    if head.as_mut().is_some_and(|head| head.add(offset, &bytes)) {
                        late_at = Instant::now() + form.patience(header.size);
                    }
                }
                () = sleep_until(late_at), if awaited.is_some() => {
                    awaited.take().into_iter().for_each(|peer| hub.net.peers().mark_late(peer));
                    is_disappointed = true;
                }
                found = more(&mut providers), if providers.is_some() => self.enter(found),
                else => return None,
            }
        }
    }

    /// Joins a recent lookup of the slice's holders, or starts one.
    fn look_up(&self) -> Providers {
        let (key, hub) = (self.channel.id.slice_key(self.slice_ms), self.hub);
        let recent =
            hub.fetcher.form.lookups.get(&key).filter(|(at, _)| at.elapsed() < LOOKUP_LIFE);
        recent.map(|(_, providers)| providers).unwrap_or_else(|| {
            let ((sender, providers), net) = (watch::channel(Vec::new()), hub.net.clone());
            hub.fetcher.form.lookups.insert(key, (Instant::now(), providers.clone()));
            hub.spawn(&hub.stop, async move {
                let mut found = net.find_providers(key).await;
                let collect = async {
                    while let Some(peer) = found.recv().await {
                        sender.send_if_modified(|all: &mut Vec<PeerId>| {
                            let is_new = all.len() < PROVIDERS && !all.contains(&peer);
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

/// Asks a peer for an item's piece. Video in the answer has passed its hash.
pub(crate) async fn transfer(
    hub: &Hub,
    peer: PeerId,
    channel: ChannelId,
    start_ms: u64,
    piece: Piece,
) -> Result<Response, Failure> {
    let Piece { hash, size } = piece;
    obtain(hub, peer, Request::Segment { channel, start_ms, hash, size }, piece, None).await
}

pub(super) async fn obtain(
    hub: &Hub,
    peer: PeerId,
    request: Request,
    piece: Piece,
    tap: Option<Tap>,
) -> Result<Response, Failure> {
    let deadline =
        TRANSFER_DEADLINE + Duration::from_millis(u64::from(piece.size) / SLOWEST_BYTES_PER_MS);
    let answer = hub.net.request_tapped(peer, request, tap, deadline).await;
    if let Ok(Response::Segment { video }) = &answer {
        let video = video.clone();
        if blocking(move || Piece::of(&video)).await != piece {
            hub.net.ban(peer, "a segment that fails its hash").await;
            return Err(Failure::Unreachable);
        }
        hub.downloaded_bytes.fetch_add(piece.size.into(), Relaxed);
    }
    answer
}
