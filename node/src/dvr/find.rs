//! Finds the recording that a user means by an id.

use std::sync::Arc;

use hindcast_proto::recording::bookings::{Recording, Slot};

use crate::{
    base::error::{Error, Result},
    channel::Channel,
};

/// The least of an id that will do.
const ID_CHARS: usize = 4;

pub(super) struct Found {
    pub channel: Arc<Channel>,
    /// A recording, or a whole booking.
    pub slot: Slot,
    /// The first recording that the slot stands for.
    pub recording: Recording,
}

pub(super) fn find(channels: &[Arc<Channel>], id: &str) -> Result<Found> {
    let (id, mut all) = (id.trim().to_lowercase(), Vec::<Found>::new());
    for channel in channels.iter().filter(|_| id.len() >= ID_CHARS) {
        for it in channel.recordings().iter().filter(|it| !it.is_gone()) {
            let slot = [it.slot, it.slot.whole()].into_iter().find(|it| it.id().starts_with(&id));
            if let Some(slot) = slot.filter(|slot| all.iter().all(|other| other.slot != *slot)) {
                all.push(Found { channel: channel.clone(), slot, recording: it.clone() });
            }
        }
    }
    let fault = if all.is_empty() { "no recording has" } else { "several recordings have" };
    all.pop().filter(|_| all.is_empty()).ok_or_else(|| {
        Error::NotFound(format!(
            "{fault} the id `{}`; `hindcast recordings` lists them",
            id.escape_debug()
        ))
    })
}
