//! Serves pieces. Under `--max-upload`, requests take turns by Give-to-Get.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use bytes::Bytes;
use derive_new::new;
use hindcast_proto::{
    basics::id::NodeId,
    exchange::wire::Denial,
    vod::{item::Piece, swarm::Uploads},
};
use libp2p::PeerId;
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};

use super::{
    attachments,
    item::{Item, MANIFEST_BLOCK},
};
use crate::{
    api::Use,
    base::{clock::uptime, disk::Work},
    net,
    transfer::Traffic,
};

const TICK: Duration = Duration::from_millis(100);

#[derive(new)]
pub(crate) struct Uploader {
    traffic: Arc<Traffic>,
    /// The requests for all items, as they share one link: the size of each, and what lets it go.
    #[new(default)]
    waiting: Mutex<Uploads<(u32, oneshot::Sender<()>)>>,
    #[new(default)]
    arrived: Notify,
}

impl Uploader {
    pub(super) fn hear(&self, witness: NodeId, givers: &[(NodeId, u32)]) {
        self.waiting.lock().hear(witness, givers, uptime());
    }

    /// Returns false if the request is refused.
    async fn turn(&self, node: NodeId, is_base: bool, size: u32) -> bool {
        let (grant, granted) = oneshot::channel();
        drop(self.waiting.lock().push(node, is_base, (size, grant), uptime()));
        self.arrived.notify_one();
        granted.await.is_ok()
    }

    pub(crate) async fn run(self: Arc<Self>) {
        loop {
            let is_free = tokio::time::timeout(TICK, self.traffic.upload.free()).await.is_ok();
            drop(self.waiting.lock().expire(uptime()));
            let next = is_free.then(|| self.waiting.lock().pop());
            match next {
                Some(Some((size, grant))) => {
                    self.traffic.upload.spend(size * u32::from(grant.send(()).is_ok()))
                }
                Some(None) => self.arrived.notified().await,
                None => {}
            }
        }
    }

    /// A piece from the disk, to prove that it is there.
    pub(crate) async fn stored_piece(&self, item: &Item, number: u64) -> Option<bytes::Bytes> {
        let number = u32::try_from(number)
            .ok()
            .filter(|it| *it < u32::MAX && Item::has_saved(&item.state(), *it..it + 1))?;
        item.piece(number).await
    }

    /// `number` is that of a piece, or `u64::MAX` for the manifest or an attached file.
    pub(crate) async fn serve_piece(
        &self,
        item: &Item,
        peer: PeerId,
        number: u64,
        piece: Piece,
    ) -> Result<Bytes, Denial> {
        item.check_available().map_err(|_| Denial::NotFound)?;
        let video = if number == u64::MAX && piece == item.card.manifest {
            let store = item.store.clone();
            let read = item
                .room
                .disk()
                .run(Work::Read, move || store.segment(MANIFEST_BLOCK, &piece.hash));
            read.await.ok().flatten()
        } else if number == u64::MAX {
            attachments::stored(item, piece).await
        } else {
            let number =
                u32::try_from(number).ok().filter(|it| item.state().picker.have().contains(*it));
            let known =
                number.and_then(|it| item.layout.piece(it)).filter(|(known, ..)| *known == piece);
            let (number, (_, unit, layer)) = number.zip(known).ok_or(Denial::NotFound)?;
            let node = net::node_id(&peer).ok_or(Denial::NotFound)?;
            if self.traffic.upload.rate().is_some()
                && !self.turn(node, layer == 0, piece.size).await
            {
                return Err(Denial::Busy);
            }
            tracing::debug!(item = item.card.title, unit, layer, "served to {peer}");
            item.piece(number).await
        };
        let video = video.ok_or(Denial::NotFound)?;
        self.traffic.uploaded_bytes.fetch_add(piece.size.into(), Relaxed);
        item.count(&Use { peer_bytes: piece.size.into(), ..Use::default() });
        Ok(video)
    }
}
