//! How many days of video fit on this node, at the present rates of its channels.

use hindcast_proto::{
    basics::units::{Length, Size},
    recording::capacity::{Demand, Forecast},
};
use hindcast_storage::Role;

use crate::{api, channel::State};

/// A channel's rate is that of this much of its newest video, or a slice more.
const SAMPLE_MS: u64 = 3_600_000;
/// With fewer slices than this, the weights say more about a node's share than its slices do.
const ENOUGH_SLICES: usize = 200;

/// What a channel asks of this node's disks, and what it would ask in copies alone. It grows only while the channel is on
/// air. `in_bucket` is the age at which copies leave the disks.
pub(super) fn demand(
    state: &mut State,
    stored_bytes: u64,
    in_bucket: Option<u64>,
) -> Option<(Demand, Demand)> {
    (state.role() == Some(Role::Recorder)).then_some(())?;
    let from_ms = state.slice_of(state.recorded()?.end.saturating_sub(SAMPLE_MS));
    let bytes: u64 = state.ledger().slices(from_ms..u64::MAX).map(|(_, it)| it.bytes).sum();
    let video = state.ledger().sketch(from_ms..u64::MAX).filter(|it| it.start_ms >= from_ms);
    let length_ms: u64 = video.map(|it| u64::from(it.duration_ms)).sum();
    let slices: Vec<u64> = state.ledger().slices(0..u64::MAX).map(|(at, _)| at).collect();
    // A node that has turned slices down would otherwise seem to need no more room than it has.
    let share = if slices.len() >= ENOUGH_SLICES && !state.keeper().offer().is_full() {
        slices.iter().filter(|at| state.owns(**at)).count() as f64 / slices.len() as f64
    } else {
        let weights: u32 = state.roster().members().map(|(_, it, _)| u32::from(it.weight)).sum();
        let own = u32::from(state.keeper().offer().weight) * u32::from(state.settings().replicas);
        (f64::from(own) / f64::from(weights.max(1))).min(1.0)
    };
    let settings = state.settings();
    let in_copies = Demand {
        bytes_per_ms: share * bytes as f64 / length_ms.max(1) as f64,
        kept_ms: settings.window_ms + settings.slice_ms,
        stored_bytes,
        is_growing: state.is_on_air(),
    };
    let copies = settings.replicas.min(state.recorders().count().clamp(1, 255) as u8);
    let sharding = settings.sharding.filter(|it| state.roster().misfit(0, it.parity).is_none());
    Some((in_copies.aged(copies, sharding, in_bucket), in_copies))
}

/// The days that fit grow as much as shards and the bucket save.
pub(super) fn describe([forecast, in_copies]: [Forecast; 2], room_bytes: u64) -> api::Capacity {
    let Forecast { bytes_per_day, needed_bytes, full_in_ms, .. } = forecast;
    let gain = in_copies.steady_bytes.max(1) as f64 / forecast.steady_bytes.max(1) as f64;
    let days = (room_bytes as f64 / bytes_per_day.max(1) as f64 * gain * 100.0).round() / 100.0;
    api::Capacity { bytes_per_day, room_bytes, days, needed_bytes, full_in_ms }
}

pub(super) fn warning(capacity: &api::Capacity) -> Option<String> {
    let when = match capacity.full_in_ms? {
        ..60_000 => "now".into(),
        length_ms => format!("in {}", Length(length_ms).rounded()),
    };
    Some(format!(
        "at the present rates this node runs out of room {when}: its share of the windows takes {}, and it has \
         room for {}; add recorders or space, or shorten a window",
        Size(capacity.needed_bytes),
        Size(capacity.room_bytes)
    ))
}

/// The same for `hindcast doctor`.
pub(super) fn check(capacity: &api::Capacity) -> api::Check {
    let finding = format!(
        "{} days fit at the present rates of {} a day",
        capacity.days,
        Size(capacity.bytes_per_day)
    );
    match warning(capacity) {
        Some(warning) => api::Check {
            advice: None,
            ..api::Check::warning("Capacity", format!("{finding}; {warning}"), "")
        },
        None => api::Check::ok(
            "Capacity",
            format!("{finding}, and the windows take {}", Size(capacity.needed_bytes)),
        ),
    }
}
