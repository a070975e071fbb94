//! SRT's encryption: AES-CTR, with keys that travel wrapped under a passphrase.

use aes::{Aes128, Aes192, Aes256};
use aes_kw::{AesKw, KeyInit};
use ctr::{
    Ctr128BE,
    cipher::{KeyIvInit, StreamCipher},
};

/// Version 1, a key message, and the signature "HAI".
const SIGNATURE: [u8; 3] = [0x12, 0x20, 0x29];
const AES_CTR: u8 = 2;
const ROUNDS: u32 = 2048;

/// Runs an expression with `$aes` as the cipher for a key's length.
macro_rules! with_cipher {
    ($key:expr, $aes:ident => $work:expr) => {
        match $key.len() {
            16 => {
                type $aes = Aes128;
                $work
            }
            24 => {
                type $aes = Aes192;
                $work
            }
            _ => {
                type $aes = Aes256;
                $work
            }
        }
    };
}

/// A sender changes between an even and an odd key, and announces the next before it uses it.
pub(super) struct Keys {
    passphrase: String,
    salt: [u8; 16],
    keys: [Option<Vec<u8>>; 2],
}

impl Keys {
    /// Reads a key message. `None` if the passphrase does not open it.
    pub(super) fn open(passphrase: &str, message: &[u8]) -> Option<Self> {
        let (head, rest) = message.split_first_chunk::<16>()?;
        let (salt, wrapped) = rest.split_first_chunk::<16>()?;
        let (which, size) = (head[3] & 3, 4 * usize::from(head[15]));
        let mut plain = vec![0; size * which.count_ones() as usize];
        if head[..3] != SIGNATURE || head[8] != AES_CTR || plain.len() + 8 != wrapped.len() {
            return None;
        }
        let outer = outer_key(passphrase, salt, size)?;
        with_cipher!(outer, Aes => {
            AesKw::<Aes>::new_from_slice(&outer).ok()?.unwrap_key(wrapped, &mut plain).ok()?
        });
        let mut each = plain.chunks(size).map(Vec::from);
        let keys = [1, 2].map(|bit| (which & bit != 0).then(|| each.next()).flatten());
        Some(Self { passphrase: passphrase.into(), salt: *salt, keys })
    }

    /// Makes an even key, and the message that tells it.
    pub(super) fn make(passphrase: &str, size: usize, seed: &[u8; 32]) -> Option<(Self, Vec<u8>)> {
        let salt = *blake3::derive_key("hindcast srt salt", seed).first_chunk()?;
        let key = blake3::derive_key("hindcast srt key", seed).get(..size)?.to_vec();
        let (outer, mut wrapped) = (outer_key(passphrase, &salt, size)?, vec![0; size + 8]);
        with_cipher!(outer, Aes => {
            AesKw::<Aes>::new_from_slice(&outer).ok()?.wrap_key(&key, &mut wrapped).ok()?
        });
        let head = [1, 0, 0, 0, 0, AES_CTR, 0, 2, 0, 0, 0, 4, size as u8 / 4];
        let message = [&SIGNATURE[..], &head, &salt, &wrapped].concat();
        Some((Self { passphrase: passphrase.into(), salt, keys: [Some(key), None] }, message))
    }

    /// Takes a later key message. Returns whether it opened.
    pub(super) fn refresh(&mut self, message: &[u8]) -> bool {
        let Some(Self { salt, keys, .. }) = Self::open(&self.passphrase, message) else {
            return false;
        };
        self.salt = salt;
        for (old, new) in self.keys.iter_mut().zip(keys) {
            *old = new.or(old.take());
        }
        true
    }

    /// Decrypts a packet whose header names the key `which`: 1 for even, 2 for odd.
    pub(super) fn decrypt(&self, which: u32, sequence: u32, payload: &mut [u8]) -> Option<()> {
        let key = self.keys.get(which.checked_sub(1)? as usize)?.as_ref()?;
        let counter = (u128::from_be_bytes(self.salt) >> 16 ^ u128::from(sequence)) << 16;
        with_cipher!(key, Aes => {
            let mut cipher = Ctr128BE::<Aes>::new_from_slices(key, &counter.to_be_bytes()).ok()?;
            cipher.try_apply_keystream(payload).ok()
        })
    }
}

fn outer_key(passphrase: &str, salt: &[u8; 16], size: usize) -> Option<Vec<u8>> {
    let mut key = [16, 24, 32].contains(&size).then(|| vec![0; size])?;
    pbkdf2::pbkdf2_hmac::<sha1::Sha1>(passphrase.as_bytes(), &salt[8..], ROUNDS, &mut key);
    Some(key)
}
