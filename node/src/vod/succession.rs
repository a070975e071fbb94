//! Replaces items, and keeps an old one until its replacement is as safe.

use std::{collections::HashSet, sync::Arc, time::Duration};

use derive_new::new;
use hindcast_proto::{basics::link::Link, records::access::Kind, vod::catalogue::Ending};
use hindcast_storage::{Interest, Store};
use rand::seq::IteratorRandom;

use super::{
    attachments::attach, item::Item, library::Library, news::ROUND, open::Opener, shares::Shares,
};
use crate::{
    base::error::{Error, Result},
    net::Net,
};

const PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);

#[derive(new)]
pub(crate) struct Succession {
    net: Net,
    store: Arc<Store>,
    library: Arc<Library>,
    shares: Arc<Shares>,
    opener: Arc<Opener>,
}

impl Succession {
    /// Whether the replacement has as many copies as the old item, or as it asks for, and this node has
    /// what it is to keep of it.
    async fn is_succeeded(self: &Arc<Self>, old: &Arc<Item>) -> bool {
        let link = Link::to(old.id);
        let Ok(new) = self.opener.latest(link).await else {
            // The replacement has been removed in its turn.
            return self.library.follow(old.id).is_err();
        };
        tokio::join!(self.shares.count(old), self.shares.count(&new));
        let has_own = {
            let mut state = new.state();
            new.backlog(&mut state).into_iter().all(|run| state.picker.have().covers(run))
        };
        has_own
            && !self.library.endings.has_bequest(&old.id)
            && new.copies(|_| true) >= old.copies(|_| true).clamp(1, new.card.replicas.into())
    }

    /// Deletes the replaced items that need not be kept any longer. Returns whether any is left.
    pub(super) async fn retire(self: &Arc<Self>) -> bool {
        let mut is_any_left = false;
        for old in self.library.where_ended(true).into_iter().filter(|it| it.is_kept()) {
            if !self.is_succeeded(&old).await {
                is_any_left = true;
            } else if let Err(error) = self.library.remove(&old).await {
                tracing::error!(item = old.card.title, "{error}");
            } else {
                tracing::info!(item = old.card.title, id = %old.id, "deleted, as its replacement is safe");
            }
        }
        is_any_left
    }

    pub(crate) async fn run(self: Arc<Self>) {
        let mut pause = PAUSE;
        loop {
            tokio::time::sleep(pause).await;
            pause = if self.retire().await { (pause + PAUSE).min(LONGEST_PAUSE) } else { PAUSE };
        }
    }

    /// Has every node take one item for another. A new one from here gets the old one's files, unless
    /// it has its own.
    pub(crate) async fn replace(&self, old: &Item, new: &Item) -> Result<()> {
        self.library.check_removable(old)?;
        old.own_key()?;
        if old.id == new.id {
            return Err(Error::Invalid(
                "an item cannot replace itself; name another, or a file".into(),
            ));
        }
        if new.key().is_some()
            && new.entry().attachments.is_empty()
            && (new.gate.is_closed() || !old.gate.is_closed())
        {
            for it in old.entry().attachments {
                attach(new, &it.name, it.role, self.opener.attachment(old, &it.name).await?)
                    .await?;
            }
        }
        // So the old item's links open the new one.
        new.gate.cover(Kind::Item, (Kind::Item, &old.gate)).await?;
        self.library.end(old, Ending::Replaced(new.id)).await
    }

    /// Keeps of each replacement what was kept of the item before it.
    pub(super) async fn inherit(self: &Arc<Self>) -> Result<()> {
        let endings = &self.library.endings;
        let open_bequests: Vec<_> = endings
            .all
            .lock()
            .iter()
            .filter_map(|(id, (_, it))| Some((*id, it.bequest?)))
            .collect();
        for (id, interest) in open_bequests {
            match (self.opener.latest(Link::to(id)).await, interest) {
                (Ok(item), Interest::Layers(layers)) => {
                    item.want(Interest::Layers(layers.min(item.layout.layers() as u8))).await?
                }
                (Ok(item), _) => item.want(interest).await?,
                (Err(_), _) if self.library.follow(id).is_ok() => continue,
                (Err(_), _) => {}
            }
            endings.all.lock().entry(id).and_modify(|(_, it)| it.bequest = None);
            endings.save(&self.store).await?;
        }
        Ok(())
    }

    /// The slow work that follows from news: replacements, a seeder's attached files, and meeting
    /// others that hold an item.
    pub(crate) async fn follow_up(self: Arc<Self>) {
        let mut whole = HashSet::new();
        loop {
            if let Err(error) = self.inherit().await {
                tracing::error!("{error}");
            }
            let mut items = self.library.all();
            items.retain(|it| it.is_kept() && it.key().is_none());
            whole.retain(|(id, revision)| {
                self.library.get(id).is_some_and(|it| it.revision() == *revision)
            });
            for item in items.iter().filter(|it| {
                it.state().custody.interest == Interest::Share && it.check_available().is_ok()
            }) {
                let (entry, mut is_whole) = (item.entry(), true);
                for it in
                    entry.attachments.iter().filter(|_| !whole.contains(&(item.id, entry.revision)))
                {
                    is_whole = is_whole && self.opener.attachment(item, &it.name).await.is_ok();
                }
                whole.extend(is_whole.then_some((item.id, entry.revision)));
            }
            let chosen = items.into_iter().choose(&mut rand::rng());
            if tokio::time::timeout(ROUND, self.library.hints.has_come.notified()).await.is_err()
                && let Some(item) = chosen
            {
                let mut found = self.net.find_providers(item.gate.key.roster_key()).await;
                // They are dialled as they are found.
                item.tasks.spawn(async move { while found.recv().await.is_some() {} });
            }
        }
    }
}
