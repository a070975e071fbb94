//! The line-ups that this node has imported or joined. It follows each: a channel that the line-up's
//! key adds is joined too.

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
        id::{ChannelId, abbreviates},
        link::{Link, Scope},
        signed::{SecretKey, Signed},
    },
    exchange::wire::{Denial, ask},
    records::{
        access::Kind,
        lineup::{Lineup, LineupKey, Station},
    },
};
use hindcast_storage::{Role, Store, migrate};
use libp2p::PeerId;
use parking_lot::Mutex;

use serde::{Deserialize, Serialize};

use super::stations::{Being, Tuned, stations};
use crate::net::Failure;
use crate::{
    access::{self, Gate, Gates, Links},
    api,
    base::{
        error::{Error, Result},
        folder,
        tasks::blocking,
    },
    channel::Channel,
    membership::{Channels, Sleeper},
    net::{self, CONTROL_DEADLINE, Net, Searches},
    operate::join::Joiner,
};

const FILE: &str = "lineups.json";
const LINEUPS: usize = 64;
const PERIOD: Duration = Duration::from_secs(5);
/// Channels that could not be joined are tried again in one period of this many.
const RETRY_PERIODS: u32 = 6;
const JOINED_AT_ONCE: usize = 6;
const CLASHES: usize = 8;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Kept {
    pub record: Signed<Lineup>,
    pub key: Option<SecretKey>,
    /// What it was last imported with here.
    pub request: Option<api::NewLineup>,
    /// Of its list and its guide, the URLs that were public. Their names may not turn private later.
    #[serde(default)]
    pub public: BTreeSet<String>,
    /// That came from the configuration.
    pub is_declared: bool,
    pub no_record: bool,
    /// The channels that were joined for it. One that has been left since is not joined again.
    pub seen: BTreeSet<ChannelId>,
}

impl Kept {
    pub(super) fn new(record: Signed<Lineup>) -> Self {
        Self {
            record,
            key: None,
            request: None,
            public: BTreeSet::new(),
            is_declared: false,
            no_record: false,
            seen: BTreeSet::new(),
        }
    }
}

#[derive(new)]
pub(crate) struct Lineups {
    net: Net,
    searches: Arc<Searches>,
    store: Arc<Store>,
    data: PathBuf,
    gates: Arc<Gates>,
    channels: Arc<Channels>,
    joiner: Arc<Joiner>,
    #[new(default)]
    all: Mutex<BTreeMap<ChannelId, Kept>>,
    /// Why a line-up's channels are not all joined.
    #[new(default)]
    problems: Mutex<BTreeMap<ChannelId, String>>,
    /// Whether the file has been read. The lock keeps writes in order.
    #[new(default)]
    is_loaded: tokio::sync::Mutex<bool>,
}

pub(super) fn describe_channel(
    channel: Option<&Channel>,
    name: &str,
    station: &Station,
    lineup_link: &str,
) -> api::LineupChannel {
    let Links { link, watch_link } = channel.map(Channel::links).unwrap_or_default();
    api::LineupChannel {
        id: channel.map(|it| it.id.to_string()).unwrap_or_default(),
        name: name.into(),
        link,
        watch_link,
        lineup_link: lineup_link.into(),
        number: station.number.0,
        subnumber: station.number.1,
        title: station.title.clone(),
        group: station.group.clone(),
        logo: station.logo.clone(),
        guide_id: station.guide_id.clone(),
        on_demand: channel.is_some_and(Channel::is_on_demand),
        programmes: channel.and_then(Channel::guide).map_or(0, |it| it.programmes().len()),
        change: None,
        problem: None,
    }
}

impl Lineups {
    pub(crate) fn record(&self, id: &ChannelId) -> Option<Signed<Lineup>> {
        self.all.lock().get(id).map(|it| it.record.clone())
    }

    pub(super) fn get(&self, id: &ChannelId) -> Option<Kept> {
        self.all.lock().get(id).cloned()
    }

