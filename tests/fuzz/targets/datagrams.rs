//! UDP datagrams in any wrapping.

#![no_main]

use hindcast_proto::{basics::clock::Uptime, media::Unwrapper};

libfuzzer_sys::fuzz_target!(|datagrams: Vec<(u8, Vec<u8>)>| {
    let (mut unwrapper, mut now, mut out) = (Unwrapper::default(), Uptime(0), Vec::new());
    for (pause, datagram) in &datagrams {
        now.0 += 5 * u64::from(*pause);
        unwrapper.push(datagram, now, &mut out);
    }
    unwrapper.expire(Uptime(now.0 + 1000), &mut out);
    assert!(out.len() <= datagrams.iter().map(|(_, datagram)| datagram.len()).sum());
});
