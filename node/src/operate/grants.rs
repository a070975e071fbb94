//! Finds what this node publishes, and signs grants for it.

use std::sync::Arc;

use derive_new::new;
use hindcast_proto::{
    basics::{id::NodeId, limits, link::Link, signed::SecretKey},
    records::access::{Grant, GrantFile, Kind, Pass},
};

use super::{lineup::Lineups, publishers::Publishers};
use crate::{
    access::{self, Gate, Gates},
    api,
    base::{
        clock::system_ms,
        error::{Error, Result},
    },
    membership::{Channels, Directory},
    net::{self, Net},
    vod::Library,
};

const USUAL_LIFE_MS: u64 = 365 * 86_400_000;

/// A subject whose key this node has.
#[derive(Clone)]
pub(super) struct Published {
    pub kind: Kind,
    pub gate: Arc<Gate>,
    pub key: SecretKey,
    /// All that the node publishes has none.
    pub name: Option<String>,
}

impl Published {
    /// As a sentence names it.
    pub(super) fn words(&self) -> String {
        self.name.as_ref().map_or("all that this node publishes".into(), |name| format!("`{name}`"))
    }

    /// When something that is signed now begins, and when it ends after so long.
    pub(super) fn life(&self, for_ms: Option<u64>) -> Result<(u64, u64)> {
        if for_ms == Some(0) {
            return Err(Error::Invalid(
                "--for must be some time; leave it out for the usual".into(),
            ));
        }
        let issued_ms = system_ms().max(self.gate.lineage().next_ms()).min(limits::TIME_MS);
        Ok((issued_ms, issued_ms.saturating_add(for_ms.unwrap_or(u64::MAX)).min(limits::TIME_MS)))
    }
}

#[derive(new)]
pub(crate) struct Grants {
    net: Net,
    gates: Arc<Gates>,
    channels: Arc<Channels>,
    directory: Arc<Directory>,
    library: Arc<Library>,
    lineups: Arc<Lineups>,
    publishers: Arc<Publishers>,
}

impl Grants {
    fn describe(&self, (kind, gate): (Kind, Arc<Gate>)) -> Option<Published> {
        let name = match kind {
            Kind::Channel => Some(self.channels.get(&gate.id)?.name.clone()),
            Kind::Item => Some(self.library.get(&gate.id)?.entry().metadata.title),
            Kind::Lineup => Some(self.lineups.record(&gate.id)?.name.clone()),
            Kind::Publisher => None,
        };
        Some(Published { kind, key: gate.secret()?.clone(), gate, name })
    }

    pub(super) async fn all(&self) -> Result<Vec<Published>> {
        self.lineups.kept().await?;
        self.publishers.own(false).await?;
        let mut all =
            Vec::from_iter(self.gates.all().into_iter().filter_map(|it| self.describe(it)));
        all.sort_by_cached_key(|it| (it.kind, it.name.clone()));
        Ok(all)
    }

    /// What a name, a title, an id or a link means. With none, that is all that the node publishes.
    pub(super) async fn published(&self, text: Option<&str>) -> Result<Published> {
        let Some(text) = text else {
            let own = self
                .publishers
                .own(true)
                .await?
                .and_then(|it| self.describe((Kind::Publisher, it)));
            return own.ok_or(Error::Unavailable("the node is stopping".into()));
        };
        self.directory.rouse(text).await?;
        let item = match self.library.kept(text) {
            Err(error @ (Error::Conflict(_) | Error::Invalid(_))) => return Err(error),
            item => item.ok().map(|it| (Kind::Item, it.id)),
        };
        let channel = self.directory.joined(text).ok().map(|it| (Kind::Channel, it.id));
        let lineup = self.lineups.named(text).await.ok().map(|it| (Kind::Lineup, it.record.id()));
        let shown = Link::shown(text);
        match Vec::from_iter([channel, item, lineup].into_iter().flatten())[..] {
            [] => Err(Error::NotFound(format!(
                "this node has no channel, item or line-up `{shown}`; see `hindcast channels`, `hindcast vod list` and `hindcast lineup list`"
            ))),
            [(kind, id)] => self.gates.get(&id).and_then(|gate| self.describe((kind, gate))).ok_or_else(|| {
                Error::Conflict(format!(
                    "this node does not have the key of `{shown}`; run this on its publisher. `hindcast channels` prints the \
                     links that this node can hand on"
                ))
            }),
            ref several => Err(Error::Conflict(format!(
                "several things are called `{shown}`; give the id of one: {}",
                Vec::from_iter(several.iter().map(|(kind, id)| format!("{id} ({kind:?})").to_lowercase())).join(", ")
            ))),
        }
    }

    /// A link to it with no secret.
    pub(super) fn link(&self, Published { kind, gate, .. }: &Published) -> Link {
        match kind {
            Kind::Publisher => self.publishers.link(gate),
            Kind::Lineup => self.lineups.link(gate),
            Kind::Channel | Kind::Item => self
                .channels
                .get(&gate.id)
                .map_or_else(|| self.net.link(gate.id, gate.fellows()), |it| it.link()),
        }
    }

    pub(super) fn other_node(&self, peer_id: &str) -> Result<NodeId> {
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

    /// A line-up's channels go with it.
    pub(crate) async fn set_access(&self, request: &api::Access) -> Result<()> {
        let whole = self.published(Some(&request.subject)).await?;
        let is_part = |(kind, gate): &(Kind, Arc<Gate>)| {
            *kind == Kind::Channel && gate.lineage().has(&whole.gate.id)
        };
        for (_, gate) in self.gates.all().into_iter().filter(is_part) {
            gate.set_public(request.public).await?;
        }
        whole.gate.set_public(request.public).await
    }

    pub(crate) async fn grant(&self, request: &api::NewGrant) -> Result<api::Grant> {
        let (subject, node) =
            (self.published(Some(&request.subject)).await?, self.other_node(&request.peer_id)?);
        let (Published { gate, key, .. }, name) =
            (&subject, subject.name.clone().unwrap_or_default());
        let (issued_ms, expires_ms) = subject.life(request.for_ms.or(Some(USUAL_LIFE_MS)))?;
        let grant =
            key.sign(&gate.id, Grant { node, may_record: request.record, issued_ms, expires_ms });
        gate.show(node, vec![Pass::granted(gate.id, grant.clone())]);
        gate.save().await?;
        tracing::info!(
            subject = name,
            peer = request.peer_id.trim(),
            record = request.record,
            "granted"
        );
        let addresses = self.link(&subject).addresses;
        let file = GrantFile { id: gate.id, key: key.public(), name, addresses, grant };
        Ok(api::Grant { access: Some(access::word(gate.is_public())), ..access::describe(&file) })
    }
}
