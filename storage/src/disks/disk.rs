//! One disk, and the one way to it.
//!
//! A disk that hangs gives no error. So work on any but the data folder's runs on a thread of its own, which its caller
//! leaves behind after a deadline. Only that thread is then stuck, with no lock but its slice's.

use std::{
    io::{self, ErrorKind},
    path::{Path, PathBuf},
    sync::{
        Arc, Weak,
        atomic::{AtomicU64, Ordering::Relaxed},
        mpsc::{RecvTimeoutError, sync_channel},
    },
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use super::{marker::Marker, volumes::Volumes};
use crate::{
    Error, Result,
    files::{self, At},
    space::Space,
};

/// A hard disk spins up within this. It is shorter than the node's own deadline for the data folder.
const DEADLINE: Duration = Duration::from_secs(8);
const TICK: Duration = Duration::from_millis(250);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Work {
    Read,
    Write,
    /// Work that writes, and may take minutes on a sound disk.
    Long,
}

/// The best comes first.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Health {
    Sound,
    ReadOnly(String),
    Away(String),
}

struct Condition {
    health: Health,
    /// It has been read since the node started.
    was_seen: bool,
    /// The work that was left behind, while it runs.
    stuck: Vec<(Weak<()>, Work)>,
}

pub(crate) struct Disk {
    /// What its marker says. The data folder has none.
    pub id: Option<u64>,
    pub path: PathBuf,
    pub space: Arc<Space>,
    pub volumes: Volumes,
    condition: Mutex<Condition>,
    trying: Mutex<()>,
    /// Changes whenever it may have slices that are not known. No two disks ever have the same.
    epoch: AtomicU64,
    revision: Arc<AtomicU64>,
}

/// Runs work on a thread of its own. `give_up` is asked again and again, with the time so far.
pub(super) fn attempt<T: Send + 'static>(
    path: &Path,
    work: impl FnOnce() -> Result<T> + Send + 'static,
    mut give_up: impl FnMut(Duration, Weak<()>) -> Option<Error>,
) -> Result<T> {
    let ((sender, outcome), running, began) = (sync_channel(1), Arc::new(()), Instant::now());
    let sign = Arc::downgrade(&running);
    std::thread::Builder::new().spawn(move || drop(sender.send((work(), running).0))).at(path)?;
    loop {
        match outcome.recv_timeout(TICK) {
            Ok(outcome) => return outcome,
            Err(RecvTimeoutError::Disconnected) => {
                return Err(io::Error::other("work on it broke off")).at(path);
            }
            Err(RecvTimeoutError::Timeout) => {
                give_up(began.elapsed(), sign.clone()).map_or(Ok(()), Err)?
            }
        }
    }
}

/// The error for work that has taken so long, if that is too long.
pub(super) fn overdue(path: &Path, taken: Duration) -> Option<Error> {
    let why = || format!("it has not answered for over {} s", DEADLINE.as_secs());
    (taken > DEADLINE).then(|| Error::Io(path.into(), io::Error::new(ErrorKind::TimedOut, why())))
}

/// An error without the path, where that is the disk's own.
fn reason(error: &Error) -> String {
    if let Error::Io(_, cause) = error { cause.to_string() } else { error.to_string() }
}

impl Disk {
    pub(super) fn new(
        (id, path): (Option<u64>, &Path),
        space: Arc<Space>,
        volumes: Volumes,
        revision: Arc<AtomicU64>,
    ) -> Arc<Self> {
        let health =
            id.map_or(Health::Sound, |_| Health::Away("it has not been looked at yet".into()));
        let condition = Mutex::new(Condition { health, was_seen: false, stuck: Vec::new() });
        let (epoch, trying) = ((revision.fetch_add(1, Relaxed) + 1).into(), Mutex::new(()));
        Arc::new(Self { id, path: path.into(), space, volumes, condition, trying, epoch, revision })
    }

    pub(crate) fn health(&self) -> Health {
        self.condition.lock().health.clone()
    }

    pub(crate) fn allows(&self, kind: Work) -> bool {
        self.refusal(kind).is_none()
    }

    fn refusal(&self, kind: Work) -> Option<Error> {
        match &self.condition.lock().health {
            Health::Sound => None,
            Health::ReadOnly(_) if kind == Work::Read => None,
            Health::ReadOnly(why) | Health::Away(why) => {
                Some(Error::Io(self.path.clone(), io::Error::other(why.clone())))
            }
        }
    }

