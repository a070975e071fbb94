//! Records a file into a channel's past, at full speed.

use std::{ops::Range, sync::Arc, time::Duration};

use bytes::Bytes;
use derive_new::new;
use futures::{Stream, StreamExt};
use hindcast_proto::{
    basics::{signed::Signed, spans, units::Length},
    media::{Cutter, Problem, Segment},
    recording::stamp::{self, Arrival, Stamper},
    records::header::{Header, Making},
};
use hindcast_storage::{Priority, Store};
use tokio::time::{Instant, sleep, timeout};

use super::{
    Published,
    ownership::{Claim, Claims},
};
use crate::{
    api,
    base::{
        clock::{self, spell},
        error::{Error, Result},
    },
    channel::{self, Channel, Origin},
    membership::{Channels, Room},
    net::Net,
};

/// An import may end this far in the future, since lengths get rounded.
pub(super) const FUTURE_MS: u64 = 10_000;
const READ_DEADLINE: Duration = Duration::from_secs(60);
/// With no room left, an import waits this long for other recorders to take slices over.
const ROOM_DEADLINE: Duration = Duration::from_secs(20);
const NOTICE_PERIOD: Duration = Duration::from_secs(1);
/// Segments of one slice are stored together up to this size, so that they share their syncs.
const BATCH_BYTES: usize = 4 << 20;

/// The free stretch of a timeline that an import goes into.
struct FreeStretch {
    span: Range<u64>,
    /// What follows it, unless that is the future.
    bound: Option<&'static str>,
}

pub(super) struct Writer {
    channel: Arc<Channel>,
    notices: Vec<String>,
    stamper: Stamper,
    making: Making,
    batch: Vec<(Signed<Header>, Bytes)>,
    /// How much more it takes.
    room_bytes: usize,
    /// What has been stored so far.
    done: Range<u64>,
    noticed: Instant,
}

#[derive(new)]
pub(crate) struct Importer {
    net: Net,
    store: Arc<Store>,
    channels: Arc<Channels>,
    room: Arc<Room>,
    claims: Arc<Claims>,
}

impl Importer {
    /// The channel is created only once the file has yielded a segment.
    pub(crate) async fn import(
        self: &Arc<Self>,
        request: &api::Publish,
        body: &mut (impl Stream<Item = std::result::Result<Bytes, axum::Error>> + Unpin),
    ) -> Result<Published> {
        let claim = Claim::check(&self.claims, request).await?;
        if let Some(channel) = &claim.channel {
            channel::refresh(channel, Duration::from_secs(3)).await;
        }
        let now_ms = claim.channel.as_ref().map_or_else(clock::system_ms, |it| it.state().now_ms());
        let start_ms = match (request.at_ms, request.ago_ms) {
            (Some(at_ms), None) => at_ms,
            (None, Some(ago_ms)) => now_ms.saturating_sub(ago_ms),
            _ => {
                return Err(Error::Invalid(
                    "give the import's start with one of --at and --ago".into(),
                ));
            }
        };
        let (window_ms, window_start_ms) = claim.window(now_ms);
        if start_ms < window_start_ms {
            return Err(Error::Invalid(format!(
                "{} is outside the window, which is the last {}; import it later than that, or widen it with --window",
                spell(start_ms),
                Length(window_ms)
            )));
        }
        free_stretch(claim.channel.as_deref(), start_ms)
            .admit(start_ms.saturating_add(request.duration_ms.unwrap_or(1)))?;

        let known_s = claim
            .channel
            .as_ref()
            .and_then(|it| it.state().timeline().newest().map(|it| it.target_s));
        let target_s = known_s.or(request.longest_ms.map(stamp::target_for_longest));
        let mut cutter = Cutter::new(request.program);
        target_s.into_iter().for_each(|target_s| cutter.set_target(target_s));

        let (mut claim, mut writer, mut is_over) = (Some(claim), None, false);
        let outcome = async {
            while !is_over {
                let mut next = timeout(NOTICE_PERIOD, body.next()).await;
                if next.is_err() {
                    // What has come of a slow file does not wait for the rest.
                    if let Some(writer) = &mut writer {
                        Writer::store(writer, self).await?;
                    }
                    next = timeout(READ_DEADLINE, body.next()).await;
                }
                let segments = match next {
                    Ok(Some(Ok(bytes))) => cutter.push(&bytes),
                    Ok(None) => {
                        is_over = true;
                        cutter.flush()
                    }
                    _ => return Err(Error::Invalid("the file stopped arriving".into())),
                };
                if let Some(claim) = claim.take_if(|_| !segments.is_empty()) {
                    writer = Some(Writer::begin(self, claim, start_ms, target_s).await?);
                }
                for segment in segments {
                    if let Some(writer) = &mut writer {
                        writer.write(self, segment).await?;
                    }
                }
            }
            Ok(())
        };
        let mut outcome = outcome.await;
        if let Some(writer) = &mut writer {
            outcome = outcome.and(writer.store(self).await);
        }
        let Some(Writer { channel, notices, done, .. }) = writer else {
            outcome?;
            let problem = cutter.health().problem.unwrap_or(Problem::NoCutPoint);
            return Err(Error::Invalid(format!("the file cannot be recorded: {problem}")));
        };
        channel.tell_of_change();
        channel.flush_index().await;
        match outcome {
            Err(error) if !done.is_empty() => Err(Error::Conflict(format!(
                "{error}. Its first {} are stored, up to {}; import the rest from that time",
                Length(done.end - done.start),
                spell(done.end)
            ))),
            other => other.map(|()| Published { channel, notices }),
        }
    }
}

