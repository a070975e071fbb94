//! What a channel is: its key, its name and its signed settings.

use std::{fmt, str::FromStr};

use serde::{
    Deserialize, Deserializer, Serialize, Serializer,
    de::{self, SeqAccess, Visitor},
};

use super::{
    access::Access,
    grid::{Era, Grid},
};
pub use crate::basics::text::Invalid;
use crate::basics::{
    codec,
    id::ChannelId,
    limits::{
        NAME_CHARS, REPLICAS, SHORT_SLICE_MS, SHORT_WINDOW_MS, SLICE_MS, WINDOW_MS, WINDOW_SLICES,
    },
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
    /// The span of a new slice. Older ones may be shorter: see [`Descriptor::grid`].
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
        } else if !(1000..=SLICE_MS).contains(&self.slice_ms) {
            format!("--slice must be from 1s to {}", Length(SLICE_MS))
        } else if !(1000..=WINDOW_MS).contains(&self.window_ms) {
            format!("--window must be from 1s to {}", Length(WINDOW_MS))
        } else if self.window_ms / self.slice_ms > WINDOW_SLICES {
            format!("a window holds at most {} slices; use a longer --slice", WINDOW_SLICES)
        } else {
            return Ok(());
        };
        Err(Invalid(fault))
    }

    /// Whether nodes of format 1 would refuse these.
    fn are_long(&self) -> bool {
        self.window_ms > SHORT_WINDOW_MS || self.slice_ms > SHORT_SLICE_MS
    }

    /// The start of the slice that a time falls in, if slices have always had this length.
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
/// The next bit marks a *long* channel, which nodes of format 1 cannot take part in.
const LONG: u64 = 1 << 61;

/// A number, and for a long channel the lengths that its slices have had. Any other channel's is
/// encoded as the number alone.
#[derive(Clone, Debug, PartialEq, Eq)]
struct Revision {
    number: u64,
    eras: Vec<Era>,
}

impl Serialize for Revision {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.number & LONG {
            0 => (self.number,).serialize(serializer),
            _ => (self.number, &self.eras).serialize(serializer),
        }
    }
}

impl<'de> Deserialize<'de> for Revision {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Fields;
        impl<'de> Visitor<'de> for Fields {
            type Value = Revision;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a revision")
            }

            fn visit_seq<A: SeqAccess<'de>>(self, mut fields: A) -> Result<Revision, A::Error> {
                let short = |count| de::Error::invalid_length(count, &Self);
                let number: u64 = fields.next_element()?.ok_or_else(|| short(0))?;
                let eras = match number & LONG {
                    0 => Vec::new(),
                    _ => fields.next_element()?.ok_or_else(|| short(1))?,
                };
                Ok(Revision { number, eras })
            }
        }
        deserializer.deserialize_tuple(2, Fields)
    }
}

/// A channel's identity and settings.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Descriptor {
    key: PublicKey,
    name: String,
    revision: Revision,
    settings: Settings,
}

impl Record for Descriptor {
    const KIND: &'static str = "hindcast descriptor";

    fn is_sound(&self) -> bool {
        check_name(&self.name).is_ok()
            && self.settings.check().is_ok()
            && self.grid().is_sound()
            && (self.is_long() || !self.settings.are_long())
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
        let revision = Revision { number: LONG * u64::from(settings.are_long()), eras: Vec::new() };
        let descriptor = Self { key: key.public(), name: name.into(), revision, settings };
        Ok(key.sign(&descriptor.id(), descriptor))
    }

    /// The next revision, with another window or number of replicas.
    pub fn revise(&self, key: &SecretKey, settings: Settings) -> Result<Signed<Self>, Invalid> {
        self.revise_from(key, settings, None)
    }

