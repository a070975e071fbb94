//! The marks that guides put on a title for one broadcast.

const BEFORE: [&str; 7] = ["new:", "live:", "neu:", "premiere:", "brand new:", "film:", "movie:"];
const AFTER: [&str; 7] = [
    "(new)",
    "(live)",
    "(r)",
    "(repeat)",
    "(wh.)",
    "\u{1d3a}\u{1d49}\u{2b7}",
    "\u{1d38}\u{1da6}\u{1d5b}\u{1d49}",
];
/// What says that an entry is not the first part.
pub(crate) const GOES_ON: [&str; 8] =
    ["cont", "contd", "continued", "continuation", "fortsetzung", "forts", "suite", "vervolg"];

/// What all broadcasts of a series are called.
pub(crate) fn plain(title: &str) -> String {
    let title = title.to_lowercase();
    let rest = BEFORE.iter().find_map(|it| title.strip_prefix(it)).unwrap_or(&title);
    let goes_on = |(_, mark): &(&str, &str)| GOES_ON.contains(&mark.trim_end_matches(['.', ')']));
    let rest = rest.rsplit_once('(').filter(goes_on).map_or(rest, |(it, _)| it);
    AFTER.iter().find_map(|it| rest.strip_suffix(it)).unwrap_or(rest).trim().into()
}
