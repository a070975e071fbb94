//! Finds transport packets in a byte stream, however it is split into reads.

use super::packet::{Packet, SIZE, SYNC};

/// Plain packets, those behind a 4-byte timestamp (M2TS), and those before 16 bytes of parity.
const STRIDES: [usize; 3] = [SIZE, 192, 204];
/// This many packets in a row make a lock.
const RUN: usize = 5;
const LOOKAHEAD: usize = (RUN - 1) * 204 + 8;

#[derive(Default)]
pub(super) struct Framer {
    unread: Vec<u8>,
    stride: Option<usize>,
    /// Bytes between the last packet and the next that have not come yet.
    owed: usize,
    /// Bytes passed over since the last packet.
    pub skipped: u64,
    pub packets: u64,
    pub sync_losses: u64,
}

impl Framer {
    pub(super) fn push(&mut self, bytes: &[u8], mut each: impl FnMut(Packet<'_>)) {
        let (mut buffer, head) = (std::mem::take(&mut self.unread), bytes.len().min(2 * LOOKAHEAD));
        // Only the bytes around a seam are copied. Less than `LOOKAHEAD` is ever left unread.
        buffer.extend_from_slice(&bytes[..head]);
        let left = self.scan(&buffer, &mut each);
        if head == bytes.len() {
            buffer.drain(..buffer.len() - left);
        } else {
            let left = self.scan(&bytes[head - left..], &mut each);
            buffer.clear();
            buffer.extend_from_slice(&bytes[bytes.len() - left..]);
        }
        self.unread = buffer;
    }

    /// Returns how many bytes at the end are left unread.
    fn scan(&mut self, buffer: &[u8], each: &mut impl FnMut(Packet<'_>)) -> usize {
        let mut at = self.owed;
        while let Some(rest) = buffer.get(at..) {
            match (self.stride, rest.first_chunk::<SIZE>()) {
                (Some(stride), Some(packet)) if packet[0] == SYNC => {
                    each(Packet(packet));
                    at += stride;
                    self.packets += 1;
                    self.skipped = 0;
                }
                (Some(_), Some(_)) => {
                    self.stride = None;
                    self.sync_losses += 1;
                }
                (None, _) if rest.len() >= LOOKAHEAD => {
                    self.stride = lock(rest);
                    at += usize::from(self.stride.is_none());
                    self.skipped += 1;
                }
                _ => break,
            }
        }
        self.owed = at.saturating_sub(buffer.len());
        buffer.len().saturating_sub(at)
    }

    /// Drops half a packet that a broken connection left, so that it cannot swallow the next one.
    pub(super) fn reset(&mut self) {
        (self.stride, self.owed) = (None, 0);
        self.unread.clear();
    }
}

/// The stride of the packets that start at `bytes[0]`, if any do.
fn lock(bytes: &[u8]) -> Option<usize> {
    let runs = |from: usize, stride: usize| {
        (0..RUN)
            .all(|n| bytes[from + n * stride] == SYNC && bytes[from + n * stride + 3] & 0x30 != 0)
    };
    // The high bytes of an M2TS timestamp change slowly, and can read as sync bytes for a while.
    let is_timestamp = |stride| stride == 192 && (runs(3, stride) || runs(4, stride));
    STRIDES.into_iter().find(|stride| runs(0, *stride) && !is_timestamp(*stride))
}
