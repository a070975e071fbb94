//! A file, a named pipe or a device as a feed.

use std::{io, path::Path};

use bytes::BytesMut;
use hindcast_proto::media::{Cutter, Problem};
use tokio::{
    fs::File,
    io::{AsyncRead, AsyncReadExt},
};

use super::Input;
use crate::error::{Error, Result};

const READ_BYTES: usize = 64 << 10;
/// A file that yields no segment in this much is refused.
const PROBE_BYTES: u64 = 96 << 20;

/// Fails unless the file starts with something that can be recorded.
pub(super) async fn probe(path: &Path, programme: Option<u16>) -> Result<()> {
    let unreadable = |error| {
        Error::Invalid(format!("cannot read {} on the node's machine: {error}", path.display()))
    };
    let mut file = File::open(path).await.map_err(unreadable)?.take(PROBE_BYTES);
    let (mut cutter, mut buffer) = (Cutter::new(programme), vec![0; READ_BYTES]);
    loop {
        let count = file.read(&mut buffer).await.map_err(unreadable)?;
        let segments = if count == 0 { cutter.flush() } else { cutter.push(&buffer[..count]) };
        if !segments.is_empty() {
            return Ok(());
        }
        if count == 0 {
            let problem = cutter.health().problem.unwrap_or(Problem::NoCutPoint);
            return Err(Error::Invalid(format!(
                "{} cannot be recorded: {problem}",
                path.display()
            )));
        }
    }
}

pub(super) async fn read(path: &Path, input: &Input) -> std::result::Result<(), String> {
    async { copy(File::open(path).await?, input).await }.await.map_err(|error| error.to_string())
}

/// Passes on all that a reader has.
pub(super) async fn copy(mut reader: impl AsyncRead + Unpin, input: &Input) -> io::Result<()> {
    loop {
        let mut buffer = BytesMut::with_capacity(READ_BYTES);
        if reader.read_buf(&mut buffer).await? == 0 || !input.send(buffer.freeze()).await {
            return Ok(());
        }
    }
}
