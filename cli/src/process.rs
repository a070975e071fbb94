//! Sets the process up for video: its allocator, its limit on open files, and what others see of it.

/// The usual soft limit of 1,024 is fewer than the players that a node can serve.
#[cfg(unix)]
fn allow_open_files() {
    use rustix::process::{Resource, getrlimit, setrlimit};
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.current.map(|now| now.max(limit.maximum.unwrap_or(u64::MAX).min(16_384)));
    let _ = setrlimit(Resource::Nofile, limit);
}

/// Every user of the machine can read a process's arguments, and `publish` may run for months. So once
/// they are parsed, all that follows the scheme of a URL is overwritten, and so is the webhooks' secret.
#[cfg(target_os = "linux")]
fn overwrite_secrets() -> Option<()> {
    use std::{fs, os::unix::fs::FileExt};
    /// The place of `arg_start` in `/proc/self/stat`, counted from the field after the name.
    const START_FIELD: usize = 45;
    let mut arguments = fs::read("/proc/self/cmdline").ok()?;
    let (mut has_secret, mut is_secret) = (false, false);
    for argument in arguments.split_mut(|byte| *byte == 0) {
        let after = |mark: &[u8]| {
            Some(argument.windows(mark.len()).position(|it| it == mark)? + mark.len())
        };
        let whole = std::mem::replace(&mut is_secret, argument == b"--webhook-secret").then_some(0);
        if let Some(at) =
            whole.or(after(b"--webhook-secret=")).or(after(b"://")).or(after(b"push:"))
        {
            argument[at..].fill(b'*');
            has_secret = true;
        }
    }
    let stat = has_secret.then(|| fs::read_to_string("/proc/self/stat"))?.ok()?;
    let start = stat.rsplit_once(')')?.1.split_whitespace().nth(START_FIELD)?.parse().ok()?;
    fs::File::options()
        .write(true)
        .open("/proc/self/mem")
        .ok()?
        .write_all_at(&arguments, start)
        .ok()
}

/// Call it once the arguments are parsed.
pub(crate) fn hide_secrets() {
    #[cfg(target_os = "linux")]
    overwrite_secrets();
}

/// Call it before any thread is started.
pub(crate) fn prepare() {
    #[cfg(unix)]
    allow_open_files();
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    crate::allocator::tune();
}
