//! The libp2p protocols that a node speaks, and their settings.

use std::{
    convert::Infallible,
    num::{NonZeroU32, NonZeroUsize},
    time::Duration,
};

use hindcast_proto::{basics::limits, exchange::wire};
use libp2p::{
    StreamProtocol, Swarm, SwarmBuilder, allow_block_list, autonat, connection_limits,
    core::upgrade::Version,
    dcutr, dns, gossipsub, identify,
    identity::Keypair,
    kad, mdns, noise, ping, relay,
    swarm::{NetworkBehaviour, behaviour::toggle::Toggle},
    tcp, upnp,
};

use super::{
    BuildError, muxer::Yamux, providers::Providers, quic::Quic, streams::Streams, tls::Tls,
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
/// The topics of one node.
const TOPICS: usize = 2 * limits::CHANNELS + limits::ITEMS;
/// All of them go to a new peer in one message, as do a heartbeat's grafts and prunes.
const CONTROL_BYTES: usize = 256 * TOPICS;
/// Gossipsub keeps a mesh of this many peers for each topic.
pub(crate) const MESH: usize = 3;

type TopicFilter = gossipsub::MaxCountSubscriptionFilter<gossipsub::AllowAllSubscriptionFilter>;

#[derive(NetworkBehaviour)]
pub(super) struct Behaviour {
    pub blocked: allow_block_list::Behaviour<allow_block_list::BlockedPeers>,
    pub allowed: Toggle<allow_block_list::Behaviour<allow_block_list::AllowedPeers>>,
    limits: connection_limits::Behaviour,
    pub streams: Streams,
    pub gossip: gossipsub::Behaviour<gossipsub::IdentityTransform, TopicFilter>,
    pub dht: kad::Behaviour<Providers>,
    identify: identify::Behaviour,
    ping: ping::Behaviour,
    pub autonat: autonat::Behaviour,
    circuits: relay::client::Behaviour,
    punching: dcutr::Behaviour,
    relay: Toggle<relay::Behaviour>,
    mdns: Toggle<mdns::tokio::Behaviour>,
    upnp: Toggle<upnp::tokio::Behaviour>,
}

pub(super) fn swarm(key: Keypair, config: &Config) -> Result<Swarm<Behaviour>, BuildError> {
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
            .with_behaviour(|key, circuits| behaviour(key, circuits, config))?
            .with_swarm_config(settings)
            .with_connection_timeout(DIAL_DEADLINE)
            .build(),
        // A machine without a resolv.conf can still dial IP addresses.
        Err(_) => direct()?
            .with_dns_config(dns::ResolverConfig::default(), dns::ResolverOpts::default())
            .with_relay_client(noise::Config::new, muxer)?
            .with_behaviour(|key, circuits| behaviour(key, circuits, config))?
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
) -> Result<Behaviour, BuildError> {
    let peer = key.public().to_peer_id();
    let limits = connection_limits::ConnectionLimits::default()
        .with_max_established_incoming(Some(CONNECTIONS_EACH_WAY))
        .with_max_established_outgoing(Some(CONNECTIONS_EACH_WAY))
        .with_max_pending_incoming(Some(PENDING_CONNECTIONS))
        .with_max_established_per_peer(Some(CONNECTIONS_PER_PEER));

    // Under half the usual degrees, as control traffic grows with them. A member that the mesh
    // leaves out listens to a peer, and comparing timelines mends what is still lost.
    let gossip = gossipsub::ConfigBuilder::default()
        .mesh_n(MESH)
        .mesh_n_low(MESH)
        // A mesh of just this size is pruned too, and each pruned pair keeps apart for a while.
        .mesh_n_high(MESH + 2)
        .prune_backoff(Duration::from_secs(20))
        .mesh_outbound_min(1)
        .retain_scores(2)
        .gossip_lazy(2)
        .history_gossip(1)
        // A peer sends one for each topic in a heartbeat.
        .max_ihave_messages_heartbeat(TOPICS)
        .validate_messages()
        .max_control_message_size(CONTROL_BYTES)
        // This bounds all that is read and not yet decoded, and not one message.
        .max_transmit_size(CONTROL_BYTES + 4 * limits::NOTICE_BYTES)
        .flood_publish(false)
        .heartbeat_initial_delay(Duration::from_millis(100))
        .connection_handler_queue_len(4 * TOPICS)
        // After this long in the queue of a slow link, a notice is dropped.
        .forward_queue_duration(Duration::from_secs(5))
        .build()?;
    let topics = TopicFilter {
        filter: gossipsub::AllowAllSubscriptionFilter {},
        max_subscribed_topics: TOPICS,
        max_subscriptions_per_request: TOPICS,
    };
    let author = gossipsub::MessageAuthenticity::Signed(key.clone());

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
    let agent = format!(
        "hindcast/{version} run/{run:016x} {} {} {}",
        wire::RANGES,
        wire::ARCHIVE,
        wire::BOOKINGS
    );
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
        gossip: gossipsub::Behaviour::new_with_subscription_filter(author, gossip, topics)?,
        dht,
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
