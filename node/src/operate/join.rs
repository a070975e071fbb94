//! Joins channels, and takes those in the data folder up again after a restart, whatever is left of
//! their files.

use std::{
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use derive_new::new;
use futures::StreamExt;
use hindcast_proto::{
    basics::{
        id::ChannelId,
        signed::{SecretKey, Signed},
    },
    records::channel::{Descriptor, KeyFile},
};
use hindcast_storage::{Contents, Membership, Role, Store, migrate};

use crate::{
    access::Gates,
    base::{clock, error::Result, opening::Opening, tasks::blocking},
    channel::Channel,
    ingest::Ingest,
    membership::{Channels, Directory, Enrolment, Remains, Shelf, Why},
    net::Net,
    vod::{Folders, Opener},
};

const RETRY: Duration = Duration::from_secs(3);
const OPENED_AT_ONCE: usize = 4;

#[derive(new)]
pub(crate) struct Joiner {
    net: Net,
    store: Arc<Store>,
    data: PathBuf,
    channels: Arc<Channels>,
    gates: Arc<Gates>,
    shelf: Arc<Shelf>,
    enrolment: Arc<Enrolment>,
    directory: Arc<Directory>,
    ingest: Arc<Ingest>,
    folders: Arc<Folders>,
    opener: Arc<Opener>,
}

impl Joiner {
    pub(super) fn is_deleted(&self, id: &ChannelId) -> bool {
        self.channels.get(id).is_some_and(|it| it.state().is_deleted())
    }

    pub(crate) async fn resume_all(self: &Arc<Self>, ids: Vec<ChannelId>, opening: &Opening) {
        let _admin = self.channels.admin.lock().await;
        let resume = |id| async move {
            self.resume(id).await;
            opening.change(|left| left.channels -= 1);
        };
        futures::stream::iter(ids).for_each_concurrent(OPENED_AT_ONCE, resume).await;
    }

    /// Opens one channel's folder, or else shelves it. The caller holds `Channels::admin`.
    pub(crate) async fn resume(self: &Arc<Self>, id: ChannelId) {
        if let Err(error) = self.open(id).await {
            self.shelf.put(id, Why::ClosedChannel(error.to_string()), None);
        }
    }

    /// A membership in place of one that is lost, from the key or from the slices.
    fn rebuild(
        &self,
        contents: &Contents,
        keyed: Option<Signed<Descriptor>>,
    ) -> Option<Membership> {
        let has_key = keyed.is_some();
        let descriptor = match (keyed, contents.descriptor.clone()) {
            (Some(keyed), Some(found)) if found.supersedes(&keyed) => found,
            (keyed, found) => keyed.or(found).filter(|it| it.is_authentic())?,
        };
        let feed = if has_key { "; publish it again to give it its feed" } else { "" };
        let path = self.data.join(format!("channels/{}/membership", descriptor.id()));
        let name = descriptor.name();
        self.store
            .records()
            .note(&path, &format!("was lost, and this node records `{name}` again{feed}"));
        let joined_ms = clock::system_ms();
        Some(Membership {
            descriptor,
            role: Role::Recorder,
            feed: None,
            joined_ms,
            clock_lead_ms: 0,
        })
    }

    async fn open(self: &Arc<Self>, id: ChannelId) -> Result<()> {
        let root = self.store.clone();
        let load = move || -> Result<_> {
            let (store, mut contents) = root.channel(&id)?;
            let (key, saved) = (root.key(&id)?, contents.membership.as_mut());
            if let Some(old) =
                saved.as_ref().map(|it| &it.descriptor).or(contents.descriptor.as_ref())
            {
                let next =
                    migrate::channel(&*root, store.path(), old, key.as_ref().map(|it| &it.key))?;
                if let Some((membership, next)) = saved.zip(next) {
                    membership.descriptor = next;
                    store.save_membership(membership)?;
                }
            }
            Ok((store.absence()?, key, store, contents))
        };
        let (absence, key, store, mut contents) = blocking(load).await?;
        self.gates.restore(Some(id))?;
        let (saved, keyed) =
            (contents.membership.take(), key.as_ref().map(|it| it.descriptor.clone()));
        let is_rebuilt = saved.is_none();
        let Some(membership) = saved.or_else(|| self.rebuild(&contents, keyed)) else {
            self.shelf.put(id, Why::LostChannel, Some(store.into()));
            return Ok(());
        };
        if let Some(absent_ms) = absence {
            let why = Why::Left(membership.descriptor.name().into(), absent_ms);
            self.shelf.put(id, why, Some(store.into()));
            return Ok(());
        }
        if let Some(played) = self.channels.get(&id) {
            self.enrolment.forget(&played, Remains::SetAside).await?;
        }
        let channel = self.channels.create(membership.descriptor, Some(membership.clock_lead_ms));
        channel.attach((store, contents), Some(membership.clock_lead_ms)).await?;
        if key.is_none() && membership.feed.is_some() {
            let finding = format!(
                "is lost, so `{}` cannot be published here; publish it with --key and an exported key",
                channel.name
            );
            self.store.records().note(&self.data.join(format!("keys/{id}")), &finding);
        }
        channel.set_joined(membership.joined_ms);
        channel.set_feed(membership.feed.clone());
        key.iter().for_each(|file| channel.hold_key(&file.key));
        self.enrolment.take_role(&channel, membership.role).await;
        let channel = self.channels.activate(channel).await;
        if is_rebuilt {
            channel.save_or_complain().await;
        }
        if let Some(feed) = membership.feed.filter(|_| key.is_some()) {
            self.ingest.resume(&channel, feed);
        }
        Ok(())
    }

    /// Tries the folders again that could not be taken up, and asks peers what those are.
    pub(crate) async fn keep_trying(self: Arc<Self>) {
        loop {
            for channel in self.channels.joined() {
                self.stand_by(&channel)
                    .await
                    .unwrap_or_else(|error| tracing::warn!(channel = channel.name, "{error}"));
            }
            tokio::time::sleep(RETRY).await;
            for shelved in self.shelf.all() {
                let (id, text) = (shelved.id, shelved.id.to_string());
                let has_peers = !self.net.peers().connected().is_empty();
                match shelved.why {
                    Why::ClosedChannel(_) => {
                        let _admin = self.channels.admin.lock().await;
                        if self.shelf.find(&text).is_some() && self.shelf.take(&id).is_ok() {
                            self.resume(id).await;
                        }
                    }
                    Why::ClosedItem(_) => self.folders.resume_one(id).await,
                    Why::LostChannel if has_peers => {
                        let Ok(channel) = self.directory.open(&text).await else { continue };
                        let _admin = self.channels.admin.lock().await;
                        if self.shelf.find(&text).is_some()
                            && let Err(error) = self.enrolment.enrol(&channel, Role::Recorder).await
                        {
                            tracing::error!(channel = channel.name, "{error}");
                        }
                    }
                    Why::LostItem if has_peers => drop(self.opener.open(&text).await),
                    _ => {}
                }
            }
        }
    }

    /// A joined channel. One that is not is joined as a viewer.
    pub(crate) async fn member_of(self: &Arc<Self>, text: &str) -> Result<Arc<Channel>> {
        let was_asleep = self.directory.rouse(text).await?;
        let channel = self.directory.joined(text).ok();
        let channel = match channel {
            Some(channel) => channel,
            None => self.directory.open(text).await?,
        };
        // The other members are joining it too, and are to hear of what is booked.
        let (mut alarm, began) = (channel.alarm(), Instant::now());
        while was_asleep
            && channel.fellows().len() < channel.gate.fellows().len()
            && began.elapsed() < RETRY
        {
            alarm.wait(Duration::ZERO, Some(RETRY / 10)).await;
        }
        let is_joined = channel.state().role().is_some();
        if is_joined { Ok(channel) } else { self.join(&channel.id.to_string(), Role::Viewer).await }
    }

    pub(crate) async fn join(self: &Arc<Self>, text: &str, role: Role) -> Result<Arc<Channel>> {
        // What was set aside comes back even if no other member is running.
        let left = || self.shelf.find(text).filter(|it| matches!(it.why, Why::Left(..)));
        if self.directory.joined(text).is_err() && left().is_some() {
            let _admin = self.channels.admin.lock().await;
            if let Some(shelved) = left() {
                self.shelf.take(&shelved.id)?;
                self.resume(shelved.id).await;
            }
        }
        let channel = self.directory.open(text).await?;
        if role == Role::Recorder {
            channel.gate.check_own_recording(&channel.name)?;
        }
        {
            let _admin = self.channels.admin.lock().await;
            self.enrolment.enrol(&channel, role).await?;
        }
        self.stand_by(&channel).await.map(|()| channel)
    }

    /// Gets a channel's key and takes its feed, if this node is invited to be a source.
    async fn stand_by(&self, channel: &Arc<Channel>) -> Result<()> {
        if channel.state().key().is_none()
            && let Some(key) = channel.gate.fetch_key().await
        {
            self.keep_key(channel, key).await?;
        }
        self.ingest.attend(channel, false).await;
        Ok(())
    }

    pub(crate) async fn keep_key(&self, channel: &Channel, key: SecretKey) -> Result<()> {
        let (store, descriptor) = (self.store.clone(), channel.state().descriptor().clone());
        let file = KeyFile { key: key.clone(), descriptor, addresses: Vec::new() };
        blocking(move || store.save_key(&file)).await?;
        channel.hold_key(&key);
        Ok(())
    }
}
