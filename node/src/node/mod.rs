//! Starting and stopping a node.

mod parts;

use std::{
    net::SocketAddr,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use hindcast_storage::{Limits, Store, write_private};
use parts::Parts;
use tokio::{net::TcpListener, time::timeout};

use crate::{
    access::Viewers,
    base::{
        config::Config,
        error::{Error, Result},
        folder::{self, Endpoint},
        tasks::{Tasks, blocking, every},
    },
    catalogue::Site,
    channel::Policy,
    http::{self, Shortcut},
    ingest::Door,
    net::{self, Driver, Net},
};

/// A node answers HTTP after this long, even if it has not opened all its channels and items.
const OPENING: Duration = Duration::from_secs(2);
/// The steps of a stop, which together stay under 5 s.
const FEEDS_DEADLINE: Duration = Duration::from_millis(1000);
const LAST_PULLS: Duration = Duration::from_millis(700);
const PEERS_DEADLINE: Duration = Duration::from_millis(1000);
const TASKS_DEADLINE: Duration = Duration::from_millis(1500);

/// A running node. Dropping it stops it abruptly; [`Node::shutdown`] does so in good order.
pub struct Node {
    config: Config,
    tasks: Tasks,
    net: Net,
    site: Arc<Site>,
    parts: Arc<Parts>,
    shortcut: Shortcut,
}

impl Config {
    /// Finds the mistakes that can be found without starting.
    pub fn check(&self) -> Result<()> {
        self.check_declared()?;
        http::Tls::load(self).map(drop)
    }
}

impl Node {
    /// Opens the data folder, binds the ports and resumes the node's channels.
    pub async fn start(config: Config) -> Result<Self> {
        config.check_settings()?;
        net::warm_up();
        let tls = http::Tls::load(&config)?;
        config.data_mark.iter().try_for_each(|it| folder::check_mark(it, &config.data))?;
        let store = Arc::new(open_store(&config).await?);
        let key = folder::identity(store.records(), &config.data)?;
        let name = key.public().to_peer_id().to_string();
        if let Some(mark) = &config.data_mark {
            folder::write_mark(mark, &config.data)
                .unwrap_or_else(|error| tracing::warn!("--data-mark: {error}"));
        }
        declare_disks(&store, &name, &config).await?;
        let policy = Arc::new(Policy::new(&config, config.bucket(&name)?));
        if Endpoint::retract(&config.data) {
            let killed = store.clone();
            blocking(move || killed.sync()).await.unwrap_or_else(|error| tracing::warn!("{error}"));
        }
        let signing_key = folder::signing_key(&key)?;
        let token = folder::token(store.records(), &config.data, folder::TOKEN)?;
        let viewing_token = folder::token(store.records(), &config.data, folder::VIEWING_TOKEN)?;
        let remembered = std::fs::read(config.data.join(folder::PEERS)).unwrap_or_default();
        let remembered = String::from_utf8_lossy(&remembered).into_owned();
        let tasks = Tasks::default();
        let (driver, net, events) = Driver::bind(key, &config, &remembered, tasks.clone()).await?;
        if store.is_upgraded() {
            net.peers().trust_remembered();
        }
        let refused = |error| Error::bind(&config.http, &error, "--http");
        let listener = TcpListener::bind(&config.http).await.map_err(refused)?;
        let bound = listener.local_addr().map_err(refused)?;
        let (door, encoders) = Door::bind(config.rtmp.as_deref()).await?;

        let site = Arc::new(Site {
            net: net.clone(),
            endpoint: Endpoint::new(&base_url(bound), &token),
            viewing_token,
            viewers: Viewers::open(store.clone())?.into(),
            address: config.http.clone(),
            is_loopback: bound.ip().is_loopback(),
            allowed_hosts: config.allowed_hosts.clone(),
            allowed_origins: config.allowed_origins.clone(),
            open_playback: config.open_playback,
        });
        tasks.spawn_to_end(driver.run(tasks.clone()));
        let (parts, routes) =
            Parts::build(&config, &tasks, (&net, signing_key), (&store, policy), &site, &door);
        let shortcut = Shortcut(http::routes(&site, parts.opening.clone(), routes));
        let node = Self { config, tasks, net, site, parts: parts.into(), shortcut };

        let Self { config, tasks, net, site, parts, shortcut } = &node;
        let folders = parts.list()?;
        tasks.spawn(parts.server.clone().run(events));
        parts.declarations.set(config);
        parts.declared_lineups.set(config);
        let (resuming, group, grants) = (parts.clone(), tasks.clone(), config.grants.clone());
        let resumed = tasks.spawn_watched(async move {
            resuming.resume(folders, &group).await;
            accept(&resuming, &grants).await;
            group.spawn(resuming.declarations.clone().run());
            group.spawn(resuming.declared_lineups.clone().run());
        });
        let _ = timeout(OPENING, resumed).await;
        encoders.into_iter().for_each(|listener| tasks.spawn(door.clone().serve(listener)));
        tasks.spawn(remember_peers(net.clone(), config.data.clone(), remembered));
        tasks.spawn(http::serve(shortcut.0.clone(), (listener, tls), tasks.clone()));
        if let Err(error) = site.endpoint.advertise(&config.data) {
            tracing::warn!("for now, commands reach this node only with --node: {error}");
            tasks.spawn(advertise_later(site.endpoint.clone(), config.data.clone()));
        }
        Ok(node)
    }

    /// How to reach the node's HTTP API.
    pub fn endpoint(&self) -> Endpoint {
        self.site.endpoint.clone()
    }

    pub fn shortcut(&self) -> Shortcut {
        self.shortcut.clone()
    }

    /// Takes the declared channels, the grants, the disks, the rates and the allowed peers of a new
    /// configuration. Returns the keys of the other changes, which take a restart.
    pub async fn reload(&self, config: &Config) -> Vec<&'static str> {
        let Self { config: old, net, parts, .. } = self;
        accept(parts, &config.grants).await;
        declare_disks(&parts.store, &net.local.to_string(), config)
            .await
            .unwrap_or_else(|error| tracing::error!("{error}"));
        parts.declarations.set(config);
        parts.declared_lineups.set(config);
        parts.traffic.repair.set_rate(Some(config.repair_rate));
        parts.traffic.upload.set_rate(config.max_upload);
        parts.traffic.download.set_rate(config.max_download);
        let is_same_kind = config.allowed_peers.is_empty() == old.allowed_peers.is_empty();
        if is_same_kind {
            net.allow(config.allowed_peers.clone()).await;
        }
        let keys = old.fixed_differences(config);
        parts.declarations.note_unapplied(&keys);
        keys
    }

    /// Whether the node's main task answers.
    pub async fn is_healthy(&self) -> bool {
        self.net.is_running().await
    }

    /// Closes each feed's open segment, gives recorders a moment to pull it, and stops. It fails if video is lost.
    pub async fn shutdown(self) -> Result<()> {
        let Self { config, tasks, net, parts, .. } = &self;
        Endpoint::retract(&config.data);
        let channels = parts.channels.all();
        let was_feeding = channels.iter().any(|channel| channel.is_leading());
        let feeds = futures::future::join_all(channels.iter().map(|it| parts.ingest.stop(it)));
        let _ = timeout(FEEDS_DEADLINE, feeds).await;
        if was_feeding && !net.peers().connected().is_empty() {
            tokio::time::sleep(LAST_PULLS).await;
        }
        let _ = timeout(PEERS_DEADLINE, save_peers(net, &config.data, "")).await;
        tasks.stop();
        let flushed = futures::future::join_all(channels.iter().map(|channel| channel.flush()));
        let ended = async {
            tokio::join!(tasks.wait(), flushed, parts.usage.save(), parts.bookkeeper.commit())
        };
        let _ = timeout(TASKS_DEADLINE, ended).await;
        match channels.iter().map(|it| it.abandon_unwritten()).sum() {
            0 => Ok(()),
            lost_ms => Err(crate::base::error::Error::Unavailable(format!(
                "{} of new video was in memory alone, as the disk did not take it, and is lost unless another recorder has just fetched it",
                hindcast_proto::basics::units::Length(lost_ms)
            ))),
        }
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.tasks.stop();
    }
}

