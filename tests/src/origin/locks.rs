//! Encrypts as HLS packagers do: whole segments, or parts of frames in MPEG-TS and in MP4.

use aes::{
    Aes128,
    cipher::{BlockModeEncrypt, KeyIvInit},
};
use hindcast_proto::{media::Muxer, vod::item::svc::nal_units};

/// Encrypts every `step`th block.
fn encrypt(key: [u8; 16], iv: u128, bytes: &mut [u8], step: usize) {
    let mut cipher = cbc::Encryptor::<Aes128>::new(&key.into(), &iv.to_be_bytes().into());
    aes::Block::slice_as_chunks_mut(bytes)
        .0
        .iter_mut()
        .step_by(step)
        .for_each(|it| cipher.encrypt_block(it));
}

pub fn whole(key: [u8; 16], iv: u128, plain: &[u8]) -> Vec<u8> {
    let padding = 16 - plain.len() % 16;
    let mut bytes = [plain, &vec![padding as u8; padding]].concat();
    encrypt(key, iv, &mut bytes, 1);
    bytes
}

pub fn adts_frames(mut bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let size = u32::from_be_bytes(*bytes.get(2..)?.first_chunk()?) >> 5 & 0x1fff;
        bytes.split_off(..size as usize)
    })
}

/// SAMPLE-AES in MPEG-TS, of H.264 with a slice for each picture and no B-frames, and of AAC at 48 kHz.
pub fn transport(key: [u8; 16], iv: u128, picture: &[u8], sound: Option<&[u8]>) -> Vec<u8> {
    let tracks = [(0x100, 0xdb), (0x101, 0xcf)];
    let (mut muxer, mut out) =
        (Muxer::new(&tracks[..1 + usize::from(sound.is_some())]), Vec::new());
    let (mut sounds, mut frame, mut time) =
        ((0..).step_by(1920).zip(adts_frames(sound.unwrap_or_default())).peekable(), Vec::new(), 0);
    muxer.tables(&mut out);
    for unit in nal_units(picture) {
        let (mut unit, is_slice) = (unit.to_vec(), matches!(unit[0] & 31, 1 | 5));
        frame.extend([0, 0, 0, 1]);
        if is_slice && unit.len() > 48 {
            let end = unit.len() - 1;
            encrypt(key, iv, &mut unit[32..end], 10);
            for byte in std::mem::take(&mut unit) {
                unit.extend(
                    (unit.ends_with(&[0, 0]) && byte <= 3).then_some(3).into_iter().chain([byte]),
                );
            }
        }
        frame.extend(unit);
        if is_slice {
            muxer.frame(&mut out, 0x100, time, &std::mem::take(&mut frame));
            time += 3600;
        }
        while let Some((time, sound)) = sounds.next_if(|(at, _)| *at < time) {
            let mut sound = sound.to_vec();
            encrypt(key, iv, sound.get_mut(23..).unwrap_or_default(), 1);
            muxer.frame(&mut out, 0x101, time, &sound);
        }
    }
    out
}

fn atom(name: &[u8; 4], parts: &[&[u8]]) -> Vec<u8> {
    let body = parts.concat();
    [&(body.len() as u32 + 8).to_be_bytes()[..], name, &body].concat()
}

fn number(bytes: &[u8], at: usize) -> usize {
    u32::from_be_bytes(*bytes[at..].first_chunk().unwrap()) as usize
}

/// Where the first box with a name starts.
fn find(bytes: &[u8], name: &[u8; 4]) -> usize {
    bytes.windows(4).position(|it| it == name).unwrap() - 4
}

/// Appends a box to the last of some boxes, each of which holds the next.
fn append(bytes: &mut Vec<u8>, path: &[&[u8; 4]], more: &[u8]) {
    let mut at = 0;
    for name in path {
        at += find(&bytes[at..], name);
        let size = (number(bytes, at) + more.len()) as u32;
        bytes[at..at + 4].copy_from_slice(&size.to_be_bytes());
    }
    let end = at + number(bytes, at) - more.len();
    bytes.splice(end..end, more.iter().copied());
}

/// SAMPLE-AES in MP4, which is `cbcs`, of H.264 in one fragment as ffmpeg writes that.
pub fn mp4(key: [u8; 16], iv: u128, plain: &[u8]) -> Vec<u8> {
    let (mut header, mut fragment) =
        (plain[..find(plain, b"moof")].to_vec(), plain[find(plain, b"moof")..].to_vec());
    let tenc = atom(b"tenc", &[&[1, 0, 0, 0, 0, 0x19, 1, 0], &[7; 16], &[16], &iv.to_be_bytes()]);
    let sinf = atom(
        b"sinf",
        &[
            &atom(b"frma", &[b"avc1"]),
            &atom(b"schm", &[&[0; 4], b"cbcs", &[0, 1, 0, 0]]),
            &atom(b"schi", &[&tenc]),
        ],
    );
    append(&mut header, &[b"moov", b"trak", b"mdia", b"minf", b"stbl", b"stsd", b"avc1"], &sinf);
    let entry = find(&header, b"stsd") + 20;
    header[entry..entry + 4].copy_from_slice(b"encv");

    let (data, mut entries, mut count) = (find(&fragment, b"mdat"), Vec::new(), 0_u32);
    let (mut at, mut start) = (data + 8, data + 8);
    while at < data + number(&fragment, data) {
        let end = at + 4 + number(&fragment, at);
        if matches!(fragment[at + 4] & 31, 1 | 5) {
            let open = end.min(at + 36);
            encrypt(key, iv, &mut fragment[open..end], 10);
            entries.extend(
                [
                    &[0, 1][..],
                    &((open - start) as u16).to_be_bytes(),
                    &((end - open) as u32).to_be_bytes(),
                ]
                .concat(),
            );
            (start, count) = (end, count + 1);
        }
        at = end;
    }
    let senc = atom(b"senc", &[&[0, 0, 0, 2], &count.to_be_bytes(), &entries]);
    let offset = find(&fragment, b"trun") + 16;
    let moved = (number(&fragment, offset) + senc.len()) as u32;
    fragment[offset..offset + 4].copy_from_slice(&moved.to_be_bytes());
    append(&mut fragment, &[b"moof", b"traf"], &senc);
    [header, fragment].concat()
}
