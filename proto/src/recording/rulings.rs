//! What a channel's key has ruled besides its settings: corrections of its time, the last order
//! to prune, holds and erasures. Members merge these as they meet.

use serde::{Deserialize, Serialize};

use super::{
    correction::{Correction, Shift},
    takeover,
};
use crate::{
    basics::{
        latest::{Latest, Revision},
        limits::{CORRECTED_TERMS, CORRECTIONS, ORDERS, TIME_MS},
        signed::{Record, SecretKey, Signed},
        spans::{self, Span},
    },
    records::{
        channel::Descriptor,
        header::Header,
        order::{Order, Verb},
        summary::Summary,
    },
};

/// An order to delete what is set aside.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Prune {
    serial: u64,
    /// The start of the window, and the descriptor and the epoch that it came from.
    before_ms: u64,
    descriptor: u64,
    epoch: u64,
}

impl Record for Prune {
    const KIND: &'static str = "hindcast prune";

    fn is_sound(&self) -> bool {
        self.before_ms <= TIME_MS
    }
}

impl Revision for Signed<Prune> {
    type Place = ();

    fn place(&self) -> Self::Place {}

    fn rank(&self) -> impl Ord {
        self.serial
    }
}

/// Two sources may each have made one with the same number, and both hold.
impl Revision for Signed<Correction> {
    type Place = (u64, u64);

    fn place(&self) -> Self::Place {
        (self.number, self.fingerprint())
    }

    fn rank(&self) -> impl Ord {}
}

/// The rulings that one node knows.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rulings {
    /// In the order that they were made.
    corrections: Latest<Signed<Correction>>,
    prune: Latest<Signed<Prune>>,
    orders: Latest<Signed<Order>>,
}

impl Rulings {
    /// Differs between two that differ, and is 0 where there are none.
    pub fn digest(&self) -> u64 {
        self.corrections
            .digest()
            .wrapping_add(self.prune.digest())
            .wrapping_add(self.orders.digest())
    }

    /// The number of the last correction, or 0.
    pub fn epoch(&self) -> u64 {
        self.corrections.values().last().map_or(0, |it| it.number)
    }

    /// Whether all are within their limits and from the channel's key.
    pub fn is_authentic(&self, channel: &Descriptor) -> bool {
        self.corrections.len() <= CORRECTIONS
            && self.corrections.values().all(|it| channel.vouches_for(it))
            && self.prune.values().all(|it| channel.vouches_for(it))
            && self.orders.len() <= 2 * ORDERS
            && self.orders.values().all(|it| channel.vouches_for(it))
    }

    /// Takes in authentic rulings. Returns whether any was new.
    pub fn merge(&mut self, other: Self) -> bool {
        let before = self.digest();
        self.corrections.merge(&other.corrections, 2 * CORRECTIONS, |_| true);
        let excess = Vec::from_iter(self.corrections.keys().rev().skip(CORRECTIONS).copied());
        excess.iter().for_each(|it| _ = self.corrections.remove(it));
        self.prune.merge(&other.prune, 1, |_| true);
        // Two sources may each have given the last that there was room for.
        self.orders.merge(&other.orders, 2 * ORDERS, |_| true);
        self.digest() != before
    }

    /// A provisional term that no correction names.
    pub fn unused_term(&self, luck: u16) -> u64 {
        let is_used = |term: &u64| {
            self.corrections.values().any(|it| it.term == *term || it.shift.terms.contains(term))
        };
        let mut terms = (0..=u16::MAX).map(|at| takeover::provisional_term(luck.wrapping_add(at)));
        terms.find(|term| !is_used(term)).unwrap_or(1)
    }

