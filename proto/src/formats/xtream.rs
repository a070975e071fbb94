//! The account behind the URL of an Xtream server.

use serde_json::Value;
use url::Url;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Login {
    /// The server's folder.
    base: Url,
    pub user: String,
    password: String,
}

/// What `player_api.php` says of an account.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Standing {
    pub connections: Option<u16>,
    pub expires_ms: Option<u64>,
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
            }),
            ["live", user, password, stream] | [user, password, stream] => {
                stream.split('.').next()?.parse::<u64>().ok()?;
                Some(Self {
                    base: url.join("/").ok()?,
                    user: decode(user),
                    password: decode(password),
                })
            }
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
}

impl Standing {
    /// Servers give numbers as numbers or as text, and 0 for no limit.
    pub fn parse(answer: &[u8]) -> Option<Self> {
        let answer: Value = serde_json::from_slice(answer).ok()?;
        let account = answer.get("user_info")?;
        let number = |key: &str| {
            let value = account.get(key)?;
            value.as_u64().or_else(|| value.as_str()?.trim().parse().ok()).filter(|it| *it > 0)
        };
        Some(Self {
            connections: number("max_connections").map(|it| it.try_into().unwrap_or(u16::MAX)),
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
            Standing { connections: Some(2), expires_ms: Some(9000) }
        );
        assert_eq!(parse(r#"{"max_connections":0,"exp_date":null}"#), Standing::default());
    }
}
