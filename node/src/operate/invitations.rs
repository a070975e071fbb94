//! Makes and lists this node's invitations.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::PathBuf,
    sync::Arc,
};

use derive_new::new;
use hindcast_proto::{
    basics::{
        id::{ChannelId, NodeId},
        limits,
        link::Link,
        signed::{Record, SecretKey},
    },
    records::{
        access::{Invitation, Kind, Pass, Right, Ticket},
        channel::check_name,
    },
};
use hindcast_storage::Store;

use super::grants::{Grants, Published};
use crate::{
    access::{Gate, Gates},
    api,
    base::{
        clock::system_ms,
        error::{Error, Result},
        folder,
        tasks::blocking,
    },
    net,
};

/// Has their public halves. Guests are not told of each other's invitations, so no book has those.
const FILE: &str = "invitations.json";

/// An invitation, and what it is to.
pub(super) struct Known {
    pub subject: Published,
    pub invitation: Invitation,
    /// It is that of a link which `publish` prints.
    pub is_usual: bool,
}

impl Known {
    fn state(&self) -> &'static str {
        let (lineage, holder) = (self.subject.gate.lineage(), self.invitation.holder());
        match lineage.0.iter().any(|it| it.revoked_ms(&holder).is_some()) {
            true => "revoked",
            false if system_ms() >= self.invitation.expires_ms => "expired",
            false => "active",
        }
    }

    pub(super) fn is_active(&self) -> bool {
        self.state() == "active"
    }

    fn describe(&self) -> api::Invitation {
        let Self { subject, invitation, .. } = self;
        api::Invitation {
            id: invitation.id(),
            name: invitation.name.clone(),
            subject: subject.name.clone(),
            subject_id: subject.gate.id.to_string(),
            kind: format!("{:?}", subject.kind).to_lowercase(),
            right: invitation.right.word().into(),
            expires_ms: Some(invitation.expires_ms).filter(|it| *it < limits::TIME_MS),
            state: self.state().into(),
            ..api::Invitation::default()
        }
    }
}

#[derive(new)]
pub(crate) struct Invitations {
    store: Arc<Store>,
    data: PathBuf,
    gates: Arc<Gates>,
    grants: Arc<Grants>,
    /// Keeps writes in order.
    #[new(default)]
    saving: tokio::sync::Mutex<()>,
}

impl Invitations {
    async fn made(&self) -> Result<Vec<(ChannelId, Invitation)>> {
        let (store, path) = (self.store.clone(), self.data.join(FILE));
        blocking(move || folder::mend_json(store.records(), &path)).await
    }

    /// The invitations to some subjects: those that were made here, and those that the books show.
    pub(super) async fn known(&self, subjects: Vec<Published>) -> Result<Vec<Known>> {
        let mut others = self.made().await?;
        let passes = self.gates.passes();
        others.extend(
            passes.iter().filter_map(|(it, _)| Some((it.issuer(), it.invitation()?.clone()))),
        );
        let list = move |subject: Published| {
            let (gate, book) = (&subject.gate, subject.gate.book());
            let rights = [Right::Record, Right::Watch]
                .into_iter()
                .filter(|_| subject.kind != Kind::Publisher);
            let usual =
                rights.filter_map(|it| Some(((**gate.ticket(it)?.invitation()).clone(), true)));
            let further = others
                .iter()
                .filter(|(id, _)| *id == gate.id)
                .map(|(_, it)| it)
                .chain(book.vouched());
            let (mut all, mut seen) = (
                Vec::from_iter(usual.chain(further.map(|it| (it.clone(), false)))),
                BTreeSet::new(),
            );
            all.retain(|(it, _)| seen.insert(it.holder()));
            all.into_iter().map(move |(invitation, is_usual)| Known {
                subject: subject.clone(),
                invitation,
                is_usual,
            })
        };
        Ok(blocking(move || subjects.into_iter().flat_map(list).collect()).await)
    }

    /// A peer's passes that hold, and that open a subject or a part of it.
    pub(super) fn passes_of(&self, node: &NodeId, subject: &Arc<Gate>) -> Vec<Pass> {
        let is_within =
            |it: &Pass| self.gates.get(&it.subject).is_some_and(|it| it.lineage().has(&subject.id));
        let within = self
            .gates
            .passes()
            .into_iter()
            .filter(|(it, _)| it.grant.node == *node && is_within(it));
        within
            .chain(subject.passes_of(node))
            .filter(|(_, holds)| *holds)
            .map(|(it, _)| it)
            .collect()
    }