    /// Signs that the channel's time was set, and which video has to move for that.
    pub fn correct(&mut self, key: &SecretKey, channel: &Descriptor, mut shift: Shift, luck: u16) {
        // Video that an earlier correction is still moving may be headed for this stretch.
        if !shift.terms.is_empty() {
            shift.terms.extend(self.corrections.values().map(|it| it.term));
        }
        shift.terms.truncate(CORRECTED_TERMS);
        let (number, term) = (self.epoch().saturating_add(1), self.unused_term(luck));
        let mut new = Self::default();
        new.corrections.put(key.sign(&channel.id(), Correction { number, term, shift }));
        self.merge(new);
    }

    /// Signs an order to delete what is set aside, up to the start of the window.
    pub fn prune(&mut self, key: &SecretKey, channel: &Signed<Descriptor>, before_ms: u64) {
        let serial = self.prune.get(&()).map_or(0, |it| it.serial).saturating_add(1);
        let order =
            Prune { serial, before_ms, descriptor: channel.fingerprint(), epoch: self.epoch() };
        self.prune.put(key.sign(&channel.id(), order));
    }

    /// The serial number and the time of the order, unless the settings or the clock have changed since.
    pub(crate) fn order_to_prune(&self, channel: &Signed<Descriptor>) -> Option<(u64, u64)> {
        let order = self.prune.get(&())?;
        (order.descriptor == channel.fingerprint() && order.epoch == self.epoch())
            .then_some((order.serial, order.before_ms))
    }

    /// The right term and time of what was stamped in a term at a time, if those were wrong.
    pub fn corrected(&self, term: u64, time_ms: u64) -> Option<(u64, u64)> {
        let right = self.corrections.values().fold((term, time_ms), |(term, time_ms), it| match it
            .shift
            .covers(term, time_ms)
        {
            true => (it.term, time_ms.saturating_add_signed(it.shift.by_ms)),
            false => (term, time_ms),
        });
        Some(right).filter(|right| *right != (term, time_ms))
    }

    /// Whether any of a summary's headers has a wrong stamp, or is erased.
    pub fn voids(&self, summary: &Summary) -> bool {
        summary.runs.iter().any(|run| {
            self.corrected(run.term, run.span.end - 1).is_some() || self.erases(run.term, &run.span)
        })
    }

    /// The header as it should have been, if its stamp was wrong.
    pub fn redated(&self, header: &Header) -> Option<Header> {
        let (term, start_ms) = self.corrected(header.term, header.start_ms)?;
        Some(Header { term, start_ms, ..header.clone() })
    }
}

/// Holds and erasures.
impl Rulings {
    /// With the holds that were released.
    pub fn orders(&self) -> impl Iterator<Item = &Signed<Order>> {
        self.orders.values()
    }

    /// Returns false if there is no room for it.
    pub fn give(&mut self, key: &SecretKey, channel: &Descriptor, order: Order) -> bool {
        self.orders.put_within(key.sign(&channel.id(), order), ORDERS)
    }

    /// The holds that stand, each with where its video is now.
    pub fn holds(&self) -> impl Iterator<Item = (&Signed<Order>, Span)> {
        self.orders().filter_map(|it| {
            let Verb::Hold { term, released_ms: None } = it.verb else { return None };
            let start_ms = self.corrected(term, it.span.start).map_or(it.span.start, |it| it.1);
            Some((it, start_ms..start_ms.saturating_add(it.span.end - it.span.start)))
        })
    }

    pub fn erasures(&self) -> impl Iterator<Item = &Signed<Order>> {
        self.orders().filter(|it| !it.is_hold())
    }

    /// The times that are erased, as a set.
    pub fn erased(&self) -> Vec<Span> {
        spans::join(self.erasures().map(|it| it.span.clone()), 0)
    }

    /// Differs between sets of erasures that reach into a span, and is 0 where none does.
    pub fn erasures_digest(&self, span: &Span) -> u64 {
        let near = self.erasures().filter(|it| spans::common(&it.span, span).is_some());
        near.map(Signed::fingerprint).fold(0, u64::wrapping_add)
    }

