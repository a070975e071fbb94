//! What a take may have: no video that is erased, and none that was imported after it was made.

use super::notes::Take;
use crate::{
    basics::spans::{self, Span},
    recording::rulings::Rulings,
    records::header::Header,
};

impl Take {
    /// Whether its item may have video that has since been erased.
    pub fn is_tainted(&self, rulings: &Rulings) -> bool {
        let has =
            |it: &Span| !self.gaps.iter().any(|gap| gap.start <= it.start && it.end <= gap.end);
        let mut erased = rulings
            .erasures()
            .filter_map(|it| Some((it.at_ms, spans::common(&it.span, &self.span)?)));
        self.failure.is_none() && erased.any(|(at_ms, span)| self.made_ms <= at_ms || has(&span))
    }

    /// Notes that its item was made without what is erased, and without these further stretches.
    pub fn heed(&mut self, rulings: &Rulings, lacking: Vec<Span>) {
        let all = spans::join([rulings.erased(), lacking].concat(), 0);
        let added =
            spans::without(&Vec::from_iter(spans::within(&all, self.span.clone())), &self.gaps);
        self.missing_ms +=
            spans::within(&added, self.aired.clone()).map(|it| it.end - it.start).sum::<u64>();
        self.set_gaps(spans::join([self.gaps.clone(), added].concat(), 0));
        self.made_ms = rulings.erasures().map(|it| it.at_ms + 1).fold(self.made_ms, u64::max);
    }

    /// Whether a take that replaces this one may have a segment. What this one lacks, no file can bring.
    pub fn may_have(&self, header: &Header) -> bool {
        let had = spans::around(&self.gaps, self.span.clone());
        !header.is_from_file()
            || self.failure.is_none() && spans::within(&had, header.span()).next().is_some()
    }

    /// When a point of its item was on, at the earliest and at the latest. An item begins and ends with a segment, so
    /// it is somewhat longer than its span, and does not say at which end.
    pub fn aired_at(&self, offset_ms: u64, length_ms: u64) -> [u64; 2] {
        let covered = spans::around(&self.gaps, self.span.clone());
        let covered_ms: u64 = covered.iter().map(|it| it.end - it.start).sum();
        let time_of = |mut left_ms: i64| {
            let mut parts = covered.iter().peekable();
            while let Some(part) = parts.next() {
                let part_ms = (part.end - part.start) as i64;
                if left_ms < part_ms || parts.peek().is_none() {
                    return part.start.saturating_add_signed(left_ms);
                }
                left_ms -= part_ms;
            }
            self.span.start
        };
        let spare_ms = length_ms as i64 - covered_ms as i64;
        [spare_ms.max(0), spare_ms.min(0)].map(|it| time_of(offset_ms as i64 - it))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        fixtures::{descriptor, key},
        recording::bookings::Slot,
        records::order::{Order, Verb},
    };

    #[test]
    fn a_take_is_tainted_until_it_lacks_what_is_erased() {
        let mut take = Take {
            key: key().public(),
            slot: Slot { booking: 1, episode: 0 },
            attempt: 1,
            made_ms: 70_000,
            title: "News".into(),
            episode: String::new(),
            aired: 20_000..60_000,
            span: 10_000..60_000,
            gaps: Vec::from_iter(Some(30_000..40_000)),
            missing_ms: 10_000,
            failure: None,
        };
        assert_eq!(take.aired_at(25_000, 43_000), [42_000, 45_000]);
        assert_eq!(take.aired_at(0, 43_000), [7000, 10_000]);
        let (mut rulings, verb) = (Rulings::default(), Verb::Erase { term: 9, epoch: 0 });
        let order = |id, span| Order { id, span, reason: "x".into(), at_ms: 80_000, verb };
        rulings.give(&key(), &descriptor(), order(1, 60_000..62_000));
        assert!(!take.is_tainted(&rulings));
        rulings.give(&key(), &descriptor(), order(2, 8000..22_000));
        assert!(
            take.is_tainted(&rulings)
                && Take { made_ms: 90_000, ..take.clone() }.is_tainted(&rulings)
        );
        take.heed(&rulings, Vec::new());
        assert!(!take.is_tainted(&rulings) && take.missing_ms == 12_000);
    }
}
