//! Decides which fetch asks which holder next, for all channels and items together.

use std::{
    collections::HashMap,
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use hindcast_proto::{
    basics::clock::Uptime,
    exchange::transfer::{Delivery, Gauge, IN_USE_MS, Moves, Path, Share, Urgency},
};
use libp2p::PeerId;
use parking_lot::Mutex;
use tokio::{sync::watch, time::timeout};

use crate::{
    base::clock::{since, uptime},
    net::Net,
};

/// Past this many, the paths that are not in use are forgotten.
const PATHS: usize = 1024;

/// How many segments a reader will play before this one. The default is none.
#[derive(Clone, Default)]
pub(crate) struct Place {
    pub number: u64,
    /// The number of the segment that the reader waits for.
    pub next: Arc<AtomicU64>,
}

struct Waiter {
    urgency: Urgency,
    place: Place,
    holders: Vec<PeerId>,
}

#[derive(Default)]
struct Tally {
    paths: HashMap<PeerId, Path>,
    /// The fetches that have more to ask for, by their tickets.
    waiting: HashMap<u64, Waiter>,
    tickets: u64,
    used_at: [Option<Uptime>; 3],
    gauge: Gauge,
    /// When live parts last came, and moving sums of how long they took to come and how long they play.
    parts: Option<(Uptime, [u64; 2])>,
}

#[derive(Clone)]
pub(crate) struct Lanes {
    net: Net,
    tally: Arc<Mutex<Tally>>,
    freed: watch::Sender<()>,
}

/// One fetch's place in line.
pub(crate) struct Ticket {
    lanes: Lanes,
    number: u64,
    pub urgency: Urgency,
    /// The bytes a millisecond of the video that it is for, if that is played.
    pub rate: f64,
    place: Place,
    freed: watch::Receiver<()>,
    /// When a holder's pause ends.
    retry_at: Option<Uptime>,
}

/// Room for one request in a holder's window.
pub(crate) struct Slot {
    lanes: Lanes,
    pub peer: PeerId,
    pub span: Range<u32>,
    pub urgency: Urgency,
    share: Share,
    came: Option<Delivery>,
}

impl Lanes {
    pub(crate) fn new(net: Net) -> Self {
        Self { net, tally: Arc::default(), freed: watch::Sender::new(()) }
    }

    pub(crate) fn ticket(&self, urgency: Urgency, place: Place) -> Ticket {
        let mut tally = self.tally.lock();
        tally.tickets += 1;
        let (lanes, freed) = (self.clone(), self.freed.subscribe());
        Ticket { lanes, number: tally.tickets, urgency, rate: 0.0, place, freed, retry_at: None }
    }

    /// Notes live parts, which take no lane. `are_late` says that the timeline is past them.
    pub(crate) fn note_parts(&self, moves: Moves, plays_ms: u64, are_late: bool) {
        let (mut tally, now) = (self.tally.lock(), uptime());
        let first_at = moves.first_at.unwrap_or(moves.last_at);
        let took_ms = moves.last_at.since(first_at);
        let [took, plays] = tally.parts.map_or([0, 1000], |(_, sums)| sums.map(|it| it - it / 8));
        tally.parts = Some((now, [took + took_ms, plays + plays_ms]));
        tally.used_at[Urgency::Live as usize] = Some(now);
        // Parts that come as fast as they play say nothing of what the link could carry.
        if took > plays || are_late {
            // Over TCP, a part that is one frame of Yamux comes all at once.
            let from = if are_late { moves.asked_at } else { first_at };
            tally.gauge.begin(from, self.net.received_bytes().saturating_sub(moves.bytes as u64));
            tally.gauge.end(now);
        }
    }

    /// How long a request to a peer may bring nothing before another is asked.
    pub(crate) fn patience_ms(&self, peer: &PeerId) -> u64 {
        let round_trip_ms = self.net.peers().round_trip(peer).as_millis() as u64;
        self.tally.lock().paths.get(peer).unwrap_or(&Path::new(1)).patience_ms(round_trip_ms)
    }

    pub(crate) fn usual_ms(&self, peer: &PeerId) -> Option<u64> {
        self.tally.lock().paths.get(peer)?.usual_ms()
    }

    /// What the link carries, in bits a second, while players keep it busy.
    pub(crate) fn busy_rate(&self) -> Option<u64> {
        self.tally.lock().gauge.rate(uptime(), self.net.received_bytes())
    }
}

impl Ticket {
    /// Takes room for the start of a gap, or with `is_whole` for all of it, from the holder that has
    /// most. A fetch that plays sooner has the first choice.
    pub(crate) fn claim(
        &mut self,
        holders: &[PeerId],
        gap: Range<u32>,
        is_whole: bool,
    ) -> Option<Slot> {
        self.freed.mark_unchanged();
        let (mut guard, urgency, now) = (self.lanes.tally.lock(), self.urgency, uptime());
        let Tally { paths, waiting, .. } = &mut *guard;
        let rank =
            |number: u64, it: &Place| (it.number.saturating_sub(it.next.load(Relaxed)), number);
        let own = Waiter { urgency, place: self.place.clone(), holders: holders.into() };
        if waiting.insert(self.number, own).is_some_and(|old| old.holders != holders) {
            self.lanes.freed.send_replace(());
        }
        let own = rank(self.number, &self.place);
        let is_taken = |peer: &PeerId| {
            let mut rivals = waiting.iter().filter(|(_, it)| it.urgency == urgency);
            rivals.any(|(number, it)| rank(*number, &it.place) < own && it.holders.contains(peer))
        };
        if paths.len() > PATHS {
            paths.retain(|_, path| !path.is_idle());
        }
        let known = || holders.iter().filter_map(|peer| paths.get(peer));
        self.retry_at = known().map(|it| it.rests_until(urgency)).filter(|at| *at > now).min();
        let load = |peer: &PeerId| paths.get(peer).map_or(0.0, |path| path.load(urgency, now));
        let free = holders.iter().filter(|peer| load(peer) < 1.0 && !is_taken(peer));
        let peer = *free.min_by(|one, other| load(one).total_cmp(&load(other)))?;
        let new = Path::new(holders.len());
        let path = paths.get(&peer).unwrap_or(&new);
        let others = holders.iter().filter(|it| **it != peer).map(|it| paths.get(it));
        let share = path.share(self.rate, urgency, others);
        let span = if is_whole { gap } else { path.cut(urgency, gap) };
        Some(self.book_slot(&mut guard, (peer, new), span, share))
    }

    /// Takes room from a holder that has nothing else on its way, out of turn.
    pub(crate) fn claim_idle(&self, peer: PeerId, span: Range<u32>) -> Option<Slot> {
        let mut tally = self.lanes.tally.lock();
        let is_idle = tally.paths.get(&peer).is_none_or(Path::is_idle);
        is_idle.then(|| self.book_slot(&mut tally, (peer, Path::new(1)), span, Share::default()))
    }

    /// `new` is the peer's path if it has none yet.
    fn book_slot(
        &self,
        tally: &mut Tally,
        (peer, new): (PeerId, Path),
        span: Range<u32>,
        share: Share,
    ) -> Slot {
        let (urgency, now) = (self.urgency, uptime());
        tally.paths.entry(peer).or_insert(new).ask(urgency, span.len() as u32);
        tally.used_at[urgency as usize] = Some(now);
        if urgency != Urgency::Repair {
            tally.gauge.begin(now, self.lanes.net.received_bytes());
        }
        Slot { lanes: self.lanes.clone(), peer, span, urgency, share, came: None }
    }

    /// Returns when another claim could work.
    pub(crate) async fn turn(&mut self) {
        // A reader's moving on changes who is first, and wakes nobody.
        let wait_ms = self.retry_at.map_or(100, |at| at.since(uptime()).clamp(1, 100));
        let _ = timeout(Duration::from_millis(wait_ms), self.freed.changed()).await;
    }

    pub(crate) fn note_stall(&self, peer: &PeerId) {
        self.lanes.tally.lock().paths.entry(*peer).and_modify(|it| it.note_stall(self.urgency));
    }

    /// Lets the others pass, as this fetch has nothing to ask for.
    pub(crate) fn stand_aside(&self) {
        if self.lanes.tally.lock().waiting.remove(&self.number).is_some() {
            self.lanes.freed.send_replace(());
        }
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.stand_aside();
    }
}

impl Slot {
    /// Notes how its video came. `gives_way` is as the holder said.
    pub(super) fn fill(&mut self, mut delivery: Delivery) {
        let (tally, is_recent) = (self.lanes.tally.lock(), |at: &Uptime| since(*at) < IN_USE_MS);
        delivery.gives_way |=
            tally.used_at[..self.urgency as usize].iter().flatten().any(is_recent);
        delivery.is_crowding = self.urgency != Urgency::Live
            && tally
                .parts
                .is_some_and(|(at, [took, plays])| is_recent(&at) && 10 * took > 8 * plays);
        self.came = Some(Delivery { share: self.share, ..delivery });
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        let (mut tally, now) = (self.lanes.tally.lock(), uptime());
        if let Some(path) = tally.paths.get_mut(&self.peer) {
            path.settle(self.urgency, self.span.len() as u32, self.came, now);
        }
        if self.urgency != Urgency::Repair {
            tally.gauge.end(now);
        }
        self.lanes.freed.send_replace(());
    }
}
