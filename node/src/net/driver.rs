//! The task that owns the Swarm. It does no hashing and no disk work.

use std::{sync::Arc, time::Duration};

use futures::StreamExt;
use libp2p::{Swarm, identity::Keypair, kad, ping, swarm::SwarmEvent};
use parking_lot::Mutex;
use tokio::sync::mpsc;

use super::{
    Command, Event, Net, QUEUE, address,
    behaviour::{self, Behaviour, BehaviourEvent},
    connections::Connections,
    dht::Dht,
    incoming::{Incoming, Load},
    peers::Peers,
    reach::Reach,
};
use crate::base::{
    clock::since,
    config::Config,
    error::{Error, Result, root_cause},
    folder,
    tasks::{Tasks, every},
};

const TICK: Duration = Duration::from_millis(500);
/// A ping that is late behind other answers is forgiven, if one has come within this long.
const MOVING_MS: u64 = 8000;
/// How long a stopping node waits for its peers to see the connections close.
const FAREWELL: Duration = Duration::from_millis(500);

pub(crate) struct Driver {
    swarm: Swarm<Behaviour>,
    commands: mpsc::Receiver<Command>,
    events: mpsc::Sender<Event>,
    connections: Connections,
    reach: Reach,
    dht: Dht,
    peers: Arc<Mutex<Peers>>,
    load: Load,
}

impl Driver {
    /// Returns once every listener has an address.
    pub(crate) async fn bind(
        key: Keypair,
        config: &Config,
        remembered: &str,
        tasks: Tasks,
    ) -> Result<(Self, Net, mpsc::Receiver<Event>)> {
        let listen = address::available(&config.listen);
        listen.iter().try_for_each(address::check_free)?;
        let (net, inbox) = Net::new(folder::signing_key(&key)?, config.temporary, tasks);
        let mut swarm = behaviour::swarm(key, config, &net.peers)
            .map_err(|error| Error::Unavailable(format!("cannot start libp2p: {error}")))?;
        let mut silent = Vec::new();
        for address in &listen {
            let refused = |error| {
                Error::Conflict(format!("cannot listen on {address}: {}", root_cause(&error)))
            };
            silent.push(swarm.listen_on(address.clone()).map_err(refused)?);
        }

        let (peers, (events, outbox)) = (net.peers.clone(), mpsc::channel(QUEUE));
        peers.lock().load(remembered);
        let mut driver = Self {
            swarm,
            commands: inbox,
            events,
            reach: Reach::new(peers.clone(), &config.external),
            connections: Connections::new(peers.clone(), config),
            dht: Dht::new(),
            peers,
            load: Load::default(),
        };

        // A wildcard listener reports its interfaces one by one, so wait for a pause as well.
        let patience =
            |silent: &[_]| Duration::from_millis(if silent.is_empty() { 20 } else { 3000 });
        while let Ok(event) =
            tokio::time::timeout(patience(&silent), driver.swarm.select_next_some()).await
        {
            let listener = if let SwarmEvent::NewListenAddr { listener_id, .. } = event {
                Some(listener_id)
            } else {
                None
            };
            silent.retain(|id| Some(*id) != listener);
            driver.on_event(event);
            if listener.is_none() && silent.is_empty() {
                break;
            }
        }
        Ok((driver, net, outbox))
    }

    pub(crate) async fn run(mut self, tasks: Tasks) {
        let mut tick = every(TICK);
        loop {
            tokio::select! {
                biased;
                () = tasks.stopped() => break,
                _ = tick.tick() => self.tick(),
                Some(command) = self.commands.recv() => self.on_command(command),
                event = self.swarm.select_next_some() => self.on_event(event),
            }
        }
        for peer in self.swarm.connected_peers().copied().collect::<Vec<_>>() {
            let _ = self.swarm.disconnect_peer_id(peer);
        }
        let closed = async {
            while self.swarm.connected_peers().next().is_some() {
                self.swarm.select_next_some().await;
            }
        };
        let _ = tokio::time::timeout(FAREWELL, closed).await;
    }

