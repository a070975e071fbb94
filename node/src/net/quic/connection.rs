//! A QUIC connection and its streams, in the forms that libp2p takes.

use std::{
    io,
    pin::Pin,
    task::{Context, Poll, ready},
};

use futures::{
    AsyncRead, AsyncWrite, StreamExt,
    stream::{self, BoxStream},
};
use libp2p::{
    PeerId,
    core::muxing::{StreamMuxer, StreamMuxerEvent},
};
use quinn::{ConnectionError, RecvStream, SendStream, rustls::pki_types::CertificateDer};

use crate::net::tls;

/// A stream that writes this much at once carries video.
const BULK_BYTES: usize = 16 << 10;

type Openings = BoxStream<'static, Result<(SendStream, RecvStream), ConnectionError>>;

pub(in crate::net) struct Connection {
    inner: quinn::Connection,
    theirs: Openings,
    own: Openings,
}

impl Connection {
    /// Finishes the handshake, in which TLS has checked that the certificate is the peer's own.
    pub(super) async fn establish(connecting: quinn::Connecting) -> io::Result<(PeerId, Self)> {
        let inner = connecting.await?;
        let chain = inner.peer_identity().and_then(|it| it.downcast::<Vec<CertificateDer>>().ok());
        let peer = tls::peer_of(chain.as_deref().map(Vec::as_slice))?;
        let handles = || stream::repeat(inner.clone());
        let theirs = handles().then(|it| async move { it.accept_bi().await }).boxed();
        let own = handles().then(|it| async move { it.open_bi().await }).boxed();
        Ok((peer, Self { inner, theirs, own }))
    }
}

fn next(openings: &mut Openings, context: &mut Context<'_>) -> Poll<io::Result<Stream>> {
    let opened = ready!(openings.poll_next_unpin(context)).ok_or(ConnectionError::LocallyClosed);
    let (send, receive) = opened.flatten()?;
    Poll::Ready(Ok(Stream { send, receive }))
}

impl StreamMuxer for Connection {
    type Substream = Stream;
    type Error = io::Error;

    fn poll_inbound(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<Stream>> {
        next(&mut self.get_mut().theirs, context)
    }

    fn poll_outbound(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<Stream>> {
        next(&mut self.get_mut().own, context)
    }

    fn poll_close(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.inner.close(0u8.into(), &[]);
        Poll::Ready(Ok(()))
    }

    fn poll(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<StreamMuxerEvent>> {
        Poll::Pending
    }
}

/// Dropping it tells the peer to stop sending.
pub(in crate::net) struct Stream {
    send: SendStream,
    receive: RecvStream,
}

impl AsyncRead for Stream {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        AsyncRead::poll_read(Pin::new(&mut self.get_mut().receive), context, buffer)
    }
}

impl AsyncWrite for Stream {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        // Ranges that took turns would all end together, and leave the link idle for a round trip.
        // So video goes in the order in which it was asked for, and after all that is small.
        if bytes.len() >= BULK_BYTES {
            let _ = self.send.set_priority(-1 - (self.send.id().index() % (1 << 30)) as i32);
        }
        AsyncWrite::poll_write(Pin::new(&mut self.get_mut().send), context, bytes)
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_close(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        // It fails only where the stream is closed already.
        let _ = self.get_mut().send.finish();
        Poll::Ready(Ok(()))
    }
}
