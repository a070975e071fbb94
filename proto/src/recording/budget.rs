//! Which channels of an account have its connections.

use std::{cmp::Reverse, collections::BTreeMap, ops::Range};

use serde::{Deserialize, Serialize};

use crate::basics::{
    clock::Uptime,
    id::{ChannelId, NodeId},
};

/// With no known limit, so many channels of one server are taken to fit.
pub const LIKELY_CONNECTIONS: u16 = 8;
/// A channel is tuned this long before a booking, and after it, as it takes time to begin and to cut.
pub const MARGINS_MS: [u64; 2] = [8000, 2000];
/// A server takes a moment to notice that a connection has closed.
const COOLING_MS: u64 = 1000;
/// A connection that ends this soon after another has opened was cut off by that.
const CUT_MS: u64 = 2000;
/// A refusal may have had another cause, so a limit that was learnt is tried again after this long.
const LEARNT_MS: u64 = 60_000;
/// A channel that is still refused this long after it has shown a limit is refused for reasons of its own.
const OWN_FAULT_MS: u64 = 10_000;

/// Why a channel is to be tuned, the weakest reason first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Need {
    /// Its viewer may come back.
    Lingering,
    Always,
    Viewer,
    Booking,
}

/// It takes the place of what its node last wished for the same reason.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Wish {
    pub node: NodeId,
    pub need: Need,
    pub hold_ms: u16,
    /// A player waits for the first picture.
    pub is_eager: bool,
}

/// How it stands with a channel that was asked for.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Tuning {
    /// It has a connection, or is about to.
    On,
    /// These have all the connections. One that the asker may not watch has no name.
    Busy(Vec<(Option<String>, Need)>),
    /// Its feed fails.
    Failing,
    /// The source has just started, and waits to hear whether another has the connections.
    Starting,
}

#[derive(Clone, Copy)]
struct Seat {
    need: Option<Need>,
    /// Since when it has been needed.
    since: Uptime,
    opened_at: Option<Uptime>,
}

/// A limit that the server has shown.
#[derive(Clone, Copy)]
struct Lesson {
    connections: usize,
    at: Uptime,
    /// The channel that was refused, unless one was cut off.
    refused: Option<ChannelId>,
    /// It may have been refused for reasons of its own, and no [witness](Budget::witness) has told yet.
    is_in_doubt: bool,
}

#[derive(Default)]
pub struct Budget {
    /// What the user or the account has said.
    pub stated: Option<u16>,
    learnt: Option<Lesson>,
    /// A channel whose refusals say nothing of the limit, for as long as it is watched or booked.
    barred: Option<ChannelId>,
    /// The last channel that failed within the stated limit, how many others were open, and when.
    doubt: Option<(ChannelId, usize, Uptime)>,
    /// The channels that are needed, or have a connection.
    seats: BTreeMap<ChannelId, Seat>,
    closed_at: Vec<Uptime>,
}

impl Budget {
    /// A limit that was only learnt keeps no booking from trying. It holds back what is always on only for a viewer
    /// or a booking, and then for all of a booking if trying again would cut that off.
    fn limit(&self, need: Need, now: Uptime) -> usize {
        let binds = |it: &Lesson| {
            let is_fresh = |at: Uptime| at.since(it.at) < LEARNT_MS;
            let is_helped = |seat: &Seat| match seat.need {
                Some(Need::Booking) if it.refused.is_none() => is_fresh(seat.since),
                need => need > Some(Need::Always) && is_fresh(now),
            };
            match need {
                Need::Booking => false,
                Need::Always => !it.is_in_doubt && self.seats.values().any(is_helped),
                _ => is_fresh(now),
            }
        };
        let learnt = self.learnt.filter(binds).map(|it| it.connections);
        self.stated.map(usize::from).into_iter().chain(learnt).min().unwrap_or(usize::MAX)
    }

    fn open(&self) -> usize {
        self.seats.values().filter(|it| it.opened_at.is_some()).count()
    }

