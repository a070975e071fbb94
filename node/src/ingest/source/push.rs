//! The port that encoders push RTMP to. A secret key in the URL says which channel a stream is for.

use std::{
    collections::{HashMap, VecDeque},
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use hindcast_proto::{
    basics::id::Hash,
    formats::rtmp::{Event, Session},
};
use parking_lot::Mutex;
use tokio::{
    net::{TcpListener, TcpStream},
    sync::mpsc,
    time::{Instant, sleep, timeout},
};
use tokio_util::task::AbortOnDropHandle;

use super::{Input, Outcome, Read, packager::Packager, rtmp::Connection};
use crate::base::error::{Error, Result};

/// From connecting to naming a key. That takes five round trips.
const HANDSHAKE_DEADLINE: Duration = Duration::from_secs(4);
/// Connections that have not named a key yet. One more ends the oldest of the address that has the most.
const STRANGERS: usize = 128;
/// An encoder that is this quiet gives way to a new one, which is most likely its next run.
const GIVE_WAY: Duration = Duration::from_secs(2);
/// A wrong key is told of for this long, and logged at most this often.
const WRONG_KEY: Duration = Duration::from_secs(60);
const KEY_LETTERS: std::ops::RangeInclusive<usize> = 16..=128;

#[derive(Default)]
pub(crate) struct Door {
    /// Its host and port as encoders are to spell them, if the node listens.
    place: Option<String>,
    /// By the hash of each key, so that the time of a lookup says nothing of the key.
    entrances: Mutex<HashMap<Hash, mpsc::Sender<Connection>>>,
    wrong_key: Mutex<Option<(Instant, IpAddr)>>,
}

/// Where the encoders of one channel come in.
pub(crate) struct Entrance {
    door: Arc<Door>,
    encoders: mpsc::Receiver<Connection>,
}

pub(super) fn new_key() -> String {
    data_encoding::HEXLOWER.encode(&rand::random::<[u8; 16]>())
}

pub(super) fn check_key(key: &str) -> Result<()> {
    let is_sound = KEY_LETTERS.contains(&key.len())
        && key.chars().all(|it| it.is_ascii_alphanumeric() || "-_".contains(it));
    is_sound.then_some(()).ok_or_else(|| Error::Invalid("a stream key has 16 to 128 letters, digits, - and _; write just `push` to have one made".into()))
}

impl Door {
    /// Listens on `HOST:PORT`, if one is given.
    pub(crate) async fn bind(address: Option<&str>) -> Result<(Arc<Self>, Option<TcpListener>)> {
        let Some(address) = address else { return Ok((Arc::default(), None)) };
        let refused = |error| Error::bind(&address, &error, "--rtmp");
        let listener = TcpListener::bind(address).await.map_err(refused)?;
        let mut bound = listener.local_addr().map_err(refused)?;
        if bound.ip().is_unspecified() {
            let own = if_addrs::get_if_addrs()
                .unwrap_or_default()
                .into_iter()
                .filter(|it| it.ip().is_ipv4() || bound.is_ipv6());
            let best =
                own.min_by_key(|it| (it.is_loopback(), it.is_link_local(), it.ip().is_ipv6()));
            best.into_iter().for_each(|it| bound.set_ip(it.ip()));
        }
        Ok((Self { place: Some(bound.to_string()), ..Self::default() }.into(), Some(listener)))
    }

    pub(crate) fn url(&self, key: &str) -> Option<String> {
        self.place.as_ref().map(|place| format!("rtmp://{place}/live/{key}"))
    }

    pub(super) fn open(self: &Arc<Self>, key: &str) -> Result<Entrance> {
        if self.place.is_none() {
            return Err(Error::Conflict(
                "this node takes no RTMP; start it with --rtmp 0.0.0.0:1935".into(),
            ));
        }
        let ((queue, encoders), mut entrances) = (mpsc::channel(2), self.entrances.lock());
        entrances.retain(|_, it| !it.is_closed());
        if entrances.contains_key(&Hash::of(key.as_bytes())) {
            return Err(Error::Conflict(
                "another channel has this stream key; give each its own".into(),
            ));
        }
        entrances.insert(Hash::of(key.as_bytes()), queue);
        Ok(Entrance { door: self.clone(), encoders })
    }

    pub(crate) async fn serve(self: Arc<Self>, listener: TcpListener) {
        let mut strangers: VecDeque<(IpAddr, AbortOnDropHandle<()>)> = VecDeque::new();
        loop {
            let Ok((stream, from)) = listener.accept().await else {
                sleep(Duration::from_millis(100)).await;
                continue;
            };
            strangers.retain(|(_, task)| !task.is_finished());
            if strangers.len() >= STRANGERS {
                let count =
                    |at: &usize| strangers.iter().filter(|(ip, _)| *ip == strangers[*at].0).count();
                (0..strangers.len()).rev().max_by_key(count).and_then(|at| strangers.remove(at));
            }
            strangers.push_back((
                from.ip(),
                AbortOnDropHandle::new(tokio::spawn(self.clone().greet(stream, from))),
            ));
        }
    }

    async fn greet(self: Arc<Self>, stream: TcpStream, from: SocketAddr) {
        let _ = stream.set_nodelay(true);
        let mut connection = Connection::new(Box::new(stream), Session::server());
        let offer = async {
            loop {
                match connection.hear().await?.pop() {
                    Some(Event::Offer(key)) => return Ok(key),
                    Some(_) => return Err("it named no stream".to_owned()),
                    None => connection.flush().await,
                }
            }
        };
        let key = match timeout(HANDSHAKE_DEADLINE, offer)
            .await
            .unwrap_or(Err("its handshake stalled".into()))
        {
            Ok(key) => key,
            Err(why) => return tracing::debug!(%from, "an RTMP connection is closed: {why}"),
        };
        let entrance = self
            .entrances
            .lock()
            .get(&Hash::of(key.as_bytes()))
            .filter(|it| !it.is_closed())
            .cloned();
        match entrance.as_ref().map(mpsc::Sender::try_reserve) {
            Some(Ok(place)) => place.send(connection),
            Some(Err(_)) => refuse(connection, BUSY).await,
            None => {
                if self
                    .wrong_key
                    .lock()
                    .replace((Instant::now(), from.ip()))
                    .is_none_or(|(at, _)| at.elapsed() > WRONG_KEY)
                {
                    tracing::warn!(%from, "an encoder is refused, as no channel has its stream key");
                }
                refuse(connection, "No channel has this stream key.").await;
            }
        }
    }
}

const BUSY: &str = "Another encoder is sending to this channel.";

async fn refuse(mut connection: Connection, why: &str) {
    connection.session.refuse(why);
    connection.flush().await;
}

impl Entrance {
    pub(super) async fn read(mut self, input: &Input) -> Outcome {
        let mut next = None;
        loop {
            let mut connection = match next.take() {
                Some(connection) => connection,
                None => self.wait(input).await?,
            };
            connection.session.accept();
            connection.flush().await;
            let (mut packager, mut fault) = (Packager::default(), None);
            // An encoder need not wait for the answer, so frames may have come with its offer.
            let mut events = connection.session.push(&[]).unwrap_or_default();
            while connection.record(std::mem::take(&mut events), &mut packager, input).await
                && next.is_none()
            {
                tokio::select! {
                    biased;
                    Some(other) = self.encoders.recv() => match connection.fed_at.elapsed() > GIVE_WAY {
                        true => next = Some(other),
                        false => (events, next) = challenge(&mut connection, other).await,
                    },
                    heard = connection.hear() => events = heard.unwrap_or_else(|why| {
                        fault = Some(why);
                        vec![Event::End]
                    }),
                }
            }
            drop(connection);
            packager.finish(input).await;
            input.interrupt(fault).await;
            input.mark(Read::Break).await;
        }
    }

    async fn wait(&mut self, input: &Input) -> std::result::Result<Connection, String> {
        let mut told = None;
        loop {
            if let Ok(connection) = timeout(Duration::from_millis(500), self.encoders.recv()).await
            {
                input.gauges().fault = None;
                return connection.ok_or("the node has stopped taking RTMP".into());
            }
            let wrong = self
                .door
                .wrong_key
                .lock()
                .filter(|(at, _)| at.elapsed() < WRONG_KEY)
                .map(|(_, ip)| ip);
            if std::mem::replace(&mut told, wrong) != wrong {
                input.gauges().fault = wrong.map(|ip| {
                    format!("no encoder is connected, and one at {ip} was refused for its stream key; `hindcast publish NAME --from push` shows the right one")
                });
            }
        }
    }
}

/// Refuses a second encoder if the first is still sending, which a moment shows. Returns what the
/// first has sent, and the second if it is to take over.
async fn challenge(first: &mut Connection, second: Connection) -> (Vec<Event>, Option<Connection>) {
    let (deadline, mut all) = (first.fed_at + GIVE_WAY, Vec::new());
    // What was on its way when the first hung up is no sign of life.
    let grace = Instant::now() + Duration::from_millis(300);
    while let Ok(Ok(events)) = tokio::time::timeout_at(deadline.max(grace), first.hear()).await {
        all.extend(events);
        if all.contains(&Event::End) {
            break;
        }
        if first.fed_at > grace {
            refuse(second, BUSY).await;
            return (all, None);
        }
    }
    (all.into_iter().chain([Event::End]).collect(), Some(second))
}
