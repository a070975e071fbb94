//! The asking end of a stream. Dropping it cancels the request, and the peer's bytes stop.

use std::{io, sync::atomic::Ordering::Relaxed, time::Duration};

use futures::AsyncWriteExt;
use hindcast_proto::{
    basics::limits,
    exchange::wire::{Ask, Question, Request, Response, ask},
};
use libp2p::PeerId;

use super::{
    Command, Failure, Net, codec,
    peers::Prospect,
    progress::{Heard, Progress},
    streams::Duplex,
};
use crate::base::clock::uptime;

/// What bounds the wait for each answer.
struct Deadline {
    net: Net,
    peer: PeerId,
    heard: Heard,
    progress: Progress,
    patience: Duration,
}

impl Deadline {
    async fn guard<T>(&self, work: impl Future<Output = Result<T, Failure>>) -> Result<T, Failure> {
        tokio::select! {
            biased;
            outcome = work => outcome,
            () = self.progress.stalled(self.patience, &self.heard) => {
                self.net.peers().mark_late(self.peer);
                Err(Failure::Late)
            }
        }
    }

    /// The caller checks video against its hash.
    async fn read(
        &self,
        stream: &mut Box<dyn Duplex>,
        video_bytes: Option<u32>,
    ) -> io::Result<Response> {
        let moved = |bytes: usize| {
            let now = uptime();
            self.heard.note(now);
            self.progress.add(bytes, now);
            self.net.received.fetch_add(bytes as u64, Relaxed);
        };
        let mut response: Response = codec::read(stream, limits::RESPONSE_BYTES, moved).await?;
        if let Some(video) = response.as_mut().ok().and_then(|it| it.video_mut()) {
            let size = video_bytes.ok_or(io::Error::other("no video was asked for"))?;
            *video =
                codec::take(stream, size.min(limits::SEGMENT_BYTES) as usize, moved).await?.into();
        }
        Ok(response)
    }
}

pub(crate) struct Call {
    stream: Box<dyn Duplex>,
    is_tcp: bool,
    deadline: Deadline,
}

impl Call {
    /// Sends a request, and reads the first answer.
    pub(super) async fn begin(
        net: &Net,
        peer: PeerId,
        ask: Ask<&Request>,
        (patience, progress): (Duration, &Progress),
    ) -> Result<(Response, Self), Failure> {
        if peer == net.local || net.peers().prospect(&peer) == Prospect::Down {
            return Err(Failure::Unreachable);
        }
        let (service, video_bytes) = (ask.0.service(), ask.0.video_bytes());
        // Yamux resets no stream that is half closed.
        let stays_open = video_bytes.is_some() || matches!(ask.0, Request::Follow { .. });
        progress.restart();
        let (heard, progress) = (net.peers().heard(peer), progress.clone());
        let deadline = Deadline { net: net.clone(), peer, heard, progress, patience };
        let work = async {
            let opened = net.call(|reply| Command::Open { peer, service, reply }).await;
            let (mut stream, is_tcp) = opened.ok_or(Failure::Broken)??;
            stream.write_all(&codec::frame(&ask)).await?;
            if stays_open {
                stream.flush().await?
            } else {
                stream.close().await?
            }
            Ok((deadline.read(&mut stream, video_bytes).await?, stream, is_tcp))
        };
        let (response, stream, is_tcp) = deadline.guard(work).await?;
        Ok((response, Self { stream, is_tcp, deadline }))
    }

    /// Confirms the last answer to [`Request::Follow`], and reads the next.
    pub(crate) async fn next(&mut self) -> Result<<ask::Follow as Question>::Answer, Failure> {
        let Self { stream, deadline, .. } = self;
        deadline.progress.restart();
        let work = async {
            // A peer that has sent its last answer no longer reads.
            let _ = stream.write_all(&[1]).await.and(stream.flush().await);
            Ok(deadline.read(stream, None).await?)
        };
        read::<ask::Follow>(deadline.guard(work).await?)
    }

    /// Whether a new call to its peer would take a better connection.
    pub(crate) fn is_outdone(&self) -> bool {
        let (peers, peer) = (self.deadline.net.peers(), &self.deadline.peer);
        self.is_tcp && peers.is_far(peer) && peers.has_quic(peer)
    }
}

pub(super) fn read<Q: Question>(response: Response) -> Result<Q::Answer, Failure> {
    Q::read(response.map_err(Failure::Denied)?).ok_or(Failure::Broken)
}

impl From<io::Error> for Failure {
    fn from(_: io::Error) -> Self {
        Self::Broken
    }
}
