//! Test video with text: subtitles in a file or as teletext, CEA-608 captions, and SCTE-35 cues.

use std::{
    fs,
    path::{Path, PathBuf},
};

use hindcast_proto::{basics::id::Hash, vod::item::svc::nal_units};

use crate::{
    built,
    cluster::Node,
    feed::{H264, PICTURE, encode},
};

/// When a line comes, in milliseconds, and its text. It stays for 1.8 s.
pub type Cue<'a> = (u64, &'a str);

/// A file beside the other feeds, named by its bytes.
fn kept(bytes: &[u8]) -> PathBuf {
    let folder = built("hindcast").with_file_name("feeds");
    fs::create_dir_all(&folder).unwrap();
    let (path, draft) =
        (folder.join(format!("{:.16}", Hash::of(bytes))), tempfile::NamedTempFile::new_in(folder));
    fs::write(draft.as_ref().unwrap(), bytes).unwrap();
    draft.unwrap().persist(&path).unwrap();
    path
}

/// Some video as Matroska, with English subtitles.
pub fn film(video: &Path, cues: &[Cue]) -> PathBuf {
    let time = |ms: u64| {
        format!(
            "{:02}:{:02}:{:02},{:03}",
            ms / 3_600_000,
            ms / 60_000 % 60,
            ms / 1000 % 60,
            ms % 1000
        )
    };
    let cue = |(number, (at_ms, text)): (usize, &Cue)| {
        format!("{}\n{} --> {}\n{text}\n\n", number + 1, time(*at_ms), time(at_ms + 1800))
    };
    let srt = kept(cues.iter().enumerate().map(cue).collect::<String>().as_bytes());
    encode(&format!(
        "-i {} -f srt -i {} -map 0 -map 1 -c copy -metadata:s:s language=eng -f matroska",
        video.display(),
        srt.display()
    ))
}

/// The same as MPEG-TS with teletext, as a node records it.
pub fn teletext(video: &Path, cues: &[Cue]) -> PathBuf {
    let node = Node::started("");
    node.import(&film(video, cues), "--ago 2d --window 3d");
    kept(&fs::read(node.replay("news")).unwrap())
}

/// MPEG-TS whose pictures carry these lines as roll-up captions of three rows, two letters a picture.
pub fn roll_up(seconds: u32, cues: &[Cue]) -> PathBuf {
    let mut pairs = vec![[0, 0]; seconds as usize * 25];
    for (at_ms, text) in cues {
        let commands =
            [[0x14, 0x26], [0x14, 0x2d], [0x14, 0x70]].into_iter().flat_map(|it| [it; 2]);
        let letters = text.as_bytes().chunks(2).map(|it| [it[0], *it.get(1).unwrap_or(&0)]);
        pairs[*at_ms as usize / 40..]
            .iter_mut()
            .zip(commands.chain(letters))
            .for_each(|(to, it)| *to = it);
    }
    let odd = |byte: u8| byte | (u8::from(byte.count_ones().is_multiple_of(2)) << 7);
    let plain = encode(&format!("{PICTURE} -t {seconds} {H264} -bf 0 -g 50 -f h264"));
    let (mut pairs, mut stream) = (pairs.into_iter(), Vec::new());
    for nal in nal_units(&fs::read(plain).unwrap()) {
        if matches!(nal[0] & 31, 1 | 5) {
            stream.extend(b"\0\0\0\x01\x06\x04\x0e\xb5\0\x31GA94\x03\x41\xff\xfc");
            stream.extend(pairs.next().unwrap().map(odd).into_iter().chain([0xff, 0x80]));
        }
        stream.extend([&[0, 0, 0, 1], nal].concat());
    }
    encode(&format!(
        "-f h264 -r 25 -i {} -c copy -bsf:v setts=ts=DTS -f mpegts",
        kept(&stream).display()
    ))
}

/// A section with its length and its check, as a packet.
fn section(pid: u16, counter: u8, mut bytes: Vec<u8>) -> Vec<u8> {
    bytes[2] = bytes.len() as u8 + 1;
    let crc = crc::Crc::<u32>::new(&crc::CRC_32_MPEG_2).checksum(&bytes);
    let mut packet =
        [&[0x47, 0x40 | (pid >> 8) as u8, pid as u8, counter, 0][..], &bytes, &crc.to_be_bytes()]
            .concat();
    packet.resize(188, 0xff);
    packet
}

/// MPEG-TS from ffmpeg, with a break of some seconds that is announced at its start.
pub fn with_break(video: &Path, seconds: std::ops::Range<u64>) -> PathBuf {
    let (plain, mut stream, mut tables) = (fs::read(video).unwrap(), Vec::new(), 0);
    let first = plain.chunks(188).find_map(crate::player::picture_ticks).unwrap();
    let ticks = |it: u64| [&[0xfe][..], &(it as u32).to_be_bytes()].concat();
    for packet in plain.chunks(188) {
        if packet[1..3] != [0x50, 0] {
            stream.extend(packet);
            continue;
        }
        let table = [&packet[5..4 + usize::from(packet[7])], &[0x86, 0xe2, 0, 0xf0, 0]].concat();
        stream.extend(section(0x1000, packet[3], table));
        tables += 1;
        if tables == 3 {
            let head =
                [0xfc, 0x30, 0, 0, 0, 0, 0, 0, 0, 0, 0xff, 0xf0, 20, 5, 0, 0, 0, 7, 0x7f, 0xef];
            let [at, length] =
                [first + seconds.start * 90_000, (seconds.end - seconds.start) * 90_000].map(ticks);
            stream.extend(section(0x200, 0x10, [&head[..], &at, &length, &[0; 6]].concat()));
        }
    }
    kept(&stream)
}
