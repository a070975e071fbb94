//! Yamux with frames of a size for video. Each frame costs a system call and wakes the peer, and
//! `libp2p-yamux` keeps them at 16 kB.

use std::{
    collections::VecDeque,
    convert::Infallible,
    future::{Ready, ready},
    pin::Pin,
    task::{Context, Poll, Waker},
};

use futures::{AsyncRead, AsyncWrite};
use libp2p::core::{
    muxing::{StreamMuxer, StreamMuxerEvent},
    upgrade::{InboundConnectionUpgrade, OutboundConnectionUpgrade, UpgradeInfo},
};
use yamux::{Connection, ConnectionError, Mode, Stream};

pub(super) const FRAME_BYTES: usize = 64 << 10;
/// Yamux ends a connection that has more, so this is above what both ends ever open together.
const STREAMS: usize = 2048;
/// A peer opens no more before the first is taken up. Any more are reset.
const UNTAKEN: usize = 256;

#[derive(Clone)]
pub(super) struct Yamux;

pub(super) struct Muxer<T> {
    connection: Connection<T>,
    /// The peer's new streams, and who waits for one.
    untaken: VecDeque<Stream>,
    taker: Option<Waker>,
}

impl<T: AsyncRead + AsyncWrite + Unpin> Muxer<T> {
    fn over(socket: T, mode: Mode) -> Ready<Result<Self, Infallible>> {
        let mut settings = yamux::Config::default();
        settings.set_max_num_streams(STREAMS).set_split_send_size(FRAME_BYTES);
        let connection = Connection::new(socket, settings, mode);
        ready(Ok(Self { connection, untaken: VecDeque::new(), taker: None }))
    }

    /// All reading and writing happens while Yamux is asked for the peer's next stream.
    fn work(&mut self, context: &mut Context<'_>) -> Result<(), ConnectionError> {
        if let Poll::Ready(opened) = self.connection.poll_next_inbound(context) {
            let stream = opened.ok_or(ConnectionError::Closed)??;
            self.untaken.extend((self.untaken.len() < UNTAKEN).then_some(stream));
            self.taker.take().into_iter().for_each(Waker::wake);
            context.waker().wake_by_ref();
        }
        Ok(())
    }
}

type Polled<T> = Poll<Result<T, ConnectionError>>;

impl<T: AsyncRead + AsyncWrite + Unpin> StreamMuxer for Muxer<T> {
    type Substream = Stream;
    type Error = ConnectionError;

    fn poll_inbound(self: Pin<&mut Self>, context: &mut Context<'_>) -> Polled<Stream> {
        let this = self.get_mut();
        this.taker = Some(context.waker().clone());
        this.untaken.pop_front().map_or(Poll::Pending, |stream| Poll::Ready(Ok(stream)))
    }

    fn poll_outbound(self: Pin<&mut Self>, context: &mut Context<'_>) -> Polled<Stream> {
        self.get_mut().connection.poll_new_outbound(context)
    }

    fn poll_close(self: Pin<&mut Self>, context: &mut Context<'_>) -> Polled<()> {
        self.get_mut().connection.poll_close(context)
    }

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Polled<StreamMuxerEvent> {
        self.get_mut().work(context)?;
        Poll::Pending
    }
}

impl UpgradeInfo for Yamux {
    type Info = &'static str;
    type InfoIter = [&'static str; 1];

    fn protocol_info(&self) -> Self::InfoIter {
        ["/yamux/1.0.0"]
    }
}

impl<T: AsyncRead + AsyncWrite + Unpin> InboundConnectionUpgrade<T> for Yamux {
    type Output = Muxer<T>;
    type Error = Infallible;
    type Future = Ready<Result<Muxer<T>, Infallible>>;

    fn upgrade_inbound(self, socket: T, _: Self::Info) -> Self::Future {
        Muxer::over(socket, Mode::Server)
    }
}

impl<T: AsyncRead + AsyncWrite + Unpin> OutboundConnectionUpgrade<T> for Yamux {
    type Output = Muxer<T>;
    type Error = Infallible;
    type Future = Ready<Result<Muxer<T>, Infallible>>;

    fn upgrade_outbound(self, socket: T, _: Self::Info) -> Self::Future {
        Muxer::over(socket, Mode::Client)
    }
}
