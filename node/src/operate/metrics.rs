//! The node's figures for Prometheus. `docs/monitoring.md` lists them.

use std::{
    sync::{Arc, atomic::AtomicU64},
    time::Duration,
};

use derive_new::new;
use hindcast_proto::basics::id::ChannelId;
use hindcast_storage::Store;
use prometheus_client::{
    encoding::text,
    metrics::{
        counter::Counter,
        family::Family,
        gauge::Gauge,
        histogram::{Histogram, exponential_buckets},
    },
    registry::Registry,
};

use super::{slices, status::NodeReport};
use crate::{api, base::cache::Recent, channel::Channel, membership::Channels};

/// However often it is scraped, the node asks its peers what they hold no more often than this.
const SURVEY_LIFE: Duration = Duration::from_secs(5);
/// Slices that ended this recently are still being copied, as a matter of course.
const COPYING_MS: u64 = 15_000;
/// Peers are asked about this many of the newest slices. For the others, the running count will do.
const SURVEYED: usize = 512;

type Labels = Vec<(&'static str, String)>;
/// A name, what it means, and its value where it has one. A name that ends in `_total` is a counter.
type Figure<T> = (&'static str, &'static str, fn(&T) -> Option<f64>);

#[derive(Clone, Copy)]
struct Copies {
    slices: usize,
    short: usize,
    lost: usize,
}

type Survey = Vec<(ChannelId, Copies)>;

/// For how long requests take.
pub(crate) fn seconds() -> Histogram {
    Histogram::new(exponential_buckets(0.005, 2.0, 12))
}

const NODE: [Figure<api::Status>; 17] = [
    ("peers", "Connected peers", |it| Some(it.peers.len() as f64)),
    ("relayed_peers", "Peers reached through a relay alone", |it| Some(it.relayed_peers as f64)),
    ("relay_circuits", "Connections carried for others", |it| Some(it.circuits as f64)),
    ("uploaded_bytes_total", "Video sent to peers", |it| Some(it.uploaded_bytes as f64)),
    ("downloaded_bytes_total", "Video received from peers", |it| Some(it.downloaded_bytes as f64)),
    ("stored_bytes", "Video held", |it| Some(it.stored_bytes as f64)),
    ("set_aside_bytes", "Video held that is set aside", |it| Some(it.set_aside_bytes as f64)),
    ("disk_used_bytes", "What the data folder and the disks take", |it| Some(it.disk_bytes as f64)),
    ("disk_quota_bytes", "The most that it may take", |it| Some(it.quota_bytes? as f64)),
    ("bucket_stored_bytes", "Video in its bucket", |it| {
        Some(it.bucket.as_ref()?.stored_bytes as f64)
    }),
    ("bucket_requests_per_day", "Requests to that in the last 24 hours", |it| {
        Some(it.bucket.as_ref()?.requests_per_day as f64)
    }),
    ("bucket_up", "Whether the last of those worked", |it| {
        Some(it.bucket.as_ref()?.problem.is_none().into())
    }),
    ("capacity_days", "Days of its share of the channels that fit", |it| {
        Some(it.capacity.as_ref()?.days)
    }),
    ("repair_left_seconds", "How long copying the past video that it lacks will take", |it| {
        Some(it.repair.as_ref().map_or(0.0, |it| it.left_ms as f64 / 1000.0))
    }),
    ("sealing_left_bytes", "Old video that is yet to be moved into packs", |it| {
        Some(it.sealing.as_ref().map_or(0.0, |it| it.left_bytes as f64))
    }),
    ("maintenance", "Whether it is in maintenance", |it| {
        Some(it.maintenance_until_ms.is_some().into())
    }),
    ("warnings", "Warnings that `hindcast status` shows", |it| {
        Some(
            (it.warnings.len() + it.channels.iter().map(|it| it.warnings.len()).sum::<usize>())
                as f64,
        )
    }),
];

const CHANNEL: [Figure<api::Channel>; 10] = [
    ("channel_live", "Whether any source has the feed", |it| Some(it.live.into())),
    ("channel_recorders", "Recorders on the roster", |it| Some(it.recorders as f64)),
    ("channel_replicas", "Copies wanted of each slice", |it| Some(it.replicas.into())),
    ("channel_stored_bytes", "The channel's video on this node", |it| Some(it.stored_bytes as f64)),
    ("channel_shard_bytes", "The part of that which is shards", |it| Some(it.shard_bytes as f64)),
    ("slices_in_shards", "Slices that are kept as shards", |it| Some(it.slices_in_shards as f64)),
    ("slices_short_of_shards", "Those of them that lack a shard", |it| {
        Some(it.slices_short_of_shards as f64)
    }),
    ("slices_short_of_zones", "Slices with two owners in one zone", |it| {
        Some(it.short_of_zones as f64)
    }),
    ("repair_waiting_bytes", "Video to fetch that waits for a recorder that may come back", |it| {
        Some(it.waiting_bytes as f64)
    }),
    ("repair_backlog_bytes", "Video that this node owns and has yet to fetch", |it| {
        Some(it.backlog_bytes as f64)
    }),
];

fn has_fault(log: &api::LogProgress, kind: &str) -> Option<f64> {
    Some(log.faults.iter().any(|it| it == kind).into())
}

const LOG: [Figure<api::LogProgress>; 1] =
    [("channel_log_behind_seconds", "Video on this node that it has yet to log", |it| {
        Some(it.behind_ms as f64 / 1000.0)
    })];

const SIGNAL: [Figure<api::LogProgress>; 4] = [
    ("channel_black", "Whether the newest picture here is black", |it| has_fault(it, "black")),
    ("channel_frozen", "Whether it is frozen", |it| has_fault(it, "frozen")),
    ("channel_silent", "Whether the newest sound is silent", |it| has_fault(it, "silent")),
    ("channel_loudness_lufs", "The loudness of that", |it| it.lufs),
];

const FEED: [Figure<api::Feed>; 7] = [
    ("feed_up", "Whether the feed arrives and can be recorded", |it| {
        (it.state != "ended").then(|| {
            (["recording", "standby"].contains(&&*it.state) && it.problem.is_none()).into()
        })
    }),
    ("feed_silent_seconds", "Time since the last packet", |it| Some(it.silent_ms? as f64 / 1000.0)),
    ("feed_received_bytes_total", "All that came", |it| Some(it.received_bytes as f64)),
    ("feed_continuity_errors_total", "Times that packets were missing", |it| {
        Some(it.continuity_errors as f64)
    }),
    ("feed_sync_losses_total", "Times that packet boundaries were lost", |it| {
        Some(it.sync_losses as f64)
    }),
    ("feed_lost_datagrams_total", "RTP or SRT datagrams that never came", |it| {
        Some(it.lost_datagrams as f64)
    }),
    ("feed_dropped_datagrams_total", "Datagrams that the receive buffer had no room for", |it| {
        Some(it.dropped_datagrams as f64)
    }),
];

const COPIES: [Figure<Copies>; 3] = [
    ("slices", "Finished slices in the window", |it| Some(it.slices as f64)),
    ("slices_short_of_copies", "Slices with fewer whole copies within reach than wanted", |it| {
        Some(it.short as f64)
    }),
    ("slices_without_copy", "Slices with no whole copy within reach", |it| Some(it.lost as f64)),
];

const ROOM: [Figure<u64>; 1] =
    [("disk_room_bytes", "Free space above the reserve", |it| Some(*it as f64))];

const DISKS: [Figure<api::Disk>; 3] = [
    ("video_disk_up", "Whether a disk is there and takes writes", |it| {
        Some((!["away", "read_only"].contains(&&*it.state)).into())
    }),
    ("video_disk_used_bytes", "What video takes on it", |it| Some(it.used_bytes as f64)),
    ("video_disk_room_bytes", "What it can still take", |it| Some(it.room_bytes as f64)),
];

fn add<T>(registry: &mut Registry, figures: &[Figure<T>], subjects: &[(Labels, &T)]) {
    for (name, help, value) in figures {
        let values = subjects.iter().filter_map(|(labels, it)| Some((labels, value(it)?)));
        if let Some(name) = name.strip_suffix("_total") {
            let family = Family::<Labels, Counter<f64, AtomicU64>>::default();
            for (labels, value) in values {
                family.get_or_create(labels).inc_by(value);
            }
            registry.register(name, *help, family);
        } else {
            let family = Family::<Labels, Gauge<f64, AtomicU64>>::default();
            for (labels, value) in values {
                family.get_or_create(labels).set(value);
            }
            registry.register(*name, *help, family);
        }
    }
}

#[derive(new)]
pub(crate) struct Metrics {
    store: Arc<Store>,
    channels: Arc<Channels>,
    seek_times: Histogram,
    segment_times: Histogram,
    node_report: Arc<NodeReport>,
    #[new(default)]
    survey: Recent<Survey>,
}

impl Metrics {
    async fn count_copies(&self, channel: Arc<Channel>) -> (ChannelId, Copies) {
        let newest = channel.state().ledger().slices(0..u64::MAX).rev().nth(SURVEYED);
        let from_ms = newest.map_or(0, |(slice_ms, _)| slice_ms + 1);
        let rows = slices::rows(&channel, from_ms..u64::MAX).await;
        let state = channel.state();
        let older = state
            .ledger()
            .slices(0..from_ms)
            .filter_map(|(at, _)| Some((state.span_of(at), state.copies_of(at)?)));
        // The oldest slice may expire on one node while it is counted on another.
        let settled =
            state.span_of(state.window_start_ms()).end..state.now_ms().saturating_sub(COPYING_MS);
        let all = older.chain(rows.into_iter().map(|row| (row.span, row.worth)));
        let counts: Vec<usize> = all
            .filter(|(span, _)| settled.start <= span.start && span.end <= settled.end)
            .map(|it| it.1)
            .collect();
        let below = |least: u8| counts.iter().filter(|count| **count < least.into()).count();
        (
            channel.id,
            Copies {
                slices: counts.len(),
                short: below(state.settings().replicas),
                lost: below(1),
            },
        )
    }

    async fn copies(&self) -> Vec<(ChannelId, Copies)> {
        let count = |_| {
            futures::future::join_all(
                self.channels.joined().into_iter().map(|it| self.count_copies(it)),
            )
        };
        self.survey.get(SURVEY_LIFE, count).await
    }

    /// In the OpenMetrics text format.
    pub(crate) async fn render(&self) -> String {
        let (copies, status, disk) =
            (self.copies().await, self.node_report.status(), self.store.disks().spare_bytes());
        let (mut registry, mut out) = (Registry::with_prefix("hindcast"), String::new());
        let labels =
            |it: &api::Channel| vec![("channel", it.name.clone()), ("id", format!("{:.8}", it.id))];
        let channels: Vec<_> = status.channels.iter().map(|it| (labels(it), it)).collect();
        let feeds =
            channels.iter().filter_map(|(labels, it)| Some((labels.clone(), it.feed.as_ref()?)));
        let counts = channels.iter().filter_map(|(labels, it)| {
            Some((labels.clone(), &copies.iter().find(|(id, _)| id.to_string() == it.id)?.1))
        });
        add(&mut registry, &NODE, &[(Vec::new(), &status)]);
        add(&mut registry, &ROOM, &[(Vec::new(), &disk)]);
        add(
            &mut registry,
            &DISKS,
            &Vec::from_iter(status.disks.iter().map(|it| (vec![("path", it.path.clone())], it))),
        );
        add(&mut registry, &CHANNEL, &channels);
        for (figures, is_for_all) in [(&LOG[..], true), (&SIGNAL, false)] {
            let own = channels.iter().filter(|(_, it)| is_for_all || it.monitor);
            add(
                &mut registry,
                figures,
                &Vec::from_iter(
                    own.filter_map(|(labels, it)| Some((labels.clone(), it.log.as_ref()?))),
                ),
            );
        }
        add(&mut registry, &FEED, &feeds.collect::<Vec<_>>());
        add(&mut registry, &COPIES, &counts.collect::<Vec<_>>());
        registry.register(
            "seek_seconds",
            "From a request for recorded video to its first bytes",
            self.seek_times.clone(),
        );
        registry.register(
            "segment_seconds",
            "From an HLS player's request to its segment",
            self.segment_times.clone(),
        );
        let _ = text::encode(&mut out, &registry);
        out
    }
}
