//! `hindcast://` links: what one leads to, the secret that opens that, and addresses to dial.
//!
//! The form is `hindcast://ID.RIGHT.SECRET/ip4/…,/ip4/…`, which needs no quotes in a shell. Addresses
//! may leave out the peer id, since the subject's key vouches for all that a peer says.

use std::{fmt, str::FromStr};

use super::id::ChannelId;

const SCHEME: &str = "hindcast://";
const MAX_ADDRESSES: usize = 32;

/// Without what mail programs put around a link.
fn bare(text: &str) -> &str {
    text.trim().trim_matches(['<', '>'])
}

/// How much a link leads to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    /// A channel or an item.
    One,
    Lineup,
    /// All that a publisher has.
    All,
}

impl Scope {
    fn prefix(self) -> &'static str {
        match self {
            Self::One => "",
            Self::Lineup => "lineup/",
            Self::All => "all/",
        }
    }

    /// That of text which is meant as a link, well-formed or not.
    pub fn of(text: &str) -> Option<Self> {
        let (scheme, rest) = bare(text).split_at_checked(SCHEME.len())?;
        scheme.eq_ignore_ascii_case(SCHEME).then_some(())?;
        [Self::Lineup, Self::All, Self::One].into_iter().find(|it| rest.starts_with(it.prefix()))
    }
}

#[derive(Clone, PartialEq, Eq)]
pub struct Link {
    pub scope: Scope,
    /// The id of what it leads to.
    pub channel: ChannelId,
    /// A [ticket](crate::records::access::Ticket) as text. A link with none opens only what is public.
    pub secret: Option<String>,
    /// Multiaddresses of members.
    pub addresses: Vec<String>,
}

/// Text that is not a whole link.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "this link is damaged or cut short; copy all of it from `hindcast channels`, `hindcast lineup list` or `hindcast vod list`"
)]
pub struct ParseError;

impl Link {
    /// A link to a channel or an item, with nothing but its id.
    pub fn to(channel: ChannelId) -> Self {
        Self { scope: Scope::One, channel, secret: None, addresses: Vec::new() }
    }

    /// Whether text is meant as a link, well-formed or not.
    pub fn is_meant(text: &str) -> bool {
        Scope::of(text).is_some()
    }

    /// What a message or a log may show of a name or a link, which is not its secret.
    pub fn shown(text: &str) -> String {
        let end = text.find('.').filter(|_| Self::is_meant(text)).unwrap_or(text.len());
        text[..end].escape_debug().to_string()
    }
}

impl fmt::Display for Link {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{SCHEME}{}{}", self.scope.prefix(), self.channel)?;
        self.secret.iter().try_for_each(|secret| write!(f, ".{secret}"))?;
        f.write_str(&self.addresses.join(","))
    }
}

impl FromStr for Link {
    type Err = ParseError;

    /// White space does not count, so a link survives being wrapped in a mail.
    fn from_str(text: &str) -> Result<Self, ParseError> {
        let text: String = bare(text).split_whitespace().collect();
        let scope = Scope::of(&text).ok_or(ParseError)?;
        let rest = &text[SCHEME.len() + scope.prefix().len()..];
        let (head, addresses) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        let (id, secret) = head.split_once('.').unzip();
        let addresses = addresses.split(',').filter(|address| address.len() > 1);
        Ok(Self {
            scope,
            channel: id.unwrap_or(head).parse().map_err(|_| ParseError)?,
            secret: secret.map(String::from),
            addresses: addresses.take(MAX_ADDRESSES).map(String::from).collect(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn links_round_trip_with_and_without_secrets_and_addresses() {
        let addresses = ["/ip4/127.0.0.1/tcp/1", "/ip6/::1/udp/2/quic-v1"].map(String::from);
        let bare = Link::to(ChannelId([7; 32]));
        for scope in [Scope::One, Scope::Lineup, Scope::All] {
            let secret = Some("watch.hush".into());
            let full = Link { scope, secret, addresses: addresses.to_vec(), ..bare.clone() };
            for link in [full, Link { scope, ..bare.clone() }] {
                let text = link.to_string();
                assert!(format!(" {}\r\n{}\r\n", &text[..70], &text[70..]).parse() == Ok(link));
                assert!(!Link::shown(&text).contains("hush"));
            }
        }
        assert!("hindcast://0707".parse::<Link>() == Err(ParseError));
    }
}