    pub(super) fn gate(&self, record: &Lineup) -> Arc<Gate> {
        self.gates.gate(record.id(), record.key)
    }

    /// Has peers answered about a line-up. With its key, its invitations are made to hold for its channels.
    async fn open(&self, kept: &Kept) -> Result<()> {
        let gate = self.gate(&kept.record);
        kept.key.iter().for_each(|key| gate.hold_key(key));
        kept.record.channels.iter().for_each(|id| self.net.wallet().expect(*id, gate.id));
        self.gates.open(Kind::Lineup, &gate);
        gate.provide(Some(true)).await;
        if self.channels.sleepers.roll(&gate.id).is_none() {
            self.channels.sleepers.load(&gate).await?;
        }
        for channel in self.members(&kept.record) {
            channel.gate.cover(Kind::Channel, (Kind::Lineup, &gate)).await?;
        }
        Ok(gate.save().await?)
    }

    /// A file that cannot be read fails every change, as that would overwrite it.
    pub(crate) async fn kept(&self) -> Result<Vec<Kept>> {
        let mut is_loaded = self.is_loaded.lock().await;
        if !*is_loaded {
            let (store, path) = (self.store.clone(), self.data.join(FILE));
            let load = move || -> Result<Vec<Kept>> {
                let (mut all, mut has_changed): (Vec<Kept>, _) =
                    (folder::mend_json(store.records(), &path)?, false);
                for it in &mut all {
                    if let Some(record) = migrate::lineup(&*store, &it.record, it.key.as_ref())? {
                        (it.record, has_changed) = (record, true);
                    }
                    if store.is_bare() {
                        has_changed |= !std::mem::take(&mut it.seen).is_empty();
                    }
                }
                if has_changed {
                    store.records().write(&path, &serde_json::to_vec(&all).unwrap_or_default())?;
                }
                Ok(all)
            };
            let all = blocking(load).await?;
            for kept in &all {
                self.gates.restore(Some(kept.record.id()))?;
                self.open(kept).await.unwrap_or_else(|error| tracing::warn!("{error}"));
            }
            (*self.all.lock(), *is_loaded) =
                (all.into_iter().map(|it| (it.record.id(), it)).collect(), true);
        }
        Ok(self.all.lock().values().cloned().collect())
    }

    pub(crate) async fn named(&self, name: &str) -> Result<Kept> {
        let all = self.kept().await?;
        let id = net::as_link(name)?.map(|it| it.channel);
        let is_name = all.iter().any(|it| it.record.name == name);
        let mut found = all.iter().filter(|it| match is_name {
            true => it.record.name == name,
            false => Some(it.record.id()) == id || abbreviates(name, it.record.id()),
        });
        found.next().filter(|_| found.next().is_none()).cloned().ok_or_else(|| {
            let known: Vec<String> =
                all.iter().map(|it| format!("{} ({})", it.record.name, it.record.id())).collect();
            let known = if known.is_empty() { "none".into() } else { known.join(", ") };
            Error::NotFound(format!(
                "`{}` does not name one line-up; this node has: {known}",
                Link::shown(name)
            ))
        })
    }

    /// Changes a line-up, or adds it as `new` is. A change to `None` forgets it.
    pub(super) async fn change(
        &self,
        new: &Signed<Lineup>,
        change: impl FnOnce(Kept) -> Option<Kept>,
    ) -> Result<()> {
        self.kept().await?;
        let (_in_order, id) = (self.is_loaded.lock().await, new.id());
        let mut all = self.all.lock().clone();
        let mut kept = all.remove(&id).unwrap_or_else(|| Kept::new(new.clone()));
        if new.revision > kept.record.revision {
            kept.record = new.clone();
        }
        all.extend(change(kept).map(|it| (id, it)));
        if all.len() > LINEUPS {
            return Err(Error::Conflict(format!(
                "a node has {LINEUPS} line-ups at most; drop one with `hindcast lineup remove`"
            )));
        }
        match all.get(&id) {
            Some(kept) => self.open(kept).await?,
            None => {
                self.gates.close(&id).await;
                self.channels.sleepers.forget(id).await?;
            }
        }
        let (store, path, bytes) = (
            self.store.clone(),
            self.data.join(FILE),
            serde_json::to_vec(&Vec::from_iter(all.values())).unwrap_or_default(),
        );
        blocking(move || store.records().write(&path, &bytes)).await?;
        *self.all.lock() = all;
        Ok(())
    }

