//! How far the copying of past video to this node has got, over all its channels.

use std::{collections::VecDeque, sync::Arc};

use derive_new::new;
use hindcast_proto::basics::clock::Uptime;
use parking_lot::Mutex;

use crate::{
    api,
    base::clock::{since, uptime},
    membership::Channels,
    transfer::Traffic,
};

/// The rate is that of this long.
const RATE_SPAN_MS: u64 = 10_000;
/// What is copied after a break of this long counts as another repair.
const BREAK_MS: u64 = 60_000;

#[derive(new)]
pub(crate) struct RepairProgress {
    channels: Arc<Channels>,
    traffic: Arc<Traffic>,
    /// The bytes that were copied in all, by each of the last seconds in which any were.
    #[new(default)]
    samples: Mutex<VecDeque<(Uptime, u64)>>,
}

impl RepairProgress {
    pub(super) fn note(&self, bytes: u64) {
        let mut samples = self.samples.lock();
        if samples.back().is_none_or(|(at, _)| since(*at) > BREAK_MS) {
            *samples = [(uptime(), 0); 2].into();
        }
        let (last_at, done_bytes) = samples[samples.len() - 1];
        if last_at.since(samples[samples.len() - 2].0) < 1000 {
            samples.pop_back();
        }
        samples.push_back((uptime(), done_bytes + bytes));
        while samples.len() > 2 && since(samples[1].0) > RATE_SPAN_MS {
            samples.pop_front();
        }
    }

    /// `None` while there is nothing to copy.
    pub(crate) fn report(&self) -> Option<api::Repair> {
        let mut report = api::Repair::default();
        for channel in self.channels.joined() {
            let mut state = channel.state();
            let past = state.ledger().slices(0..state.live_from());
            for (slice_ms, tally) in Vec::from_iter(past.filter(|(_, it)| !it.is_whole())) {
                let bytes = state.lacking_bytes((slice_ms, tally));
                report.left_bytes += bytes;
                report.waiting_bytes +=
                    u64::from(state.keeper().waiting().contains(&slice_ms)) * bytes;
            }
            let absent = state.roster().absent().filter(|_| !state.keeper().waiting().is_empty());
            report.wait_ms =
                absent.map(|(_, it)| it.until.since(uptime())).fold(report.wait_ms, u64::max);
        }
        let samples = self.samples.lock();
        if let Some(((from, before), (to, after))) = samples.front().zip(samples.back())
            && since(*to) < BREAK_MS
        {
            report.done_bytes = *after;
            report.bit_rate = u64::from(since(*to) < RATE_SPAN_MS) * (after - before) * 8000
                / since(*from).max(1000);
        }
        let limits =
            [self.traffic.repair.rate(), self.traffic.download.rate()].into_iter().flatten();
        let rate = Some(report.bit_rate).filter(|it| *it > 0).or(limits.min()).unwrap_or(u64::MAX);
        let time_ms = |bytes: u64| (bytes as f64 * 8000.0 / rate as f64) as u64;
        report.left_ms = time_ms(report.left_bytes - report.waiting_bytes).max(report.wait_ms)
            + time_ms(report.waiting_bytes);
        (report.left_bytes > 0).then_some(report)
    }
}
