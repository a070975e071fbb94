//! Text from users and peers: decoded, made safe to show, or refused with a reason.

use std::borrow::Cow;

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, UTF_8};

/// The detector is slow, so it reads this much from the first byte that is not ASCII, and a word before that.
const SAMPLE_BYTES: usize = 256 << 10;
const WORD_BYTES: usize = 64;

/// The encoding that `chardetng` takes some bytes for. A doubt goes to Western European.
pub(crate) fn encoding_of(bytes: &[u8]) -> &'static Encoding {
    let sample = &bytes[Encoding::ascii_valid_up_to(bytes).saturating_sub(WORD_BYTES)..];
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    detector.feed(&sample[..sample.len().min(SAMPLE_BYTES)], sample.len() <= SAMPLE_BYTES);
    detector.guess(Some(b"fr"), Utf8Detection::Allow)
}

/// A file in UTF-8, or in UTF-16 with its byte order mark. Any other byte becomes U+FFFD.
pub fn decode(bytes: &[u8]) -> Cow<'_, str> {
    UTF_8.decode(bytes).0
}

/// As UTF-8, what is not that already and is in the encoding that a server names.
pub fn transcode(bytes: Vec<u8>, label: &str) -> Vec<u8> {
    match Encoding::for_label(label.as_bytes()).filter(|_| str::from_utf8(&bytes).is_err()) {
        Some(encoding) => encoding.decode(&bytes).0.into_owned().into(),
        None => bytes,
    }
}

/// Why a name or a setting is refused.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Invalid(pub(crate) String);

/// Text that is safe in a terminal and legal in XML, with single spaces, and no longer than this.
pub fn one_line(text: &str, chars: usize) -> String {
    let is_gap = |c: char| {
        c.is_whitespace()
            || c.is_control()
            || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}' | '\u{fffe}' | '\u{ffff}')
    };
    let words = text.split(is_gap).filter(|word| !word.is_empty());
    words.flat_map(|it| it.chars().chain([' '])).take(chars).collect::<String>().trim_end().into()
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

/// The first few of some names, and how many more there are.
pub fn some_of<T: AsRef<str>>(names: impl IntoIterator<Item = T>) -> String {
    let mut names = names.into_iter();
    let first = Vec::from_iter(names.by_ref().take(8).map(|it| it.as_ref().to_owned()));
    match names.count() {
        _ if first.is_empty() => "none".into(),
        0 => first.join(", "),
        more => format!("{}, and {more} more", first.join(", ")),
    }
}
