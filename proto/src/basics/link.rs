//! `hindcast://` links: a channel's id, and addresses to dial.
//!
//! The form is `hindcast://ID/ip4/…,/ip4/…`, which needs no quotes in a shell. Addresses may
//! leave out the peer id, since the channel's key vouches for all that a peer says.

use std::{fmt, str::FromStr};

use super::id::ChannelId;

const SCHEME: &str = "hindcast://";
const MAX_ADDRESSES: usize = 32;

/// Where to find a channel.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Link {
    /// The channel.
    pub channel: ChannelId,
    /// Multiaddresses of members.
    pub addresses: Vec<String>,
}

/// Text that is not a whole link.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "this link is damaged or cut short; copy all of it from `hindcast channels` or `hindcast vod list`"
)]
pub struct ParseError;

impl Link {
    /// Whether text is meant as a link, well-formed or not.
    pub fn is_meant(text: &str) -> bool {
        text.trim_start().starts_with(SCHEME)
    }
}

impl fmt::Display for Link {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{SCHEME}{}{}", self.channel, self.addresses.join(","))
    }
}

impl FromStr for Link {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let rest = text.trim().strip_prefix(SCHEME).ok_or(ParseError)?;
        let (id, addresses) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        let addresses = addresses.split(',').filter(|address| address.len() > 1);
        Ok(Self {
            channel: id.parse().map_err(|_| ParseError)?,
            addresses: addresses.take(MAX_ADDRESSES).map(String::from).collect(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn links_round_trip_with_and_without_addresses() {
        for addresses in [vec![], vec!["/ip4/127.0.0.1/tcp/1", "/ip6/::1/udp/2/quic-v1"]] {
            let addresses = addresses.into_iter().map(String::from).collect();
            let link = Link { channel: ChannelId([7; 32]), addresses };
            assert_eq!(format!(" {link}\r\n").parse(), Ok(link));
        }
        assert_eq!("hindcast://0707".parse::<Link>(), Err(ParseError));
    }
}
