//! A feed's bytes: packets, tables, PES headers and the starts of pictures.

#![no_main]

use hindcast_proto::media::{Cutter, Muxer, Playout, Segment, Splicer};

/// Chance seldom gets past a table's checksum, so most of a feed is built from steps.
fn feed(steps: &[(u8, u32, Vec<u8>)]) -> Vec<u8> {
    let (mut muxer, mut feed, mut time) =
        (Muxer::new(&[(0x100, 0x1b), (0x101, 0x0f)]), Vec::new(), 0);
    for (kind, number, data) in steps {
        match kind % 8 {
            0 => muxer.tables(&mut feed),
            1 => {
                muxer = Muxer::new(
                    &data
                        .iter()
                        .copied()
                        .take(9)
                        .zip(0x100..)
                        .map(|(kind, pid)| (pid, kind))
                        .collect::<Vec<_>>(),
                )
            }
            2 => feed.extend(data),
            3 => feed.extend([0x47].iter().chain(data).chain(&[0xff; 187]).take(188)),
            4 => {
                let at = *number as usize % feed.len().max(1);
                feed.iter_mut().skip(at).zip(data).for_each(|(byte, new)| *byte = *new);
            }
            5 => feed.extend(section(*number, data)),
            _ => {
                time = (time + u64::from(number >> (kind >> 3))) % (1 << 33);
                muxer.frame(&mut feed, 0x100 + u16::from(kind & 1), time, data);
            }
        }
    }
    feed
}

/// A PAT, PMT or SDT of any content, with a sound checksum.
fn section(choice: u32, body: &[u8]) -> Vec<u8> {
    let (high, low, table) = [(0x40, 0, 0), (0x50, 0, 2), (0x40, 0x11, 0x42)][choice as usize % 3];
    let body = &body[..body.len().min(170)];
    let mut section = [&[table, 0xb0, body.len() as u8 + 9, 0, 1, 0xc1, 0, 0], body].concat();
    section.extend(crc::Crc::<u32>::new(&crc::CRC_32_MPEG_2).checksum(&section).to_be_bytes());
    [0x47, high, low, 0x10, 0].into_iter().chain(section).chain([0xff; 188]).take(188).collect()
}

fn cut(feed: &[u8], read_bytes: usize) -> Vec<Segment> {
    let mut cutter = Cutter::new(None);
    let mut segments: Vec<_> = feed.chunks(read_bytes).flat_map(|read| cutter.push(read)).collect();
    segments.extend(cutter.flush());
    cutter.health();
    segments
}

libfuzzer_sys::fuzz_target!(|input: (u8, Vec<(u8, u32, Vec<u8>)>)| {
    let (feed, mut splicer) = (feed(&input.1), Splicer::default());
    let segments = cut(&feed, usize::MAX);
    assert!(segments == cut(&feed, 50 + usize::from(input.0)));
    let mut playout = Playout::default();
    // A segment is signed, but its publisher can put anything in it.
    for bytes in segments.iter().map(|segment| &segment.bytes[..]).chain([&feed[..]]) {
        playout.jump();
        playout.beats(bytes).iter().for_each(|beat| drop(playout.play(beat)));
        playout.tables();
    }
    for segment in segments {
        let spliced = splicer.pass(segment.bytes, segment.discontinuity);
        assert!(spliced.chunks(188).all(|packet| packet.len() == 188 && packet[0] == 0x47));
    }
});
