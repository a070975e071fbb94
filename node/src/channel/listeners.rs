//! Headers and pulses for members that gossip reaches poorly.
//!
//! Gossipsub passes a notice on at once only to its mesh of a few peers. A member that can reach just
//! one node, as from behind a router, would hear late or never. So it listens to that node, which
//! then tells it of each header and pulse.

use std::{
    collections::{HashMap, VecDeque},
    sync::Arc,
    time::Duration,
};

use futures::future::join_all;
use hindcast_proto::{
    basics::clock::Uptime,
    exchange::wire::{Notice, Request, Response},
};
use libp2p::PeerId;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::Channel;
use crate::{
    base::{
        clock::{since, uptime},
        tasks::every,
    },
    net::{self, MESH, Prospect},
};

const TICK: Duration = Duration::from_millis(500);
const PATIENCE: Duration = Duration::from_secs(3);
const LEASE_MS: u64 = 12_000;
const RENEWAL_MS: u64 = 5000;
/// A member listens for this long after gossip has passed it by.
const MISSED_MS: u64 = 300_000;
const LISTENERS: usize = 512;
/// Notices that are remembered, so that none goes round, and that can be on their way at once.
const NOTICES: usize = 32;

#[derive(Default)]
struct Book {
    leases: HashMap<PeerId, Uptime>,
    told: VecDeque<Notice>,
    missed_at: Option<Uptime>,
}

pub(super) struct Listeners {
    book: Mutex<Book>,
    room: Arc<Semaphore>,
}

impl Default for Listeners {
    fn default() -> Self {
        Self { book: Mutex::default(), room: Arc::new(Semaphore::new(NOTICES)) }
    }
}

impl Listeners {
    pub(super) fn note_miss(&self) {
        self.book.lock().missed_at = Some(uptime());
    }

    /// Whether a notice has been taken for news, by whatever way it came.
    pub(super) fn has_told(&self, notice: &Notice) -> bool {
        self.book.lock().told.contains(notice)
    }
}

pub(crate) fn admit(channel: &Channel, peer: PeerId) -> Response {
    let leases = &mut channel.listeners.book.lock().leases;
    leases.retain(|it, at| *it != peer && since(*at) < LEASE_MS);
    if leases.len() >= LISTENERS {
        return Response::Busy;
    }
    leases.insert(peer, uptime());
    Response::Done
}

/// Passes a verified notice on to all listeners but the one that it came from.
pub(super) fn tell(channel: &Channel, notice: &Notice, via: PeerId) {
    let mut peers: Vec<PeerId> = {
        let mut book = channel.listeners.book.lock();
        if book.told.contains(notice) {
            return;
        }
        book.told.truncate(NOTICES - 1);
        book.told.push_front(notice.clone());
        book.leases.retain(|_, at| since(*at) < LEASE_MS);
        book.leases.keys().copied().collect()
    };
    let may_hear =
        |peer: &PeerId| net::node_id(peer).is_some_and(|it| channel.gate.may_watch(&it).is_ok());
    peers.retain(|peer| *peer != via && may_hear(peer) && channel.net.peers().is_connected(peer));
    let room = channel.listeners.room.clone().try_acquire_owned();
    let (Ok(room), false) = (room, peers.is_empty()) else { return };
    let (net, request) = (channel.net.clone(), Request::Tell(channel.id, Box::new(notice.clone())));
    channel.tasks.spawn(async move {
        join_all(peers.into_iter().map(|peer| net.request(peer, request.clone(), PATIENCE))).await;
        drop(room);
    });
}

/// The members to listen to: all if they are no more than a mesh, and else the nearest to the source.
async fn speakers(channel: &Channel) -> Vec<PeerId> {
    let mut members = channel.net.members(channel.id).await;
    if members.len() > MESH {
        let missed_at = channel.listeners.book.lock().missed_at;
        if missed_at.is_none_or(|at| since(at) > MISSED_MS)
            && channel.net.has_mesh(channel.id).await
        {
            return Vec::new();
        }
        let (source, recorders): (_, Vec<_>) = {
            let state = channel.state();
            let recorders = state.recorders().map(|it| net::peer_id(&it));
            (state.source.map(|it| net::peer_id(&it)), recorders.collect())
        };
        let book = channel.net.peers();
        members.sort_by_key(|it| {
            (
                book.prospect(it) != Prospect::Connected,
                Some(*it) != source,
                !recorders.contains(it),
                *it,
            )
        });
        members.truncate(if members.first().copied() == source { 1 } else { MESH });
    }
    members.retain(|peer| channel.net.peers().dialect(peer).has_ranges());
    members
}

pub(super) async fn run(channel: Arc<Channel>) {
    let (mut tick, mut asked_at) = (every(TICK), HashMap::<PeerId, Uptime>::new());
    loop {
        tick.tick().await;
        let mut peers = speakers(&channel).await;
        asked_at.retain(|peer, at| peers.contains(peer) && since(*at) < RENEWAL_MS);
        peers.retain(|peer| !asked_at.contains_key(peer));
        asked_at.extend(peers.iter().map(|peer| (*peer, uptime())));
        let listen = |peer| channel.net.request(peer, Request::Listen(channel.id), PATIENCE);
        join_all(peers.into_iter().map(listen)).await;
    }
}
