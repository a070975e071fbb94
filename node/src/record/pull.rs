//! Fetches and stores what is missing of some past slices, for one round of repair.

use std::{
    future::ready,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use bytes::Bytes;
use derive_new::new;
use futures::{FutureExt, StreamExt, future::BoxFuture, stream};
use hindcast_proto::{
    basics::{piece::Piece, signed::Signed},
    exchange::transfer::Urgency,
    recording::keeper::Job,
    records::header::Header,
};
use tokio::{sync::mpsc, time::Instant};

use super::{copy::Copier, progress::RepairProgress, slices::Pull};
use crate::{
    channel::Channel,
    keeping::ROUND,
    net,
    transfer::{Fetcher, Sharded, Shards, Traffic, Whereabouts},
};

/// A round that has brought nothing ends after this many tries.
const ROUND_SEGMENTS: usize = 4096;
/// Segments that are fetched at once, and that share a sync: of the usual size, and small ones.
const AT_ONCE: [(usize, usize); 2] = [(4, 2), (16, 256)];
const SMALL_BYTES: u64 = 32 << 10;

#[derive(new)]
pub(crate) struct Puller {
    traffic: Arc<Traffic>,
    fetcher: Arc<Fetcher>,
    copier: Arc<Copier>,
    progress: Arc<RepairProgress>,
}

impl Pull for Puller {
    fn pull<'a>(
        &'a self,
        channel: &'a Arc<Channel>,
        jobs: &'a [Job],
        is_hurried: bool,
    ) -> BoxFuture<'a, bool> {
        self.pull_all(channel, jobs, is_hurried).boxed()
    }

    fn shards(&self) -> &Shards {
        &self.fetcher.shards
    }
}

impl Puller {
    /// Returns whether any video came. Until some has, it goes on past the round's end, unless it is
    /// hurried.
    async fn pull_all(&self, channel: &Arc<Channel>, jobs: &[Job], is_hurried: bool) -> bool {
        let Some(tally) = jobs.first().and_then(|it| channel.state().ledger().tally(it.unit))
        else {
            return false;
        };
        let (fetches, batch) =
            AT_ONCE[usize::from(tally.bytes < SMALL_BYTES * u64::from(tally.segments))];
        let (end, moved, (fetched, mut to_store)) =
            (Instant::now() + ROUND, AtomicBool::new(false), mpsc::channel(batch));
        let mut tries = 0;
        let is_over = |tries: usize| match moved.load(Relaxed) || is_hurried {
            true => Instant::now() > end,
            false => tries >= ROUND_SEGMENTS,
        };
        let missing = |at: usize| async move {
            let slice_ms = jobs[at].unit;
            channel.show_slice(slice_ms, true).await;
            let headers = Vec::from_iter(channel.state().ledger().missing(slice_ms).cloned());
            stream::iter(headers.into_iter().map(move |header| (at, header)))
        };
        let wanted = (stream::iter(0..jobs.len())
            .take_while(|_| ready(!is_over(0)))
            .then(missing)
            .flatten())
        .take_while(|_| {
            tries += 1;
            ready(!is_over(tries))
        });
        // In order, so that the pack is canonical as it is written.
        let fetch = move |(at, header): (usize, Signed<Header>)| async move {
            self.fetch(channel, &jobs[at], &header).await.map(|bytes| (header, bytes))
        };
        let fetch_all = async move {
            let mut segments = wanted.boxed().map(fetch).buffered(fetches);
            while let Some(segment) = segments.next().await {
                if let Some(segment) = segment {
                    let _ = fetched.send(segment).await;
                }
            }
        }
        .boxed();

        let store_all = async {
            let mut segments: Vec<(Signed<Header>, Bytes)> = Vec::new();
            while to_store.recv_many(&mut segments, batch).await > 0 {
                let grid = channel.state().ledger().grid().clone();
                segments.sort_by_key(|(header, _)| header.start_ms);
                while let Some((first, _)) = segments.first() {
                    let end_ms = grid.span_of(first.start_ms).end;
                    let of_slice =
                        Vec::from_iter(segments.extract_if(.., |it| it.0.start_ms < end_ms));
                    if self.copier.keep(channel, &of_slice).await {
                        moved.store(true, Relaxed);
                        self.progress
                            .note(of_slice.iter().map(|(_, bytes)| bytes.len() as u64).sum());
                    }
                }
            }
        };
        tokio::join!(fetch_all, store_all);
        moved.load(Relaxed)
    }

    async fn fetch(&self, channel: &Arc<Channel>, job: &Job, header: &Header) -> Option<Bytes> {
        channel.state().owns(job.unit).then_some(())?;
        if job.is_coded {
            let at = Whereabouts { pace: Some(job.pace), ..channel.whereabouts(job.unit) };
            let is_needed = !self.shards().map(&at).await.has_copy;
            if is_needed
                && let Some(video) =
                    self.shards().piece(&at, Piece { hash: header.hash, size: header.size }).await
            {
                return Some(video);
            }
        }
        self.traffic.pace(job.pace, header.size).await;
        match job.holders.is_empty() {
            true => self.fetcher.by_way_of_others(channel, header, Urgency::Repair).await,
            false => {
                self.fetcher
                    .from_holders(channel, header, job.holders.iter().map(net::peer_id).collect())
                    .await
            }
        }
    }
}
