//! The PPSP tracker: its users, and its answers from registered peers and from the DHT.

use std::{
    collections::BTreeMap,
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use data_encoding::HEXLOWER;
use futures::{FutureExt, future::select_ok};
use hindcast_proto::{
    header::Header,
    id::{ChannelId, DhtKey},
    ppsp::{self, PeerInfo, Request, Status},
};
use libp2p::PeerId;
use parking_lot::Mutex;
use tokio::{sync::Semaphore, time::timeout};

use crate::{
    Config, api,
    channel::Channel,
    clock::uptime,
    directory,
    error::{Error, Result, blocking},
    folder,
    hub::Hub,
    net, vod,
};

/// Has a hash of each user's token.
const FILE: &str = "ppsp-users.json";
const USERS: usize = 4096;
const LOOKUPS: usize = 32;
/// The DHT's first answers come in milliseconds, and its last can take many seconds.
const LOOKUP_TIME: Duration = Duration::from_secs(1);

type Users = BTreeMap<String, String>;

pub(crate) struct Tracker {
    peers: Mutex<ppsp::Tracker>,
    lookups: Semaphore,
    saving: Mutex<()>,
}

/// What a swarm's id means to Hindcast.
pub(crate) enum Subject {
    Item(Arc<vod::Item>),
    Channel(Arc<Channel>),
}

impl Tracker {
    pub(crate) fn new(config: &Config) -> Self {
        let peers = Mutex::new(ppsp::Tracker::new(config.ppsp_timeout.as_millis() as u64));
        Self { peers, lookups: Semaphore::new(LOOKUPS), saving: Mutex::new(()) }
    }
}

/// Mends the file of users, if that is damaged.
pub(crate) fn resume(hub: &Hub) {
    if let Err(error) = folder::mend_json::<Users>(hub.store.records(), &hub.config.data.join(FILE))
    {
        tracing::error!("{error}");
    }
}

pub(crate) async fn users(hub: &Hub) -> Result<Users> {
    let path = hub.config.data.join(FILE);
    blocking(move || folder::read_json(&path)).await
}

/// Gives a user a new token, or with `false` takes the user away. Either way its peers are forgotten.
pub(crate) async fn enrol(
    hub: Arc<Hub>,
    user: String,
    is_welcome: bool,
) -> Result<api::TrackerUser> {
    if !(1..=64).contains(&user.len())
        || !user.chars().all(|c| c.is_ascii_alphanumeric() || "-_.@".contains(c))
    {
        return Err(Error::Invalid("a user's name is up to 64 of a-z, A-Z, 0-9 and -_.@".into()));
    }
    blocking(move || {
        let (path, _in_order) = (hub.config.data.join(FILE), hub.tracker.saving.lock());
        let (mut users, token): (Users, _) = (
            folder::read_json(&path)?,
            is_welcome.then(|| HEXLOWER.encode(&rand::random::<[u8; 24]>())),
        );
        if users.remove(&user).is_none() && !is_welcome {
            return Err(Error::NotFound("there is no such user; see `hindcast ppsp list`".into()));
        }
        users.extend(
            token.iter().map(|token| (user.clone(), blake3::hash(token.as_bytes()).to_string())),
        );
        if users.len() > USERS {
            return Err(Error::Conflict(format!("a tracker has {USERS} users; remove one")));
        }
        hub.store.records().write(&path, &serde_json::to_vec_pretty(&users).unwrap_or_default())?;
        hub.tracker.peers.lock().expel(&user);
        Ok(api::TrackerUser { user, token })
    })
    .await
}

/// The open item or channel with an id, here or on the network.
pub(crate) async fn subject(hub: &Arc<Hub>, id: ChannelId) -> Result<Subject> {
    let text = id.to_string();
    let found = match (hub.library.get(&id), hub.channel(&id)) {
        (Some(item), _) => Subject::Item(item),
        (_, Some(_)) => Subject::Channel(directory::open(hub, &text).await?),
        _ => {
            // A refusal is an answer too, so it ends the other search.
            let settle = |it| {
                if let Err(Error::NotFound(why)) = it { Err(Error::NotFound(why)) } else { Ok(it) }
            };
            let item = vod::open(hub, &text).map(|it| settle(it.map(Subject::Item))).boxed();
            let channel =
                directory::open(hub, &text).map(|it| settle(it.map(Subject::Channel))).boxed();
            select_ok([item, channel]).await?.0?
        }
    };
    match &found {
        Subject::Item(item) if item.id != id => {
            Err(Error::NotFound(format!("that item was replaced by {}", item.id)))
        }
        Subject::Item(item) => item.check_public().map(|()| found),
        Subject::Channel(it) if it.gate.is_closed() => Err(Error::Forbidden(
            "the channel is closed, so it goes only to nodes with a grant".into(),
        )),
        Subject::Channel(_) => Ok(found),
    }
}

/// The header of a channel's chunk.
pub(crate) fn header(channel: &Channel, number: u64) -> Option<Header> {
    channel
        .state()
        .timeline()
        .starting(0..u64::MAX)
        .rfind(|it| it.seq == number)
        .map(|it| (**it).clone())
}

pub(crate) async fn answer(
    hub: &Arc<Hub>,
    request: &Request,
    from: IpAddr,
) -> std::result::Result<Option<(String, Vec<PeerInfo>)>, Status> {
    let users = users(hub)
        .await
        .inspect_err(|error| tracing::error!("{error}"))
        .map_err(|_| Status::InternalError)?;
    let known = users.get(&request.user).and_then(|hash| blake3::Hash::from_hex(hash).ok());
    (known == Some(blake3::hash(request.token.as_bytes())))
        .then_some(())
        .ok_or(Status::AuthenticationRequired)?;
    let is_closed = |swarm: &&str| {
        swarm.parse().ok().and_then(|id| hub.gate(&id)).is_some_and(|it| it.is_closed())
    };
    if request.swarms().iter().any(is_closed) {
        return Err(Status::Forbidden);
    }
    let mut peers = hub.tracker.peers.lock().handle(request, from, uptime())?;
    let Some((swarm, chunk)) = request.wanted() else { return Ok(None) };
    if let Ok(id) = swarm.parse() {
        let _looking = hub.tracker.lookups.try_acquire().map_err(|_| Status::Overloaded)?;
        match subject(hub, id).await {
            Ok(subject) => peers.get_or_insert_default().extend(nodes(hub, &subject, chunk).await),
            Err(Error::Forbidden(_)) => return Err(Status::Forbidden),
            Err(Error::Unavailable(_)) => return Err(Status::Overloaded),
            Err(_) => {}
        }
    }
    let peers = peers.filter(|it| chunk.is_none() || !it.is_empty()).ok_or(Status::NotFound)?;
    Ok(Some((swarm.into(), peers)))
}

async fn providers(hub: &Hub, key: DhtKey) -> Vec<PeerId> {
    let (mut found, mut all) = (hub.net.find_providers(key).await, Vec::new());
    let collect = async {
        while found.recv_many(&mut all, ppsp::PEERS_LISTED).await > 0
            && all.len() < ppsp::PEERS_LISTED
        {}
    };
    let _ = timeout(LOOKUP_TIME, collect).await;
    all
}

/// This node, which fetches any chunk for an HTTP client, and the nodes that hold it.
async fn nodes(hub: &Hub, subject: &Subject, chunk: Option<u64>) -> Vec<PeerInfo> {
    let mut nodes = match (subject, chunk) {
        (Subject::Item(item), None) => providers(hub, item.id.roster_key()).await,
        (Subject::Channel(channel), None) => providers(hub, channel.id.roster_key()).await,
        (Subject::Item(item), Some(unit)) => {
            if unit >= item.layout.units() as u64
                || vod::unit_problem(item, unit as usize, 1).await.is_err()
            {
                return Vec::new();
            }
            vod::survey(hub, item, providers(hub, item.id.roster_key()).await).await;
            item.holders(hub, unit as usize).iter().map(net::peer_id).collect()
        }
        (Subject::Channel(channel), Some(number)) => {
            let Some(header) = header(channel, number) else { return Vec::new() };
            let slice_ms = channel.state().settings().slice_of(header.start_ms);
            providers(hub, channel.id.slice_key(slice_ms)).await
        }
    };
    nodes.retain(|peer| *peer != hub.net.local);
    nodes.sort();
    nodes.dedup();
    let own = vod::torrent::own_urls(hub)
        .into_iter()
        .filter_map(|url| url.strip_prefix("http://")?.parse::<SocketAddr>().ok());
    let own = PeerInfo {
        id: hub.net.local.to_string(),
        kind: "http",
        addresses: own.map(|it| (it.ip(), it.port())).collect(),
    };
    let other = |peer: PeerId| {
        let mut addresses: Vec<_> =
            hub.net.peers().addresses(&peer).iter().filter_map(net::socket).collect();
        addresses.sort();
        addresses.dedup();
        PeerInfo { id: peer.to_string(), kind: "libp2p", addresses }
    };
    [own].into_iter().chain(nodes.into_iter().map(other)).take(ppsp::PEERS_LISTED).collect()
}
