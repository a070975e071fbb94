//! The files that go with an item. A node fetches one when it is asked for, and a seeder fetches all.

use bytes::Bytes;
use hindcast_proto::vod::{
    catalogue::{Attachment, Role},
    item::Piece,
};
use hindcast_storage::Priority;

use super::item::{Item, MANIFEST_BLOCK};
use crate::base::{
    disk::Work,
    error::{Error, Result},
};

/// Each has a block of its own, so that it can be deleted alone.
pub(super) fn block_of(attachment: &Attachment) -> u64 {
    let [a, b, c, d, ..] = attachment.piece.hash.0;
    MANIFEST_BLOCK + 1 + u64::from(u32::from_be_bytes([a, b, c, d]))
}

pub(super) fn absent(name: &str) -> Error {
    Error::NotFound(format!(
        "the item has no file `{:.100}`; `hindcast vod show` lists them",
        name.escape_debug().to_string()
    ))
}

pub(super) async fn put(
    item: &Item,
    attachment: &Attachment,
    bytes: Bytes,
    priority: Priority,
) -> Result<()> {
    let (store, block, hash) = (item.store.clone(), block_of(attachment), attachment.piece.hash);
    Ok(item
        .room
        .disk()
        .run(Work::Write, move || store.put_segment(block, &hash, &bytes, priority))
        .await?)
}

/// An attached file from disk. What fails its hash is fetched again.
pub(super) async fn stored(item: &Item, piece: Piece) -> Option<Bytes> {
    let (store, block) = (
        item.store.clone(),
        block_of(item.entry().attachments.iter().find(|it| it.piece == piece)?),
    );
    item.room
        .disk()
        .run(Work::Read, move || {
            store.segment(block, &piece.hash).inspect_err(|_| drop(store.salvage(block)))
        })
        .await
        .ok()?
}

pub(crate) async fn attach(item: &Item, name: &str, role: Role, bytes: Bytes) -> Result<()> {
    let attachment = Attachment::new(name, role, &bytes)?;
    // Signing a copy first keeps bytes that would be refused off the disk.
    let mut trial = item.entry();
    trial.attach(attachment.clone());
    trial.sign(&item.own_key()?, 0)?;
    put(item, &attachment, bytes, Priority::Original).await?;
    item.change(|entry| {
        entry.attach(attachment);
        Ok(())
    })
    .await
}

pub(crate) async fn detach(item: &Item, name: &str) -> Result<()> {
    item.change(|entry| {
        entry
            .attachments
            .extract_if(.., |it| it.name == name)
            .next()
            .map(drop)
            .ok_or_else(|| absent(name))
    })
    .await
}