fn free_stretch(channel: Option<&Channel>, start_ms: u64) -> FreeStretch {
    let Some(state) = channel.map(Channel::state) else {
        return FreeStretch { span: start_ms..clock::system_ms() + FUTURE_MS, bound: None };
    };
    let later = state.ledger().sketch(start_ms..u64::MAX).next().map(|header| header.start_ms);
    let bound = later.or(state.listing().live.then(|| state.now_ms().saturating_sub(FUTURE_MS)));
    let erased = spans::within(&state.rulings().erased(), start_ms..u64::MAX).next();
    let bounds = [
        bound.map(|it| (it, "the channel's video")),
        erased.map(|it| (it.start, "an erased stretch")),
    ];
    let (end_ms, bound) = bounds.into_iter().flatten().min().unzip();
    FreeStretch { span: start_ms..end_ms.unwrap_or(state.now_ms() + FUTURE_MS), bound }
}

impl FreeStretch {
    fn admit(&self, end_ms: u64) -> Result<()> {
        if end_ms <= self.span.end {
            return Ok(());
        }
        let (start, end) = (spell(self.span.start), spell(end_ms));
        match self.bound {
            Some(bound) => Err(Error::Conflict(format!(
                "from {start} to {end} the file would overlap {bound} at {}; import it into a free stretch",
                spell(self.span.end.max(self.span.start))
            ))),
            None => Err(Error::Invalid(format!(
                "from {start} the file would end in the future, at {end}; start it earlier with --ago or --at"
            ))),
        }
    }
}

impl Writer {
    async fn begin(
        importer: &Arc<Importer>,
        claim: Claim,
        start_ms: u64,
        target_s: Option<u8>,
    ) -> Result<Self> {
        let _admin = importer.channels.admin.lock().await;
        let (published, _) = claim.settle(&importer.claims).await?;
        Ok(Self::new(published, Making::Imported, start_ms, target_s))
    }

    pub(super) fn new(
        Published { channel, notices }: Published,
        making: Making,
        start_ms: u64,
        target_s: Option<u8>,
    ) -> Self {
        let stamper = {
            let state = channel.state();
            let term = state.stamping_term(state.next_term());
            match state.timeline().newest() {
                None => Stamper::first(term, start_ms, target_s),
                Some(newest) if newest.start_ms < start_ms => {
                    Stamper::after(term, newest, start_ms)
                }
                Some(newest) => Stamper::backfill(term, start_ms, newest.target_s),
            }
        };
        let (batch, done) = (Vec::new(), start_ms..start_ms);
        Self {
            channel,
            notices,
            stamper,
            making,
            batch,
            room_bytes: 0,
            done,
            noticed: Instant::now(),
        }
    }

    pub(super) async fn write(&mut self, importer: &Importer, segment: Segment) -> Result<()> {
        let (channel, header) = (
            self.channel.clone(),
            Header { making: self.making, ..self.stamper.stamp(&segment, Arrival::Stored) },
        );
        free_stretch(Some(&channel), header.start_ms).admit(header.end_ms())?;
        let key = channel
            .state()
            .key()
            .cloned()
            .ok_or_else(|| Error::Conflict("the channel's key is gone".into()))?;
        let slice_ms = channel.state().slice_of(header.start_ms);
        if self.batch.first().is_some_and(|(first, _)| first.start_ms < slice_ms) {
            self.store(importer).await?;
        }
        if self.batch.is_empty() {
            // Near its limits a store may have room for each segment, and not for a batch.
            let shortfall = importer.store.shortfall(4 * BATCH_BYTES as u64, Priority::Original);
            self.room_bytes = if shortfall == 0 { BATCH_BYTES } else { 0 };
        }
        self.room_bytes = self.room_bytes.saturating_sub(segment.bytes.len());
        self.batch.push((key.sign(&channel.id, header), segment.bytes));
        if self.room_bytes == 0 { self.store(importer).await } else { Ok(()) }
    }

    pub(super) async fn store(&mut self, importer: &Importer) -> Result<()> {
        let (channel, batch) = (&self.channel, std::mem::take(&mut self.batch));
        if let Some(((first, _), (last, _))) = batch.first().zip(batch.last()) {
            free_stretch(Some(channel), first.start_ms).admit(last.end_ms())?;
        }
        let deadline = Instant::now() + ROOM_DEADLINE;
        loop {
            let stored = importer.room.put(channel, &batch, Origin::Own).await;
            if self.noticed.elapsed() > NOTICE_PERIOD {
                self.noticed = Instant::now();
                channel.tell_of_change();
            }
            let has_help = || channel.state().recorders().any(|node| node != importer.net.node);
            match stored {
                Err(error) if error.is_full() && has_help() && Instant::now() < deadline => {
                    sleep(Duration::from_millis(200)).await;
                }
                stored => break stored?,
            }
        }
        for (signed, _) in batch {
            let slice = || spell(channel.state().slice_of(signed.start_ms));
            tracing::debug!(channel = channel.name, slice = %slice(), segment = signed.start_ms, bytes = signed.size, "recorded");
            self.done.end = signed.end_ms();
        }
        Ok(())
    }
}
