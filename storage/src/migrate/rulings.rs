//! The rulings of formats 1 and 2 end before the list of holds and erasures.

use hindcast_proto::recording::rulings::Rulings;

use crate::records;

pub(crate) fn decode(bytes: &[u8]) -> Option<Rulings> {
    records::decode(bytes).or_else(|| records::decode(&[bytes, &[0]].concat()))
}
