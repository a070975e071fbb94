//! How processes that are launched together take turns at a data folder.
//!
//! Whoever starts a node holds the folder's *claim* until that node answers, and commands wait for
//! it. A command cannot see a `hindcast node` that is too slow to have made its claim, so a command
//! that starts a node has the folder on *loan* at first, and gives it back if a claim comes.
//!
//! Both are locks on empty files, so they end with their process, however that ends.

use std::{
    fs::{DirBuilder, File, TryLockError},
    path::{Path, PathBuf},
    time::Duration,
};

use tokio::time::{Instant, sleep};

pub(crate) const POLL: Duration = Duration::from_millis(10);
const CLAIM: &str = "starting";
const LOAN: &str = "lent";
/// How long `hindcast node` waits for a command to finish its work and give the folder back.
const RETURN_DEADLINE: Duration = Duration::from_secs(120);
/// A `hindcast node` that comes later was not launched with the command, and must not stop its node.
const LOAN_TERM: Duration = Duration::from_secs(30);

/// Dropping it releases it. It is empty if the folder takes no lock, which is for the start of the
/// node to report.
pub(crate) struct Lock {
    _file: Option<File>,
}

/// `None` if another process holds it, or is looking at it.
fn try_lock(data: &Path, name: &str) -> Option<Lock> {
    let new: Vec<&Path> = data.ancestors().take_while(|it| !it.is_dir()).collect();
    let mut folder = DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut folder, 0o700);
    let _ = folder.recursive(true).create(data);
    let file = File::options().create(true).append(true).open(data.join(name)).ok();
    let is_taken = matches!(file.as_ref().map(File::try_lock), Some(Err(TryLockError::WouldBlock)));
    // A new folder must outlast a power cut. That can take long, so it comes after the lock.
    for folder in new {
        let _ = File::open(folder.join("..")).and_then(|parent| parent.sync_all());
    }
    (!is_taken).then_some(Lock { _file: file })
}

fn is_held(data: &Path, name: &str) -> bool {
    File::open(data.join(name))
        .is_ok_and(|file| matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock)))
}

/// Whether a node is starting on a folder.
pub(crate) fn is_claimed(data: &Path) -> bool {
    is_held(data, CLAIM)
}

/// Claims a folder for `hindcast node`, and waits until no command has it on loan. After the
/// deadline it returns all the same, and the start finds the folder in use.
pub(crate) async fn claim(data: &Path) -> Option<Lock> {
    let (deadline, mut claim) = (Instant::now() + RETURN_DEADLINE, try_lock(data, CLAIM));
    if is_held(data, LOAN) {
        tracing::info!("waiting for the command that has just started a node on this data folder");
    }
    loop {
        claim = claim.or_else(|| try_lock(data, CLAIM));
        if claim.is_some() && !is_held(data, LOAN) || Instant::now() > deadline {
            return claim;
        }
        sleep(POLL).await;
    }
}

/// A folder that a command has started a node on.
pub(crate) struct Loan {
    data: PathBuf,
    lock: Option<Lock>,
    end: Instant,
}

impl Loan {
    /// The loan, and the claim for the start. `None` if another process is ahead. The loan is taken
    /// first, so that no other command can make a claim while it lasts.
    pub(crate) fn take(data: &Path) -> Option<(Self, Lock)> {
        let (lock, claim) = (try_lock(data, LOAN)?, try_lock(data, CLAIM)?);
        Some((Self { data: data.into(), lock: Some(lock), end: Instant::now() + LOAN_TERM }, claim))
    }

    /// Returns once `hindcast node` wants the folder and the command is done. If none does within
    /// the term, the folder is the command's for good, and this never returns.
    pub(crate) async fn recalled(&mut self, is_done: impl Fn() -> bool) {
        loop {
            match is_claimed(&self.data) {
                true if is_done() => return,
                false if Instant::now() > self.end => break,
                _ => sleep(5 * POLL).await,
            }
        }
        self.lock = None;
        std::future::pending().await
    }

    /// The node that waits for the folder may want the same ports, and only the end of the process
    /// is sure to free them.
    pub(crate) fn end_with_process(self) {
        std::mem::forget(self.lock);
    }
}