/// A grant that has expired since it was configured must not keep the other channels from running.
async fn accept(parts: &Parts, grants: &[String]) {
    for grant in grants {
        if let Err(error) = parts.gates.accept(grant).await {
            tracing::warn!("--grant: {error}");
        }
    }
}

async fn declare_disks(store: &Arc<Store>, node: &str, config: &Config) -> Result<()> {
    let (store, node, disks) = (store.clone(), node.to_owned(), config.disks.clone());
    Ok(blocking(move || store.disks().declare(&node, &disks)).await?)
}

/// A command that looks for a running node holds the lock for an instant, so try a few times.
async fn open_store(config: &Config) -> Result<Store> {
    let mut limits = Limits::default();
    (limits.quota_bytes, limits.reserve_bytes) = (config.quota_bytes, config.reserve_bytes);
    for _ in 0..5 {
        match Store::open_as(&config.data, limits, config.payloads) {
            Err(hindcast_storage::Error::InUse(_)) => {
                tokio::time::sleep(Duration::from_millis(50)).await
            }
            opened => return Ok(opened?),
        }
    }
    Ok(Store::open_as(&config.data, limits, config.payloads)?)
}

fn base_url(mut bound: SocketAddr) -> String {
    if bound.ip().is_unspecified() {
        bound.set_ip(if bound.is_ipv4() {
            [127, 0, 0, 1].into()
        } else {
            std::net::Ipv6Addr::LOCALHOST.into()
        });
    }
    format!("http://{bound}")
}

/// A node whose disk is full has video to serve all the same, and may be what frees some room.
async fn advertise_later(endpoint: Endpoint, data: PathBuf) {
    let mut tick = every(Duration::from_secs(1));
    loop {
        tick.tick().await;
        let (endpoint, data) = (endpoint.clone(), data.clone());
        if blocking(move || endpoint.advertise(&data)).await.is_ok() {
            return;
        }
    }
}

async fn remember_peers(net: Net, data: PathBuf, mut saved: String) {
    let mut tick = every(Duration::from_secs(1));
    loop {
        tick.tick().await;
        saved = save_peers(&net, &data, &saved).await;
    }
}

/// Writes the known peers unless they are as `saved`, and returns them.
async fn save_peers(net: &Net, data: &Path, saved: &str) -> String {
    let (text, path) = (net.peers().to_text(), data.join(folder::PEERS));
    if text != saved {
        let bytes = text.clone().into_bytes();
        if let Err(error) = blocking(move || write_private(&path, &bytes)).await {
            tracing::warn!("peers will not be remembered: {error}");
        }
    }
    text
}
