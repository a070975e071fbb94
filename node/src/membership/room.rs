//! Makes room on a full node. Nothing is deleted unless that would be enough, as a quota or a
//! reserve can be mistyped too.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use derive_new::new;
use hindcast_proto::{
    basics::signed::Signed,
    recording::{
        placement::Offer,
        retention::{Elsewhere, Need},
    },
    records::header::Header,
};
use hindcast_storage::{Error as StoreError, Priority, Store};
use tokio::time::{sleep, timeout};

use super::{channels::Channels, shelf::Shelf};
use crate::{
    base::disk::Disk,
    channel::{Channel, Origin, Policy, dispensable},
};

/// How long a feed waits for the disk. Any longer, and a standby would take the lead.
const PATIENCE: Duration = Duration::from_millis(1500);

#[derive(new)]
pub(crate) struct Room {
    store: Arc<Store>,
    channels: Arc<Channels>,
    shelf: Arc<Shelf>,
    /// Held while video is deleted to make room.
    #[new(default)]
    pub turn: tokio::sync::Mutex<()>,
}

impl Room {
    pub(crate) fn shortfall(&self, bytes: u64, priority: Priority) -> u64 {
        self.store.shortfall(bytes, priority)
    }

    /// Stores segments as [`Channel::put`] does. Video that is set aside makes room if need be.
    pub(crate) async fn put(
        &self,
        channel: &Arc<Channel>,
        segments: &[(Signed<Header>, Bytes)],
        origin: Origin,
    ) -> Result<(), StoreError> {
        let bytes = segments.iter().map(|(_, bytes)| bytes.len() as u64).sum();
        match channel.put(segments, origin).await {
            Err(error) if error.is_full() && self.make_room(bytes, origin.priority()).await => {
                channel.put(segments, origin).await
            }
            stored => stored,
        }
    }

    /// Stores a segment that this node has just signed. If the disk fails or is slow, the segment waits in
    /// memory, so the only error is a lack of room. Returns whether it is on disk.
    pub(crate) async fn put_new(
        self: &Arc<Self>,
        channel: &Arc<Channel>,
        (header, video): (Signed<Header>, Bytes),
    ) -> Result<bool, StoreError> {
        if !channel.has_unwritten() {
            let segment = [(header.clone(), video.clone())];
            match timeout(PATIENCE, self.put(channel, &segment, Origin::Own)).await {
                Ok(Ok(())) => return Ok(true),
                Ok(Err(error)) if error.is_full() => {
                    let _ = timeout(PATIENCE, channel.add_unstored(header.clone())).await;
                    channel.note_headers(vec![header]);
                    return Err(error);
                }
                _ => {}
            }
        }
        if channel.write_later(header, video) {
            channel.tasks.spawn(self.clone().write_out(channel.clone()));
        }
        Ok(false)
    }

    async fn write_out(self: Arc<Self>, channel: Arc<Channel>) {
        let mut segments = channel.next_unwritten(&[]);
        while !segments.is_empty() {
            match self.put(&channel, &segments, Origin::Own).await {
                Ok(()) => {}
                Err(error) if error.is_full() => {
                    segments.iter().for_each(|it| channel.note_dropped(&it.0))
                }
                Err(error) => {
                    channel.state().note_refusal(&error);
                    segments.clear();
                    sleep(PATIENCE).await;
                }
            }
            segments = channel.next_unwritten(&segments);
        }
        channel.notify();
    }

    pub(crate) fn offer(&self) -> Offer {
        self.channels.policy.offer()
    }

    pub(crate) fn policy(&self) -> &Arc<Policy> {
        &self.channels.policy
    }

    pub(crate) fn disk(&self) -> &Disk {
        &self.channels.policy.disk
    }

    /// Deletes video that is set aside, oldest first, until a payload fits. Returns whether it does.
    pub(crate) async fn make_room(&self, bytes: u64, priority: Priority) -> bool {
        if self.shortfall(bytes, priority) == 0 {
            return true;
        }
        let (_in_turn, channels) = (self.turn.lock().await, self.channels.joined());
        let of_channel = |channel: &Arc<Channel>| {
            let (slices, channel) = (dispensable(channel, Need::Space), channel.clone());
            slices.into_iter().map(move |(at, size)| (at, size, channel.clone()))
        };
        let mut slices: Vec<_> = channels.iter().flat_map(of_channel).collect();
        slices.sort_by_key(|(slice_ms, ..)| *slice_ms);
        let at_hand =
            slices.iter().map(|(_, size, _)| size).sum::<u64>() + self.shelf.set_aside_bytes();
        let wanted = self.shortfall(bytes, priority);
        if wanted > at_hand {
            // Spare copies go as their owners confirm them, which makes room for later video.
            if channels.iter().map(|it| it.set_aside_bytes()).sum::<u64>() >= wanted {
                channels.iter().for_each(|it| it.state().release_spares());
            }
            return false;
        }
        while self.shortfall(bytes, priority) > 0 && self.shelf.delete_oldest().await {}
        for (slice_ms, _, channel) in slices {
            if self.shortfall(bytes, priority) == 0 {
                break;
            }
            channel.release(slice_ms, Need::Space, |_| Elsewhere::Unknown).await;
        }
        self.shortfall(bytes, priority) == 0
    }
}
