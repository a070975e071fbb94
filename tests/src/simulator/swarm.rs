//! A seeded swarm, in steps of 100 ms. Its peers run the real picker, playhead and upload queue.
//!
//! A piece waits its turn at the uploader, and then shares the viewer's link with the others on
//! their way. One that is given up after it has left the uploader still takes its share.

use std::{collections::BTreeMap, sync::Arc};

use hindcast_proto::{
    basics::{
        clock::Uptime,
        id::{Hash, NodeId},
    },
    vod::{
        item::{Format, Layout, Manifest, Piece, Unit},
        swarm::{Have, Outcome, Picker, Playhead, Uploads},
    },
};
use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IteratorRandom};

const STEP_MS: u64 = 100;
const UNIT_MS: u64 = 2560;
/// The classic ladder, in kbit/s.
const LADDER: [f64; 4] = [512.0, 1024.0, 1536.0, 3072.0];
/// The viewers' links. Each can upload half as much.
const LINKS: [f64; 7] = [600.0, 670.0, 900.0, 1300.0, 2000.0, 4000.0, 10_000.0];
/// There is a seeder for each 50 viewers, with this much upload.
const SEEDER_KBIT: f64 = 30_000.0;
const NEIGHBOURS: usize = 12;
/// The other strategies look this many units ahead.
const WINDOW: usize = 10;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Strategy {
    Picker,
    /// Every layer of the next unit, then of the one after.
    InOrder,
    RarestFirst,
    LowestLayerFirst,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Report {
    /// Of all viewers, and of those whose link is at least 1.3 times the base rate.
    pub stalls: u64,
    pub stalls_on_good_links: u64,
    /// Layers played, on average.
    pub layers: f64,
    /// The bit rate played, over the highest on the ladder that the link carries: the mean of all
    /// viewers, and the mean of those on the kind of link that does worst.
    pub share: f64,
    pub worst_share: f64,
    /// Changes of quality for each viewer.
    pub switches: f64,
    /// The part of all bytes received that came for a unit that was then played without them.
    pub wasted: f64,
}

struct Peer {
    picker: Picker,
    playhead: Playhead,
    /// In bytes a step.
    down: f64,
    up: f64,
    credit: f64,
    is_free_rider: bool,
    stay: std::ops::Range<u64>,
    neighbours: Vec<usize>,
    /// Each request as its asker and its piece.
    uploads: Uploads<(usize, u32)>,
    asked: BTreeMap<u32, usize>,
    /// Each piece with its giver, and its bytes that are still to come.
    incoming: Vec<(u32, usize, f64)>,
    givers: BTreeMap<usize, u32>,
    /// When the player runs out, and the layers of each unit that it got.
    dry_at_ms: Option<u64>,
    played: Vec<usize>,
    stalls: u64,
    received: Vec<u32>,
}

struct Swarm {
    layout: Arc<Layout>,
    strategy: Strategy,
    random: StdRng,
    seeders: usize,
    peers: Vec<Peer>,
    now: Uptime,
}

fn id(number: usize) -> NodeId {
    let mut id = [0; 32];
    id[..8].copy_from_slice(&(number as u64).to_le_bytes());
    NodeId(id)
}

fn number(id: NodeId) -> usize {
    u64::from_le_bytes(*id.0.first_chunk().unwrap()) as usize
}

fn per_step(kbit: f64) -> f64 {
    kbit / 8.0 * STEP_MS as f64
}

/// Pieces vary by 15% either way, as a rate control's do.
fn film(units: usize, random: &mut StdRng) -> Layout {
    let mut part = |count| {
        let size = (54_613.0 * random.random_range(0.85..1.15)) as u32;
        vec![Piece { hash: Hash([0; 32]), size }; count]
    };
    let unit = |_| Unit {
        ticks: UNIT_MS as u32 * 90,
        discontinuity: false,
        parts: [3, 3, 3, 9].map(&mut part).into(),
    };
    Layout::new(
        &Manifest::new(Format::Temporal, &[(0, 0); 4], (0..units).map(unit).collect()).unwrap(),
    )
}

/// Viewers come at random over the film's length. A fifth upload nothing, and a quarter vanish
/// between a third of the way and the end.
pub fn run(seed: u64, viewers: usize, units: usize, strategy: Strategy) -> Report {
    let (mut random, seeders, film_ms) =
        (StdRng::seed_from_u64(seed), viewers.div_ceil(50), units as u64 * UNIT_MS);
    let layout = Arc::new(film(units, &mut random));
    let peer = |number: usize| {
        let (mut have, link, is_seeder) =
            (Have::default(), LINKS[number % LINKS.len()], number < seeders);
        have.insert(0..if is_seeder { u32::MAX } else { 0 });
        let comes_ms = random.random_range(0..film_ms) / STEP_MS * STEP_MS;
        let stay_ms = if random.random_bool(0.25) {
            random.random_range(film_ms / 3..film_ms)
        } else {
            film_ms + 60_000
        };
        Peer {
            picker: Picker::new(layout.clone(), have),
            playhead: Playhead::new(LADDER.len(), Uptime(comes_ms)),
            down: per_step(link),
            up: per_step(if is_seeder { SEEDER_KBIT } else { link / 2.0 }),
            credit: 0.0,
            is_free_rider: !is_seeder && random.random_bool(0.2),
            stay: if is_seeder { 0..u64::MAX } else { comes_ms..comes_ms + stay_ms },
            neighbours: Vec::new(),
            uploads: Uploads::default(),
            asked: BTreeMap::new(),
            incoming: Vec::new(),
            givers: BTreeMap::new(),
            dry_at_ms: None,
            played: Vec::new(),
            stalls: 0,
            received: Vec::new(),
        }
    };
    let peers = (0..seeders + viewers).map(peer).collect();
    let mut swarm = Swarm { layout, strategy, random, seeders, peers, now: Uptime(0) };
    while swarm.now.0 < 2 * film_ms + 60_000 {
        for number in 0..swarm.peers.len() {
            swarm.step(number);
        }
        swarm.now.0 += STEP_MS;
    }
    swarm.report()
}

impl Swarm {
    fn is_there(&self, number: usize) -> bool {
        self.peers[number].stay.contains(&self.now.0)
    }

    fn step(&mut self, own: usize) {
        if !self.is_there(own) {
            return;
        }
        self.upload(own);
        if own >= self.seeders && self.peers[own].played.len() < self.layout.units() {
            if (self.now.0 - self.peers[own].stay.start).is_multiple_of(1000) {
                self.exchange(own);
            }
            self.receive(own);
            self.play(own);
            self.pick(own);
        }
    }

    /// Replaces neighbours that are gone, and swaps news with all.
    fn exchange(&mut self, own: usize) {
        let (mut neighbours, gone): (Vec<_>, Vec<_>) =
            self.peers[own].neighbours.iter().partition(|it| self.is_there(**it));
        let others: Vec<usize> = (self.seeders..self.peers.len())
            .filter(|it| *it != own && self.is_there(*it) && !neighbours.contains(it))
            .collect();
        neighbours.extend((0..self.seeders).filter(|_| self.peers[own].neighbours.is_empty()));
        neighbours.extend(others.into_iter().sample(
            &mut self.random,
            (self.seeders + NEIGHBOURS).saturating_sub(neighbours.len()),
        ));
        gone.into_iter().for_each(|it| self.peers[own].picker.forget(&id(it)));
        let givers: Vec<_> =
            self.peers[own].givers.iter().map(|(giver, bytes)| (id(*giver), *bytes)).collect();
        self.peers[own].givers.retain(|_, bytes| std::mem::replace(bytes, *bytes / 10 * 9) > 1000);
        for &other in &neighbours {
            let [peer, other_peer] = self.peers.get_disjoint_mut([own, other]).unwrap();
            other_peer.uploads.hear(id(own), &givers, self.now);
            let have = if other_peer.is_free_rider {
                Have::default()
            } else {
                other_peer.picker.have().told()
            };
            peer.picker.hear(id(other), have);
        }
        self.peers[own].neighbours = neighbours;
    }

    fn upload(&mut self, own: usize) {
        for (asker, piece) in self.peers[own].uploads.expire(self.now) {
            self.refuse(own, asker, piece);
        }
        self.peers[own].credit = self.peers[own].credit.min(0.0) + self.peers[own].up;
        while self.peers[own].credit > 0.0
            && let Some((asker, piece)) = self.peers[own].uploads.pop()
        {
            let size = f64::from(self.layout.size(piece));
            self.peers[own].credit -= size;
            self.peers[asker].incoming.push((piece, own, size));
        }
    }

    fn refuse(&mut self, giver: usize, asker: usize, piece: u32) {
        if self.peers[asker].asked.get(&piece) == Some(&giver) {
            self.peers[asker].picker.settle(piece, Outcome::Refused, self.now);
        }
    }

    fn receive(&mut self, own: usize) {
        let peer = &mut self.peers[own];
        peer.incoming.sort_by(|a, b| b.2.total_cmp(&a.2));
        let mut room = peer.down;
        for (count, (.., left)) in peer.incoming.iter_mut().enumerate().rev() {
            let share = left.min(room / (count + 1) as f64);
            (*left, room) = (*left - share, room - share);
        }
        for (piece, giver, _) in peer.incoming.extract_if(.., |(.., left)| *left < 1.0) {
            peer.received.push(piece);
            if peer.asked.get(&piece) == Some(&giver) {
                peer.asked.remove(&piece);
                peer.picker.settle(piece, Outcome::Received, self.now);
                *peer.givers.entry(giver).or_default() += self.layout.size(piece);
            }
        }
    }

    fn play(&mut self, own: usize) {
        let (peer, now) = (&mut self.peers[own], self.now);
        peer.playhead.ask(peer.played.len(), now);
        if let Some(layers) = peer.playhead.take(&peer.picker, now) {
            peer.stalls += u64::from(peer.dry_at_ms.is_some_and(|at_ms| at_ms < now.0));
            peer.dry_at_ms = Some(peer.dry_at_ms.unwrap_or(0).max(now.0) + UNIT_MS);
            peer.played.push(layers);
        }
    }

    fn pick(&mut self, own: usize) {
        let (peer, layout) = (&mut self.peers[own], &self.layout);
        if self.now < peer.picker.due_at() {
            return;
        }
        let units = peer.played.len()
            ..peer.played.len() + if self.strategy == Strategy::Picker { 0 } else { WINDOW };
        let mut rest: Vec<u32> =
            (0..LADDER.len()).flat_map(|layer| layout.run(units.clone(), layer)).collect();
        rest.retain(|piece| !peer.picker.have().contains(*piece));
        let unit = |piece: &u32| layout.piece(*piece).unwrap().1;
        match self.strategy {
            Strategy::InOrder => rest.sort_by_key(unit),
            Strategy::RarestFirst => {
                rest.sort_by_cached_key(|it| (peer.picker.holders(*it..it + 1).count(), unit(it)))
            }
            Strategy::LowestLayerFirst | Strategy::Picker => {}
        }
        let players = Vec::from_iter((self.strategy == Strategy::Picker).then_some(&peer.playhead));
        let decision = peer.picker.decide(&players, rest.into_iter(), self.now);
        peer.asked.retain(|piece, _| !decision.give_up.contains(piece));
        for (piece, giver) in decision.ask.into_iter().map(|(piece, giver)| (piece, number(giver)))
        {
            self.peers[own].asked.insert(piece, giver);
            let is_base = self.layout.piece(piece).unwrap().2 == 0;
            if self.peers[giver].uploads.push(id(own), is_base, (own, piece), self.now).is_err() {
                self.refuse(giver, own, piece);
            }
        }
    }

    fn report(&self) -> Report {
        let viewers: Vec<&Peer> =
            self.peers[self.seeders..].iter().filter(|it| !it.played.is_empty()).collect();
        let mean = |values: Vec<f64>| values.iter().sum::<f64>() / values.len() as f64;
        let each =
            |value: &dyn Fn(&Peer) -> f64| mean(viewers.iter().map(|peer| value(peer)).collect());
        let share = |peer: &Peer| {
            let allowed = LADDER.into_iter().rfind(|rate| per_step(*rate) <= peer.down).unwrap();
            (mean(peer.played.iter().map(|layers| LADDER[layers - 1]).collect()) / allowed).min(1.0)
        };
        let on_link = |link| {
            mean(
                viewers.iter().filter(|it| it.down == per_step(link)).map(|it| share(it)).collect(),
            )
        };
        let (mut wasted, mut total) = (0.0, 0.0);
        for peer in &viewers {
            let mut seen = std::collections::BTreeSet::new();
            for (number, (piece, unit, layer)) in
                peer.received.iter().map(|it| (it, self.layout.piece(*it).unwrap()))
            {
                let is_used = seen.insert(number)
                    && peer.played.get(unit).is_none_or(|layers| layer < *layers);
                (wasted, total) = (
                    wasted + f64::from(piece.size * u32::from(!is_used)),
                    total + f64::from(piece.size),
                );
            }
        }
        Report {
            stalls: viewers.iter().map(|peer| peer.stalls).sum(),
            stalls_on_good_links: viewers
                .iter()
                .filter(|it| it.down >= per_step(1.3 * LADDER[0]))
                .map(|it| it.stalls)
                .sum(),
            layers: each(&|peer| mean(peer.played.iter().map(|layers| *layers as f64).collect())),
            share: each(&share),
            worst_share: LINKS.map(on_link).into_iter().fold(1.0, f64::min),
            switches: each(&|peer| {
                peer.played.windows(2).filter(|pair| pair[0] != pair[1]).count() as f64
            }),
            wasted: wasted / total,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_picker_never_stalls_fills_the_links_and_switches_less_than_in_order() {
        let [picker, in_order] =
            [Strategy::Picker, Strategy::InOrder].map(|it| run(1, 49, 100, it));
        assert!(picker.stalls_on_good_links == 0 && picker.share >= 0.85, "{picker:?}");
        assert!(picker.switches <= in_order.switches / 2.0, "{picker:?} {in_order:?}");
    }
}
