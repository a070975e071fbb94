//! The tasks of a node, of a channel or of an item, and the means to end them together.

use std::time::Duration;

use tokio::{
    sync::watch,
    task::JoinHandle,
    time::{Instant, Interval, MissedTickBehavior, interval_at, sleep_until},
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use super::{
    clock::uptime,
    error::{Error, Result},
};

/// A group of tasks. Clones are the same group.
#[derive(Clone, Default)]
pub(crate) struct Tasks {
    tracker: TaskTracker,
    stop: CancellationToken,
}

impl Tasks {
    /// A group that stops with this one, and can also be stopped alone.
    pub(crate) fn child(&self) -> Self {
        Self { tracker: self.tracker.clone(), stop: self.stop.child_token() }
    }

    /// Runs a task until it ends or the group is stopped.
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.spawn_watched(task);
    }

    /// The same, for one who wants the outcome.
    pub(crate) fn spawn_watched<T: Send + 'static>(
        &self,
        task: impl Future<Output = T> + Send + 'static,
    ) -> JoinHandle<Option<T>> {
        self.spawn_to_end(self.stop.clone().run_until_cancelled_owned(Box::pin(task)))
    }

    /// Runs a task that a stop waits for, and does not cut short.
    pub(crate) fn spawn_to_end<T: Send + 'static>(
        &self,
        task: impl Future<Output = T> + Send + 'static,
    ) -> JoinHandle<T> {
        self.tracker.spawn(task)
    }

    /// Runs a change to its end, even if the caller goes away.
    pub(crate) async fn whole<T: Send + 'static>(
        &self,
        change: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Result<T> {
        let outcome = self.spawn_watched(change).await.ok().flatten();
        outcome.unwrap_or_else(|| Err(Error::Unavailable("the node is stopping".into())))
    }

    /// `None` if the group is stopped first.
    pub(crate) fn until_stopped<T>(
        &self,
        work: impl Future<Output = T>,
    ) -> impl Future<Output = Option<T>> {
        self.stop.run_until_cancelled(Box::pin(work))
    }

    pub(crate) fn stop(&self) {
        self.stop.cancel();
    }

    pub(crate) fn is_stopped(&self) -> bool {
        self.stop.is_cancelled()
    }

    pub(crate) async fn stopped(&self) {
        self.stop.cancelled().await;
    }

    /// Returns once all tasks have ended, those of the other groups of the node included.
    pub(crate) async fn wait(&self) {
        self.tracker.close();
        self.tracker.wait().await;
    }
}

/// Waking a thread costs more than most ticks do, so the timers of all channels fall on the same moments.
const BEAT_MS: u64 = 50;

fn last_beat() -> Instant {
    let now = Instant::now();
    now.checked_sub(Duration::from_millis(uptime().0 % BEAT_MS)).unwrap_or(now)
}

/// A timer that ticks at once, and does not make up for ticks that it missed.
pub(crate) fn every(period: Duration) -> Interval {
    let mut interval = interval_at(last_beat(), period);
    interval.set_missed_tick_behavior(MissedTickBehavior::Skip);
    interval
}

/// Sleeps for about this long, and at least until the next of those moments.
pub(crate) async fn nap(length: Duration) {
    sleep_until(last_beat() + length.max(Duration::from_millis(BEAT_MS))).await;
}

/// Wakes a task when something has changed, or at a deadline.
pub(crate) struct Alarm(watch::Receiver<()>);

impl Alarm {
    pub(crate) fn on(changes: watch::Receiver<()>) -> Self {
        Self(changes)
    }

    /// Sleeps for `least`, so that changes gather, and then until one has come since the last wait or `most` is over.
    pub(crate) async fn wait(&mut self, least: Duration, most: Option<Duration>) {
        let (soonest, latest) = (last_beat() + least, most.map(|it| last_beat() + it));
        let has_changed = async {
            let _ = self.0.changed().await;
            sleep_until(soonest).await;
        };
        match latest {
            Some(latest) => drop(tokio::time::timeout_at(latest, has_changed).await),
            None => has_changed.await,
        }
        self.0.mark_unchanged();
    }
}

/// Runs heavy hashing, or work on small files, off the async threads.
pub(crate) async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await.map_err(tokio::task::JoinError::try_into_panic) {
        Ok(value) => value,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        // The runtime is shutting down, and is about to drop the caller too.
        Err(Err(_)) => std::future::pending().await,
    }
}
