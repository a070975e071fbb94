//! What an encoder or a server sends after the handshake, in reads of any size.

#![no_main]

use hindcast_proto::{
    formats::rtmp::{Event, Session, Wish},
    media::remux::{Flv, Writer},
};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some((size, bytes)) = bytes.split_first() else { return };
    for mut session in
        [Session::server(), Session::client(Wish::of(&"rtmp://a/b/c".parse().unwrap()))]
    {
        let (mut flv, mut writer) = (Flv::default(), Writer::default());
        session.push(&[3; 3073]).unwrap();
        for part in bytes.chunks(usize::from(*size) + 1) {
            let Ok(events) = session.push(part) else { break };
            for event in events {
                match event {
                    Event::Offer(_) => session.accept(),
                    Event::Tag(tag) => drop(flv.read(&tag, &mut writer)),
                    Event::End => {}
                }
            }
        }
        assert!(writer.finish().len().is_multiple_of(188));
    }
});
