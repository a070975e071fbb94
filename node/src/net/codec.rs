//! Frames one request and its response on a stream: a 4-byte length, then the encoded message.

use std::io;

use bytes::Bytes;
use futures::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use hindcast_proto::{
    codec,
    item::Piece,
    limits,
    proof::{self, Proof},
    wire::{Request, Response},
};
use libp2p::{StreamProtocol, request_response};
use serde::{Serialize, de::DeserializeOwned};
use tokio::sync::mpsc;

/// libp2p clones it for each stream.
#[derive(Clone, Default)]
pub(super) struct Codec {
    /// The segment that this stream asked for.
    wanted: Option<Piece>,
    tap: Option<Tap>,
}

/// Takes verified stretches of a segment, each with its offset.
pub(crate) type Tap = mpsc::Sender<(usize, Bytes)>;

#[derive(Debug)]
pub(super) struct Question {
    pub request: Request,
    pub tap: Option<Tap>,
}

impl From<Request> for Question {
    fn from(request: Request) -> Self {
        Self { request, tap: None }
    }
}

impl Codec {
    /// The caller still checks the whole against its hash.
    async fn read_video(
        &mut self,
        io: &mut (impl AsyncRead + Unpin),
        proof: Option<Proof>,
    ) -> io::Result<Response> {
        let Piece { hash, size } = self.wanted.ok_or(io::Error::other("no video was asked for"))?;
        let mut video = vec![0; size.min(limits::SEGMENT_BYTES) as usize];
        let whole = (hash, video.len());
        for (number, stretch) in proof::stretches(video.len()).enumerate() {
            let (offset, is_last, bytes) =
                (stretch.start, stretch.end == whole.1, &mut video[stretch]);
            io.read_exact(bytes).await?;
            if let (Some(proof), Some(tap), false) = (&proof, &self.tap, is_last)
                && proof.vouches_for(whole, number, bytes)
            {
                let _ = tap.try_send((offset, Bytes::copy_from_slice(bytes)));
            }
        }
        Ok(Response::Segment { video: video.into() })
    }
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
    type Request = Question;
    type Response = Response;

    async fn read_request<T: AsyncRead + Unpin + Send>(
        &mut self,
        _: &StreamProtocol,
        io: &mut T,
    ) -> io::Result<Question> {
        // Otherwise a peer could hold a stream for as long as the largest segment may take.
        let request = read::<Request>(io, limits::REQUEST_BYTES);
        tokio::time::timeout(super::CONTROL_DEADLINE, request).await?.map(Question::from)
    }

    async fn read_response<T: AsyncRead + Unpin + Send>(
        &mut self,
        _: &StreamProtocol,
        io: &mut T,
    ) -> io::Result<Response> {
        match read(io, limits::RESPONSE_BYTES).await? {
            Response::Segment { .. } => self.read_video(io, None).await,
            Response::Proven { proof, .. } => self.read_video(io, Some(proof)).await,
            other => Ok(other),
        }
    }

    async fn write_request<T: AsyncWrite + Unpin + Send>(
        &mut self,
        _: &StreamProtocol,
        io: &mut T,
        Question { request, tap }: Question,
    ) -> io::Result<()> {
        self.tap = tap;
        self.wanted = match request {
            Request::Segment { hash, size, .. } => Some(Piece { hash, size }),
            Request::Fetch { piece, .. } | Request::Forward { piece, .. } => Some(piece),
            _ => None,
        };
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
            Response::Segment { video } | Response::Proven { video, .. } => {
                io.write_all(&video).await
            }
            _ => Ok(()),
        }
    }
}
