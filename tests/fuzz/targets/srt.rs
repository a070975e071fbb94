//! A caller and a listener whose packets are changed on the way, with others slipped in.

#![no_main]

use std::net::SocketAddr;

use hindcast_proto::{
    basics::clock::Uptime,
    formats::srt::{Output, Receiver, Settings},
};

libfuzzer_sys::fuzz_target!(|input: (u8, Vec<(u8, u8, Vec<u8>)>)| {
    let (mut settings, mut now) = (Settings::default(), Uptime(0));
    settings.passphrase = (input.0 == 1).then(|| "a passphrase".into());
    settings.stream_id = (input.0 > 127).then(|| "camera".into());
    let addresses = [1, 2].map(|port| SocketAddr::from(([127, 0, 0, 1], port)));
    let mut ends = [
        Receiver::listener(settings.clone(), [1; 32]),
        Receiver::caller(settings, [2; 32], addresses[0], now),
    ];
    // What each end last sent has the other's socket id in it.
    let mut sent = [Vec::new(), Vec::new()];
    for (step, at, change) in input.1 {
        let (to, mut out) = (usize::from(step & 1), Output::default());
        let mut packet: Vec<u8> = sent[1 - to].clone();
        packet.resize(packet.len().max(usize::from(at) + change.len()), 0);
        packet.iter_mut().skip(at.into()).zip(change).for_each(|(byte, mask)| *byte ^= mask);
        now.0 += 10 * u64::from(step >> 1);
        ends[to].push(&packet, addresses[1 - to], now, &mut out);
        ends[to].tick(now, &mut out);
        assert!(out.replies.iter().all(|(address, _)| *address == addresses[1 - to]));
        sent[to] = out.replies.pop().map_or(sent[to].clone(), |(_, reply)| reply);
    }
});
