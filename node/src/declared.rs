//! Keeps the node's channels as its configuration declares them.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use hindcast_proto::id::ChannelId;
use hindcast_storage::{Role, write_private};
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::{
    Config, api,
    error::{Result, blocking},
    hub::Hub,
    ingest, membership,
};

/// Lists the channels that a configuration brought here, so that it can take them away again.
const FILE: &str = "declared";
const RETRY: Duration = Duration::from_secs(2);

/// Channels for a node to have. It keeps trying until it has them.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct Declared {
    /// To be the source of. One that is no longer declared is unpublished.
    pub publish: Vec<api::Publish>,
    /// To record or to view. One that is no longer declared is handed over and left.
    pub join: Vec<api::Join>,
}

/// Feeds' URLs and keys are secret.
impl std::fmt::Debug for Declared {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} to publish, {} to join", self.publish.len(), self.join.len())
    }
}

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

#[derive(Default)]
pub(crate) struct Declarations {
    /// By a hash of the wish, so that a reload leaves alone what it does not change.
    entries: Mutex<BTreeMap<[u8; 32], Entry>>,
    changed: Notify,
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
        let joining =
            |channel: &str| format!("joining `{:.76}`", channel.escape_debug().to_string());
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

    async fn fulfil(&self, hub: &Arc<Hub>) -> Result<ChannelId> {
        let channel = match self {
            Self::Publish(request) => ingest::publish(hub, request).await.inspect(|channel| {
                if channel.gate.is_closed() && !request.closed {
                    tracing::warn!(
                        channel = channel.name,
                        "it stays closed, as that cannot be undone; publish under another name"
                    );
                }
            }),
            Self::Join(it) if it.no_record => {
                membership::join(hub, &it.channel, Role::Viewer).await
            }
            Self::Join(api::Join { channel, .. }) | Self::Flag(channel) => {
                membership::join(hub, channel, Role::Recorder).await
            }
        };
        Ok(channel?.id)
    }
}

impl Declarations {
    pub(crate) fn set(&self, config: &Config) {
        let Declared { publish, join } = config.declared.clone().unwrap_or_default();
        let wishes = (publish.into_iter().map(|it| Wish::Publish(it.into())))
            .chain(join.into_iter().map(Wish::Join))
            .chain(config.join.iter().cloned().map(Wish::Flag));
        let mut entries = self.entries.lock();
        let entry = |wish: Wish| {
            let (hash, outcome) = (wish.hash(), Err(format!("{} has not finished", wish.label())));
            (hash, entries.get(&hash).cloned().unwrap_or(Entry { wish, outcome }))
        };
        *entries = wishes.map(entry).collect();
        self.changed.notify_one();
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
}

/// Returns the line for what it brought, as a reload may have taken the wish away meanwhile.
async fn attempt(hub: &Arc<Hub>, hash: [u8; 32], wish: Wish) -> Option<String> {
    let outcome = wish.fulfil(hub).await.map_err(|error| format!("{}: {error}", wish.label()));
    if let Some(entry) = hub.declarations.entries.lock().get_mut(&hash) {
        if let (Err(problem), true) = (&outcome, outcome != entry.outcome) {
            tracing::warn!("{problem}; will keep trying");
        }
        entry.outcome = outcome.clone();
    }
    wish.line(&outcome.ok()?)
}

async fn give_up(hub: &Hub, line: &str) -> Result<()> {
    let (kind, id) = line.split_once(' ').unwrap_or_default();
    let Some(channel) = id.parse().ok().and_then(|id| hub.channel(&id)) else { return Ok(()) };
    tracing::info!(channel = channel.name, "no longer declared to {kind}");
    match kind {
        "publish" => ingest::unpublish(hub, &channel).await,
        _ if hub.declarations.has(&channel.id) || !channel.is_stored() => Ok(()),
        _ => membership::leave(hub, &channel, false).await,
    }
}

pub(crate) async fn run(hub: Arc<Hub>) {
    let (path, declarations) = (hub.config.data.join(FILE), &hub.declarations);
    let text = tokio::fs::read_to_string(&path).await.unwrap_or_default();
    let mut saved: Vec<String> = text.lines().map(String::from).collect();
    loop {
        let entries = declarations.entries.lock().clone();
        let unmet = entries.into_iter().filter(|(_, entry)| entry.outcome.is_err());
        let attempts = unmet.map(|(hash, entry)| attempt(&hub, hash, entry.wish));
        let brought = futures::future::join_all(attempts).await.into_iter().flatten();
        let known: BTreeSet<String> = saved.iter().cloned().chain(brought).collect();

        // Until all are met, any of them could turn out to mean a channel that seems to be dropped.
        let (mut lines, is_complete) = declarations.met();
        for line in known.iter().filter(|line| !lines.contains(line)).collect::<Vec<_>>() {
            if !is_complete || hub.config.declared.is_none() {
                lines.push(line.clone());
            } else if let Err(error) = give_up(&hub, line).await {
                tracing::warn!("{error}");
            }
        }
        lines.sort();
        if lines != saved {
            let (path, text) =
                (path.clone(), lines.iter().map(|it| format!("{it}\n")).collect::<String>());
            if let Err(error) = blocking(move || write_private(&path, text.as_bytes())).await {
                tracing::error!("{error}");
            }
            saved = lines;
        }
        match is_complete {
            true => declarations.changed.notified().await,
            false => drop(tokio::time::timeout(RETRY, declarations.changed.notified()).await),
        }
    }
}
