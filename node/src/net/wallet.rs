//! This node's own passes, which it shows with its requests.

use std::collections::{HashMap, VecDeque};

use hindcast_proto::{
    basics::{
        id::{ChannelId, DhtKey},
        signed::PublicKey,
    },
    records::access::Pass,
};

/// The passes that go with one request.
pub(crate) const SHOWN_PASSES: usize = 6;
/// The wider subjects that are searched for those.
const WHOLES: usize = 32;

#[derive(Default)]
struct Pocket {
    key: Option<PublicKey>,
    /// The latest first.
    passes: VecDeque<Pass>,
    /// The subjects whose passes are expected to open this one.
    wholes: Vec<ChannelId>,
}

/// Only what the operator gives the node, and what follows from that, adds to it.
#[derive(Default)]
pub(crate) struct Wallet {
    pockets: HashMap<ChannelId, Pocket>,
    /// Grows whenever there is more to show.
    pub revision: u64,
}

impl Wallet {
    pub(crate) fn know(&mut self, id: ChannelId, key: PublicKey) {
        self.pockets.entry(id).or_default().key = Some(key);
    }

    pub(crate) fn put(&mut self, pass: Pass) {
        let passes = &mut self.pockets.entry(pass.subject).or_default().passes;
        if !passes.contains(&pass) {
            passes.truncate(SHOWN_PASSES - 1);
            passes.push_front(pass);
            self.revision += 1;
        }
    }

    /// Has the passes of a wider subject shown for one of its parts.
    pub(crate) fn expect(&mut self, part: ChannelId, whole: ChannelId) {
        let wholes = &mut self.pockets.entry(part).or_default().wholes;
        if part != whole && !wholes.contains(&whole) && wholes.len() < WHOLES {
            wholes.push(whole);
            self.revision += 1;
        }
    }

    /// A subject's pocket, and then those of the wider ones.
    fn around(&self, id: ChannelId) -> impl Iterator<Item = &Pocket> {
        let (mut ids, mut next) = (vec![id], 0);
        while let Some(at) = ids.get(next).filter(|_| next < WHOLES) {
            let wholes = self.pockets.get(at).into_iter().flat_map(|it| &it.wholes);
            ids.extend(Vec::from_iter(wholes.filter(|it| !ids.contains(it))));
            next += 1;
        }
        ids.into_iter().filter_map(|id| self.pockets.get(&id))
    }

    pub(crate) fn passes(&self, id: ChannelId) -> impl Iterator<Item = &Pass> {
        self.around(id).flat_map(|it| &it.passes).take(SHOWN_PASSES)
    }

    /// Where to look for a subject in the DHT: under its own key or else that of a wider one, and
    /// under its id in case it is public.
    pub(super) fn roster_keys(&self, id: ChannelId) -> Vec<DhtKey> {
        let secret = self.around(id).find_map(|it| it.key).map(|key| key.roster_key());
        secret.into_iter().chain([id.roster_key()]).collect()
    }
}
