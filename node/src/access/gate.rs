//! The check that stands before all that a node gives out of one channel or item.

use std::sync::{Arc, OnceLock, Weak};

use hindcast_proto::{
    basics::{
        id::{ChannelId, NodeId},
        signed::{PublicKey, Signed},
    },
    records::access::{Access, Book, Grant, Refusal},
};
use hindcast_storage::{ChannelStore, Error as StoreError};
use libp2p::PeerId;
use parking_lot::{Mutex, MutexGuard};
use quick_cache::sync::Cache;
use tokio::sync::mpsc;

use crate::{
    base::{
        clock::{spell, system_ms},
        error::{Error, Result},
        tasks::blocking,
    },
    net::Net,
};

/// A viewer whose grant is forgotten shows it again.
const SHOWN_GRANTS: usize = 2048;

pub(crate) struct Gate {
    pub id: ChannelId,
    pub(super) key: PublicKey,
    pub(super) net: Net,
    access: Mutex<Access>,
    book: Mutex<Book>,
    shown: OnceLock<Cache<NodeId, Signed<Grant>>>,
    /// That of the closed channel which this item was recorded from. Its grants hold here too, so the
    /// item needs no publisher to let anybody in.
    pub(super) parent: Mutex<Weak<Gate>>,
    /// The lock keeps writes in order. A channel that is only played has no store.
    store: Mutex<Option<Arc<ChannelStore>>>,
    /// Peers to compare books with soon.
    nudges: mpsc::Sender<PeerId>,
    pub(super) inbox: Mutex<Option<mpsc::Receiver<PeerId>>>,
}

impl Gate {
    pub(crate) fn new(net: Net, id: ChannelId, key: PublicKey, access: Access) -> Arc<Self> {
        let (nudges, inbox) = mpsc::channel(16);
        Arc::new(Self {
            id,
            key,
            net,
            access: Mutex::new(access),
            book: Mutex::default(),
            shown: OnceLock::new(),
            parent: Mutex::default(),
            store: Mutex::new(None),
            nudges,
            inbox: Mutex::new(Some(inbox)),
        })
    }

    /// Brings the book and a store up to date with each other. It blocks.
    pub(crate) fn attach(&self, store: Arc<ChannelStore>) -> std::result::Result<(), StoreError> {
        let saved = store.book()?;
        let is_saved = {
            let mut book = self.book();
            book.merge(saved.clone().unwrap_or_default());
            saved.as_ref() == Some(&book)
                || self.access() == Access::Open && *book == Book::default()
        };
        *self.store.lock() = Some(store);
        if is_saved { Ok(()) } else { self.write() }
    }

    fn write(&self) -> std::result::Result<(), StoreError> {
        let store = self.store.lock();
        let book = self.book().clone();
        store.as_ref().map_or(Ok(()), |store| store.save_book(&book))
    }

    pub(crate) async fn save(self: &Arc<Self>) -> Result<()> {
        let gate = self.clone();
        Ok(blocking(move || gate.write()).await?)
    }

    fn parent(&self) -> Option<Arc<Self>> {
        self.parent.lock().upgrade()
    }

    pub(crate) fn access(&self) -> Access {
        *self.access.lock()
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.access() == Access::Closed
    }

    pub(crate) fn restrict(&self, access: Access) {
        let mut current = self.access.lock();
        *current = access.max(*current);
    }

