//! Whether those who ask a node for video should give way to more urgent video that it sends.

use std::{collections::HashMap, time::Duration};

use super::Urgency;
use crate::basics::{clock::Uptime, id::NodeId};

/// Video counts as using a link for this long after it last did.
pub const IN_USE_MS: u64 = 3000;
/// Live video is late if it takes this much more than two round trips to be confirmed.
const SLACK: Duration = Duration::from_millis(250);
/// Once live video has been late, the past gives way for this long.
const STRAIN_MS: u64 = 30_000;

/// What a node has sent of late.
#[derive(Default)]
pub struct Uplink {
    /// When live or past video last went out.
    played_at: Option<Uptime>,
    /// Each peer's last live video: when it was confirmed, and whether late.
    live: HashMap<NodeId, (Uptime, bool)>,
    strained_at: Option<Uptime>,
}

impl Uplink {
    /// Notes video that goes out.
    pub fn note_sent(&mut self, urgency: Urgency, now: Uptime) {
        if urgency != Urgency::Repair {
            self.played_at = Some(now);
        }
    }

    /// Notes how long live video took to be confirmed. Where only a few get it late, their own
    /// links are slow and not this one.
    pub fn note_live_delivery(
        &mut self,
        node: NodeId,
        took: Duration,
        round_trip: Duration,
        now: Uptime,
    ) {
        self.live.insert(node, (now, took > SLACK + 2 * round_trip));
        self.live.retain(|_, (at, _)| now.since(*at) < IN_USE_MS);
        if 2 * self.live.values().filter(|(_, is_late)| *is_late).count() >= self.live.len() {
            self.strained_at = Some(now);
        }
    }

    /// Whether video of this urgency should give way.
    pub fn asks_way_of(&self, urgency: Urgency, now: Uptime) -> bool {
        match urgency {
            Urgency::Live => false,
            Urgency::Past => self.strained_at.is_some_and(|at| now.since(at) < STRAIN_MS),
            Urgency::Repair => self.played_at.is_some_and(|at| now.since(at) < IN_USE_MS),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::node;

    #[test]
    fn the_past_gives_way_only_when_half_the_live_audience_is_late() {
        let (mut uplink, now) = (Uplink::default(), Uptime(10_000));
        let mut deliver = |number, took_ms| {
            uplink.note_live_delivery(
                node(number),
                Duration::from_millis(took_ms),
                Duration::ZERO,
                now,
            );
            uplink.asks_way_of(Urgency::Past, now)
        };
        assert_eq!(
            [deliver(1, 20), deliver(2, 20), deliver(3, 900), deliver(2, 900)],
            [false, false, false, true]
        );
        assert!(!uplink.asks_way_of(Urgency::Past, Uptime(now.0 + STRAIN_MS)));
    }
}
