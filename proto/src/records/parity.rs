//! The setting by which old video is kept as shards, in place of copies.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use crate::basics::{limits::SHARDS, text::Invalid};

/// The age at which video becomes shards, by default.
pub const AFTER_MS: u64 = 86_400_000;

/// Video is cut into `data` shards, and `spare` more are worked out. Any `data` of all those give it back.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Parity {
    pub data: u8,
    pub spare: u8,
}

/// Which parity a channel has, and for video of what age.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sharding {
    pub parity: Parity,
    pub after_ms: u64,
}

impl Parity {
    pub fn total(self) -> u8 {
        self.data.saturating_add(self.spare)
    }

    pub fn is_sound(self) -> bool {
        self.data >= 2 && self.spare >= 1 && self.total() <= SHARDS
    }
}

/// A parity or none, as a user chooses it: `K+M`, or `off`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Choice(pub Option<Parity>);

impl FromStr for Choice {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        (!text.trim().eq_ignore_ascii_case("off")).then(|| text.parse()).transpose().map(Self)
    }
}

impl TryFrom<String> for Choice {
    type Error = Invalid;

    fn try_from(text: String) -> Result<Self, Invalid> {
        text.parse()
    }
}

impl From<Choice> for String {
    fn from(choice: Choice) -> Self {
        choice.0.map_or("off".into(), |it| it.to_string())
    }
}

impl fmt::Display for Parity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}+{}", self.data, self.spare)
    }
}

impl FromStr for Parity {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let parse = |(data, spare): (&str, &str)| {
            Some(Self { data: data.trim().parse().ok()?, spare: spare.trim().parse().ok()? })
        };
        // In a URL's query, a plus becomes a space.
        text.split_once('+').or(text.trim().split_once(' ')).and_then(parse).filter(|it| it.is_sound()).ok_or_else(|| {
            Invalid(format!(
                "write parity as K+M, such as 4+2, or as off; K is at least 2, M at least 1, and K+M at most {SHARDS}"
            ))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_layout_is_read_as_people_type_it_and_a_useless_one_is_refused() {
        assert_eq!(" 4 + 2".parse(), Ok(Choice(Some(Parity { data: 4, spare: 2 }))));
        assert_eq!("Off".parse(), Ok(Choice(None)));
        for text in ["", "4", "4+0", "1+2", "20+5", "255+255", "4+2+1", "-4+2", "4,2"] {
            assert!(text.parse::<Choice>().is_err(), "{text}");
        }
    }
}
