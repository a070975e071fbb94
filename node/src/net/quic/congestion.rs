//! CUBIC, with a floor under its window for links that lose packets without being full.
//!
//! CUBIC takes each loss for congestion, so that 0.5% of loss at a round trip of 150 ms holds it
//! below 1 Mbit/s. The floor is what the path has just delivered over a round trip and a bounded
//! queue. Heavy loss lowers that bound, and lasting loss leaves CUBIC alone in charge.

use std::{
    any::Any,
    sync::Arc,
    time::{Duration, Instant},
};

use quinn::congestion::{Controller, ControllerFactory, CubicConfig};
use quinn_proto::RttEstimator;

/// The delivery rate is the best of this many rounds, each of a round trip.
const ROUNDS: usize = 10;
const SHORTEST_ROUND: Duration = Duration::from_millis(10);
/// As much as a new connection sends. Others that keep the queue full would starve one with less.
const LEAST_BYTES: u64 = 12_000;
/// The queue may be a round trip, and three more up to this many seconds.
const QUEUE_S: f64 = 0.1;
/// A round that loses this share, and more than five packets, has overrun a queue. A thin connection
/// often loses three by chance.
const HEAVY_LOSS: f64 = 0.08;
const FEW_BYTES: f64 = 7500.0;
/// With this share lost over about this many rounds, there is no floor. No round counts for more
/// than the third, so one overrun is not enough.
const LASTING_LOSS: f64 = 0.06;
const LOSS_ROUNDS: f64 = 16.0;
const MOST_LOSS: f64 = 0.2;

pub(super) struct Factory;

impl ControllerFactory for Factory {
    fn build(self: Arc<Self>, now: Instant, mtu: u16) -> Box<dyn Controller> {
        let cubic = Arc::new(CubicConfig::default()).build(now, mtu);
        Box::new(Tolerant { cubic, floor: Floor::new(now) })
    }
}

#[derive(Clone)]
struct Floor {
    bytes: u64,
    began_at: Instant,
    /// The bytes that this round has delivered and lost.
    delivered: f64,
    lost: f64,
    rates: [f64; ROUNDS],
    loss: f64,
    /// The round trip at which a queue last overran, which is slowly forgotten.
    ceiling_s: f64,
}

impl Floor {
    fn new(began_at: Instant) -> Self {
        let (rates, ceiling_s) = ([0.0; ROUNDS], f64::INFINITY);
        Self { bytes: 0, began_at, delivered: 0.0, lost: 0.0, rates, loss: 0.0, ceiling_s }
    }

    fn deliver(&mut self, bytes: u64, now: Instant, (least, usual): (Duration, Duration)) {
        self.delivered += bytes as f64;
        let length = now.saturating_duration_since(self.began_at);
        if length < usual.max(SHORTEST_ROUND) {
            return;
        }
        let (least_s, sent) = (least.as_secs_f64(), self.delivered + self.lost);
        self.rates.rotate_right(1);
        self.rates[0] = self.delivered / length.as_secs_f64();
        self.loss += ((self.lost / sent).min(MOST_LOSS) - self.loss) / LOSS_ROUNDS;
        self.ceiling_s = match self.lost > FEW_BYTES.max(HEAVY_LOSS * sent) {
            true => (0.85 * usual.as_secs_f64()).max(1.25 * least_s),
            false => self.ceiling_s * 1.02,
        };
        let span_s = (2.0 * least_s + QUEUE_S.min(3.0 * least_s)).min(self.ceiling_s);
        let rate = self.rates.into_iter().fold(0.0, f64::max);
        let bytes = ((rate * span_s) as u64).max(LEAST_BYTES);
        self.bytes = if self.loss < LASTING_LOSS { bytes } else { 0 };
        (self.began_at, self.delivered, self.lost) = (now, 0.0, 0.0);
    }
}

struct Tolerant {
    cubic: Box<dyn Controller>,
    floor: Floor,
}

impl Controller for Tolerant {
    fn on_ack(&mut self, now: Instant, sent: Instant, bytes: u64, idle: bool, rtt: &RttEstimator) {
        self.cubic.on_ack(now, sent, bytes, idle, rtt);
        self.floor.deliver(bytes, now, (rtt.min(), rtt.get()));
    }

    fn on_congestion_event(&mut self, now: Instant, sent: Instant, is_lasting: bool, lost: u64) {
        self.cubic.on_congestion_event(now, sent, is_lasting, lost);
        self.floor.lost += lost as f64;
        if is_lasting {
            self.floor = Floor::new(now);
        }
    }

    fn on_mtu_update(&mut self, mtu: u16) {
        self.cubic.on_mtu_update(mtu);
    }

    fn window(&self) -> u64 {
        self.cubic.window().max(self.floor.bytes)
    }

    fn clone_box(&self) -> Box<dyn Controller> {
        Box::new(Self { cubic: self.cubic.clone_box(), floor: self.floor.clone() })
    }

    fn initial_window(&self) -> u64 {
        self.cubic.initial_window()
    }

    fn into_any(self: Box<Self>) -> Box<dyn Any> {
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The share of a link of 1 MB/s and 150 ms that the floor alone fills, and the share of its
    /// bytes that the queue drops.
    fn run(queue_s: f64, loss: f64) -> (f64, f64) {
        let (mut now, least) = (Instant::now(), Duration::from_millis(150));
        let (mut floor, started, mut carried, mut dropped) = (Floor::new(now), now, 0.0, 0.0);
        for _ in 0..500 {
            let window = floor.bytes.max(12_000) as f64;
            let passed = window.min(1e6 * (least.as_secs_f64() + queue_s));
            let usual = least.max(Duration::from_secs_f64(passed / 1e6));
            (now, carried, dropped) = (now + usual, carried + passed, dropped + window - passed);
            floor.lost += window - passed * (1.0 - loss);
            floor.deliver((passed * (1.0 - loss)) as u64, now, (least, usual));
        }
        (carried / 1e6 / (now - started).as_secs_f64(), dropped / (carried + dropped))
    }

    #[test]
    fn a_little_loss_leaves_the_link_full_and_its_queue_seldom_overrun() {
        for (queue_s, loss) in [(0.1, 0.0), (0.1, 0.005), (0.1, 0.02), (1.0, 0.02)] {
            let (filled, dropped) = run(queue_s, loss);
            assert!(filled > 0.9 && dropped < 0.04, "{filled} {dropped} at {queue_s} {loss}");
        }
    }

    #[test]
    fn three_packets_lost_by_a_thin_connection_do_not_lower_its_floor() {
        let (started, round) = (Instant::now(), Duration::from_millis(150));
        let floors = [0.0, 3.0 * 1452.0].map(|lost| {
            let mut floor = Floor { lost, ..Floor::new(started) };
            floor.deliver(30_000, started + round, (round, round));
            floor.bytes
        });
        assert_eq!(floors[0], floors[1]);
    }

    #[test]
    fn lasting_loss_takes_the_floor_away() {
        assert!(run(0.1, 0.15).0 < 0.15);
    }
}
