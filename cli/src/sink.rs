//! Where a replay's video goes: a file, standard output, or a player.

use std::{io::ErrorKind, path::Path, process::Stdio};

use anyhow::{Context, Result, bail};
use tokio::{
    io::{AsyncWrite, AsyncWriteExt},
    process::{Child, Command},
};

/// Players, and the arguments with which each reads standard input.
const PLAYERS: [(&str, &[&str]); 3] = [
    ("mpv", &["--really-quiet", "--force-window", "--title=Hindcast", "-"]),
    (
        "ffplay",
        &["-loglevel", "error", "-autoexit", "-window_title", "Hindcast", "-f", "mpegts", "-"],
    ),
    ("vlc", &["--quiet", "--play-and-exit", "-"]),
];

pub(crate) struct Sink {
    writer: Box<dyn AsyncWrite + Unpin>,
    name: String,
    player: Option<Child>,
}

impl Sink {
    /// A file, `-` for standard output, or with no path the first player that is installed.
    pub(crate) async fn open(path: Option<&Path>) -> Result<Self> {
        let (writer, name): (Box<dyn AsyncWrite + Unpin>, _) = match path {
            None => return Self::player(),
            Some(path) if path == "-" => (Box::new(tokio::io::stdout()), "standard output".into()),
            Some(path) => {
                let file = tokio::fs::File::create(path)
                    .await
                    .with_context(|| format!("cannot write {}", path.display()))?;
                (Box::new(file), path.display().to_string())
            }
        };
        Ok(Self { writer, name, player: None })
    }

    fn player() -> Result<Self> {
        for (name, arguments) in PLAYERS {
            let mut command = Command::new(name);
            if let Ok(mut child) = command
                .args(arguments)
                .stdin(Stdio::piped())
                .stdout(Stdio::null())
                .kill_on_drop(true)
                .spawn()
                && let Some(stdin) = child.stdin.take()
            {
                return Ok(Self {
                    writer: Box::new(stdin),
                    name: name.into(),
                    player: Some(child),
                });
            }
        }
        bail!(
            "none of mpv, ffplay and VLC is installed; install one, or save the video with -o FILE"
        )
    }

    /// Returns false if the reader has gone away, which ends a replay and is no error.
    pub(crate) async fn write(&mut self, video: &[u8]) -> Result<bool> {
        match async { self.writer.write_all(video).await.and(self.writer.flush().await) }.await {
            Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(false),
            other => other.map(|()| true).with_context(|| format!("cannot write to {}", self.name)),
        }
    }

    /// Lets a player play to the end.
    pub(crate) async fn finish(self) -> Result<()> {
        drop(self.writer);
        if let Some(mut player) = self.player
            && !player.wait().await?.success()
        {
            bail!(
                "{} could not play it; is there a display? Save the video with -o FILE instead",
                self.name
            );
        }
        Ok(())
    }
}
