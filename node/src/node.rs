//! Starting and stopping a node.

use std::{
    net::SocketAddr,
    sync::{Arc, atomic::AtomicU64},
    time::Duration,
};

use hindcast_storage::{Limits, Store, write_private};
use tokio::{net::TcpListener, time::timeout};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use crate::{
    Config, Endpoint, access, declared,
    error::{Error, Result, blocking},
    feeds, folder, http,
    hub::Hub,
    ingest,
    net::{self, Driver},
    replay::Fetcher,
    resume, serve, shelf,
    throttle::Throttle,
    tracker::{self, Tracker},
    usage::{self, Usage},
    vod,
};

/// The steps of a stop, which together stay under 5 s.
const FEEDS_DEADLINE: Duration = Duration::from_millis(1000);
const LAST_PULLS: Duration = Duration::from_millis(700);
const TASKS_DEADLINE: Duration = Duration::from_millis(1500);

/// A running node. Dropping it stops it abruptly; [`Node::shutdown`] does so in good order.
pub struct Node {
    hub: Arc<Hub>,
}

impl Node {
    /// Opens the data folder, binds the ports and resumes the node's channels.
    pub async fn start(config: Config) -> Result<Self> {
        config.check_quota()?;
        let store = Arc::new(open_store(&config).await?);
        if Endpoint::retract(&config.data) {
            let killed = store.clone();
            blocking(move || killed.sync()).await.unwrap_or_else(|error| tracing::warn!("{error}"));
        }
        let key = folder::identity(store.records(), &config.data)?;
        let token = folder::token(store.records(), &config.data, folder::TOKEN)?;
        let viewing_token = folder::token(store.records(), &config.data, folder::VIEWING_TOKEN)?;
        let remembered = std::fs::read(config.data.join(folder::PEERS)).unwrap_or_default();
        let remembered = String::from_utf8_lossy(&remembered).into_owned();
        let (driver, net, events) = Driver::bind(key, &config, &remembered).await?;
        let refused = |error| Error::bind(&config.http, &error, "--http");
        let listener = TcpListener::bind(&config.http).await.map_err(refused)?;
        let bound = listener.local_addr().map_err(refused)?;

        let hub = Arc::new(Hub {
            endpoint: Endpoint::new(&base_url(bound), &token),
            viewing_token,
            declarations: Default::default(),
            unapplied: Default::default(),
            metrics: Default::default(),
            node: net::node_id(&net.local).expect("the identity is an Ed25519 key"),
            upload: Throttle::new(config.max_upload),
            download: Throttle::new(config.max_download),
            library: Default::default(),
            feeds: Default::default(),
            tracker: Tracker::new(&config),
            usage: Usage::new(&config.data, store.clone()),
            fetcher: Fetcher::new(config.cache_bytes),
            lanes: crate::transfer::Lanes::new(net.clone()),
            ranges: Default::default(),
            uplink: Default::default(),
            is_loopback: bound.ip().is_loopback(),
            config,
            net,
            store,
            channels: Default::default(),
            admin: Default::default(),
            making_room: Default::default(),
            shelf: Default::default(),
            directory: Default::default(),
            playlists: Default::default(),
            watches: Default::default(),
            uploaded_bytes: AtomicU64::new(0),
            downloaded_bytes: AtomicU64::new(0),
            tasks: TaskTracker::new(),
            stop: CancellationToken::new(),
        });
        let node = Self { hub: hub.clone() };
        hub.tasks.spawn(driver.run(hub.stop.clone()));
        hub.spawn(&hub.stop, serve::run(hub.clone(), events));
        access::restore(&hub)?;
        resume::channels(&hub).await?;
        vod::resume(&hub).await?;
        feeds::resume(&hub);
        tracker::resume(&hub);
        hub.store.records().findings().iter().for_each(|finding| tracing::warn!("{finding}"));
        hub.spawn(&hub.stop, resume::keep_trying(hub.clone()));
        hub.spawn(&hub.stop, shelf::run(hub.clone()));
        hub.spawn(&hub.stop, usage::run(hub.clone()));
        take_grants(&hub, &hub.config).await;
        hub.declarations.set(&hub.config);
        hub.spawn(&hub.stop, declared::run(hub.clone()));
        hub.spawn(&hub.stop, remember_peers(hub.clone(), remembered));
        hub.spawn(&hub.stop, http::serve(hub.clone(), listener));
        if let Err(error) = hub.endpoint.advertise(&hub.config.data) {
            tracing::warn!("for now, commands reach this node only with --node: {error}");
            hub.spawn(&hub.stop, advertise_later(hub.clone()));
        }
        Ok(node)
    }

