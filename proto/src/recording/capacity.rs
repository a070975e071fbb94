//! Whether a node's share of its channels will fit on its disk, and if not, for how long.

use crate::records::parity::Sharding;

const DAY_MS: f64 = 86_400_000.0;
/// Below this, timelines and sled's fixed costs would leave no room for video.
pub const LEAST_QUOTA: u64 = 5_000_000;

/// What one channel asks of one node.
#[derive(Clone, Copy, Debug)]
pub struct Demand {
    /// The node's share of new video.
    pub bytes_per_ms: f64,
    /// For how long it keeps that.
    pub kept_ms: u64,
    /// What it holds now.
    pub stored_bytes: u64,
    /// New video is coming.
    pub is_growing: bool,
}

/// What comes of all demands together.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Forecast {
    /// Their rate, whether or not they are growing just now.
    pub bytes_per_day: u64,
    /// What they take in the end.
    pub needed_bytes: u64,
    /// What they would take with all their windows full.
    pub steady_bytes: u64,
    /// When they have used the room up, if they do.
    pub full_in_ms: Option<u64>,
}

impl Demand {
    /// The same demand of so many copies, where older video becomes shards, or else leaves for a bucket at some age. Time
    /// in shards counts by how much less those take.
    pub fn aged(self, copies: u8, sharding: Option<Sharding>, in_bucket_ms: Option<u64>) -> Self {
        let in_copies_ms = sharding.map_or(self.kept_ms, |it| it.after_ms.min(self.kept_ms));
        let share = |it: Sharding| {
            f64::from(it.parity.total()) / f64::from(it.parity.data) / f64::from(copies.max(1))
        };
        let in_shards_ms = (self.kept_ms - in_copies_ms) as f64 * sharding.map_or(0.0, share);
        Self {
            kept_ms: in_copies_ms.min(in_bucket_ms.unwrap_or(u64::MAX)) + in_shards_ms as u64,
            ..self
        }
    }

    /// It grows until its window is full, and is steady from then on.
    fn bytes_in(&self, length_ms: u64) -> f64 {
        let (stored, full) = (self.stored_bytes as f64, self.bytes_per_ms * self.kept_ms as f64);
        let grown = stored + self.bytes_per_ms * length_ms as f64;
        if self.is_growing { grown.min(full).max(stored) } else { stored }
    }
}

/// Looks ahead, at the present rates.
pub fn forecast(demands: &[Demand], room_bytes: u64) -> Forecast {
    let bytes_in = |length_ms| demands.iter().map(|it| it.bytes_in(length_ms)).sum::<f64>() as u64;
    let mut span = 0..demands.iter().map(|it| it.kept_ms).max().unwrap_or(0);
    let needed_bytes = bytes_in(span.end);
    while span.start < span.end {
        let middle = span.start.midpoint(span.end);
        span =
            if bytes_in(middle) > room_bytes { span.start..middle } else { middle + 1..span.end };
    }
    let is_short = needed_bytes > room_bytes && demands.iter().any(|it| it.is_growing);
    let bytes_per_day = (demands.iter().map(|it| it.bytes_per_ms).sum::<f64>() * DAY_MS) as u64;
    Forecast {
        steady_bytes: demands.iter().map(|it| it.bytes_per_ms * it.kept_ms as f64).sum::<f64>()
            as u64,
        bytes_per_day,
        needed_bytes,
        full_in_ms: is_short.then_some(span.start),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_channel_stops_growing_when_its_window_is_full() {
        let demand =
            |kept_ms| Demand { bytes_per_ms: 1.0, kept_ms, stored_bytes: 0, is_growing: true };
        let both = [demand(100), demand(1000)];
        assert_eq!(forecast(&both, 1100).full_in_ms, None);
        assert_eq!(forecast(&both, 100).full_in_ms, Some(51));
        assert_eq!(forecast(&both, 600).full_in_ms, Some(501));
        let ended = Demand { stored_bytes: 550, is_growing: false, ..demand(1000) };
        assert_eq!(forecast(&[ended, demand(100)], 600).full_in_ms, Some(51));
    }
}
