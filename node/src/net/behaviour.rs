//! The libp2p protocols that a node speaks, and their settings.

use std::{
    convert::Infallible,
    num::{NonZeroU32, NonZeroUsize},
    sync::Arc,
    time::Duration,
};

use hindcast_proto::exchange::wire;
use libp2p::{
    StreamProtocol, Swarm, SwarmBuilder, allow_block_list, autonat, connection_limits,
    core::upgrade::Version,
    dcutr, dns, identify,
    identity::Keypair,
    kad, mdns, noise, ping, relay,
    swarm::{NetworkBehaviour, behaviour::toggle::Toggle},
    tcp, upnp,
};
use parking_lot::Mutex;

use super::{
    BuildError, muxer::Yamux, peers::Peers, providers::Providers, quic::Quic, screen::Screened,
    streams::Streams, tls::Tls,
};
use crate::base::config::Config;

pub(super) const DHT_PROTOCOL: StreamProtocol = StreamProtocol::new(wire::DHT_PROTOCOL);
/// Nodes that keep each provider record. Kademlia's usual 20 makes an announcement several
/// times dearer, and records are only hints.
const RECORD_COPIES: NonZeroUsize = NonZeroUsize::new(8).expect("8 is not 0");
pub(super) const RECORD_LIFE: Duration = Duration::from_secs(6 * 3600);
const DIAL_DEADLINE: Duration = Duration::from_secs(5);
const CONNECTIONS_EACH_WAY: u32 = 512;
const PENDING_CONNECTIONS: u32 = 128;
const CONNECTIONS_PER_PEER: u32 = 8;

#[derive(NetworkBehaviour)]
pub(super) struct Behaviour {
    pub blocked: allow_block_list::Behaviour<allow_block_list::BlockedPeers>,
    pub allowed: Toggle<allow_block_list::Behaviour<allow_block_list::AllowedPeers>>,
    limits: connection_limits::Behaviour,
    pub streams: Streams,
    pub dht: Screened<kad::Behaviour<Providers>>,
    identify: identify::Behaviour,
    ping: ping::Behaviour,
    pub autonat: autonat::Behaviour,
    circuits: relay::client::Behaviour,
    punching: dcutr::Behaviour,
    relay: Toggle<relay::Behaviour>,
    mdns: Toggle<mdns::tokio::Behaviour>,
    upnp: Toggle<upnp::tokio::Behaviour>,
}

pub(super) fn swarm(
    key: Keypair,
    config: &Config,
    peers: &Arc<Mutex<Peers>>,
) -> Result<Swarm<Behaviour>, BuildError> {
    let (tls, muxer) = (Tls::new(&key)?, || Yamux);
    let direct = || -> Result<_, BuildError> {
        let builder = SwarmBuilder::with_existing_identity(key.clone()).with_tokio();
        let security = (|_: &Keypair| Ok::<_, Infallible>(tls.clone()), noise::Config::new);
        let builder = builder.with_tcp(tcp::Config::default(), security, muxer)?;
        Ok(builder.with_other_transport(|_| Quic::new(&tls))?)
    };
    let builder = match direct()?.with_dns() {
        Ok(builder) => builder
            .with_relay_client(noise::Config::new, muxer)?
            .with_behaviour(|key, circuits| behaviour(key, circuits, config, peers))?
            .with_swarm_config(settings)
            .with_connection_timeout(DIAL_DEADLINE)
            .build(),
        // A machine without a resolv.conf can still dial IP addresses.
        Err(_) => direct()?
            .with_dns_config(dns::ResolverConfig::default(), dns::ResolverOpts::default())
            .with_relay_client(noise::Config::new, muxer)?
            .with_behaviour(|key, circuits| behaviour(key, circuits, config, peers))?
            .with_swarm_config(settings)
            .with_connection_timeout(DIAL_DEADLINE)
            .build(),
    };
    Ok(builder)
}

fn settings(config: libp2p::swarm::Config) -> libp2p::swarm::Config {
    // A request then goes out with its protocol's name, which saves a round trip.
    config
        .with_idle_connection_timeout(Duration::from_secs(600))
        .with_substream_upgrade_protocol_override(Version::V1Lazy)
}