    pub fn is_deleted(&self) -> bool {
        self.orders().any(|it| it.verb == Verb::Delete) && self.holds().next().is_none()
    }

    /// Video that was stamped by a wrong clock is erased by either of its times.
    pub fn is_erased(&self, header: &Header) -> bool {
        let is_erased = |it: &Header| self.erases(it.term, &it.span());
        is_erased(header) || self.redated(header).as_ref().is_some_and(is_erased)
    }

    /// Whether any of the video that was stamped in a term for a span is erased. A source that has not heard of a
    /// hold can erase what that holds, which then takes effect on its release.
    fn erases(&self, term: u64, span: &Span) -> bool {
        let applies = |order: &Signed<Order>| {
            let Some(part) = spans::common(&order.span, span) else { return false };
            let earlier = self.holds().filter(|(hold, _)| hold.at_ms <= order.at_ms);
            let is_spared = match order.verb {
                Verb::Erase { term: bound, epoch } => epoch != self.epoch() && term >= bound,
                _ => false,
            };
            !is_spared && !spans::around(&spans::join(earlier.map(|it| it.1), 0), part).is_empty()
        };
        self.erasures().any(applies)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{descriptor, key};

    fn shift(term: u64, from_ms: u64, by_ms: i64) -> Shift {
        Shift { terms: vec![term], from_ms, by_ms }
    }

    #[test]
    fn corrections_apply_in_turn_and_only_to_their_terms_and_times() {
        let mut rulings = Rulings::default();
        rulings.correct(&key(), &descriptor(), shift(7, 5000, 9000), 7);
        assert_eq!(rulings.corrected(7, 5000).map(|it| it.1), Some(14_000));
        assert_eq!([rulings.corrected(7, 4999), rulings.corrected(6, 5000)], [None; 2]);
        rulings.correct(&key(), &descriptor(), shift(99, 10_000, -8000), 7);
        let (term, time_ms) = rulings.corrected(7, 5000).unwrap();
        assert_eq!((time_ms, rulings.corrected(term, time_ms)), (6000, None));
    }

    #[test]
    fn an_erasure_waits_for_an_earlier_hold_and_spares_what_a_corrected_clock_records_there() {
        let order = |id, span, verb| Order { id, span, reason: "x".into(), at_ms: id, verb };
        let hold = |released_ms| order(1, 0..20, Verb::Hold { term: 5, released_ms });
        let mut rulings = Rulings::default();
        for order in [hold(None), order(2, 10..30, Verb::Erase { term: 6, epoch: 0 })] {
            assert!(rulings.give(&key(), &descriptor(), order));
        }
        let (before, erased) = (rulings.clone(), |it: &Rulings, term| {
            [0..10, 10..20, 20..30, 30..40].map(|span| it.erases(term, &span))
        });
        assert_eq!(erased(&rulings, 9), [false, false, true, false]);
        rulings.give(&key(), &descriptor(), hold(Some(3)));
        assert!(!rulings.merge(before) && rulings.holds().next().is_none());
        assert_eq!(erased(&rulings, 9), [false, true, true, false]);
        rulings.correct(&key(), &descriptor(), shift(7, 5000, -4990), 7);
        assert_eq!([erased(&rulings, 5)[1], erased(&rulings, 9)[1]], [true, false]);
    }

    #[test]
    fn merging_ends_alike_in_any_order_and_a_stranger_cannot_rule() {
        let (mut one, mut other) = (Rulings::default(), Rulings::default());
        one.correct(&key(), &descriptor(), shift(1, 2, 3), 4);
        other.prune(&key(), &descriptor(), 5);
        let before = one.clone();
        assert!(one.merge(other.clone()) && other.merge(before) && !one.merge(other.clone()));
        assert!(one == other && one.is_authentic(&descriptor()));
        one.prune(&SecretKey::from_seed([9; 32]), &descriptor(), 5);
        assert!(!one.is_authentic(&descriptor()));
    }
}
