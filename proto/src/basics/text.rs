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
