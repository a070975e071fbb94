//! The one way to the disk for video and all that goes with it. A disk that hangs gives no error, so
//! each piece of work is timed, and one that is overdue makes the disk count as failed.

use std::{collections::BTreeMap, path::PathBuf, sync::Arc, time::Duration};

use hindcast_proto::basics::clock::Uptime;
use hindcast_storage::Error as StoreError;
use parking_lot::Mutex;
use tokio::{
    sync::{Notify, Semaphore, watch},
    time::{Instant, sleep, timeout},
};

use super::{clock::uptime, tasks::blocking};

/// A hard disk that spins up, or is busy with a scrub, answers well within this.
const DEADLINE: Duration = Duration::from_secs(10);
/// A disk whose writes hang may still read. It gets this long for that.
const LAST_CHANCE: Duration = Duration::from_secs(2);
/// Of reads, and of writes. A disk that hangs keeps them all, and other work has the rest of tokio's 512.
const THREADS: usize = 128;
const TICK: Duration = Duration::from_secs(1);
/// A trial write is believed for this long.
const TRIAL_LIFE: Duration = Duration::from_secs(2);

type Result<T> = std::result::Result<T, StoreError>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Work {
    Read,
    Write,
    /// Work that may take minutes on a sound disk.
    Long,
}

#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Fault {
    pub since: Uptime,
    pub why: String,
    is_hung: bool,
}

/// When each piece of work that is under way began, the oldest first.
#[derive(Clone, Default)]
struct Running(Arc<Mutex<BTreeMap<u64, Instant>>>);

struct Timed(Running, u64);

impl Running {
    fn begin(&self) -> Timed {
        let mut all = self.0.lock();
        let number = all.last_key_value().map_or(0, |(last, _)| last + 1);
        all.insert(number, Instant::now());
        Timed(self.clone(), number)
    }

    fn is_overdue(&self) -> bool {
        self.0.lock().first_key_value().is_some_and(|(_, at)| at.elapsed() > DEADLINE)
    }
}

impl Drop for Timed {
    fn drop(&mut self) {
        self.0.0.lock().remove(&self.1);
    }
}

pub(crate) struct Disk {
    root: PathBuf,
    threads: [Arc<Semaphore>; 2],
    running: Running,
    fault: watch::Sender<Option<Fault>>,
    /// Asks for a trial write.
    doubted: Notify,
    /// When the last one ended.
    tried: watch::Sender<Option<Instant>>,
}

impl Disk {
    pub(crate) fn new(root: PathBuf) -> Self {
        let (running, fault, doubted, tried) = Default::default();
        let threads = [(); 2].map(|()| Arc::new(Semaphore::new(THREADS)));
        Self { root, threads, running, fault, doubted, tried }
    }

    /// Runs work on a thread of its own. Once begun it runs whole, even if the caller gives up or is told
    /// that the disk hangs.
    pub(crate) async fn run<T: Send + 'static>(
        &self,
        kind: Work,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let hung = async {
            let _ = self.watch().wait_for(|it| it.as_ref().is_some_and(|it| it.is_hung)).await;
            if kind == Work::Read {
                sleep(LAST_CHANCE).await;
            }
        };
        let done = async {
            let thread =
                self.threads[usize::from(kind == Work::Read)].clone().acquire_owned().await;
            let timed = (kind != Work::Long).then(|| self.running.begin());
            blocking(move || (work(), timed, thread).0).await
        };
        let outcome = tokio::select! {
            biased;
            () = hung => Err(self.hang()),
            outcome = done => outcome,
        };
        if outcome.as_ref().is_err_and(|it| matches!(it, StoreError::Io(..)) && !it.is_full()) {
            self.doubted.notify_one();
        }
        outcome
    }

    /// The same for work that has errors of its own.
    pub(crate) async fn attempt<T: Send + 'static>(
        &self,
        kind: Work,
        work: impl FnOnce() -> super::error::Result<T> + Send + 'static,
    ) -> super::error::Result<T> {
        self.run(kind, || Ok(work())).await?
    }

    fn hang(&self) -> StoreError {
        let why = format!("the disk has not answered for over {} s", DEADLINE.as_secs());
        StoreError::Io(self.root.clone(), std::io::Error::new(std::io::ErrorKind::TimedOut, why))
    }

    pub(crate) fn fault(&self) -> Option<Fault> {
        self.fault.borrow().clone()
    }

    pub(crate) fn watch(&self) -> watch::Receiver<Option<Fault>> {
        self.fault.subscribe()
    }

    /// The fault after a trial write, as a disk with no work shows none by itself.
    pub(crate) async fn examine(&self) -> Option<Fault> {
        let mut tried = self.tried.subscribe();
        if self.fault().is_none() && tried.borrow().is_none_or(|at| at.elapsed() > TRIAL_LIFE) {
            self.doubted.notify_one();
            let _ = timeout(LAST_CHANCE, tried.changed()).await;
        }
        self.fault()
    }

    fn note(&self, error: Option<StoreError>, is_hung: bool) {
        let old = self.fault();
        let since = old.as_ref().map_or_else(uptime, |it| it.since);
        let new = error.map(|it| Fault { since, why: it.to_string(), is_hung });
        match (&old, &new) {
            (None, Some(Fault { why, .. })) => {
                tracing::error!("this node's disk has failed: {why}")
            }
            (Some(_), None) => tracing::info!("this node's disk works again"),
            _ => {}
        }
        if old != new {
            self.fault.send_replace(new);
        }
    }

    /// Finds out when the disk fails, and when it works again.
    pub(crate) async fn guard(self: Arc<Self>) {
        let time = async {
            let mut was_overdue = false;
            loop {
                sleep(TICK).await;
                // After the machine has slept, all that was under way is overdue for a moment.
                if std::mem::replace(&mut was_overdue, self.running.is_overdue()) && was_overdue {
                    self.note(Some(self.hang()), true);
                }
                if self.fault().is_some() && !was_overdue {
                    self.doubted.notify_one();
                }
            }
        };
        let try_writing = async {
            loop {
                self.doubted.notified().await;
                let (path, timed) = (self.root.join("trial"), self.running.begin());
                let write = move || {
                    let written = hindcast_storage::write_private(&path, &[1; 512]);
                    drop((std::fs::remove_file(path), timed));
                    written
                };
                let error = blocking(write).await.err().filter(|it| !it.is_full());
                if !self.running.is_overdue() {
                    self.note(error, false);
                }
                self.tried.send_replace(Some(Instant::now()));
                sleep(TICK).await;
            }
        };
        tokio::join!(time, try_writing);
    }
}
