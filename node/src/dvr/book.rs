//! Takes bookings from users.

use std::{collections::BTreeSet, sync::Arc};

use derive_new::new;

use hindcast_proto::{
    recording::bookings::{self, Booking, Diary, Line, Removal, Slot, Step, What},
    records::guide::{Guide, Programme},
};

use super::{report::describe, scribe::Scribe};
use crate::{
    api,
    base::{
        clock::spell,
        error::{Error, Result},
    },
    channel::Channel,
    membership::Channels,
    replay,
};

const TITLES: usize = 12;
const CLASHES: usize = 5;

#[derive(new)]
pub(crate) struct Desk {
    pub(super) channels: Arc<Channels>,
    pub(super) scribe: Arc<Scribe>,
}

fn invalid<T>(why: &str) -> Result<T> {
    Err(Error::Invalid(why.into()))
}

/// The broadcast of a title that is nearest to a time. With no time, it is the one that is on, or
/// else the next, or else the last.
fn broadcast<'a>(
    guide: &'a Guide,
    (name, title): (&str, &str),
    at_ms: Option<u64>,
    now_ms: u64,
) -> Result<&'a Programme> {
    let Some(found) = guide.find(title, now_ms).filter(|_| !title.trim().is_empty()) else {
        let mut titles: Vec<&str> = guide.programmes().iter().map(|it| &*it.title).collect();
        let fits = |other: &&str| other.to_lowercase().contains(&title.trim().to_lowercase());
        let fault = if titles.iter().any(fits) { "several programmes" } else { "no programme" };
        titles.retain(fits);
        titles.sort_unstable();
        titles.dedup();
        let some: String = titles.iter().take(TITLES).map(|it| format!(", \"{it}\"")).collect();
        let advice = if guide.programmes().is_empty() {
            "it has no guide, so give --at and --for"
        } else {
            "`hindcast guide` lists all"
        };
        return Err(Error::NotFound(format!(
            "\"{}\" fits {fault} of `{name}`{some}; {advice}",
            title.escape_debug()
        )));
    };
    let mut all = guide
        .programmes()
        .iter()
        .filter(|it| it.title.to_lowercase() == found.title.to_lowercase());
    let chosen = match at_ms {
        Some(at_ms) => all.min_by_key(|it| {
            it.start_ms.saturating_sub(at_ms).max((at_ms + 1).saturating_sub(it.end_ms))
        }),
        None => all.find(|it| it.end_ms > now_ms),
    };
    Ok(chosen.unwrap_or(found))
}

fn booking(channel: &Channel, request: &api::NewRecording) -> Result<Booking> {
    let state = channel.state();
    let (now_ms, (guide, episodes)) = (state.now_ms(), channel.programmes());
    let (oldest_ms, window) =
        (state.recorded().map_or(now_ms, |it| it.start), replay::window(&state));
    drop(state);
    let (guide, episodes) = (
        guide.map(|it| (**it).clone()).unwrap_or_default(),
        episodes.map(|it| (**it).clone()).unwrap_or_default(),
    );
    let at_ms = request
        .at_ms
        .map(|it| it.min(hindcast_proto::basics::limits::TIME_MS))
        .or(request.ago_ms.map(|it| now_ms.saturating_sub(it)));
    let (title, what) = match (&request.programme, request.for_ms) {
        _ if request.keep.is_some() && !request.series => {
            return invalid("--keep goes with --series");
        }
        (None, _) if request.series => return invalid("--series goes with --programme"),
        (None, None) => {
            return invalid("give a time with --at and --for, or a title with --programme");
        }
        (Some(_), Some(_)) => {
            return invalid("a programme has its own length; add to it with --after");
        }
        (None, Some(length_ms)) => {
            let start_ms = at_ms.unwrap_or(now_ms);
            (
                format!("{} {}", channel.name, spell(start_ms)),
                What::Time(start_ms..start_ms.saturating_add(length_ms)),
            )
        }
        (Some(title), None) => {
            let it = broadcast(&guide, (&channel.name, title), at_ms, now_ms)?;
            let what = match request.series {
                true => {
                    What::series(&it.title, request.keep, (&guide, &episodes), oldest_ms..now_ms)
                }
                false => What::programme(it, &guide, &episodes),
            };
            (it.title.clone(), what)
        }
    };
    if let What::Time(aired) | What::Programme { aired, .. } = &what
        && aired.end <= oldest_ms.min(now_ms)
        && !aired.is_empty()
    {
        return Err(Error::NotFound(format!(
            "that ended at {}, and {window}; for a time to come, give its day too, as in \"tomorrow 20:15\"",
            spell(aired.end)
        )));
    }
    Ok(Booking::new(
        request.title.as_ref().unwrap_or(&title),
        what,
        [request.before_ms, request.after_ms],
        now_ms,
    )?)
}

