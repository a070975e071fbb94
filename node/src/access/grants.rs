//! Making grants and revocations as a publisher, and keeping those that are this node's own.

use std::sync::Arc;

use hindcast_proto::{
    access::{Access, Grant, GrantFile, Refusal, Revocation},
    id::{ChannelId, NodeId},
    limits,
    link::Link,
    signed::SecretKey,
    wire::Notice,
};

use super::Gate;
use crate::{
    api,
    clock::system_ms,
    directory,
    error::{Error, Result, blocking},
    hub::Hub,
    net, report, vod,
};

const USUAL_LIFE_MS: u64 = 365 * 86_400_000;

/// A channel or an item whose key this node has.
struct Published {
    gate: Arc<Gate>,
    key: SecretKey,
    name: String,
    link: Link,
}

fn published(hub: &Hub, text: &str) -> Result<Published> {
    let (gate, key, name, link) = match (directory::joined(hub, text), vod::kept(hub, text)) {
        (Ok(channel), Ok(item)) => {
            return Err(Error::Conflict(format!(
                "that names both a channel and an item; give the id of one: {} or {}",
                channel.id, item.id
            )));
        }
        (Ok(it), _) => {
            let key = it.state().key.clone();
            (it.gate.clone(), key, it.name.clone(), report::link_of(hub, &it))
        }
        (_, Ok(it)) if !it.gate.is_closed() => {
            return Err(Error::Conflict(
                "that item is open to all; publish it with --closed to use grants".into(),
            ));
        }
        (_, Ok(it)) => {
            (it.gate.clone(), it.key(), it.card.title.clone(), report::link(hub, it.id, Vec::new()))
        }
        (_, Err(error @ (Error::Conflict(_) | Error::Invalid(_)))) => return Err(error),
        _ => {
            return Err(Error::NotFound(format!(
                "this node has no channel or item `{}`; see `hindcast channels` and `hindcast vod list`",
                text.escape_debug()
            )));
        }
    };
    let stranger = || {
        Error::Conflict(format!(
            "this node does not have the key of `{name}`; run this on its publisher"
        ))
    };
    Ok(Published { gate, key: key.ok_or_else(stranger)?, name, link })
}

fn other_node(hub: &Hub, peer_id: &str) -> Result<NodeId> {
    match peer_id.trim().parse().ok().and_then(|peer| net::node_id(&peer)) {
        Some(node) if node == hub.node => {
            Err(Error::Invalid("that is this node's own peer id, and it has the key".into()))
        }
        Some(node) => Ok(node),
        None => Err(Error::Invalid(
            "that is no peer id; `hindcast id` prints a node's, which starts with 12D3Koo".into(),
        )),
    }
}

pub(crate) async fn grant(hub: &Hub, request: &api::NewGrant) -> Result<api::Grant> {
    let Published { gate, key, name, link } = published(hub, &request.subject)?;
    let (node, life_ms) =
        (other_node(hub, &request.peer_id)?, request.for_ms.unwrap_or(USUAL_LIFE_MS));
    if life_ms == 0 {
        return Err(Error::Invalid("a grant must last for some time".into()));
    }
    let issued_ms = system_ms().max(gate.book().next_ms(&node));
    let expires_ms = issued_ms.saturating_add(life_ms).min(limits::TIME_MS);
    let grant =
        key.sign(&gate.id, Grant { node, may_record: request.record, issued_ms, expires_ms });
    if gate.book().add_grant(grant.clone()) {
        gate.save().await?;
        hub.net.publish(gate.id, &Notice::Granted).await;
    }
    tracing::info!(
        subject = name,
        peer = request.peer_id.trim(),
        record = request.record,
        "granted"
    );
    let file = GrantFile { id: gate.id, key: key.public(), name, addresses: link.addresses, grant };
    Ok(api::Grant { access: Some(report::access(gate.access())), ..describe(&file) })
}

