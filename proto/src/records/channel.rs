//! What a channel is: its key, its name and its signed settings.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use super::access::Access;
pub use crate::basics::text::Invalid;
use crate::basics::{
    codec,
    id::ChannelId,
    limits::{NAME_CHARS, REPLICAS, WINDOW_MS, WINDOW_SLICES},
    signed::{PublicKey, Record, SecretKey, Signed},
    units::Length,
};

/// How a channel is recorded.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Settings {
    /// How far back video is kept.
    pub window_ms: u64,
    /// How many recorders hold each slice.
    pub replicas: u8,
    /// The span of one slice. It never changes, since slice keys depend on it.
    pub slice_ms: u64,
}

impl Default for Settings {
    fn default() -> Self {
        Self { window_ms: 2 * 3_600_000, replicas: 3, slice_ms: 30_000 }
    }
}

impl Settings {
    /// Checks the settings against the limits.
    pub fn check(&self) -> Result<(), Invalid> {
        let fault = if !(1..=REPLICAS).contains(&self.replicas) {
            format!("--replicas must be from 1 to {}", REPLICAS)
        } else if !(1000..=600_000).contains(&self.slice_ms) {
            "--slice must be from 1s to 10m".into()
        } else if !(1000..=WINDOW_MS).contains(&self.window_ms) {
            format!("--window must be from 1s to {}", Length(WINDOW_MS))
        } else if self.window_ms / self.slice_ms > WINDOW_SLICES {
            format!("a window holds at most {} slices; use a longer --slice", WINDOW_SLICES)
        } else {
            return Ok(());
        };
        Err(Invalid(fault))
    }

    /// The start of the slice that a time falls in.
    pub fn slice_of(&self, time_ms: u64) -> u64 {
        time_ms - time_ms % self.slice_ms
    }

    /// The start of the oldest slice that plays at `now_ms`. Slices leave the window whole.
    pub fn horizon(&self, now_ms: u64) -> u64 {
        self.slice_of(now_ms.saturating_sub(self.window_ms))
    }
}

/// Checks a channel's name. Names appear in URLs, terminals and logs, and are shorter than ids.
pub fn check_name(name: &str) -> Result<(), Invalid> {
    let hidden =
        |c: char| c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    let fault = if !(1..=NAME_CHARS).contains(&name.chars().count()) {
        format!("must have 1 to {} characters", NAME_CHARS)
    } else if name.chars().any(|c| hidden(c) || matches!(c, '/' | '\\')) {
        "cannot hold slashes or control characters".into()
    } else if name.trim() != name || name.chars().all(|c| c == '.') {
        "cannot start or end with a space, or be all dots".into()
    } else {
        return Ok(());
    };
    Err(Invalid(format!("a channel's name {fault}; try one like `news`")))
}

/// The top two bits of a revision are the channel's [`Access`]. So no peer can leave that out, a
/// stricter descriptor outranks every more open one, and the format is that of all versions.
const ACCESS_SHIFT: u32 = 62;

/// A channel's identity and settings.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Descriptor {
    key: PublicKey,
    name: String,
    revision: u64,
    settings: Settings,
}

impl Record for Descriptor {
    const KIND: &'static str = "hindcast descriptor";

    fn is_sound(&self) -> bool {
        check_name(&self.name).is_ok() && self.settings.check().is_ok()
    }
}

impl Descriptor {
    /// Describes a new channel.
    pub fn create(
        key: &SecretKey,
        name: &str,
        settings: Settings,
    ) -> Result<Signed<Self>, Invalid> {
        check_name(name)?;
        settings.check()?;
        let descriptor = Self { key: key.public(), name: name.into(), revision: 0, settings };
        Ok(key.sign(&descriptor.id(), descriptor))
    }

    /// The next revision, with another window or number of replicas.
    pub fn revise(&self, key: &SecretKey, settings: Settings) -> Result<Signed<Self>, Invalid> {
        settings.check()?;
        if settings.slice_ms != self.settings.slice_ms {
            return Err(Invalid(format!(
                "`{}` has slices of {}, which cannot change; leave out --slice or use a new name",
                self.name,
                Length(self.settings.slice_ms)
            )));
        }
        let revision = self.revision.saturating_add(1);
        Ok(key.sign(&self.id(), Self { revision, settings, ..self.clone() }))
    }

    /// A revision that is at least this strict. None is ever less strict than the one before.
    pub fn restrict(&self, key: &SecretKey, access: Access) -> Signed<Self> {
        let count = self.revision & ((1 << ACCESS_SHIFT) - 1);
        let revision = (access.max(self.access()) as u64) << ACCESS_SHIFT | count;
        key.sign(&self.id(), Self { revision, ..self.clone() })
    }

