//! The handshake packets of SRT's version 5.

use super::{Fault, HANDSHAKE, Settings, bytes, control, words};

pub(super) const INDUCTION: u32 = 1;
pub(super) const CONCLUSION: u32 = u32::MAX;
/// Packets that a sender may have on the way.
pub(super) const WINDOW: u32 = 16_384;

const FIXED_BYTES: usize = 48;
const MTU: u32 = 1500;
/// By this a caller knows that the listener speaks version 5.
const MAGIC: u32 = 0x4a17;
const LIBRARY_VERSION: u32 = 0x01_04_00;
/// Timed delivery both ways, encryption, dropping of late packets, repeated loss reports, and
/// marked retransmissions.
const LIVE_FLAGS: u32 = 0x3f;
const FILE_MODE_FLAG: u32 = 0x40;

const SETTINGS_REQUEST: u16 = 1;
const SETTINGS_RESPONSE: u16 = 2;
pub(super) const KEYS_REQUEST: u16 = 3;
pub(super) const KEYS_RESPONSE: u16 = 4;
const STREAM_ID: u16 = 5;
const CONGESTION: u16 = 6;
const FILTER: u16 = 7;

/// Each has the code of libsrt that is closest.
#[derive(Clone, Copy)]
pub(super) enum Rejection {
    Busy = 1005,
    WrongPassphrase = 1010,
    OnePassphrase = 1011,
    Unsupported = 1012,
    WrongStream = 2404,
}

impl Rejection {
    pub(super) fn fault(code: u32) -> Fault {
        match code {
            1010 => Fault::WrongPassphrase,
            1011 => Fault::OnePassphrase,
            1008 | 1012..=1014 => Fault::Unsupported,
            2404 => Fault::WrongStream,
            other => Fault::Refused(other),
        }
    }
}

#[derive(Clone)]
pub(super) struct Handshake {
    version: u32,
    /// The key length in its upper half, and the kinds of extension in its lower.
    flags: u32,
    /// The number of the first data packet.
    pub sequence: u32,
    mtu: u32,
    pub kind: u32,
    pub socket_id: u32,
    pub cookie: u32,
    extensions: Vec<(u16, Vec<u8>)>,
}

impl Handshake {
    pub(super) fn parse(body: &[u8]) -> Option<Self> {
        let (fixed, mut rest) = body.split_at_checked(FIXED_BYTES)?;
        let [version, flags, sequence, mtu, _, kind, socket_id, cookie] = words(fixed);
        let mut extensions = Vec::new();
        while let Some((&[a, b, c, d], after)) = rest.split_first_chunk() {
            let content;
            (content, rest) =
                after.split_at_checked(4 * usize::from(u16::from_be_bytes([c, d])))?;
            extensions.push((u16::from_be_bytes([a, b]), content.to_vec()));
        }
        Some(Self { version, flags, sequence, mtu, kind, socket_id, cookie, extensions })
    }

    pub(super) fn packet(&self, target: u32) -> Vec<u8> {
        let Self { version, flags, sequence, mtu, kind, socket_id, cookie, .. } = *self;
        let mut body = bytes(&[version, flags, sequence, mtu.min(MTU), WINDOW, kind, socket_id]);
        body.extend(cookie.to_be_bytes());
        body.resize(FIXED_BYTES, 0);
        for (kind, content) in &self.extensions {
            body.extend([*kind, content.len() as u16 / 4].map(u16::to_be_bytes).as_flattened());
            body.extend(content);
        }
        control(HANDSHAKE, 0, 0, target, &body)
    }

    /// A caller's first packet, which poses as version 4.
    pub(super) fn induction(socket_id: u32, sequence: u32) -> Self {
        let (kind, extensions) = (INDUCTION, Vec::new());
        Self { version: 4, flags: 2, sequence, mtu: MTU, kind, socket_id, cookie: 0, extensions }
    }

    /// The listener's answer to that.
    pub(super) fn welcome(&self, cookie: u32) -> Self {
        Self { version: 5, flags: MAGIC, cookie, extensions: Vec::new(), ..*self }
    }

    /// A caller's second packet.
    pub(super) fn concluded(&self, cookie: u32, settings: &Settings, keys: Option<&[u8]>) -> Self {
        let mut extensions = vec![(SETTINGS_REQUEST, live_settings(settings.latency_ms))];
        let mut flags = 1;
        if let Some(id) = &settings.stream_id {
            extensions.push((STREAM_ID, swap_words(id.as_bytes())));
            flags |= 4;
        }
        if let Some(keys) = keys {
            extensions.push((KEYS_REQUEST, keys.to_vec()));
            flags |= u32::from(settings.key_bytes / 8) << 16 | 2;
        }
        Self { version: 5, flags, kind: CONCLUSION, cookie, extensions, ..*self }
    }

    /// The listener's yes to that.
    pub(super) fn accepted(&self, socket_id: u32, latency_ms: u16) -> Self {
        let mut extensions = vec![(SETTINGS_RESPONSE, live_settings(latency_ms))];
        extensions.extend(self.key_material().map(|keys| (KEYS_RESPONSE, keys.to_vec())));
        Self { flags: self.flags & !4, socket_id, extensions, ..*self }
    }

    pub(super) fn rejected(&self, why: Rejection) -> Self {
        Self { flags: 0, kind: why as u32, extensions: Vec::new(), ..*self }
    }

    pub(super) fn is_plain_live(&self) -> bool {
        self.version == 5
            && self.settings().is_some_and(|[_, flags, _]| flags & FILE_MODE_FLAG == 0)
            && self.extension(&[CONGESTION, FILTER]).is_none()
    }

    /// The longer of the two that it names, one for each direction.
    pub(super) fn latency_ms(&self) -> u16 {
        self.settings().map_or(0, |[_, _, both]| ((both >> 16) as u16).max(both as u16))
    }

    pub(super) fn key_material(&self) -> Option<&[u8]> {
        self.extension(&[KEYS_REQUEST, KEYS_RESPONSE])
    }

    pub(super) fn stream_id(&self) -> Option<String> {
        let padded = swap_words(self.extension(&[STREAM_ID])?);
        Some(String::from_utf8_lossy(&padded).trim_end_matches('\0').into())
    }

    fn settings(&self) -> Option<[u32; 3]> {
        self.extension(&[SETTINGS_REQUEST, SETTINGS_RESPONSE]).map(words)
    }

    fn extension(&self, kinds: &[u16]) -> Option<&[u8]> {
        self.extensions.iter().find(|(kind, _)| kinds.contains(kind)).map(|(_, it)| &it[..])
    }
}

fn live_settings(latency_ms: u16) -> Vec<u8> {
    bytes(&[LIBRARY_VERSION, LIVE_FLAGS, u32::from(latency_ms) * 0x1_0001])
}

/// Text travels as little-endian words.
fn swap_words(text: &[u8]) -> Vec<u8> {
    let mut swapped = text.to_vec();
    swapped.resize(text.len().next_multiple_of(4), 0);
    swapped.chunks_mut(4).for_each(<[u8]>::reverse);
    swapped
}
