//! How much video to have on its way from one holder.
//!
//! Each urgency has a window of bytes. It grows until answers begin later than they can, as in LEDBAT
//! (RFC 6817). That delay is the queue at the slowest point, whichever end that is. So the link stays
//! full and its queue short, and the less urgent, which are allowed less queue, give way.

use std::ops::Range;

use super::{Urgency, tree::BLOCK_BYTES};
use crate::basics::clock::Uptime;

/// A smaller range would spend more than 3% on its request and its proof.
const LEAST_RANGE: u32 = 2 * BLOCK_BYTES;
/// A window is asked for in this many ranges, so that it never runs empty.
const RANGES: f64 = 4.0;
const MOST_WINDOW: f64 = (32 << 20) as f64;
/// By urgency: the first window, which holders share, and the least. With less than a range, the
/// asker pauses.
const FIRST_WINDOW: [f64; 3] = [131_072.0, 131_072.0, 32_768.0];
const LEAST_WINDOW: [f64; 3] = [16_384.0, 8192.0, 2048.0];
/// By urgency: the queue that it may cause while it gives way. Otherwise each may cause the first.
const QUEUE_MS: [f64; 3] = [60.0, 30.0, 15.0];
/// A holder that is outdone may cause this share of that queue, and its window may fall to the second.
/// So a link that is full draws on one holder, whose large ranges cost less and mend a loss sooner.
const OUTDONE_QUEUE: f64 = 0.5;
const OUTDONE_WINDOW: f64 = 4096.0;
/// A range may take this long besides three round trips, which are for packets that are lost.
const RANGE_MS: u64 = 200;
/// It may take this long while video comes more slowly than it plays, as the queue may be that of
/// other people's traffic.
const NEEDY_RANGE_MS: u64 = 1200;
/// A player needs its video this many times as fast as it plays.
const MARGIN: f64 = 1.2;
/// A queue shows a round trip late, so a window that gives way grows by only this share in one.
const YIELDING_GAIN: f64 = 0.25;
const LONGEST_PAUSE_MS: f64 = 2000.0;
/// The least delay is that of this period and the one before, as a route can change.
const PERIOD_MS: u64 = 600_000;
/// A request has stalled after the first of these and three times the usual wait with no byte, and
/// after the second at most.
const PATIENCE_MS: [u64; 2] = [250, 5000];

/// One holder's share among those that are asked together.
#[derive(Clone, Copy, Debug, Default)]
pub struct Share {
    /// The bytes a millisecond that a player needs from it, or 0.
    pub needed: f64,
    /// Another that is in use has a larger window.
    pub is_outdone: bool,
}

/// How a range came. The times are from its request, less what the holder took to read it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Delivery {
    /// Until its first byte.
    pub first_ms: u64,
    /// Until its last.
    pub last_ms: u64,
    /// What the holder took to read it.
    pub held_ms: u64,
    /// The round trip as pings found it, maybe before there was any queue.
    pub round_trip_ms: Option<u64>,
    /// What was expected of the holder.
    pub share: Share,
    /// Something more urgent uses one of the two ends.
    pub gives_way: bool,
    /// Live video to this end hardly keeps up. A router with a queue for each connection shows no delay.
    pub is_crowding: bool,
}

#[derive(Clone, Copy)]
struct Lane {
    window: f64,
    flying: u64,
    rests_until: Uptime,
}

/// What is known of the way from one holder.
pub struct Path {
    lanes: [Lane; 3],
    least_ms: [u64; 2],
    period: u64,
    /// The latest waits for a first byte. Their least is not one that a lost packet made longer.
    recent_ms: [u64; 4],
    /// Moving averages of the time to a first and to a last byte.
    usual_ms: Option<[u64; 2]>,
}

impl Path {
    /// For one of this many holders that are asked together.
    pub fn new(holders: usize) -> Self {
        let lane = |first: f64| {
            let window = (first / holders.max(1) as f64).max(FIRST_WINDOW[2]);
            Lane { window, flying: 0, rests_until: Uptime(0) }
        };
        Self {
            lanes: FIRST_WINDOW.map(lane),
            least_ms: [u64::MAX; 2],
            period: 0,
            recent_ms: [0; 4],
            usual_ms: None,
        }
    }

    /// How full a window is. Another range may be asked for while this is below 1.
    pub fn load(&self, urgency: Urgency, now: Uptime) -> f64 {
        let lane = &self.lanes[urgency as usize];
        if now < lane.rests_until { f64::INFINITY } else { lane.flying as f64 / lane.window }
    }

    /// The end of the last pause.
    pub fn rests_until(&self, urgency: Urgency) -> Uptime {
        self.lanes[urgency as usize].rests_until
    }

    /// Whether nothing is on its way.
    pub fn is_idle(&self) -> bool {
        self.lanes.iter().all(|lane| lane.flying == 0)
    }

    /// The start of a gap that is to be asked for next.
    pub fn cut(&self, urgency: Urgency, gap: Range<u32>) -> Range<u32> {
        let share = (self.lanes[urgency as usize].window / RANGES) as u32;
        let size = (share / BLOCK_BYTES * BLOCK_BYTES).max(LEAST_RANGE);
        if gap.len() as u32 <= size + size / 2 { gap } else { gap.start..gap.start + size }
    }

    /// Notes a request.
    pub fn ask(&mut self, urgency: Urgency, bytes: u32) {
        self.lanes[urgency as usize].flying += u64::from(bytes);
    }

