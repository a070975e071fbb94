//! Decides when a change of a condition is worth telling, so that one which flaps floods nobody.

use crate::basics::clock::Uptime;

/// A change has to stand for this long. The end of trouble has to stand four times as long for each
/// earlier trouble of late.
const SHORTEST_MS: u64 = 2000;
const LONGEST_MS: u64 = 600_000;
/// One of those is forgotten for each such time in which nothing changes.
const FORGETTING_MS: u64 = 120_000;

/// It begins with nothing wrong.
#[derive(Clone, Copy, Debug, Default)]
pub struct Damper {
    is_told: bool,
    is_wrong: bool,
    changed_ms: u64,
    flaps: u32,
}

impl Damper {
    /// Whether the last thing told was that something is wrong.
    pub fn is_raised(&self) -> bool {
        self.is_told
    }

    /// Returns the condition, if that is to be told now. Trouble is told soon, and only its end has
    /// to wait, so that the last word is never "all is well" while it is not.
    pub fn observe(&mut self, is_wrong: bool, now: Uptime) -> Option<bool> {
        if is_wrong != self.is_wrong {
            let calm = now.0.saturating_sub(self.changed_ms) / FORGETTING_MS;
            self.flaps = self.flaps.saturating_sub(calm.try_into().unwrap_or(u32::MAX));
            (self.is_wrong, self.changed_ms) = (is_wrong, now.0);
        }
        let wait_ms = if is_wrong {
            SHORTEST_MS
        } else {
            (SHORTEST_MS << (2 * self.flaps.saturating_sub(1))).min(LONGEST_MS)
        };
        if is_wrong == self.is_told || now.0 < self.changed_ms + wait_ms {
            return None;
        }
        (self.is_told, self.flaps) = (is_wrong, (self.flaps + u32::from(is_wrong)).min(8));
        Some(is_wrong)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn told(is_wrong: impl Fn(u64) -> bool) -> Vec<(u64, bool)> {
        let mut damper = Damper::default();
        (0..7200)
            .filter_map(|second| {
                Some((second, damper.observe(is_wrong(second), Uptime(second * 1000))?))
            })
            .collect()
    }

    #[test]
    fn a_change_that_stands_is_told_soon_and_one_that_flaps_is_told_seldom() {
        assert_eq!(told(|it| (10..20).contains(&it) || it == 30), [(12, true), (22, false)]);
        assert_eq!(told(|it| it % 1000 < 10).len(), 16);
        let flapping = told(|it| it < 3600 && it % 20 < 10);
        assert!(flapping.len() <= 6 && !flapping[flapping.len() - 1].1, "{flapping:?}");
    }
}
