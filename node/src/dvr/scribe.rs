//! Writes this node's notes into a channel's diary.

use std::sync::Arc;

use derive_new::new;
use hindcast_proto::{
    basics::signed::{SecretKey, Signed},
    recording::bookings::{Line, Note},
};

use crate::{
    base::error::{Error, Result},
    channel::Channel,
};

#[derive(new)]
pub(crate) struct Scribe {
    /// The node's own.
    key: SecretKey,
}

impl Scribe {
    pub(super) fn sign(&self, channel: &Channel, line: Line) -> Signed<Note> {
        Note::sign(&self.key, &channel.id, line)
    }

    /// Returns on how many other nodes it is on disk. It fails if that is none, and it is not here either.
    pub(super) async fn write(&self, channel: &Arc<Channel>, line: Line) -> Result<usize> {
        let note = self.sign(channel, line);
        // What is refused must not stay in memory, where it would pass for stored.
        if let Some(fault) = channel.policy.disk.fault()
            && channel.tell(note.clone()).await == 0
        {
            return Err(Error::Unavailable(format!(
                "no other recorder has taken it, and this node's disk has failed: {}",
                fault.why
            )));
        }
        let (saved, told) = tokio::join!(channel.add_notes(vec![note.clone()]), channel.tell(note));
        Ok(if told == 0 { saved.map(|()| 0)? } else { told })
    }
}
