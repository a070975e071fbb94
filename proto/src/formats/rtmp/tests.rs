//! Chunks are made by hand here. `tests/` has ffmpeg as the encoder and as the server.

use super::*;

fn connected() -> Session {
    let mut server = Session::server();
    assert_eq!(server.push(&[VERSION; 1 + 2 * HANDSHAKE_BYTES]), Ok(Vec::new()));
    server
}

#[test]
fn messages_are_put_together_byte_by_byte_whether_or_not_a_long_time_is_repeated() {
    let (time, body) = (0x0100_0000_u32.to_be_bytes(), [7; 200]);
    for repeated in [&time[..], &[]] {
        let first =
            [&[0x04, 0xff, 0xff, 0xff, 0, 0, 200, 9, 1, 0, 0, 0][..], &time, &body[..128]].concat();
        let between = [0x00, 9, 0, 0, 5, 0, 0, 1, 8, 1, 0, 0, 0, 1];
        let steps = [0x80, 9, 0, 0, 20, 2, 0xc0, 9, 3];
        let (mut server, bytes) =
            (connected(), [&first[..], &between, &[0xc4], repeated, &body[128..], &steps].concat());
        let events: Vec<Event> =
            bytes.iter().flat_map(|byte| server.push(&[*byte]).unwrap()).collect();
        let expected = [(8, 5, &[1][..]), (9, 1 << 24, &body), (8, 25, &[2]), (8, 45, &[3])];
        assert_eq!(
            events,
            expected.map(|(kind, time_ms, body)| Event::Tag(Tag {
                kind,
                time_ms,
                body: body.into()
            }))
        );
    }
}

#[test]
fn a_stranger_can_make_a_server_hold_little_and_cannot_play() {
    assert_eq!(Session::server().push(b"GET / HTTP/1.1"), Err(Fault::NotRtmp));
    assert_eq!(connected().push(&[0x03, 0, 0, 0, 2, 0, 0, 9, 0, 0, 0, 0]), Err(Fault::TooMuch));
    let streams: Vec<u8> = (0..70).flat_map(|id| [0xc0, id]).collect();
    assert_eq!(connected().push(&streams), Err(Fault::TooMuch));
    let mut client = connected();
    client.take_output();
    client.command(1, &["play".into()]);
    assert_eq!(connected().push(&client.take_output()), Err(Fault::Playing));
    assert_eq!(amf::read(&[3, 0, 1, b'a'].repeat(10_000)), []);
}

#[test]
fn a_url_is_split_into_an_application_and_a_stream() {
    for (path, application, stream) in [
        ("live/a?k=b/c", "live", "a?k=b/c"),
        ("a/b/c/d", "a/b", "c/d"),
        ("vod/mp4:a/b.mp4", "vod", "mp4:a/b.mp4"),
        ("cam", "cam", ""),
    ] {
        let wish = Wish::of(&format!("rtmp://host/{path}").parse().unwrap());
        assert_eq!((&*wish.application, &*wish.stream), (application, stream));
    }
}