    /// Its channels that this node has joined.
    pub(super) fn members(&self, record: &Lineup) -> Vec<Arc<Channel>> {
        record
            .channels
            .iter()
            .filter_map(|id| self.channels.get(id))
            .filter(|it| it.is_stored())
            .collect()
    }

    /// The channels of its sheets that are joined here.
    pub(super) fn awake(&self, id: &ChannelId) -> Vec<(Arc<Channel>, Sleeper)> {
        let Some(roll) = self.channels.sleepers.roll(id) else { return Vec::new() };
        self.channels
            .joined()
            .into_iter()
            .filter_map(|it| roll.get(&it.id).map(|sleeper| (it, sleeper)))
            .collect()
    }

    /// A link to a line-up with no secret.
    pub(crate) fn link(&self, gate: &Arc<Gate>) -> Link {
        let first = self.record(&gate.id).and_then(|it| self.members(&it).into_iter().next());
        Link {
            scope: Scope::Lineup,
            ..self.net.link(gate.id, first.map(|it| it.fellows()).unwrap_or_default())
        }
    }

    pub(super) fn describe(&self, kept: &Kept) -> api::Lineup {
        let gate = self.gate(&kept.record);
        let Links { link, watch_link } = gate.links(self.link(&gate));
        let describe = |it: &Arc<Channel>| {
            describe_channel(
                Some(it),
                &it.name,
                &it.station().map(|it| (**it).clone()).unwrap_or_default(),
                &link,
            )
        };
        let roll = self.channels.sleepers.roll(&gate.id);
        let listed = |it: Sleeper| match self.channels.get(&it.id).filter(|it| it.is_stored()) {
            Some(channel) => describe(&channel),
            None => api::LineupChannel {
                id: it.id.to_string(),
                on_demand: true,
                programmes: it.programmes as usize,
                ..describe_channel(None, &it.name, &it.station, &link)
            },
        };
        let mut channels: Vec<_> = self.members(&kept.record).iter().map(describe).collect();
        channels.extend(roll.iter().flat_map(|it| it.all()).map(listed));
        channels.sort_by_key(|it| (it.number, it.subnumber));
        let source = kept
            .request
            .as_ref()
            .and_then(|it| Some(crate::base::place::Place::parse(&it.source, "").ok()?.name()));
        let (id, name) = (kept.record.id(), kept.record.name.clone());
        api::Lineup {
            id: id.to_string(),
            name,
            link,
            watch_link,
            public: gate.is_public()
                && self.members(&kept.record).iter().all(|it| it.gate.is_public()),
            window_ms: self
                .members(&kept.record)
                .iter()
                .map(|it| it.state().settings().window_ms)
                .chain(roll.map(|it| it.edition.settings.window_ms))
                .min()
                .unwrap_or(0),
            source,
            channels,
            accounts: Vec::new(),
            notices: self.problems.lock().get(&id).cloned().into_iter().collect(),
        }
    }

    pub(crate) async fn list(&self) -> Result<Vec<api::Lineup>> {
        Ok(self.kept().await?.iter().map(|it| self.describe(it)).collect())
    }

    pub(crate) fn has(&self, channel: &ChannelId) -> bool {
        self.channels.sleepers.get(channel).is_some()
            || self.all.lock().values().any(|it| it.record.channels.contains(channel))
    }

