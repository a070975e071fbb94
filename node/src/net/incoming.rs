//! The answering end of a stream, and the bounds on what peers can have in progress.

use std::{collections::HashMap, io, pin::pin, sync::Arc, time::Duration};

use futures::{AsyncReadExt, AsyncWrite, AsyncWriteExt, StreamExt, stream};
use hindcast_proto::{
    basics::limits,
    exchange::{
        transfer::Unconfirmed,
        wire::{Ask, Denial, Remark, Request, Response, Service},
    },
};
use libp2p::PeerId;
use parking_lot::Mutex;
use tokio::{sync::watch, time::timeout};

use super::{CONTROL_DEADLINE, codec, progress::Heard, streams::Duplex};
use crate::base::clock::uptime;

/// An answer is given up when a peer takes none of it for this long.
const WRITE_PATIENCE: Duration = Duration::from_secs(30);
const WRITE_BYTES: usize = 64 << 10;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Kind {
    Stream,
    Request,
    /// Requests for live parts mostly wait, so they are counted apart.
    Follow,
    /// A peer has one such stream, and may have opened the next.
    Talk,
}

impl Kind {
    /// How many there may be from one peer, and from all.
    fn limits(self) -> [usize; 2] {
        match self {
            Self::Stream => [384, 8192],
            Self::Request => [64, 256],
            Self::Follow => [256, 4096],
            Self::Talk => [8, 4096],
        }
    }
}

/// With no peer, it stands for all.
type Key = (Kind, Option<PeerId>);

/// What is in progress.
#[derive(Clone, Default)]
pub(super) struct Load(Arc<Mutex<HashMap<Key, usize>>>);

struct Place {
    load: Load,
    keys: [Key; 2],
}

impl Load {
    fn take(&self, kind: Kind, peer: PeerId) -> Option<Place> {
        let (keys, mut counts) = ([(kind, Some(peer)), (kind, None)], self.0.lock());
        let mut limits = keys.iter().zip(kind.limits());
        limits.all(|(key, limit)| counts.get(key).is_none_or(|it| *it < limit)).then_some(())?;
        keys.iter().for_each(|key| *counts.entry(*key).or_default() += 1);
        Some(Place { load: self.clone(), keys })
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let mut counts = self.load.0.lock();
        for key in self.keys {
            let left = counts.remove(&key).unwrap_or(1) - 1;
            counts.extend((left > 0).then_some((key, left)));
        }
    }
}

/// A stream that a peer has opened.
pub(crate) struct Incoming {
    pub peer: PeerId,
    service: Service,
    stream: Box<dyn Duplex>,
    heard: Heard,
    place: Place,
}

/// Its request has been read, and there is room for it.
pub(crate) struct Asked {
    incoming: Incoming,
    /// The asker keeps its side open for as long as it wants the answer.
    may_cancel: bool,
    place: Option<Place>,
}

impl Incoming {
    pub(super) fn admit(
        load: &Load,
        (peer, service): (PeerId, Service),
        stream: Box<dyn Duplex>,
        heard: Heard,
    ) -> Option<Self> {
        Some(Self { peer, service, stream, heard, place: load.take(Kind::Stream, peer)? })
    }

    /// `None` if the request makes no sense, is of another service, or has been answered with `Busy`.
    pub(crate) async fn request(mut self) -> Option<(Ask, Asked)> {
        let heard = &self.heard;
        let read = codec::read(&mut self.stream, limits::REQUEST_BYTES, |_| heard.note(uptime()));
        let ask: Ask = timeout(CONTROL_DEADLINE, read).await.ok()?.ok()?;
        (ask.0.service() == self.service).then_some(())?;
        let kind = match ask.0 {
            Request::Follow { .. } => Kind::Follow,
            Request::Talk(_) => Kind::Talk,
            _ => Kind::Request,
        };
        let place = self.place.load.take(kind, self.peer);
        let may_cancel = matches!(ask.0, Request::Range { .. } | Request::Follow { .. });
        let asked = Asked { incoming: self, may_cancel, place };
        if asked.place.is_none() {
            asked.answer(stream::iter([Err(Denial::Busy)]), drop).await;
            return None;
        }
        Some((ask, asked))
    }
}

impl Asked {
    /// The next remark after [`Request::Talk`]. Pings end the wait for a peer that is gone.
    pub(crate) async fn remark(&mut self) -> Option<Remark> {
        codec::read(&mut self.incoming.stream, limits::NOTICE_BYTES, |_| {}).await.ok()
    }

    /// Sends answers until they end or the asker cancels. `delivered` gets the time that each took
    /// to be confirmed, where the request is one that the asker confirms.
    pub(crate) async fn answer(
        self,
        answers: impl futures::Stream<Item = Response>,
        delivered: impl Fn(Duration),
    ) {
        let Self { incoming: Incoming { stream, heard, place: _open, .. }, may_cancel, place } =
            self;
        let ((mut reader, mut writer), mut answers) = (stream.split(), pin!(answers));
        let (unconfirmed, mut changes) = watch::channel(Unconfirmed::default());
        let send = async {
            while let Some(response) = answers.next().await {
                let room = timeout(WRITE_PATIENCE, changes.wait_for(Unconfirmed::has_room));
                drop(room.await?.map_err(io::Error::other)?);
                unconfirmed.send_modify(|it| it.note_sent(uptime()));
                write(&mut writer, response).await?;
            }
            drop(place);
            // QUIC sends all of a stream that is finished, even once the peer has cancelled it.
            if may_cancel {
                tokio::time::sleep(WRITE_PATIENCE).await;
            }
            timeout(WRITE_PATIENCE, writer.close()).await?
        };
        let confirm = async {
            loop {
                let is_over = !matches!(reader.read(&mut [0]).await, Ok(1));
                heard.note(uptime());
                let mut took_ms = None;
                unconfirmed.send_modify(|it| took_ms = it.confirm(uptime()));
                let Some(took_ms) = took_ms else { return };
                delivered(Duration::from_millis(took_ms));
                if is_over {
                    return;
                }
            }
        };
        tokio::select! {
            _ = send => {}
            () = confirm, if may_cancel => {}
        }
    }
}

async fn write(stream: &mut (impl AsyncWrite + Unpin), mut response: Response) -> io::Result<()> {
    let message = codec::frame(&response);
    let video = response.as_mut().ok().and_then(|it| it.video_mut()).map_or(&[][..], |it| &it[..]);
    for bytes in [&message[..], video] {
        for chunk in bytes.chunks(WRITE_BYTES) {
            timeout(WRITE_PATIENCE, stream.write_all(chunk)).await??;
        }
    }
    timeout(WRITE_PATIENCE, stream.flush()).await?
}
