//! Text from users and peers: made safe to show, or refused with a reason.

/// Why a name or a setting is refused.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Invalid(pub(crate) String);

/// Text that is safe in a terminal and legal in XML, with single spaces, and no longer than this.
pub(crate) fn one_line(text: &str, chars: usize) -> String {
    let is_gap = |c: char| {
        c.is_whitespace()
            || c.is_control()
            || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}' | '\u{fffe}' | '\u{ffff}')
    };
    let words: Vec<&str> = text.split(is_gap).filter(|word| !word.is_empty()).collect();
    words.join(" ").chars().take(chars).collect::<String>().trim_end().into()
}

/// Text as it is compared: with no case, accents or shapes of quotes.
pub fn fold(text: &str) -> String {
    deunicode::deunicode(text).to_lowercase()
}

/// The URL of a picture, if it is on the web and holds no password. Otherwise nothing.
pub(crate) fn picture_url(text: &str) -> String {
    let is_plain = |it: &url::Url| {
        matches!(it.scheme(), "http" | "https")
            && it.username().is_empty()
            && it.password().is_none()
    };
    let url = url::Url::parse(text.trim()).ok().filter(is_plain);
    url.map(|it| it.as_str().replace('"', "%22").replace(',', "%2C"))
        .filter(|it| is_picture_url(it))
        .unwrap_or_default()
}

/// Whether a text can stand for a picture's URL in a playlist or in XML, or is empty.
pub(crate) fn is_picture_url(text: &str) -> bool {
    text.is_empty()
        || text.len() <= 500
            && text.starts_with("http")
            && text.bytes().all(|it| it.is_ascii_graphic() && !b"\",".contains(&it))
}