    pub fn set_need(&mut self, id: ChannelId, need: Option<Need>, now: Uptime) {
        let seat = self.seats.entry(id).or_insert(Seat { need: None, since: now, opened_at: None });
        seat.since = if need > seat.need { now } else { seat.since };
        seat.need = need;
        self.barred.take_if(|it| *it == id && need <= Some(Need::Always));
        self.seats.retain(|_, it| it.need.is_some() || it.opened_at.is_some());
    }

    /// The channels that are to have a connection. Of equal needs, one that has its connection keeps it.
    /// Lingering leaves one connection free, so that the next viewer need not wait for it.
    pub fn entitled(&self, now: Uptime) -> Vec<(ChannelId, Need)> {
        let mut all =
            Vec::from_iter(self.seats.iter().filter_map(|(id, it)| Some((*id, it.need?, it))));
        all.retain(|(_, need, it)| *need > Need::Lingering || it.opened_at.is_some());
        all.sort_by_key(|(_, need, it)| (Reverse(*need), it.opened_at.is_none(), it.since));
        let has_place = |(place, (_, need, _)): &(usize, (ChannelId, Need, &Seat))| {
            place + usize::from(*need == Need::Lingering && *place > 0) < self.limit(*need, now)
        };
        all.into_iter().enumerate().filter(has_place).map(|(_, (id, need, _))| (id, need)).collect()
    }

    /// The need that would lose its connection to a channel's, which is no more than lingering if one is free.
    /// `None` if it gets none.
    pub fn price(&self, id: &ChannelId, need: Need, now: Uptime) -> Option<Need> {
        let mut others = self.entitled(now);
        others.retain(|(other, need)| other != id && *need > Need::Lingering);
        match others.get(self.limit(need, now).saturating_sub(1)) {
            Some((_, last)) => Some(*last).filter(|it| *it < need),
            None => Some(Need::Lingering),
        }
    }

    pub fn is_entitled(&self, id: &ChannelId, now: Uptime) -> bool {
        self.entitled(now).iter().any(|(it, _)| it == id)
    }

    /// Gives a channel a connection, if it is entitled to one and one is free.
    pub fn take(&mut self, id: &ChannelId, now: Uptime) -> bool {
        self.closed_at.retain(|at| now.since(*at) < COOLING_MS);
        let need = self.entitled(now).into_iter().find(|(it, _)| it == id).map(|(_, need)| need);
        let is_free =
            need.is_some_and(|it| self.open() + self.closed_at.len() < self.limit(it, now));
        if is_free {
            self.seats.entry(*id).and_modify(|it| it.opened_at = Some(now));
        }
        is_free
    }

    pub fn give_back(&mut self, id: &ChannelId, now: Uptime) {
        if self.seats.get_mut(id).and_then(|it| it.opened_at.take()).is_some() {
            self.closed_at.push(now);
        }
        self.seats.retain(|_, it| it.need.is_some() || it.opened_at.is_some());
    }

    /// The channel that is to try a second connection, before one that is always on gives way to one that was refused.
    /// If the server allows that, it has room.
    pub fn witness(&self) -> Option<ChannelId> {
        self.learnt.filter(|it| it.is_in_doubt)?;
        let is_on = |seat: &Seat| seat.need == Some(Need::Always) && seat.opened_at.is_some();
        self.seats.iter().find(|(_, seat)| is_on(seat)).map(|(id, _)| *id)
    }

    pub fn note_witness(&mut self, has_room: bool, now: Uptime) {
        if let Some(lesson) = self.learnt.take_if(|it| it.is_in_doubt) {
            match has_room {
                true => self.barred = lesson.refused,
                false => self.learnt = Some(Lesson { is_in_doubt: false, at: now, ..lesson }),
            }
        }
    }

