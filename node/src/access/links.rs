//! The links that this node prints for a subject, and how others find the subject in the DHT.

use std::sync::Arc;

use hindcast_proto::{
    basics::{link::Link, signed::SecretKey},
    exchange::wire::ask,
    records::access::{Right, Ticket},
};

use libp2p::PeerId;
use rand::seq::IndexedRandom;

use super::gate::Gate;
use crate::{base::clock::system_ms, net::CONTROL_DEADLINE};

const INFORMANTS: usize = 3;

/// The links to one subject that a node can hand on.
#[derive(Default)]
pub(crate) struct Links {
    /// It records and watches, or has as much of that as this node has.
    pub link: String,
    pub watch_link: Option<String>,
}

impl Gate {
    /// With the key, the usual ticket. Otherwise one that this node was given, narrowed to this subject.
    pub(crate) fn ticket(self: &Arc<Self>, right: Right) -> Option<Ticket> {
        let (lineage, keyring) = (self.lineage(), &self.hall.keyring);
        let is_revoked = |holder: &_| lineage.0.iter().any(|it| it.revoked_ms(holder).is_some());
        let usual = |it: &Self| Some(Ticket::usual((it.id, it.secret()?), right, is_revoked));
        if let Some(own) = usual(self) {
            return Some(own);
        }
        // A channel's source has no ticket to a recording that another node has made.
        let channel = self.wholes.read().channel.clone();
        if let Some(wider) = channel.and_then(|it| usual(&it)) {
            return wider.narrow((self.id, self.key), right);
        }
        // Whoever sees a subject of an earlier format can work the secret of a vouched invitation out.
        let is_vouched = |it: &Ticket| {
            lineage.0.iter().any(|book| book.vouched().any(|own| *own == **it.invitation()))
        };
        let all = lineage.0.iter().flat_map(|book| keyring.tickets(&book.id));
        all.filter(|it| it.right() >= right && (it.right() == right || !is_vouched(it)))
            .map(|it| (keyring.pass(&it), it))
            .filter(|(pass, _)| lineage.judge(pass, system_ms()).is_ok())
            .max_by_key(|(pass, it)| {
                (pass.expires_ms(), it.subject() == self.id, it.right() == right)
            })
            .and_then(|(_, it)| it.narrow((self.id, self.key), right))
    }

    /// `bare` has the addresses. The link to watch what is public has no secret, so that `--closed` ends it.
    pub(crate) fn links(self: &Arc<Self>, bare: Link) -> Links {
        let digests = self.family(true).iter().map(|it| it.digest()).fold(0, u64::wrapping_add);
        let basis = (digests, self.hall.keyring.revision());
        let known = self.secrets.lock().clone().filter(|(old, _)| *old == basis);
        let (_, [record, watch]) = known.unwrap_or_else(|| {
            let secrets = [Right::Record, Right::Watch].map(|it| Some(self.ticket(it)?.spell()));
            self.secrets.lock().insert((basis, secrets)).clone()
        });
        let spell = |secret| Link { secret, ..bare.clone() }.to_string();
        let watch_link =
            if self.is_public() { Some(spell(None)) } else { watch.map(Some).map(spell) };
        let link =
            record.map(Some).map(spell).or(watch_link.clone()).unwrap_or_else(|| spell(None));
        Links { link, watch_link }
    }

    /// The connected peers that may record it.
    pub(crate) fn fellows(self: &Arc<Self>) -> Vec<PeerId> {
        let sessions = self.hall.net.peers().sessions();
        sessions
            .into_iter()
            .filter(|(node, _)| self.may_record(node))
            .map(|(_, (peer, _))| peer)
            .collect()
    }

    /// Asks peers for the subject's key, if this node is invited to be a source and lacks that.
    pub(crate) async fn fetch_key(self: &Arc<Self>) -> Option<SecretKey> {
        let net = &self.hall.net;
        self.may(&net.node, Right::Source).ok()?;
        for peer in self.fellows() {
            let answer = net.request(peer, ask::Key(self.id), CONTROL_DEADLINE).await;
            if let Some(key) =
                answer.ok().map(SecretKey::from_seed).filter(|it| it.public() == self.key)
            {
                return Some(key);
            }
        }
        None
    }

    /// A few peers to ask for news of it. With `is_searching`, or with no fellows, they may be any that are no strangers.
    pub(crate) fn informants(self: &Arc<Self>, is_searching: bool) -> Vec<PeerId> {
        let sample =
            |all: Vec<PeerId>| Vec::from_iter(all.sample(&mut rand::rng(), INFORMANTS).copied());
        let mut peers = sample(self.fellows());
        if self.secret().is_none() && (is_searching || peers.is_empty()) {
            peers.extend(Vec::from_iter(
                sample(self.hall.net.nearby()).into_iter().filter(|it| !peers.contains(it)),
            ));
        }
        peers
    }

    /// Whether no other node has ever come to record it.
    pub(crate) fn is_unshared(self: &Arc<Self>) -> bool {
        self.lineage()
            .0
            .iter()
            .all(|book| book.passes().all(|it| it.grant.node == self.hall.net.node))
    }

    /// Announces in the DHT that this node has the subject, or ends that. `None` only follows a change
    /// between public and closed.
    pub(crate) async fn provide(&self, is_provider: Option<bool>) {
        let (mut provided, net) = (self.provided.lock().await, &self.hall.net);
        let mut keys = vec![self.key.roster_key()];
        keys.extend(self.is_public().then(|| self.id.roster_key()));
        keys.retain(|_| is_provider.unwrap_or(!provided.is_empty()));
        for key in provided.iter().filter(|it| !keys.contains(it)) {
            net.withdraw(*key).await;
        }
        for key in keys.iter().filter(|it| !provided.contains(it)) {
            net.provide(*key).await;
        }
        *provided = keys;
    }
}
