//! A URL that may hold passwords: in its user part, its path, its query or the headers after it.

use std::fmt;

use hyper::header::{HeaderMap, HeaderName, HeaderValue};
use percent_encoding::percent_decode_str;
use url::Url;

use super::{
    downloader::Downloader,
    error::{Error, Result},
    reach::Reach,
};

/// Parts of a path or query that are shorter than this are too common to be hidden. A user or a
/// password this short is hidden only as a whole word.
const SHORTEST_TOKEN: usize = 4;
const HEADERS: usize = 32;

/// Its `Display` has the scheme, host and port alone.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Location {
    url: Url,
    headers: Box<HeaderMap>,
    /// It has a bare `@` before its host, which a parsed URL forgets, and which makes RIST listen.
    has_mark: bool,
    pub reach: Reach,
}

/// Fails for a name or a value that HTTP does not allow. Those that would garble the reply are left out.
pub(crate) fn header_map<T: AsRef<str>>(pairs: Vec<(T, String)>) -> Option<HeaderMap> {
    let mut headers = HeaderMap::new();
    for (name, value) in pairs.into_iter().take(HEADERS) {
        let name = name.as_ref().trim().to_ascii_lowercase();
        if ![
            "accept-encoding",
            "connection",
            "content-length",
            "icy-metadata",
            "range",
            "transfer-encoding",
        ]
        .contains(&&*name)
        {
            let name =
                HeaderName::try_from(if name == "referrer" { "referer" } else { &name }).ok()?;
            headers.insert(name, HeaderValue::from_bytes(value.trim().as_bytes()).ok()?);
        }
    }
    Some(headers)
}

/// Splits `URL|Name=value&Name=value`. An `&` or a `|` that no name follows is part of the value.
fn split(text: &str) -> (&str, Vec<(&str, String)>) {
    let name = |text: &str| {
        let is_name = |it: &&str| {
            !it.trim().is_empty()
                && it.trim().chars().all(|it| it.is_ascii_alphanumeric() || "-_".contains(it))
        };
        text.split_once('=').map(|(name, _)| name).filter(is_name).map(str::len)
    };
    let Some(start) =
        text.match_indices('|').map(|(at, _)| at).find(|at| name(&text[at + 1..]).is_some())
    else {
        return (text.trim_end_matches('|'), Vec::new());
    };
    let marks = text[start..].match_indices(['&', '|']).map(|(at, _)| start + at);
    let starts: Vec<(usize, usize)> =
        marks.filter_map(|at| Some((at + 1, at + 1 + name(&text[at + 1..])?))).collect();
    let ends = starts.iter().skip(1).map(|(at, _)| at - 1).chain([text.len()]);
    let pair = |(&(at, equals), end): (&(usize, usize), usize)| {
        let value = percent_decode_str(&text[equals + 1..end]).decode_utf8_lossy();
        (&text[at..equals], value.trim().trim_matches('"').to_owned())
    };
    (&text[..start], starts.iter().zip(ends).map(pair).collect())
}

impl Location {
    pub(crate) fn parse(text: &str) -> Result<Self> {
        let (text, headers) = split(text);
        let headers = header_map(headers).ok_or_else(|| {
            Error::Invalid(
                "a header after the | in the URL has a line break or another control character"
                    .into(),
            )
        })?;
        let url = Url::parse(text).and_then(|url| match url.host_str() {
            Some(_) => Ok(url),
            None => Err(url::ParseError::EmptyHost),
        });
        let has_mark = text.split_once("://").is_some_and(|(_, rest)| rest.starts_with('@'));
        url.map(|url| Self { url, headers: headers.into(), has_mark, reach: Reach::Anywhere }).map_err(|error| {
            Error::Invalid(format!(
                "the URL cannot be read: {error}; in a password, write / as %2F, ? as %3F and # as %23"
            ))
        })
    }

    pub(crate) fn within(self, reach: Reach) -> Self {
        Self { reach, ..self }
    }

    /// Another URL of the same server, with the same headers and reach.
    pub(crate) fn at(&self, url: &str) -> Option<Self> {
        let url = Url::parse(url).ok().filter(|it| it.host() == self.url.host())?;
        Some(Self { url, ..self.clone() })
    }

    pub(crate) fn url(&self) -> &Url {
        &self.url
    }

    /// `url` is its own, or that of a tunnel to it.
    pub(crate) fn spell(&self, url: &Url) -> String {
        url.as_str().replacen("://", "://@", usize::from(self.has_mark && url.scheme() == "rist"))
    }

    /// One that sends its headers.
    pub(crate) fn downloader(&self) -> Downloader {
        let downloader = Downloader::new(&self.url, self.reach);
        downloader.add_headers((*self.headers).clone());
        downloader
    }

    /// Takes out of another program's message every URL, and all that could be a secret of this one.
    pub(crate) fn redact(&self, message: &str) -> String {
        let url = &self.url;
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
        let url = &self.url;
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
    fn headers_are_read_as_lists_spell_them() {
        let text =
            "http://a/b|c.ts?d=1|User-Agent=Box%201 (a; b)&Referrer=\"http://e/?f&&g\"|X-Key=a=b";
        let Location { url, headers, .. } = Location::parse(text).unwrap();
        assert_eq!(url.as_str(), "http://a/b|c.ts?d=1");
        let values = ["user-agent", "referer", "x-key"].map(|name| headers[name].to_str().unwrap());
        assert_eq!((values, headers.len()), (["Box 1 (a; b)", "http://e/?f&&g", "a=b"], 3));
        assert!(Location::parse("http://a/|Cookie=a%0D%0AHost: b").is_err());
    }

    #[test]
    fn rist_keeps_the_mark_that_makes_it_listen() {
        for text in ["rist://@127.0.0.1:5000?buffer=1", "rist://127.0.0.1:5000"] {
            let location = Location::parse(text).unwrap();
            assert_eq!(location.spell(location.url()), text);
        }
    }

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
