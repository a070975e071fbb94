//! A URL that may hold passwords: in its user part, its path or its query.

use std::fmt;

use percent_encoding::percent_decode_str;
use url::Url;

use crate::base::error::{Error, Result};

/// Parts of a path or query that are shorter than this are too common to be hidden. A user or a
/// password this short is hidden only as a whole word.
const SHORTEST_TOKEN: usize = 4;

/// Its `Display` has the scheme, host and port alone.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Location(Url);

impl Location {
    pub(crate) fn parse(text: &str) -> Result<Self> {
        let url = Url::parse(text).and_then(|url| match url.host_str() {
            Some(_) => Ok(url),
            None => Err(url::ParseError::EmptyHost),
        });
        url.map(Self).map_err(|error| {
            Error::Invalid(format!(
                "the URL cannot be read: {error}; in a password, write / as %2F, ? as %3F and # as %23"
            ))
        })
    }

    pub(crate) fn url(&self) -> &Url {
        &self.0
    }

    /// Takes out of another program's message every URL, and all that could be a secret of this one.
    pub(super) fn redact(&self, message: &str) -> String {
        let url = &self.0;
        let tokens = url[url::Position::BeforePath..].split(['/', '?', '&', '=', '#', '@', ';']);
        let mut secrets: Vec<String> = (tokens.filter(|token| token.len() >= SHORTEST_TOKEN))
            .chain([url.username()].into_iter().chain(url.password()))
            .filter(|secret| !secret.is_empty())
            .flat_map(|secret| {
                [secret.into(), percent_decode_str(secret).decode_utf8_lossy().into()]
            })
            .collect();
        secrets.sort_by_key(|secret| std::cmp::Reverse(secret.len()));
        let (long, short): (Vec<_>, Vec<_>) =
            secrets.iter().partition(|it| it.len() >= SHORTEST_TOKEN);
        let hide = |word: &str| match word.trim_matches(|c: char| c.is_ascii_punctuation()) {
            _ if word.contains("://") => self.to_string(),
            bare if short.iter().any(|secret| *secret == bare || *secret == word) => "…".into(),
            _ => word.into(),
        };
        let text = message.split_whitespace().map(hide).collect::<Vec<String>>().join(" ");
        long.iter().fold(text, |text, secret| text.replace(*secret, "…"))
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let url = &self.0;
        // With an unescaped / in it, the start of a password reads as a host and a port.
        let is_doubtful = url[url::Position::BeforePath..].contains('@');
        let place = &url[url::Position::BeforeHost..url::Position::AfterPort];
        write!(f, "{}://{}", url.scheme(), if is_doubtful { "…" } else { place })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_part_that_could_be_a_password_is_shown() {
        let location = Location::parse("rtsp://admin:p%40ss@cam:554/live/KEY1?t=TOKEN").unwrap();
        assert_eq!(location.to_string(), "rtsp://cam:554");
        assert_eq!(
            location.redact("rtsp://other:x@cam/a: admin and p@ss, p%40ss, 'KEY1' or TOKEN fail"),
            "rtsp://cam:554 … and …, …, '…' or … fail"
        );
        assert_eq!(Location::parse("rtsp://u@cam").unwrap().redact("u not found"), "… not found");
        assert_eq!(Location::parse("rtsp://admin:12/34@cam/").unwrap().to_string(), "rtsp://…");
    }
}
