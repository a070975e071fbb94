//! The text of a configuration file, however it was saved, as a table and the lines of its keys.

use anyhow::{Result, anyhow, bail};
use toml::{Table, de::DeTable};

use super::table::fold;

/// A `[[table]]` by its name and its number, from 1.
pub(super) type Section = (&'static str, usize);

/// Each key with its line. The line of a `[[table]]` itself is that of an empty key.
#[derive(Default)]
pub(super) struct Lines(Vec<(Within, String, usize)>);

/// The section of a key, if it has one.
type Within = Option<(String, usize)>;

fn line_at(text: &str, offset: usize) -> usize {
    1 + text.bytes().take(offset).filter(|it| *it == b'\n').count()
}

impl Lines {
    fn of(text: &str) -> Self {
        let mut lines = Vec::new();
        for (name, value) in DeTable::parse(text).map(toml::Spanned::into_inner).unwrap_or_default()
        {
            lines.push((None, name.get_ref().to_string(), line_at(text, name.span().start)));
            for (number, table) in (1..).zip(value.get_ref().as_array().into_iter().flatten()) {
                let keys = table.get_ref().as_table().into_iter().flat_map(|it| it.keys());
                let keys = keys.map(|key| (key.get_ref().to_string(), key.span().start));
                for (key, offset) in keys.chain([(String::new(), table.span().start)]) {
                    lines.push((Some((fold(name.get_ref()), number)), key, line_at(text, offset)));
                }
            }
        }
        Self(lines)
    }

    /// What a message about a key begins with.
    pub(super) fn at(&self, section: Option<Section>, key: &str) -> String {
        let section = section.map(|(name, number)| (name.to_owned(), number));
        let found = self.0.iter().find(|(within, name, _)| *within == section && name == key);
        found.map(|(.., line)| format!("line {line}: ")).unwrap_or_default()
    }
}

/// What is likely wrong with a line that is not TOML.
fn hint(line: &str) -> &'static str {
    let code = line.split('#').next().unwrap_or(line);
    let value = code.split_once('=').map(|(_, value)| value.trim());
    if code.contains(['“', '”', '„', '‘', '’']) {
        "; write straight quotes, \" or ', in place of curly ones"
    } else if code.contains('\\') {
        "; put a path with backslashes in 'single quotes'"
    } else if code
        .contains(|c: char| !c.is_ascii() && (c.is_whitespace() || "\u{200b}\u{feff}".contains(c)))
    {
        "; it has a no-break space or another that cannot be seen, so type its spaces again"
    } else if value.is_some_and(|it| ["true", "false"].contains(&&*it.to_lowercase())) {
        "; write it in small letters"
    } else if value.is_some_and(|it| !it.is_empty() && !it.contains(['"', '\'', '[', '{'])) {
        "; put the value in \"quotes\""
    } else {
        ""
    }
}

pub(super) fn parse(text: &str) -> Result<(Table, Lines)> {
    let text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n");
    let text = text.trim_end_matches(['\0', '\u{1a}']);
    let is_garbled = |line: &str| {
        line.split('#').next().unwrap_or(line).contains([char::REPLACEMENT_CHARACTER, '\0'])
    };
    if let Some(at) = text.lines().position(is_garbled) {
        bail!(
            "line {}: it is not UTF-8, or UTF-16 with a byte order mark; save it as UTF-8",
            at + 1
        );
    }
    // The parser's own message quotes the line, which may hold a password.
    let table = text.parse::<Table>().map_err(|error| {
        let line = line_at(text, error.span().map_or(0, |it| it.start));
        anyhow!(
            "line {line}: {}{}",
            error.message(),
            hint(text.lines().nth(line - 1).unwrap_or_default())
        )
    })?;
    Ok((table, Lines::of(text)))
}
