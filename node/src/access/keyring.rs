//! The links and the grants that this node has been given.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use derive_new::new;
use hindcast_proto::{
    basics::{id::ChannelId, link::Link},
    records::access::{GrantFile, Pass, Refusal, Ticket, Tickets},
};
use hindcast_storage::Store;
use parking_lot::Mutex;

use super::refusal::refused;
use crate::{
    api,
    base::{
        clock::system_ms,
        disk::{Disk, Work},
        error::{Error, Result},
    },
    net::{self, Net, SHOWN_PASSES},
};

/// Links that have opened nothing yet.
const UNTRIED: usize = 256;

#[derive(new)]
pub(super) struct Keyring {
    net: Net,
    store: Arc<Store>,
    disk: Arc<Disk>,
    #[new(default)]
    kept: Mutex<BTreeMap<ChannelId, Tickets>>,
    #[new(default)]
    untried: Mutex<Vec<Ticket>>,
    #[new(default)]
    grants: Mutex<BTreeMap<ChannelId, GrantFile>>,
    /// Grows with each ticket that is kept.
    #[new(default)]
    revision: AtomicU64,
    /// Keeps writes in order.
    #[new(default)]
    saving: tokio::sync::Mutex<()>,
}

impl Keyring {
    pub(super) fn pass(&self, ticket: &Ticket) -> Pass {
        ticket.pass(self.net.node, !self.net.is_temporary)
    }

    /// Reads those that are in the data folder, or one subject's again.
    pub(super) fn restore(&self, only: Option<ChannelId>) -> Result<()> {
        let complain =
            |error: &_| tracing::error!("{error}; give the node that link or grant again");
        for (id, tickets) in
            self.store.tickets(only)?.into_iter().filter_map(|it| it.inspect_err(complain).ok())
        {
            for ticket in tickets.all.iter().rev() {
                self.net.wallet().know(id, ticket.key);
                self.net.wallet().put(self.pass(ticket));
            }
            self.kept.lock().insert(id, tickets);
        }
        if only.is_none() {
            let files =
                self.store.grants()?.into_iter().filter_map(|it| it.inspect_err(complain).ok());
            files.for_each(|file| self.hold(file));
        }
        Ok(())
    }

    /// Has the secret of a link used from now on. It is stored only once it has opened something.
    pub(super) fn try_out(&self, link: &Link) -> Result<()> {
        let Some(text) = &link.secret else { return Ok(()) };
        let ticket =
            Ticket::read(link.channel, text).map_err(|it| Error::Invalid(it.to_string()))?;
        self.net.peers().company.is_open = false;
        self.net.wallet().know(link.channel, ticket.key);
        self.net.wallet().put(self.pass(&ticket));
        let mut untried = self.untried.lock();
        untried.retain(|it| it.spell() != *text);
        untried.truncate(UNTRIED - 1);
        untried.insert(0, ticket);
        Ok(())
    }

    /// Stores the links to a subject whose passes are sound.
    pub(super) async fn keep(
        &self,
        (id, name): (ChannelId, &str),
        addresses: &[String],
        is_sound: impl Fn(&Pass) -> bool,
    ) -> Result<()> {
        let _in_order = self.saving.lock().await;
        let new = Vec::from_iter(self.untried.lock().extract_if(.., |it| it.subject() == id));
        let mut tickets = self.kept.lock().get(&id).cloned().unwrap_or_default();
        let count = tickets.all.len();
        for ticket in new.into_iter().filter(|it| is_sound(&self.pass(it))) {
            if tickets.all.iter().all(|it| it.spell() != ticket.spell()) {
                tickets.all.insert(0, ticket);
            }
        }
        if tickets.all.len() == count {
            return Ok(());
        }
        tickets.all.truncate(SHOWN_PASSES);
        (tickets.name, tickets.addresses) = (name.into(), addresses.into());
        self.kept.lock().insert(id, tickets.clone());
        self.revision.fetch_add(1, Relaxed);
        let (store, is_kept) = (self.store.clone(), !self.net.is_temporary);
        let save = move || if is_kept { store.save_tickets(&id, &tickets) } else { Ok(()) };
        match self.disk.run(Work::Write, save).await {
            // It plays all the same, and nothing can be joined.
            Err(_) if self.disk.fault().is_some() => Ok(()),
            saved => Ok(saved?),
        }
    }

    pub(super) fn revision(&self) -> u64 {
        self.revision.load(Relaxed)
    }

    pub(super) fn tickets(&self, id: &ChannelId) -> Vec<Ticket> {
        self.kept.lock().get(id).map(|it| it.all.clone()).unwrap_or_default()
    }

    /// The subjects that this node has been invited to.
    pub(super) fn subjects(&self) -> Vec<ChannelId> {
        let untried = Vec::from_iter(self.untried.lock().iter().map(Ticket::subject));
        let kept = Vec::from_iter(self.kept.lock().keys().copied());
        [untried, kept, self.grants.lock().keys().copied().collect()].concat()
    }

    fn hold(&self, file: GrantFile) {
        self.net.wallet().know(file.id, file.key);
        self.net.wallet().put(Pass::granted(file.id, file.grant.clone()));
        self.grants.lock().insert(file.id, file);
    }

    /// Takes a grant for this node and remembers it. One that is older than the last changes nothing.
    pub(super) async fn accept(&self, file: &GrantFile) -> Result<()> {
        if file.grant.node != self.net.node {
            return Err(Error::Forbidden(format!(
                "that grant is for the peer {}, and this node is {}; ask the publisher for one of its own",
                net::peer_id(&file.grant.node),
                self.net.local
            )));
        } else if file.grant.expires_ms <= system_ms() {
            return Err(refused(
                &format!("`{}`", file.name),
                Refusal::Expired(file.grant.expires_ms),
            ));
        }
        let is_outranked = |old: &GrantFile| {
            old.grant.issued_ms >= file.grant.issued_ms && old.grant.expires_ms > system_ms()
        };
        let _in_order = self.saving.lock().await;
        if !self.grants.lock().get(&file.id).is_some_and(is_outranked) {
            let (store, saved) = (self.store.clone(), file.clone());
            self.disk.run(Work::Write, move || store.save_grant(&saved)).await?;
            self.net.peers().company.is_open = false;
            self.hold(file.clone());
        }
        Ok(())
    }

    /// Where to find what this node has been invited to under a name or an id.
    pub(super) fn find(&self, text: &str) -> Vec<Link> {
        let is_meant = |id: &ChannelId, name: &str| {
            !name.is_empty() && name == text || text.parse() == Ok(*id)
        };
        let mut found = BTreeMap::new();
        for file in self.grants.lock().values().filter(|it| is_meant(&it.id, &it.name)) {
            found.insert(file.id, file.link());
        }
        for (id, it) in self.kept.lock().iter().filter(|(id, it)| is_meant(id, &it.name)) {
            found.insert(*id, Link { addresses: it.addresses.clone(), ..Link::to(*id) });
        }
        found.into_values().collect()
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
