//! Keeps the node's channels as its configuration declares them.
//!
//! A restart decides nothing: a window or a number of copies is signed only when the file has
//! changed it, as the channel may have been given another since.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::PathBuf,
    sync::Arc,
    time::Duration,
};

use derive_new::new;
use hindcast_proto::basics::{
    id::ChannelId,
    link::{Link, Scope},
    units::Length,
};
use hindcast_proto::records::parity::Choice;
use hindcast_storage::{Role, Store};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;

use super::{join::Joiner, publishers::Publishers};
use crate::{
    api,
    base::{
        config::{Config, Declared},
        error::{Error, Result},
        folder,
        tasks::blocking,
    },
    channel::Channel,
    ingest::{self, Ingest},
    membership::{Channels, Directory, Enrolment, Parting},
    net,
};

/// Lists the channels that a configuration brought here, so that it can take them away again.
const FILE: &str = "declared";
/// Has the settings that the configuration last named for each channel that it publishes.
const SETTINGS_FILE: &str = "declared.json";
const RETRY: Duration = Duration::from_secs(2);

#[derive(Clone)]
enum Wish {
    Publish(Box<api::Publish>),
    Join(api::Join),
    /// From `--join`, which stays joined when a later start leaves it out.
    Flag(String),
}

#[derive(Clone)]
struct Entry {
    wish: Wish,
    /// The channel, or why the wish is not met yet.
    outcome: std::result::Result<ChannelId, String>,
}

/// What a configuration says of a channel's settings.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
struct Named {
    window_ms: Option<u64>,
    replicas: Option<u8>,
    parity: Option<Choice>,
    parity_after_ms: Option<u64>,
    monitor: Option<bool>,
    is_public: bool,
}

impl Wish {
    fn hash(&self) -> [u8; 32] {
        let value = match self {
            Self::Publish(request) => serde_json::json!(request),
            Self::Join(request) => serde_json::json!(request),
            Self::Flag(channel) => serde_json::json!(channel),
        };
        blake3::hash(value.to_string().as_bytes()).into()
    }

    fn label(&self) -> String {
        let joining = |channel: &str| format!("joining `{:.80}`", Link::shown(channel));
        match self {
            Self::Publish(request) => format!("publishing `{}`", request.name),
            Self::Join(api::Join { channel, .. }) | Self::Flag(channel) => joining(channel),
        }
    }

    /// How the file records that it brought a channel.
    fn line(&self, id: &ChannelId) -> Option<String> {
        match self {
            Self::Publish(_) => Some(format!("publish {id}")),
            Self::Join(_) => Some(format!("join {id}")),
            Self::Flag(_) => None,
        }
    }

    async fn fulfil(&self, declarations: &Arc<Declarations>) -> Result<ChannelId> {
        let (text, no_record) = match self {
            Self::Publish(request) => return Ok(declarations.publish(request).await?.id),
            Self::Join(request) => (&request.channel, request.no_record),
            Self::Flag(channel) => (channel, false),
        };
        if let Some(link) = net::as_link(text)?.filter(|it| it.scope == Scope::All) {
            return declarations
                .publishers
                .join(text, no_record, false)
                .await
                .map(|_| link.channel);
        }
        let role = if no_record { Role::Viewer } else { Role::Recorder };
        Ok(declarations.joiner.join(text, role).await?.id)
    }
}

#[derive(new)]
pub(crate) struct Declarations {
    store: Arc<Store>,
    data: PathBuf,
    channels: Arc<Channels>,
    enrolment: Arc<Enrolment>,
    directory: Arc<Directory>,
    ingest: Arc<Ingest>,
    joiner: Arc<Joiner>,
    publishers: Arc<Publishers>,
    /// There is a configuration, so what it does not name is to be given up.
    #[new(default)]
    is_whole: Mutex<bool>,
    /// The channels that an earlier configuration brought, while there is none.
    #[new(default)]
    orphans: Mutex<Vec<String>>,
    /// By the channel's name.
    #[new(default)]
    named: Mutex<BTreeMap<String, Named>>,
    /// By a hash of the wish, so that a reload leaves alone what it does not change.
    #[new(default)]
    entries: Mutex<BTreeMap<[u8; 32], Entry>>,
    /// The keys that a reload changed, and that take a restart.
    #[new(default)]
    unapplied: Mutex<Vec<&'static str>>,
    #[new(default)]
    changed: Notify,
}

