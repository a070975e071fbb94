//! One person's viewing token. A node honours it for what its author may record.

use data_encoding::BASE32_NOPAD;
use serde::{Deserialize, Serialize};

use crate::basics::{
    id::{ChannelId, Hash, NodeId},
    latest::Revision,
    limits::NAME_CHARS,
    signed::{PublicKey, Record, SecretKey, Signed},
    text::one_line,
};

/// A token is this and 24 letters and digits, so a node can tell one that it does not know from any other word.
const MARK: &str = "v-";
const TOKEN_CHARS: usize = 26;
const PATTERN_BYTES: usize = 16 << 10;
/// A viewer is of no one subject.
const NONE: ChannelId = ChannelId([0; 32]);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Viewer {
    /// The node that has signed this.
    pub author: NodeId,
    /// The hash of the token.
    pub id: Hash,
    pub name: String,
    /// With none, all channels.
    pub only: Vec<String>,
    pub may_book: bool,
    /// That is for good.
    pub is_removed: bool,
}

impl Record for Viewer {
    const KIND: &'static str = "hindcast viewer";

    fn is_sound(&self) -> bool {
        self.name == one_line(&self.name, NAME_CHARS)
            && self.only.iter().all(|it| !it.is_empty() && *it == one_line(it, 200))
            && self.only.iter().map(|it| it.len() + 2).sum::<usize>() <= PATTERN_BYTES
    }
}

impl Revision for Signed<Viewer> {
    type Place = Hash;

    fn place(&self) -> Hash {
        self.id
    }

    fn rank(&self) -> impl Ord {
        self.is_removed
    }
}

impl Viewer {
    pub fn token(random: [u8; 15]) -> String {
        format!("{MARK}{}", BASE32_NOPAD.encode(&random).to_lowercase())
    }

    /// `None` for a word that is no viewer's token.
    pub fn id_of(word: &str) -> Option<Hash> {
        let rest = word.strip_prefix(MARK).filter(|_| word.len() == TOKEN_CHARS)?;
        rest.bytes().all(|it| it.is_ascii_alphanumeric()).then(|| Hash::of(word.as_bytes()))
    }

    /// The key is the author's.
    pub fn sign(self, key: &SecretKey) -> Signed<Self> {
        key.sign(&NONE, self)
    }
}

impl Signed<Viewer> {
    pub fn is_authentic(&self) -> bool {
        self.is_from(&PublicKey(self.author.0), &NONE)
    }
}
