//! Frames a message on a stream: a 4-byte length, then the encoded message.

use std::io;

use bytes::Buf;
use futures::{AsyncRead, AsyncReadExt};
use hindcast_proto::basics::codec;
use serde::{Serialize, de::DeserializeOwned};

/// A buffer is zeroed in such steps, which are still in the processor's cache when they are filled.
const STEP_BYTES: usize = 32 << 10;

/// Reads so many bytes, and calls `moved` with the size of each read.
pub(super) async fn take(
    stream: &mut (impl AsyncRead + Unpin),
    size: usize,
    moved: impl Fn(usize),
) -> io::Result<Vec<u8>> {
    let (mut bytes, mut filled) = (Vec::with_capacity(size), 0);
    while filled < size {
        bytes.resize(size.min(filled + STEP_BYTES), 0);
        let count = stream.read(&mut bytes[filled..]).await?;
        if count == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        moved(count);
        filled += count;
    }
    Ok(bytes)
}

pub(super) async fn read<M: DeserializeOwned>(
    stream: &mut (impl AsyncRead + Unpin),
    limit: usize,
    moved: impl Fn(usize) + Copy,
) -> io::Result<M> {
    let length = take(stream, 4, moved).await?.as_slice().get_u32() as usize;
    if length > limit {
        return Err(io::Error::other("the message is over the limit"));
    }
    codec::decode(&take(stream, length, moved).await?).map_err(io::Error::other)
}

pub(super) fn frame(message: &impl Serialize) -> Vec<u8> {
    let bytes = codec::encode(message);
    [&(bytes.len() as u32).to_be_bytes()[..], &bytes].concat()
}
