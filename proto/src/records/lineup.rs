//! A line-up, which is the channels of one list, and each channel's place in it.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use super::{channel::check_name, guide::TITLE_CHARS};
use crate::basics::{
    codec,
    id::{self, ChannelId},
    limits::CHANNELS,
    signed::{PublicKey, Record, SecretKey, Signed},
    text::{Invalid, is_picture_url, one_line},
};

const KEY_PREFIX: &str = "hindcast-lineup-key:";
/// Channels that no list has numbered get one from here on, and those of a list stay below this.
pub(crate) const FREE_NUMBERS: std::ops::Range<u32> = 10_000..100_000;

/// What a remote control selects: `7`, or `7.1` as ATSC has it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Number(pub u32, pub Option<u16>);

impl Number {
    /// That of a channel that is in no line-up.
    pub fn of(channel: &ChannelId) -> Self {
        Self(FREE_NUMBERS.start + stream_id(channel) % FREE_NUMBERS.len() as u32, None)
    }
}

impl FromStr for Number {
    type Err = std::num::ParseIntError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.trim().trim_end_matches('.').split_once(['.', '-', '_', ',']) {
            Some((main, part)) => Ok(Self(main.parse()?, Some(part.parse()?).filter(|it| *it > 0))),
            None => Ok(Self(text.trim().trim_end_matches('.').parse()?, None)),
        }
    }
}

impl fmt::Display for Number {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.1.map_or(self.0.to_string(), |part| format!("{}.{part}", self.0)))
    }
}

/// A channel's id as a positive number of 32 bits with a sign, which is what IPTV apps keep.
pub fn stream_id(channel: &ChannelId) -> u32 {
    ((id::prefix(&channel.0) >> 33) as u32).max(1)
}

/// How a list has a channel, signed by the channel's key. What is not known is empty.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Station {
    pub revision: u64,
    /// Its name in the list, which can be longer than a channel's, and can change.
    pub title: String,
    pub number: Number,
    pub group: String,
    /// A URL.
    pub logo: String,
    /// Its id and its name in the guide.
    pub guide_id: String,
    pub guide_name: String,
    /// How much later it is on than its guide says.
    pub shift_minutes: i16,
    pub is_radio: bool,
}

impl Record for Station {
    const KIND: &'static str = "hindcast station";

    fn is_sound(&self) -> bool {
        let texts = [&self.title, &self.group, &self.guide_id, &self.guide_name];
        !self.title.is_empty()
            && is_picture_url(&self.logo)
            && texts.iter().all(|it| **it == one_line(it, TITLE_CHARS))
    }
}

/// The channels that are to be recorded together, signed by a key of the line-up's own.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lineup {
    pub key: PublicKey,
    pub revision: u64,
    pub name: String,
    pub channels: Vec<ChannelId>,
}

impl Record for Lineup {
    const KIND: &'static str = "hindcast lineup";

    fn is_sound(&self) -> bool {
        check_name(&self.name).is_ok() && self.channels.len() <= CHANNELS
    }
}

impl Lineup {
    pub fn id(&self) -> ChannelId {
        Self::id_of(&self.key)
    }

    pub fn id_of(key: &PublicKey) -> ChannelId {
        ChannelId::of_lineup(key)
    }

    /// The key of one of its channels. So a standby needs one key for all of them.
    pub fn channel_key(key: &SecretKey, name: &str) -> SecretKey {
        key.derive(name)
    }
}

impl Signed<Lineup> {
    pub fn is_authentic(&self) -> bool {
        self.is_from(&self.key, &self.id())
    }
}

/// What `hindcast lineup key` writes, as one line of text.
#[derive(Clone, Serialize, Deserialize)]
pub struct LineupKey {
    pub key: SecretKey,
    /// Multiaddresses of members, to find the line-up by.
    pub addresses: Vec<String>,
}

impl fmt::Display for LineupKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{KEY_PREFIX}{}", codec::encode_as_text(self))
    }
}

impl FromStr for LineupKey {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let key = text.trim_start().strip_prefix(KEY_PREFIX).and_then(codec::decode_from_text);
        key.ok_or(Invalid(
            "this is not a line-up's key; make one with `hindcast lineup key`".into(),
        ))
    }
}
