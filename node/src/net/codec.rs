//! Frames a message on a stream: a 4-byte length, then the encoded message.

use std::io;

use futures::{AsyncRead, AsyncReadExt};
use hindcast_proto::codec;
use serde::{Serialize, de::DeserializeOwned};

/// Fills a buffer, and calls `moved` with the size of each read.
pub(super) async fn fill(
    stream: &mut (impl AsyncRead + Unpin),
    mut buffer: &mut [u8],
    moved: impl Fn(usize),
) -> io::Result<()> {
    while !buffer.is_empty() {
        let count = stream.read(buffer).await?;
        if count == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        moved(count);
        buffer = &mut buffer[count..];
    }
    Ok(())
}

pub(super) async fn read<M: DeserializeOwned>(
    stream: &mut (impl AsyncRead + Unpin),
    limit: usize,
    moved: impl Fn(usize) + Copy,
) -> io::Result<M> {
    let mut length = [0; 4];
    fill(stream, &mut length, moved).await?;
    let length = u32::from_be_bytes(length);
    if length as usize > limit {
        return Err(io::Error::other("the message is over the limit"));
    }
    let mut bytes = vec![0; length as usize];
    fill(stream, &mut bytes, moved).await?;
    codec::decode(&bytes).map_err(io::Error::other)
}

pub(super) fn frame(message: &impl Serialize) -> Vec<u8> {
    let bytes = codec::encode(message);
    [&(bytes.len() as u32).to_be_bytes()[..], &bytes].concat()
}
