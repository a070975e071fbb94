//! A gate's book: changing it, storing it, and keeping it in step with those of peers.

use std::sync::{Arc, Weak, atomic::Ordering::Relaxed};

use hindcast_proto::{
    basics::{
        id::{ChannelId, NodeId},
        limits,
        signed::{PublicKey, SecretKey},
    },
    records::access::{Book, Grant, Kind, Pass, Refusal},
};
use hindcast_storage::Access;

use super::{
    gate::{Gate, Hall},
    refusal::refused,
};
use crate::base::disk::Work;
use crate::base::{
    clock::system_ms,
    error::{Error, Result},
    tasks::blocking,
};

/// Takes in a peer's refusal, so that a member which is shut out stops giving the subject to others. Returns
/// it in words, unless the peer may just not have the subject.
pub(crate) async fn heed(
    gate: Option<&Arc<Gate>>,
    what: &str,
    why: Refusal,
    evidence: Vec<Book>,
) -> Option<Error> {
    let is_telling = why != Refusal::Stranger || !evidence.is_empty();
    if let Some(gate) = gate {
        gate.merge(evidence).await;
    }
    is_telling.then(|| refused(what, why))
}

impl Hall {
    /// The one gate of a subject, with what is stored of it. The caller has checked that the id goes with the key.
    pub(super) fn gate(self: &Arc<Self>, id: ChannelId, key: PublicKey) -> Arc<Gate> {
        if let Some(gate) = self.gates.lock().get(&id).and_then(Weak::upgrade) {
            return gate;
        }
        let stored = self.store.access(&id).inspect_err(|error| tracing::error!("{error}"));
        // A file that cannot be read is not written over, as it may have revocations.
        let is_readable = stored.is_ok();
        let Access { book, channel } = (stored.ok().flatten().filter(|it| it.book.key == key))
            .unwrap_or(Access { book: Book::new(id, key), channel: None });
        let gate = Arc::new(Gate {
            id,
            key,
            hall: self.clone(),
            book_digest: book.digest().into(),
            saved: is_readable.then_some((book.digest(), channel.is_some())).into(),
            book: Arc::new(book).into(),
            wholes: Default::default(),
            shown: Default::default(),
            secret: Default::default(),
            is_presumed_public: Default::default(),
            provided: Default::default(),
            secrets: Default::default(),
        });
        {
            let mut gates = self.gates.lock();
            if let Some(first) = gates.get(&id).and_then(Weak::upgrade) {
                return first;
            }
            gates.insert(id, Arc::downgrade(&gate));
        }
        self.net.wallet().know(id, key);
        channel.into_iter().for_each(|(id, key)| gate.adopt(&self.gate(id, key)));
        gate.follow_covers();
        gate.invite_all();
        gate.show_own();
        self.note_change();
        gate
    }
}

impl Gate {
    /// Changes the book, which is then stored soon.
    pub(crate) fn change<T>(self: &Arc<Self>, change: impl FnOnce(&mut Book) -> T) -> T {
        let (outcome, has_changed) = {
            let mut book = self.book.write();
            let outcome = change(Arc::make_mut(&mut book));
            let digest = book.digest();
            (outcome, self.book_digest.swap(digest, Relaxed) != digest)
        };
        if has_changed {
            self.follow_covers();
            self.mark_unsaved();
        }
        outcome
    }

    fn mark_unsaved(self: &Arc<Self>) {
        self.hall.unsaved.lock().insert(self.id, Arc::downgrade(self));
        self.hall.note_change();
    }

    fn follow_covers(self: &Arc<Self>) {
        for (id, consent) in self.book().covers() {
            if self.wholes.read().covers.iter().all(|it| it.id != id) {
                let whole = self.hall.gate(id, consent.key);
                if !whole.lineage().has(&self.id) {
                    self.hall.net.wallet().expect(self.id, id);
                    self.wholes.write().covers.push(whole);
                }
            }
        }
    }

    /// Has the peers in the book count as no strangers at once.
    fn invite_all(self: &Arc<Self>) {
        let (lineage, now_ms) = (self.lineage(), system_ms());
        let sound = lineage.0[0].passes().filter(|it| lineage.judge(it, now_ms).is_ok());
        self.hall.net.peers().company.invited.extend(sound.map(|it| it.grant.node));
    }

    /// Makes this the gate of a channel's recording.
    pub(super) fn adopt(self: &Arc<Self>, channel: &Arc<Self>) {
        if self.wholes.read().channel.is_none() && !channel.lineage().has(&self.id) {
            self.hall.net.wallet().expect(self.id, channel.id);
            self.wholes.write().channel = Some(channel.clone());
            self.mark_unsaved();
        }
    }

    pub(crate) fn is_recording(&self) -> bool {
        self.wholes.read().channel.is_some()
    }

    /// The channel that it is a recording of.
    pub(crate) fn recorded_from(&self) -> Option<ChannelId> {
        self.wholes.read().channel.as_ref().map(|it| it.id)
    }

