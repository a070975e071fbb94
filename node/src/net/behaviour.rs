//! The libp2p protocols that a node speaks, and their settings.

use std::{num::NonZeroUsize, time::Duration};

use hindcast_proto::{limits, wire};
use libp2p::{
    StreamProtocol, Swarm, SwarmBuilder, allow_block_list, autonat, connection_limits,
    core::upgrade::Version,
    dcutr, dns, gossipsub, identify,
    identity::Keypair,
    kad, mdns, noise, ping, relay, request_response,
    swarm::{NetworkBehaviour, behaviour::toggle::Toggle},
    tcp, upnp, yamux,
};

use super::{LONGEST_REQUEST, codec::Codec, providers::Providers, reach};
use crate::Config;

pub(super) const DHT_PROTOCOL: StreamProtocol = StreamProtocol::new(wire::DHT_PROTOCOL);
/// Nodes that keep each provider record. Kademlia's usual 20 makes an announcement several
/// times dearer, and records are only hints.
const RECORD_COPIES: NonZeroUsize = NonZeroUsize::new(8).expect("8 is not 0");
pub(super) const RECORD_LIFE: Duration = Duration::from_secs(6 * 3600);
const DIAL_DEADLINE: Duration = Duration::from_secs(5);
const CONNECTIONS_EACH_WAY: u32 = 512;
const PENDING_CONNECTIONS: u32 = 128;
const CONNECTIONS_PER_PEER: u32 = 8;
const STREAMS_PER_CONNECTION: usize = 192;

type TopicFilter = gossipsub::MaxCountSubscriptionFilter<gossipsub::AllowAllSubscriptionFilter>;

#[derive(NetworkBehaviour)]
pub(super) struct Behaviour {
    pub blocked: allow_block_list::Behaviour<allow_block_list::BlockedPeers>,
    pub allowed: Toggle<allow_block_list::Behaviour<allow_block_list::AllowedPeers>>,
    limits: connection_limits::Behaviour,
    pub transfer: request_response::Behaviour<Codec>,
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

type BuildError = Box<dyn std::error::Error + Send + Sync>;

pub(super) fn swarm(key: Keypair, config: &Config) -> Result<Swarm<Behaviour>, BuildError> {
    let tcp = || {
        let builder = SwarmBuilder::with_existing_identity(key.clone()).with_tokio();
        builder.with_tcp(tcp::Config::default(), noise::Config::new, yamux::Config::default)
    };
    let builder = match tcp()?.with_quic().with_dns() {
        Ok(builder) => builder
            .with_relay_client(noise::Config::new, yamux::Config::default)?
            .with_behaviour(|key, circuits| behaviour(key, circuits, config))?
            .with_swarm_config(settings)
            .with_connection_timeout(DIAL_DEADLINE)
            .build(),
        // A machine without a resolv.conf can still dial IP addresses.
        Err(_) => tcp()?
            .with_quic()
            .with_dns_config(dns::ResolverConfig::default(), dns::ResolverOpts::default())
            .with_relay_client(noise::Config::new, yamux::Config::default)?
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

    let transfer = request_response::Behaviour::new(
        [(StreamProtocol::new(wire::PROTOCOL), request_response::ProtocolSupport::Full)],
        request_response::Config::default()
            .with_request_timeout(LONGEST_REQUEST)
            .with_max_concurrent_streams(STREAMS_PER_CONNECTION),
    );

    // Under half the usual degrees, as control traffic grows with them. Comparing timelines mends what is lost.
    let gossip = gossipsub::ConfigBuilder::default()
        .mesh_n(3)
        .mesh_n_low(3)
        .mesh_n_high(4)
        .mesh_outbound_min(1)
        .retain_scores(2)
        .gossip_lazy(2)
        .history_gossip(1)
        .validate_messages()
        .max_transmit_size(4 * limits::NOTICE_BYTES)
        .flood_publish(false)
        .heartbeat_initial_delay(Duration::from_millis(100))
        .connection_handler_queue_len(512)
        .build()?;
    let topics = TopicFilter {
        filter: gossipsub::AllowAllSubscriptionFilter {},
        max_subscribed_topics: 2 * limits::CHANNELS + limits::ITEMS,
        max_subscriptions_per_request: 2 * limits::CHANNELS + limits::ITEMS,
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
    let agent =
        format!("hindcast/{} run/{:016x}", env!("CARGO_PKG_VERSION"), rand::random::<u64>());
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
        autonat: autonat::Behaviour::new(peer, reach::probing()),
        circuits,
        punching: dcutr::Behaviour::new(peer),
        relay: config.relay.then(|| relay::Behaviour::new(peer, reach::relaying())).into(),
        mdns: mdns.transpose()?.into(),
        upnp: config.upnp.then(upnp::tokio::Behaviour::default).into(),
        blocked: allow_block_list::Behaviour::default(),
        limits: connection_limits::Behaviour::new(limits),
        transfer,
        gossip: gossipsub::Behaviour::new_with_subscription_filter(author, gossip, topics)?,
        dht,
        identify: identify::Behaviour::new(identify),
        ping: ping::Behaviour::new(ping),
    })
}
