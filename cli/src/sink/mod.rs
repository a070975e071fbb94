//! Where video goes: a file, standard output, a player, or a UDP port.

mod player;
mod remux;
mod udp;

use std::{
    io::{ErrorKind, Write},
    path::Path,
};

use anyhow::{Context, Result};
pub(crate) use player::Player;
use remux::Remuxer;
use tokio::io::{AsyncWrite, AsyncWriteExt};
pub(crate) use udp::{Udp, socket_for};

/// Returns false if the reader has gone away, which is no error.
async fn write(writer: &mut (impl AsyncWrite + Unpin), name: &str, video: &[u8]) -> Result<bool> {
    match async { writer.write_all(video).await.and(writer.flush().await) }.await {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(false),
        other => other.map(|()| true).with_context(|| format!("cannot write to {name}")),
    }
}

pub(crate) enum Sink {
    Plain(Box<dyn AsyncWrite + Unpin>, String),
    /// A regular file is written in place, as Tokio would first copy the bytes.
    File(std::fs::File, String),
    Remuxer(Box<Remuxer>),
    Player(Box<Player>),
    Udp(Udp),
}

impl Sink {
    /// A file, or `-` for standard output. A name such as `clip.mp4` chooses its container.
    pub(crate) async fn file(path: &Path) -> Result<Self> {
        if path == "-" {
            return Ok(Self::Plain(Box::new(tokio::io::stdout()), "standard output".into()));
        }
        match Remuxer::for_path(path).await? {
            Some(remuxer) => Ok(Self::Remuxer(Box::new(remuxer))),
            None => Self::plain(path).await,
        }
    }

    /// A file that gets the bytes as they are, whatever its name.
    pub(crate) async fn plain(path: &Path) -> Result<Self> {
        let file = tokio::fs::File::create(path).await;
        let file = file.with_context(|| format!("cannot write {}", path.display()))?;
        let name = path.display().to_string();
        Ok(match file.metadata().await?.is_file() {
            true => Self::File(file.into_std().await, name),
            false => Self::Plain(Box::new(file), name),
        })
    }

    /// Returns false if the reader has gone away.
    pub(crate) async fn write(&mut self, video: &[u8]) -> Result<bool> {
        match self {
            Self::Plain(writer, name) => write(writer, name, video).await,
            Self::File(file, name) => tokio::task::block_in_place(|| file.write_all(video))
                .map(|()| true)
                .with_context(|| format!("cannot write to {name}")),
            Self::Remuxer(remuxer) => remuxer.write(video).await,
            Self::Player(player) => player.write(video).await,
            Self::Udp(udp) => udp.send(video).await.map(|()| true),
        }
    }

    /// Lets a player play to the end, or a file be completed.
    pub(crate) async fn finish(self) -> Result<()> {
        match self {
            Self::Plain(..) | Self::File(..) => Ok(()),
            Self::Remuxer(remuxer) => remuxer.finish().await,
            Self::Player(player) => player.finish().await,
            Self::Udp(udp) => udp.finish().await,
        }
    }
}

/// A child's last words, from the file that its standard error went to.
fn last_line(log: &tempfile::NamedTempFile) -> String {
    let log = std::fs::read(log).unwrap_or_default();
    let log = String::from_utf8_lossy(&log);
    log.lines()
        .rfind(|line| !line.trim().is_empty())
        .unwrap_or("none")
        .replace(char::is_control, "")
}
