//! A bounded store of DHT provider records.
//!
//! libp2p's own stops at 1,024 keys, fewer than a day's slices, and never sweeps.

use std::{
    borrow::Cow,
    collections::{HashMap, HashSet, hash_map::Entry},
    time::Instant,
};

use hindcast_proto::basics::{id::DhtKey, limits};
use libp2p::{
    Multiaddr, PeerId,
    kad::{
        ProviderRecord, Record, RecordKey,
        store::{Error, RecordStore, Result},
    },
};

use super::address;

const MAX_RECORDS: usize = 200_000;
const MAX_PER_PEER: usize = 50_000;
const MAX_PER_KEY: usize = 32;
const MAX_PEERS: usize = 4096;

#[derive(Default)]
struct Provider {
    records: usize,
    addresses: Vec<Multiaddr>,
}

pub(super) struct Providers {
    local: PeerId,
    /// This node's own records, which no stranger's can crowd out.
    pub own: HashSet<DhtKey>,
    keys: HashMap<DhtKey, Vec<(PeerId, Option<Instant>)>>,
    peers: HashMap<PeerId, Provider>,
    count: usize,
}

pub(super) fn record_key(key: &DhtKey) -> RecordKey {
    RecordKey::new(&key.0)
}

pub(super) fn dht_key(key: &RecordKey) -> Option<DhtKey> {
    key.as_ref().try_into().ok().map(DhtKey)
}

impl Providers {
    pub(super) fn new(local: PeerId) -> Self {
        Self { local, own: HashSet::new(), keys: HashMap::new(), peers: HashMap::new(), count: 0 }
    }

    pub(super) fn addresses(&self, peer: &PeerId) -> Vec<Multiaddr> {
        self.peers.get(peer).map(|provider| provider.addresses.clone()).unwrap_or_default()
    }

    pub(super) fn sweep(&mut self, now: Instant) {
        let mut expired = Vec::new();
        for (key, records) in &self.keys {
            let ended = records.iter().filter(|(_, expires)| expires.is_some_and(|at| at <= now));
            expired.extend(ended.map(|(peer, _)| (*key, *peer)));
        }
        expired.iter().for_each(|(key, peer)| self.forget(key, peer));
    }

    pub(super) fn forget(&mut self, key: &DhtKey, peer: &PeerId) {
        let Some(records) = self.keys.get_mut(key) else { return };
        let Some(at) = records.iter().position(|(provider, _)| provider == peer) else { return };
        records.remove(at);
        if records.is_empty() {
            self.keys.remove(key);
        }
        self.count -= 1;
        if let Entry::Occupied(mut provider) = self.peers.entry(*peer) {
            provider.get_mut().records -= 1;
            if provider.get().records == 0 {
                provider.remove();
            }
        }
    }
}

impl RecordStore for Providers {
    type RecordsIter<'a> = std::iter::Empty<Cow<'a, Record>>;
    type ProvidedIter<'a> = std::iter::Empty<Cow<'a, ProviderRecord>>;

    fn get(&self, _: &RecordKey) -> Option<Cow<'_, Record>> {
        None
    }

    /// Hindcast keeps no values in the DHT, so nobody else can either.
    fn put(&mut self, _: Record) -> Result<()> {
        Err(Error::MaxRecords)
    }

    fn remove(&mut self, _: &RecordKey) {}

    fn records(&self) -> Self::RecordsIter<'_> {
        std::iter::empty()
    }

    fn add_provider(&mut self, mut record: ProviderRecord) -> Result<()> {
        let key = dht_key(&record.key).ok_or(Error::ValueTooLarge)?;
        if record.provider == self.local {
            self.own.insert(key);
            return Ok(());
        }
        self.forget(&key, &record.provider);
        let peer_is_full = match self.peers.get(&record.provider) {
            Some(provider) => provider.records >= MAX_PER_PEER,
            None => self.peers.len() >= MAX_PEERS,
        };
        if peer_is_full || self.count >= MAX_RECORDS {
            return Err(Error::MaxProvidedKeys);
        }
        if let Some(records) = self.keys.get(&key).filter(|records| records.len() >= MAX_PER_KEY) {
            self.forget(&key, &records[0].0.clone());
        }
        self.keys.entry(key).or_default().push((record.provider, record.expires));
        self.count += 1;
        record.addresses.retain(address::is_usable);
        record.addresses.truncate(limits::ADDRESSES);
        let provider = self.peers.entry(record.provider).or_default();
        *provider = Provider { records: provider.records + 1, addresses: record.addresses };
        Ok(())
    }

    /// Newest first, since Kademlia passes on only the first few.
    fn providers(&self, record_key: &RecordKey) -> Vec<ProviderRecord> {
        let Some(key) = dht_key(record_key) else { return Vec::new() };
        let own = self.own.contains(&key).then_some((self.local, None));
        let others = self.keys.get(&key).into_iter().flatten().rev().copied();
        let record = |(provider, expires)| ProviderRecord {
            key: record_key.clone(),
            provider,
            expires,
            addresses: self.addresses(&provider),
        };
        own.into_iter().chain(others).map(record).collect()
    }

    /// Only Kademlia's republishing reads this, and `dht` does that itself, at a gentler pace.
    fn provided(&self) -> Self::ProvidedIter<'_> {
        std::iter::empty()
    }

    fn remove_provider(&mut self, key: &RecordKey, peer: &PeerId) {
        match dht_key(key) {
            Some(key) if *peer == self.local => drop(self.own.remove(&key)),
            Some(key) => self.forget(&key, peer),
            None => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use hindcast_proto::basics::id::ChannelId;

    use super::*;

    fn record(number: usize, provider: PeerId, expires: Instant) -> ProviderRecord {
        let key = record_key(&ChannelId([0; 32]).slice_key(number as u64));
        ProviderRecord { key, provider, expires: Some(expires), addresses: vec![] }
    }

    #[test]
    fn one_peer_cannot_fill_the_store_and_expired_records_are_swept() {
        let (local, greedy, now) = (PeerId::random(), PeerId::random(), Instant::now());
        let mut store = Providers::new(local);
        let taken =
            (0..MAX_PER_PEER + 9).filter(|n| store.add_provider(record(*n, greedy, now)).is_ok());
        assert_eq!(taken.count(), MAX_PER_PEER);
        store.add_provider(record(0, local, now)).unwrap();
        (0..99).for_each(|_| store.add_provider(record(0, PeerId::random(), now)).unwrap());
        assert_eq!(store.providers(&record(0, local, now).key).len(), 1 + MAX_PER_KEY);
        store.sweep(now);
        assert_eq!(
            (store.count, store.keys.len(), store.peers.len(), store.own.len()),
            (0, 0, 0, 1)
        );
    }
}
