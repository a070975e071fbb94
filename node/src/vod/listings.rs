//! The items that connected peers have.

use std::{collections::BTreeMap, time::Duration};

use hindcast_proto::{
    catalogue::Entry,
    item::{Card, ItemId},
    limits,
    signed::Signed,
    wire::{Request, Response},
};
use libp2p::PeerId;
use tokio::{
    sync::Mutex,
    time::{Instant, timeout},
};

use super::news;
use crate::{clock::system_ms, directory, error::blocking, hub::Hub};

const DEADLINE: Duration = Duration::from_millis(1500);
const LIFE: Duration = Duration::from_secs(1);
const KNOWN_ITEMS: usize = 1024;

#[derive(Clone)]
pub(super) struct Listed {
    pub card: Signed<Card>,
    pub entry: Entry,
    /// One that has it.
    pub peer: PeerId,
}

type All = BTreeMap<ItemId, Listed>;

/// What peers last listed.
#[derive(Default)]
pub(super) struct Listings(Mutex<Option<(Instant, All)>>);

/// Those that are available, and that this node does not have open.
pub(super) async fn listings(hub: &Hub) -> Vec<Listed> {
    let mut heard = hub.library.listings.0.lock().await;
    if heard.as_ref().is_none_or(|(at, _)| at.elapsed() > LIFE) {
        let all = ask_all(hub, heard.take().map(|(_, all)| all).unwrap_or_default()).await;
        *heard = Some((Instant::now(), all));
    }
    let is_other = |id| hub.library.get(id).is_none() && hub.library.endings.get(id).is_none();
    let all = heard.iter().flat_map(|(_, all)| all);
    all.filter(|(id, it)| is_other(id) && it.entry.is_available(system_ms()))
        .map(|(_, it)| it.clone())
        .collect()
}

async fn ask_all(hub: &Hub, known: All) -> All {
    let ask = async |peer| {
        let Ok(Response::Cards(mut cards)) = hub.net.request(peer, Request::Items, DEADLINE).await
        else {
            return None;
        };
        cards.truncate(limits::ITEMS);
        let revision = |id| {
            hub.library
                .get(&id)
                .map(|it| it.revision())
                .or(known.get(&id).map(|it| it.entry.revision))
        };
        let revisions: Vec<_> =
            cards.iter().map(|it| (it.id(), revision(it.id()).unwrap_or(0))).collect();
        revisions.first()?;
        let entries = timeout(DEADLINE, news::ask(hub, peer, revisions, None)).await.ok().flatten();
        Some((peer, cards, entries.unwrap_or_default().0))
    };
    let answers = futures::future::join_all(directory::nearby(hub).into_iter().map(&ask)).await;
    blocking(move || {
        let mut all = All::new();
        for (peer, cards, entries) in answers.into_iter().flatten() {
            for (id, card) in cards.into_iter().map(|card| (card.id(), card)) {
                let old = known.get(&id).filter(|old| old.card == card);
                if all.len() < KNOWN_ITEMS
                    && !all.contains_key(&id)
                    && (old.is_some() || card.is_authentic())
                {
                    let entry = old.map_or_else(|| Entry::of(&card), |old| old.entry.clone());
                    all.insert(id, Listed { card, entry, peer });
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
