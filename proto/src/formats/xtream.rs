//! The account behind the URL of an Xtream server.

use jiff::tz::TimeZone;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;
use std::{collections::HashMap, ops::Range};
use url::Url;

use super::m3u;
use crate::basics::units::timestamp;

const IN_PATH: &AsciiSet = &NON_ALPHANUMERIC.remove(b'.').remove(b'-').remove(b'_').remove(b'@');

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Login {
    /// The server's folder.
    base: Url,
    pub user: String,
    password: String,
    /// The number of the stream, if the URL is that of one.
    stream: Option<u64>,
}

/// What `player_api.php` says of an account.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Standing {
    pub connections: Option<u16>,
    pub expires_ms: Option<u64>,
    /// The zone of its catch-up times.
    pub zone: Option<String>,
}

impl Login {
    /// That of `get.php` or `player_api.php`, or of a stream at `/live/USER/PASSWORD/NUMBER` or `/USER/PASSWORD/NUMBER`.
    pub fn of(url: &Url) -> Option<Self> {
        matches!(url.scheme(), "http" | "https").then_some(())?;
        let value =
            |key: &str| url.query_pairs().find(|(it, _)| it == key).map(|(_, it)| it.into_owned());
        let decode =
            |it: &str| percent_encoding::percent_decode_str(it).decode_utf8_lossy().into_owned();
        match Vec::from_iter(url.path_segments()?)[..] {
            [.., "get.php" | "player_api.php"] => Some(Self {
                base: url.join(".").ok()?,
                user: value("username")?,
                password: value("password")?,
                stream: None,
            }),
            // Tvheadend's.
            ["stream", kind, _] if kind.starts_with("channel") => None,
            ["live", user, password, stream] | [user, password, stream] => Some(Self {
                stream: Some(stream.split('.').next()?.parse().ok()?),
                base: url.join("/").ok()?,
                user: decode(user),
                password: decode(password),
            }),
            _ => None,
        }
    }

    fn url(&self, script: &str, more: &[(&str, &str)]) -> String {
        let mut query = url::form_urlencoded::Serializer::new(String::new());
        query
            .append_pair("username", &self.user)
            .append_pair("password", &self.password)
            .extend_pairs(more);
        format!("{}{script}?{}", self.base, query.finish())
    }

    pub fn api(&self) -> String {
        self.url("player_api.php", &[])
    }

    pub fn list(&self) -> String {
        self.url("get.php", &[("type", "m3u_plus"), ("output", "ts")])
    }

    pub fn guide(&self) -> String {
        self.url("xmltv.php", &[])
    }

    pub fn streams(&self) -> String {
        self.url("player_api.php", &[("action", "get_live_streams")])
    }

    pub fn groups(&self) -> String {
        self.url("player_api.php", &[("action", "get_live_categories")])
    }

    /// A path of the server's, with the user and the password after its first part.
    fn path(&self, first: &str, rest: &str) -> String {
        let [user, password] =
            [&self.user, &self.password].map(|it| utf8_percent_encode(it, IN_PATH));
        format!("{}{first}/{user}/{password}/{rest}", self.base)
    }

    /// The answers to [`Self::streams`] and [`Self::groups`] as an M3U list. `None` if there is no stream.
    pub fn to_list(&self, streams: &[u8], groups: &[u8]) -> Option<String> {
        let groups = serde_json::from_slice::<Vec<Value>>(groups).unwrap_or_default();
        let groups = HashMap::<_, _>::from_iter(
            groups.iter().map(|it| (text(it, "category_id"), text(it, "category_name"))),
        );
        let entry = |it: &Value| {
            let is_radio = text(it, "stream_type").starts_with("radio");
            let attributes = [
                ("tvg-id", &*text(it, "epg_channel_id")),
                ("tvg-name", &*text(it, "name")),
                ("tvg-logo", &*text(it, "stream_icon")),
                ("group-title", groups.get(&text(it, "category_id")).map_or("", |it| it)),
                ("radio", if is_radio { "true" } else { "" }),
            ];
            let url = self.path("live", &format!("{}.ts", number(it, "stream_id")?));
            Some(m3u::line(&attributes, &text(it, "name"), &url))
        };
        let streams: Vec<Value> = serde_json::from_slice(streams).ok()?;
        Some(String::from_iter(streams.iter().filter_map(entry))).filter(|it| !it.is_empty())
    }

