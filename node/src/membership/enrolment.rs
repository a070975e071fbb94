//! Gives a channel its folder and its role on this node, and takes those away.

use std::sync::Arc;

use derive_new::new;
use hindcast_proto::basics::{limits, units::Size};
use hindcast_storage::{Role, Store};

use super::{
    channels::Channels,
    shelf::{Shelf, Why},
};
use crate::{
    base::{
        clock,
        disk::Work,
        error::{Error, Result},
    },
    channel::Channel,
    net::Net,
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

#[derive(new)]
pub(crate) struct Enrolment {
    net: Net,
    store: Arc<Store>,
    channels: Arc<Channels>,
    shelf: Arc<Shelf>,
}

impl Enrolment {
    /// Makes a channel a joined one. The caller holds `Channels::admin`.
    pub(crate) async fn enrol(&self, channel: &Arc<Channel>, role: Role) -> Result<()> {
        if channel.tasks.is_stopped() {
            return Err(Error::Conflict(format!(
                "this node has just left `{}`; try again",
                channel.name
            )));
        }
        if !channel.is_stored() {
            if self.channels.joined().len() >= limits::CHANNELS {
                let limit = limits::CHANNELS;
                return Err(Error::Conflict(format!(
                    "a node can join {limit} channels; leave one, or run another node"
                )));
            }
            let (root, id) = (self.store.clone(), channel.id);
            self.shelf.take(&id)?;
            channel
                .attach(channel.policy.disk.run(Work::Long, move || root.channel(&id)).await?, None)
                .await?;
            let key = self.store.key(&id)?;
            key.iter().for_each(|file| channel.hold_key(&file.key));
            let latest = self.channels.joined().last().map_or(0, |it| it.joined_ms());
            channel.set_joined(clock::system_ms().max(latest + 1));
            tracing::info!(channel = channel.name, id = %id, "joined");
        }
        self.take_role(channel, role).await;
        Ok(channel.save().await?)
    }

    pub(crate) async fn take_role(&self, channel: &Channel, role: Role) {
        channel.state().take_role(role);
        channel.catch_up();
        channel.gate.provide(Some(role == Role::Recorder)).await;
    }

    /// Starts handing slices over; the channel is forgotten once they are safe.
    pub(crate) async fn leave(&self, channel: &Arc<Channel>, how: Parting) -> Result<()> {
        let _admin = self.channels.admin.lock().await;
        let name = &channel.name;
        if channel.has_feed() && channel.intake().is_none_or(|it| !it.is_inherited()) {
            return Err(Error::Conflict(format!(
                "this node is a source of `{name}`; run `hindcast unpublish` first"
            )));
        }
        let (stored, has_bookings) =
            (channel.stored_bytes() + channel.recordings_bytes(), channel.has_bookings());
        let is_alone = channel.state().recorders().all(|node| node == self.net.node);
        if is_alone
            && how != Parting::Undeclared
            && stored > 0
            && channel.state().rulings().holds().next().is_some()
        {
            return Err(Error::Conflict(format!(
                "this node is the only recorder of `{name}` within reach, and some of that is held; see `hindcast hold --list`"
            )));
        }
        if how == Parting::Forced || stored == 0 && !has_bookings && is_alone {
            return self.forget(channel, Remains::Deleted).await;
        }
        if how == Parting::Undeclared {
            return self.enrol(channel, Role::Retiring).await;
        }
        if is_alone {
            return Err(Error::Conflict(format!(
                "no other recorder of `{name}` can take this node's {}{}; join another node first, \
                 or delete the video with `hindcast leave --force`",
                Size(stored),
                if has_bookings { " and its bookings" } else { "" }
            )));
        }
        channel.state().release_spares();
        self.enrol(channel, Role::Leaving).await
    }

    /// Closes a channel. The caller holds `Channels::admin`, and is not one of the channel's tasks, which
    /// this ends.
    pub(crate) async fn forget(&self, channel: &Arc<Channel>, remains: Remains) -> Result<()> {
        if channel.tasks.is_stopped() {
            return Ok(());
        }
        channel.tasks.stop();
        let erased = match channel.store() {
            Some(store)
                if remains == Remains::SetAside && !store.slices(0..u64::MAX).is_empty() =>
            {
                self.shelf.put(channel.id, Why::Left(channel.name.clone(), 0), Some(store.clone()));
                channel.flush().await;
                channel.policy.disk.run(Work::Write, move || store.save_absence(Some(0))).await
            }
            _ => channel.erase().await,
        };
        self.channels.remove(&channel.id).await;
        channel.say_farewell();
        self.channels.policy.stirred.notify_one();
        if channel.is_stored() {
            channel.withdraw_all().await;

            tracing::info!(channel = channel.name, "left");
        }
        Ok(erased?)
    }
}
