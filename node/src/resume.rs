//! Takes the channels in the data folder up again after a restart, whatever is left of their files.

use std::{sync::Arc, time::Duration};

use hindcast_proto::{access::Access, channel::Descriptor, id::ChannelId, signed::Signed};
use hindcast_storage::{Contents, Membership, Role};

use crate::{
    access,
    channel::Channel,
    clock, directory,
    error::{Result, blocking},
    hub::Hub,
    ingest,
    membership::{self, Remains},
    shelf::Why,
    vod,
};

const RETRY: Duration = Duration::from_secs(3);

pub(crate) async fn channels(hub: &Arc<Hub>) -> Result<()> {
    for id in hub.store.channels()? {
        channel(hub, id).await;
    }
    Ok(())
}

/// Opens one channel's folder, or else shelves it. While HTTP is served, the caller holds `hub.admin`.
pub(crate) async fn channel(hub: &Arc<Hub>, id: ChannelId) {
    if let Err(error) = open(hub, id).await {
        hub.shelf.put(id, Why::ClosedChannel(error.to_string()), None);
    }
}

/// A membership in place of one that is lost, from the key or from the slices.
fn rebuild(
    hub: &Hub,
    contents: &Contents,
    keyed: Option<Signed<Descriptor>>,
) -> Option<Membership> {
    let has_key = keyed.is_some();
    let descriptor = match (keyed, contents.descriptor.clone()) {
        (Some(keyed), Some(found)) if found.supersedes(&keyed) => found,
        (keyed, found) => keyed.or(found).filter(|it| it.is_authentic())?,
    };
    let feed = if has_key { "; publish it again to give it its feed" } else { "" };
    let path = hub.config.data.join(format!("channels/{}/membership", descriptor.id()));
    let name = descriptor.name();
    hub.store
        .records()
        .note(&path, &format!("was lost, and this node records `{name}` again{feed}"));
    let joined_ms = clock::system_ms();
    Some(Membership { descriptor, role: Role::Recorder, feed: None, joined_ms, clock_lead_ms: 0 })
}

async fn open(hub: &Arc<Hub>, id: ChannelId) -> Result<()> {
    let root = hub.store.clone();
    let load = move || -> Result<_> {
        let (store, contents) = root.channel(&id)?;
        Ok((store.absence()?, root.key(&id)?, store, contents))
    };
    let (absence, key, store, mut contents) = blocking(load).await?;
    let (saved, keyed) = (contents.membership.take(), key.as_ref().map(|it| it.descriptor.clone()));
    let is_rebuilt = saved.is_none();
    let Some(membership) = saved.or_else(|| rebuild(hub, &contents, keyed)) else {
        hub.shelf.put(id, Why::LostChannel, Some(store.into()));
        return Ok(());
    };
    if let Some(absent_ms) = absence {
        let why = Why::Left(membership.descriptor.name().into(), absent_ms);
        hub.shelf.put(id, why, Some(store.into()));
        return Ok(());
    }
    if let Some(played) = hub.channel(&id) {
        membership::forget(hub, &played, Remains::SetAside).await?;
    }
    let channel = Channel::new(hub, membership.descriptor, Some(membership.clock_lead_ms));
    channel.attach(hub, (store, contents), Some(membership.clock_lead_ms)).await?;
    if key.is_none() && membership.feed.is_some() {
        let finding = format!(
            "is lost, so `{}` cannot be published here; publish it with --key and an exported key",
            channel.name
        );
        hub.store.records().note(&hub.config.data.join(format!("keys/{id}")), &finding);
    }
    {
        let mut state = channel.state();
        (state.joined_ms, state.feed) = (membership.joined_ms, membership.feed.clone());
        state.key = key.as_ref().map(|file| file.key.clone());
    }
    if let Some(file) = key.as_ref().filter(|_| channel.gate.access() != Access::Open) {
        access::own_grant(hub, &file.key, id, &channel.name);
        channel.gate.show_own(hub);
    }
    membership::take_role(hub, &channel, membership.role).await;
    let channel = channel.activate(hub).await;
    if is_rebuilt {
        channel.save_or_complain().await;
    }
    if let Some(feed) = membership.feed.filter(|_| key.is_some()) {
        ingest::resume(hub, &channel, feed);
    }
    Ok(())
}

/// Tries the folders again that could not be taken up, and asks peers what those are.
pub(crate) async fn keep_trying(hub: Arc<Hub>) {
    loop {
        tokio::time::sleep(RETRY).await;
        for shelved in hub.shelf.all() {
            let (id, text) = (shelved.id, shelved.id.to_string());
            let has_peers = !hub.net.peers().connected().is_empty();
            match shelved.why {
                Why::ClosedChannel(_) => {
                    let _admin = hub.admin.lock().await;
                    if hub.shelf.find(&text).is_some() && hub.shelf.take(&id).is_ok() {
                        channel(&hub, id).await;
                    }
                }
                Why::ClosedItem(_) => vod::resume_one(&hub, id).await,
                Why::LostChannel if has_peers => {
                    let Ok(channel) = directory::open(&hub, &text).await else { continue };
                    let _admin = hub.admin.lock().await;
                    if hub.shelf.find(&text).is_some()
                        && let Err(error) = membership::enrol(&hub, &channel, Role::Recorder).await
                    {
                        tracing::error!(channel = channel.name, "{error}");
                    }
                }
                Why::LostItem if has_peers => drop(vod::open(&hub, &text).await),
                _ => {}
            }
        }
    }
}