    /// Whether the answer to [`Self::streams`] says that its stream has catch-up.
    pub fn has_catch_up(&self, streams: &[u8]) -> bool {
        let is_it = |it: &Value| self.stream.is_some() && number(it, "stream_id") == self.stream;
        let all = serde_json::from_slice::<Vec<Value>>(streams).unwrap_or_default();
        all.iter().any(|it| is_it(it) && number(it, "tv_archive").is_some())
    }

    /// The whole minutes of its stream's past that a span is in, and where those start.
    pub fn catch_up(&self, span: Range<u64>, zone: Option<&str>) -> Option<(String, u64)> {
        let zone = zone.map_or(Ok(TimeZone::UTC), TimeZone::get).ok()?;
        let (first, end) = (span.start / 60_000, span.end.div_ceil(60_000));
        let start = timestamp(first * 60_000).to_zoned_datetime(zone).strftime("%Y-%m-%d:%H-%M");
        let rest = format!("{}/{start}/{}.ts", end.checked_sub(first)?, self.stream?);
        Some((self.path("timeshift", &rest), first * 60_000))
    }
}

/// Servers give texts and numbers as either.
pub(super) fn text(object: &Value, key: &str) -> String {
    match &object[key] {
        Value::String(text) => text.trim().into(),
        Value::Number(number) => number.to_string(),
        _ => String::new(),
    }
}

/// 0 stands for none.
pub(super) fn number(object: &Value, key: &str) -> Option<u64> {
    text(object, key).parse().ok().filter(|it| *it > 0)
}

impl Standing {
    pub fn parse(answer: &[u8]) -> Option<Self> {
        let answer: Value = serde_json::from_slice(answer).ok()?;
        let account = answer.get("user_info")?;
        let number = |key: &str| number(account, key);
        Some(Self {
            connections: number("max_connections").map(|it| it.try_into().unwrap_or(u16::MAX)),
            zone: Some(text(&answer["server_info"], "timezone")).filter(|it| !it.is_empty()),
            expires_ms: number("exp_date")
                .and_then(|it| it.checked_mul(1000))
                .filter(|it| *it <= crate::basics::limits::TIME_MS),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lists_and_streams_of_one_account_have_one_login() {
        let api = |url: &str| Login::of(&url.parse().unwrap()).map(|it| it.api());
        for path in [
            "get.php?password=a%26b&username=me&type=m3u",
            "live/me/a%26b/12.m3u8",
            "me/a&b/7?token=x",
        ] {
            let found = api(&format!("http://tv.example:81/{path}"));
            assert_eq!(
                found.unwrap(),
                "http://tv.example:81/player_api.php?username=me&password=a%26b"
            );
        }
        assert_eq!(
            ["http://a/get.php", "http://a/hls/news/index.m3u8", "rtsp://a/b/c/1"].map(api),
            [None, None, None]
        );
    }

    #[test]
    fn numbers_may_be_text_and_nought_is_no_limit() {
        let parse = |account: &str| {
            Standing::parse(format!(r#"{{"user_info":{account}}}"#).as_bytes()).unwrap()
        };
        assert_eq!(
            parse(r#"{"max_connections":"2","exp_date":9}"#),
            Standing { connections: Some(2), expires_ms: Some(9000), zone: None }
        );
        assert_eq!(parse(r#"{"max_connections":0,"exp_date":null}"#), Standing::default());
    }
}
