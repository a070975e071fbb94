//! Sets the process up for video: its allocator, and its limit on open files.

/// Segments and sled's buffers are large and short-lived. A fresh mapping for each costs more in
/// page faults than all the rest of recording, so they come from the heap. glibc seldom shrinks
/// that, and would keep eight for each core; so it gets one, and gives its holes back every second.
#[cfg(all(target_os = "linux", target_env = "gnu"))]
#[allow(unsafe_code)]
fn tune_allocator() {
    let settings = [
        (libc::M_MMAP_THRESHOLD, 8 << 20),
        (libc::M_TRIM_THRESHOLD, 64 << 20),
        (libc::M_ARENA_MAX, 1),
    ];
    for (setting, value) in settings {
        // SAFETY: it takes two integers, and no other thread is running yet.
        unsafe { libc::mallopt(setting, value) };
    }
    std::thread::spawn(|| {
        loop {
            std::thread::sleep(std::time::Duration::from_secs(1));
            // SAFETY: it takes an integer, and locks what it touches.
            unsafe { libc::malloc_trim(4 << 20) };
        }
    });
}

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
    tune_allocator();
}
