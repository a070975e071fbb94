//! Passes the start of a segment to a player while the rest is still on its way.

use std::task::{Context, Poll};

use bytes::{Bytes, BytesMut};
use hindcast_proto::{exchange::transfer::Assembly, media::PACKET_BYTES};
use tokio::sync::mpsc;

const QUEUE: usize = 256;

/// The fetch's end.
pub(crate) struct Head {
    out: mpsc::Sender<Bytes>,
    /// How much has been passed on.
    size: u32,
    /// Nothing plays until its first bytes come.
    pub(super) is_first: bool,
}

/// The player's end.
pub(crate) struct HeadPackets {
    ranges: mpsc::Receiver<Bytes>,
    /// The part of a packet in which the last range ended.
    unsent: BytesMut,
}

impl Head {
    pub(crate) fn new(is_first: bool) -> (Self, HeadPackets) {
        let (out, ranges) = mpsc::channel(QUEUE);
        (Self { out, size: 0, is_first }, HeadPackets { ranges, unsent: BytesMut::new() })
    }

    /// Passes on the ranges that are next.
    pub(super) fn follow(&mut self, assembly: &Assembly) {
        while let Some(bytes) = assembly.at(self.size)
            && self.out.try_send(bytes.clone()).is_ok()
        {
            self.size += bytes.len() as u32;
        }
    }
}

impl HeadPackets {
    /// The whole packets that have been verified since the last call, if there are any.
    pub(crate) fn take(&mut self, context: &mut Context<'_>) -> Option<Bytes> {
        while let Poll::Ready(Some(bytes)) = self.ranges.poll_recv(context) {
            self.unsent.extend_from_slice(&bytes);
        }
        let whole = self.unsent.len() / PACKET_BYTES * PACKET_BYTES;
        (whole > 0).then(|| self.unsent.split_to(whole).freeze())
    }
}
