//! Joining and leaving channels.

use std::sync::Arc;

use hindcast_proto::{limits, placement::Offer, units::Size};
use hindcast_storage::Role;

use crate::{
    channel::Channel,
    clock::{self, uptime},
    directory,
    error::{Error, Result, blocking},
    hub::Hub,
    resume,
    shelf::Why,
};

/// What becomes of the video that is left when a channel is forgotten.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Remains {
    Deleted,
    SetAside,
}

/// Who wants a channel left, and how.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Parting {
    /// A user, who wants the video deleted at once.
    Forced,
    /// A user. Each slice is deleted once others hold it.
    Orderly,
    /// A configuration, which may be wrong on every node. The slices are copied, and set aside.
    Undeclared,
}

pub(crate) async fn join(hub: &Arc<Hub>, text: &str, role: Role) -> Result<Arc<Channel>> {
    // What was set aside comes back even if no other member is running.
    let left = || hub.shelf.find(text).filter(|it| matches!(it.why, Why::Left(..)));
    if directory::joined(hub, text).is_err() && left().is_some() {
        let _admin = hub.admin.lock().await;
        if let Some(shelved) = left() {
            hub.shelf.take(&shelved.id)?;
            resume::channel(hub, shelved.id).await;
        }
    }
    let channel = directory::open(hub, text).await?;
    if role == Role::Recorder {
        channel.gate.check_own_recording(hub, &channel.name)?;
    }
    let _admin = hub.admin.lock().await;
    enrol(hub, &channel, role).await?;
    Ok(channel)
}

/// Makes a channel a joined one. The caller holds `hub.admin`.
pub(crate) async fn enrol(hub: &Hub, channel: &Arc<Channel>, role: Role) -> Result<()> {
    if channel.stop.is_cancelled() {
        return Err(Error::Conflict(format!(
            "this node has just left `{}`; try again",
            channel.name
        )));
    }
    if !channel.is_stored() {
        if hub.joined().len() >= limits::CHANNELS {
            let limit = limits::CHANNELS;
            return Err(Error::Conflict(format!(
                "a node can join {limit} channels; leave one, or run another node"
            )));
        }
        let (root, id) = (hub.store.clone(), channel.id);
        hub.shelf.take(&id)?;
        channel.attach(hub, blocking(move || root.channel(&id)).await?, None).await?;
        let key = hub.store.key(&id)?;
        let latest = hub.joined().last().map_or(0, |channel| channel.state().joined_ms);
        let mut state = channel.state();
        (state.joined_ms, state.key) =
            (clock::system_ms().max(latest + 1), key.map(|file| file.key));
        tracing::info!(channel = channel.name, id = %id, "joined");
    }
    take_role(hub, channel, role).await;
    Ok(channel.save().await?)
}

pub(crate) async fn take_role(hub: &Hub, channel: &Channel, role: Role) {
    {
        let mut state = channel.state();
        if state.role.replace(role) != Some(role) {
            state.is_relieved = false;
            state.offer = if role == Role::Recorder {
                Offer::for_quota(hub.config.quota_bytes)
            } else {
                Offer::default()
            };
        }
        if role == Role::Recorder {
            let offer = state.offer.clone();
            state.hear_member(hub.node, offer, uptime());
        }
    }
    match role {
        Role::Recorder => hub.net.provide(channel.id.roster_key()).await,
        _ => hub.net.withdraw(channel.id.roster_key()).await,
    }
}

/// Starts handing slices over; the channel is forgotten once they are safe.
pub(crate) async fn leave(hub: &Hub, channel: &Arc<Channel>, how: Parting) -> Result<()> {
    let _admin = hub.admin.lock().await;
    let name = &channel.name;
    if channel.feed().is_some_and(|feed| !feed.has_ended()) {
        return Err(Error::Conflict(format!(
            "this node is a source of `{name}`; run `hindcast unpublish` first"
        )));
    }
    let (stored, is_alone) =
        (channel.stored_bytes(), channel.state().recorders().all(|node| node == hub.node));
    if how == Parting::Forced || stored == 0 && is_alone {
        return forget(hub, channel, Remains::Deleted).await;
    }
    if how == Parting::Undeclared {
        return enrol(hub, channel, Role::Retiring).await;
    }
    if is_alone {
        return Err(Error::Conflict(format!(
            "no other recorder of `{name}` can take this node's {}; join another node first, \
             or delete the video with `hindcast leave --force`",
            Size(stored)
        )));
    }
    channel.state().horizon.release_spares();
    enrol(hub, channel, Role::Leaving).await
}

/// Closes a channel. The caller holds `hub.admin`, and is not one of the channel's tasks, which
/// this ends.
pub(crate) async fn forget(hub: &Hub, channel: &Arc<Channel>, remains: Remains) -> Result<()> {
    if channel.stop.is_cancelled() {
        return Ok(());
    }
    channel.stop.cancel();
    let erased = match channel.store() {
        Some(store) if remains == Remains::SetAside && !store.slices(0..u64::MAX).is_empty() => {
            hub.shelf.put(channel.id, Why::Left(channel.name.clone(), 0), Some(store.clone()));
            channel.flush().await;
            blocking(move || store.save_absence(Some(0))).await
        }
        _ => channel.erase().await,
    };
    hub.channels.write().remove(&channel.id);
    hub.net.unsubscribe(channel.id).await;
    if channel.is_stored() {
        let held: Vec<u64> = channel.state().ledger.held_slices().collect();
        for key in held
            .into_iter()
            .map(|slice_ms| channel.id.slice_key(slice_ms))
            .chain([channel.id.roster_key()])
        {
            hub.net.withdraw(key).await;
        }
        tracing::info!(channel = channel.name, "left");
    }
    Ok(erased?)
}