    /// The same. If the channel is long or becomes so, its slices may grow from a time on.
    pub fn revise_from(
        &self,
        key: &SecretKey,
        settings: Settings,
        from_ms: Option<u64>,
    ) -> Result<Signed<Self>, Invalid> {
        settings.check()?;
        let (mut grid, old_ms) = (self.grid(), self.settings.slice_ms);
        let mut is_long = self.is_long() || settings.are_long();
        if settings.slice_ms != old_ms {
            is_long = self.may_lengthen(settings.window_ms);
            let fault = match from_ms.filter(|_| is_long) {
                None => {
                    format!(
                        "which cannot change unless its window is over {}",
                        Length(SHORT_WINDOW_MS)
                    )
                }
                Some(from_ms) => {
                    grid.lengthen(settings.slice_ms, from_ms);
                    "which can change only to a multiple of that".into()
                }
            };
            if grid.slice_ms == old_ms || !grid.is_sound() {
                return Err(Invalid(format!(
                    "`{}` has slices of {}, {fault}; leave out --slice or use a new name",
                    self.name,
                    Length(old_ms)
                )));
            }
        }
        let number = self.revision.number.saturating_add(1) | (LONG * u64::from(is_long));
        let revision = Revision { number, eras: grid.eras };
        Ok(key.sign(&self.id(), Self { revision, settings, ..self.clone() }))
    }

    /// Longer slices shut nodes of format 1 out, so they come only with a window that does so anyway.
    fn may_lengthen(&self, window_ms: u64) -> bool {
        self.is_long()
            || window_ms > SHORT_WINDOW_MS
            || window_ms / self.settings.slice_ms > WINDOW_SLICES
    }

    /// The length that new slices are to have with a window.
    pub fn slice_for(&self, window_ms: u64) -> u64 {
        match window_ms > self.settings.window_ms && self.may_lengthen(window_ms) {
            true => self.grid().length_for(window_ms),
            false => self.settings.slice_ms,
        }
    }

    /// Where the channel's slices begin and end.
    pub fn grid(&self) -> Grid {
        Grid { eras: self.revision.eras.clone(), slice_ms: self.settings.slice_ms }
    }

    /// Whether the channel needs nodes that know [`wire::ARCHIVE`](crate::exchange::wire::ARCHIVE). It does for
    /// good once its window or its slices have been longer than nodes of format 1 take.
    pub fn is_long(&self) -> bool {
        self.revision.number & LONG != 0
    }

    /// A revision that is at least this strict. None is ever less strict than the one before.
    pub fn restrict(&self, key: &SecretKey, access: Access) -> Signed<Self> {
        let count = self.revision.number & ((1 << ACCESS_SHIFT) - 1);
        let number = (access.max(self.access()) as u64) << ACCESS_SHIFT | count;
        let revision = Revision { number, ..self.revision.clone() };
        key.sign(&self.id(), Self { revision, ..self.clone() })
    }

    /// Whom the channel is for.
    pub fn access(&self) -> Access {
        match self.revision.number >> ACCESS_SHIFT {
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
        (self.revision.number, self.fingerprint())
            > (current.revision.number, current.fingerprint())
            && self.id() == current.id()
            && self.grid().first_ms() == current.grid().first_ms()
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
    fn a_window_of_months_brings_longer_slices_from_a_time_on_and_marks_the_channel() {
        let (first, day_ms) = (descriptor(), 86_400_000);
        let widen = |from: &Descriptor, window_ms| {
            let settings = Settings { window_ms, slice_ms: from.slice_for(window_ms), replicas: 3 };
            from.revise_from(&key(), settings, Some(day_ms + 1)).unwrap()
        };
        let week = widen(&first, 7 * day_ms);
        assert!(!week.is_long() && week.grid() == first.grid());
        let long = widen(&week, 90 * day_ms);
        assert!(long.is_long() && long.supersedes(&week));
        let lengths = [0, 1_799_999, 1_800_000].map(|it| long.grid().span_of(day_ms + it).count());
        assert_eq!(lengths, [30_000, 30_000, 1_800_000]);
        assert_eq!(codec::decode(&codec::encode(&long)), Ok(long.clone()));
        let again = widen(&long, 3_600_000).restrict(&key(), Access::Closed);
        assert!(again.is_long() && again.supersedes(&long) && again.grid() == long.grid());
        for slice_ms in [30_000, 2_000_000] {
            let settings = Settings { slice_ms, ..long.settings };
            assert!(long.revise_from(&key(), settings, Some(0)).is_err());
        }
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
