//! The files that go with an item. A node fetches one when it is asked for, and a seeder fetches all.

use bytes::Bytes;
use hindcast_proto::{
    catalogue::{Attachment, Role},
    item::Piece,
    wire::Response,
};
use hindcast_storage::Priority;

use super::{Item, item::MANIFEST_BLOCK, open};
use crate::{
    error::{Error, Result, blocking},
    hub::Hub,
};

/// Each has a block of its own, so that it can be deleted alone.
pub(super) fn block_of(attachment: &Attachment) -> u64 {
    let [a, b, c, d, ..] = attachment.piece.hash.0;
    MANIFEST_BLOCK + 1 + u64::from(u32::from_be_bytes([a, b, c, d]))
}

fn absent(name: &str) -> Error {
    Error::NotFound(format!(
        "the item has no file `{:.100}`; `hindcast vod show` lists them",
        name.escape_debug().to_string()
    ))
}

async fn put(item: &Item, attachment: &Attachment, bytes: Bytes, priority: Priority) -> Result<()> {
    let (store, block, hash) = (item.store.clone(), block_of(attachment), attachment.piece.hash);
    Ok(blocking(move || store.put_segment(block, &hash, &bytes, priority)).await?)
}

/// An attached file from disk. What fails its hash is fetched again.
pub(super) async fn stored(item: &Item, piece: Piece) -> Option<Bytes> {
    let (store, block) = (
        item.store.clone(),
        block_of(item.entry().attachments.iter().find(|it| it.piece == piece)?),
    );
    blocking(move || store.segment(block, &piece.hash).inspect_err(|_| drop(store.salvage(block))))
        .await
        .ok()?
}

pub(crate) async fn attach(
    hub: &Hub,
    item: &Item,
    name: &str,
    role: Role,
    bytes: Bytes,
) -> Result<()> {
    let attachment = Attachment::new(name, role, &bytes)?;
    // Signing a copy first keeps bytes that would be refused off the disk.
    let mut trial = item.entry();
    trial.attach(attachment.clone());
    trial.sign(&item.own_key()?, 0)?;
    put(item, &attachment, bytes, Priority::Original).await?;
    item.change(hub, |entry| {
        entry.attach(attachment);
        Ok(())
    })
    .await
}

pub(crate) async fn detach(hub: &Hub, item: &Item, name: &str) -> Result<()> {
    item.change(hub, |entry| {
        entry
            .attachments
            .extract_if(.., |it| it.name == name)
            .next()
            .map(drop)
            .ok_or_else(|| absent(name))
    })
    .await
}

/// An attached file, from disk or from a peer.
pub(crate) async fn attachment(hub: &Hub, item: &Item, name: &str) -> Result<Bytes> {
    let attachment = item
        .entry()
        .attachments
        .into_iter()
        .find(|it| it.name == name)
        .ok_or_else(|| absent(name))?;
    if let Some(bytes) = stored(item, attachment.piece).await {
        return Ok(bytes);
    }
    let _searching = hub.directory.admit_search()?;
    let mut search = open::search(hub, item.id, Vec::new());
    while let Some((peer, _)) = search.next().await {
        if let Ok(Response::Segment { video }) =
            super::download::file(hub, peer, item.id, attachment.piece).await
        {
            // A full node still passes it on.
            let _ = put(item, &attachment, video.clone(), Priority::Copy).await;
            tracing::debug!(item = item.card.title, "fetched {} from {peer}", attachment.name);
            return Ok(video);
        }
    }
    Err(Error::Unavailable(
        "nobody within reach has that file; start the item's publisher or a seeder".into(),
    ))
}
