//! Whether those who ask this node for video should give way to more urgent video that it sends.

use std::{collections::HashMap, time::Duration};

use hindcast_proto::{clock::Uptime, transfer::Urgency};
use libp2p::PeerId;
use parking_lot::Mutex;

use super::RECENT_MS;
use crate::clock::{since, uptime};

/// Live video is late if it takes this much more than two round trips to be confirmed.
const SLACK: Duration = Duration::from_millis(250);
/// Once live video has been late, the past gives way for this long.
const STRAIN_MS: u64 = 30_000;

#[derive(Default)]
struct Sent {
    /// When live or past video last went out.
    played_at: Option<Uptime>,
    /// Each peer's last live video: when it was confirmed, and whether late.
    live: HashMap<PeerId, (Uptime, bool)>,
    strained_at: Option<Uptime>,
}

#[derive(Default)]
pub(crate) struct Uplink(Mutex<Sent>);

impl Uplink {
    pub(crate) fn note_sent(&self, urgency: Urgency) {
        if urgency != Urgency::Repair {
            self.0.lock().played_at = Some(uptime());
        }
    }

    /// Where only a few get live video late, their own links are slow and not this one.
    pub(crate) fn note_live_delivery(&self, peer: PeerId, took: Duration, round_trip: Duration) {
        let (mut sent, now) = (self.0.lock(), uptime());
        sent.live.insert(peer, (now, took > SLACK + 2 * round_trip));
        sent.live.retain(|_, (at, _)| now.since(*at) < RECENT_MS);
        if 2 * sent.live.values().filter(|(_, is_late)| *is_late).count() >= sent.live.len() {
            sent.strained_at = Some(now);
        }
    }

    pub(crate) fn asks_way_of(&self, urgency: Urgency) -> bool {
        let sent = self.0.lock();
        match urgency {
            Urgency::Live => false,
            Urgency::Past => sent.strained_at.is_some_and(|at| since(at) < STRAIN_MS),
            Urgency::Repair => sent.played_at.is_some_and(|at| since(at) < RECENT_MS),
        }
    }
}