    fn tick(&mut self) {
        self.connections.tick(&mut self.swarm);
        self.reach.tick(&mut self.swarm);
        let behaviour = self.swarm.behaviour_mut();
        for (peer, withdrawal) in self.dht.tick(&mut behaviour.dht) {
            if self.peers.lock().is_acquainted(&peer) {
                let _ = self.events.try_send(Event::Withdrawal(peer, withdrawal));
            }
        }
    }

    fn on_command(&mut self, command: Command) {
        let behaviour = self.swarm.behaviour_mut();

        match command {
            Command::Open { peer, service, reply } => {
                let is_far = self.peers.lock().is_far(&peer);
                behaviour.streams.open(
                    peer,
                    is_far,
                    self.connections.addresses(&peer),
                    (service, reply),
                );
                self.connections.improve(&mut self.swarm, peer);
            }
            Command::Dial { address, reply } => {
                self.connections.dial_address(&mut self.swarm, address, reply)
            }
            Command::KeepDialling(address) => self.connections.add_seed(address),
            Command::Forget(peer, keys) => {
                keys.iter().for_each(|key| behaviour.dht.store_mut().forget(key, &peer));
            }
            Command::Provide(key) => self.dht.provide(&mut behaviour.dht, key),
            Command::Lapse(key) => {
                behaviour.dht.stop_providing(&super::providers::record_key(&key))
            }
            Command::Withdraw(key) => self.dht.withdraw(&mut behaviour.dht, key),
            Command::FindProviders { key, found } => self.dht.find(&mut behaviour.dht, key, found),
            Command::Allow(peers) => {
                if let Some(list) = behaviour.allowed.as_mut() {
                    for peer in
                        list.allowed_peers().clone().into_iter().filter(|it| !peers.contains(it))
                    {
                        list.disallow_peer(peer);
                    }
                    for peer in peers {
                        list.allow_peer(peer);
                    }
                }
            }
            Command::Answer(reply) => drop(reply.send(())),
            Command::Ban(peer) => {
                behaviour.dht.remove_peer(&peer);
                behaviour.blocked.block_peer(peer);
            }
        }
    }

    fn on_event(&mut self, event: SwarmEvent<BehaviourEvent>) {
        if self.reach.on_event(&mut self.swarm, &event) {
            self.connections.advertise(&mut self.swarm);
        }
        match event {
            SwarmEvent::Behaviour(BehaviourEvent::Streams((peer, (service, stream)))) => {
                let heard = self.peers.lock().heard(peer);
                if let Some(incoming) =
                    Incoming::admit(&self.load, (peer, service), Box::new(stream), heard)
                {
                    let _ = self.events.try_send(Event::Incoming(Box::new(incoming)));
                }
            }

            SwarmEvent::Behaviour(BehaviourEvent::Dht(kad::Event::OutboundQueryProgressed {
                id,
                result,
                step,
                ..
            })) => {
                for peer in
                    self.dht.progress(&mut self.swarm.behaviour_mut().dht, id, result, step.last)
                {
                    self.connections.dial_provider(&mut self.swarm, peer);
                }
            }
            SwarmEvent::Behaviour(BehaviourEvent::Ping(event)) => self.on_ping(event),
            other => self.connections.on_event(&mut self.swarm, other),
        }
    }

    fn on_ping(&mut self, ping::Event { peer, connection, result }: ping::Event) {
        let is_moving = self.swarm.behaviour().streams.connections(&peer) == 1
            && since(self.peers.lock().heard(peer).at()) < MOVING_MS;
        match result {
            Ok(round_trip) => self.peers.lock().note_round_trip(&peer, round_trip),
            Err(ping::Failure::Unsupported) => {}
            Err(_) if is_moving => {}
            Err(_) => {
                tracing::debug!(%peer, "closing a connection that answers no pings");
                self.swarm.close_connection(connection);
            }
        }
    }
}
