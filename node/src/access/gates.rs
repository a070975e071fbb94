//! Finds the gate of each channel and item, answers peers there, and keeps this node's own grants.

use std::{
    collections::HashMap,
    sync::{Arc, Weak},
};

use derive_new::new;
use hindcast_proto::{
    basics::{
        id::{ChannelId, NodeId},
        limits,
        link::Link,
        signed::{SecretKey, Signed},
    },
    exchange::wire::{Request, Response},
    records::{
        access::{Access, Grant, GrantFile, Refusal},
        channel::Descriptor,
    },
};
use hindcast_storage::Store;
use parking_lot::RwLock;

use super::{
    gate::{self, Gate},
    sync::spread,
};
use crate::{
    api,
    base::{
        clock::system_ms,
        error::{Error, Result},
        tasks::blocking,
    },
    net::{self, Net},
};

/// The gates of all that is open on this node, and the grants that the node holds.
#[derive(new)]
pub(crate) struct Gates {
    net: Net,
    store: Arc<Store>,
    #[new(default)]
    channels: RwLock<HashMap<ChannelId, Arc<Gate>>>,
    #[new(default)]
    items: RwLock<HashMap<ChannelId, Arc<Gate>>>,
    /// For each recording of a closed channel, the channel's gate.
    #[new(default)]
    parents: RwLock<HashMap<ChannelId, Weak<Gate>>>,
}

impl Gates {
    pub(crate) fn get(&self, id: &ChannelId) -> Option<Arc<Gate>> {
        let of_channel = self.channels.read().get(id).cloned();
        of_channel.or_else(|| self.items.read().get(id).cloned())
    }

    pub(crate) fn is_item(&self, id: &ChannelId) -> bool {
        self.items.read().contains_key(id)
    }

    pub(crate) fn open_channel(&self, gate: &Arc<Gate>) {
        self.channels.write().insert(gate.id, gate.clone());
    }

    pub(crate) fn close_channel(&self, id: &ChannelId) {
        self.channels.write().remove(id);
        self.parents.write().retain(|_, parent| parent.upgrade().is_some_and(|it| it.id != *id));
    }

    pub(crate) fn open_item(&self, gate: &Arc<Gate>) {
        self.items.write().insert(gate.id, gate.clone());
        *gate.parent.lock() = self.parents.read().get(&gate.id).cloned().unwrap_or_default();
    }

    /// Lets the grants of a closed channel hold for an item that was recorded from it.
    pub(crate) fn adopt(&self, item: ChannelId, parent: &Arc<Gate>) {
        self.parents.write().insert(item, Arc::downgrade(parent));
        self.items
            .read()
            .get(&item)
            .iter()
            .for_each(|gate| *gate.parent.lock() = Arc::downgrade(parent));
    }

    pub(crate) fn is_adopted(&self, item: &ChannelId) -> bool {
        self.parents.read().contains_key(item)
    }

    pub(crate) fn close_item(&self, id: &ChannelId) {
        self.items.write().remove(id);
    }

    /// Answers a request that is about access, or that the gate stops. `None` lets it through.
    /// `describe` gives the descriptor of a channel.
    pub(crate) async fn answer(
        &self,
        node: NodeId,
        request: &Request,
        describe: impl Fn(&ChannelId) -> Option<Signed<Descriptor>>,
    ) -> Option<Response> {
        let id = if let Request::Show(id, _) = request { *id } else { request.subject()? };
        let Some(gate) = self.get(&id) else { return Some(Response::NotFound) };
        let refuse = |refusal| {
            let descriptor = describe(&id).map(Box::new);
            tracing::debug!(%id, peer = %net::peer_id(&node), "refused: {refusal:?}");
            Some(Response::Refused(refusal, descriptor))
        };
        if let Request::Show(_, grant) = request {
            match gate.show(node, grant.clone()) {
                Ok(true) => spread(&gate).await,
                Ok(false) => {}
                Err(refusal) => return refuse(refusal),
            }
            return Some(Response::Done);
        }
        match (gate.may_watch(&node), request) {
            (Err(refusal), _) => refuse(refusal),
            // A node that is shut out itself hears of no revocations, so it cannot judge others.
            _ if gate.check_own("").is_err() => Some(Response::NotFound),
            // A seeder that is in the book, and does not have its grant yet, would take the item for open.
            (Ok(()), Request::Card(_)) if !gate.is_known_to(&node) => refuse(Refusal::NoGrant),
            (Ok(()), Request::Book(_, digest)) => {
                let book = gate.book();
                Some(if book.digest() == *digest {
                    Response::Done
                } else {
                    Response::Book(book.clone())
                })
            }
            (Ok(()), _) => None,
        }
    }