    /// Says which channels have given their numbers up to those of another line-up.
    fn clashes(&self) -> Option<String> {
        let moved = |it: &Tuned| {
            let own = match &it.being {
                Being::Awake(channel) => channel.station()?.number,
                Being::Asleep(sleeper) => sleeper.station.number,
            };
            (own != it.station.number && self.has(&it.id))
                .then(|| format!("`{}` has {} in place of {own}", it.name(), it.station.number))
        };
        let all = Vec::from_iter(stations(&self.channels).iter().filter_map(moved).take(CLASHES));
        (!all.is_empty()).then(|| {
            format!("two line-ups have the same numbers, so on TVs {}; give one of the lists others with tvg-chno", all.join(", "))
        })
    }

    pub(crate) fn warnings(&self) -> Vec<String> {
        let ids = BTreeSet::from_iter(self.all.lock().keys().copied());
        let problems = self.problems.lock().clone().into_iter().filter(|(id, _)| ids.contains(id));
        problems
            .map(|(_, it)| it)
            .chain((ids.len() > 1).then(|| self.clashes()).flatten())
            .collect()
    }

    pub(crate) async fn export_key(&self, name: &str) -> Result<api::Key> {
        let kept = self.named(name).await?;
        let key = kept.key.ok_or(Error::NotFound(
            "this node does not have that line-up's key; export it where the list was imported"
                .into(),
        ))?;
        Ok(api::Key {
            key: LineupKey { key, addresses: self.link(&self.gate(&kept.record)).addresses }
                .to_string(),
        })
    }

    /// A peer's record, if that is later than a revision. Its book goes into the gate that comes with that.
    async fn ask(
        &self,
        peer: PeerId,
        id: ChannelId,
        revision: u64,
    ) -> Option<Result<(Signed<Lineup>, Arc<Gate>)>> {
        let own = self.gates.get(&id);
        let request = ask::Lineup(id, revision, own.as_ref().map_or(0, Gate::digest));
        match self.net.request(peer, request, CONTROL_DEADLINE).await {
            Ok((record, books)) => {
                let record = record
                    .filter(|it| it.id() == id && it.revision > revision && it.is_authentic());
                let gate = own.or(record.as_ref().map(|it| self.gate(it)))?;
                gate.merge(books).await;
                Some(Ok((record?, gate)))
            }
            Err(Failure::Denied(Denial::Refused(why, evidence))) => {
                access::heed(own.as_ref(), "that line-up", why, evidence).await.map(Err)
            }
            _ => None,
        }
    }

    pub(super) async fn find(&self, link: &Link) -> Result<(Signed<Lineup>, Arc<Gate>)> {
        let (id, _searching) = (link.channel, self.searches.admit()?);
        let mut search = self
            .searches
            .start(id, net::addresses(link)?, move |peer| self.ask(peer, id, 0).boxed());
        let found = search.next().await.map(|(_, found)| found);
        found.or_else(|| self.record(&id).zip(self.gates.get(&id))).ok_or_else(|| {
            search.refusal.take().unwrap_or(Error::Unavailable(
                "no peer within reach has that line-up for this link; get a fresh one from `hindcast lineup list` on a node that does".into(),
            ))
        })
    }

