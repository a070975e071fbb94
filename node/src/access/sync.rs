//! Answers peers at the gate, and keeps the book in step with theirs.

use std::{sync::Arc, time::Duration};

use hindcast_proto::{
    access::{Access, Refusal},
    id::NodeId,
    wire::{Notice, Request, Response},
};
use libp2p::PeerId;
use rand::seq::IndexedRandom;
use tokio::time::Instant;

use super::Gate;
use crate::{error::blocking, hub::Hub, net::CONTROL_DEADLINE};

const PERIOD: Duration = Duration::from_secs(5);
/// How often a node that is connected to no member asks the DHT for some.
const DISCOVERY_PERIOD: Duration = Duration::from_secs(30);

/// Answers a request that is about access, or that the gate stops. `None` lets it through.
pub(crate) async fn answer(hub: &Hub, node: NodeId, request: &Request) -> Option<Response> {
    let id = if let Request::Show(id, _) = request { *id } else { request.subject()? };
    let Some(gate) = hub.gate(&id) else { return Some(Response::NotFound) };
    let refuse = |refusal| {
        let descriptor = hub.channel(&id).map(|channel| channel.state().descriptor.clone().into());
        tracing::debug!(%id, peer = %crate::net::peer_id(&node), "refused: {refusal:?}");
        Some(Response::Refused(refusal, descriptor))
    };
    if let Request::Show(_, grant) = request {
        match gate.show(node, grant.clone()) {
            Ok(true) => spread(hub, &gate).await,
            Ok(false) => {}
            Err(refusal) => return refuse(refusal),
        }
        return Some(Response::Done);
    }
    match (gate.may_watch(&node), request) {
        (Err(refusal), _) => refuse(refusal),
        // A node that is shut out itself hears of no revocations, so it cannot judge others.
        _ if gate.check_own(hub, "").is_err() => Some(Response::NotFound),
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

/// Stores a book that has changed, and tells the neighbours.
async fn spread(hub: &Hub, gate: &Arc<Gate>) {
    if let Err(error) = gate.save().await {
        tracing::error!("{error}");
    }
    hub.net.publish(gate.id, &Notice::Granted).await;
}

/// Takes in what a peer's book has and this node's lacks.
pub(crate) async fn exchange(hub: &Hub, gate: &Arc<Gate>, peer: PeerId) {
    if gate.access() == Access::Open {
        return;
    }
    let request = Request::Book(gate.id, gate.book().digest());
    let theirs = match hub.net.request(peer, request, 3 * CONTROL_DEADLINE).await {
        Ok(Response::Book(book)) => book,
        Ok(Response::Refused(Refusal::Revoked(revocation), _)) => {
            let mut book = hindcast_proto::access::Book::default();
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
        Some(true) => spread(hub, gate).await,
        Some(false) => {}
        None => hub.net.ban(peer, "a forged grant or revocation").await,
    }
}

pub(crate) async fn run(hub: Arc<Hub>, gate: Arc<Gate>) {
    let Some(mut nudges) = gate.inbox.lock().take() else { return };
    let (mut tick, mut discovered) = (crate::every(PERIOD), None::<Instant>);
    loop {
        let peer = tokio::select! {
            Some(peer) = nudges.recv() => peer,
            _ = tick.tick() => {
                if gate.access() == Access::Open {
                    continue;
                }
                let members = hub.net.members(gate.id).await;
                if members.is_empty() && discovered.is_none_or(|at| at.elapsed() > DISCOVERY_PERIOD) {
                    discovered = Some(Instant::now());
                    hub.discover(gate.id).await;
                }
                let Some(peer) = members.choose(&mut rand::rng()) else { continue };
                *peer
            }
        };
        // A peer that keeps this waiting must not hold back what the next one knows.
        let (task_hub, task_gate) = (hub.clone(), gate.clone());
        let task = hub.tasks.spawn(hub.stop.clone().run_until_cancelled_owned(async move {
            exchange(&task_hub, &task_gate, peer).await;
        }));
        let _ = tokio::time::timeout(PERIOD / 5, task).await;
    }
}
