//! Ends an invitation, or all that one peer has been given, and says first what that costs.

use std::{collections::BTreeSet, sync::Arc};

use derive_new::new;
use futures::StreamExt;
use hindcast_proto::{
    basics::{
        id::{NodeId, abbreviates},
        limits,
    },
    records::access::{Revocation, Right},
};

use super::{
    grants::{Grants, Published},
    invitations::{Invitations, Known},
    slices::slices,
};
use crate::{
    access::{self, Gate},
    api,
    base::{
        clock::system_ms,
        error::{Error, Result},
    },
    channel::Channel,
    membership::Channels,
    net,
    vod::Library,
};

const SURVEYED_AT_ONCE: usize = 8;

#[derive(new)]
pub(crate) struct Revocations {
    channels: Arc<Channels>,
    library: Arc<Library>,
    grants: Arc<Grants>,
    invitations: Arc<Invitations>,
}

/// Whether a peer may record now, and would not without all that an invitation or a peer id has to do with.
fn is_lost(gate: &Arc<Gate>, node: &NodeId, holder: &NodeId) -> bool {
    let mut passes = gate.passes_of(node);
    passes.retain(|(it, holds)| *holds && it.right() > Right::Watch);
    !passes.is_empty() && passes.iter().all(|(it, _)| it.holders().any(|it| it == *holder))
}

fn spell(nodes: impl IntoIterator<Item = NodeId>) -> Vec<String> {
    nodes.into_iter().map(|it| net::peer_id(&it).to_string()).collect()
}

impl Revocations {
    async fn invitation(&self, subject: Option<&str>, text: &str) -> Result<Known> {
        let subjects = match subject {
            Some(_) => vec![self.grants.published(subject).await?],
            None => self.grants.all().await?,
        };
        let (mut found, shown) = (self.invitations.known(subjects).await?, text.escape_debug());
        let is_name = found.iter().any(|it| it.invitation.name == text);
        found.retain(|it| {
            if is_name { it.invitation.name == text } else { abbreviates(text, it.invitation.id()) }
        });
        if found.iter().any(Known::is_active) {
            found.retain(Known::is_active);
        } else {
            found.truncate(1);
        }
        if found.len() > 1 {
            let some = found
                .iter()
                .take(8)
                .map(|it| format!("{} (to {})", it.invitation.id(), it.subject.words()));
            return Err(Error::Conflict(format!(
                "several invitations are called `{shown}`; give the subject too, or the id of one: {}",
                Vec::from_iter(some).join(", ")
            )));
        }
        found.pop().ok_or_else(|| {
            Error::NotFound(format!(
                "`{shown}` is no peer id, and no invitation {} has that name or id; `hindcast invite --list` shows them",
                if subject.is_some() { "to just that" } else { "of this node's" }
            ))
        })
    }

    /// The recorders that it shuts out, and the channels and items of which only they have some.
    async fn cost(&self, subject: &Published, holder: NodeId) -> (BTreeSet<NodeId>, Vec<String>) {
        let is_within = |gate: &Arc<Gate>| gate.lineage().has(&subject.gate.id);
        let survey = async |channel: Arc<Channel>| {
            let members = Vec::from_iter(channel.state().roster().members().map(|(node, ..)| node));
            let lost = Vec::from_iter(
                members.into_iter().filter(|it| is_lost(&channel.gate, it, &holder)),
            );
            let rows = if lost.is_empty() {
                Vec::new()
            } else {
                slices(&channel, 0..u64::MAX, false).await
            };
            let ids = spell(lost.clone());
            let is_theirs = |it: &api::Slice| {
                !it.holders.is_empty() && it.holders.iter().all(|it| ids.contains(it))
            };
            (lost, rows.iter().any(is_theirs).then(|| format!("`{}`", channel.name)))
        };
        let channels = self.channels.joined().into_iter().filter(|it| is_within(&it.gate));
        let surveys =
            futures::stream::iter(Vec::from_iter(channels.map(survey))).buffered(SURVEYED_AT_ONCE);
        let (lost, names): (Vec<_>, Vec<_>) = surveys.unzip().await;
        let items = self.library.all().into_iter().filter(|it| {
            is_within(&it.gate)
                && it.copies(|_| true) > 0
                && it.copies(|node| !is_lost(&it.gate, node, &holder)) == 0
        });
        let titles = items.map(|it| format!("\"{}\"", it.card.title));
        (lost.into_iter().flatten().collect(), names.into_iter().flatten().chain(titles).collect())
    }