    pub(crate) fn epoch(&self) -> u64 {
        self.epoch.load(Relaxed)
    }

    /// Has it searched for slices that are not known.
    pub(crate) fn stir(&self) {
        self.epoch.store(self.revision.fetch_add(1, Relaxed) + 1, Relaxed);
    }

    pub(super) fn set_health(&self, health: Health) {
        let mut condition = self.condition.lock();
        condition.was_seen |= !matches!(health, Health::Away(_));
        if std::mem::discriminant(&std::mem::replace(&mut condition.health, health))
            != std::mem::discriminant(&condition.health)
        {
            self.stir();
        }
    }

    fn worsen(&self, kind: Work, error: &Error) {
        let health =
            if kind == Work::Read { Health::Away } else { Health::ReadOnly }(reason(error));
        if health > self.health() {
            self.set_health(health);
        }
    }

    /// Does some work on the disk, if its marker is there. So nothing is ever written to a bare mount point.
    pub(crate) fn run<T: Send + 'static>(
        self: &Arc<Self>,
        kind: Work,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        if self.id.is_none() {
            return work();
        }
        self.refusal(kind).map_or(Ok(()), Err)?;
        let outcome = self.attempt(kind, true, work);
        if let Err(error @ Error::Io(..)) = &outcome
            && !error.is_full()
        {
            if self.allows(Work::Write) {
                self.examine(true);
            }
            if !self.allows(Work::Write) && kind == Work::Read {
                self.worsen(kind, error);
            }
        }
        outcome
    }

    /// With `heeds`, the wait also ends when other work finds that the disk has failed.
    fn attempt<T: Send + 'static>(
        self: &Arc<Self>,
        kind: Work,
        heeds: bool,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (disk, mut trials) = (self.clone(), 1);
        let give_up = |taken: Duration, sign| {
            if kind == Work::Long && taken > DEADLINE * trials {
                trials += 1;
                self.examine(true);
            }
            let late = overdue(&self.path, taken).filter(|_| kind != Work::Long);
            let error = late.or_else(|| self.refusal(kind).filter(|_| heeds))?;
            self.condition.lock().stuck.push((sign, kind));
            self.worsen(kind, &error);
            Some(error)
        };
        attempt(
            &self.path,
            move || Marker::expect(&disk.path, disk.id).and_then(|()| work()),
            give_up,
        )
    }

    /// Lets go of something whose end writes to the disk, and does not wait for that.
    pub(crate) fn abandon(&self, thing: impl Send + 'static) {
        if self.id.is_some() {
            let running = Arc::new(());
            self.condition.lock().stuck.push((Arc::downgrade(&running), Work::Write));
            let _ = std::thread::Builder::new().spawn(move || drop((thing, running)));
        }
    }

    /// Finds out whether the disk is there. One that is doubted or has failed is written to as well.
    pub(crate) fn examine(self: &Arc<Self>, is_doubted: bool) {
        let _in_turn = self.trying.lock();
        let (old, was_seen, stuck) = {
            let mut condition = self.condition.lock();
            condition.stuck.retain(|it| it.0.strong_count() > 0);
            (condition.health.clone(), condition.was_seen, !condition.stuck.is_empty())
        };
        // Work that is stuck may yet change a slice, so the disk stays as it is until that has ended.
        if self.id.is_none() || stuck && old != Health::Sound {
            return;
        }
        let (space, path) = (self.space.clone(), self.path.join("trial"));
        let write =
            move || files::write_private(&path, &[1; 512]).and_then(|()| files::remove_file(&path));
        if let Err(error) = self.attempt(Work::Read, false, move || space.ask()) {
            self.set_health(Health::Away(reason(&error)));
        } else if is_doubted || old != Health::Sound {
            match self.attempt(Work::Write, false, write) {
                // One that has failed to read would otherwise come and go.
                Err(error) if !error.is_full() && was_seen => self.worsen(Work::Write, &error),
                Err(error) if !error.is_full() => self.set_health(Health::ReadOnly(reason(&error))),
                _ if old == self.health() => self.set_health(Health::Sound),
                _ => {}
            }
        }
    }
}
