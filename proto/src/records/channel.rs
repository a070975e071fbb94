//! What a channel is: its key, its name and its signed settings.

use std::{fmt, str::FromStr};

use serde::{
    Deserialize, Deserializer, Serialize, Serializer,
    de::{self, SeqAccess, Visitor},
    ser::SerializeTuple,
};

use super::{
    grid::{Era, Grid},
    parity::Sharding,
};
pub use crate::basics::text::Invalid;
use crate::basics::{
    codec,
    id::ChannelId,
    limits::{NAME_CHARS, REPLICAS, SHORT_WINDOW_MS, SLICE_MS, WINDOW_MS, WINDOW_SLICES},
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
    /// How old video is kept, if not in copies.
    pub sharding: Option<Sharding>,
    /// Whether its holders decode it, to log black, frozen, silent and loudness.
    pub is_monitored: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            window_ms: 2 * 3_600_000,
            replicas: 3,
            slice_ms: 30_000,
            sharding: None,
            is_monitored: false,
        }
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
        } else if self.sharding.is_some_and(|it| !it.parity.is_sound()) {
            "--parity must be like 4+2".into()
        } else if self.sharding.is_some_and(|it| it.after_ms > WINDOW_MS) {
            format!("--parity-after must be at most {}", Length(WINDOW_MS))
        } else {
            return Ok(());
        };
        Err(Invalid(fault))
    }

    /// Whether the window is longer than one playlist lists.
    pub fn is_long(&self) -> bool {
        self.window_ms > SHORT_WINDOW_MS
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

/// Set in every revision since format 3. One that is from before can lack it, and is outranked.
const CLOSED: u64 = 1 << 63;
/// In a revision from before format 3 that lacks [`CLOSED`], this says that anybody may watch.
const PUBLIC: u64 = 1 << 62;
/// The lengths that the channel's slices have had follow the number.
const LONG: u64 = 1 << 61;

/// The channel has had parity. What it has now follows those.
const SHARDED: u64 = 1 << 60;
/// The channel has been monitored. Whether it is now comes last.
const MONITORED: u64 = 1 << 59;

#[derive(Clone, Debug, PartialEq, Eq)]
struct Revision {
    number: u64,
    eras: Vec<Era>,
    sharding: Option<Sharding>,
    is_monitored: bool,
}

impl Revision {
    /// A mark that is once set stays, or the number would go down.
    fn new(number: u64, eras: Vec<Era>, Settings { sharding, is_monitored, .. }: Settings) -> Self {
        let marks =
            [(LONG, !eras.is_empty()), (SHARDED, sharding.is_some()), (MONITORED, is_monitored)];
        let number = marks.iter().filter(|it| it.1).fold(number | CLOSED, |all, it| all | it.0);
        Self { number, eras, sharding, is_monitored }
    }
}

impl Serialize for Revision {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut fields = serializer.serialize_tuple(4)?;
        fields.serialize_element(&self.number)?;
        if self.number & LONG != 0 {
            fields.serialize_element(&self.eras)?;
        }
        if self.number & SHARDED != 0 {
            fields.serialize_element(&self.sharding)?;
        }
        if self.number & MONITORED != 0 {
            fields.serialize_element(&self.is_monitored)?;
        }
        fields.end()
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
                let sharding = match number & SHARDED {
                    0 => None,
                    _ => fields.next_element()?.ok_or_else(|| short(2))?,
                };
                let is_monitored =
                    number & MONITORED != 0 && fields.next_element()?.ok_or_else(|| short(3))?;
                Ok(Revision { number, eras, sharding, is_monitored })
            }
        }
        deserializer.deserialize_tuple(4, Fields)
    }
}

/// A channel's identity and settings.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Descriptor {
    key: PublicKey,
    name: String,
    revision: Revision,
    window_ms: u64,
    replicas: u8,
    slice_ms: u64,
}

impl Record for Descriptor {
    const KIND: &'static str = "hindcast descriptor";

    fn is_sound(&self) -> bool {
        check_name(&self.name).is_ok() && self.settings().check().is_ok() && self.grid().is_sound()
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
        let Settings { window_ms, replicas, slice_ms, .. } = settings;
        let (name, revision) = (name.into(), Revision::new(0, Vec::new(), settings));
        let descriptor = Self { key: key.public(), name, revision, window_ms, replicas, slice_ms };
        Ok(key.sign(&descriptor.id(), descriptor))
    }

    /// The next revision, with another window or number of replicas.
    pub fn revise(&self, key: &SecretKey, settings: Settings) -> Result<Signed<Self>, Invalid> {
        self.revise_from(key, settings, None)
    }

