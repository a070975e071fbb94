//! This node's announcements in the DHT, their withdrawal, and its lookups.

use std::{
    collections::{HashMap, HashSet, VecDeque},
    time::{Duration, Instant},
};

use hindcast_proto::{
    basics::{id::DhtKey, limits},
    exchange::wire::ask,
};
use libp2p::{
    PeerId,
    kad::{self, GetProvidersOk, QueryId, QueryResult},
};
use tokio::sync::mpsc;

use super::{
    behaviour::RECORD_LIFE,
    providers::{Providers, record_key},
};

const ANNOUNCING_AT_ONCE: usize = 8;
const LOOKUPS_AT_ONCE: usize = 256;
/// A withdrawal goes to more peers than keep the record, as the closest change over time.
const WITHDRAWAL_PEERS: usize = 20;
/// Lets an announcement that is still on its way arrive before its withdrawal.
const WITHDRAWAL_DELAY: Duration = Duration::from_secs(1);
const SWEEP_PERIOD: Duration = Duration::from_secs(60);

type Kademlia = kad::Behaviour<Providers>;

pub(super) struct Dht {
    /// Own keys that are still to be announced, in order and as a set.
    queue: VecDeque<DhtKey>,
    queued: HashSet<DhtKey>,
    announcing: HashMap<QueryId, DhtKey>,
    withdrawing: HashMap<DhtKey, Instant>,
    lookups: HashMap<QueryId, mpsc::Sender<PeerId>>,
    /// When all keys were last announced, and to a routing table of what size.
    announced: (Instant, usize),
    swept: Instant,
}

impl Dht {
    pub(super) fn new() -> Self {
        Self {
            queue: VecDeque::new(),
            queued: HashSet::new(),
            announcing: HashMap::new(),
            withdrawing: HashMap::new(),
            lookups: HashMap::new(),
            announced: (Instant::now(), 0),
            swept: Instant::now(),
        }
    }

    pub(super) fn provide(&mut self, kad: &mut Kademlia, key: DhtKey) {
        self.withdrawing.remove(&key);
        if kad.store_mut().own.insert(key) {
            self.enqueue(key);
            self.announce(kad);
        }
    }

    pub(super) fn withdraw(&mut self, kad: &mut Kademlia, key: DhtKey) {
        kad.stop_providing(&record_key(&key));
        self.withdrawing.insert(key, Instant::now());
    }

    pub(super) fn find(&mut self, kad: &mut Kademlia, key: DhtKey, found: mpsc::Sender<PeerId>) {
        if self.lookups.len() < LOOKUPS_AT_ONCE {
            self.lookups.insert(kad.get_providers(record_key(&key)), found);
        }
    }

    /// Handles a step of a query. Returns the providers that it found, to be dialled now, while
    /// the query still knows their addresses.
    pub(super) fn progress(
        &mut self,
        kad: &mut Kademlia,
        id: QueryId,
        result: QueryResult,
        last: bool,
    ) -> Vec<PeerId> {
        let mut peers = Vec::new();
        match result {
            QueryResult::GetProviders(Ok(GetProvidersOk::FoundProviders { providers, .. })) => {
                if let Some(found) = self.lookups.get(&id) {
                    peers
                        .extend(providers.into_iter().filter(|peer| found.try_send(*peer).is_ok()));
                }
            }
            QueryResult::StartProviding(result) => {
                if let Some(key) = self.announcing.remove(&id) {
                    self.withdrawing.entry(key).and_modify(|at| *at = Instant::now());
                    if result.is_err() {
                        self.enqueue(key);
                    }
                }
                self.announce(kad);
            }
            _ => {}
        }
        if last {
            self.lookups.remove(&id);
        }
        peers
    }

    /// Keeps records fresh, and returns the withdrawals to send.
    pub(super) fn tick(&mut self, kad: &mut Kademlia) -> Vec<(PeerId, ask::Withdraw)> {
        if self.swept.elapsed() > SWEEP_PERIOD {
            self.swept = Instant::now();
            kad.store_mut().sweep(self.swept);
        }
        // In a network that has doubled, other nodes are now the closest to most keys.
        let known: usize = kad.kbuckets().map(|bucket| bucket.num_entries()).sum();
        if known > 2 * self.announced.1 || self.announced.0.elapsed() > RECORD_LIFE / 3 {
            self.announced = (Instant::now(), known);
            kad.store_mut().own.clone().into_iter().for_each(|key| self.enqueue(key));
        }
        self.announce(kad);

        let busy: HashSet<&DhtKey> = self.announcing.values().collect();
        let due = self
            .withdrawing
            .extract_if(|key, at| !busy.contains(key) && at.elapsed() >= WITHDRAWAL_DELAY);
        let mut by_peer: HashMap<PeerId, Vec<DhtKey>> = HashMap::new();
        for (key, _) in due.take(limits::WITHDRAWN_KEYS) {
            let target = kad::KBucketKey::new(record_key(&key));
            for peer in kad.get_closest_local_peers(&target).take(WITHDRAWAL_PEERS) {
                by_peer.entry(peer.into_preimage()).or_default().push(key);
            }
        }
        by_peer.into_iter().map(|(peer, keys)| (peer, ask::Withdraw(keys))).collect()
    }

    fn enqueue(&mut self, key: DhtKey) {
        if self.queued.insert(key) {
            self.queue.push_back(key);
        }
    }

    fn announce(&mut self, kad: &mut Kademlia) {
        while self.announcing.len() < ANNOUNCING_AT_ONCE
            && let Some(key) = self.queue.pop_front()
        {
            self.queued.remove(&key);
            if kad.store_mut().own.contains(&key)
                && let Ok(id) = kad.start_providing(record_key(&key))
            {
                self.announcing.insert(id, key);
            }
        }
    }
}
