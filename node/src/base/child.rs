//! Starts ffmpeg and ffprobe so that they end with this process, however that ends.

use std::{io::ErrorKind, process::Stdio};

use tokio::{process::Command, sync::oneshot};

use super::error::{Error, Result};

/// A running program with all three of its streams piped. Dropping it ends it.
pub(crate) struct Child {
    pub process: tokio::process::Child,
    /// Keeps the thread that started it.
    _parent: oneshot::Sender<()>,
}

/// Linux ends a child with the thread that started it, so that one is kept for as long as the child.
#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
fn bind_to_thread(command: &mut Command) {
    use rustix::process::{Signal, getpid, getppid, set_parent_process_death_signal};
    let parent = getpid();
    let bind = move || {
        set_parent_process_death_signal(Some(Signal::KILL))?;
        if getppid() == Some(parent) { Ok(()) } else { Err(ErrorKind::Interrupted.into()) }
    };
    // SAFETY: between fork and exec, `bind` makes two system calls, and neither allocates nor locks.
    unsafe { command.pre_exec(bind) };
}

impl Child {
    /// Fails unless ffmpeg is there.
    pub(crate) async fn find_ffmpeg() -> Result<()> {
        let mut command = Command::new("ffmpeg");
        command.arg("-version");
        Self::start(command).await.map(drop)
    }

    /// Has it weigh a tenth of the node on a busy core. Its threads begin later, and inherit that.
    pub(crate) fn lower_priority(&self) {
        let pid = self.process.id().and_then(|it| rustix::process::Pid::from_raw(it as i32));
        let _ = pid.map(|pid| rustix::process::setpriority_process(Some(pid), 10));
    }

    pub(crate) async fn start(mut command: Command) -> Result<Self> {
        // Its own group, so that Ctrl-C reaches the node alone, which then ends it in good order.
        #[cfg(unix)]
        command.process_group(0);
        #[cfg(target_os = "linux")]
        bind_to_thread(&mut command);
        command.env("AV_LOG_FORCE_NOCOLOR", "1").env_remove("FFREPORT").kill_on_drop(true);
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let ((started, process), (parent, dropped)) =
            (oneshot::channel(), oneshot::channel::<()>());
        let runtime = tokio::runtime::Handle::current();
        let thread = std::thread::Builder::new().name("ffmpeg".into()).stack_size(256 << 10).spawn(
            move || {
                let entered = runtime.enter();
                let _ = started.send(command.spawn());
                drop(entered);
                let _ = dropped.blocking_recv();
            },
        );
        let process =
            async { thread.and(process.await.unwrap_or_else(|_| Err(ErrorKind::Other.into()))) };
        let process = process.await.map_err(|error| match error.kind() {
            ErrorKind::NotFound => Error::Unavailable(
                "this kind of input needs ffmpeg, which is not installed; install it".into(),
            ),
            _ => Error::Unavailable(format!("cannot start ffmpeg: {error}")),
        })?;
        Ok(Self { process, _parent: parent })
    }
}
