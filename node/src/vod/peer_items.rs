//! The items that connected peers have.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use derive_new::new;
use hindcast_proto::{
    basics::{limits, signed::Signed},
    exchange::wire::ask,
    vod::{
        catalogue::Entry,
        item::{Card, ItemId},
    },
};
use libp2p::PeerId;
use tokio::time::timeout;

use super::{library::Library, news::News};
use crate::{
    base::{cache::Recent, clock::system_ms, tasks::blocking},
    net::Net,
};

const DEADLINE: Duration = Duration::from_millis(1500);
const LIFE: Duration = Duration::from_secs(1);
const KNOWN_ITEMS: usize = 2 * limits::ITEMS;

#[derive(Clone)]
pub(super) struct PeerItem {
    pub card: Signed<Card>,
    pub entry: Entry,
    /// By the word of that peer.
    pub is_public: bool,
    /// One that has it.
    pub peer: PeerId,
}

type All = BTreeMap<ItemId, PeerItem>;

#[derive(new)]
pub(crate) struct PeerItems {
    net: Net,
    library: Arc<Library>,
    news: Arc<News>,
    #[new(default)]
    heard: Recent<Arc<All>>,
}

impl PeerItems {
    /// Those that are available, and that this node does not have open.
    pub(super) async fn list(&self) -> Vec<PeerItem> {
        let ask =
            async |known: Option<Arc<All>>| Arc::new(self.ask_all(known.unwrap_or_default()).await);
        let all = self.heard.get(LIFE, ask).await;
        let is_other = |id| {
            self.library.get(id).is_none()
                && self.library.endings.get(id).is_none()
                && self.library.is_shown(id)
        };
        all.iter()
            .filter(|(id, it)| is_other(id) && it.entry.is_available(system_ms()))
            .map(|(_, it)| it.clone())
            .collect()
    }

    async fn ask_all(&self, known: Arc<All>) -> All {
        let ask = async |peer| {
            let mut cards = self.net.request(peer, ask::Items, DEADLINE).await.ok()?;
            cards.truncate(limits::ITEMS);
            let revision = |id| {
                self.library
                    .get(&id)
                    .map(|it| it.revision())
                    .or(known.get(&id).map(|it| it.entry.revision))
            };
            let revisions: Vec<_> = cards
                .iter()
                .map(|(it, _)| (it.id(), revision(it.id()).unwrap_or(0), None))
                .collect();
            revisions.first()?;
            let entries =
                timeout(DEADLINE, self.news.ask(peer, revisions, None)).await.ok().flatten();
            Some((peer, cards, entries.unwrap_or_default().0))
        };
        let answers = futures::future::join_all(self.net.nearby().into_iter().map(&ask)).await;
        blocking(move || {
            let mut all = All::new();
            for (peer, cards, entries) in answers.into_iter().flatten() {
                for (card, is_public) in cards {
                    let id = card.id();
                    let old = known.get(&id).filter(|old| old.card == card);
                    if all.len() < KNOWN_ITEMS
                        && !all.contains_key(&id)
                        && (old.is_some() || card.is_authentic())
                    {
                        let entry = old.map_or_else(|| Entry::of(&card), |old| old.entry.clone());
                        all.insert(id, PeerItem { card, entry, is_public, peer });
                    }
                }
                for entry in entries {
                    let older =
                        all.get_mut(&entry.id()).filter(|it| it.entry.revision < entry.revision);
                    older.into_iter().for_each(|it| it.entry = (*entry).clone());
                }
            }
            all
        })
        .await
    }
}
