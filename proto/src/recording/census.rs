//! The recorders that a node has known, with their names, also those that are away or retired.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::basics::{
    id::{ChannelId, NodeId},
    limits::{NAME_CHARS, ROSTER},
    text::{Invalid, one_line},
};

/// A portrait has so many warnings, of so many characters.
pub const WARNINGS: [usize; 2] = [16, 600];
/// A retirement is passed on for this long. No wait for a recorder is longer.
const RETIRED_MS: u64 = 30 * 86_400_000;
/// A request has room for so many retirements.
const TOLD: usize = 256;

pub fn check_name(name: &str) -> Result<(), Invalid> {
    (!name.is_empty() && name == one_line(name, NAME_CHARS)).then_some(()).ok_or_else(|| {
        Invalid(format!(
            "a node's name has 1 to {NAME_CHARS} characters, with single spaces between words"
        ))
    })
}

/// What a recorder says of itself.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Portrait {
    pub name: String,
    pub version: String,
    pub zone: Option<String>,
    pub disks: u16,
    pub stored_bytes: u64,
    pub room_bytes: u64,
    /// Its machine's.
    pub time_ms: u64,
    pub is_in_maintenance: bool,
    pub warnings: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Known {
    /// Its last.
    pub portrait: Portrait,
    /// One that it records with this node.
    pub channel: ChannelId,
    /// When it was last heard.
    pub seen_ms: u64,
    pub retired_ms: Option<u64>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Census(pub BTreeMap<NodeId, Known>);

impl Census {
    /// Takes in a recorder's answer, and makes its text safe. One that answers is not retired.
    pub fn hear(&mut self, node: NodeId, channel: ChannelId, mut portrait: Portrait, now_ms: u64) {
        portrait.warnings.truncate(WARNINGS[0]);
        portrait.warnings.iter_mut().for_each(|it| *it = one_line(it, WARNINGS[1]));
        for text in
            [&mut portrait.name, &mut portrait.version].into_iter().chain(&mut portrait.zone)
        {
            *text = one_line(text, NAME_CHARS);
        }
        if self.0.len() < ROSTER || self.0.contains_key(&node) {
            self.0.insert(node, Known { portrait, channel, seen_ms: now_ms, retired_ms: None });
        }
    }

    /// Returns whether that is news. It is not, if the recorder has been seen since.
    pub fn retire(&mut self, node: NodeId, channel: ChannelId, at_ms: u64) -> bool {
        if self.0.len() < ROSTER {
            self.0.entry(node).or_insert(Known {
                portrait: Portrait::default(),
                channel,
                seen_ms: 0,
                retired_ms: None,
            });
        }
        let known =
            self.0.get_mut(&node).filter(|it| it.retired_ms.is_none() && it.seen_ms <= at_ms);
        known.map(|it| it.retired_ms = Some(at_ms)).is_some()
    }

    /// Each retired recorder, with how long ago that was. Machines need not agree on the time.
    pub fn retirements(&self, now_ms: u64) -> Vec<(NodeId, u64)> {
        let all = self
            .0
            .iter()
            .filter_map(|(node, it)| Some((*node, now_ms.saturating_sub(it.retired_ms?))));
        all.filter(|it| it.1 < RETIRED_MS).take(TOLD).collect()
    }

    /// Forgets old retirements, and the recorders that no longer concern this node.
    pub fn tidy(&mut self, now_ms: u64, concerns: impl Fn(&NodeId, &ChannelId) -> bool) {
        self.0.retain(|node, it| {
            concerns(node, &it.channel)
                && it.retired_ms.is_none_or(|at| now_ms.saturating_sub(at) < RETIRED_MS)
        });
    }

    /// Changes only with what is worth a write to disk.
    pub fn outline(&self) -> Vec<(NodeId, String, bool)> {
        self.0
            .iter()
            .map(|(node, it)| (*node, it.portrait.name.clone(), it.retired_ms.is_some()))
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_retirement_holds_until_the_recorder_answers_and_an_old_one_does_not_come_back() {
        let (mut census, node, channel) = (Census::default(), NodeId([1; 32]), ChannelId([2; 32]));
        let portrait = Portrait { name: "a\u{1b}[2J\nb".into(), ..Portrait::default() };
        census.hear(node, channel, portrait.clone(), 10);
        assert!(
            check_name(&census.0[&node].portrait.name).is_ok()
                && check_name(&portrait.name).is_err()
        );
        assert!(census.retire(node, channel, 20) && !census.retire(node, channel, 25));
        assert_eq!(census.retirements(50), [(node, 30)]);
        census.hear(node, channel, portrait, 60);
        assert!(!census.retire(node, channel, 20) && census.retirements(70).is_empty());
        assert!(census.retire(node, channel, 80));
        census.tidy(80 + RETIRED_MS, |_, _| true);
        assert!(census.0.is_empty());
    }
}
