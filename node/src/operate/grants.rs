//! Makes grants and revocations, as the publisher of a channel or an item.

use std::sync::Arc;

use derive_new::new;
use hindcast_proto::{
    basics::{id::NodeId, limits, link::Link, signed::SecretKey},
    exchange::wire::Notice,
    records::access::{Grant, GrantFile, Revocation},
};

use crate::{
    access::{self, Gate},
    api,
    base::{
        clock::system_ms,
        error::{Error, Result},
    },
    membership::Directory,
    net::{self, Net},
    vod::Library,
};

const USUAL_LIFE_MS: u64 = 365 * 86_400_000;

/// A channel or an item whose key this node has.
struct Published {
    gate: Arc<Gate>,
    key: SecretKey,
    name: String,
    link: Link,
}

#[derive(new)]
pub(crate) struct Grants {
    net: Net,
    directory: Arc<Directory>,
    library: Arc<Library>,
}

impl Grants {
    fn published(&self, text: &str) -> Result<Published> {
        let (gate, key, name, link) = match (self.directory.joined(text), self.library.kept(text)) {
            (Ok(channel), Ok(item)) => {
                return Err(Error::Conflict(format!(
                    "that names both a channel and an item; give the id of one: {} or {}",
                    channel.id, item.id
                )));
            }
            (Ok(it), _) => {
                let key = it.state().key.clone();
                (it.gate.clone(), key, it.name.clone(), it.link())
            }
            (_, Ok(it)) if !it.gate.is_closed() => {
                return Err(Error::Conflict(
                    "that item is open to all; publish it with --closed to use grants".into(),
                ));
            }
            (_, Ok(it)) => {
                (it.gate.clone(), it.key(), it.card.title.clone(), self.net.link(it.id, Vec::new()))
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

    fn other_node(&self, peer_id: &str) -> Result<NodeId> {
        match peer_id.trim().parse().ok().and_then(|peer| net::node_id(&peer)) {
            Some(node) if node == self.net.node => {
                Err(Error::Invalid("that is this node's own peer id, and it has the key".into()))
            }
            Some(node) => Ok(node),
            None => Err(Error::Invalid(
                "that is no peer id; `hindcast id` prints a node's, which starts with 12D3Koo"
                    .into(),
            )),
        }
    }

    pub(crate) async fn grant(&self, request: &api::NewGrant) -> Result<api::Grant> {
        let Published { gate, key, name, link } = self.published(&request.subject)?;
        let (node, life_ms) =
            (self.other_node(&request.peer_id)?, request.for_ms.unwrap_or(USUAL_LIFE_MS));
        if life_ms == 0 {
            return Err(Error::Invalid("a grant must last for some time".into()));
        }
        let issued_ms = system_ms().max(gate.book().next_ms(&node));
        let expires_ms = issued_ms.saturating_add(life_ms).min(limits::TIME_MS);
        let grant =
            key.sign(&gate.id, Grant { node, may_record: request.record, issued_ms, expires_ms });
        if gate.book().add_grant(grant.clone()) {
            gate.save().await?;
            self.net.publish(gate.id, &Notice::Granted).await;
        }
        tracing::info!(
            subject = name,
            peer = request.peer_id.trim(),
            record = request.record,
            "granted"
        );
        let file =
            GrantFile { id: gate.id, key: key.public(), name, addresses: link.addresses, grant };
        Ok(api::Grant { access: Some(access::word(gate.access())), ..access::describe(&file) })
    }

    pub(crate) async fn revoke(&self, request: &api::Revocation) -> Result<api::Revocation> {
        let Published { gate, key, name, .. } = self.published(&request.subject)?;
        let node = self.other_node(&request.peer_id)?;
        let at_ms = system_ms().max(gate.book().next_ms(&node));
        if !gate.book().add_revocation(key.sign(&gate.id, Revocation { node, at_ms })) {
            return Err(Error::Conflict(format!(
                "`{name}` has {} revocations, which is the most; publish it anew, with shorter grants",
                limits::REVOCATIONS
            )));
        }
        gate.save().await?;
        self.net.publish(gate.id, &Notice::Granted).await;
        tracing::info!(subject = name, peer = request.peer_id.trim(), "revoked");
        let access = Some(access::word(gate.access()));
        Ok(api::Revocation {
            subject: gate.id.to_string(),
            peer_id: net::peer_id(&node).to_string(),
            access,
        })
    }
}
