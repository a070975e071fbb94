//! A feed in progress: its health, and the means to stop it.

use std::{sync::Arc, time::Duration};

use hindcast_proto::{
    basics::{clock::Uptime, id::NodeId, units::Length},
    recording::budget::{Tuning, Wish},
    records::header::Terms,
};
use hindcast_storage::Feed;
use parking_lot::{Mutex, MutexGuard};
use tokio_util::sync::CancellationToken;

use super::{
    gauges::Gauges,
    source::{Input, Seat, Source},
};
use crate::{
    api,
    base::clock::{since, uptime},
    channel::Channel,
    channel::Intake,
};

/// A feed that has sent nothing for this long is reported.
const ABSENT_MS: u64 = 5000;
/// Tables and a first random-access point get this long to come.
const TUNING_MS: u64 = 15_000;
/// Bytes get this long to turn out to be MPEG-TS, and its programmes to be named.
const SNIFFING_MS: u64 = 1000;
/// A feed that came too fast, or had a gap, is reported for this long.
const RUSHED_MS: u64 = 600_000;
const STOP_DEADLINE: Duration = Duration::from_secs(10);

pub(crate) struct Running {
    pub(super) feed: Feed,
    pub(super) source: Source,
    pub(super) backups: Vec<Source>,
    pub(super) seat: Option<Seat>,
    pub(super) is_inherited: bool,
    /// When the node started.
    since_ms: u64,
    /// Asks the source to stop. The pump and the leader then finish what they have.
    pub(super) finish: CancellationToken,
    pub(super) ended: CancellationToken,
    /// The way in for a feed that comes in an API request, until a request takes it.
    pub(super) pushed: Mutex<Option<Input>>,
    pub(super) gauges: Arc<Mutex<Gauges>>,
    started_at: Uptime,
}

impl Intake for Running {
    fn is_leading(&self) -> bool {
        self.gauges().leading
    }

    fn note_blank(&self) {
        self.gauges().is_blank = true;
    }

    fn has_ended(&self) -> bool {
        self.ended.is_cancelled()
    }

    fn terms(&self) -> Option<Terms> {
        self.seat.as_ref().filter(|_| !self.feed.plan.accounts.is_empty()).map(|it| it.terms)
    }

    fn is_inherited(&self) -> bool {
        self.is_inherited
    }

    /// One that is read in any case comes first. An inherited port counts only while something is sent to it.
    fn seniority(&self) -> Option<u64> {
        let is_over = self.finish.is_cancelled() || self.has_ended();
        let is_ready = self.seat.is_some() || !self.is_inherited || self.is_flowing();
        (is_ready && !is_over)
            .then(|| self.seat.as_ref().filter(|it| !it.is_own).map_or(0, |_| self.since_ms))
    }

    fn forget_wishes(&self) {
        self.seat.iter().for_each(Seat::forget_wishes);
    }

    fn tune(&self, wish: Wish, via: NodeId) -> Option<Tuning> {
        self.seniority()?;
        match self.seat.as_ref().map(|it| (it.is_own, it.wish(wish, via))) {
            None | Some((true, Tuning::On)) => {
                let is_beginning = self.gauges().media_at.is_none();
                (self.is_flowing() || is_beginning && self.problem().is_none())
                    .then_some(Tuning::On)
            }
            Some((_, Tuning::On)) if self.gauges().fault.is_some() => Some(Tuning::Failing),
            Some((_, tuning)) => Some(tuning),
        }
    }
}

impl Running {
    /// Parts cost a copy and a signature each, so they are made only for somebody. A file is cut ahead
    /// of its time, when that is not yet known.
    pub(super) fn wants_parts(&self, channel: &Channel) -> bool {
        self.current().lead_ms() == Some(0) || channel.live.is_wanted() || self.is_eager()
    }

    /// Whether a player waits for the first picture since it was tuned, or has only just got that.
    pub(super) fn is_eager(&self) -> bool {
        self.seat.as_ref().is_some_and(Seat::is_eager)
    }

    /// The source that is being read.
    pub(super) fn current(&self) -> &Source {
        let backup = self.gauges().line.checked_sub(1);
        backup.and_then(|it| self.backups.get(it)).unwrap_or(&self.source)
    }

    /// Whether it is not read, as nobody needs it from this node.
    pub(crate) fn is_idle(&self) -> bool {
        self.seat.as_ref().is_some_and(|it| !it.is_wanted()) && !self.is_flowing()
    }

    pub(super) fn new(
        feed: Feed,
        (source, backups): (Source, Vec<Source>),
        seat: Option<Seat>,
        (is_inherited, since_ms): (bool, u64),
    ) -> Arc<Self> {
        let (finish, ended) = (CancellationToken::new(), CancellationToken::new());
        Arc::new(Self {
            feed,
            source,
            backups,
            seat,
            is_inherited,
            since_ms,
            finish,
            ended,
            pushed: Mutex::new(None),
            gauges: Arc::default(),
            started_at: uptime(),
        })
    }