    /// How to reach the node's HTTP API.
    pub fn endpoint(&self) -> Endpoint {
        self.hub.endpoint.clone()
    }

    /// Takes the declared channels, the grants, the rates and the allowed peers of a new
    /// configuration. Returns the keys of the other changes, which take a restart.
    pub async fn reload(&self, config: &Config) -> Vec<&'static str> {
        let (hub, old) = (&self.hub, &self.hub.config);
        take_grants(hub, config).await;
        hub.declarations.set(config);
        hub.upload.set_rate(config.max_upload);
        hub.download.set_rate(config.max_download);
        let is_same_kind = config.allowed_peers.is_empty() == old.allowed_peers.is_empty();
        if is_same_kind {
            hub.net.allow(config.allowed_peers.clone()).await;
        }
        let keys = old.fixed_differences(config);
        hub.unapplied.lock().clone_from(&keys);
        keys
    }

    /// Whether the node's main task answers.
    pub async fn is_healthy(&self) -> bool {
        self.hub.net.is_running().await
    }

    /// Closes each feed's open segment, gives recorders a moment to pull it, and stops.
    pub async fn shutdown(self) {
        let hub = &self.hub;
        Endpoint::retract(&hub.config.data);
        let channels = hub.all_channels();
        let was_feeding =
            channels.iter().any(|channel| channel.feed().is_some_and(|feed| feed.is_leading()));
        let feeds = futures::future::join_all(channels.iter().map(|channel| ingest::stop(channel)));
        let _ = timeout(FEEDS_DEADLINE, feeds).await;
        if was_feeding && !hub.net.peers().connected().is_empty() {
            tokio::time::sleep(LAST_PULLS).await;
        }
        save_peers(hub, "").await;
        hub.stop.cancel();
        hub.tasks.close();
        let flushed = futures::future::join_all(channels.iter().map(|channel| channel.flush()));
        let _ = timeout(TASKS_DEADLINE, async {
            tokio::join!(hub.tasks.wait(), flushed, hub.usage.save())
        })
        .await;
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.hub.stop.cancel();
    }
}

/// A grant that has expired since it was configured must not keep the other channels from running.
async fn take_grants(hub: &Hub, config: &Config) {
    for grant in &config.grants {
        if let Err(error) = access::accept(hub, grant).await {
            tracing::warn!("--grant: {error}");
        }
    }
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
async fn advertise_later(hub: Arc<Hub>) {
    let mut tick = crate::every(Duration::from_secs(1));
    loop {
        tick.tick().await;
        let hub = hub.clone();
        if blocking(move || hub.endpoint.advertise(&hub.config.data)).await.is_ok() {
            return;
        }
    }
}

async fn remember_peers(hub: Arc<Hub>, mut saved: String) {
    let mut tick = crate::every(Duration::from_secs(1));
    loop {
        tick.tick().await;
        saved = save_peers(&hub, &saved).await;
    }
}

/// Writes the known peers unless they are as `saved`, and returns them.
async fn save_peers(hub: &Hub, saved: &str) -> String {
    let (text, path) = (hub.net.peers().to_text(), hub.config.data.join(folder::PEERS));
    if text != saved {
        let bytes = text.clone().into_bytes();
        if let Err(error) = blocking(move || write_private(&path, &bytes)).await {
            tracing::warn!("peers will not be remembered: {error}");
        }
    }
    text
}
