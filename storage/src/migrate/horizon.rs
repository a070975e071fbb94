//! The file `horizon`. A folder has both forms until each of its channels has saved anew.

use hindcast_proto::{
    basics::{codec, limits::TIME_MS},
    recording::retention::{Belief, Former, Horizon, Wait},
};
use serde::Deserialize;

use crate::records;

/// The present form begins with this, where that of format 2 has a time.
const MARK: u64 = u64::MAX;

/// As format 2 has it.
#[derive(Deserialize)]
struct Second {
    time_ms: u64,
    now_ms: u64,
    window_ms: u64,
    replicas: u8,
    epoch: u64,
    /// Where the horizon goes after each jump has waited for a day.
    jumps: Vec<Wait>,
    spares: Option<Wait>,
    misdated: Option<Wait>,
    pruned: u64,
}

impl From<Second> for Horizon {
    /// The cause of a jump was not stored, so each is in doubt.
    fn from(old: Second) -> Self {
        let Second { now_ms, window_ms, replicas, epoch, spares, misdated, pruned, .. } = old;
        let mut edge_ms = old.time_ms;
        let former = |jump: Wait| Former {
            start_ms: std::mem::replace(&mut edge_ms, jump.time_ms),
            window_ms,
            waited_ms: jump.waited_ms,
            is_time_in_doubt: true,
            is_shortened: false,
        };
        let formers = old.jumps.into_iter().map(former).collect();
        let belief = Belief { now_ms, window_ms, hold_ms: None, replicas, epoch };
        Self { edge_ms, belief, formers, spares, misdated, pruned }
    }
}

pub(crate) fn encode(horizon: &Horizon) -> Vec<u8> {
    codec::encode(&(MARK, horizon))
}

pub(crate) fn decode(bytes: &[u8]) -> Option<Horizon> {
    match records::decode(bytes) {
        Some((MARK, horizon)) => Some(horizon),
        _ => records::decode(bytes).filter(|it: &Second| it.time_ms <= TIME_MS).map(Horizon::from),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What 39c43e4 wrote 4 ms after a horizon at 7000, for a later time, a shorter window, fewer
    /// copies and a correction.
    const SECOND: &[u8] = b"01fb5c1bfc905f0100fbe803020101fca85b01000001fc905f01000001000000";

    #[test]
    fn a_horizon_of_format_2_keeps_its_place_and_its_waits() {
        let horizon = decode(&data_encoding::HEXLOWER.decode(SECOND).unwrap()).unwrap();
        let belief =
            Belief { now_ms: 90_000, window_ms: 1000, hold_ms: None, replicas: 2, epoch: 1 };
        assert_eq!((horizon.time_ms(), horizon.edge_ms, horizon.belief), (7004, 89_000, belief));
        assert_eq!(horizon.spares, Some(Wait { time_ms: 90_000, waited_ms: 0 }));
        assert!(horizon.expects_moves());
        assert_eq!(decode(&encode(&horizon)), Some(horizon));
    }
}
