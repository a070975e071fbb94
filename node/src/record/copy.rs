//! Stores the copies that a recorder pulls, and turns down those that it cannot.

use std::sync::Arc;

use bytes::Bytes;
use derive_new::new;
use hindcast_proto::{basics::signed::Signed, records::header::Header};

use super::spares::Spares;
use crate::{
    channel::{Channel, Origin},
    membership::Room,
    net::Net,
};

#[derive(new)]
pub(crate) struct Copier {
    net: Net,
    room: Arc<Room>,
    spares: Arc<Spares>,
}

impl Copier {
    /// Stores copies of segments of one slice. If that fails, the slice passes to the next closest recorder. Where
    /// all are full, the first owner of new video makes room for it, and the others wait their turn.
    pub(super) async fn keep(
        &self,
        channel: &Arc<Channel>,
        segments: &[(Signed<Header>, Bytes)],
    ) -> bool {
        let Err(error) = self.room.put(channel, segments, Origin::Copy).await else { return true };
        let size = segments.iter().map(|(_, bytes)| bytes.len() as u64).sum();
        let slice_ms = channel.state().slice_of(segments.first().map_or(0, |it| it.0.start_ms));
        let (is_stray, is_first) = {
            let mut state = channel.state();
            state.note_refusal(&error);
            let is_stray = error.is_full() && slice_ms >= state.live_from() && !state.has_help();
            (is_stray, state.owners(slice_ms).first() == Some(&self.net.node))
        };
        if is_stray && !is_first {
            return false;
        } else if is_stray {
            let store = || self.room.put(channel, segments, Origin::Stray);
            if store().await.is_ok() || self.spares.give_up(size).await && store().await.is_ok() {
                return true;
            }
            channel.state().note_crowded_out(slice_ms);
        }
        channel.state().decline(slice_ms);
        false
    }
}