    /// Whom the channel is for.
    pub fn access(&self) -> Access {
        match self.revision >> ACCESS_SHIFT {
            0 => Access::Open,
            1 => Access::Invited,
            _ => Access::Closed,
        }
    }

    /// The key that signs for the channel.
    pub fn key(&self) -> PublicKey {
        self.key
    }

    /// The channel's id.
    pub fn id(&self) -> ChannelId {
        let mut hasher = blake3::Hasher::new();
        ChannelId(hasher.update(&self.key.0).update(self.name.as_bytes()).finalize().into())
    }

    /// The channel's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The channel's settings.
    pub fn settings(&self) -> Settings {
        self.settings
    }

    /// Whether a record is within its limits and was signed for this channel by its key.
    pub fn vouches_for<T: Record>(&self, record: &Signed<T>) -> bool {
        record.is_from(&self.key, &self.id())
    }
}

impl Signed<Descriptor> {
    /// Whether the descriptor was signed by the key that it names.
    pub fn is_authentic(&self) -> bool {
        self.vouches_for(self)
    }

    /// Whether this is an authentic later revision of `current`.
    pub fn supersedes(&self, current: &Self) -> bool {
        (self.revision, self.fingerprint()) > (current.revision, current.fingerprint())
            && self.id() == current.id()
            && self.settings.slice_ms == current.settings.slice_ms
            && self.is_authentic()
    }
}

/// What `hindcast key export` writes: all that a standby source needs, as one line of text.
#[derive(Clone, Serialize, Deserialize)]
pub struct KeyFile {
    /// The channel's secret key.
    pub key: SecretKey,
    /// The channel, as it was at the export.
    pub descriptor: Signed<Descriptor>,
    /// Multiaddresses of members, to find the channel by.
    pub addresses: Vec<String>,
}

const KEY_PREFIX: &str = "hindcast-channel-key:";

impl fmt::Display for KeyFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{KEY_PREFIX}{}", codec::encode_as_text(self))
    }
}

impl FromStr for KeyFile {
    type Err = Invalid;

    /// White space does not count, so a key survives being wrapped in a mail or an editor.
    fn from_str(text: &str) -> Result<Self, Invalid> {
        let text: String = text.split_whitespace().collect();
        let invalid = |why: &str| Invalid(format!("{why}; make one with `hindcast key export`"));
        let body = text.strip_prefix(KEY_PREFIX).ok_or(invalid("this is not a channel key"))?;
        codec::decode_from_text::<Self>(body)
            .filter(|file| {
                file.descriptor.is_authentic() && file.descriptor.key == file.key.public()
            })
            .ok_or(invalid("this channel key is damaged"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{descriptor, header, key};

    #[test]
    fn a_record_passes_only_for_the_channel_it_was_signed_for() {
        let signed = header(0, 2000, 1);
        assert!(descriptor().vouches_for(&signed));
        let sibling = Descriptor::create(&key(), "sport", Settings::default()).unwrap();
        assert!(!sibling.vouches_for(&signed));
        let stranger = SecretKey::from_seed([9; 32]).sign(&descriptor().id(), (*signed).clone());
        assert!(!descriptor().vouches_for(&stranger));
    }

    #[test]
    fn revisions_keep_the_id_and_the_slice_length() {
        let first = descriptor();
        let second = first.revise(&key(), Settings { replicas: 2, ..first.settings }).unwrap();
        assert!(second.supersedes(&first) && !first.supersedes(&second));
        assert!(first.revise(&key(), Settings { slice_ms: 5000, ..first.settings }).is_err());
        let forged = first.revise(&SecretKey::from_seed([9; 32]), first.settings).unwrap();
        assert!(!forged.supersedes(&first));
    }

    #[test]
    fn names_are_safe_in_a_terminal_and_a_url() {
        for name in ["news", "BBC One HD", "Первый", "a,\"b\""] {
            assert_eq!(check_name(name), Ok(()));
        }
        for name in ["", "a/b", "..", " a", "a\nb", "\u{1b}[2J", &"x".repeat(49)] {
            assert!(check_name(name).is_err(), "{name:?}");
        }
    }

    #[test]
    fn a_key_file_survives_wrapping_but_not_damage() {
        let text = KeyFile { key: key(), descriptor: descriptor(), addresses: vec![] }.to_string();
        let wrapped = format!("{}\r\n{}\r\n", &text[..70], &text[70..]);
        assert_eq!(wrapped.parse::<KeyFile>().unwrap().descriptor, descriptor());
        let damaged = format!("{}AAAA{}", &text[..29], &text[33..]);
        assert!(damaged.parse::<KeyFile>().is_err());
    }
}
