//! Pieces that the disk has no room for. They stay in memory, so that a full node can still play.

use std::collections::VecDeque;

use bytes::Bytes;
use hindcast_proto::basics::id::Hash;
use parking_lot::Mutex;

const BYTES: usize = 64 << 20;
const PIECES: usize = 4096;

/// One for the whole node. The oldest pieces go first.
#[derive(Default)]
pub(super) struct Overflow(Mutex<VecDeque<(Hash, Bytes)>>);

impl Overflow {
    pub(super) fn put(&self, hash: Hash, bytes: Bytes) {
        let mut pieces = self.0.lock();
        pieces.push_back((hash, bytes));
        while pieces.len() > PIECES || pieces.iter().map(|(_, it)| it.len()).sum::<usize>() > BYTES
        {
            pieces.pop_front();
        }
    }

    pub(super) fn get(&self, hash: &Hash) -> Option<Bytes> {
        self.0.lock().iter().rfind(|(other, _)| other == hash).map(|(_, bytes)| bytes.clone())
    }
}
