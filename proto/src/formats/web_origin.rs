//! The origins of web pages (RFC 6454): a scheme, a host and a port.

use url::Url;

use crate::basics::text::Invalid;

/// Stands for every origin.
pub const ANY: &str = "*";

/// The origin of a page's URL, as a browser spells it.
pub fn of_page(url: &str) -> Option<String> {
    let url = Url::parse(url).ok().filter(|it| matches!(it.scheme(), "http" | "https"))?;
    Some(url.origin().ascii_serialization())
}

/// Reads an origin that a user has written, or `*`. A path is refused, as no browser could hold a
/// page to it.
pub fn parse(text: &str) -> Result<String, Invalid> {
    let text = text.trim();
    let is_bare = |origin: &String| {
        Url::parse(text).is_ok_and(|it| it.as_str() == format!("{origin}/"))
            && origin.bytes().all(|it| it.is_ascii_alphanumeric() || b"-._:/[]".contains(&it))
    };
    (text == ANY).then(|| ANY.into()).or(of_page(text).filter(is_bare)).ok_or_else(|| {
        Invalid("write a site with no path, like https://tv.example.org, or * for all".into())
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_origin_is_spelt_as_browsers_spell_it() {
        for (text, origin) in [
            (" HTTPS://TV.Example.org:443/", "https://tv.example.org"),
            ("http://[::1]:8123", "http://[::1]:8123"),
            ("http://bücher.example", "http://xn--bcher-kva.example"),
            ("*", "*"),
        ] {
            assert_eq!(parse(text).unwrap(), origin);
        }
        let wrong = "null tv.example.org tv:80 file:///a https://a/b https://a?b https://u@a https://*.a http://a;b";
        assert_eq!(wrong.split(' ').chain([""]).find(|it| parse(it).is_ok()), None);
    }
}
