//! Finds the gate of each subject that is open on this node, and lets peers in or turns them away.

use std::{
    collections::HashMap,
    sync::{Arc, Weak},
    time::Duration,
};

use hindcast_proto::{
    basics::{
        id::{ChannelId, NodeId},
        link::Link,
        signed::PublicKey,
    },
    exchange::wire::Denial,
    records::access::{GrantFile, Kind, Pass, Refusal, Right},
};
use hindcast_storage::Store;
use parking_lot::RwLock;
use tokio::sync::Notify;

use super::{
    gate::{Gate, Hall},
    keyring::{Keyring, describe},
};
use crate::{
    api,
    base::{
        clock::system_ms,
        disk::{Disk, Work},
        error::{Error, Result},
        tasks::blocking,
    },
    net::{self, Net},
};

/// All gates are looked over no more often than this, and at least this often, as passes run out.
const REVIEWS: [Duration; 2] = [Duration::from_millis(500), Duration::from_secs(60)];

pub(crate) struct Gates {
    hall: Arc<Hall>,
    open: RwLock<HashMap<ChannelId, (Kind, Arc<Gate>)>>,
    /// The channel of each recording, which may not be here yet.
    recordings: RwLock<HashMap<ChannelId, Weak<Gate>>>,
    /// Woken when a book has changed that no channel's members would tell each other of.
    pub has_news: Notify,
}

impl Gates {
    pub(crate) fn new(net: Net, store: Arc<Store>, disk: Arc<Disk>) -> Self {
        let (gates, unsaved, revision, open, recordings, has_news) = Default::default();
        let keyring = Keyring::new(net.clone(), store.clone(), disk.clone());
        let hall = Arc::new(Hall { net, store, disk, keyring, gates, unsaved, revision });
        Self { hall, open, recordings, has_news }
    }

    /// The gate of a subject, open or not. The caller has checked that the id goes with the key.
    pub(crate) fn gate(&self, id: ChannelId, key: PublicKey) -> Arc<Gate> {
        let gate = self.hall.gate(id, key);
        self.recordings
            .read()
            .get(&id)
            .and_then(Weak::upgrade)
            .iter()
            .for_each(|it| gate.adopt(it));
        gate
    }

    pub(crate) fn get(&self, id: &ChannelId) -> Option<Arc<Gate>> {
        self.open.read().get(id).map(|(_, gate)| gate.clone())
    }

    pub(crate) fn all(&self) -> Vec<(Kind, Arc<Gate>)> {
        self.open.read().values().cloned().collect()
    }

    pub(crate) fn is_item(&self, id: &ChannelId) -> bool {
        self.open.read().get(id).is_some_and(|(kind, _)| *kind == Kind::Item)
    }

    /// Has peers' requests about a subject answered from now on.
    pub(crate) fn open(&self, kind: Kind, gate: &Arc<Gate>) {
        if self.open.write().insert(gate.id, (kind, gate.clone())).is_none() {
            let is_public = gate.is_public();
            self.hall.net.peers().company.is_open &= is_public;
            self.hall.note_change();
        }
    }

    /// Ends that. An item's book goes too, unless its invitations hold for another item.
    pub(crate) async fn close(&self, id: &ChannelId) {
        let Some((kind, gate)) = self.open.write().remove(id) else { return };
        gate.provide(Some(false)).await;
        self.hall.note_change();
        if kind == Kind::Item && !self.all().iter().any(|(_, it)| it.lineage().has(id)) {
            let forget = move || {
                let mut saved = gate.saved.lock();
                *saved = saved.map(|_| (0, false));
                gate.hall.unsaved.lock().remove(&gate.id);
                gate.hall.store.forget_access(&gate.id)
            };
            self.hall
                .disk
                .run(Work::Write, forget)
                .await
                .unwrap_or_else(|error| tracing::warn!("{error}"));
        }
    }

    /// Lets a channel's invitations hold for an item that was recorded from it.
    pub(crate) fn adopt(&self, key: PublicKey, channel: &Arc<Gate>) {
        let item = ChannelId::of_item(&key);
        if self
            .recordings
            .write()
            .insert(item, Arc::downgrade(channel))
            .is_none_or(|it| it.strong_count() == 0)
        {
            let mut wallet = self.hall.net.wallet();
            wallet.know(item, key);
            wallet.expect(item, channel.id);
        }
        self.get(&item).iter().for_each(|gate| gate.adopt(channel));
    }

    /// The answer to a peer that lacks a right. `None` lets it through.
    pub(crate) fn refusal(
        &self,
        (node, passes): (NodeId, Vec<Pass>),
        needs: Option<(ChannelId, Right)>,
    ) -> Option<Denial> {
        let Some((id, right)) = needs else {
            self.show(node, passes);
            return None;
        };
        let unknown = || Some(Denial::Refused(Refusal::Stranger, Vec::new()));
        let Some(gate) = self.get(&id) else { return unknown() };
        gate.show(node, passes);
        match gate.may(&node, right) {
            Err(why) => {
                tracing::debug!(%id, peer = %net::peer_id(&node), "refused: {why:?}");
                Some(Denial::Refused(why, gate.evidence(&node)))
            }
            // A node that is shut out itself hears of no revocations, so it cannot judge others.
            Ok(()) if !gate.may_watch(&self.hall.net.node) => unknown(),
            Ok(()) => None,
        }
    }

