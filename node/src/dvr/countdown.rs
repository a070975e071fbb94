//! Logs who has cancelled, deleted or restored a recording, and makes a removal final when its time is up.

use std::{sync::Arc, time::Duration};

use hindcast_proto::{
    basics::id::NodeId,
    recording::bookings::{Line, Removal, Step},
};

use super::scribe::Scribe;
use crate::{
    base::clock::{Stopwatch, since, uptime},
    channel::Channel,
    net,
};

/// Short enough for a [`Stopwatch`].
const TICK: Duration = Duration::from_secs(2);
/// What a restart loses of the count only makes the wait longer.
const SAVE_MS: u64 = 300_000;

fn log(channel: &Channel, removal: Removal, author: &NodeId) {
    let (recordings, id, by) = (channel.recordings(), removal.slot.id(), net::peer_id(author));
    let title = recordings.iter().find(|it| removal.slot.span().contains(&it.slot));
    let (channel, recording) = (&channel.name, title.map_or("", |it| &it.title));
    let verb = if removal.deletes { "deleted" } else { "cancelled" };
    match removal.step {
        Step::Restorable => tracing::warn!(
            channel,
            recording,
            "was {verb} by {by}; `hindcast recordings --restore {id}` undoes that for 7 days"
        ),
        Step::Final => tracing::info!(channel, recording, id, "was purged by {by}"),
        Step::Restored => tracing::info!(channel, recording, id, "was restored by {by}"),
    }
}

/// The diary is loaded by now.
pub(super) async fn run(channel: &Arc<Channel>, scribe: &Scribe) {
    let (mut changes, mut running) = (channel.watch_recordings(), Stopwatch::start());
    let mut saved_at = uptime();
    channel.load_countdowns().await;
    loop {
        changes.mark_unchanged();
        let (news, due, is_counting) = channel.with_countdowns(|all, diary| {
            let is_counting = diary.removals().any(|(it, _)| it.step == Step::Restorable);
            (all.advance(diary, running.lap_ms()), all.due(diary), is_counting)
        });
        news.iter().for_each(|(removal, author)| log(channel, *removal, author));
        if !news.is_empty() || is_counting && since(saved_at) > SAVE_MS {
            channel.save_countdowns().await;
            saved_at = uptime();
        }
        if !due.is_empty() && channel.gate.check_own_recording(&channel.name).is_ok() {
            // Another member may have restored it.
            channel.confer().await;
            for removal in channel.with_countdowns(|all, diary| all.due(diary)) {
                // A diary that could not be saved is saved again by the keeper, which warns.
                let _ = scribe.write(channel, Line::Removal(removal)).await;
            }
        }
        let pause = if is_counting { TICK } else { Duration::MAX };
        let _ = tokio::time::timeout(pause, changes.changed()).await;
    }
}
