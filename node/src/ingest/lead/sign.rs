//! Signs and stores segments and their parts, while this node leads.

use hindcast_proto::{
    basics::{limits, signed::Signed},
    exchange::live::Log,
    media::Fragment,
    recording::{stamp::Arrival, takeover::KEPT_MS},
    records::header::Header,
};

use super::{Kept, Leader};
use crate::{
    base::clock::{self, since, uptime},
    channel::{self, Origin},
};

/// How much later than the feed's silence limit a segment may be before it opens a gap.
const PATIENCE_MS: u64 = 1000;

impl Leader {
    pub(super) fn sign_early(&mut self, fragment: Fragment) {
        if let (Some((_, stamper)), Some(writer)) = (&self.lead, &mut self.writer)
            && let Some(start_ms) = stamper.next_start_ms()
        {
            self.channel.live.push(writer.early(start_ms, fragment));
        }
    }

    pub(super) async fn sign_from(&mut self, from: usize, is_seamless: bool) {
        let Self {
            ingest,
            channel,
            running,
            kept,
            lead: Some((_, stamper)),
            writer: Some(writer),
            stamping_term,
            known_end_ms,
            ..
        } = self
        else {
            return;
        };
        let patience_ms = running.gauges().silence_ms() + PATIENCE_MS;
        for Kept { cut, is_signed, stored: on_disk, .. } in kept.range_mut(from..) {
            let signed = {
                let mut state = channel.state();
                if state.has_outlived(*stamping_term) {
                    return;
                }
                let closed_ms = state.time_ms().saturating_sub(since(cut.closed_at));
                let end_ms = stamper.next_start_ms().unwrap_or(0) + cut.segment.duration_ms();
                // What was kept of a burst is squeezed as it would have been on arrival.
                let arrival = if is_seamless && end_ms <= closed_ms + limits::LEAD_MS {
                    Arrival::Stored
                } else {
                    Arrival::Live { closed_ms, patience_ms }
                };
                let header = stamper.stamp(&cut.segment, arrival);
                state.note_stamp(&header);
                let Some(key) = state.key() else { return };
                key.sign(&channel.id, header)
            };
            (*is_signed, *known_end_ms) = (true, signed.end_ms());
            if u64::from(signed.duration_ms) < cut.segment.duration_ms() / 2 {
                running.gauges().rushed_at = Some(uptime());
            }
            // From the cache, recorders can pull it even if this node has no room.
            ingest.fetcher.remember(channel.id, signed.hash, cut.segment.bytes.clone());
            let stored =
                ingest.room.put_new(channel, (signed.clone(), cut.segment.bytes.clone())).await;
            if running.wants_parts(channel) {
                channel.live.push(writer.close(&signed, &cut.segment.bytes));
            } else {
                writer.skip(&signed);
                channel.live.relay().log = Log::default();
            }
            if matches!(stored, Ok(true)) {
                ingest.fetcher.forget_unwatched(channel, signed.hash);
                (cut.segment.bytes, *on_disk) = (Default::default(), Some((*signed).clone()));
            }
            let fate = {
                let mut state = channel.state();
                let slice_ms = state.slice_of(signed.start_ms);
                match (
                    state.has_help(),
                    state.owners(slice_ms).iter().any(|it| *it != ingest.net.node),
                ) {
                    (true, _) => "is kept only by other recorders",
                    (_, true) => {
                        "is kept only if old video gives up copies, as no recorder has room"
                    }
                    _ => "is being lost, as no recorder has room",
                }
            };
            running.gauges().unstored =
                stored.err().map(|error| format!("new video {fate}: {error}"));
            let slice = || clock::spell(channel.state().slice_of(signed.start_ms));
            tracing::debug!(channel = channel.name, slice = %slice(), segment = signed.start_ms, bytes = signed.size, "recorded");
            channel::announce(channel, signed);
        }
    }

    /// Stores the last leader's segments, as it may have died before anyone had pulled them.
    pub(super) fn rescue(&self, until: usize) {
        let recent: Vec<Signed<Header>> = {
            let state = self.channel.state();
            let headers =
                state.timeline().starting(state.now_ms().saturating_sub(2 * KEPT_MS)..u64::MAX);
            headers
                .rev()
                .filter(|it| !state.ledger().holds(it.start_ms, &it.hash))
                .cloned()
                .collect()
        };
        for header in recent {
            if let Some(kept) =
                self.kept.range(..until).find(|kept| kept.cut.segment.hash == header.hash)
            {
                let segment = [(header, kept.cut.segment.bytes.clone())];
                let (room, channel) = (self.ingest.room.clone(), self.channel.clone());
                self.channel
                    .tasks
                    .spawn(async move { drop(room.put(&channel, &segment, Origin::Copy).await) });
            }
        }
    }
}
