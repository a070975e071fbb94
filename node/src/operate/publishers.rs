//! All that a publisher has, as one subject: this node's own, and those of others that it has joined.
//!
//! Each channel, line-up and item has the publisher's signed consent in its book. So any member can
//! list them while the publisher is off, and none can add to the list.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::PathBuf,
    sync::Arc,
    time::Duration,
};

use derive_new::new;
use futures::{FutureExt, StreamExt};
use hindcast_proto::{
    basics::{
        id::ChannelId,
        limits,
        link::{Link, Scope},
        signed::{PublicKey, SecretKey, Signed},
    },
    exchange::wire::{Denial, ask},
    records::access::{Consent, Kind, Ticket},
};
use hindcast_storage::{Interest, Role, Store};
use libp2p::PeerId;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::{join::Joiner, lineup::Lineups};
use crate::net::Failure;
use crate::{
    access::{self, Gate, Gates},
    api,
    base::{
        error::{Error, Result},
        folder,
        tasks::blocking,
    },
    net::{self, CONTROL_DEADLINE, Net, Searches},
    vod::Opener,
};

const FILE: &str = "publishers.json";
const PUBLISHERS: usize = 64;
const PERIOD: Duration = Duration::from_secs(2);
/// What could not be joined is tried again in one period of this many.
const RETRY_PERIODS: u32 = 10;
const JOINED_AT_ONCE: usize = 6;

type Contents = Vec<(ChannelId, Signed<Consent>)>;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Followed {
    key: PublicKey,
    no_record: bool,
    /// What was joined for it. One that has been left since is not joined again.
    seen: BTreeSet<ChannelId>,
}

#[derive(new)]
pub(crate) struct Publishers {
    net: Net,
    searches: Arc<Searches>,
    store: Arc<Store>,
    data: PathBuf,
    gates: Arc<Gates>,
    joiner: Arc<Joiner>,
    lineups: Arc<Lineups>,
    opener: Arc<Opener>,
    /// `None` until the file has been read. The lock keeps writes in order.
    #[new(default)]
    followed: tokio::sync::Mutex<Option<BTreeMap<ChannelId, Followed>>>,
    /// This node's own, once an invitation has needed it.
    #[new(default)]
    own: tokio::sync::Mutex<Option<Arc<Gate>>>,
    #[new(default)]
    problems: Mutex<BTreeMap<ChannelId, String>>,
}

fn digest(contents: &Contents) -> u64 {
    contents.iter().map(|(_, it)| it.fingerprint()).fold(0, u64::wrapping_add)
}

impl Publishers {
    async fn open(&self, key: PublicKey) -> Arc<Gate> {
        let gate = self.gates.gate(ChannelId::of_publisher(&key), key);
        self.gates.open(Kind::Publisher, &gate);
        gate.provide(Some(true)).await;
        gate
    }

    /// The gate of all that this node publishes, with all of that under it. With `makes`, there is one.
    pub(super) async fn own(&self, makes: bool) -> Result<Option<Arc<Gate>>> {
        let mut own = self.own.lock().await;
        if own.is_none() {
            let (store, new) =
                (self.store.clone(), makes.then(|| SecretKey::from_seed(rand::random())));
            let Some(key) = blocking(move || store.publisher_key(new)).await? else {
                return Ok(None);
            };
            own.insert(self.open(key.public()).await).hold_key(&key);
        }
        let Some(whole) = own.as_ref() else { return Ok(None) };
        let mut parts = self.gates.all();
        parts.retain(|(kind, it)| {
            *kind != Kind::Publisher && it.secret().is_some() && !it.is_recording()
        });
        parts.sort_by_key(|(kind, _)| *kind != Kind::Lineup);
        for (kind, gate) in parts {
            // A channel of a line-up is under that.
            if kind != Kind::Channel || !gate.lineage().has(&whole.id) {
                gate.cover(kind, (Kind::Publisher, whole)).await?;
            }
        }
        Ok(Some(whole.clone()))
    }

    fn contents(&self, id: &ChannelId) -> Contents {
        let consent = |(_, gate): (Kind, Arc<Gate>)| {
            let book = gate.book();
            book.covers().find(|(whole, _)| whole == id).map(|(_, it)| (gate.id, it.clone()))
        };
        self.gates.all().into_iter().filter_map(consent).collect()
    }

    /// What this node has of a publisher's, unless the list has this digest.
    pub(crate) fn contents_unless(&self, id: &ChannelId, known: u64) -> Contents {
        Some(self.contents(id)).filter(|it| digest(it) != known).unwrap_or_default()
    }

    pub(super) fn link(&self, gate: &Arc<Gate>) -> Link {
        Link { scope: Scope::All, ..self.net.link(gate.id, gate.fellows()) }
    }

