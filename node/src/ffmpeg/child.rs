//! Starts ffmpeg and ffprobe so that they end with this process, however that ends.

use std::{io::ErrorKind, process::Stdio, time::Duration};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    process::Command,
    sync::oneshot,
    time::timeout,
};

use crate::base::error::{Error, Result};

/// So much of the end of what a program complains of is kept.
const SAID_BYTES: usize = 4096;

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
    /// Has it weigh a tenth of the node on a busy core. Its threads begin later, and inherit that.
    pub(crate) fn lower_priority(&self) {
        let pid = self.process.id().and_then(|it| rustix::process::Pid::from_raw(it as i32));
        let _ = pid.map(|pid| rustix::process::setpriority_process(Some(pid), 10));
    }

    /// Gives it all its input, and returns up to `most` bytes of its output once it has ended well.
    /// Otherwise it says why not.
    pub(crate) async fn finish(
        mut self,
        input: &[u8],
        most: u64,
        deadline: Duration,
    ) -> std::result::Result<Vec<u8>, String> {
        let process = &mut self.process;
        let pipes = process.stdin.take().zip(process.stdout.take()).zip(process.stderr.take());
        let ((mut stdin, stdout), mut stderr) = pipes.ok_or("its pipes are taken")?;
        let (mut bytes, mut said) = (Vec::new(), Vec::new());
        // It may stop reading once it knows enough.
        let write = async move { drop(stdin.write_all(input).await) };
        let read = async { drop(stdout.take(most).read_to_end(&mut bytes).await) };
        let listen = async {
            let mut more = vec![0; SAID_BYTES];
            while let Ok(count @ 1..) = stderr.read(&mut more).await {
                said.drain(..said.len().saturating_sub(SAID_BYTES));
                said.extend(&more[..count]);
            }
        };
        let ended = async {
            tokio::join!(write, read, listen);
            process.wait().await
        };
        let status = timeout(deadline, ended).await.map_err(|_| "it takes too long")?;
        // ffprobe tells of its failures in its output.
        if status.is_ok_and(|it| it.success()) || said.is_empty() && bytes.starts_with(b"{") {
            return Ok(bytes);
        }
        let said = String::from_utf8_lossy(&said);
        Err(said
            .lines()
            .rfind(|it| !it.trim().is_empty())
            .unwrap_or("nothing")
            .replace(char::is_control, ""))
    }

    pub(super) async fn start(mut command: Command) -> Result<Self> {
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
