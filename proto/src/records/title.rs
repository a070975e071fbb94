//! The marks that guides put on a title for one broadcast.

const BEFORE: [&str; 7] = ["new:", "live:", "neu:", "premiere:", "brand new:", "film:", "movie:"];
const AFTER: [&str; 7] = [
    "(new)",
    "(live)",
    "\u{1d3a}\u{1d49}\u{2b7}",
    "\u{1d38}\u{1da6}\u{1d5b}\u{1d49}",
    "(r)",
    "(repeat)",
    "(wh.)",
];
/// So many of each, from the first on, are for a first broadcast.
const NEW_MARKS: (usize, usize) = (5, 4);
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

/// Whether a title has a mark that no repeat has.
pub(crate) fn says_new(title: &str) -> bool {
    let title = title.to_lowercase();
    BEFORE[..NEW_MARKS.0].iter().any(|it| title.starts_with(it))
        || AFTER[..NEW_MARKS.1].iter().any(|it| title.ends_with(it))
}