    /// Changes what is followed, and returns all of it.
    async fn change(
        &self,
        change: impl FnOnce(&mut BTreeMap<ChannelId, Followed>),
    ) -> Result<BTreeMap<ChannelId, Followed>> {
        let (mut followed, path) = (self.followed.lock().await, self.data.join(FILE));
        let old = match &*followed {
            Some(old) => old.clone(),
            None => {
                let (store, path) = (self.store.clone(), path.clone());
                let all: Vec<Followed> =
                    blocking(move || folder::mend_json(store.records(), &path)).await?;
                all.into_iter().map(|it| (ChannelId::of_publisher(&it.key), it)).collect()
            }
        };
        let mut new = old.clone();
        if followed.is_none() && self.store.is_bare() {
            new.values_mut().for_each(|it| it.seen.clear());
        }
        change(&mut new);
        if new.len() > PUBLISHERS {
            return Err(Error::Conflict(format!(
                "a node follows {PUBLISHERS} publishers at most; give the link of one to `hindcast leave`"
            )));
        } else if new != old {
            let (store, bytes) =
                (self.store.clone(), serde_json::to_vec(&Vec::from_iter(new.values())));
            blocking(move || store.records().write(&path, &bytes.unwrap_or_default())).await?;
        }
        Ok(followed.insert(new).clone())
    }

    async fn ask(&self, gate: &Arc<Gate>, peer: PeerId, known: u64) -> Option<Result<Contents>> {
        let request = ask::Contents(gate.id, known, gate.digest());
        match self.net.request(peer, request, 2 * CONTROL_DEADLINE).await {
            Ok((mut contents, books)) => {
                gate.merge(books).await;
                contents.truncate(2 * limits::CHANNELS + limits::ITEMS);
                let id = gate.id;
                let is_signed =
                    move |(part, it): &(ChannelId, Signed<Consent>)| it.whole_of(part) == Some(id);
                Some(Ok(blocking(move || contents.into_iter().filter(is_signed).collect()).await))
            }
            Err(Failure::Denied(Denial::Refused(why, evidence))) => {
                access::heed(Some(gate), "all that this publisher has", why, evidence)
                    .await
                    .map(Err)
            }
            _ => None,
        }
    }

    /// Joins all that a link leads to, and what was left too if `is_anew`.
    pub(crate) async fn join(
        &self,
        text: &str,
        no_record: bool,
        is_anew: bool,
    ) -> Result<api::Publisher> {
        let link = net::as_link(text)?.filter(|it| it.scope == Scope::All);
        let link = link.ok_or(Error::Invalid(
            "a link to all that a publisher has begins with hindcast://all/".into(),
        ))?;
        let ticket = Ticket::read(link.channel, link.secret.as_deref().unwrap_or_default()).ok();
        let key = ticket.map(|it| it.key).filter(|it| ChannelId::of_publisher(it) == link.channel);
        let key = key.ok_or(Error::Invalid(
            "this link is damaged or cut short; `hindcast invite` prints another".into(),
        ))?;
        let gate = self.gates.gate(link.channel, key);
        if gate.secret().is_some() {
            return Err(Error::Conflict(
                "that link is to what this node itself publishes; give it to another".into(),
            ));
        }
        self.gates.try_out(&link)?;
        self.gates.keep(&gate, "", &link).await?;
        let check = if no_record { Gate::check_own } else { Gate::check_own_recording };
        let old = self
            .change(|_| {})
            .await?
            .remove(&gate.id)
            .filter(|it| it.no_record == no_record && !is_anew);
        let contents = if old.is_some() { Vec::new() } else { self.find(&gate, &link).await? };
        check(&gate, "all that the publisher has")?;
        let followed = old.unwrap_or(Followed { key, no_record, seen: BTreeSet::new() });
        self.change(|all| drop(all.insert(gate.id, followed.clone()))).await?;
        self.open(key).await;
        self.catch_up(&gate, &followed, &contents, &link.addresses).await?;
        let count = |kind| contents.iter().filter(|(_, it)| it.part == kind).count();
        Ok(api::Publisher {
            id: gate.id.to_string(),
            channels: count(Kind::Channel),
            lineups: count(Kind::Lineup),
            items: count(Kind::Item),
            notices: self.problems.lock().get(&gate.id).cloned().into_iter().collect(),
        })
    }

    async fn find(&self, gate: &Arc<Gate>, link: &Link) -> Result<Contents> {
        let _searching = self.searches.admit()?;
        let mut search = self
            .searches
            .start(gate.id, net::addresses(link)?, |peer| self.ask(gate, peer, 0).boxed());
        let found = search.next().await.map(|(_, contents)| contents);
        found.ok_or_else(|| {
            search.refusal.take().unwrap_or(Error::Unavailable(
                "no peer within reach knows that publisher; start it, or get a fresh link from `hindcast invite`".into(),
            ))
        })
    }

