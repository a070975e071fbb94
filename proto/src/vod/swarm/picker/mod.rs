//! Decides which pieces to ask for, from whom, and which to give up.

mod playhead;
pub(super) mod window;

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
    sync::Arc,
};

pub use playhead::Playhead;
use window::{Cell, HOPELESS};

use super::{have::Have, meter::Meter};
use crate::{
    basics::{clock::Uptime, id::NodeId},
    vod::item::Layout,
};

/// A decision comes no sooner than the first after the last one, and no later than the second.
const INTERVAL_MS: [u64; 2] = [20, 500];
/// The free bandwidth at a decision is what the link carries in this long, less what is on its way.
const HORIZON_MS: f64 = 700.0;
const LEAST_FLIGHTS: usize = 2;
const MOST_FLIGHTS: usize = 32;
const FLIGHTS_PER_PEER: usize = 16;
/// A piece is stuck once nothing of it has come for this long, and three times as long as all on
/// their way should take.
const STUCK_MS: f64 = 2000.0;
/// How long a peer that refused or failed is left alone.
const REST_MS: u64 = 1000;
/// Bytes per millisecond, before anything is measured.
const FIRST_RATE: f64 = 100.0;

/// Where a piece stands for one player.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// It has not been asked for.
    Undecided,
    /// It is on its way.
    Downloading,
    /// It was given up, and may be asked for again.
    Stalled,
    /// It is here.
    Received,
    /// Its unit has been played without it.
    Expired,
}

/// How a request ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// The piece came, and is stored.
    Received,
    /// The peer was busy, or did not have it after all.
    Refused,
}

/// What to do now.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Decision {
    /// Pieces to ask for, and whom.
    pub ask: Vec<(u32, NodeId)>,
    /// Pieces to stop waiting for.
    pub give_up: Vec<u32>,
}

struct Neighbour {
    have: Have,
    meter: Meter,
    rests_until: Uptime,
    /// The pieces asked of it, and their size.
    load: (usize, u64),
}

/// One node's download of one item.
pub struct Picker {
    layout: Arc<Layout>,
    have: Have,
    neighbours: BTreeMap<NodeId, Neighbour>,
    flights: BTreeMap<u32, (NodeId, Uptime)>,
    stalled: BTreeSet<u32>,
    meter: Meter,
    decided_at: Uptime,
    has_news: bool,
}

impl Picker {
    /// Starts with the pieces that are here.
    pub fn new(layout: Arc<Layout>, have: Have) -> Self {
        Self {
            layout,
            have,
            neighbours: BTreeMap::new(),
            flights: BTreeMap::new(),
            stalled: BTreeSet::new(),
            meter: Meter::new(FIRST_RATE),
            decided_at: Uptime(0),
            has_news: true,
        }
    }

    /// The item.
    pub fn layout(&self) -> &Layout {
        &self.layout
    }

    /// The pieces that are here.
    pub fn have(&self) -> &Have {
        &self.have
    }

    /// For pieces that come or go by other means than a decision.
    pub fn have_mut(&mut self) -> &mut Have {
        self.has_news = true;
        &mut self.have
    }

    /// How many of a unit's lowest layers are whole.
    pub fn layers_at_hand(&self, unit: usize) -> usize {
        (0..self.layout.layers())
            .take_while(|layer| self.have.covers(self.layout.cell(unit, *layer)))
            .count()
    }

    /// The size of those of some pieces that are not here.
    pub fn missing_bytes(&self, pieces: Range<u32>) -> u64 {
        if self.have.covers(pieces.clone()) {
            return 0;
        }
        pieces.filter(|it| !self.have.contains(*it)).map(|it| u64::from(self.layout.size(it))).sum()
    }

    /// The neighbours that have all of some pieces.
    pub fn holders(&self, pieces: Range<u32>) -> impl Iterator<Item = NodeId> {
        self.neighbours
            .iter()
            .filter(move |(_, it)| it.have.covers(pieces.clone()))
            .map(|(node, _)| *node)
    }

    /// Whether each of some pieces is here or with a neighbour.
    pub fn can_get(&self, mut pieces: Range<u32>) -> bool {
        self.have.covers(pieces.clone())
            || self.holders(pieces.clone()).next().is_some()
            || pieces.all(|it| self.have.contains(it) || self.holders(it..it + 1).next().is_some())
    }

    /// Whether a neighbour has any of those of some pieces that are not here.
    pub fn can_get_any(&self, mut pieces: Range<u32>) -> bool {
        pieces.any(|it| !self.have.contains(it) && self.holders(it..it + 1).next().is_some())
    }

    /// The state of a piece for a player that is to get this unit next.
    pub fn state(&self, piece: u32, next_unit: usize) -> State {
        match () {
            () if self.have.contains(piece) => State::Received,
            () if self.flights.contains_key(&piece) => State::Downloading,
            () if self.layout.piece(piece).is_some_and(|(_, unit, _)| unit < next_unit) => {
                State::Expired
            }
            () if self.stalled.contains(&piece) => State::Stalled,
            () => State::Undecided,
        }
    }

    /// Takes what a neighbour says it has.
    pub fn hear(&mut self, node: NodeId, have: Have) {
        // Twice the link's rate, so that a new one gets tried.
        let meter = Meter::new(2.0 * self.rate());
        let new = Neighbour { have: Have::default(), meter, rests_until: Uptime(0), load: (0, 0) };
        self.neighbours.entry(node).or_insert(new).have = have;
        self.has_news = true;
    }

    /// Forgets a neighbour. What was asked of it is given up at the next decision.
    pub fn forget(&mut self, node: &NodeId) {
        self.has_news |= self.neighbours.remove(node).is_some();
    }

