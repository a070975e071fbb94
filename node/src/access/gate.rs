//! The check that stands before all that a node gives out of one subject.

use std::{
    collections::{BTreeMap, HashMap},
    sync::{
        Arc, OnceLock, Weak,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
};

use hindcast_proto::{
    basics::{
        id::{ChannelId, DhtKey, NodeId},
        signed::{PublicKey, SecretKey},
    },
    records::access::{Book, Lineage, Pass, Refusal, Right},
};
use hindcast_storage::Store;
use parking_lot::{Mutex, RwLock};
use tokio::sync::watch;

use super::{keyring::Keyring, refusal::refused};
use crate::base::disk::Disk;
use crate::{
    base::{clock::system_ms, error::Result},
    net::{Net, SHOWN_PASSES},
};

/// A viewer whose passes are forgotten shows them again.
const VIEWERS: usize = 2048;
/// A subject and the wider ones. An item that has been replaced more often has forgotten its first links.
const FAMILY: usize = 32;

/// What all gates share.
pub(super) struct Hall {
    pub net: Net,
    pub store: Arc<Store>,
    pub disk: Arc<Disk>,
    pub keyring: Keyring,
    /// A gate lives for as long as its subject or a part of that is open.
    pub gates: Mutex<HashMap<ChannelId, Weak<Gate>>>,
    /// Those whose books have changed since they were last stored.
    pub unsaved: Mutex<BTreeMap<ChannelId, Weak<Gate>>>,
    /// Counts the changes to anybody's rights.
    pub revision: watch::Sender<u64>,
}

impl Hall {
    pub(super) fn note_change(&self) {
        self.revision.send_modify(|it| *it += 1);
    }
}

/// The wider subjects whose invitations and revocations hold for one.
#[derive(Default)]
pub(super) struct Wholes {
    /// Those that its book names.
    pub covers: Vec<Arc<Gate>>,
    /// The channel that it is a recording of. The diary says so, and no publisher need be there.
    pub channel: Option<Arc<Gate>>,
}

pub(crate) struct Gate {
    pub id: ChannelId,
    pub key: PublicKey,
    pub(super) hall: Arc<Hall>,
    pub(super) book: RwLock<Arc<Book>>,
    pub(super) book_digest: AtomicU64,
    pub(super) wholes: RwLock<Wholes>,
    /// Sound passes that the book does not keep.
    pub(super) shown: Mutex<BTreeMap<NodeId, Vec<Pass>>>,
    pub(super) secret: OnceLock<SecretKey>,
    /// What holds while the book does not say whether anybody may watch.
    pub(super) is_presumed_public: AtomicBool,
    /// What is on disk, or `None` if nothing is to be. The lock keeps writes in order.
    pub(super) saved: Mutex<Option<(u64, bool)>>,
    /// The keys that this node provides for it in the DHT.
    pub(super) provided: tokio::sync::Mutex<Vec<DhtKey>>,
    pub(super) secrets: Mutex<Option<Secrets>>,
}

/// The revisions that the secrets of a subject's links were worked out at, and those secrets.
type Secrets = ((u64, u64), [Option<String>; 2]);

impl Gate {
    pub(crate) fn book(&self) -> Arc<Book> {
        self.book.read().clone()
    }

    /// Its secret key, if this node has that.
    pub(crate) fn secret(&self) -> Option<&SecretKey> {
        self.secret.get()
    }

    /// Itself, and then the wider subjects. Only a member of a recording's channel knows of that one.
    pub(super) fn family(self: &Arc<Self>, with_channel: bool) -> Vec<Arc<Self>> {
        let (mut all, mut next) = (vec![self.clone()], 0);
        while let Some(gate) = all.get(next).cloned() {
            let wholes = gate.wholes.read();
            for whole in wholes.covers.iter().chain(wholes.channel.iter().filter(|_| with_channel))
            {
                if all.len() < FAMILY && all.iter().all(|it| it.id != whole.id) {
                    all.push(whole.clone());
                }
            }
            next += 1;
        }
        all
    }

    pub(crate) fn lineage(self: &Arc<Self>) -> Lineage {
        Lineage(self.family(true).iter().map(|it| it.book()).collect())
    }

    /// Whether anybody may watch. A recording is as its channel is, unless its maker has said otherwise.
    pub(crate) fn is_public(&self) -> bool {
        let inherited = || self.wholes.read().channel.as_ref().is_some_and(|it| it.is_public());
        self.book()
            .is_public()
            .unwrap_or_else(|| self.is_presumed_public.load(Relaxed) || inherited())
    }

    pub(crate) fn is_closed(&self) -> bool {
        !self.is_public()
    }

    pub(crate) fn presume_public(&self, is_public: bool) {
        if self.is_presumed_public.swap(is_public, Relaxed) != is_public {
            self.hall.note_change();
        }
    }

    /// Differs after any change of anybody's rights on this node.
    pub(crate) fn revision(&self) -> u64 {
        *self.hall.revision.borrow()
    }

    /// Has each of a peer's passes, here and to the wider subjects, looked at with what it allows.
    fn weigh(
        self: &Arc<Self>,
        node: &NodeId,
        mut look: impl FnMut(&Pass, std::result::Result<Right, Refusal>),
    ) {
        let (family, now_ms) = (self.family(true), system_ms());
        let lineage = Lineage(family.iter().map(|it| it.book()).collect());
        for (gate, book) in family.iter().zip(&lineage.0) {
            let shown = gate.shown.lock();
            for pass in book.passes_of(*node).chain(shown.get(node).into_iter().flatten()) {
                look(pass, lineage.judge(pass, now_ms));
            }
        }
    }

    /// All of a peer's passes that are known, each with whether it holds.
    pub(crate) fn passes_of(self: &Arc<Self>, node: &NodeId) -> Vec<(Pass, bool)> {
        let mut all = Vec::new();
        self.weigh(node, |pass, verdict| all.push((pass.clone(), verdict.is_ok())));
        all
    }

    /// Whether a node has been let in, and does not just watch what is public.
    pub(crate) fn has_admitted(self: &Arc<Self>, node: &NodeId) -> bool {
        self.passes_of(node).iter().any(|(_, holds)| *holds)
    }

    /// The passes to this very subject that are known.
    pub(crate) fn passes(&self) -> Vec<Pass> {
        self.book().passes().chain(self.shown.lock().values().flatten()).cloned().collect()
    }

    pub(crate) fn may(
        self: &Arc<Self>,
        node: &NodeId,
        needed: Right,
    ) -> std::result::Result<(), Refusal> {
        let (mut held, mut why) = (None, Refusal::Stranger);
        self.weigh(node, |_, verdict| match verdict {
            Ok(right) => held = held.max(Some(right)),
            Err(refusal) => why = why.max(refusal),
        });
        match held.or_else(|| self.is_public().then_some(Right::Watch)) {
            Some(right) if right >= needed => Ok(()),
            Some(right) if why == Refusal::Stranger => Err(Refusal::Lesser(right)),
            _ => Err(why),
        }
    }

    pub(crate) fn may_watch(self: &Arc<Self>, node: &NodeId) -> bool {
        self.may(node, Right::Watch).is_ok()
    }

    pub(crate) fn may_record(self: &Arc<Self>, node: &NodeId) -> bool {
        self.may(node, Right::Record).is_ok()
    }

    /// Whether the publisher has taken a peer's right to record away. One that has run out does not count.
    pub(crate) fn is_revoked(self: &Arc<Self>, node: &NodeId) -> bool {
        let is_named = || self.lineage().0.iter().any(|it| it.revoked_ms(node).is_some());
        match self.may(node, Right::Record) {
            Ok(()) => false,
            Err(why) => matches!(why, Refusal::Revoked(_)) || is_named(),
        }
    }

    /// Checks the passes that a peer shows, and keeps the sound ones in mind.
    pub(crate) fn show(self: &Arc<Self>, node: NodeId, passes: Vec<Pass>) {
        for pass in passes.into_iter().take(SHOWN_PASSES).filter(|it| it.grant.node == node) {
            if let Some(gate) = self.family(true).into_iter().find(|it| it.id == pass.subject)
                && !gate.knows(&pass)
                && gate.lineage().is_sound(&pass)
            {
                gate.keep(pass);
            }
        }
    }

    pub(super) fn knows(&self, pass: &Pass) -> bool {
        let node = pass.grant.node;
        self.book().passes_of(node).any(|it| it == pass)
            || self.shown.lock().get(&node).is_some_and(|all| all.contains(pass))
    }

    pub(super) fn keep(self: &Arc<Self>, pass: Pass) {
        let (node, net) = (pass.grant.node, &self.hall.net);
        if self.lineage().judge(&pass, system_ms()).is_ok() {
            net.peers().company.invited.insert(node);
            if self.book().wants(&pass) {
                return self.change(|book| book.add(pass));
            }
        }
        let mut shown = self.shown.lock();
        if shown.len() >= VIEWERS {
            // From a place by chance, so that no choice of peer ids stays for good.
            let others = shown.range(NodeId(rand::random())..).chain(shown.iter());
            let victim = others.map(|(it, _)| *it).find(|it| *it != net.node);
            victim.map(|it| shown.remove(&it));
        }
        let all = shown.entry(node).or_default();
        all.truncate(SHOWN_PASSES - 1);
        all.insert(0, pass);
        drop(shown);
        self.hall.note_change();
    }

    /// Takes this node's own passes into account. One for a recording may go back to a channel that
    /// this node cannot see, and is then left for the seeders to judge.
    pub(super) fn show_own(self: &Arc<Self>) {
        let own = Vec::from_iter(self.hall.net.wallet().passes(self.id).cloned());
        self.show(self.hall.net.node, own.clone());
        let is_item = ChannelId::of_item(&self.key) == self.id;
        for pass in own.into_iter().filter(|it| is_item && it.subject == self.id) {
            if !self.lineage().has(&pass.issuer()) && !self.knows(&pass) {
                self.shown.lock().entry(self.hall.net.node).or_default().push(pass);
            }
        }
    }

    /// Whether this node itself has a right, in words for its user.
    pub(crate) fn check_own_right(self: &Arc<Self>, name: &str, right: Right) -> Result<()> {
        let verdict = self.may(&self.hall.net.node, right);
        verdict.map_err(|why| refused(&format!("`{name}`"), why))
    }

    /// Whether this node may play what it holds. It may unless the publisher has shut it out, so that losing
    /// its links or its keys does not cost it its own video.
    pub(crate) fn check_own(self: &Arc<Self>, name: &str) -> Result<()> {
        let is_unruled = || self.lineage().0.iter().all(|it| it.is_public().is_none());
        match self.may(&self.hall.net.node, Right::Watch) {
            Err(Refusal::Stranger) if is_unruled() => Ok(()),
            verdict => verdict.map_err(|why| refused(&format!("`{name}`"), why)),
        }
    }

    pub(crate) fn check_own_recording(self: &Arc<Self>, name: &str) -> Result<()> {
        self.check_own_right(name, Right::Record)
    }
}
