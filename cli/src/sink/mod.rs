//! Where video goes: a file, standard output, a player, or a UDP port.

mod player;
mod remux;
mod udp;

use std::{
    io::{ErrorKind, Write},
    path::Path,
};

use anyhow::{Context, Result};
use bytes::Bytes;
pub(crate) use player::Player;
use remux::Remuxer;
pub(crate) use remux::is_remuxed;
use tokio::{
    io::{AsyncWrite, AsyncWriteExt},
    task::block_in_place,
};
pub(crate) use udp::{Udp, socket_for};

/// A larger write takes large pages of cache. A virtual machine gives those back to its host when they
/// are free, and then waits longer for them than for the copy.
const BLOCK_BYTES: usize = 32 << 10;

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

    /// Takes one piece of video, in the chunks in which it came. Returns false if the reader has gone away.
    pub(crate) async fn write(&mut self, chunks: &[Bytes]) -> Result<bool> {
        let whole = || if let [only] = chunks { only.clone() } else { chunks.concat().into() };
        match self {
            Self::Plain(writer, name) => write(writer, name, &whole()).await,
            Self::File(file, name) => {
                let mut blocks = chunks.iter().flat_map(|it| it.chunks(BLOCK_BYTES));
                block_in_place(|| blocks.try_for_each(|it| file.write_all(it)))
                    .map(|()| true)
                    .with_context(|| format!("cannot write to {name}"))
            }
            Self::Remuxer(remuxer) => remuxer.write(&whole()),
            Self::Player(player) => player.write(&whole()).await,
            Self::Udp(udp) => udp.send(&whole()).await.map(|()| true),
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