fn behaviour(
    key: &Keypair,
    circuits: relay::client::Behaviour,
    config: &Config,
    peers: &Arc<Mutex<Peers>>,
) -> Result<Behaviour, BuildError> {
    let peer = key.public().to_peer_id();
    let limits = connection_limits::ConnectionLimits::default()
        .with_max_established_incoming(Some(CONNECTIONS_EACH_WAY))
        .with_max_established_outgoing(Some(CONNECTIONS_EACH_WAY))
        .with_max_pending_incoming(Some(PENDING_CONNECTIONS))
        .with_max_established_per_peer(Some(CONNECTIONS_PER_PEER));

    let mut dht = kad::Config::new(DHT_PROTOCOL);
    dht.set_replication_factor(RECORD_COPIES)
        .set_provider_record_ttl(Some(RECORD_LIFE))
        .set_provider_publication_interval(None)
        .set_substreams_timeout(Duration::from_secs(3))
        .set_query_timeout(Duration::from_secs(30))
        .set_kbucket_inserts(kad::BucketInserts::Manual);
    let mut dht = kad::Behaviour::with_config(peer, Providers::new(peer), dht);
    dht.set_mode(Some(if config.temporary { kad::Mode::Client } else { kad::Mode::Server }));

    // The agent names this run of the process, by which peers notice a restart.
    let (version, run) = (env!("CARGO_PKG_VERSION"), rand::random::<u64>());
    let agent = format!("hindcast/{version} run/{run:016x}");
    let identify = identify::Config::new(wire::PROTOCOL.into(), key.public())
        .with_agent_version(agent)
        .with_hide_listen_addrs(true)
        .with_push_listen_addr_updates(true)
        .with_cache_size(0);

    // TCP alone would not notice a frozen peer for minutes. The second missed ping is reported.
    let ping = ping::Config::new()
        .with_interval(Duration::from_secs(5))
        .with_timeout(Duration::from_secs(8));

    let mut allowed = allow_block_list::Behaviour::<allow_block_list::AllowedPeers>::default();
    for peer in &config.allowed_peers {
        allowed.allow_peer(*peer);
    }
    let mdns = config.mdns.then(|| mdns::tokio::Behaviour::new(mdns::Config::default(), peer));

    Ok(Behaviour {
        allowed: (!config.allowed_peers.is_empty()).then_some(allowed).into(),
        autonat: autonat::Behaviour::new(peer, probing()),
        circuits,
        punching: dcutr::Behaviour::new(peer),
        relay: config.relay.then(|| relay::Behaviour::new(peer, relaying())).into(),
        mdns: mdns.transpose()?.into(),
        upnp: config.upnp.then(upnp::tokio::Behaviour::default).into(),
        blocked: allow_block_list::Behaviour::default(),
        limits: connection_limits::Behaviour::new(limits),
        streams: Streams::default(),
        dht: Screened { inner: dht, peers: peers.clone() },
        identify: identify::Behaviour::new(identify),
        ping: ping::Behaviour::new(ping),
    })
}

/// Only peers that [`Reach`] names are asked, as a neighbour's verdict says nothing of the router.
pub(super) fn probing() -> autonat::Config {
    autonat::Config {
        use_connected: false,
        only_global_ips: false,
        boot_delay: Duration::from_secs(1),
        retry_interval: Duration::from_secs(2),
        throttle_server_period: Duration::from_secs(30),
        confidence_max: 1,
        ..autonat::Config::default()
    }
}

/// libp2p ends a circuit after 128 KiB or 2 minutes. These carry an evening of HD video.
pub(super) fn relaying() -> relay::Config {
    let (burst, refill) = (NonZeroU32::MIN.saturating_add(127), Duration::from_secs(1));
    let config = relay::Config {
        max_reservations: 256,
        max_circuits: 128,
        max_circuits_per_peer: 32,
        max_circuit_duration: Duration::from_secs(6 * 3600),
        max_circuit_bytes: 32 << 30,
        reservation_rate_limiters: Vec::new(),
        circuit_src_rate_limiters: Vec::new(),
        ..relay::Config::default()
    };
    config.reservation_rate_per_ip(burst, refill).circuit_src_per_ip(burst, refill)
}