    /// Takes no more of a publisher's. What was joined stays. Returns whether it was followed.
    pub(crate) async fn leave(&self, id: &ChannelId) -> Result<bool> {
        let mut was_followed = false;
        self.change(|all| was_followed = all.remove(id).is_some()).await?;
        if was_followed {
            self.problems.lock().remove(id);
            self.gates.close(id).await;
        }
        Ok(was_followed)
    }

    async fn take_up(&self, link: Link, kind: Kind, no_record: bool) -> Result<()> {
        match kind {
            Kind::Channel => {
                let role = if no_record { Role::Viewer } else { Role::Recorder };
                match self.joiner.join(&link.to_string(), role).await {
                    Err(_) if self.joiner.is_deleted(&link.channel) => {}
                    joined => {
                        joined?.confer().await;
                    }
                }
            }
            Kind::Lineup => {
                let link = Link { scope: Scope::Lineup, ..link };
                self.lineups.join(&link.to_string(), no_record, false).await?;
            }
            Kind::Item if !no_record => {
                self.opener.open(&link.to_string()).await?.want(Interest::Share).await?
            }
            Kind::Item | Kind::Publisher => {}
        }
        Ok(())
    }

    async fn catch_up(
        &self,
        gate: &Gate,
        followed: &Followed,
        contents: &Contents,
        addresses: &[String],
    ) -> Result<()> {
        contents.iter().for_each(|(part, _)| self.net.wallet().expect(*part, gate.id));
        let join = async |id: ChannelId, kind| {
            let link = Link { addresses: addresses.into(), ..Link::to(id) };
            self.take_up(link, kind, followed.no_record).await.map(|()| id)
        };
        let unseen = contents.iter().filter(|(id, _)| !followed.seen.contains(id));
        let unseen = Vec::from_iter(unseen.map(|(id, it)| join(*id, it.part)));
        let outcomes: Vec<_> =
            futures::stream::iter(unseen).buffer_unordered(JOINED_AT_ONCE).collect().await;
        let (joined, failed): (Vec<_>, Vec<_>) = outcomes.into_iter().partition(Result::is_ok);
        if let Some(Err(why)) = failed.first() {
            let problem = format!(
                "{} of a publisher's channels, line-ups and items are not joined yet: {why}",
                failed.len()
            );
            self.problems.lock().insert(gate.id, problem);
        }
        let note = |it: &mut Followed| it.seen.extend(joined.into_iter().flatten());
        self.change(|all| all.get_mut(&gate.id).map_or((), note)).await.map(drop)
    }

    pub(super) fn warnings(&self) -> Vec<String> {
        self.problems.lock().values().cloned().collect()
    }

    /// `known` has the digest of each member's last list.
    async fn follow(
        &self,
        gate: &Arc<Gate>,
        known: &mut BTreeMap<(ChannelId, PeerId), u64>,
    ) -> Result<()> {
        for peer in gate.informants(known.is_empty()) {
            let last = known.entry((gate.id, peer)).or_default();
            let Some(contents) = self.ask(gate, peer, *last).await.transpose()? else { continue };
            if let Some(followed) =
                self.change(|_| {}).await?.get(&gate.id).filter(|_| !contents.is_empty())
            {
                *last = digest(&contents);
                self.catch_up(gate, followed, &contents, &[]).await?;
            }
        }
        Ok(())
    }

    pub(crate) async fn run(self: Arc<Self>) {
        let (mut known, mut covered) = (BTreeMap::new(), None);
        for period in (0..RETRY_PERIODS).cycle() {
            if period == 0 {
                known.clear();
                self.problems.lock().clear();
            }
            let revision = Some(self.gates.revision());
            if covered != revision {
                covered = self
                    .own(false)
                    .await
                    .inspect_err(|error| tracing::warn!("{error}"))
                    .ok()
                    .and(revision);
            }
            let own = self.own.lock().await.clone();
            // Those who came while it was off are in the others' books.
            for (gate, peer) in own
                .iter()
                .flat_map(|gate| gate.informants(false).into_iter().map(move |it| (gate, it)))
            {
                self.ask(gate, peer, digest(&self.contents(&gate.id))).await;
            }
            for followed in self.change(|_| {}).await.unwrap_or_default().into_values() {
                let gate = self.open(followed.key).await;
                if let Err(error) = self.follow(&gate, &mut known).await {
                    self.problems.lock().insert(gate.id, error.to_string());
                }
            }
            tokio::time::sleep(PERIOD).await;
        }
    }
}
