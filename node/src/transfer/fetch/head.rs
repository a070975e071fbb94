//! Passes the start of a segment to a player while the rest is still on its way.

use bytes::{Bytes, BytesMut};
use hindcast_proto::{media::PACKET_BYTES, transfer::Assembly};
use tokio::sync::mpsc;

const QUEUE: usize = 64;

pub(crate) struct Head {
    out: mpsc::Sender<Bytes>,
    /// How much has been verified, and the part of a packet in which that ends.
    size: u32,
    unsent: BytesMut,
}

impl Head {
    /// The receiver gets whole packets, in order.
    pub(crate) fn new() -> (Self, mpsc::Receiver<Bytes>) {
        let (out, packets) = mpsc::channel(QUEUE);
        (Self { out, size: 0, unsent: BytesMut::new() }, packets)
    }

    /// Passes on the ranges that are next.
    pub(super) fn follow(&mut self, assembly: &Assembly) {
        while let Some(bytes) = assembly.at(self.size)
            && let Ok(room) = self.out.try_reserve()
        {
            self.size += bytes.len() as u32;
            self.unsent.extend_from_slice(bytes);
            let whole = self.unsent.len() / PACKET_BYTES * PACKET_BYTES;
            room.send(self.unsent.split_to(whole).freeze());
        }
    }
}
