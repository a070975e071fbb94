//! Joining and leaving channels, and taking them up again after a restart.

use std::sync::Arc;

use hindcast_proto::{access::Access, id::ChannelId, limits, placement::Offer, units::Size};
use hindcast_storage::Role;

use crate::{
    access,
    channel::Channel,
    clock::{self, uptime},
    directory,
    error::{Error, Result, blocking},
    hub::Hub,
    ingest,
};

/// Opens the channels in the data folder.
pub(crate) async fn resume(hub: &Arc<Hub>) -> Result<()> {
    for id in hub.store.channels()? {
        if let Err(error) = resume_one(hub, id).await {
            tracing::error!("channel {id} stays as it is on disk, but is not in use: {error}");
        }
    }
    Ok(())
}

async fn resume_one(hub: &Arc<Hub>, id: ChannelId) -> Result<()> {
    let root = hub.store.clone();
    let (store, mut contents) = blocking(move || root.channel(&id)).await?;
    // A crash can come between making the folder and joining.
    let Some(membership) = contents.membership.take() else { return Ok(()) };
    let channel = Channel::new(hub, membership.descriptor, Some(membership.clock_lead_ms));
    channel.attach(hub, store, contents).await?;
    let key = hub.store.key(&id).inspect_err(|error| tracing::error!("{error}")).ok().flatten();
    {
        let mut state = channel.state();
        (state.joined_ms, state.feed) = (membership.joined_ms, membership.feed.clone());
        state.key = key.as_ref().map(|file| file.key.clone());
    }
    if let Some(file) = key.filter(|_| channel.gate.access() != Access::Open) {
        access::own_grant(hub, &file.key, id, &channel.name);
        channel.gate.show_own(hub);
    }
    take_role(hub, &channel, membership.role).await;
    let channel = channel.activate(hub).await;
    if let Some(feed) = membership.feed {
        ingest::resume(hub, &channel, feed);
    }
    Ok(())
}

pub(crate) async fn join(hub: &Arc<Hub>, text: &str, role: Role) -> Result<Arc<Channel>> {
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
        let (store, contents) = blocking(move || root.channel(&id)).await?;
        channel.attach(hub, store, contents).await?;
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

async fn take_role(hub: &Hub, channel: &Channel, role: Role) {
    {
        let mut state = channel.state();
        if state.role.replace(role) != Some(role) {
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

/// Starts handing slices over; the channel is forgotten once they are safe. With `force`, at once.
pub(crate) async fn leave(hub: &Hub, channel: &Arc<Channel>, force: bool) -> Result<()> {
    let _admin = hub.admin.lock().await;
    let name = &channel.name;
    if channel.feed().is_some_and(|feed| !feed.has_ended()) {
        return Err(Error::Conflict(format!(
            "this node is a source of `{name}`; run `hindcast unpublish` first"
        )));
    }
    let (stored, is_alone) =
        (channel.stored_bytes(), channel.state().recorders().all(|node| node == hub.node));
    if force || stored == 0 && is_alone {
        return forget(hub, channel).await;
    }
    if is_alone {
        return Err(Error::Conflict(format!(
            "no other recorder of `{name}` can take this node's {}; join another node first, \
             or delete the video with `hindcast leave --force`",
            Size(stored)
        )));
    }
    enrol(hub, channel, Role::Leaving).await
}

/// Closes a channel and deletes what is stored of it. The caller holds `hub.admin`, and is not
/// one of the channel's tasks, which this ends.
pub(crate) async fn forget(hub: &Hub, channel: &Arc<Channel>) -> Result<()> {
    if channel.stop.is_cancelled() {
        return Ok(());
    }
    channel.stop.cancel();
    let erased = channel.erase().await;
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
