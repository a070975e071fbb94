//! Passes the start of a segment to a player while the rest is still on its way.

use bytes::{Bytes, BytesMut};
use hindcast_proto::media::PACKET_BYTES;
use tokio::sync::mpsc;

/// More than the stretches of the largest segment.
const QUEUE: usize = 16;

pub(super) struct Head {
    out: mpsc::Sender<Bytes>,
    /// How much has been verified, and the part of a packet in which that ends.
    size: usize,
    unsent: BytesMut,
}

impl Head {
    /// The receiver gets whole packets, in order.
    pub(super) fn new() -> (Self, mpsc::Receiver<Bytes>) {
        let (out, packets) = mpsc::channel(QUEUE);
        (Self { out, size: 0, unsent: BytesMut::new() }, packets)
    }

    /// Takes a verified stretch, which several peers may send. Returns whether it was the next.
    pub(super) fn add(&mut self, offset: usize, bytes: &[u8]) -> bool {
        let Some(room) = self.out.try_reserve().ok().filter(|_| offset == self.size) else {
            return false;
        };
        self.size += bytes.len();
        self.unsent.extend_from_slice(bytes);
        room.send(self.unsent.split_to(self.unsent.len() / PACKET_BYTES * PACKET_BYTES).freeze());
        true
    }
}
