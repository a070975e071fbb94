//! Whom to ask for one segment: the peers in line, and those that the DHT adds.

use std::time::Duration;

use hindcast_proto::basics::id::DhtKey;
use libp2p::PeerId;
use quick_cache::sync::Cache;
use tokio::{
    sync::watch,
    time::{Instant, timeout},
};

use crate::{
    base::tasks::Tasks,
    net::{Net, Prospect},
};

/// How long the DHT's answers are awaited, and then used again.
const LOOKUP_PATIENCE: Duration = Duration::from_secs(2);
const LOOKUP_LIFE: Duration = Duration::from_secs(5);
const PROVIDERS: usize = 24;
/// Referrals that are followed for one segment.
const REFERRALS: usize = 12;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Holder {
    pub peer: PeerId,
    /// It may send this node to others that have the segment from it.
    pub may_refer: bool,
    /// It should have the segment, so it is worth asking beside others.
    is_likely: bool,
    was_late: bool,
}

impl Holder {
    fn shares(&self) -> bool {
        self.is_likely && !self.may_refer
    }
}

pub(super) struct Holders<'a> {
    net: &'a Net,
    line: Vec<Holder>,
    next: usize,
    /// Those that are being asked.
    pub asked: Vec<Holder>,
    /// Those that would share the work if they were not late. They join in once they have delivered.
    pub missed: Vec<Holder>,
    referrals: usize,
}

impl<'a> Holders<'a> {
    pub(super) fn new(net: &'a Net, may_refer: bool) -> Self {
        let referrals = if may_refer { REFERRALS } else { 0 };
        Self { net, line: Vec::new(), next: 0, asked: Vec::new(), missed: Vec::new(), referrals }
    }

    fn holder(&self, peer: PeerId, is_likely: bool) -> Holder {
        Holder { peer, may_refer: self.referrals > 0, is_likely, was_late: false }
    }

    /// Lines peers up behind those already there, the best behaved first.
    pub(super) fn enter(&mut self, mut peers: Vec<PeerId>, likely: &[PeerId]) {
        let book = self.net.peers();
        peers.sort_by_key(|peer| book.prospect(peer));
        for peer in peers {
            let is_new = self.line.iter().all(|it| it.peer != peer);
            if is_new && peer != self.net.local && book.prospect(&peer) != Prospect::Down {
                self.line.push(self.holder(peer, likely.contains(&peer)));
            }
        }
    }

    /// Brings `asked` and `missed` up to date with what all fetches have learnt of the peers.
    pub(super) fn call_up(&mut self) {
        self.send_back_late();
        self.take_back_prompt();
        self.take_next();
    }

    /// One that another fetch has found to be stalled goes to the back of the line.
    fn send_back_late(&mut self) {
        let book = self.net.peers();
        let has_stalled =
            |it: &mut Holder| !it.was_late && book.prospect(&it.peer) >= Prospect::Late;
        self.line.extend(self.asked.extract_if(.., has_stalled));
        for late in self.line.iter().filter(|it| it.is_likely) {
            let is_new = late.shares() && self.missed.iter().all(|it| it.peer != late.peer);
            self.missed
                .extend((is_new && book.prospect(&late.peer) == Prospect::Late).then_some(*late));
        }
    }

    fn take_back_prompt(&mut self) {
        let book = self.net.peers();
        if self.asked.iter().all(Holder::shares) {
            let is_prompt = |it: &mut Holder| book.prospect(&it.peer) == Prospect::Connected;
            for back in self.missed.extract_if(.., is_prompt) {
                self.asked.retain(|it| it.peer != back.peer);
                self.asked.push(Holder { was_late: false, ..back });
            }
        }
    }

    /// Takes the next in line if nobody is being asked, and all that can share the work.
    fn take_next(&mut self) {
        let book = self.net.peers();
        while let Some(next) = self.line.get(self.next) {
            let prospect = book.prospect(&next.peer);
            let was_late = prospect >= Prospect::Late;
            let next = Holder { was_late, ..*next };
            let may_join = prospect == Prospect::Connected
                && next.shares()
                && self.asked.iter().all(Holder::shares);
            if !self.asked.is_empty() && !may_join {
                return;
            }
            self.asked.retain(|it| it.peer != next.peer);
            self.asked.push(next);
            self.next += 1;
        }
    }

    /// Returns whether it was being asked.
    pub(super) fn dismiss(&mut self, peer: PeerId) -> bool {
        self.asked.extract_if(.., |it| it.peer == peer).count() > 0
    }

    /// Puts one that was dismissed at the front of the line, as it has delivered after all.
    pub(super) fn recall(&mut self, holder: Holder) {
        let mut coming = self.asked.iter().chain(self.line.get(self.next));
        if coming.all(|it| it.peer != holder.peer) {
            self.line.insert(self.next, holder);
        }
    }

    /// Asks some peers next, and after them one that has named them, now with no leave to do so.
    pub(super) fn detour(&mut self, mut peers: Vec<PeerId>, back: Holder) {
        self.referrals = self.referrals.saturating_sub(1);
        peers.retain(|peer| self.line[..self.next].iter().all(|it| it.peer != *peer));
        let mut detour: Vec<Holder> = peers.into_iter().map(|it| self.holder(it, false)).collect();
        detour.push(Holder { may_refer: false, ..back });
        self.line.splice(self.next..self.next, detour);
    }
}

pub(super) type Providers = watch::Receiver<Vec<PeerId>>;

/// Recent searches of the DHT, which the segments of a slice share.
pub(super) struct Lookups(Cache<DhtKey, (Instant, Providers)>);

impl Default for Lookups {
    fn default() -> Self {
        Self(Cache::new(256))
    }
}

impl Lookups {
    /// Joins a recent lookup of a slice's holders, or starts one.
    pub(super) fn join(&self, net: &Net, tasks: &Tasks, key: DhtKey) -> Providers {
        let recent = self.0.get(&key).filter(|(at, _)| at.elapsed() < LOOKUP_LIFE);
        recent.map(|(_, providers)| providers).unwrap_or_else(|| {
            let ((sender, providers), net) = (watch::channel(Vec::new()), net.clone());
            self.0.insert(key, (Instant::now(), providers.clone()));
            tasks.spawn(async move {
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
pub(super) async fn more(lookup: &mut Option<Providers>) -> Vec<PeerId> {
    let Some(providers) = lookup else { return Vec::new() };
    let is_over = providers.changed().await.is_err();
    let found = providers.borrow_and_update().clone();
    lookup.take_if(|_| is_over);
    found
}
