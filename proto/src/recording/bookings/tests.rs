use std::ops::Range;

use proptest::prelude::*;

use super::*;
use crate::{
    basics::signed::{SecretKey, Signed},
    fixtures::{descriptor, key, seeded},
    records::{
        episodes::{Episode, Episodes},
        guide::{Guide, Programme},
    },
};

const MINUTE: u64 = 60_000;
const DAY: u64 = 86_400_000;

fn minutes(span: &Range<u64>) -> Range<u64> {
    span.start / MINUTE..span.end / MINUTE
}

fn named(title: &str) -> Episode {
    Episode { title: title.into(), ..Episode::default() }
}

/// With a code that follows from its title, if it has one.
fn coded(title: &str) -> Episode {
    let is_known = !["", "TBA"].contains(&title);
    Episode {
        code: if is_known { format!("EP{}", title.to_lowercase()) } else { String::new() },
        ..named(title)
    }
}

/// Entries that last half an hour: each its minute and its episode's title.
fn entries(all: &[(u64, &str)]) -> Vec<(Range<u64>, (Episode, &'static str))> {
    all.iter().map(|(at, title)| (*at..at + 30, (coded(title), ""))).collect()
}

#[derive(Default)]
struct Channel {
    diary: Diary,
    guide: Guide,
    episodes: Episodes,
    takes: u8,
}

impl Channel {
    /// Replaces the guide, past and all.
    fn list(&mut self, all: &[(u64, &str)]) {
        let new = Self::listing(entries(all));
        (self.guide, self.episodes) = (new.guide, new.episodes);
    }

    /// Entries of "Quiz": each its minutes, its episode and its description.
    fn listing(all: impl IntoIterator<Item = (Range<u64>, (Episode, &'static str))>) -> Self {
        let mut channel = Self::default();
        channel.revise(0, all);
        channel
    }

    fn revise(
        &mut self,
        minute: u64,
        all: impl IntoIterator<Item = (Range<u64>, (Episode, &'static str))>,
    ) {
        let listed = all.into_iter().map(|(span, (episode, about))| {
            let (start_ms, end_ms) = (span.start * MINUTE, span.end * MINUTE);
            let (title, description) = ("Quiz".into(), about.into());
            (Programme { start_ms, end_ms, title, description }, episode)
        });
        (self.guide, self.episodes) =
            self.episodes.revised(&self.guide, listed.collect(), [0, minute * MINUTE]).unwrap();
    }

    fn book_entry(&mut self, index: usize) {
        self.book(What::programme(&self.guide.programmes()[index], &self.guide, &self.episodes));
    }

    fn note(&mut self, line: Line) {
        let note = Note::sign(&key(), &descriptor().id(), line);
        assert!(note.is_authentic(&descriptor().id()));
        self.diary.merge([note]).unwrap();
    }

    fn book(&mut self, what: What) {
        self.note(Line::Booking(Booking::new("Quiz", what, [MINUTE, 2 * MINUTE], 0).unwrap()));
    }

    fn plan(&self) -> Vec<Recording> {
        plan(&self.diary, &self.guide, &self.episodes, |_| false)
    }

    fn remove(&mut self, slot: Slot, deletes: bool, minute: u64) -> Removal {
        let removal = self.diary.next_removal(slot, deletes, minute * MINUTE);
        self.note(Line::Removal(removal));
        removal
    }

    fn step(&mut self, removal: Removal, step: Step) {
        self.note(Line::Removal(Removal { step, ..removal }));
    }

    /// A series with episodes at the minutes 60, 120 and 180, of which the first is recorded.
    fn series(keep: Option<u16>) -> (Self, Signed<Take>) {
        let mut channel = Self::listing(entries(&[(60, "a"), (120, "b"), (180, "c")]));
        channel.book(What::series("Quiz", keep, (&channel.guide, &channel.episodes), 0..0));
        let first = channel.take(60, 0, Stage::Safe);
        (channel, first)
    }

    /// The state of a take's recording, unless the take is dropped.
    fn state(&self, take: &Signed<Take>) -> Option<State> {
        let plan = self.plan();
        Some(plan.iter().find(|it| it.takes().any(|(it, _)| it == take))?.state(999 * MINUTE))
    }

    fn next(&self) -> Vec<u64> {
        let mut all = Vec::from_iter(
            self.plan().iter().filter_map(|it| Some(it.next()?.aired.start / MINUTE)),
        );
        all.sort_unstable();
        all
    }

    /// Records the broadcast at a minute, but for so many minutes at its end.
    fn take(&mut self, minute: u64, missing: u64, stage: Stage) -> Signed<Take> {
        let (plan, key) = (self.plan(), SecretKey::from_seed([self.takes; 32]));
        let airings = plan
            .iter()
            .flat_map(|it| [it.next().cloned(), it.airing()].map(|airing| Some((it, airing?))));
        let (recording, airing) =
            airings.flatten().find(|(_, it)| it.aired.start == minute * MINUTE).unwrap();
        let mut take = recording.begin(&airing, key.public(), airing.span.end);
        take.cover(std::slice::from_ref(
            &(airing.aired.start..airing.aired.end - missing * MINUTE),
        ));
        let take = key.sign(&descriptor().id(), take);
        self.takes += 1;
        self.note(Line::Take(take.clone().into(), stage));
        take
    }

    fn surplus(&self) -> Vec<Signed<Take>> {
        surplus(&self.plan()).into_iter().map(|(take, _)| take.clone()).collect()
    }
}

#[test]
fn a_programme_is_followed_where_the_guide_moves_it_and_no_other_is_taken_for_it() {
    for (title, moved, expected) in
        [("", [60, 150, 180], 150), ("", [60, 180, 2000], 120), ("b", [60, 120, 2000], 2000)]
    {
        let mut channel = Channel::default();
        channel.list(&[(60, ""), (120, title), (180, "")]);
        channel.book_entry(1);
        assert_eq!(minutes(&channel.plan()[0].next().unwrap().span), 119..152);
        channel
            .list(&moved.map(|it| (it, if it == 2000 || title.is_empty() { title } else { "a" })));
        assert_eq!(
            (channel.next(), channel.plan()[0].is_unlisted),
            (vec![expected], expected == 120)
        );
    }
}

#[test]
fn a_programme_that_opens_its_listings_is_followed_and_the_next_days_listings_move_nothing() {
    let next_day = Vec::from_iter((0..48).map(|it| (120 + it * 30, "a")));
    // The listings, those that replace them, the minute of that, and where the first programme then is.
    type Listed<'a> = &'a [(u64, &'a str)];
    let cases: [(Listed<'_>, Listed<'_>, u64, u64); 8] = [
        (&[(60, "")], &[(200, "")], 0, 200),
        (&[(60, "")], &[(200, "")], 70, 200),
        (&[(60, "TBA")], &[(200, "a")], 0, 200),
        (&[(60, "a")], &[(3000, "a")], 0, 3000),
        (&[(60, "a"), (90, "b")], &[(90, "a"), (120, "b")], 0, 90),
        (&[(60, "")], &[(1500, "")], 0, 60),
        (&[(60, "a")], &[(200, "b")], 0, 60),
        (&[(60, "a"), (90, "b")], &next_day, 0, 60),
    ];
    for (old, new, minute, due) in cases {
        let mut channel = Channel::listing(entries(old));
        channel.book_entry(0);
        channel.revise(minute, entries(new));
        assert_eq!((channel.next(), channel.plan()[0].is_unlisted), (vec![due], false), "{new:?}");
    }
}

#[test]
fn a_programme_is_followed_though_it_gains_a_number_as_it_moves() {
    let mut channel = Channel::listing([(60..90, (named("a"), "x"))]);
    channel.book_entry(0);
    channel.revise(0, [(200..230, (Episode { number: Some(4), ..named("a") }, "x"))]);
    assert_eq!(channel.next(), [200]);
}

#[test]
fn a_programme_is_followed_though_its_title_gains_a_mark_as_it_moves() {
    let mut channel = Channel::listing(entries(&[(60, "")]));
    channel.book_entry(0);
    let (start_ms, end_ms, title) = (200 * MINUTE, 230 * MINUTE, "Live: Quiz".into());
    let listed = vec![(Programme { start_ms, end_ms, title, description: "".into() }, named(""))];
    (channel.guide, channel.episodes) =
        channel.episodes.revised(&channel.guide, listed, [0, 0]).unwrap();
    assert_eq!(channel.next(), [200]);
}

#[test]
fn a_programme_that_overran_is_made_again_and_only_a_whole_take_replaces_the_first() {
    for missing in [0, 5] {
        let mut channel = Channel::listing([(60..90, (named("a"), ""))]);
        channel.book_entry(0);
        let short = channel.take(60, 0, Stage::Safe);
        channel.revise(95, [(60..92, (named("a"), ""))]);
        assert!(channel.next().is_empty(), "the padding has it");
        channel.revise(95, [(65..110, (named("a"), ""))]);
        let long = channel.take(60, missing, Stage::Safe);
        assert_eq!((minutes(&long.span), channel.next()), (59..112, vec![]));
        assert_eq!(channel.surplus(), [if missing == 0 { short } else { long }]);
    }
}

#[test]
fn a_programme_that_aired_near_its_take_is_made_again_with_that_take_in_it() {
    for (at, due) in [(80, Some(60..110)), (120, Some(60..150)), (10, Some(10..90)), (300, None)] {
        let mut channel = Channel::default();
        channel.list(&[(0, "z"), (60, "a")]);
        channel.book_entry(1);
        channel.take(60, 0, Stage::Safe);
        channel.revise(400, [(0..5, (named("z"), "")), (at..at + 30, (coded("a"), ""))]);
        assert_eq!(channel.plan()[0].next().map(|it| minutes(&it.aired)), due);
    }
}

#[test]
fn a_take_of_a_time_at_which_its_episode_did_not_air_is_no_repeat_and_does_not_count_for_keep() {
    for [old, new] in [["z", "a"], ["", ""]] {
        let mut channel = Channel::default();
        channel.list(&[(0, old), (60, new)]);
        channel.book(What::series("Quiz", Some(2), (&channel.guide, &channel.episodes), 0..0));
        let _ = [0, 60].map(|minute| channel.take(minute, 0, Stage::Safe));
        channel.list(&[(0, old), (200, new)]);
        assert_eq!(channel.next(), [200]);
        channel.take(200, 0, Stage::Safe);
        assert_eq!((channel.next(), channel.surplus()), (vec![], vec![]));
        if !new.is_empty() {
            channel.list(&[(200, new), (400, new)]);
            assert_eq!((channel.next(), channel.surplus()), (vec![], vec![]));
        }
    }
}

#[test]
fn the_last_episode_of_a_schedule_that_slipped_by_a_slot_is_recorded() {
    let mut channel = Channel::default();
    channel.list(&[(0, "a"), (30, "b")]);
    channel.book(What::series("Quiz", None, (&channel.guide, &channel.episodes), 0..0));
    let _ = [0, 30].map(|minute| channel.take(minute, 0, Stage::Safe));
    channel.list(&[(30, "a"), (60, "b")]);
    assert_eq!(channel.next(), [60]);
}

#[test]
fn a_series_skips_repeats_unless_the_first_take_has_gaps() {
    let mut channel = Channel::default();
    channel.list(&[(60, "a"), (120, "A"), (180, "b"), (240, "b"), (300, ""), (360, "")]);
    channel.book(What::series("Quiz", None, (&channel.guide, &channel.episodes), 0..0));
    assert_eq!(channel.next(), [60, 180, 300, 360]);
    let (_, partial, _) = (
        channel.take(60, 0, Stage::Safe),
        channel.take(180, 5, Stage::Safe),
        channel.take(300, 0, Stage::Safe),
    );
    assert_eq!((channel.next(), minutes(&partial.gaps[0])), (vec![240, 360], 205..210));
    let whole = channel.take(240, 0, Stage::Copied);
    assert!(channel.surplus().is_empty());
    channel.note(Line::Take(whole.into(), Stage::Safe));
    assert_eq!(channel.surplus(), [partial]);
    channel.list(&[(302, "c"), (360, "")]);
    assert_eq!(channel.next(), [360]);
}

#[test]
fn keep_drops_an_episode_only_for_a_newer_one_that_is_safe_and_as_whole() {
    let mut channel = Channel::default();
    channel.list(&[(0, "z"), (60, "a"), (120, "b"), (180, "c"), (240, "a")]);
    channel.book(What::series(
        "Quiz",
        Some(1),
        (&channel.guide, &channel.episodes),
        0..100 * MINUTE,
    ));
    assert_eq!(channel.next(), [60, 120, 180]);
    let (old, partial, new) = (
        channel.take(60, 0, Stage::Safe),
        channel.take(120, 5, Stage::Safe),
        channel.take(180, 0, Stage::Copied),
    );
    assert!(channel.surplus().is_empty());
    channel.note(Line::Take(new.into(), Stage::Safe));
    assert!(
        channel.surplus().len() == 2
            && [&old, &partial].iter().all(|it| channel.surplus().contains(it))
    );
    channel.note(Line::Take(old.into(), Stage::Dropped));
    assert!(channel.next().is_empty());
}

#[test]
fn keep_counts_the_halves_of_a_split_film_as_one_episode() {
    let mut channel = Channel::default();
    channel.list(&[(0, "z"), (60, "a"), (95, "a"), (200, "b"), (235, "b")]);
    channel.book(What::series(
        "Quiz",
        Some(1),
        (&channel.guide, &channel.episodes),
        0..130 * MINUTE,
    ));
    assert_eq!(channel.next(), [60, 200]);
    let old = channel.take(60, 0, Stage::Safe);
    assert_eq!((minutes(&old.aired), channel.surplus()), (60..125, vec![]));
    channel.take(200, 0, Stage::Safe);
    assert_eq!(channel.surplus(), [old]);
}

#[test]
fn either_half_books_a_split_broadcast_whole_and_other_neighbours_stay_apart() {
    let film = Episode { categories: vec!["Spielfilm".into()], ..Episode::default() };
    let news = Episode { categories: vec!["News".into()], ..Episode::default() };
    let second_part = Episode { part: Some(2), ..named("a") };
    // The minutes of the first and of the pause, and each one's episode and description.
    let cases = [
        ([60, 5], [(named(""), "x"), (named(""), "x")], true),
        ([30, 5], [(film.clone(), "x"), (film.clone(), "The rest")], true),
        ([60, 30], [(named("a"), "x"), (named("a"), "x")], true),
        ([90, 35], [(named("a"), "x"), (second_part, "y")], true),
        ([30, 5], [(named("Part 1"), "x"), (named("Part 2"), "y")], true),
        ([30, 5], [(named("(1/2)"), "x"), (named("(2/2)"), "y")], true),
        ([30, 5], [(named("Alien (1)"), "x"), (named("Alien (2)"), "y")], true),
        ([30, 5], [(named("Alien"), "x"), (named("Alien - Teil II"), "y")], true),
        ([30, 5], [(named("a, part 1 of 2"), "x"), (named("a, part 2 of 2"), "y")], true),
        ([30, 5], [(film.clone(), "x"), (named(""), "")], true),
        ([60, 5], [(named("a"), "x"), (named(""), "")], true),
        ([60, 30], [(film.clone(), "x"), (named("Continued"), "")], true),
        ([60, 30], [(named("a"), "x"), (named("a (cont.)"), "x")], true),
        ([60, 30], [(named("1ère partie"), "x"), (named("2ème partie"), "y")], true),
        ([60, 30], [(named("a"), "x"), (named(""), "")], true),
        ([15, 5], [(named("a"), "x"), (named("a"), "x")], true),
        ([50, 50], [(film.clone(), "x"), (film.clone(), "x")], true),
        ([60, 5], [(named("Episode 1"), "x"), (named("Episode 2"), "x")], false),
        ([60, 5], [(named("(1/6)"), "x"), (named("(2/6)"), "x")], false),
        ([60, 5], [(named("a (1)"), "x"), (named("b (2)"), "x")], false),
        ([55, 5], [(news.clone(), "x"), (news, "x")], false),
        ([60, 5], [(named(""), "x"), (named(""), "y")], false),
        ([60, 30], [(named(""), "x"), (named(""), "x")], false),
        ([25, 5], [(named(""), ""), (named(""), "")], false),
        ([50, 30], [(named("a"), "x"), (named("a"), "x")], false),
        ([60, 5], [(named("a"), "x"), (named("b"), "x")], false),
        ([120, 70], [(film.clone(), "x"), (film, "x")], false),
    ];
    for ([length, pause], facts, is_one) in cases {
        let spans = [0..length, length + pause..length + pause + 50];
        for (index, own) in spans.iter().enumerate() {
            let mut channel = Channel::listing(spans.clone().into_iter().zip(facts.clone()));
            channel.book_entry(index);
            let due = if is_one { 0..spans[1].end } else { own.clone() };
            assert_eq!(minutes(&channel.plan()[0].next().unwrap().aired), due, "{facts:?}");
        }
    }
}

#[test]
fn a_series_takes_each_hourly_edition_and_a_new_part_after_a_repeated_one() {
    let hourly = (0..4).map(|hour| (hour * 60..hour * 60 + 55, (named(""), "x")));
    let parts = [(0..50, "Part 1"), (300..350, "Part 1"), (355..400, "Part 2")];
    let parts = parts.map(|(span, title)| (span, (named(title), "")));
    let headlines = Episode { categories: vec!["News".into()], ..named("Headlines") };
    let news = (0..3).map(|hour| (hour * 60..hour * 60 + 45, (headlines.clone(), "x")));
    let unnamed = [0..50, 300..350].map(|span| (span, (named("TBA"), "x")));
    for (mut channel, due) in [
        (Channel::listing(hourly), &[0, 60, 120, 180][..]),
        (Channel::listing(news), &[0, 60, 120]),
        (Channel::listing(unnamed), &[0, 300]),
        (Channel::listing(parts), &[0, 300]),
    ] {
        channel.book(What::series("Quiz", None, (&channel.guide, &channel.episodes), 0..0));
        assert_eq!(channel.next(), due);
    }
}

#[test]
fn video_is_held_until_a_take_is_safe_and_a_cancelled_booking_keeps_what_it_has() {
    let mut channel = Channel::default();
    channel.book(What::Time(60 * MINUTE..90 * MINUTE));
    let at = |channel: &Channel, minute| {
        let it = &channel.plan()[0];
        (it.state(minute * MINUTE), it.hold_ms(minute * MINUTE, |_| false).map(|it| it / MINUTE))
    };
    assert_eq!(
        [at(&channel, 0), at(&channel, 99_999)],
        [(State::Waiting, Some(58)), (State::Recording, Some(58))]
    );
    let lost = channel.take(60, 0, Stage::Made);
    let take = channel.take(60, 0, Stage::Copied);
    assert_eq!(
        [at(&channel, 999), at(&channel, 99_999)],
        [(State::Done, Some(58)), (State::Done, None)]
    );
    channel.note(Line::Take(take.clone().into(), Stage::Safe));
    channel.note(Line::Cancel { slot: take.slot, at_ms: 0, deletes: false });
    assert_eq!((at(&channel, 999), channel.surplus()), ((State::Done, None), vec![lost]));
    channel.note(Line::Cancel { slot: take.slot, at_ms: 0, deletes: true });
    assert_eq!(channel.surplus().len(), 2);
}

#[test]
fn a_take_passes_only_with_the_signature_of_its_own_item() {
    let (mut channel, id) = (Channel::default(), descriptor().id());
    channel.book(What::Time(0..MINUTE));
    let forged = key().sign(&id, (*channel.take(0, 0, Stage::Made)).clone());
    assert!(!Note::sign(&key(), &id, Line::Take(forged.into(), Stage::Dropped)).is_authentic(&id));
}

#[test]
fn a_deleted_take_stays_until_its_removal_is_final_and_the_latest_word_wins_whatever_the_clocks() {
    let (mut channel, take) = Channel::series(None);
    let first = channel.remove(take.slot, true, 999_999);
    assert_eq!((channel.state(&take), channel.surplus()), (Some(State::Deleted), vec![]));
    channel.step(first, Step::Restored);
    channel.step(first, Step::Final);
    assert_eq!(channel.state(&take), Some(State::Done), "a member that was cut off ends nothing");
    let second = channel.remove(take.slot, true, 0);
    assert_eq!(channel.state(&take), Some(State::Deleted));
    channel.step(second, Step::Final);
    assert_eq!((channel.state(&take), channel.next()), (None, vec![120, 180]));
    assert!(channel.plan().iter().flat_map(Recording::dropped).eq([&take]));
}

#[test]
fn a_cancelled_series_keeps_what_has_been_on_and_a_restored_one_records_the_rest() {
    for (step, due) in [(Step::Restored, vec![120, 180]), (Step::Final, vec![])] {
        let (mut channel, first) = Channel::series(Some(1));
        let removal = channel.remove(first.slot.whole(), false, 130);
        assert_eq!(channel.next(), [120]);
        let second = channel.take(120, 0, Stage::Safe);
        assert_eq!((minutes(&second.span), channel.state(&second)), (119..130, Some(State::Done)));
        channel.step(removal, step);
        assert_eq!((channel.state(&second), channel.next()), (Some(State::Done), due));
        assert_eq!((channel.state(&first), channel.surplus()), (Some(State::Done), vec![]));
    }
}

#[test]
fn a_series_that_is_booked_again_gets_the_new_options_and_keeps_its_episodes() {
    let (mut channel, first) = Channel::series(None);
    let what = What::Series { title: "Quiz".into(), from_ms: 0, keep: Some(1) };
    for after_ms in [9 * MINUTE, 5 * MINUTE] {
        let options = Booking::new("Quiz", what.clone(), [0, after_ms], 7).unwrap();
        let amendment = channel.diary.next_amendment(first.slot.whole(), options);
        channel.note(Line::Amendment(amendment));
    }
    assert_eq!(channel.next(), [120, 180]);
    assert_eq!(minutes(&channel.take(120, 0, Stage::Safe).span), 120..155);
    assert_eq!(channel.surplus(), [first]);
}

#[test]
fn a_cancellation_by_a_clock_that_is_behind_takes_no_episode_and_outlasts_a_restored_deletion() {
    let (mut channel, take) = Channel::series(None);
    let cancellation = channel.remove(take.slot.whole(), false, 0);
    channel.step(cancellation, Step::Final);
    let deletion = channel.remove(take.slot.whole(), true, 100);
    channel.step(deletion, Step::Restored);
    assert_eq!((channel.state(&take), channel.next()), (Some(State::Done), vec![]));
}

#[test]
fn a_deleted_episode_neither_pushes_another_out_nor_is_pushed_out() {
    for is_newer in [false, true] {
        let (mut channel, old) = Channel::series(Some(1));
        let new = channel.take(120, 0, Stage::Safe);
        channel.remove(if is_newer { new.slot } else { old.slot }, true, 160);
        assert_eq!(channel.surplus(), []);
    }
}

#[test]
fn a_removal_is_news_once_and_is_due_after_7_days_of_running_whatever_its_time() {
    let ((mut channel, take), mut countdowns) = (Channel::series(None), Countdowns::default());
    let removal = channel.remove(take.slot, true, 100);
    assert_eq!(countdowns.advance(&channel.diary, 9 * DAY).len(), 1);
    assert_eq!(countdowns.advance(&channel.diary, 7 * DAY - 1), []);
    assert_eq!(countdowns.due(&channel.diary), []);
    assert_eq!(countdowns.until_ms(&removal, 999 * DAY), 999 * DAY + 1);
    countdowns.advance(&channel.diary, 1);
    assert_eq!(countdowns.due(&channel.diary), [Removal { step: Step::Final, ..removal }]);
}

#[test]
fn a_diary_forgets_an_old_booking_and_its_takes_with_their_removal() {
    let (mut channel, take) = Channel::series(None);
    let removal = channel.remove(take.slot.whole(), true, 100);
    channel.step(removal, Step::Final);
    let other = |number: u64| Removal {
        slot: Slot { booking: take.slot.booking.wrapping_add(1 + number), episode: 0 },
        at_ms: removal.at_ms + 1,
        step: Step::Final,
        ..removal
    };
    let note = |it| Note::sign(&key(), &descriptor().id(), Line::Removal(other(it)));
    channel.diary.merge((0..19_999).map(note)).unwrap();
    assert!(!channel.plan().is_empty());
    channel.diary.merge([note(19_999)]).unwrap();
    assert_eq!((channel.plan().len(), channel.diary.notes().count()), (0, 20_000));
}

#[test]
fn a_half_hourly_series_runs_for_ten_years_and_a_full_diary_says_so() {
    let (mut channel, take) = Channel::series(None);
    let (key, id) = (key(), descriptor().id());
    let note = |number: u64| {
        let slot = Slot { episode: 2 * 1_800_000 * (1000 + number) + 2, ..take.slot };
        Note::sign(
            &key,
            &id,
            Line::Take(key.sign(&id, Take { slot, ..(*take).clone() }).into(), Stage::Safe),
        )
    };
    channel.diary.merge((0..175_320).map(note)).unwrap();
    assert!(
        channel.diary.has_room()
            && channel.plan().iter().filter_map(Recording::result).count() > 175_320
    );

    let (mut other, mut page) = (Diary::default(), Some(0));
    while let Some(from) = page {
        let notes;
        (notes, page) = channel.diary.notes_unlike(&other.page_digests(), from);
        assert!(crate::basics::codec::encode(&notes).len() < crate::basics::limits::RESPONSE_BYTES);
        other.merge(notes).unwrap();
    }
    assert_eq!(other.digest(), channel.diary.digest());

    let refused =
        (175_320..).map(note).find(|it| channel.diary.merge([it.clone()]).is_err()).unwrap();
    assert!(!channel.diary.has_room() && channel.diary.is_news(&refused));
}

#[test]
fn the_booking_of_an_ended_author_keeps_its_takes_and_another_member_can_book_the_same() {
    let (mut channel, take) = Channel::series(Some(1));
    channel.take(120, 0, Stage::Safe);
    let note =
        channel.diary.notes().find(|it| matches!(it.line, Line::Booking(_))).unwrap().clone();
    let plan = |it: &Channel| plan(&it.diary, &it.guide, &it.episodes, |it| *it == note.author);
    let ended = plan(&channel);
    assert!(
        ended.iter().all(|it| it.next().is_none() && !it.is_booked) && surplus(&ended).is_empty()
    );
    assert!(ended.iter().any(|it| it.result() == Some(&take)));
    let other = SecretKey::from_seed([99; 32]);
    channel.diary.merge([Note::sign(&other, &descriptor().id(), note.line.clone())]).unwrap();
    assert_eq!(plan(&channel).iter().filter_map(Recording::next).count(), 1);
}

proptest! {
    #![proptest_config(seeded(16))]

    #[test]
    fn diaries_agree_in_whatever_order_notes_come(order in Just(Vec::from_iter(0..18usize)).prop_shuffle()) {
        let mut channel = Channel::default();
        channel.book(What::Time(0..MINUTE));
        let mut lines = vec![channel.diary.notes().next().unwrap().line.clone()];
        let takes = [(); 2].map(|()| channel.take(0, 0, Stage::Made));
        lines.extend(takes.iter().flat_map(|it| [Stage::Made, Stage::Safe].map(|stage| Line::Take(it.clone().into(), stage))));
        lines.push(Line::Cancel { slot: takes[0].slot, at_ms: 0, deletes: false });
        let removal = channel.diary.next_removal(takes[0].slot, true, 0);
        lines.extend([removal, Removal { step: Step::Restored, ..removal }, Removal { serial: 1, ..removal }].map(Line::Removal));
        let note = |at: usize| Note::sign(&SecretKey::from_seed([at as u8 / 9; 32]), &descriptor().id(), lines[at % 9].clone());
        let [mut one, mut other] = [(); 2].map(|()| Diary::default());
        one.merge((0..18).map(note)).unwrap();
        other.merge(order.into_iter().map(note)).unwrap();
        prop_assert!(one.notes().eq(other.notes()) && one.digest() == other.digest() && one.notes().count() == 6);
    }
}