    pub(super) fn gauges(&self) -> MutexGuard<'_, Gauges> {
        self.gauges.lock()
    }

    pub(crate) fn take_input(&self) -> Option<Input> {
        self.pushed.lock().take()
    }

    /// Returns once the last segment is stored.
    pub(crate) async fn stop(&self) {
        self.finish.cancel();
        drop(self.take_input());
        self.wait().await;
    }

    pub(crate) async fn wait(&self) {
        let _ = tokio::time::timeout(STOP_DEADLINE, self.ended.cancelled()).await;
    }

    /// Whether the feed is arriving in a form that can be cut.
    pub(super) fn is_flowing(&self) -> bool {
        let gauges = self.gauges();
        gauges.cutter.problem.is_none()
            && gauges.media_at.is_some_and(|at| since(at) < gauges.silence_ms())
    }

    /// Why nothing is being recorded. The text stays the same while the cause does.
    pub(super) fn problem(&self) -> Option<String> {
        if let Some(all) = self.seat.as_ref().and_then(Seat::rivals) {
            let names = Vec::from_iter(
                all.iter().filter_map(|(it, _)| Some(format!("`{}`", it.as_ref()?.name))),
            );
            return Some(format!(
                "it is not tuned, as {} take all the connections of its account",
                names.join(", ")
            ));
        }
        let (is_idle, source) = (self.is_idle(), self.current());
        let gauges = self.gauges();
        if is_idle || self.seat.is_some() && gauges.tuned_at.is_none() {
            return gauges.unstored.clone();
        }
        let absent_ms = ABSENT_MS.max(gauges.silence_ms());
        let is_absent = |at: Option<Uptime>| {
            since(at.or(gauges.tuned_at).unwrap_or(self.started_at)) > absent_ms
                && !self.has_ended()
        };
        let cutter = gauges.cutter.problem.as_ref().filter(|problem| {
            let grace_ms = if problem.may_pass() { TUNING_MS } else { SNIFFING_MS };
            gauges.cutter_since.is_some_and(|at| since(at) > grace_ms || self.has_ended())
        });
        match (&gauges.fault, cutter) {
            (Some(fault), _) => Some(format!("the feed from {source} failed: {fault}")),
            (_, Some(problem)) => {
                Some(format!("the feed from {source} cannot be recorded: {problem}"))
            }
            _ if gauges.data_at.is_none() && (is_absent(None) || self.has_ended()) => {
                let advice = gauges
                    .warning
                    .as_deref()
                    .unwrap_or("check the sender, its address and any firewall");
                Some(format!("no data has arrived from {source}; {advice}"))
            }
            _ if is_absent(gauges.media_at.or(gauges.cutter_since))
                && gauges.cutter.problem.is_none() =>
            {
                Some(format!(
                    "the feed from {source} has been silent for over {}; check the sender",
                    Length(absent_ms)
                ))
            }
            _ => gauges.unstored.clone(),
        }
    }

    /// Gaps add up for as long as the warning of the last one stands.
    pub(super) fn note_gap(&self, length_ms: u64) {
        let mut gauges = self.gauges();
        let before_ms = gauges.gap.filter(|(at, _)| since(*at) < RUSHED_MS).map_or(0, |(_, it)| it);
        gauges.gap = Some((uptime(), before_ms.saturating_add(length_ms)));
    }

    pub(crate) fn warning(&self) -> Option<String> {
        let (current, is_flowing, is_idle) = (self.current(), self.is_flowing(), self.is_idle());
        let gauges = self.gauges();
        let backup = (gauges.line > 0 && gauges.has_failed_over && is_flowing).then(|| {
            format!(
                "the feed from {} {}, so its backup {} from {current} is recorded",
                self.source,
                if gauges.was_blank { "is black or frozen" } else { "has failed" },
                gauges.line
            )
        });
        let rushed = gauges.rushed_at.filter(|at| since(*at) < RUSHED_MS).map(|_| {
            format!(
                "the feed from {} came much faster than it plays, so its video is squeezed into less of \
                 the timeline than it lasts; send a file with ffmpeg's -re, or use `hindcast import`",
                self.source
            )
        });
        let gap = gauges.gap.filter(|(at, _)| since(*at) < RUSHED_MS).map(|(_, length_ms)| {
            format!(
                "{} of the feed could not be had from {}, and shows as a gap",
                Length(length_ms),
                self.source
            )
        });
        let blind = gauges.cutter.lacks_picture.then(|| {
            "the feed names a picture and sends none, so only its sound is recorded".into()
        });
        let clock = gauges.clock_rate.map(|rate| {
            format!(
                "the camera's clock runs {}, as it sends another frame rate than it stamps, so its video is timed by its \
                 arrival; set it to a frame rate that it can keep",
                if rate > 1.0 { "fast" } else { "slow" }
            )
        });
        let failed =
            gauges.fault.as_ref().filter(|_| is_idle).map(|fault| {
                format!("the feed from {current} failed when it was last tuned: {fault}")
            });
        [backup, failed, rushed, gap, blind, clock, gauges.warning.clone()]
            .into_iter()
            .flatten()
            .reduce(|all, next| format!("{all}; {next}"))
    }

    pub(crate) fn report(&self) -> api::Feed {
        let (problem, is_flowing) = (self.problem(), self.is_flowing());
        let (source, is_idle) = (self.current().to_string(), self.is_idle());
        let gauges = self.gauges();
        let state = match () {
            () if self.has_ended() => "ended",
            () if is_idle => "idle",
            () if is_flowing && gauges.leading => "recording",
            () if is_flowing => "standby",
            () if gauges.media_at.is_some() && gauges.cutter.problem.is_none() => "silent",
            () => "waiting",
        };
        api::Feed {
            source,
            state: state.into(),
            problem,
            bit_rate: gauges.bit_rate,
            codecs: gauges.cutter.codecs.iter().map(|codec| codec.to_string()).collect(),
            received_bytes: gauges.received_bytes,
            continuity_errors: gauges.cutter.continuity_errors,
            sync_losses: gauges.cutter.sync_losses,
            dropped_datagrams: gauges.dropped_datagrams,
            lost_datagrams: gauges.lost_datagrams,
            forced_cuts: gauges.cutter.forced_cuts,
            silent_ms: gauges.data_at.map(since),
        }
    }
}
