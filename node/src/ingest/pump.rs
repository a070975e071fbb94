//! Runs the cutter over a feed: closes the open segment on silence, and holds a fast feed back.

use std::{collections::VecDeque, mem::discriminant, sync::Arc, time::Duration};

use hindcast_proto::{
    basics::clock::Uptime,
    media::{Cutter, Fragment, TICKS_PER_MS},
    recording::burst::{Burst, Cut},
};
use tokio::{sync::mpsc, time::sleep};

use super::{gauges::Gauges, running::Running, source::Read};
use crate::{
    base::{
        clock::{since, uptime},
        tasks::every,
    },
    channel::Channel,
};

const TICK: Duration = Duration::from_millis(100);
const RATE_SPAN_MS: u64 = 6000;

/// What the cutter yields, in the feed's order.
pub(super) enum Yield {
    Fragment(Fragment),
    Segment(Cut),
}

pub(super) async fn run(
    channel: Arc<Channel>,
    running: Arc<Running>,
    target_s: Option<u8>,
    mut reads: mpsc::Receiver<Read>,
    out: mpsc::Sender<Yield>,
) {
    let (mut cutter, mut tick) = (Cutter::new(running.feed.programme), every(TICK));
    let (mut pacer, mut rates, mut burst) = (Pacer::default(), VecDeque::new(), Burst::default());
    let (mut is_over, mut is_idle, mut count) = (false, false, 0);
    // Nothing has come since it was tuned, and the fragments of the open segment that could not go out yet.
    let (mut is_fresh, mut waiting) = (true, Vec::new());
    while !is_over {
        let mut is_silent = false;
        let segments = tokio::select! {
            read = reads.recv() => match read {
                Some(Read::Bytes(bytes)) => {
                    let target_s = channel.state().timeline().newest().map(|it| it.target_s).or(target_s);
                    target_s.into_iter().for_each(|target_s| cutter.set_target(target_s));
                    if std::mem::take(&mut is_fresh) && running.is_eager() && running.gauges().pause_ms == 0 {
                        cutter.hurry();
                        burst.is_hurried = true;
                    }
                    let segments = cutter.push(&bytes);
                    if observe(&running, &cutter, bytes.len(), &mut rates) {
                        burst.note_data(uptime());
                    }
                    segments
                }
                Some(Read::Reconnected) => {
                    cutter.reconnect();
                    continue;
                }
                Some(Read::Closed) => {
                    let mut segments = cutter.flush();
                    segments.extend(cutter.skip(0));
                    cutter.reconnect();
                    running.gauges().note_closing();
                    (is_silent, is_fresh) = (true, true);
                    segments
                }
                Some(Read::Break) => {
                    cutter.flag_discontinuity();
                    continue;
                }
                Some(Read::Gap(ticks)) => {
                    running.note_gap(ticks / TICKS_PER_MS);
                    cutter.skip(ticks)
                }
                None => {
                    is_over = true;
                    cutter.flush()
                }
            },
            _ = tick.tick(), if !is_idle => {
                let mut gauges = running.gauges();
                measure_rate(&mut gauges, &mut rates);
                // Reads that wait in the queue show that this task was held up, not the feed.
                is_silent = reads.is_empty() && gauges.media_at.is_some_and(|at| since(at) >= gauges.silence_ms());
                drop(gauges);
                if is_silent { cutter.flush() } else { Vec::new() }
            }
        };
        let fragments = running.wants_parts(&channel).then(|| cutter.fragments());
        if fragments.is_none() {
            cutter.stop_fragments();
        }
        let mut fragments = fragments.into_iter().flatten().peekable();
        'cuts: for segment in segments.into_iter().map(Some).chain([None]) {
            while let Some(fragment) = fragments.next_if(|it| it.segment == count) {
                if !pacer.wait(&running, fragment.ticks.end).await {
                    is_over = true;
                    break 'cuts;
                }
                waiting.push(fragment);
                send_early(&running, &burst, &mut waiting, &out);
            }
            let Some(segment) = segment else { break };
            if !pacer.wait(&running, segment.ticks).await {
                is_over = true;
                break;
            }
            (pacer.ticks, count) = (pacer.ticks + segment.ticks, count + 1);
            waiting.clear();
            burst
                .push(Cut { segment, closed_at: running.gauges().media_at.unwrap_or_else(uptime) });
            pass_on(&mut burst, &out).await;
        }
        if is_silent || is_over {
            burst.note_stall();
        }
        pass_on(&mut burst, &out).await;
        send_early(&running, &burst, &mut waiting, &out);
        channel.live.relay().is_steady = is_steady(&running, &burst);
        let gauges = running.gauges();
        is_idle = burst.is_empty()
            && (gauges.data_at.is_none() || is_silent && gauges.bit_rate == 0 && rates.len() > 1);
    }
}