    /// The bookings that stand, in words.
    fn booked(&self) -> BTreeSet<String> {
        let mut all = BTreeSet::new();
        for channel in self.channels.joined() {
            channel.replan();
            let recordings = channel.recordings();
            let standing = recordings.iter().filter(|it| it.is_booked);
            all.extend(standing.map(|it| format!("\"{}\" on `{}`", it.title, channel.name)));
        }
        all
    }

    pub(crate) async fn revoke(&self, request: &api::Revocation) -> Result<api::Revocation> {
        let text = Some(request.subject.as_str()).filter(|it| !it.is_empty());
        let peer = request.invitation.as_deref().and_then(|it| self.invitations.guest(it.trim()));
        let (subject, holder, mut notices) = match request
            .invitation
            .as_ref()
            .filter(|_| peer.is_none())
        {
            Some(name) => {
                let known = self.invitation(text, name.trim()).await?;
                let was_over = !known.is_active();
                let Known { subject, invitation, is_usual } = known;
                let notices = [
                    was_over.then(|| "that invitation had already ended".into()),
                    is_usual.then(|| format!("{} has a new {} from now on", subject.words(), invitation.name)),
                    (invitation.right == Right::Source).then(|| {
                        "a node that has fetched a channel's key by it keeps that, and can let itself in again".into()
                    }),
                ];
                (subject, invitation.holder(), Vec::from_iter(notices.into_iter().flatten()))
            }
            None => {
                let node = self.grants.other_node(peer.as_ref().unwrap_or(&request.peer_id))?;
                (self.grants.published(text).await?, node, Vec::new())
            }
        };
        let (gate, words) = (&subject.gate, subject.words());
        let passes = self.invitations.passes_of(&holder, gate);
        let names = BTreeSet::from_iter(
            passes.iter().filter_map(|it| it.invitation()).map(|it| it.name.clone()),
        );
        notices.extend(names.into_iter().map(|name| {
            format!("that peer has the link `{name}`, with which it could come back under another peer id; to stop that, revoke the link too")
        }));
        notices.extend(
            gate.is_public().then(|| format!("{words} is public, so anybody can still watch it")),
        );
        let (recorders, theirs) = self.cost(&subject, holder).await;
        let recorders = spell(recorders);
        if !theirs.is_empty() && !request.force {
            return Err(Error::Conflict(format!(
                "that shuts out the recorders {}, and only they have some of {}. First join others, or give those that are to \
                 stay another link. With --force that video cannot be played until they are invited again",
                recorders.join(", "),
                theirs[..theirs.len().min(8)].join(", ")
            )));
        }
        let booked = self.booked();
        if !request.dry_run {
            let at_ms = passes.iter().map(|it| it.issued_ms()).fold(system_ms(), u64::max);
            let at_ms =
                at_ms.max(self.invitations.latest_ms().await?).max(gate.lineage().next_ms());
            let revocation = subject.key.sign(&gate.id, Revocation { node: holder, at_ms });
            if !gate.change(|book| book.revoke(revocation)) {
                return Err(Error::Conflict(format!(
                    "{words} has {} revocations, which is the most; publish it anew, and invite with --for",
                    limits::REVOCATIONS
                )));
            }
            gate.save().await?;
            let whom = request.invitation.as_ref().unwrap_or(&request.peer_id).trim();
            let standing = self.booked();
            let ended = Vec::from_iter(booked.difference(&standing).map(String::as_str)).join(", ");
            tracing::info!(subject = subject.name, whom, ended, "revoked");
            notices.extend(
                (!ended.is_empty()).then(|| {
                    format!("that ends these bookings: {ended}. To keep one, book it again")
                }),
            );
        }
        Ok(api::Revocation {
            subject: gate.id.to_string(),
            access: Some(access::word(gate.is_public())),
            recorders,
            notices,
            invitation: request.invitation.clone().filter(|_| peer.is_none()),
            peer_id: peer.unwrap_or_else(|| request.peer_id.clone()),
            ..request.clone()
        })
    }
}
