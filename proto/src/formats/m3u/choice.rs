//! Picks the entries of a list that are wanted. What it keeps does not grow with the list.

use std::collections::{BTreeMap, HashSet};

use super::read::Entry;
use crate::{
    basics::{
        omissions::Omissions,
        text::{Invalid, fold, one_line},
    },
    records::lineup::Station,
};

const MOST: usize = crate::basics::limits::LISTED;
const GROUPS: usize = 2000;
const GROUPS_NAMED: usize = 12;

/// A channel that the line-up has, or may take up.
#[derive(Clone, Debug, Default)]
pub struct Member {
    pub name: String,
    pub station: Station,
    /// Its feed on this node.
    pub source: Option<String>,
}

pub struct Choice {
    /// Each as it was given and as it is compared, and whether it has fitted.
    patterns: Vec<(String, String, bool)>,
    /// The titles, guide ids and sources of the channels that the line-up has.
    known: HashSet<String>,
    chosen: Chosen,
    wanted: usize,
    groups: BTreeMap<String, usize>,
}

#[derive(Default)]
pub struct Chosen {
    /// Each with whether a pattern asks for it. The others may be channels that the line-up has.
    pub entries: Vec<(Entry, bool)>,
    /// All that the list has.
    pub count: usize,
    pub omissions: Omissions,
    /// The patterns that fit no entry. A list may lose a channel, and the others must go on.
    pub unfitted: Vec<String>,
}

/// Whether a text is as a pattern says, in which `*` stands for any characters and `?` for one.
fn fits(pattern: &str, text: &str) -> bool {
    let text: Vec<char> = text.chars().collect();
    // For each start of the text, whether the pattern so far fits it.
    let mut ends: Vec<bool> = (0..=text.len()).map(|at| at == 0).collect();
    for mark in pattern.chars() {
        let next = |at: usize| match mark {
            '*' => ends[..=at].contains(&true),
            _ => at > 0 && ends[at - 1] && (mark == '?' || mark == text[at - 1]),
        };
        ends = (0..=text.len()).map(next).collect();
    }
    ends[text.len()]
}

fn texts(station: &Station) -> Vec<String> {
    [&station.title, &station.group, &station.guide_id].map(|it| fold(it)).into()
}

/// A plain pattern may be a part of a text. One that has `*` or `?`, or begins with `=`, has to be all of it.
fn fits_any(pattern: &str, texts: &[String]) -> bool {
    texts.iter().any(|text| match pattern.strip_prefix('=') {
        Some(whole) => text == whole.trim(),
        None if pattern.contains(['*', '?']) => fits(pattern, text) || text == pattern,
        None => text.contains(pattern),
    })
}

/// Whether a pattern, as for `--only`, fits a channel.
pub fn is_like(pattern: &str, station: &Station) -> bool {
    fits_any(&fold(&one_line(pattern, 200)), &texts(station))
}

/// Whether any of some patterns fits any of some texts.
pub fn is_like_any(patterns: &[String], texts: &[&str]) -> bool {
    let texts = Vec::from_iter(texts.iter().filter(|it| !it.is_empty()).map(|it| fold(it)));
    patterns.iter().any(|it| fits_any(&fold(it), &texts))
}

impl Choice {
    /// With no patterns, all is wanted.
    pub fn new(patterns: &[String], members: &[Member]) -> Self {
        let patterns = patterns
            .iter()
            .map(|it| (one_line(it, 200), fold(&one_line(it, 200)), false))
            .collect();
        let known = members
            .iter()
            .flat_map(|it| {
                [
                    Some(it.station.title.clone()),
                    Some(it.station.guide_id.clone()),
                    it.source.clone(),
                ]
            })
            .flatten()
            .filter(|it| !it.is_empty())
            .collect();
        Self { patterns, known, chosen: Chosen::default(), wanted: 0, groups: BTreeMap::new() }
    }

    /// `flaw` says why the node could not record a source.
    pub fn offer(&mut self, mut entry: Entry, flaw: impl Fn(&str) -> Option<&'static str>) {
        let (station, chosen) = (&entry.station, &mut self.chosen);
        chosen.count += 1;
        if !station.group.is_empty()
            && (self.groups.len() < GROUPS || self.groups.contains_key(&station.group))
        {
            *self.groups.entry(station.group.clone()).or_default() += 1;
        }
        let mut is_wanted = self.patterns.is_empty();
        let texts = if is_wanted { Vec::new() } else { texts(station) };
        for (_, pattern, has_fitted) in &mut self.patterns {
            let is_fit = fits_any(pattern, &texts);
            (*has_fitted, is_wanted) = (*has_fitted || is_fit, is_wanted || is_fit);
        }
        if !is_wanted
            && [&station.title, &station.guide_id, &entry.source]
                .iter()
                .all(|it| !self.known.contains(*it))
        {
            return;
        }
        if let Some(flaw) = entry.flaw.or_else(|| flaw(&entry.source)) {
            return chosen.omissions.note(entry.line, flaw);
        }
        entry.spares.retain(|(_, it)| flaw(it).is_none());
        entry.slips.iter().for_each(|it| chosen.omissions.note(entry.line, it));
        self.wanted += usize::from(is_wanted);
        let taken =
            if is_wanted { self.wanted } else { chosen.entries.len() - self.wanted.min(MOST) };
        if taken <= MOST {
            chosen.entries.push((entry, is_wanted));
        }
    }

    /// Adds what a list's reader has left out.
    pub fn note(&mut self, omissions: &Omissions) {
        self.chosen.omissions.merge(omissions);
    }

    pub fn finish(mut self) -> Result<Chosen, Invalid> {
        let mut groups: Vec<_> = self.groups.iter().collect();
        groups.sort_by_key(|(_, count)| std::cmp::Reverse(**count));
        let groups: Vec<_> = groups
            .iter()
            .take(GROUPS_NAMED)
            .map(|(name, count)| format!("\"{name}\" ({count})"))
            .collect();
        let groups = if groups.is_empty() {
            String::new()
        } else {
            format!(". Its largest groups are {}", groups.join(", "))
        };
        let (wanted, advice) =
            (self.wanted, "a part of a name, a group or a guide id, or a whole one with * and ?");
        let unfitted = self.patterns.iter().filter(|(.., has_fitted)| !has_fitted);
        self.chosen.unfitted = unfitted.map(|(pattern, ..)| pattern.clone()).collect();
        Err(Invalid(match self.chosen.unfitted.first().filter(|_| wanted == 0) {
            Some(pattern) => format!(
                "--only \"{pattern}\" fits none of its {} entries; give {advice}{groups}",
                self.chosen.count
            ),
            None if wanted > MOST => format!(
                "{} {wanted} channels, and a line-up has {MOST} at most; choose fewer with --only, which takes {advice}{groups}",
                if self.patterns.is_empty() { "it has" } else { "--only fits" }
            ),
            None if wanted == 0 => format!(
                "none of its entries can be recorded: {}",
                self.chosen.omissions.lines().join("; ")
            ),
            None => return Ok(self.chosen),
        }))
    }
}
