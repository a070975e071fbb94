//! Fetches one segment in ranges from its holders. A range is asked of a second holder only when the
//! first makes no progress, and whichever request then loses is cancelled.

use std::{ops::Range, time::Duration};

use bytes::Bytes;
use futures::{
    FutureExt, StreamExt,
    future::{AbortHandle, Aborted, BoxFuture, abortable},
    stream::FuturesUnordered,
};
use hindcast_proto::{
    basics::clock::Uptime,
    exchange::{
        transfer::{Assembly, BLOCK_BYTES},
        wire::Denial,
    },
    records::header::Header,
    vod::item::Piece,
};
use libp2p::PeerId;
use tokio::time::sleep;

use super::{
    Fetcher,
    head::Head,
    holders::{self, Holder, Holders},
};
use crate::{
    base::clock::{self, since, uptime},
    channel::Channel,
    net::{Failure, Progress},
    transfer::{
        ask::Order,
        lanes::{Slot, Ticket},
    },
};

/// How often requests are looked at for progress.
const TICK: Duration = Duration::from_millis(25);

type Answer = Result<Bytes, Failure>;

/// One request. Dropping it cancels that.
struct Flight {
    number: usize,
    holder: Holder,
    span: Range<u32>,
    progress: Progress,
    /// When its span was left to others.
    stalled_at: Option<Uptime>,
    handle: AbortHandle,
}

impl Drop for Flight {
    fn drop(&mut self) {
        self.handle.abort();
    }
}

pub(super) struct Race<'a> {
    fetcher: &'a Fetcher,
    channel: &'a Channel,
    header: &'a Header,
    pub holders: Holders<'a>,
    ticket: &'a mut Ticket,
    assembly: &'a mut Assembly,
    flights: Vec<Flight>,
    answers: FuturesUnordered<BoxFuture<'a, (usize, Result<Answer, Aborted>)>>,
    requests: usize,
    /// The late holders that this race has tried.
    probed: Vec<PeerId>,
    /// The peers that should have had it have not sent it.
    is_disappointed: bool,
    /// A peer was busy, or a stream broke, so that another try may work.
    pub was_refused: bool,
}

