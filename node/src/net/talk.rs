//! Sends the words of all channels to a peer, on one stream that stays open.
//!
//! Gossipsub would tell every peer of every topic, and let any of them subscribe.

use std::{io, time::Duration};

use bytes::Bytes;
use futures::{AsyncReadExt, AsyncWriteExt};
use hindcast_proto::{
    basics::{clock::Uptime, limits},
    exchange::wire::{Ask, Remark, Request, Service, Word, ask},
};
use libp2p::PeerId;
use tokio::{
    sync::mpsc,
    time::{Instant, sleep_until, timeout},
};

use super::{Command, Net, codec, line::Saying};
use crate::base::clock::uptime;

/// Room for a greeting in every channel, and for their news.
const QUEUE: usize = 8 * limits::CHANNELS;
const BATCH: usize = 256;
/// After this long in the queue of a slow link, news is dropped. Comparing timelines makes up for it.
const FRESH_MS: u64 = 5000;
const WRITE_PATIENCE: Duration = Duration::from_secs(30);
/// A stream is opened no more often than this.
const RETRY: Duration = Duration::from_secs(2);

impl Net {
    /// Queues a remark for those of some peers that are connected. If one that is no news is lost, the
    /// peer gets a new [session](super::Peers::sessions), which has all channels greet it again.
    pub(crate) fn say(&self, peers: &[PeerId], remark: &Remark) {
        let frame = Bytes::from(codec::frame(remark));
        let until = matches!(remark, Remark::Beat(_) | Remark::Word(_, Word::News(_)))
            .then(|| Uptime(uptime().0 + FRESH_MS));
        let mut book = self.peers();
        for &peer in peers {
            let Some(line) = book.line(&peer) else { continue };
            let outbox = line.outbox.get_or_insert_with(|| {
                let (outbox, sayings) = mpsc::channel(QUEUE);
                self.tasks.spawn(self.clone().talk(peer, line.session, sayings));
                outbox
            });
            if outbox.try_send((frame.clone(), until)).is_err() && until.is_none() {
                book.renew(peer);
            }
        }
    }

    async fn talk(self, peer: PeerId, session: u64, mut sayings: mpsc::Receiver<Saying>) {
        let opened_at = Instant::now();
        let _ = self.write_all(peer, &mut sayings).await;
        sleep_until(opened_at + RETRY).await;
        let mut book = self.peers();
        if book.line(&peer).is_some_and(|it| it.session == session) {
            book.renew(peer);
        }
    }

    async fn write_all(
        &self,
        peer: PeerId,
        sayings: &mut mpsc::Receiver<Saying>,
    ) -> io::Result<()> {
        let opened = timeout(
            WRITE_PATIENCE,
            self.call(|reply| Command::Open { peer, service: Service::Timeline, reply }),
        )
        .await?;
        let Some(Ok((stream, _))) = opened else { return Ok(()) };
        let (mut reader, mut writer) = stream.split();
        let write = async {
            let (mut bytes, mut batch) =
                (codec::frame(&Ask(Request::from(ask::Talk), Vec::new())), Vec::new());
            while sayings.recv_many(&mut batch, BATCH).await > 0 {
                batch.retain(|(_, until)| until.is_none_or(|until| uptime() < until));
                batch.drain(..).for_each(|(frame, _)| bytes.extend(frame));
                let send = async { writer.write_all(&bytes).await.and(writer.flush().await) };
                timeout(WRITE_PATIENCE, send).await??;
                bytes.clear();
            }
            Ok(())
        };
        // The peer sends nothing, so this ends when the stream does.
        let mut byte = [0];
        tokio::select! {
            outcome = write => outcome,
            outcome = reader.read(&mut byte) => outcome.map(drop),
        }
    }
}
