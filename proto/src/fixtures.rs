//! Records for unit tests.

use proptest::test_runner::{Config, RngSeed};

use crate::{
    basics::{
        id::{ChannelId, Hash, NodeId},
        signed::{SecretKey, Signed},
    },
    records::{
        channel::{Descriptor, Settings},
        header::{FIRST_BREAK, FIRST_SEQ, Header},
    },
};

pub(crate) fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(7), failure_persistence: None, ..Config::default() }
}

pub(crate) fn key() -> SecretKey {
    SecretKey::from_seed([1; 32])
}

pub(crate) fn descriptor() -> Signed<Descriptor> {
    Descriptor::create(&key(), "news", Settings::default()).unwrap()
}

pub(crate) fn node(number: u64) -> NodeId {
    NodeId(Hash::of(&number.to_be_bytes()).0)
}

pub(crate) fn plain(start_ms: u64, duration_ms: u32, term: u64) -> Header {
    Header {
        term,
        seq: FIRST_SEQ + start_ms / 2000,
        breaks: FIRST_BREAK,
        start_ms,
        duration_ms,
        size: 188,
        hash: Hash::of(&start_ms.to_be_bytes()),
        target_s: 6,
        discontinuity: false,
        independent: true,
        making: crate::records::header::Making::Live,
    }
}

pub(crate) fn sign(header: Header) -> Signed<Header> {
    static ID: std::sync::LazyLock<ChannelId> = std::sync::LazyLock::new(|| descriptor().id());
    key().sign(&ID, header)
}

pub(crate) fn header(start_ms: u64, duration_ms: u32, term: u64) -> Signed<Header> {
    sign(plain(start_ms, duration_ms, term))
}
