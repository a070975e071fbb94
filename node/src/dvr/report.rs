//! Describes recordings for the API.

use std::sync::Arc;

use hindcast_proto::{
    basics::units::Length,
    recording::bookings::{Diary, Full, Recording, Stage, State},
};

use crate::{api, base::clock::spell, channel::Channel, net};

/// A recording that holds the window open for this long after its end is worth a word.
const OVERDUE_MS: u64 = 600_000;

pub(crate) fn describe(channel: &Channel, recording: &Recording) -> api::Recording {
    let (removed, now_ms) = (recording.removed.as_ref(), channel.state().now_ms());
    let undoable = removed.or(recording.stopped.as_ref());
    let airing = recording.airing().or(removed.and_then(|it| it.airing.clone()));
    let state = recording.state(now_ms);
    let result = recording
        .result()
        .filter(|_| matches!(state, State::Done | State::Partial | State::Failed));
    let gaps = result
        .iter()
        .flat_map(|it| &it.gaps)
        .map(|it| api::Gap { start_ms: it.start, end_ms: it.end });
    let (span, episode) = airing.map(|it| (it.span, it.episode)).unwrap_or_default();
    api::Recording {
        id: recording.slot.id(),
        booking: recording.slot.whole().id(),
        title: recording.title.clone(),
        episode,
        channel: channel.name.clone(),
        channel_id: channel.id.to_string(),
        start_ms: span.start,
        end_ms: span.end,
        state: match state {
            State::Waiting => "waiting",
            State::Recording => "recording",
            State::Done => "done",
            State::Partial => "partial",
            State::Failed => "failed",
            State::Cancelled => "cancelled",
            State::Deleted => "deleted",
        }
        .into(),
        series: recording.is_series_open,
        keep: recording.keep,
        before_ms: recording.padding_ms[0],
        after_ms: recording.padding_ms[1],
        item: result.filter(|it| it.failure.is_none()).map(|it| it.item().to_string()),
        safe: recording.takes().any(|(take, stage)| {
            Some(take) == result
                && take.failure.is_none()
                && stage == Stage::Safe
                && channel.is_safe(&take.item())
        }),
        gaps: gaps.collect(),
        problem: result.and_then(|it| it.failure.clone()),
        removed_by: undoable.map(|it| net::peer_id(&it.by).to_string()),
        restorable_until_ms: undoable
            .map(|it| channel.with_countdowns(|all, _| all.until_ms(&it.removal, now_ms))),
        notices: if removed.is_some() { Vec::new() } else { notices(channel, recording, state) },
    }
}

fn notices(channel: &Channel, recording: &Recording, state: State) -> Vec<String> {
    let mut all = Vec::new();
    all.extend(
        recording
            .stopped
            .as_ref()
            .map(|_| "it was cancelled while it was on, and keeps what had been on".into()),
    );
    if recording.next().is_some() && channel.has_unstored_notes() {
        all.push("this node's disk has failed, so the newest bookings are not stored here".into());
    }
    let mut repeats =
        recording.repeats().filter(|_| !matches!(state, State::Partial | State::Failed));
    if let Some(first_ms) = repeats.next() {
        let more =
            Some(repeats.count()).filter(|it| *it > 0).map(|count| format!(", and {count} more"));
        all.push(match (spell(first_ms), recording.slot.episode) {
            (time, 0) => format!("the guide now has it at {time}; book it again to record that"),
            (time, _) if first_ms < recording.not_before_ms => {
                format!("its broadcast at {time} clashes with other bookings, so this repeat is recorded")
            }
            (time, _) => format!("its repeat at {time} is skipped{}", more.unwrap_or_default()),
        });
    }
    if recording.next().is_some() && !channel.with_diary(Diary::has_room) {
        all.push(Full.to_string());
    }
    let now_ms = channel.state().now_ms();
    if recording.next().is_some_and(|it| it.aired.end > now_ms) {
        if recording.is_unlisted {
            all.push("the guide no longer has it, so the time that was booked is recorded".into());
        }
        let listing = channel.state().listing();
        let is_due = recording.next().is_some_and(|it| it.aired.start < now_ms);
        if !listing.live && (is_due || !listing.terms.is_some_and(|it| it.is_on_demand)) {
            let lack = match channel.has_feed() && listing.recorded.is_none() {
                true => "is still waiting for the first video from its feed",
                false => "is off air, and needs a source with its feed by then",
            };
            all.push(format!("`{}` {lack}", channel.name));
        }
    }
    all
}

/// By their start. A series is listed by its episodes, or by itself while it has none or can
/// be restored.
pub(super) fn recordings(channels: &[Arc<Channel>]) -> Vec<api::Recording> {
    let mut all = Vec::new();
    for channel in channels {
        for booking in
            channel.recordings().chunk_by(|one, other| one.slot.booking == other.slot.booking)
        {
            let is_listed = |it: &&Recording| {
                it.airing().is_some()
                    || it.removed.as_ref().is_some_and(|own| own.removal.slot == it.slot)
            };
            let listed: Vec<_> = booking.iter().filter(is_listed).collect();
            let series = booking.first().filter(|it| it.is_series_open && listed.is_empty());
            all.extend(listed.into_iter().chain(series).map(|it| describe(channel, it)));
        }
    }
    all.sort_by(|one, other| (one.start_ms, &one.id).cmp(&(other.start_ms, &other.id)));
    all
}

/// Says which recording keeps video beyond the window, long after it has ended.
pub(crate) fn warnings(channel: &Channel) -> Option<String> {
    let (recordings, state) = (channel.recordings(), channel.state());
    let (now_ms, hold_ms) = (state.time_ms(), state.hold_ms()?);
    let extra_ms = now_ms.saturating_sub(hold_ms).checked_sub(state.settings().window_ms)?;
    let is_holding = |it: &&Recording| {
        it.hold_ms(now_ms, |take| state.has_more_than(take)) == Some(hold_ms)
            && it.airing().is_some_and(|it| it.span.end + OVERDUE_MS < now_ms)
    };
    recordings.iter().find(is_holding).map(|it| {
        format!(
            "{} more than the window is kept until the recording \"{}\" is whole and has its copies; bring the other recorders \
             back or give them room, or give it up with `hindcast recordings --delete {}` and then `--purge`",
            Length(extra_ms).rounded(),
            it.title,
            it.slot.id()
        )
    })
}
