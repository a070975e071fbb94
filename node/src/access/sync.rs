//! Keeps a gate's book in step with those of peers.

use std::{sync::Arc, time::Duration};

use hindcast_proto::{
    exchange::wire::{Notice, Request, Response},
    records::access::{Access, Refusal},
};
use libp2p::PeerId;
use rand::seq::IndexedRandom;

use super::gate::Gate;
use crate::{
    base::tasks::{Tasks, blocking, every},
    net::CONTROL_DEADLINE,
};

const PERIOD: Duration = Duration::from_secs(5);
/// A node that is connected to no member asks the DHT for some in one check of this many.
const DISCOVERY_ODDS: u32 = 3;

/// Stores a book that has changed, and tells the neighbours.
pub(super) async fn spread(gate: &Arc<Gate>) {
    if let Err(error) = gate.save().await {
        tracing::error!("{error}");
    }
    gate.net.publish(gate.id, &Notice::Granted).await;
}

/// Takes in what a peer's book has and this node's lacks.
pub(crate) async fn exchange(gate: &Arc<Gate>, peer: PeerId) {
    if gate.access() == Access::Open {
        return;
    }
    let request = Request::Book(gate.id, gate.book().digest());
    let theirs = match gate.net.request(peer, request, 3 * CONTROL_DEADLINE).await {
        Ok(Response::Book(book)) => book,
        Ok(Response::Refused(Refusal::Revoked(revocation), _)) => {
            let mut book = hindcast_proto::records::access::Book::default();
            book.add_revocation(revocation);
            book
        }
        _ => return,
    };
    let (task_gate, known) = (gate.clone(), gate.book().clone());
    let merge = move || {
        theirs
            .is_from(&task_gate.key, &task_gate.id, &known)
            .then(|| task_gate.book().merge(theirs))
    };
    match blocking(merge).await {
        Some(true) => spread(gate).await,
        Some(false) => {}
        None => gate.net.ban(peer, "a forged grant or revocation").await,
    }
}

/// Compares the book with that of some member, or looks for members if none is connected.
pub(crate) async fn check(gate: &Gate) {
    if gate.access() == Access::Open {
        return;
    }
    let members = gate.net.members(gate.id).await;
    let peer = members.choose(&mut rand::rng()).copied();
    match peer {
        Some(peer) => gate.nudge(peer),
        None if rand::random_ratio(1, DISCOVERY_ODDS) => gate.net.discover(gate.id).await,
        None => {}
    }
}

/// Does that again and again, besides [`listen`].
pub(crate) async fn run(gate: Arc<Gate>, tasks: Tasks) {
    tasks.spawn(listen(gate.clone(), tasks.clone()));
    let mut tick = every(PERIOD);
    loop {
        tick.tick().await;
        check(&gate).await;
    }
}

/// Compares the book with that of each peer that the gate is told of.
pub(crate) async fn listen(gate: Arc<Gate>, tasks: Tasks) {
    let Some(mut nudges) = gate.inbox.lock().take() else { return };
    while let Some(peer) = nudges.recv().await {
        // A peer that keeps this waiting must not hold back what the next one knows.
        let gate = gate.clone();
        let task = tasks.spawn_watched(async move { exchange(&gate, peer).await });
        let _ = tokio::time::timeout(PERIOD / 5, task).await;
    }
}