    /// Notes that this node has the key. It then gives itself a grant, so that all members are checked alike.
    pub(crate) fn hold_key(self: &Arc<Self>, key: &SecretKey) {
        let _ = self.secret.set(key.clone());
        let net = &self.hall.net;
        let revoked_ms = self.lineage().0.iter().filter_map(|it| it.revoked_ms(&net.node)).max();
        let issued_ms = revoked_ms.map_or(0, |it| it + 1);
        let grant =
            Grant { node: net.node, may_record: true, issued_ms, expires_ms: limits::TIME_MS };
        net.wallet().put(Pass::granted(self.id, key.sign(&self.id, grant)));
        self.show_own();
    }

    /// Lets anybody watch, or ends that, if this node has the key.
    pub(crate) async fn set_public(self: &Arc<Self>, is_public: bool) -> Result<()> {
        if let Some(key) = self.secret().filter(|_| self.is_public() != is_public) {
            self.change(|book| book.set_public(key, is_public, system_ms()));
            self.save().await?;
        }
        Ok(())
    }

    /// Lets the invitations of a wider subject hold here, if this node has the keys of both.
    pub(crate) async fn cover(
        self: &Arc<Self>,
        own: Kind,
        (kind, whole): (Kind, &Self),
    ) -> Result<()> {
        if let Some((key, wider)) = self.secret().zip(whole.secret())
            && self.book().covers().all(|(id, _)| id != whole.id)
            && self.change(|book| book.cover((own, key), (kind, wider)))
        {
            self.save().await?;
        }
        Ok(())
    }

    /// Returns once its book and those of the wider subjects are on disk.
    pub(crate) async fn save(self: &Arc<Self>) -> std::result::Result<(), hindcast_storage::Error> {
        let family = self.family(true);
        self.hall
            .disk
            .run(Work::Write, move || family.iter().rev().try_for_each(|it| it.write()))
            .await
    }

    pub(super) fn write(&self) -> std::result::Result<(), hindcast_storage::Error> {
        let mut saved = self.saved.lock();
        let channel = self.wholes.read().channel.as_ref().map(|it| (it.id, it.key));
        let (book, is_kept) = (self.book(), !self.hall.net.is_temporary);
        let now = (book.digest(), channel.is_some());
        if is_kept && saved.is_some_and(|it| it != now) {
            self.hall.store.save_access(&Access { book: (*book).clone(), channel })?;
            *saved = Some(now);
        }
        Ok(())
    }

    /// The same on members whose books are.
    pub(crate) fn digest(self: &Arc<Self>) -> u64 {
        self.family(false).iter().map(|it| it.book_digest.load(Relaxed)).fold(0, u64::wrapping_add)
    }

    /// The books for a peer that may watch, unless its own have the same digest.
    pub(crate) fn books(self: &Arc<Self>, digest: u64) -> Vec<Book> {
        let family = self.family(false).into_iter().filter(|_| self.digest() != digest);
        family.map(|it| (*it.book()).clone()).collect()
    }

    /// What a peer that is turned away may know of them.
    pub(crate) fn evidence(self: &Arc<Self>, node: &NodeId) -> Vec<Book> {
        let passes = Vec::from_iter(self.passes_of(node).into_iter().map(|(pass, _)| pass));
        self.lineage().evidence(&passes)
    }

    /// Takes in what a peer's books have and this node's lack.
    pub(crate) async fn merge(self: &Arc<Self>, books: Vec<Book>) {
        if books.is_empty() {
            return;
        }
        let this = self.clone();
        blocking(move || {
            let own = |theirs: &Book| this.family(true).into_iter().find(|it| it.id == theirs.id);
            // Each names the wider subjects that follow it, and passes can rest on those.
            for theirs in &books {
                own(theirs).iter().for_each(|gate| gate.take(theirs));
            }
            for theirs in &books {
                own(theirs).iter().for_each(|gate| gate.take_passes(theirs));
            }
            this.secret().map_or_else(|| this.show_own(), |key| this.hold_key(key));
        })
        .await;
    }

    /// Signatures are checked on a copy, so that the lock is not held for long.
    fn take(self: &Arc<Self>, theirs: &Book) {
        let mut merged = (*self.book()).clone();
        merged.merge(theirs, true);
        self.change(|book| book.merge(&merged, false));
        // A revocation must outlast a stop that follows at once. If this fails, it is tried again with the rest.
        if self.saved.lock().is_some_and(|(digest, _)| digest != 0) {
            self.write().unwrap_or_else(|error| tracing::debug!("{error}"));
        }
    }

    fn take_passes(self: &Arc<Self>, theirs: &Book) {
        let lineage = self.lineage();
        let all = theirs.passes().take(limits::GRANTS);
        let new = Vec::from_iter(all.filter(|it| lineage.0[0].wants(it) && lineage.is_sound(it)));
        self.change(|book| new.into_iter().for_each(|it| book.add(it.clone())));
        self.invite_all();
    }
}
