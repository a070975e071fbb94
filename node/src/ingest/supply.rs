//! Tells standbys where a channel's feed comes from, and takes a feed that another node has told of.

use std::{path::Path, sync::Arc};

use bytes::Bytes;
use hindcast_proto::{
    basics::{codec, signed::SecretKey},
    exchange::wire::Papers,
    recording::stamp,
    records::{access::Right, supply::Supply},
};
use hindcast_storage::{Feed, Listings, Plan, Role};
use serde::{Deserialize, Serialize};

use super::{Ingest, lead::Start, source::Source};
use crate::{
    base::{
        clock::system_ms,
        error::{Error, Result},
        reach::Reach,
    },
    channel::Channel,
    net,
};

/// What a supply has, once it is decrypted.
#[derive(Serialize, Deserialize)]
pub(crate) struct Recipe {
    source: String,
    programme: Option<u16>,
    plan: Plan,
    pub listings: Option<Listings>,
}

impl Recipe {
    pub(crate) fn new(Feed { source, programme, plan }: Feed, listings: Option<Listings>) -> Self {
        Self { source, programme, plan, listings }
    }

    pub(crate) fn feed(&self) -> Feed {
        Feed { source: self.source.clone(), programme: self.programme, plan: self.plan.clone() }
    }

    pub(crate) fn encrypt(&self, key: &SecretKey) -> Bytes {
        key.encrypt(&codec::encode(self)).into()
    }

    pub(crate) fn decrypt(secret: &[u8], key: &SecretKey) -> Option<Self> {
        codec::decode(&key.decrypt(secret)?).ok()
    }
}

impl Ingest {
    /// No other node may have this one read its files.
    fn can_inherit(&self, feed: &Feed) -> bool {
        [&feed.source].into_iter().chain(&feed.plan.backups).all(|it| match Source::parse(it) {
            Ok(Source::Encoder(key)) => self.door.url(&key).is_some(),
            Ok(Source::File(_) | Source::Pipe(_) | Source::Pushed) | Err(_) => false,
            Ok(_) => true,
        })
    }

    async fn sign_supply(&self, channel: &Arc<Channel>, secret: Bytes) {
        let (old, key) = (channel.supply(), channel.state().key().cloned());
        if let Some(key) =
            key.filter(|_| old.as_ref().map_or(!secret.is_empty(), |it| it.secret != secret))
        {
            let revision = system_ms().max(old.map_or(0, |it| it.revision.saturating_add(1)));
            let supply =
                key.sign(&channel.id, Supply { revision, author: Some(self.net.node), secret });
            channel.file(Papers { supply: Some(supply), ..Papers::default() }).await;
            channel.tell_of_change();
        }
    }

    /// Makes this node's own feed the channel's supply. Unless the user has just given it, another node's stands.
    pub(crate) async fn share(&self, channel: &Arc<Channel>, is_given: bool) {
        let is_free = channel
            .supply()
            .is_none_or(|it| it.secret.is_empty() || it.author == Some(self.net.node));
        let key = channel.state().key().cloned();
        if let Some((feed, key)) = channel.feed().zip(key).filter(|_| is_given || is_free) {
            self.sign_supply(channel, Recipe::new(feed, channel.listings()).encrypt(&key)).await;
        }
    }

    /// Stops the standbys, unless they follow the feed of another node.
    pub(super) async fn withdraw(&self, channel: &Arc<Channel>) -> Result<()> {
        let author = channel.supply().and_then(|it| it.author).filter(|it| *it != self.net.node);
        let is_standby = self.feed(channel).is_some_and(|it| it.is_inherited);
        match author {
            Some(author) if is_standby && channel.sources().contains(&author) => {
                Err(Error::Conflict(format!(
                    "this node stands by for the feed of `{}` that {} has published; run `hindcast unpublish` there, or `hindcast leave` here",
                    channel.name,
                    net::peer_id(&author)
                )))
            }
            Some(_) if !is_standby => Ok(()),
            _ => {
                self.sign_supply(channel, Bytes::new()).await;
                Ok(())
            }
        }
    }

    /// Shares this node's own feed. With none, it follows the supply if it is invited to be a source.
    pub(crate) async fn attend(self: &Arc<Self>, channel: &Arc<Channel>, is_new: bool) {
        if channel.state().key().is_none() {
            return;
        }
        let _admin = self.channels.admin.lock().await;
        let (key, role, running) = {
            let (running, state) = (self.feed(channel), channel.state());
            (state.key().cloned(), state.role(), running)
        };
        if channel.tasks.is_stopped()
            || channel.feed().is_some()
            || running.as_ref().is_some_and(|it| !it.is_inherited)
        {
            return self.share(channel, false).await;
        }
        let sleeper = self.channels.sleepers.get(&channel.id);
        let is_invited = (sleeper.is_some()
            || channel.gate.may(&self.net.node, Right::Source).is_ok())
            && matches!(role, Some(Role::Recorder | Role::Viewer));
        let recipe = channel
            .supply()
            .zip(key)
            .filter(|_| is_invited)
            .and_then(|(it, key)| Recipe::decrypt(&it.secret, &key));
        let feed = recipe.as_ref().map(Recipe::feed).filter(|it| self.can_inherit(it));
        if running.as_ref().map(|it| &it.feed) != feed.as_ref() {
            self.stop(channel).await;
            match feed {
                Some(feed) => {
                    let target_s = sleeper
                        .and_then(|it| it.roll.edition.longest_ms)
                        .map(stamp::target_for_longest);
                    self.take_up(
                        channel,
                        feed,
                        Start { is_new, is_inherited: true, target_s, ..Start::default() },
                    );
                }
                None => channel.set_intake(None),
            }
        }
        let is_web = |it: &Listings| !Path::new(Reach::split(&it.source).1).is_absolute();
        let listings = recipe.and_then(|it| it.listings).filter(is_web);
        if listings.is_some() && listings != channel.listings() {
            channel.complain(channel.set_listings(listings).await);
        }
    }
}