impl Declarations {
    pub(crate) fn set(&self, config: &Config) {
        let Declared { publish, join, .. } = config.declared.clone().unwrap_or_default();
        let wishes = (publish.into_iter().map(|it| Wish::Publish(it.into())))
            .chain(join.into_iter().map(Wish::Join))
            .chain(config.join.iter().cloned().map(Wish::Flag))
            .filter(|wish| !matches!(wish, Wish::Join(api::Join { channel, .. }) | Wish::Flag(channel) if Scope::of(channel) == Some(Scope::Lineup)));
        let mut entries = self.entries.lock();
        let entry = |wish: Wish| {
            let (hash, outcome) = (wish.hash(), Err(format!("{} has not finished", wish.label())));
            (hash, entries.get(&hash).cloned().unwrap_or(Entry { wish, outcome }))
        };
        *entries = wishes.map(entry).collect();
        *self.is_whole.lock() = config.declared.is_some();
        self.changed.notify_one();
    }

    pub(crate) fn note_unapplied(&self, keys: &[&'static str]) {
        *self.unapplied.lock() = keys.into();
    }

    /// What is declared and not yet so.
    pub(crate) fn unmet(&self) -> Vec<String> {
        self.entries.lock().values().filter_map(|entry| entry.outcome.clone().err()).collect()
    }

    /// A line for each channel that is as declared, and whether all are.
    fn met(&self) -> (Vec<String>, bool) {
        let entries = self.entries.lock();
        let line = |entry: &Entry| entry.wish.line(entry.outcome.as_ref().ok()?);
        (entries.values().filter_map(line).collect(), entries.values().all(|it| it.outcome.is_ok()))
    }

    fn has(&self, id: &ChannelId) -> bool {
        self.entries.lock().values().any(|entry| entry.outcome == Ok(*id))
    }

    /// Publishes with only those settings that have changed in the configuration.
    async fn publish(self: &Arc<Self>, request: &api::Publish) -> Result<Arc<Channel>> {
        let now = Named {
            window_ms: request.window_ms,
            replicas: request.replicas,
            parity: request.parity,
            parity_after_ms: request.parity_after_ms,
            monitor: request.monitor,
            is_public: request.is_public() == Some(true),
        };
        let here = self.directory.joined(&request.name).ok();
        let was_published = here.as_ref().is_some_and(|it| {
            it.feed().as_ref().is_some_and(|feed| crate::ingest::is_named(feed, request))
        });
        let last = self.named.lock().get(&request.name).copied();
        // A standby that is new to a channel has no say in it, and a feed that runs here had its say.
        let last = last.or((was_published || request.key.is_some()).then_some(now));
        let mut changes = request.clone();
        if let Some(last) = last.filter(|_| here.is_some() || request.key.is_some()) {
            changes.window_ms = now.window_ms.filter(|_| now.window_ms != last.window_ms);
            changes.replicas = now.replicas.filter(|_| now.replicas != last.replicas);
            changes.parity = now.parity.filter(|_| now.parity != last.parity);
            changes.parity_after_ms =
                now.parity_after_ms.filter(|_| now.parity_after_ms != last.parity_after_ms);
            changes.monitor = now.monitor.filter(|_| now.monitor != last.monitor);
            changes.public = now.is_public && !last.is_public;
            changes.closed |= last.is_public && !now.is_public;
        }
        let channel = self.ingest.publish(&changes).await?.channel;
        self.named.lock().insert(request.name.clone(), now);
        Ok(channel)
    }

    /// Where the configuration and the channels differ.
    pub(crate) fn differences(&self) -> Vec<String> {
        let mut lines = Vec::new();
        for entry in self.entries.lock().clone().into_values() {
            let (Wish::Publish(wish), Ok(id)) = (entry.wish, entry.outcome) else { continue };
            let Some(settings) = self.channels.get(&id).map(|it| it.state().settings()) else {
                continue;
            };
            let mut differ = |key: &str, named: String, is: String| {
                lines.push(format!(
                    "the configuration gives `{}` {key} = {named}, but the channel has {is}; change the \
                     file to match, or publish with --{key} {named} to change the channel",
                    wish.name
                ));
            };
            if let Some(named) = wish.window_ms.filter(|it| *it != settings.window_ms) {
                differ("window", Length(named).to_string(), Length(settings.window_ms).to_string());
            }
            if let Some(named) = wish.replicas.filter(|it| *it != settings.replicas) {
                differ("replicas", named.to_string(), settings.replicas.to_string());
            }
            let parity = Choice(settings.sharding.map(|it| it.parity));
            if let Some(named) = wish.parity.filter(|it| *it != parity) {
                differ("parity", named.into(), parity.into());
            }
        }
        let orphans = self.orphans.lock().clone();
        let names: BTreeSet<String> =
            orphans.iter().filter_map(|it| Some(self.brought(it)?.name.clone())).collect();
        lines.extend(names.iter().map(|name| {
            format!(
                "`{name}` came from a configuration that is now empty or not given; it stays as it is"
            )
        }));
        let unapplied = |key| format!("the change to `{key}` is not in force; restart the node");
        lines.extend(self.unapplied.lock().iter().map(unapplied));
        lines
    }

    /// The channel that a line of the file names.
    fn brought(&self, line: &str) -> Option<Arc<Channel>> {
        self.channels.get(&line.split_once(' ')?.1.parse().ok()?)
    }

    /// Returns the line for what it brought, as a reload may have taken the wish away meanwhile.
    async fn attempt(self: &Arc<Self>, hash: [u8; 32], wish: Wish) -> Option<String> {
        let outcome = wish.fulfil(self).await.map_err(|error| format!("{}: {error}", wish.label()));
        if let Some(entry) = self.entries.lock().get_mut(&hash) {
            if let (Err(problem), true) = (&outcome, outcome != entry.outcome) {
                tracing::warn!("{problem}; will keep trying");
            }
            entry.outcome = outcome.clone();
        }
        wish.line(&outcome.ok()?)
    }

    async fn give_up(&self, line: &str) -> Result<()> {
        let (kind, id) = line.split_once(' ').unwrap_or_default();
        if let Ok(id) = id.parse()
            && self.publishers.leave(&id).await?
        {
            return Ok(());
        }
        let Some(channel) = self.brought(line) else { return Ok(()) };
        tracing::info!(channel = channel.name, "no longer declared to {kind}");
        match kind {
            "publish" => self.ingest.unpublish(&channel).await,
            _ if self.has(&channel.id) || !channel.is_stored() => Ok(()),
            _ => self.enrolment.leave(&channel, Parting::Undeclared).await,
        }
    }

    async fn save(&self, name: &str, bytes: Vec<u8>) {
        let (store, path) = (self.store.clone(), self.data.join(name));
        if let Err(error) = blocking(move || store.records().write(&path, &bytes)).await {
            tracing::error!("{error}");
        }
    }

    pub(crate) async fn run(self: Arc<Self>) {
        let (path, declarations) = (self.data.join(FILE), &*self);
        let records = self.store.records();
        let text = records.read(&path, |bytes| String::from_utf8(bytes.into()).ok());
        let text = text.ok().flatten().unwrap_or_default();
        let mut named: BTreeMap<String, Named> =
            folder::mend_json(records, &self.data.join(SETTINGS_FILE)).unwrap_or_default();
        declarations.named.lock().clone_from(&named);
        let mut saved: Vec<String> = text.lines().map(String::from).collect();
        loop {
            let entries = declarations.entries.lock().clone();
            let unmet = entries.into_iter().filter(|(_, entry)| entry.outcome.is_err());
            let attempts = unmet.map(|(hash, entry)| self.attempt(hash, entry.wish));
            let brought = futures::future::join_all(attempts).await.into_iter().flatten();
            let known: BTreeSet<String> = saved.iter().cloned().chain(brought).collect();

            // Until all are met, any of them could turn out to mean a channel that seems to be dropped.
            let (mut lines, is_complete) = declarations.met();
            let is_whole = *declarations.is_whole.lock();
            let dropped: Vec<String> =
                known.into_iter().filter(|line| !lines.contains(line)).collect();
            *declarations.orphans.lock() = if is_whole { Vec::new() } else { dropped.clone() };
            for line in &dropped {
                if !is_complete || !is_whole {
                    lines.push(line.clone());
                } else if let Err(error) = self.give_up(line).await {
                    tracing::warn!("{error}");
                }
            }
            lines.sort();
            if lines != saved {
                self.save(
                    FILE,
                    lines.iter().map(|it| format!("{it}\n")).collect::<String>().into(),
                )
                .await;
                saved = lines;
            }
            let now_named = declarations.named.lock().clone();
            if now_named != named {
                self.save(SETTINGS_FILE, serde_json::to_vec_pretty(&now_named).unwrap_or_default())
                    .await;
                named = now_named;
            }
            match is_complete {
                true => declarations.changed.notified().await,
                false => drop(tokio::time::timeout(RETRY, declarations.changed.notified()).await),
            }
        }
    }
}

impl Config {
    /// Finds the mistakes in the settings and in what is declared.
    pub(crate) fn check_declared(&self) -> Result<()> {
        self.check_settings()?;
        for request in self.declared.iter().flat_map(|it| &it.publish) {
            ingest::check(request).map_err(|error| {
                Error::Invalid(format!("the channel `{}`: {error}", request.name))
            })?;
        }
        self.declared.iter().flat_map(|it| &it.lineups).try_for_each(super::lineup::check)?;
        Ok(Store::check(&self.data, self.payloads)?)
    }
}