    /// Notes the end of a request, with how its video came if it did.
    pub fn settle(&mut self, urgency: Urgency, bytes: u32, came: Option<Delivery>, now: Uptime) {
        if let Some(delivery) = came {
            self.note_delay(&delivery, now);
            self.adjust(urgency as usize, bytes.into(), &delivery, now);
        }
        let lane = &mut self.lanes[urgency as usize];
        lane.flying = lane.flying.saturating_sub(bytes.into());
    }

    /// Notes that a range had to be asked of another holder.
    pub fn note_stall(&mut self, urgency: Urgency) {
        let window = &mut self.lanes[urgency as usize].window;
        *window = (*window / 2.0).max(LEAST_WINDOW[0]).min(*window);
    }

    /// How long a request may bring nothing before another holder is asked.
    pub fn patience_ms(&self, round_trip_ms: u64) -> u64 {
        let usual_ms = self.usual_ms.map_or(0, |[first_ms, _]| first_ms).max(round_trip_ms);
        (PATIENCE_MS[0] + 3 * usual_ms).min(PATIENCE_MS[1])
    }

    /// How long its ranges have taken of late.
    pub fn usual_ms(&self) -> Option<u64> {
        self.usual_ms.map(|[_, last_ms]| last_ms)
    }

    /// Its share in bringing a player of this many bytes a millisecond its video, beside the others.
    /// Holders that each fought for an even share would overrun a link that is fast enough.
    pub fn share<'a>(
        &self,
        rate: f64,
        urgency: Urgency,
        others: impl Iterator<Item = Option<&'a Self>>,
    ) -> Share {
        let (mut holders, mut brought, mut is_outdone) = (1.0, 0.0, false);
        for other in others.inspect(|_| holders += 1.0).flatten() {
            let [own, lane] = [self, other].map(|it| it.lanes[urgency as usize]);
            brought += other.rate(urgency);
            is_outdone |= lane.flying > 0 && lane.window > own.window;
        }
        let most = MARGIN * rate / if is_outdone { holders } else { 1.0 };
        Share { needed: (MARGIN * rate - brought).min(most).max(0.0), is_outdone }
    }

    /// The bytes a millisecond that it brings, while it is in use.
    fn rate(&self, urgency: Urgency) -> f64 {
        let lane = &self.lanes[urgency as usize];
        let usual_ms = self.usual_ms().filter(|_| lane.flying > 0);
        usual_ms.map_or(0.0, |it| lane.window.max(lane.flying as f64) / it.max(1) as f64)
    }

    fn note_delay(&mut self, delivery: &Delivery, now: Uptime) {
        if std::mem::replace(&mut self.period, now.0 / PERIOD_MS) != self.period {
            self.least_ms = [u64::MAX, self.least_ms[0]];
        }
        self.least_ms[0] =
            self.least_ms[0].min(delivery.first_ms).min(delivery.round_trip_ms.unwrap_or(u64::MAX));
        self.recent_ms.rotate_right(1);
        self.recent_ms[0] = delivery.first_ms;
        let took_ms = [delivery.first_ms, delivery.last_ms].map(|it| it + delivery.held_ms);
        let usual_ms = self.usual_ms.unwrap_or(took_ms);
        self.usual_ms = Some([0, 1].map(|at| (3 * usual_ms[at] + took_ms[at]) / 4));
    }

    fn adjust(&mut self, class: usize, bytes: f64, delivery: &Delivery, now: Uptime) {
        let least_ms = self.least_ms[0].min(self.least_ms[1]);
        let queue_ms = self.recent_ms.iter().min().map_or(0, |it| it.saturating_sub(least_ms));
        let queue = queue_ms as f64 / if delivery.share.is_outdone { OUTDONE_QUEUE } else { 1.0 };
        // Each is 1 where the window is just right.
        let last_ms = delivery.last_ms.max(1) as f64;
        let plenty = self.lanes[class].window / last_ms / delivery.share.needed;
        let needy_slowness = plenty.max(last_ms / NEEDY_RANGE_MS as f64);
        let slowness = (last_ms / (3 * least_ms + RANGE_MS) as f64).max(queue / QUEUE_MS[0]);
        let slowness = slowness.min(needy_slowness);
        let crowding = if delivery.gives_way { queue_ms as f64 / QUEUE_MS[class] } else { 0.0 };
        let crowding = if delivery.is_crowding { crowding.max(2.0) } else { crowding };
        let (lane, excess) = (&mut self.lanes[class], slowness.max(crowding));
        if excess > 1.0 {
            let least = LEAST_WINDOW[if crowding > 1.0 { class } else { 0 }].min(lane.window);
            let least = if delivery.share.is_outdone { least.min(OUTDONE_WINDOW) } else { least };
            let step = bytes.min(lane.window) * (excess - 1.0).min(0.5);
            lane.window = (lane.window - step).max(least);
        } else {
            let is_used = 2.0 * lane.flying as f64 >= lane.window;
            let gain = if delivery.gives_way { YIELDING_GAIN } else { 1.0 } * (1.0 - excess);
            let step = if is_used { bytes.min(lane.window) * gain } else { 0.0 };
            // A range that came at once shows a fast link, even where little is asked of it.
            let shown = (bytes / excess / 2.0).min(2.0 * lane.window);
            let shown = if delivery.gives_way && least_ms + queue_ms > 10 { 0.0 } else { shown };
            lane.window = (lane.window + step).max(shown).min(MOST_WINDOW);
        }
        let pauses = (f64::from(LEAST_RANGE) / lane.window - 1.0).max(0.0);
        let pause_ms = (delivery.last_ms as f64 * pauses).min(LONGEST_PAUSE_MS);
        lane.rests_until = Uptime(now.0 + pause_ms as u64);
    }
}
