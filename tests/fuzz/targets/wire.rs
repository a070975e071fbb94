//! Messages from peers, and what a node then does with their values.

#![no_main]

use hindcast_proto::{
    clock::Uptime,
    codec,
    id::ChannelId,
    roster::Roster,
    timeline::{self, Difference, Timeline},
    wire::{Notice, Request, Response},
};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok(request) = codec::decode::<Request>(bytes) {
        assert_eq!(codec::decode(&codec::encode(&request)).as_ref(), Ok(&request));
        if let Request::Compare { span, digest, .. } = request {
            Timeline::default().compare(span, digest);
        }
    }
    if let Ok(notice) = codec::decode::<Notice>(bytes) {
        assert_eq!(codec::decode(&codec::encode(&notice)), Ok(notice));
    }
    match codec::decode(bytes) {
        Ok(Response::Compare(Difference::Split(points))) => drop(timeline::split(9..999, &points)),
        Ok(Response::Hello(hello)) => {
            hello.listing.descriptor.is_authentic();
            let mut roster = Roster::new(ChannelId([0; 32]));
            for member in hello.members {
                roster.hear(member.node, member.heartbeat.offer, Uptime(member.age_ms.into()));
            }
            assert!(roster.placement().owners(0, 3).len() <= 3);
        }
        _ => {}
    }
});
