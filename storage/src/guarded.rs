//! Calls into sled, which meets some damage and some IO errors with a panic.

use std::{
    cell::Cell,
    io::ErrorKind,
    panic::{self, AssertUnwindSafe},
    path::Path,
    sync::Once,
    time::{Duration, Instant},
};

use crate::{Error, Result, files};

/// sled lets go of a database's lock on another thread, a moment after it is dropped.
const SLED_LOCK_WAIT: Duration = Duration::from_secs(5);

/// An open database. Closing one syncs it, and panics if the disk fails just then.
pub(crate) struct Db(Option<sled::Db>);

impl std::ops::Deref for Db {
    type Target = sled::Db;

    fn deref(&self) -> &sled::Db {
        self.0.as_ref().expect("it is taken only when it is dropped")
    }
}

impl Drop for Db {
    fn drop(&mut self) {
        let _ = catch_quietly(|| drop(self.0.take()));
        collect();
    }
}

/// sled leaves what it frees in a bag of the thread's, which is emptied when it has 64 things. A few of
/// those keep megabytes. They go after two turns of the collector.
pub(crate) fn collect() {
    let _ = catch_quietly(|| (0..3).for_each(|_| crossbeam_epoch::pin().flush()));
}

/// Runs sled calls, and tells damage from a passing refusal such as a full disk.
pub(crate) fn with_sled<T>(path: &Path, calls: impl FnOnce() -> sled::Result<T>) -> Result<T> {
    match catch_quietly(calls) {
        Ok(Ok(value)) => Ok(value),
        Ok(Err(sled::Error::Io(error)))
            if !matches!(
                error.kind(),
                ErrorKind::UnexpectedEof | ErrorKind::NotFound | ErrorKind::InvalidData
            ) =>
        {
            Err(Error::Io(path.into(), error))
        }
        Ok(Err(error)) => Err(Error::Damaged(path.into(), error.to_string())),
        Err(_) => Err(Error::Damaged(path.into(), "sled could not read it".into())),
    }
}

/// Catches a panic, and keeps its backtrace out of the log. Other panics are reported as before.
fn catch_quietly<T>(calls: impl FnOnce() -> T) -> std::thread::Result<T> {
    thread_local!(static IS_CATCHING: Cell<bool> = const { Cell::new(false) });
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let report = panic::take_hook();
        panic::set_hook(Box::new(move |panic| {
            if !IS_CATCHING.get() {
                report(panic);
            }
        }));
    });
    let was_catching = IS_CATCHING.replace(true);
    let outcome = panic::catch_unwind(AssertUnwindSafe(calls));
    IS_CATCHING.set(was_catching);
    outcome
}

pub(crate) fn open_sled(path: &Path, config: sled::Config) -> Result<Db> {
    // sled takes a snapshot that a kill has left half written for its newest, and then for damage.
    // The one before it and the log have all that it was to hold.
    for file in files::list(path).unwrap_or_default() {
        if file.extension().is_some_and(|it| it == "generating") {
            files::remove_file(&file)?;
        }
    }
    let (config, deadline) = (config.path(path), Instant::now() + SLED_LOCK_WAIT);
    loop {
        match with_sled(path, || config.open()) {
            Err(Error::Io(_, error))
                if error.to_string().contains("acquire lock") && Instant::now() < deadline =>
            {
                std::thread::sleep(Duration::from_millis(2));
            }
            opened => return opened.map(|db| Db(Some(db))),
        }
    }
}
