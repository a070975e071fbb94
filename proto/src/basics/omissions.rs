//! Counts what a reader leaves out of a user's file, by its cause.

use std::collections::BTreeMap;

/// Any further causes count as one.
const CAUSES: usize = 16;

/// For each cause: how often, and the first line.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Omissions(BTreeMap<String, (usize, usize)>);

impl Omissions {
    /// `what` says what was done and why, such as "entries with no URL are left out".
    pub fn note(&mut self, line: usize, what: &str) {
        self.add(what, (1, line));
    }

    fn add(&mut self, what: &str, (count, line): (usize, usize)) {
        let has_room = self.0.len() < CAUSES || self.0.contains_key(what);
        let what = if has_room { what } else { "more is left out, for other causes" };
        let (all, first) = self.0.entry(what.into()).or_insert((0, line));
        (*all, *first) = (*all + count, line.min(*first));
    }

    /// Adds the counts of another part of the file.
    pub fn merge(&mut self, other: &Self) {
        other.0.iter().for_each(|(what, it)| self.add(what, *it));
    }

    /// A sentence for each cause, in the order of the file.
    pub fn lines(&self) -> Vec<String> {
        let mut all: Vec<_> = self.0.iter().collect();
        all.sort_by_key(|(_, (_, line))| *line);
        let line = |(what, (count, line)): (&String, &(usize, usize))| match count {
            1 => format!("{what}: 1, at line {line}"),
            _ => format!("{what}: {count}, the first at line {line}"),
        };
        all.into_iter().map(line).collect()
    }
}
