//! The encryption that HLS has with an open key: AES-128 of whole segments, and SAMPLE-AES of parts
//! of each frame.

use aes::{
    Aes128,
    cipher::{BlockModeDecrypt, KeyIvInit},
};

use super::{
    Codec, Fields, Frame, Writer,
    boxes::{find, full},
    packed,
};
use crate::media::{
    picture::{nal_units, unescaped},
    temporal::frames,
    tuner::Tuner,
};

const BLOCK: usize = 16;

#[derive(Clone, Copy)]
pub struct Secret {
    pub key: [u8; BLOCK],
    pub iv: [u8; BLOCK],
}

impl Secret {
    /// Decrypts a whole segment. Some packagers do not pad it.
    pub fn decrypt(&self, bytes: &mut Vec<u8>) {
        self.decrypt_pattern(bytes, (1, 0));
        let padding = bytes.last().copied().filter(|it| usize::from(*it) <= BLOCK).unwrap_or(0);
        if bytes.ends_with(&[padding; BLOCK][..padding.into()]) {
            bytes.truncate(bytes.len() - usize::from(padding));
        }
    }

    /// Decrypts so many blocks, leaves so many, and so on. The rest of a block stays as it is.
    fn decrypt_pattern(&self, bytes: &mut [u8], (locked, open): (usize, usize)) {
        let mut cipher = cbc::Decryptor::<Aes128>::new(&self.key.into(), &self.iv.into());
        let (blocks, _) = aes::Block::slice_as_chunks_mut(bytes);
        let (locked, step) =
            if open == 0 { (usize::MAX, usize::MAX) } else { (locked, locked + open) };
        for run in blocks.chunks_mut(step) {
            let count = locked.min(run.len());
            cipher.decrypt_blocks(&mut run[..count]);
        }
    }
}

/// How a track of an MP4 is encrypted (ISO/IEC 23001-7).
#[derive(Default)]
pub(super) struct Scheme {
    /// It is the one kind that HLS has.
    pub is_cbcs: bool,
    pattern: (usize, usize),
    /// The size of each sample's own IV, or else the one IV of all.
    iv_bytes: usize,
    iv: Vec<u8>,
}

impl Scheme {
    pub(super) fn parse(sinf: &[u8]) -> Self {
        let read = || {
            let is_cbcs = find(sinf, &[b"schm"])?.get(4..8)? == b"cbcs";
            let (_, _, mut fields) = full(find(sinf, &[b"schi", b"tenc"])?)?;
            let ([_, pattern, _, iv_bytes], _) =
                (fields.array()?.map(usize::from), fields.bytes(16)?);
            let iv = fields.counted(1).unwrap_or_default().into();
            Some(Self { is_cbcs, pattern: (pattern >> 4, pattern & 15), iv_bytes, iv })
        };
        read().unwrap_or_default()
    }

    /// Splits a fragment's `senc` into what it says of each sample.
    pub(super) fn locks<'a>(
        &self,
        senc: Option<&'a [u8]>,
    ) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        let (_, flags, Fields(entries)) = senc.and_then(full).unwrap_or((0, 0, Fields(&[])));
        let (mut entries, iv_bytes) = (Fields(entries.get(4..).unwrap_or_default()), self.iv_bytes);
        std::iter::from_fn(move || {
            let parts = || Some(2 + 6 * Fields(entries.0.get(iv_bytes..)?).number(2)? as usize);
            let size = iv_bytes + if flags & 2 == 0 { 0 } else { parts()? };
            entries.bytes(size)
        })
    }

    pub(super) fn decrypt(&self, secret: &Secret, lock: &[u8], sample: &[u8]) -> Vec<u8> {
        let (mut plain, mut lock, mut iv) = (sample.to_vec(), Fields(lock), [0; BLOCK]);
        let given = lock.bytes(self.iv_bytes).filter(|it| !it.is_empty()).unwrap_or(&self.iv);
        iv.iter_mut().zip(given).for_each(|(byte, given)| *byte = *given);
        let (secret, mut rest) = (Secret { iv, ..*secret }, &mut plain[..]);
        if lock.bytes(2).is_none() {
            secret.decrypt_pattern(rest, self.pattern);
        }
        while let Some((open, locked)) = lock.number(2).zip(lock.number(4))
            && let Some(part) = rest.split_off_mut(..(open + locked) as usize)
        {
            secret.decrypt_pattern(&mut part[open as usize..], self.pattern);
        }
        plain
    }
}

/// Decrypts frames of sound with no container, each but for its first 16 bytes and any ADTS header.
pub(crate) fn decrypt_packed(secret: &Secret, mut bytes: &mut [u8]) {
    loop {
        let header = packed::header(bytes);
        let size = header.as_ref().map(|it| it.size).or_else(|| packed::tag_size(bytes));
        let Some(frame) = size.and_then(|size| bytes.split_off_mut(..size)) else { return };
        let open = match header.map(|it| it.codec) {
            Some(Codec::Adts) => BLOCK + if frame[1] & 1 == 1 { 7 } else { 9 },
            Some(_) => BLOCK,
            None => continue,
        };
        secret.decrypt_pattern(frame.get_mut(open..).unwrap_or_default(), (1, 0));
    }
}

/// A slice of H.264 is open for 32 bytes. After that, one block in ten is encrypted, unless it ends
/// the slice. Start codes were then kept out of the result once more.
fn decrypt_picture(secret: &Secret, frame: &[u8]) -> Vec<u8> {
    let mut plain = Vec::with_capacity(frame.len());
    for unit in nal_units(frame) {
        plain.extend([0, 0, 0, 1]);
        if !matches!(unit[0] & 0x1f, 1 | 5) || unit.len() <= 48 {
            plain.extend_from_slice(unit);
            continue;
        }
        let start = plain.len();
        plain.extend(unescaped(unit));
        let locked = start + 32..plain.len() - 1;
        secret.decrypt_pattern(plain.get_mut(locked).unwrap_or_default(), (1, 9));
    }
    plain
}

/// Writes the picture and the sound of a transport stream anew, decrypted. `None` if it has no tables.
pub(crate) fn decrypt_stream(secret: &Secret, stream: &[u8], writer: &mut Writer) -> Option<()> {
    let (programme, mut all) =
        (Tuner::programme_of(stream)?, Vec::<(u64, u64, u8, Vec<u8>)>::new());
    for (number, (track, stream_type, _)) in (0..32).zip(programme.entries()) {
        let codec = match stream_type {
            0x1b | 0xdb | 0x24 => Codec::annex_b(stream_type == 0x24),
            0x0f | 0xcf => Codec::Adts,
            0x03 | 0x04 => Codec::MpegAudio,
            0x81 | 0xc1 => Codec::Ac3,
            0x87 | 0xc2 => Codec::Eac3,
            _ => continue,
        };
        writer.set_track(number, codec, None);
        for (dts, pts, mut data) in frames(stream, track.pid) {
            match stream_type {
                0xdb => data = decrypt_picture(secret, &data),
                0xcf | 0xc1 | 0xc2 => decrypt_packed(secret, &mut data),
                _ => {}
            }
            // Times count from the first, so that a wrap leaves their order alone.
            let first = all.first().map_or(dts + (1 << 33), |(time, ..)| *time);
            let time = first.wrapping_add_signed(crate::media::packet::ticks_between(first, dts));
            all.push((time, pts.wrapping_sub(dts) % (1 << 33), number, data));
        }
    }
    all.sort_by_key(|(time, ..)| *time);
    for (time, delay, number, data) in all {
        writer.write(number, &Frame { time, delay, is_key: false, data: &data });
    }
    Some(())
}
