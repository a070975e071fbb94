//! Sets the process up for video: its allocator, and its limit on open files.

/// The usual soft limit of 1,024 is fewer than the players that a node can serve.
#[cfg(unix)]
fn allow_open_files() {
    use rustix::process::{Resource, getrlimit, setrlimit};
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.current.map(|now| now.max(limit.maximum.unwrap_or(u64::MAX).min(16_384)));
    let _ = setrlimit(Resource::Nofile, limit);
}

/// Call it before any thread is started.
pub(crate) fn prepare() {
    #[cfg(unix)]
    allow_open_files();
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    crate::allocator::tune();
}