    /// The one peer with a pass whose id begins so. All begin with the same 8 characters.
    pub(super) fn guest(&self, start: &str) -> Option<String> {
        let all =
            self.gates.passes().into_iter().map(|(it, _)| net::peer_id(&it.grant.node).to_string());
        let mut found =
            BTreeSet::from_iter(all.filter(|it| start.len() >= 12 && it.starts_with(start)));
        found.pop_first().filter(|_| found.is_empty())
    }

    /// When the last was made, which is later than now if the clock has gone back.
    pub(super) async fn latest_ms(&self) -> Result<u64> {
        Ok(self.made().await?.iter().map(|(_, it)| it.issued_ms).max().unwrap_or(0))
    }

    /// The usual links of an item, or of a line-up's channel, are listed once somebody has come by them.
    pub(crate) async fn list(&self, subject: Option<&str>) -> Result<Vec<api::Invitation>> {
        let subjects = match subject {
            Some(_) => vec![self.grants.published(subject).await?],
            None => self.grants.all().await?,
        };
        let mut guests = BTreeMap::<NodeId, BTreeSet<String>>::new();
        for (pass, _) in self.gates.passes() {
            let Some(invitation) = pass.invitation() else { continue };
            guests
                .entry(invitation.holder())
                .or_default()
                .insert(net::peer_id(&pass.grant.node).to_string());
        }
        let row = |it: Known| {
            let peers = Vec::from_iter(guests.remove(&it.invitation.holder()).unwrap_or_default());
            let is_listed =
                it.subject.gate.book().covers().any(|(_, consent)| consent.whole == Kind::Lineup);
            let is_minor =
                it.is_usual && (it.subject.kind == Kind::Item || is_listed) && subject.is_none();
            (!is_minor || !peers.is_empty()).then(|| api::Invitation { peers, ..it.describe() })
        };
        Ok(self.known(subjects).await?.into_iter().filter_map(row).collect())
    }

    pub(crate) async fn invite(&self, request: &api::NewInvitation) -> Result<api::Invitation> {
        let _in_order = self.saving.lock().await;
        let subject = self.grants.published(request.subject.as_deref()).await?;
        let right = match (request.source, request.record) {
            (true, _) if subject.kind == Kind::Item => {
                return Err(Error::Invalid(
                    "an item has no source; --record lets a peer seed it".into(),
                ));
            }
            (true, _) => Right::Source,
            (_, true) => Right::Record,
            _ => Right::Watch,
        };
        let ((issued_ms, expires_ms), mut made) =
            (subject.life(request.for_ms)?, self.made().await?);
        let name = request.name.clone().unwrap_or_else(|| format!("guest-{}", made.len() + 1));
        let secret = SecretKey::from_seed(rand::random());
        let invitation = Invitation { guest: secret.public(), right, name, issued_ms, expires_ms };
        let known = self.known(vec![subject.clone()]).await?;
        if check_name(&invitation.name).is_err() || !invitation.is_sound() {
            return Err(Error::Invalid(format!(
                "--name has 1 to {} characters, with no slashes and only single spaces between words",
                limits::NAME_CHARS
            )));
        } else if known.iter().any(|it| it.invitation.name == invitation.name && it.is_active()) {
            return Err(Error::Conflict(format!(
                "{} has an invitation called `{}`; choose another --name, or revoke that one",
                subject.words(),
                invitation.name
            )));
        } else if made.len() >= limits::REVOCATIONS {
            return Err(Error::Conflict(format!(
                "a node makes {} invitations at most",
                limits::REVOCATIONS
            )));
        }
        made.push((subject.gate.id, invitation.clone()));
        let (store, path) = (self.store.clone(), self.data.join(FILE));
        blocking(move || {
            store.records().write(&path, &serde_json::to_vec(&made).unwrap_or_default())
        })
        .await?;
        subject.gate.save().await?;
        tracing::info!(
            subject = subject.name,
            invitation = invitation.name,
            right = right.word(),
            "invited"
        );
        let ticket = Ticket::issue((subject.gate.id, &subject.key), secret, |_| invitation.clone());
        let link = Link { secret: Some(ticket.spell()), ..self.grants.link(&subject) }.to_string();
        Ok(api::Invitation {
            link: Some(link),
            ..Known { subject, invitation, is_usual: false }.describe()
        })
    }
}
