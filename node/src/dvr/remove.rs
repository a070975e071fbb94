//! Cancels and deletes recordings for users, and undoes that or makes it final.

use hindcast_proto::recording::bookings::{Line, Removal, Slot, State, Step};

use super::{
    book::Desk,
    find::{Found, find},
    report::describe,
};
use crate::{
    api,
    base::error::{Error, Result},
    channel::Channel,
};

fn conflict<T>(why: impl Into<String>) -> Result<T> {
    Err(Error::Conflict(why.into()))
}

/// The removal of just that slot which can be undone: its deletion, or else its cancellation.
fn restorable(channel: &Channel, slot: Slot) -> Option<Removal> {
    channel.with_diary(|diary| {
        let all = diary.removals().map(|(removal, _)| removal);
        all.filter(|it| it.slot == slot && it.step == Step::Restorable).max_by_key(|it| it.deletes)
    })
}

impl Desk {
    /// A recording that this node may change, as the other recorders have it now.
    async fn latest(&self, id: &str) -> Result<Found> {
        let Found { channel, .. } = find(&self.channels.joined(), id)?;
        channel.gate.check_own_recording(&channel.name)?;
        channel.confer().await;
        find(&[channel], id)
    }

    async fn write(&self, found: Found, removal: Removal) -> Result<api::Recording> {
        let Found { channel, recording: old, .. } = found;
        let told = self.scribe.write(&channel, Line::Removal(removal)).await?;
        let recordings = channel.recordings();
        let new = recordings.iter().find(|it| it.slot == old.slot).unwrap_or(&old);
        let mut shown = describe(&channel, new);
        if new.is_gone() {
            shown = api::Recording { restorable_until_ms: None, ..describe(&channel, &old) };
        }
        if told == 0 && channel.state().roster().absent().next().is_some() {
            shown.notices.push("no other recorder has answered, so they hear of it later".into());
        }
        let is_series = old.is_series_open || new.is_series_open || old.slot.episode != 0;
        Ok(api::Recording { id: removal.slot.id(), series: is_series, ..shown })
    }

    pub(crate) fn channel_of(&self, id: &str) -> Result<std::sync::Arc<Channel>> {
        find(&self.channels.joined(), id).map(|it| it.channel)
    }

    /// Ends a booking, or skips one episode. With `deletes`, what was recorded goes too.
    pub(crate) async fn cancel(&self, id: &str, deletes: bool) -> Result<api::Recording> {
        let found = self.latest(id).await?;
        let Found { channel, slot, recording } = &found;
        let now_ms = channel.state().now_ms();
        let is_series = recording.is_series_open && slot.episode == 0;
        if let Some(earlier) = restorable(channel, *slot).filter(|it| it.deletes >= deletes) {
            let verb = if earlier.deletes { "deleted" } else { "cancelled" };
            return conflict(format!(
                "that is {verb} already; to undo that, use --restore, or to free its room now, --purge"
            ));
        } else if !deletes
            && !is_series
            && recording.next().is_none()
            && recording.state(now_ms) != State::Waiting
        {
            return conflict(
                "that is recorded already; to remove it from every node, use --delete",
            );
        }
        let removal = channel.with_diary(|diary| diary.next_removal(*slot, deletes, now_ms));
        self.write(found, removal).await
    }

    /// An episode that went with its series comes back with that series.
    pub(crate) async fn restore(&self, id: &str) -> Result<api::Recording> {
        let found = self.latest(id).await?;
        let shown = found
            .recording
            .removed
            .as_ref()
            .or(found.recording.stopped.as_ref())
            .filter(|_| found.slot.episode != 0);
        match shown.map(|it| it.removal).or_else(|| restorable(&found.channel, found.slot)) {
            Some(removal) => self.write(found, Removal { step: Step::Restored, ..removal }).await,
            None => conflict(
                "that was not deleted or cancelled in the last 7 days; `hindcast recordings` lists those that were",
            ),
        }
    }

    /// Makes a removal final before its time.
    pub(crate) async fn purge(&self, id: &str) -> Result<api::Recording> {
        let found = self.latest(id).await?;
        if found.channel.state().key().is_none() {
            return Err(Error::Forbidden(format!(
                "only a node with the key of `{}` can purge; run the command on its source",
                found.channel.name
            )));
        }
        match (restorable(&found.channel, found.slot), &found.recording.removed) {
            (Some(removal), _) => self.write(found, Removal { step: Step::Final, ..removal }).await,
            (None, Some(it)) if found.slot.episode != 0 => conflict(format!(
                "that went with its series; to purge all of that, give its id, {}",
                it.removal.slot.id()
            )),
            (None, _) => conflict("only what is deleted can be purged; first use --delete"),
        }
    }
}