    /// Says when some of a piece last came. One that is moving is not stuck.
    pub fn hear_progress(&mut self, piece: u32, at: Uptime) {
        self.flights.entry(piece).and_modify(|(_, moved_at)| *moved_at = at.max(*moved_at));
    }

    /// Takes the end of a request.
    pub fn settle(&mut self, piece: u32, outcome: Outcome, now: Uptime) {
        self.advance(now);
        let (size, neighbour) = (self.layout.size(piece), self.land(piece));
        match (outcome, neighbour) {
            (Outcome::Received, neighbour) => {
                neighbour.into_iter().for_each(|it| it.meter.count(size));
                self.meter.count(size);
                self.have.insert(piece..piece + 1);
            }
            (Outcome::Refused, Some(neighbour)) => neighbour.rests_until = Uptime(now.0 + REST_MS),
            (Outcome::Refused, None) => {}
        }
        self.has_news = true;
    }

    /// Says that something has changed, such as what a player asks for.
    pub fn nudge(&mut self) {
        self.has_news = true;
    }

    /// When the next decision is due, if nothing happens before.
    pub fn due_at(&self) -> Uptime {
        Uptime(self.decided_at.0 + INTERVAL_MS[usize::from(!self.has_news)])
    }

    /// Picks for the players' windows, and then from `rest` in its order.
    pub fn decide(
        &mut self,
        players: &[&Playhead],
        rest: impl Iterator<Item = u32>,
        now: Uptime,
    ) -> Decision {
        self.advance(now);
        (self.decided_at, self.has_news) = (now, false);
        let mut cells: Vec<Cell> =
            players.iter().flat_map(|it| window::cells(self, &it.outlook(now))).collect();
        let mut decision = Decision { ask: Vec::new(), give_up: self.hopeless(&cells, now) };
        for piece in &decision.give_up {
            self.land(*piece);
            self.stalled.insert(*piece);
        }

        // The base layer goes first, by its deadlines; the others by utility for each byte.
        cells.retain(|cell| cell.chance >= HOPELESS);
        let rank =
            |cell: &Cell| if cell.layer == 0 { (0, cell.due_in_ms) } else { (1, -cell.worth) };
        cells.sort_by(|a, b| rank(a).partial_cmp(&rank(b)).unwrap_or(std::cmp::Ordering::Equal));
        let layout = self.layout.clone();
        let mut free = self.rate() * HORIZON_MS - self.flying_bytes();
        for piece in cells.iter().flat_map(|cell| layout.cell(cell.unit, cell.layer)).chain(rest) {
            let size = layout.size(piece);
            if self.flights.len() >= MOST_FLIGHTS
                || self.flights.len() >= LEAST_FLIGHTS && f64::from(size) > free
            {
                break;
            }
            if let Some(node) = self.assign(piece, size, now) {
                decision.ask.push((piece, node));
                free -= f64::from(size);
            }
        }
        decision
    }

    /// The link's bytes per millisecond.
    pub(super) fn rate(&self) -> f64 {
        self.meter.rate()
    }

    fn flying_bytes(&self) -> f64 {
        self.flights.keys().map(|piece| f64::from(self.layout.size(*piece))).sum()
    }

    fn advance(&mut self, now: Uptime) {
        self.meter.advance(!self.flights.is_empty(), now);
        self.neighbours.values_mut().for_each(|it| it.meter.advance(it.load.0 > 0, now));
    }

    /// Ends a flight, and returns whom it was from.
    fn land(&mut self, piece: u32) -> Option<&mut Neighbour> {
        let neighbour = self.neighbours.get_mut(&self.flights.remove(&piece)?.0)?;
        let (count, bytes) = neighbour.load;
        neighbour.load =
            (count.saturating_sub(1), bytes.saturating_sub(self.layout.size(piece).into()));
        Some(neighbour)
    }

    /// The pieces that will be too late for every window that they are in, or whose peer is gone,
    /// or stuck while another has them.
    fn hopeless(&self, cells: &[Cell], now: Uptime) -> Vec<u32> {
        let patience_ms = STUCK_MS.max(3.0 * self.flying_bytes() / self.rate()).min(4.0 * STUCK_MS);
        let is_hopeless = |(piece, (node, moved_at)): &(&u32, &(NodeId, Uptime))| {
            let is_its = |cell: &&Cell| self.layout.cell(cell.unit, cell.layer).contains(piece);
            let best = cells.iter().filter(is_its).map(|cell| cell.chance).reduce(f64::max);
            let has_rival = || self.holders(**piece..**piece + 1).any(|other| other != *node);
            best.is_some_and(|chance| chance < HOPELESS)
                || !self.neighbours.contains_key(node)
                || now.since(*moved_at) as f64 > patience_ms && has_rival()
        };
        self.flights.iter().filter(is_hopeless).map(|(piece, _)| *piece).collect()
    }

    /// Asks the neighbour that would be through with this piece and its others soonest, which is
    /// the one from which they are likeliest to come in time.
    fn assign(&mut self, piece: u32, size: u32, now: Uptime) -> Option<NodeId> {
        if self.have.contains(piece) || self.flights.contains_key(&piece) {
            return None;
        }
        let is_free = |it: &Neighbour| {
            it.rests_until <= now && it.load.0 < FLIGHTS_PER_PEER && it.have.contains(piece)
        };
        let finish_ms = |it: &Neighbour| (it.load.1 + u64::from(size)) as f64 / it.meter.rate();
        let free = self.neighbours.iter_mut().filter(|(_, it)| is_free(it));
        let (node, best) = free.min_by(|(_, a), (_, b)| finish_ms(a).total_cmp(&finish_ms(b)))?;
        best.load = (best.load.0 + 1, best.load.1 + u64::from(size));
        self.flights.insert(piece, (*node, now));
        self.stalled.remove(&piece);
        Some(*node)
    }
}