    pub(crate) fn book(&self) -> MutexGuard<'_, Book> {
        self.book.lock()
    }

    pub(crate) fn nudge(&self, peer: PeerId) {
        if self.access() != Access::Open {
            let _ = self.nudges.try_send(peer);
        }
    }

    /// Checks a peer's grant and keeps it in mind. Returns whether the book changed.
    pub(crate) fn show(
        &self,
        node: NodeId,
        grant: Signed<Grant>,
    ) -> std::result::Result<bool, Refusal> {
        let verdict = self.book().check_shown((&self.key, &self.id), &node, &grant, system_ms());
        if !matches!(verdict, Err(Refusal::Forged | Refusal::OtherPeer)) {
            self.shown.get_or_init(|| Cache::new(SHOWN_GRANTS)).insert(node, grant.clone());
        }
        verdict.map(|()| self.book().add_grant(grant))
    }

    /// Takes this node's own grant into account, if it has one.
    pub(crate) fn show_own(&self) {
        if let Some(file) = self.net.wallet.get(&self.id) {
            let _ = self.show(self.net.node, file.grant);
        }
    }

    pub(crate) fn may_watch(&self, node: &NodeId) -> std::result::Result<(), Refusal> {
        if !self.is_closed() || self.parent().is_some_and(|it| it.may_watch(node).is_ok()) {
            return Ok(());
        }
        let shown = self.shown.get().and_then(|shown| shown.get(node));
        self.book().may_watch(node, shown.as_deref(), system_ms())
    }

    /// Whether a peer has shown a grant, and so knows that this takes one.
    pub(super) fn is_known_to(&self, node: &NodeId) -> bool {
        !self.is_closed()
            || self.shown.get().is_some_and(|shown| shown.peek(node).is_some())
            || self.parent().is_some_and(|it| it.may_watch(node).is_ok())
    }

    pub(crate) fn may_record(&self, node: &NodeId) -> std::result::Result<(), Refusal> {
        if self.access() == Access::Open
            || self.parent().is_some_and(|it| it.may_record(node).is_ok())
        {
            return Ok(());
        }
        let verdict = self.book().may_record(node, system_ms());
        verdict.map_err(|refusal| match refusal {
            Refusal::NoGrant if self.may_watch(node).is_ok() => Refusal::WatchOnly,
            other => other,
        })
    }

    /// Whether this node itself may watch, in words for its user.
    pub(crate) fn check_own(&self, name: &str) -> Result<()> {
        if self.may_watch(&self.net.node).is_err() {
            self.show_own();
        }
        self.may_watch(&self.net.node).map_err(|why| refused(&self.net, &self.id, Some(name), &why))
    }

    /// The same for recording.
    pub(crate) fn check_own_recording(&self, name: &str) -> Result<()> {
        self.check_own(name)?;
        self.may_record(&self.net.node)
            .map_err(|why| refused(&self.net, &self.id, Some(name), &why))
    }
}

/// Tells the user why this node may not have something, and how to mend that.
pub(crate) fn refused(net: &Net, id: &ChannelId, name: Option<&str>, refusal: &Refusal) -> Error {
    let known = net.wallet.get(id).map(|file| file.name);
    let name = name.or(known.as_deref()).map_or("that item".into(), |name| format!("`{name}`"));
    let (why, option) = match refusal {
        Refusal::Expired(at_ms) => {
            (format!("this node's grant for {name} expired at {}", spell(*at_ms)), "")
        }
        Refusal::Revoked(it) => {
            (format!("this node's grant for {name} was revoked at {}", spell(it.at_ms)), "")
        }
        Refusal::WatchOnly => (
            format!(
                "this node may only watch {name}, as it takes invited recorders only (`join --no-record` needs no more)"
            ),
            " --record",
        ),
        Refusal::NoGrant => (format!("{name} is closed, and this node has no grant for it"), ""),
        _ => (format!("this node's grant is not valid for {name}"), ""),
    };
    let peer = match net.is_temporary && known.is_none() {
        true => "PEER_ID".into(),
        false => net.local.to_string(),
    };
    let more =
        if option.is_empty() { " (and --record, if the node is to record or seed)" } else { "" };
    Error::Forbidden(format!(
        "{why}; its publisher makes a grant with `hindcast grant {id} {peer}{option} -o FILE`{more}, which you \
         then give with --grant FILE. `hindcast id` prints the peer id"
    ))
}
