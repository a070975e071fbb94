//! A player that notes when each picture of a stream comes.

use std::{
    io::{BufReader, Read, Write},
    net::TcpStream,
    time::{Duration, Instant},
};

use crate::{PATIENCE, cluster::Node};

/// What VLC buffers of a network stream.
const BUFFER_S: f64 = 1.0;

/// The presentation time of the picture that starts in a packet, in ticks of 90 kHz.
pub fn picture_ticks(packet: &[u8]) -> Option<u64> {
    let skipped = if packet[3] & 0x20 == 0 { 4 } else { 5 + usize::from(packet[4]) };
    let head = packet.get(skipped..skipped + 14).filter(|_| packet[1] & 0x40 != 0)?;
    let at = |index: usize| u64::from(head[9 + index]);
    let ticks = (at(0) >> 1 & 7) << 30 | at(1) << 22 | at(2) >> 1 << 15 | at(3) << 7 | at(4) >> 1;
    head.starts_with(&[0, 0, 1, 0xe0]).then_some(ticks)
}

/// Reads a stream of `news`, and calls `each` with every packet as it comes, until that says false.
pub fn play(node: &Node, file: &str, mut each: impl FnMut(&[u8; 188]) -> bool) {
    let mut stream = TcpStream::connect(node.http.trim_start_matches("http://")).unwrap();
    // HTTP/1.0 has no chunks to take apart.
    write!(stream, "GET /channels/news/{file} HTTP/1.0\r\n\r\n").unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    let (mut stream, mut head, mut packet) =
        (BufReader::with_capacity(1 << 16, stream), Vec::new(), [0; 188]);
    while !head.ends_with(b"\r\n\r\n") {
        stream.read_exact(&mut packet[..1]).unwrap();
        head.push(packet[0]);
    }
    assert!(head.starts_with(b"HTTP/1.0 200"), "{}", String::from_utf8_lossy(&head));
    stream.read_exact(&mut packet).unwrap();
    while each(&packet) {
        stream.read_exact(&mut packet).unwrap();
    }
}

/// How often a player would run dry or skip in this much of a stream. It fills its buffer at the
/// start, and again each time.
pub fn stalls(node: &Node, file: &str, length: Duration) -> usize {
    let (started, mut stalls) = (Instant::now(), 0);
    // The first picture's time, the last one's, and how far the wall clock is ahead of the pictures.
    let mut clock: Option<(f64, f64, f64)> = None;
    play(node, file, |packet| {
        let Some(time_s) = picture_ticks(packet).map(|it| it as f64 / 90_000.0) else {
            return true;
        };
        let lead_s = started.elapsed().as_secs_f64() - time_s;
        let (first_s, last_s, due_s) = clock.get_or_insert((time_s, time_s, lead_s + BUFFER_S));
        if lead_s > *due_s || time_s - *last_s > BUFFER_S {
            let (at_s, step_s) = (started.elapsed().as_secs_f64(), time_s - *last_s);
            eprintln!(
                "a stall at {at_s:.1} s, {:.2} s late, after a step of {step_s:.1} s",
                lead_s - *due_s
            );
            (stalls, *due_s) = (stalls + 1, lead_s + BUFFER_S);
        }
        *last_s = time_s;
        time_s - *first_s < length.as_secs_f64() && started.elapsed() < length.mul_f64(1.1)
    });
    stalls
}
