//! The secret part of a link.

use data_encoding::BASE64URL_NOPAD;
use serde::{Deserialize, Serialize};

use super::{
    grant::Grant,
    pass::{Invitation, Pass, Right, STEPS, Step},
};
use crate::basics::{
    codec,
    id::{ChannelId, Hash, NodeId},
    limits::TIME_MS,
    link::ParseError,
    signed::{PublicKey, SecretKey, Signed},
};

const CHECK_BYTES: usize = 3;

/// An invitation with its secret, which never travels between nodes.
#[derive(Clone, Serialize, Deserialize)]
pub struct Ticket {
    /// The key of its subject, under which that is found in the DHT.
    pub key: PublicKey,
    /// The invitations that it narrows.
    wider: Vec<Step>,
    last: Step,
    secret: SecretKey,
}

/// The tickets that a node keeps for one subject.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Tickets {
    /// The subject's name or title, and multiaddresses of members to find it by.
    pub name: String,
    pub addresses: Vec<String>,
    pub all: Vec<Ticket>,
}

/// A ticket in a link, without what follows from the rest of the link.
#[derive(Serialize, Deserialize)]
struct Short(PublicKey, Vec<Step>, (Right, String, u64, u64), [[u8; 32]; 2], SecretKey);

impl Ticket {
    /// `terms` makes the invitation for the public half of `secret`, and `issuer` is the subject's key.
    pub fn issue(
        (id, issuer): (ChannelId, &SecretKey),
        secret: SecretKey,
        terms: impl FnOnce(PublicKey) -> Invitation,
    ) -> Self {
        let last = (id, issuer.sign(&id, terms(secret.public())));
        Self { key: issuer.public(), wider: Vec::new(), last, secret }
    }

    /// One that has no end and is older than every revocation, so that it is the same whenever it is made.
    pub fn lasting(
        subject: (ChannelId, &SecretKey),
        secret: SecretKey,
        (right, name): (Right, &str),
    ) -> Self {
        let (name, issued_ms, expires_ms) = (name.into(), 0, TIME_MS);
        Self::issue(subject, secret, |guest| Invitation {
            guest,
            right,
            name,
            issued_ms,
            expires_ms,
        })
    }

    /// The ticket of a link that `publish` prints. One that `is_revoked` gives way to the next.
    pub fn usual(
        (id, issuer): (ChannelId, &SecretKey),
        right: Right,
        is_revoked: impl Fn(&NodeId) -> bool,
    ) -> Self {
        // No channel's name has a slash, so these are not the keys of a line-up's channels.
        let secret = |number: u32| issuer.derive(&format!("{id}/{}/{number}", right.word()));
        let number = (0..u32::MAX).find(|it| !is_revoked(&NodeId(secret(*it).public().0)));
        let name = format!("{}-link", right.word());
        Self::lasting((id, issuer), secret(number.unwrap_or(0)), (right, &name))
    }

    pub fn subject(&self) -> ChannelId {
        self.last.0
    }

    /// The publisher's invitation.
    pub fn invitation(&self) -> &Signed<Invitation> {
        &self.wider.first().unwrap_or(&self.last).1
    }

    pub fn right(&self) -> Right {
        self.wider.iter().map(|(_, it)| it.right).fold(self.last.1.right, Right::min)
    }

    /// A ticket that opens one subject within this one's, with no more than a right. It ends when this does.
    pub fn narrow(&self, (id, key): (ChannelId, PublicKey), right: Right) -> Option<Self> {
        if id == self.subject() && right >= self.right() {
            return Some(self.clone());
        }
        let secret = self.secret.derive(&format!("{id}/{}", right.word()));
        let wider = [&self.wider[..], std::slice::from_ref(&self.last)].concat();
        let narrow = Self::lasting((id, &self.secret), secret, (right, ""));
        (wider.len() < STEPS).then_some(Self { key, wider, ..narrow })
    }

    /// Signs a peer id. A node that will be gone soon asks for no more than to watch.
    pub fn pass(&self, node: NodeId, may_record: bool) -> Pass {
        let may_record = may_record && self.right() > Right::Watch;
        let grant = Grant { node, may_record, issued_ms: 0, expires_ms: TIME_MS };
        Pass {
            steps: [&self.wider[..], std::slice::from_ref(&self.last)].concat(),
            subject: self.subject(),
            grant: self.secret.sign(&self.subject(), grant),
        }
    }

    /// As it stands in a link: what it allows, a dot, and the rest in Base64.
    pub fn spell(&self) -> String {
        let Invitation { right, name, issued_ms, expires_ms, .. } = (*self.last.1).clone();
        let mut bytes = codec::encode(&Short(
            self.key,
            self.wider.clone(),
            (right, name, issued_ms, expires_ms),
            self.last.1.signature(),
            self.secret.clone(),
        ));
        bytes.extend(check(&self.subject(), &bytes));
        format!("{}.{}", self.right().word(), BASE64URL_NOPAD.encode(&bytes))
    }

    /// Reads the ticket in a link to a subject. Only a member can tell whether it is signed.
    pub fn read(id: ChannelId, text: &str) -> Result<Self, ParseError> {
        let read = || {
            let (word, text) = text.split_once('.')?;
            let bytes = BASE64URL_NOPAD.decode(text.as_bytes()).ok()?;
            let (bytes, _) =
                bytes.split_last_chunk().filter(|(it, sum)| **sum == check(&id, it))?;
            let Short(key, wider, (right, name, issued_ms, expires_ms), signature, secret) =
                codec::decode(bytes).ok()?;
            let last = Invitation { guest: secret.public(), right, name, issued_ms, expires_ms };
            let ticket = Self { key, wider, last: (id, Signed::of(last, signature)), secret };
            (ticket.wider.len() < STEPS && ticket.right().word() == word).then_some(ticket)
        };
        read().ok_or(ParseError)
    }
}

/// Tells a link that was damaged on its way from one that members refuse.
fn check(id: &ChannelId, bytes: &[u8]) -> [u8; CHECK_BYTES] {
    let hash = Hash::of(&[&id.0, bytes].concat());
    std::array::from_fn(|at| hash.0[at])
}