    /// Joins all channels of the line-up in a link, those that were left included if `is_anew`.
    pub(crate) async fn join(
        &self,
        text: &str,
        no_record: bool,
        is_anew: bool,
    ) -> Result<api::Lineup> {
        let link = net::as_link(text)?.filter(|it| it.scope == Scope::Lineup);
        let link =
            link.ok_or(Error::Invalid("a line-up's link begins with hindcast://lineup/".into()))?;
        self.kept().await?;
        self.gates.try_out(&link)?;
        let (record, gate) = match self
            .record(&link.channel)
            .zip(self.gates.get(&link.channel))
            .filter(|_| !is_anew)
        {
            Some(known) => known,
            None => self.find(&link).await?,
        };
        self.gates.keep(&gate, "", &link).await?;
        if no_record {
            gate.check_own(&record.name)?
        } else {
            gate.check_own_recording(&record.name)?
        }
        let forgets = |it: &Kept| is_anew || it.no_record != no_record;
        self.change(&record, |it| {
            Some(Kept {
                seen: if forgets(&it) { BTreeSet::new() } else { it.seen.clone() },
                no_record,
                ..it
            })
        })
        .await?;
        self.stand_by(&self.named(text).await?).await?;
        for peer in gate.informants(false) {
            self.channels.sleepers.follow(&gate, peer).await?;
        }
        self.catch_up(&self.named(text).await?, &link.addresses).await?;
        let mut described = self.describe(&self.named(text).await?);
        described.notices.extend(self.clashes().filter(|_| is_anew));
        Ok(described)
    }

    /// Gets its key if this node is invited to be a source, as that makes the channels which are asleep.
    async fn stand_by(&self, kept: &Kept) -> Result<()> {
        if kept.key.is_none()
            && let Some(key) = self.gate(&kept.record).fetch_key().await
            && self.record(&kept.record.id()).is_some()
        {
            self.change(&kept.record, |it| Some(Kept { key: Some(key), ..it })).await?;
        }
        Ok(())
    }

    async fn catch_up(&self, kept: &Kept, addresses: &[String]) -> Result<()> {
        let role = if kept.no_record { Role::Viewer } else { Role::Recorder };
        let join = async |id: ChannelId| {
            let link = Link { addresses: addresses.into(), ..Link::to(id) };
            let channel = self.joiner.join(&link.to_string(), role).await?;
            channel.confer().await;
            Result::Ok(id)
        };
        let unseen: Vec<_> = kept
            .record
            .channels
            .iter()
            .filter(|it| !kept.seen.contains(it))
            .map(|id| join(*id))
            .collect();
        let outcomes: Vec<_> =
            futures::stream::iter(unseen).buffer_unordered(JOINED_AT_ONCE).collect().await;
        let (joined, failed): (Vec<_>, Vec<_>) = outcomes.into_iter().partition(Result::is_ok);
        let (id, name) = (kept.record.id(), &kept.record.name);
        match failed.first() {
            Some(Err(why)) => self.problems.lock().insert(
                id,
                format!("the line-up `{name}` still lacks {} of its channels: {why}", failed.len()),
            ),
            _ => self.problems.lock().remove(&id),
        };
        if joined.is_empty() || self.record(&id).is_none() {
            return Ok(());
        }
        self.change(&kept.record, |mut it| {
            it.seen.extend(joined.into_iter().flatten());
            it.seen.retain(|id| it.record.channels.contains(id));
            Some(it)
        })
        .await
    }

    async fn follow(&self, mut kept: Kept, may_retry: bool) -> Result<()> {
        let (id, peers) = (kept.record.id(), self.gate(&kept.record).informants(may_retry));
        let asked = peers.into_iter().map(|peer| self.ask(peer, id, kept.record.revision));
        let answers = futures::future::join_all(asked).await.into_iter().flatten().flatten();
        let later = answers.map(|(record, _)| record).max_by_key(|it| it.revision);
        if let Some(record) = later.as_ref().filter(|_| self.record(&id).is_some()) {
            self.change(record, Some).await?;
            kept.record = record.clone();
        }
        self.stand_by(&kept).await?;
        if may_retry || later.is_some() { self.catch_up(&kept, &[]).await } else { Ok(()) }
    }

    pub(crate) async fn run(self: Arc<Self>) {
        for period in (0..RETRY_PERIODS).cycle() {
            for kept in self.kept().await.unwrap_or_default() {
                if let Err(error) = self.follow(kept, period == 0).await {
                    tracing::warn!("{error}");
                }
            }
            tokio::time::sleep(PERIOD).await;
        }
    }
}