/// A feed that pauses by its nature would stall a player at its very edge.
fn is_steady(running: &Running, burst: &Burst) -> bool {
    burst.is_empty() && running.gauges().pause_ms == 0
}

/// Fragments can be done without, so they leave half the queue to segments.
fn send_early(
    running: &Running,
    burst: &Burst,
    fragments: &mut Vec<Fragment>,
    out: &mpsc::Sender<Yield>,
) {
    if !fragments.is_empty() && is_steady(running, burst) {
        for fragment in fragments.drain(..).take_while(|_| out.capacity() > out.max_capacity() / 2)
        {
            let _ = out.try_send(Yield::Fragment(fragment));
        }
    }
}

async fn pass_on(burst: &mut Burst, out: &mpsc::Sender<Yield>) {
    for cut in burst.release(uptime()) {
        let _ = out.send(Yield::Segment(cut)).await;
    }
}

/// Returns whether any of the programme's packets came.
fn observe(
    running: &Running,
    cutter: &Cutter,
    size: usize,
    rates: &mut VecDeque<(Uptime, u64)>,
) -> bool {
    let (health, now, mut gauges) = (cutter.health(), uptime(), running.gauges());
    if gauges.data_at.is_none()
        || health.problem.as_ref().map(discriminant)
            != gauges.cutter.problem.as_ref().map(discriminant)
    {
        gauges.cutter_since = Some(now);
    }
    let has_media = health.media_packets > gauges.cutter.media_packets;
    if has_media {
        gauges.media_at = Some(now);
    }
    gauges.received_bytes += size as u64;
    (gauges.cutter, gauges.data_at) = (health, Some(now));
    measure_rate(&mut gauges, rates);
    has_media
}

/// `samples` holds the bytes received by each of the last few half-seconds.
fn measure_rate(gauges: &mut Gauges, samples: &mut VecDeque<(Uptime, u64)>) {
    if gauges.data_at.is_some() && samples.back().is_none_or(|(at, _)| since(*at) >= 500) {
        if let Some((at, bytes)) = samples.front() {
            gauges.bit_rate = (gauges.received_bytes - bytes) * 8000 / since(*at).max(1);
        }
        samples.push_back((uptime(), gauges.received_bytes));
        samples.retain(|(at, _)| since(*at) < RATE_SPAN_MS);
    }
}

/// Holds video until its time, where the source can be made to wait.
#[derive(Default)]
struct Pacer {
    started_at: Option<Uptime>,
    /// Up to the open segment.
    ticks: u64,
}

impl Pacer {
    /// Waits until this far into the open segment is due. Returns false if the feed is stopped first.
    async fn wait(&mut self, running: &Running, ticks: u64) -> bool {
        let Some(lead_ms) = running.current().lead_ms() else { return true };
        let mut played_ms = (self.ticks + ticks) / TICKS_PER_MS;
        if lead_ms > 0 {
            // A live encoder whose clock is fast must never be held back.
            played_ms -= played_ms / 1000;
        }
        let due = Uptime(
            self.started_at.get_or_insert_with(uptime).0 + played_ms.saturating_sub(lead_ms),
        );
        let wait_ms = due.since(uptime());
        if wait_ms == 0 {
            return true;
        }
        {
            let mut gauges = running.gauges();
            (gauges.media_at, gauges.data_at) = (Some(due), Some(due));
        }
        running.finish.run_until_cancelled(sleep(Duration::from_millis(wait_ms))).await.is_some()
    }
}
