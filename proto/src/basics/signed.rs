//! Records signed by a channel's key.

use chacha20poly1305::{ChaCha20Poly1305, KeyInit, aead::Aead};
use std::{
    ops::Deref,
    sync::{Arc, OnceLock},
};

use ed25519_dalek::{Signature, Signer, SigningKey, VerifyingKey};
use serde::{Deserialize, Serialize};

use super::{
    codec,
    id::{self, ChannelId, DhtKey, NodeId},
};

/// A kind of record that a channel's key signs.
pub trait Record: Serialize {
    /// Part of the signed bytes, so that one kind cannot pass for another.
    const KIND: &'static str;

    /// Whether the values are within their limits. A signature alone does not say so.
    fn is_sound(&self) -> bool;
}

/// The secret half of a channel's key.
#[derive(Clone, Serialize, Deserialize)]
#[serde(transparent)]
pub struct SecretKey {
    seed: [u8; 32],
    /// Working it out costs as much as a signature.
    #[serde(skip)]
    signer: Arc<OnceLock<SigningKey>>,
}

impl SecretKey {
    /// A key from 32 random bytes.
    pub fn from_seed(seed: [u8; 32]) -> Self {
        Self { seed, signer: Arc::default() }
    }

    /// What [`Self::from_seed`] takes.
    pub fn seed(&self) -> [u8; 32] {
        self.seed
    }

    fn signer(&self) -> &SigningKey {
        self.signer.get_or_init(|| SigningKey::from_bytes(&self.seed))
    }

    /// Another key, which follows from this one and a name, and does not give this one away.
    pub(crate) fn derive(&self, name: &str) -> Self {
        Self::from_seed(blake3::keyed_hash(&self.seed, name.as_bytes()).into())
    }

    fn cipher(&self) -> ChaCha20Poly1305 {
        ChaCha20Poly1305::new(&blake3::derive_key("hindcast secret", &self.seed).into())
    }

    /// Encrypts for whoever has this key. The nonce follows from the bytes, so equal bytes give an equal result.
    pub fn encrypt(&self, bytes: &[u8]) -> Vec<u8> {
        let (key, mut nonce) = (blake3::derive_key("hindcast nonce", &self.seed), [0; 12]);
        blake3::Hasher::new_keyed(&key).update(bytes).finalize_xof().fill(&mut nonce);
        [&nonce[..], &self.cipher().encrypt(&nonce.into(), bytes).unwrap_or_default()].concat()
    }

    pub fn decrypt(&self, bytes: &[u8]) -> Option<Vec<u8>> {
        let (nonce, rest) = bytes.split_first_chunk::<12>()?;
        self.cipher().decrypt(&(*nonce).into(), rest).ok()
    }

    /// The public half.
    pub fn public(&self) -> PublicKey {
        PublicKey(self.signer().verifying_key().to_bytes())
    }

    /// Signs a record for one channel.
    pub fn sign<T: Record>(&self, channel: &ChannelId, record: T) -> Signed<T> {
        let signature = self.signer().sign(&message(channel, &record));
        Signed { record, signature: [*signature.r_bytes(), *signature.s_bytes()] }
    }
}

/// The public half of a channel's key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PublicKey(pub(crate) [u8; 32]);

impl PublicKey {
    /// The node whose own key this is.
    pub fn node(&self) -> NodeId {
        NodeId(self.0)
    }
}

/// An id does not give its key away, and only those who were let in have seen that. So these keys in
/// the DHT mean nothing to a stranger, even to one who has the id.
impl PublicKey {
    /// The key that a subject's recorders or seeders provide.
    pub fn roster_key(&self) -> DhtKey {
        DhtKey(blake3::derive_key("hindcast roster", &self.0))
    }

    /// The key that the holders of a channel's slice provide.
    pub fn slice_key(&self, slice_ms: u64) -> DhtKey {
        DhtKey(blake3::keyed_hash(&self.0, &slice_ms.to_be_bytes()).into())
    }
}

impl ChannelId {
    /// The id of the item that a key signs for.
    pub fn of_item(key: &PublicKey) -> Self {
        Self(blake3::derive_key("hindcast item", &key.0))
    }

    /// The id of the line-up that a key signs for.
    pub(crate) fn of_lineup(key: &PublicKey) -> Self {
        Self(blake3::derive_key("hindcast lineup", &key.0))
    }

    /// The id that stands for all that a publisher with this key has.
    pub fn of_publisher(key: &PublicKey) -> Self {
        Self(blake3::derive_key("hindcast publisher", &key.0))
    }
}

/// A record and its signature. One from a peer proves nothing until it is checked with
/// [`Descriptor::vouches_for`](crate::records::channel::Descriptor::vouches_for).
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Signed<T> {
    record: T,
    signature: [[u8; 32]; 2],
}

impl<T: Record> Signed<T> {
    pub(crate) fn is_from(&self, key: &PublicKey, channel: &ChannelId) -> bool {
        let signature = Signature::from_components(self.signature[0], self.signature[1]);
        self.record.is_sound()
            && VerifyingKey::from_bytes(&key.0)
                .and_then(|key| key.verify_strict(&message(channel, &self.record), &signature))
                .is_ok()
    }

    pub(crate) fn of(record: T, signature: [[u8; 32]; 2]) -> Self {
        Self { record, signature }
    }

    pub(crate) fn signature(&self) -> [[u8; 32]; 2] {
        self.signature
    }

    /// Stands for the whole record in digests.
    pub fn fingerprint(&self) -> u64 {
        id::prefix(&self.signature[0])
    }
}

impl<T> Deref for Signed<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.record
    }
}

fn message<T: Record>(channel: &ChannelId, record: &T) -> Vec<u8> {
    codec::encode(&(T::KIND, channel, record))
}
