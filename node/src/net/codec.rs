//! Frames one request and its response on a stream: a 4-byte length, then the encoded message.

use std::io;

use futures::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use hindcast_proto::{
    codec, limits,
    wire::{Request, Response},
};
use libp2p::{StreamProtocol, request_response};
use serde::{Serialize, de::DeserializeOwned};

/// libp2p clones it for each stream.
#[derive(Clone, Default)]
pub(super) struct Codec {
    /// The size of the segment that this stream asked for.
    video_bytes: u32,
}

async fn read<M: DeserializeOwned>(
    io: &mut (impl AsyncRead + Unpin),
    limit: usize,
) -> io::Result<M> {
    let mut length = [0; 4];
    io.read_exact(&mut length).await?;
    let length = u32::from_be_bytes(length);
    if length as usize > limit {
        return Err(io::Error::other("the message is over the limit"));
    }
    let mut bytes = vec![0; length as usize];
    io.read_exact(&mut bytes).await?;
    codec::decode(&bytes).map_err(io::Error::other)
}

fn frame(message: &impl Serialize) -> Vec<u8> {
    let bytes = codec::encode(message);
    [&(bytes.len() as u32).to_be_bytes()[..], &bytes].concat()
}

impl request_response::Codec for Codec {
    type Protocol = StreamProtocol;
    type Request = Request;
    type Response = Response;

    async fn read_request<T: AsyncRead + Unpin + Send>(
        &mut self,
        _: &StreamProtocol,
        io: &mut T,
    ) -> io::Result<Request> {
        // Otherwise a peer could hold a stream for as long as the largest segment may take.
        tokio::time::timeout(super::CONTROL_DEADLINE, read(io, limits::REQUEST_BYTES)).await?
    }

    async fn read_response<T: AsyncRead + Unpin + Send>(
        &mut self,
        _: &StreamProtocol,
        io: &mut T,
    ) -> io::Result<Response> {
        let mut response = read(io, limits::RESPONSE_BYTES).await?;
        if let Response::Segment { video } = &mut response {
            let mut bytes = vec![0; self.video_bytes as usize];
            io.read_exact(&mut bytes).await?;
            *video = bytes.into();
        }
        Ok(response)
    }

    async fn write_request<T: AsyncWrite + Unpin + Send>(
        &mut self,
        _: &StreamProtocol,
        io: &mut T,
        request: Request,
    ) -> io::Result<()> {
        if let Request::Segment { size, .. } = request {
            self.video_bytes = size.min(limits::SEGMENT_BYTES);
        }
        io.write_all(&frame(&request)).await
    }

    async fn write_response<T: AsyncWrite + Unpin + Send>(
        &mut self,
        _: &StreamProtocol,
        io: &mut T,
        response: Response,
    ) -> io::Result<()> {
        io.write_all(&frame(&response)).await?;
        match response {
            Response::Segment { video } => io.write_all(&video).await,
            _ => Ok(()),
        }
    }
}