    /// The same. The channel's slices may grow from a time on.
    pub fn revise_from(
        &self,
        key: &SecretKey,
        settings: Settings,
        from_ms: Option<u64>,
    ) -> Result<Signed<Self>, Invalid> {
        settings.check()?;
        let (mut grid, old_ms) = (self.grid(), self.slice_ms);
        if settings.slice_ms != old_ms {
            from_ms.into_iter().for_each(|from_ms| grid.lengthen(settings.slice_ms, from_ms));
            if grid.slice_ms == old_ms || !grid.is_sound() {
                return Err(Invalid(format!(
                    "`{}` has slices of {}, which can change only to a multiple of that; leave out --slice or use a new name",
                    self.name,
                    Length(old_ms)
                )));
            }
        }
        let Settings { window_ms, replicas, slice_ms, .. } = settings;
        let number = self.revision.number.saturating_add(1) & !PUBLIC;
        let revision = Revision::new(number, grid.eras, settings);
        Ok(key.sign(&self.id(), Self { revision, window_ms, replicas, slice_ms, ..self.clone() }))
    }

    /// Whether any of its video can be in shards.
    pub fn has_had_parity(&self) -> bool {
        self.revision.number & SHARDED != 0
    }

    pub fn has_been_monitored(&self) -> bool {
        self.revision.number & MONITORED != 0
    }

    /// The length that new slices are to have with a window. It changes only once it is far too short.
    pub fn slice_for(&self, window_ms: u64) -> u64 {
        let is_too_short = window_ms > SHORT_WINDOW_MS || window_ms / self.slice_ms > WINDOW_SLICES;
        match window_ms > self.window_ms && is_too_short {
            true => self.grid().length_for(window_ms),
            false => self.slice_ms,
        }
    }

    /// Where the channel's slices begin and end.
    pub fn grid(&self) -> Grid {
        Grid { eras: self.revision.eras.clone(), slice_ms: self.slice_ms }
    }

    /// Whether a revision from before format 3 lets anybody watch. Later ones leave that to the book.
    pub fn is_public(&self) -> bool {
        self.revision.number & (CLOSED | PUBLIC) == PUBLIC
    }

    /// Whether it is from before format 3, and lets anybody record too.
    pub fn is_open(&self) -> bool {
        self.revision.number & (CLOSED | PUBLIC) == 0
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
        let Self { window_ms, replicas, slice_ms, .. } = *self;
        let Revision { sharding, is_monitored, .. } = self.revision;
        Settings { window_ms, replicas, slice_ms, sharding, is_monitored }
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
        let second = first.revise(&key(), Settings { replicas: 2, ..first.settings() }).unwrap();
        assert!(second.supersedes(&first) && !first.supersedes(&second));
        assert!(first.revise(&key(), Settings { slice_ms: 5000, ..first.settings() }).is_err());
        let forged = first.revise(&SecretKey::from_seed([9; 32]), first.settings()).unwrap();
        assert!(!forged.supersedes(&first));
    }

    #[test]
    fn a_window_of_months_brings_longer_slices_from_a_time_on() {
        let (first, day_ms) = (descriptor(), 86_400_000);
        let widen = |from: &Descriptor, window_ms| {
            let settings =
                Settings { window_ms, slice_ms: from.slice_for(window_ms), ..from.settings() };
            from.revise_from(&key(), settings, Some(day_ms + 1)).unwrap()
        };
        let week = widen(&first, 7 * day_ms);
        assert_eq!(week.grid(), first.grid());
        let long = widen(&week, 90 * day_ms);
        assert!(long.supersedes(&week));
        let lengths = [0, 1_799_999, 1_800_000].map(|it| long.grid().span_of(day_ms + it).count());
        assert_eq!(lengths, [30_000, 30_000, 1_800_000]);
        assert_eq!(codec::decode(&codec::encode(&long)), Ok(long.clone()));
        let again = widen(&long, 3_600_000);
        assert!(again.supersedes(&long) && again.grid() == long.grid());
        for slice_ms in [30_000, 2_000_000] {
            let settings = Settings { slice_ms, ..long.settings() };
            assert!(long.revise_from(&key(), settings, Some(0)).is_err());
        }
    }

    #[test]
    fn parity_can_be_turned_on_and_off_and_each_revision_outranks_the_last() {
        let sharding = Some(Sharding { parity: "4+2".parse().unwrap(), after_ms: 5 });
        let mut last = descriptor();
        for (sharding, slice_ms) in
            [(sharding, 30_000), (None, 30_000), (sharding, 60_000), (None, 60_000)]
        {
            let settings = Settings { sharding, slice_ms, ..last.settings() };
            let next = last.revise_from(&key(), settings, Some(1)).unwrap();
            assert!(next.supersedes(&last) && next.has_had_parity() && next.settings() == settings);
            assert_eq!(codec::decode(&codec::encode(&next)), Ok(next.clone()));
            last = next;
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