    /// Learns from a connection that the server has refused, or has ended after it had flowed, and gives it back.
    pub fn note_end(&mut self, id: &ChannelId, was_refused: bool, now: Uptime) {
        let own = self.seats.get(id).and_then(|it| it.opened_at);
        let is_cut = self
            .seats
            .values()
            .filter_map(|it| it.opened_at)
            .any(|at| Some(at) > own && now.since(at) < CUT_MS);
        // A stream that is refused for reasons of its own must not use up the limit by trying again and again.
        let is_new = self.learnt.is_none_or(|it| now.since(it.at) >= LEARNT_MS)
            && self.seats.get(id).is_some_and(|it| it.need != Some(Need::Always))
            && self.barred != Some(*id);
        self.give_back(id, now);
        let open = self.open();
        let is_disproved = |it: &mut Lesson| {
            it.refused == Some(*id) && open < it.connections && now.since(it.at) >= OWN_FAULT_MS
        };
        if was_refused && self.learnt.take_if(is_disproved).is_some() {
            self.barred = Some(*id);
        } else if (was_refused && is_new || !was_refused && is_cut) && open > 0 {
            // An account may allow fewer than it says. It takes two channels to show that.
            let is_again = |(other, count, at): (ChannelId, usize, Uptime)| {
                other != *id && count == open && now.since(at) < 10 * LEARNT_MS
            };
            if self.stated.is_none() || self.doubt.replace((*id, open, now)).is_some_and(is_again) {
                self.learnt = Some(Lesson {
                    connections: open,
                    at: now,
                    refused: was_refused.then_some(*id),
                    is_in_doubt: was_refused && self.stated.is_none(),
                });
            }
        }
    }
}

/// The other channels that are booked at the first moment of a span at which they take all the connections.
pub fn clash<T: Clone + Ord>(
    span: &Range<u64>,
    others: &[(T, Range<u64>)],
    connections: u16,
) -> Option<(u64, Vec<T>)> {
    let mut moments = Vec::from_iter(
        others.iter().map(|(_, it)| it.start.max(span.start)).filter(|it| span.contains(it)),
    );
    moments.sort_unstable();
    moments.into_iter().find_map(|at_ms| {
        let on = others.iter().filter(|(_, it)| it.contains(&at_ms)).map(|(name, _)| name.clone());
        let on = std::collections::BTreeSet::from_iter(on);
        (on.len() >= connections.into()).then(|| (at_ms, on.into_iter().collect()))
    })
}

