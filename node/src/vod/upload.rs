//! Serves pieces. Under `--max-upload`, requests take turns by Give-to-Get.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use hindcast_proto::{id::NodeId, item::Piece, swarm::Uploads, wire::Response};
use libp2p::PeerId;
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};

use super::{Item, attachments, item::MANIFEST_BLOCK};
use crate::{api::Use, clock::uptime, error::blocking, hub::Hub, net};

const TICK: Duration = Duration::from_millis(100);

/// The requests for all items, as they share one link. Each has its size, and the means to let it go.
#[derive(Default)]
pub(super) struct Queue {
    waiting: Mutex<Uploads<(u32, oneshot::Sender<()>)>>,
    arrived: Notify,
}

impl Queue {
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
}

pub(super) async fn run(hub: Arc<Hub>) {
    let queue = &hub.library.uploads;
    loop {
        let is_free = tokio::time::timeout(TICK, hub.upload.free()).await.is_ok();
        drop(queue.waiting.lock().expire(uptime()));
        let next = is_free.then(|| queue.waiting.lock().pop());
        match next {
            Some(Some((size, grant))) => hub.upload.spend(size * u32::from(grant.send(()).is_ok())),
            Some(None) => queue.arrived.notified().await,
            None => {}
        }
    }
}

/// `number` is that of a piece, or `u64::MAX` for the manifest or an attached file.
pub(crate) async fn serve_piece(
    hub: &Hub,
    item: &Item,
    peer: PeerId,
    number: u64,
    piece: Piece,
) -> Option<Response> {
    item.check_available().ok()?;
    let video = if number == u64::MAX && piece == item.card.manifest {
        let store = item.store.clone();
        blocking(move || store.segment(MANIFEST_BLOCK, &piece.hash)).await.ok()??
    } else if number == u64::MAX {
        attachments::stored(item, piece).await?
    } else {
        let number =
            u32::try_from(number).ok().filter(|it| item.state().picker.have().contains(*it))?;
        let (_, unit, layer) = item.layout.piece(number).filter(|(known, ..)| *known == piece)?;
        let node = net::node_id(&peer)?;
        if hub.upload.rate().is_some()
            && !hub.library.uploads.turn(node, layer == 0, piece.size).await
        {
            return Some(Response::Busy);
        }
        tracing::debug!(item = item.card.title, unit, layer, "served to {peer}");
        item.piece(number).await?
    };
    hub.uploaded_bytes.fetch_add(piece.size.into(), Relaxed);
    item.count(&Use { peer_bytes: piece.size.into(), ..Use::default() });
    Some(Response::Segment { video })
}