pub(crate) async fn revoke(hub: &Hub, request: &api::Revocation) -> Result<api::Revocation> {
    let Published { gate, key, name, .. } = published(hub, &request.subject)?;
    let node = other_node(hub, &request.peer_id)?;
    let at_ms = system_ms().max(gate.book().next_ms(&node));
    if !gate.book().add_revocation(key.sign(&gate.id, Revocation { node, at_ms })) {
        return Err(Error::Conflict(format!(
            "`{name}` has {} revocations, which is the most; publish it anew, with shorter grants",
            limits::REVOCATIONS
        )));
    }
    gate.save().await?;
    hub.net.publish(gate.id, &Notice::Granted).await;
    tracing::info!(subject = name, peer = request.peer_id.trim(), "revoked");
    let access = Some(report::access(gate.access()));
    Ok(api::Revocation {
        subject: gate.id.to_string(),
        peer_id: net::peer_id(&node).to_string(),
        access,
    })
}

fn describe(file: &GrantFile) -> api::Grant {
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

/// Whoever has the key gives itself a grant without end, so that all members are checked alike.
pub(crate) fn own_grant(hub: &Hub, key: &SecretKey, id: ChannelId, name: &str) {
    let gate = hub.gate(&id);
    let has_one = hub
        .net
        .wallet
        .get(&id)
        .is_some_and(|it| it.grant.may_record && it.grant.expires_ms == limits::TIME_MS);
    if !has_one {
        let issued_ms = system_ms().max(gate.as_ref().map_or(0, |it| it.book().next_ms(&hub.node)));
        let grant = key.sign(
            &id,
            Grant { node: hub.node, may_record: true, issued_ms, expires_ms: limits::TIME_MS },
        );
        hub.net.wallet.put(GrantFile {
            id,
            key: key.public(),
            name: name.into(),
            addresses: Vec::new(),
            grant,
        });
    }
    gate.filter(|it| it.access() != Access::Open).into_iter().for_each(|gate| gate.show_own(hub));
}

/// Takes a grant for this node and remembers it. One that is older than the last changes nothing.
pub(crate) async fn accept(hub: &Hub, text: &str) -> Result<api::Grant> {
    let file: GrantFile = text.parse()?;
    if file.grant.node != hub.node {
        return Err(Error::Forbidden(format!(
            "that grant is for the peer {}, and this node is {}; ask the publisher for one of its own",
            net::peer_id(&file.grant.node),
            hub.net.local
        )));
    }
    if file.grant.expires_ms <= system_ms() {
        return Err(super::refused(
            hub,
            &file.id,
            Some(&file.name),
            &Refusal::Expired(file.grant.expires_ms),
        ));
    }
    let is_outranked = |old: GrantFile| {
        old.grant.issued_ms >= file.grant.issued_ms && old.grant.expires_ms > system_ms()
    };
    if !hub.net.wallet.get(&file.id).is_some_and(is_outranked) {
        let (store, saved) = (hub.store.clone(), file.clone());
        blocking(move || store.save_grant(&saved)).await?;
        hub.net.wallet.put(file.clone());
    }
    hub.gate(&file.id).into_iter().for_each(|gate| gate.show_own(hub));
    Ok(describe(&file))
}

/// Reads the grants in the data folder.
pub(crate) fn restore(hub: &Hub) -> Result<()> {
    for grant in hub.store.grants()? {
        match grant {
            Ok(file) => hub.net.wallet.put(file),
            Err(error) => tracing::error!("{error}; give the grant again with --grant"),
        }
    }
    Ok(())
}

/// Peers list nothing that is closed, so a name or a bare id leads there only by way of a grant.
pub(crate) fn find(hub: &Hub, text: &str) -> Option<Link> {
    let mut files = hub.net.wallet.all();
    files.retain(|file| {
        !file.addresses.is_empty() && (file.name == text || text.parse() == Ok(file.id))
    });
    files.iter().max_by_key(|file| file.grant.issued_ms).map(GrantFile::link)
}