impl<'a> Race<'a> {
    pub(super) fn new(
        (fetcher, channel, header): (&'a Fetcher, &'a Channel, &'a Header),
        ticket: &'a mut Ticket,
        assembly: &'a mut Assembly,
        may_refer: bool,
    ) -> Self {
        Self {
            fetcher,
            channel,
            header,
            holders: Holders::new(&fetcher.net, may_refer),
            ticket,
            assembly,
            flights: Vec::new(),
            answers: FuturesUnordered::new(),
            requests: 0,
            probed: Vec::new(),
            is_disappointed: false,
            was_refused: false,
        }
    }

    /// With `look_up`, the DHT's ownership records join in as soon as the holders disappoint.
    pub(super) async fn run(
        &mut self,
        mut look_up: bool,
        head: &mut Option<Head>,
    ) -> Option<Bytes> {
        let slice_ms = self.channel.state().slice_of(self.header.start_ms);
        let mut providers = None;
        loop {
            self.note_stalls();
            self.cancel_losers();
            let wants_room = self.ask(head.as_ref().is_some_and(|it| it.is_first));
            self.probe();
            let is_stuck = self.holders.asked.is_empty();
            if (self.is_disappointed || is_stuck) && std::mem::take(&mut look_up) {
                let key = self.channel.gate.key.slice_key(slice_ms);
                providers =
                    Some(self.fetcher.lookups.join(&self.fetcher.net, &self.fetcher.tasks, key));
            }
            tokio::select! {
                Some((number, answer)) = self.answers.next() => {
                    let Some(from) = answer.ok().and_then(|it| self.take(number, it)) else { continue };
                    if let Some(video) = self.assembly.whole() {
                        tracing::debug!(channel = self.channel.name, slice = %clock::spell(slice_ms), segment = self.header.start_ms, "received from {}", from.peer);
                        return Some(video);
                    }
                    head.iter_mut().for_each(|head| head.follow(self.assembly));
                }
                () = self.ticket.turn(), if wants_room => {}
                () = sleep(TICK), if !self.flights.is_empty() => {}
                found = holders::more(&mut providers), if providers.is_some() => self.holders.enter(found, &[]),
                else => return None,
            }
        }
    }

    /// Asks for what is missing, in order. Returns whether some has to wait for room.
    fn ask(&mut self, is_awaited: bool) -> bool {
        self.holders.call_up();
        let peers: Vec<_> = self.holders.asked.iter().map(|it| it.peer).collect();
        while let Some(first) = self.holders.asked.first().copied() {
            let coming = self.flights.iter().filter(|it| it.stalled_at.is_none());
            let Some(mut gap) = self.assembly.gap(0, coming.map(|it| it.span.clone())) else {
                break;
            };
            if is_awaited && gap.start == 0 {
                // This much fits in the first flight of a new connection.
                gap.end = gap.end.min(BLOCK_BYTES);
            }
            let Some(slot) = self.ticket.claim(&peers, gap, false) else { return true };
            let holder = self.holders.asked.iter().find(|it| it.peer == slot.peer);
            self.launch(holder.copied().unwrap_or(first), slot, None);
        }
        self.ticket.stand_aside();
        false
    }

    /// Asks a late holder for the last block, and does not count on it. If that comes, all races take
    /// the holder back.
    fn probe(&mut self) {
        let last = self.header.size.saturating_sub(1) / BLOCK_BYTES * BLOCK_BYTES..self.header.size;
        for holder in self.holders.missed.clone() {
            if !self.holders.asked.is_empty()
                && !self.probed.contains(&holder.peer)
                && let Some(slot) = self.ticket.claim_idle(holder.peer, last.clone())
            {
                self.probed.push(holder.peer);
                self.launch(holder, slot, Some(uptime()));
            }
        }
    }

    fn launch(&mut self, holder: Holder, slot: Slot, stalled_at: Option<Uptime>) {
        let (fetcher, &Header { start_ms, hash, size, .. }) = (self.fetcher, self.header);
        let order = Order { channel: self.channel.id, start_ms, piece: Piece { hash, size } };
        let request = order.request(&slot, holder.may_refer);
        let (number, span, progress) = (self.requests, slot.span.clone(), Progress::default());
        let watched = progress.clone();
        let (answer, handle) = abortable(async move {
            fetcher.asker.obtain((holder.peer, Some(slot)), request, order.piece, &watched).await
        });
        self.answers.push(answer.map(move |answer| (number, answer)).boxed());
        self.flights.push(Flight { number, holder, span, progress, stalled_at, handle });
        self.requests += 1;
    }

    /// Returns the holder if it sent video.
    fn take(&mut self, number: usize, answer: Answer) -> Option<Holder> {
        let flight = self.flights.extract_if(.., |it| it.number == number).next()?;
        let holder = flight.holder;
        if let Ok(video) = answer {
            self.assembly.add(flight.span.start, &video);
            if flight.stalled_at.is_some() {
                self.holders.recall(holder);
            }
            return Some(holder);
        }
        self.holders.dismiss(holder.peer);
        // Its other requests will fare no better, unless they have begun.
        self.flights.retain(|it| it.holder.peer != holder.peer || it.progress.moves().bytes > 1000);
        match answer {
            Err(Failure::Denied(Denial::Elsewhere(others))) if holder.may_refer => {
                self.holders.detour(self.fetcher.net.meet(others), holder);
                return None;
            }
            Err(Failure::Denied(Denial::Busy) | Failure::Broken) => self.was_refused = true,
            _ => {}
        }
        self.is_disappointed |= self.holders.asked.is_empty();
        None
    }

    /// Leaves to others the spans of requests that bring nothing, or far less than others would.
    fn note_stalls(&mut self) {
        let (fetcher, now) = (self.fetcher, uptime());
        for flight in self.flights.iter_mut().filter(|it| it.stalled_at.is_none()) {
            let (peer, moves) = (flight.holder.peer, flight.progress.moves());
            if since(moves.asked_at) < TICK.as_millis() as u64 {
                continue;
            }
            let (patience_ms, heard_at) =
                (fetcher.lanes.patience_ms(&peer), fetcher.net.peers().heard(peer).at());
            let others = self.holders.asked.iter().filter(|it| it.peer != peer);
            let quickest_ms = others.filter_map(|it| fetcher.lanes.usual_ms(&it.peer)).min();
            let drags = quickest_ms.is_some_and(|it| moves.drags(flight.span.len(), it, now));
            let is_here = moves.bytes >= flight.span.len();
            if !is_here && (now >= moves.due(patience_ms, heard_at) || drags) {
                let (waited_ms, span) = (since(moves.asked_at), &flight.span);
                tracing::debug!(
                    channel = self.channel.name,
                    segment = self.header.start_ms,
                    ?span,
                    bytes = moves.bytes,
                    waited_ms,
                    "left waiting by {peer}"
                );
                flight.stalled_at = Some(now);
                self.ticket.note_stall(&peer);
                self.holders.dismiss(peer);
                self.is_disappointed |= self.holders.asked.is_empty();
                if since(heard_at) >= patience_ms {
                    fetcher.net.peers().mark_late(peer);
                }
            }
        }
    }

    /// Cancels the requests whose bytes others have brought.
    fn cancel_losers(&mut self) {
        self.flights.retain(|it| self.assembly.bytes_within(&it.span) < it.span.len());
    }
}