/// For each recording, which of its broadcasts to take: the first that finds a connection, or else its first.
/// Each is a channel and the spans of those broadcasts. Those with the least choice are served first.
pub fn schedule<T: Clone + Ord>(wanted: &[(T, Vec<Range<u64>>)], connections: u16) -> Vec<usize> {
    let mut order = Vec::from_iter(0..wanted.len());
    order.sort_by_key(|at| {
        (wanted[*at].1.len(), wanted[*at].1.first().map(|it| it.start), &wanted[*at].0)
    });
    let (mut choices, mut taken) = (vec![0; wanted.len()], Vec::<(T, Range<u64>)>::new());
    for at in order {
        let (channel, spans) = &wanted[at];
        if spans.len() > 1 {
            let fits = |span: &Range<u64>| {
                let meets = |(other, it): &&(T, Range<u64>)| {
                    other != channel && it.start < span.end && span.start < it.end
                };
                clash(span, &Vec::from_iter(taken.iter().filter(meets).cloned()), connections)
                    .is_none()
            };
            choices[at] = spans.iter().position(fits).unwrap_or(0);
        }
        taken.extend(spans.get(choices[at]).map(|it| (channel.clone(), it.clone())));
    }
    choices
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::fixtures::seeded;

    fn id(number: u8) -> ChannelId {
        ChannelId([number; 32])
    }

    fn tune(budget: &mut Budget, number: u8, need: Need, at_ms: u64) -> bool {
        budget.set_need(id(number), Some(need), Uptime(at_ms));
        budget.take(&id(number), Uptime(at_ms))
    }

    #[test]
    fn a_booking_takes_the_place_of_the_latest_viewer_once_that_has_closed() {
        let mut budget = Budget { stated: Some(2), ..Budget::default() };
        assert!(tune(&mut budget, 1, Need::Viewer, 0) && tune(&mut budget, 2, Need::Viewer, 1));
        assert!(!tune(&mut budget, 3, Need::Viewer, 2) && !tune(&mut budget, 4, Need::Booking, 3));
        assert_eq!(budget.entitled(Uptime(3)), [(id(4), Need::Booking), (id(1), Need::Viewer)]);
        budget.give_back(&id(2), Uptime(10));
        assert!(!budget.take(&id(4), Uptime(10)) && budget.take(&id(4), Uptime(10 + COOLING_MS)));
    }

    #[test]
    fn a_connection_costs_the_weakest_need_that_has_one() {
        let (mut budget, now) = (Budget { stated: Some(2), ..Budget::default() }, Uptime(0));
        tune(&mut budget, 1, Need::Booking, 0);
        assert_eq!(budget.price(&id(3), Need::Always, now), Some(Need::Lingering));
        tune(&mut budget, 2, Need::Always, 0);
        let prices = [Need::Always, Need::Viewer].map(|it| budget.price(&id(3), it, now));
        assert_eq!(prices, [None, Some(Need::Always)]);
        assert_eq!(budget.price(&id(2), Need::Always, now), Some(Need::Lingering));
    }

    #[test]
    fn an_episode_gives_way_only_where_it_has_a_repeat_that_is_free() {
        let once = |span| Vec::from([span]);
        let wanted = [(1, vec![0..10, 20..30, 40..50]), (2, once(5..25)), (3, vec![45..55, 8..9])];
        assert_eq!(schedule(&wanted, 1), [0, 0, 0]);
        assert_eq!(schedule(&wanted[..2], 1), [2, 0]);
        assert_eq!(schedule(&wanted[..2], 2), [0, 0]);
        assert_eq!(schedule(&[(1, vec![0..10, 20..30]), (1, once(0..10))], 1), [0, 0]);
    }

    #[test]
    fn lingering_leaves_a_connection_for_the_next_channel() {
        let mut budget = Budget { stated: Some(2), ..Budget::default() };
        tune(&mut budget, 1, Need::Viewer, 0);
        budget.set_need(id(1), Some(Need::Lingering), Uptime(1));
        assert!(budget.is_entitled(&id(1), Uptime(1)) && tune(&mut budget, 2, Need::Viewer, 2));
        assert!(!budget.is_entitled(&id(1), Uptime(2)));
    }

    #[test]
    fn an_account_that_allows_fewer_than_it_says_is_found_out_by_two_channels_and_not_by_one() {
        let mut budget = Budget { stated: Some(3), ..Budget::default() };
        assert!(tune(&mut budget, 1, Need::Viewer, 0));
        for (number, at_ms) in [(2, 1000), (2, 2000), (3, 3000)] {
            assert!(tune(&mut budget, number, Need::Viewer, at_ms));
            budget.note_end(&id(number), true, Uptime(at_ms));
            budget.set_need(id(number), None, Uptime(at_ms));
        }
        assert!(!tune(&mut budget, 4, Need::Viewer, 9000));
    }

    #[test]
    fn a_limit_is_learnt_from_a_refusal_or_a_cut_and_binds_no_booking() {
        for (ended, was_refused) in [(2, true), (1, false)] {
            let mut budget = Budget::default();
            assert!(
                tune(&mut budget, 1, Need::Viewer, 0) && tune(&mut budget, 2, Need::Viewer, 9000)
            );
            budget.note_end(&id(ended), was_refused, Uptime(9100));
            assert!(!budget.take(&id(ended), Uptime(20_000)));
            assert!(tune(&mut budget, 3, Need::Booking, 20_000));
            assert!(budget.take(&id(ended), Uptime(9100 + LEARNT_MS)));
        }
    }

    /// Two channels are on, and a third is refused: first by itself, and then for a booking.
    fn refused_booking(has_room: bool) -> Budget {
        let mut budget = Budget::default();
        assert!([1, 2].iter().all(|it| tune(&mut budget, *it, Need::Always, 0)));
        for (need, at_ms) in [(Need::Always, 0), (Need::Booking, 5000)] {
            assert!(budget.is_entitled(&id(2), Uptime(at_ms)) && tune(&mut budget, 3, need, at_ms));
            budget.note_end(&id(3), true, Uptime(at_ms));
        }
        assert_eq!((budget.witness(), budget.entitled(Uptime(5000)).len()), (Some(id(1)), 3));
        budget.note_witness(has_room, Uptime(5000));
        budget
    }

    #[test]
    fn a_channel_that_is_refused_while_the_server_has_room_takes_no_other_off() {
        let mut budget = refused_booking(true);
        for at_ms in [6000, 9 * LEARNT_MS] {
            assert!(tune(&mut budget, 3, Need::Booking, at_ms));
            budget.note_end(&id(3), true, Uptime(at_ms));
            assert_eq!((budget.witness(), budget.entitled(Uptime(at_ms)).len()), (None, 3));
        }
    }

    #[test]
    fn what_is_always_on_gives_way_to_a_booking_that_is_refused_and_only_while_that_lasts() {
        let (mut budget, now) = (refused_booking(false), Uptime(5000));
        assert_eq!(budget.entitled(now), [(id(3), Need::Booking), (id(1), Need::Always)]);
        budget.set_need(id(3), Some(Need::Always), now);
        assert_eq!(budget.entitled(now).len(), 3);
    }

    #[test]
    fn a_channel_that_is_refused_with_a_connection_free_stops_nothing_else() {
        let mut budget = refused_booking(false);
        budget.give_back(&id(2), Uptime(5000));
        for at_ms in [5000 + OWN_FAULT_MS, 9 * LEARNT_MS] {
            assert!(tune(&mut budget, 3, Need::Booking, at_ms));
            budget.note_end(&id(3), true, Uptime(at_ms));
            assert_eq!(budget.entitled(Uptime(at_ms)).len(), 3);
        }
    }

    #[test]
    fn what_is_always_on_does_not_try_again_where_that_would_cut_a_booking_off() {
        let mut budget = Budget::default();
        assert!(tune(&mut budget, 1, Need::Always, 0) && tune(&mut budget, 2, Need::Booking, 9000));
        budget.note_end(&id(1), false, Uptime(9100));
        assert!(!budget.take(&id(1), Uptime(9 * LEARNT_MS)));
        budget.set_need(id(2), None, Uptime(9 * LEARNT_MS));
        assert!(budget.take(&id(1), Uptime(9 * LEARNT_MS)));
    }

    #[test]
    fn bookings_clash_only_where_enough_channels_overlap_at_once() {
        let others = [("a", 0..10), ("a", 5..12), ("b", 12..20), ("c", 15..30)];
        assert_eq!(clash(&(0..15), &others, 2), None);
        assert_eq!(clash(&(0..16), &others, 2), Some((15, vec!["b", "c"])));
        assert_eq!(clash(&(8..9), &others, 1), Some((8, vec!["a"])));
    }

    proptest! {
        #![proptest_config(seeded(64))]

        #[test]
        fn no_order_of_wishes_opens_more_than_the_limit(
            limit in 1..4u16,
            steps in prop::collection::vec((0..6u8, 0..5usize, 0..900u64), 0..80),
        ) {
            let (mut budget, mut now) = (Budget { stated: Some(limit), ..Budget::default() }, Uptime(0));
            let needs = [Need::Lingering, Need::Always, Need::Viewer, Need::Booking];
            for (number, need, wait_ms) in steps {
                now = Uptime(now.0 + wait_ms);
                budget.set_need(id(number), needs.get(need).copied(), now);
                if !budget.is_entitled(&id(number), now) {
                    budget.give_back(&id(number), now);
                }
                budget.take(&id(number), now);
                prop_assert!(budget.open() <= limit.into());
            }
        }
    }
}