/// The booking that asks for the same, if there is one that stands. A series that was cancelled counts too,
/// and comes with its cancellation, as it knows which episodes have been recorded.
fn twin(channel: &Channel, new: &Booking) -> Option<(Booking, Option<Removal>)> {
    let is_same = |old: &Booking| match (&old.what, &new.what) {
        (What::Series { .. }, _) => old.what.is_series_of(&new.what),
        (
            What::Programme { title, aired, .. },
            What::Programme { title: other, aired: times, .. },
        ) => {
            (title, aired) == (other, times)
                && (&old.title, old.padding_ms) == (&new.title, new.padding_ms)
        }
        (what, other) => (what, &old.title, old.padding_ms) == (other, &new.title, new.padding_ms),
    };
    let recordings = channel.recordings();
    channel.with_diary(|diary| {
        let found = |old: &Booking| {
            let own = recordings.iter().find(|it| it.slot == old.slot())?;
            let removals = diary
                .removals()
                .map(|(it, _)| it)
                .filter(|it| it.slot == own.slot && it.step != Step::Restored);
            match Vec::from_iter(removals)[..] {
                [] if own.is_booked && !own.is_gone() => Some((old.clone(), None)),
                [it] if !it.deletes && old.what.is_series_of(&new.what) => {
                    Some((old.clone(), Some(it)))
                }
                _ => None,
            }
        };
        let bookings = diary
            .notes()
            .filter_map(|it| if let Line::Booking(old) = &it.line { Some(old) } else { None });
        bookings
            .filter(|it| is_same(it))
            .filter_map(found)
            .min_by_key(|(_, removal)| removal.is_some())
    })
}

/// The episodes of a series that it would lose at once if it kept so many.
fn pushed_out(channel: &Channel, series: Slot, keep: Option<u16>) -> Vec<Slot> {
    let mut episodes =
        Vec::from_iter(channel.recordings().iter().filter(|it| it.slot.whole() == series).cloned());
    episodes.iter_mut().for_each(|it| it.keep = keep);
    let surplus = bookings::surplus(&episodes).into_iter();
    let for_others = surplus.filter(|(take, heirs)| heirs.iter().any(|it| it.slot != take.slot));
    BTreeSet::from_iter(for_others.map(|(take, _)| take.slot)).into_iter().collect()
}

impl Desk {
    /// Gives a series the options of a new booking. Returns what the user should know.
    async fn amend(&self, channel: &Arc<Channel>, old: &Booking, new: Booking) -> Result<String> {
        let options = |it: &Booking| (it.title.clone(), it.padding_ms, it.keep());
        if channel.with_diary(|diary| options(diary.options(old)) == options(&new)) {
            return Ok("that was booked already".into());
        }
        // A slip in --keep must not destroy episodes, so those are deleted as by hand.
        let (lost, now_ms) =
            (pushed_out(channel, old.slot(), new.keep()), channel.state().now_ms());
        for slot in &lost {
            let removal = channel.with_diary(|diary| diary.next_removal(*slot, true, now_ms));
            self.scribe.write(channel, Line::Removal(removal)).await?;
        }
        let amendment = channel.with_diary(|diary| diary.next_amendment(old.slot(), new));
        self.scribe.write(channel, Line::Amendment(amendment)).await?;
        let changed = "that series was booked already, and has these options now";
        Ok(match lost.len() {
            0 => changed.into(),
            count => format!(
                "{changed}; --keep has deleted {count} of its episodes, which can be restored for 7 days"
            ),
        })
    }

    /// Returns once the other recorders that answer have it on disk. Other channels are named only if `may_know`.
    pub(crate) async fn book(
        &self,
        channel: &Arc<Channel>,
        request: &api::NewRecording,
        may_know: bool,
    ) -> Result<api::Recording> {
        channel.gate.check_own_recording(&channel.name)?;
        channel.confer().await;
        channel.learn(0..u64::MAX).await;
        let (new, mut notices) = (booking(channel, request)?, Vec::new());
        let booking = match twin(channel, &new) {
            Some((old, cancellation)) => {
                notices.push(match old.what {
                    What::Series { .. } => self.amend(channel, &old, new).await?,
                    _ => "that was booked already".into(),
                });
                if let Some(removal) = cancellation {
                    self.scribe
                        .write(channel, Line::Removal(Removal { step: Step::Restored, ..removal }))
                        .await?;
                    notices.push(
                        "it was cancelled, and now goes on with the episodes that it has".into(),
                    );
                }
                old
            }
            None if !channel.with_diary(Diary::has_room) => {
                return Err(Error::Conflict(format!(
                    "`{}` has as many recordings as a channel can; delete some with `hindcast recordings --delete` and `--purge`",
                    channel.name
                )));
            }
            None => new,
        };
        let slot = booking.slot();
        if self.scribe.write(channel, Line::Booking(booking)).await? == 0 {
            notices.push("only this node has the booking so far, as no other recorder of the channel has answered".into());
        }
        self.take_repeats();
        let (recordings, now_ms) = (channel.recordings(), channel.state().now_ms());
        let own = || recordings.iter().filter(|it| it.slot.booking == slot.booking);
        let next = own()
            .filter_map(|it| Some((it.airing()?.span, it)))
            .min_by_key(|(span, _)| (span.end <= now_ms, span.start.abs_diff(now_ms)));
        let shown = next
            .map(|(_, it)| it)
            .or(own().next())
            .map(|it| describe(channel, it))
            .unwrap_or_default();
        notices.extend(shown.notices.iter().cloned());
        notices.extend(
            own().filter_map(|it| self.clash(channel, &it.next()?.span, may_know)).take(CLASHES),
        );
        if own().any(|it| it.is_series_open || it.next().is_some_and(|it| it.span.end > now_ms)) {
            notices.extend(match channel.source_count() {
                0 => Some(format!("`{}` has no source, so it is recorded only if one runs by then", channel.name)),
                1 => Some(format!(
                    "`{}` has one source, so it is recorded only if that machine runs; another that joins a link from `hindcast invite --source` stands by",
                    channel.name
                )),
                _ => None,
            });
        }
        Ok(api::Recording { id: slot.id(), notices, ..shown })
    }
}