    /// Whoever has the key gives itself a grant without end, so that all members are checked alike.
    pub(crate) fn own_grant(&self, key: &SecretKey, id: ChannelId, name: &str) {
        let gate = self.get(&id);
        let has_one = self
            .net
            .wallet
            .get(&id)
            .is_some_and(|it| it.grant.may_record && it.grant.expires_ms == limits::TIME_MS);
        if !has_one {
            let issued_ms =
                system_ms().max(gate.as_ref().map_or(0, |it| it.book().next_ms(&self.net.node)));
            let grant = key.sign(
                &id,
                Grant {
                    node: self.net.node,
                    may_record: true,
                    issued_ms,
                    expires_ms: limits::TIME_MS,
                },
            );
            self.net.wallet.put(GrantFile {
                id,
                key: key.public(),
                name: name.into(),
                addresses: Vec::new(),
                grant,
            });
        }
        gate.filter(|it| it.access() != Access::Open).into_iter().for_each(|gate| gate.show_own());
    }

    /// Takes a grant for this node and remembers it. One that is older than the last changes nothing.
    pub(crate) async fn accept(&self, text: &str) -> Result<api::Grant> {
        let file: GrantFile = text.parse()?;
        if file.grant.node != self.net.node {
            return Err(Error::Forbidden(format!(
                "that grant is for the peer {}, and this node is {}; ask the publisher for one of its own",
                net::peer_id(&file.grant.node),
                self.net.local
            )));
        }
        if file.grant.expires_ms <= system_ms() {
            return Err(gate::refused(
                &self.net,
                &file.id,
                Some(&file.name),
                &Refusal::Expired(file.grant.expires_ms),
            ));
        }
        let is_outranked = |old: GrantFile| {
            old.grant.issued_ms >= file.grant.issued_ms && old.grant.expires_ms > system_ms()
        };
        if !self.net.wallet.get(&file.id).is_some_and(is_outranked) {
            let (store, saved) = (self.store.clone(), file.clone());
            blocking(move || store.save_grant(&saved)).await?;
            self.net.wallet.put(file.clone());
        }
        self.get(&file.id).into_iter().for_each(|gate| gate.show_own());
        Ok(describe(&file))
    }

    /// Reads the grants in the data folder.
    pub(crate) fn restore(&self) -> Result<()> {
        for grant in self.store.grants()? {
            match grant {
                Ok(file) => self.net.wallet.put(file),
                Err(error) => tracing::error!("{error}; give the grant again with --grant"),
            }
        }
        Ok(())
    }

    /// Peers list nothing that is closed, so a name or a bare id leads there only by way of a grant.
    pub(crate) fn find(&self, text: &str) -> Option<Link> {
        let mut files = self.net.wallet.all();
        files.retain(|file| {
            !file.addresses.is_empty() && (file.name == text || text.parse() == Ok(file.id))
        });
        files.iter().max_by_key(|file| file.grant.issued_ms).map(GrantFile::link)
    }
}

pub(crate) fn describe(file: &GrantFile) -> api::Grant {
    api::Grant {
        grant: file.to_string(),
        id: file.id.to_string(),
        name: file.name.clone(),
        peer_id: net::peer_id(&file.grant.node).to_string(),
        record: file.grant.may_record,
        expires_ms: file.grant.expires_ms,
        access: None,
    }
}
