//! What the floors above may read of the state.

use hindcast_proto::{
    basics::{
        clock::Uptime,
        id::NodeId,
        signed::{SecretKey, Signed},
    },
    recording::rulings::Rulings,
    records::{channel::Descriptor, ledger::Ledger},
};
use hindcast_storage::Role;

use super::{Aside, Health, State};

impl State {
    pub(crate) fn node(&self) -> NodeId {
        self.node
    }

    pub(crate) fn descriptor(&self) -> &Signed<Descriptor> {
        &self.descriptor
    }

    pub(crate) fn role(&self) -> Option<Role> {
        self.role
    }

    pub(crate) fn key(&self) -> Option<&SecretKey> {
        self.key.as_ref()
    }

    pub(crate) fn hold_ms(&self) -> Option<u64> {
        self.hold_ms
    }

    pub(crate) fn ledger(&self) -> &Ledger {
        &self.ledger
    }

    pub(crate) fn revision(&self) -> u64 {
        self.revision
    }

    pub(crate) fn window_start_ms(&self) -> u64 {
        self.window_start_ms
    }

    pub(crate) fn has_splices(&self) -> bool {
        self.has_splices
    }

    pub(crate) fn rulings(&self) -> &Rulings {
        &self.rulings
    }

    pub(crate) fn aside(&self) -> &Aside {
        &self.aside
    }

    pub(crate) fn health(&self) -> &Health {
        &self.health
    }

    pub(crate) fn source(&self) -> Option<NodeId> {
        self.source
    }

    pub(crate) fn rival(&self) -> Option<(u64, Uptime)> {
        self.rival
    }

    pub(crate) fn twin_at(&self) -> Option<Uptime> {
        self.twin_at
    }

    pub(crate) fn misnumbered_ms(&self) -> Option<u64> {
        self.misnumbered_ms
    }

    pub(crate) fn opened_at(&self) -> Uptime {
        self.opened_at
    }
}