    /// Checks passes that come with a request about no one subject.
    fn show(&self, node: NodeId, passes: Vec<Pass>) {
        for pass in passes {
            let gate = self.hall.gates.lock().get(&pass.subject).and_then(Weak::upgrade);
            gate.iter().for_each(|gate| gate.show(node, vec![pass.clone()]));
        }
    }

    /// Reads the links and the grants in the data folder, or those of one subject again.
    pub(crate) fn restore(&self, only: Option<ChannelId>) -> Result<()> {
        self.hall.keyring.restore(only)
    }

    /// Takes a grant for this node and remembers it.
    pub(crate) async fn accept(&self, text: &str) -> Result<api::Grant> {
        let file: GrantFile = text.parse()?;
        self.hall.keyring.accept(&file).await?;
        self.get(&file.id).iter().for_each(Gate::show_own);
        Ok(describe(&file))
    }

    /// Has the secret of a link shown from now on.
    pub(crate) fn try_out(&self, link: &Link) -> Result<()> {
        self.hall.keyring.try_out(link)
    }

    /// Remembers the link that has led to a subject, or to a wider one, if its secret is sound.
    pub(crate) async fn keep(&self, gate: &Arc<Gate>, name: &str, link: &Link) -> Result<()> {
        let family = if link.secret.is_some() { gate.family(true) } else { Vec::new() };
        let Some(gate) = family.into_iter().find(|it| it.id == link.channel) else { return Ok(()) };
        self.hall.net.wallet().know(gate.id, gate.key);
        gate.show_own();
        self.hall.keyring.keep((gate.id, name), &link.addresses, |pass| gate.knows(pass)).await
    }

    /// Whether this node has been given anything that should open a subject.
    pub(crate) fn is_invited(&self, id: ChannelId) -> bool {
        self.hall.net.wallet().passes(id).next().is_some()
    }

    /// Where to find what this node has been invited to under a name or an id.
    pub(crate) fn find(&self, text: &str) -> Result<Option<Link>> {
        let mut found = self.hall.keyring.find(text);
        if found.len() > 1 {
            let ids = Vec::from_iter(found.iter().map(|it| it.channel.to_string()));
            return Err(Error::Conflict(format!(
                "this node has links to several things called `{}`; give one of their ids instead: {}",
                text.escape_debug(),
                ids.join(", ")
            )));
        }
        Ok(found.pop())
    }

    fn living(&self) -> Vec<Arc<Gate>> {
        let mut gates = self.hall.gates.lock();
        gates.retain(|_, it| it.strong_count() > 0);
        gates.values().filter_map(Weak::upgrade).collect()
    }

    /// All passes that are known, each with whether it holds.
    pub(crate) fn passes(&self) -> Vec<(Pass, bool)> {
        let (mut all, now_ms) = (Vec::new(), system_ms());
        for gate in self.living() {
            let lineage = gate.lineage();
            for pass in gate.passes() {
                let holds = lineage.judge(&pass, now_ms).is_ok();
                all.push((pass, holds));
            }
        }
        all
    }

    /// Differs after any change of what is open, or of anybody's rights.
    pub(crate) fn revision(&self) -> u64 {
        *self.hall.revision.borrow()
    }

    /// Stores the books that have changed, and keeps the network's idea of who is a stranger true.
    pub(crate) async fn run(self: Arc<Self>) {
        let mut changes = self.hall.revision.subscribe();
        loop {
            changes.mark_unchanged();
            let unsaved = std::mem::take(&mut *self.hall.unsaved.lock());
            for gate in unsaved.values().filter_map(Weak::upgrade) {
                if self.open.read().get(&gate.id).is_none_or(|(kind, _)| *kind != Kind::Channel) {
                    self.has_news.notify_one();
                }
                if let Err(error) = gate.save().await {
                    tracing::debug!("{error}");
                    self.hall.unsaved.lock().insert(gate.id, Arc::downgrade(&gate));
                }
            }
            let (all, this) = (self.all(), self.clone());
            for (_, gate) in &all {
                gate.provide(None).await;
            }
            let is_public = |id: &ChannelId| self.get(id).is_some_and(|it| it.is_public());
            let is_open = all.iter().all(|(_, it)| it.is_public())
                && self.hall.keyring.subjects().iter().all(is_public);
            let passes = blocking(move || this.passes()).await.into_iter();
            let invited = passes.filter(|(_, holds)| *holds).map(|(it, _)| it.grant.node).collect();
            // What has changed meanwhile may be missing from these, and must not be undone.
            if !changes.has_changed().unwrap_or(true) {
                let company = &mut self.hall.net.peers().company;
                (company.is_open, company.invited) = (is_open, invited);
            }
            tokio::time::sleep(REVIEWS[0]).await;
            let _ = tokio::time::timeout(REVIEWS[1], changes.changed()).await;
        }
    }
}
