//! An item's entry: its metadata, and when it may be given out.

use hindcast_proto::{
    basics::signed::{SecretKey, Signed},
    vod::catalogue::Entry,
};

use super::{attachments::block_of, item::Item};
use crate::{
    api,
    base::{
        clock::{spell, system_ms},
        error::{Error, Result},
        tasks::blocking,
    },
};

/// Why an item is not given out now.
pub(super) fn unavailable(entry: &Entry) -> Option<String> {
    let (title, now_ms) = (&entry.metadata.title, system_ms());
    (!entry.is_available(now_ms)).then(|| match entry.from_ms.filter(|it| now_ms < *it) {
        Some(from_ms) => {
            format!("the item is not available until {}; try again then", spell(from_ms))
        }
        None => format!(
            "\"{title}\" was available until {}; only its publisher can extend that",
            spell(entry.until_ms.unwrap_or(0))
        ),
    })
}

/// Puts a publisher's words into an entry.
pub(super) fn describe(entry: &mut Entry, description: api::Description) {
    let title = std::mem::replace(&mut entry.metadata, description.metadata).title;
    if entry.metadata.title.is_empty() {
        entry.metadata.title = title;
    }
    (entry.from_ms, entry.until_ms) =
        (description.available_from_ms, description.available_until_ms);
}

impl Item {
    pub(crate) fn entry(&self) -> Entry {
        self.entry.lock().as_deref().cloned().unwrap_or_else(|| Entry::of(&self.card))
    }

    pub(super) fn revision(&self) -> u64 {
        self.entry.lock().as_ref().map_or(0, |it| it.revision)
    }

    pub(crate) fn check_available(&self) -> Result<()> {
        self.entry
            .lock()
            .as_deref()
            .and_then(unavailable)
            .map_or(Ok(()), |why| Err(Error::NotFound(why)))
    }

    /// The same for the control API, through which a publisher gets its own item at any time.
    pub(crate) fn check_available_here(&self) -> Result<()> {
        self.key().map_or_else(|| self.check_available(), |_| Ok(()))
    }

    /// Whether it may go to people and systems that know nothing of links.
    pub(crate) fn check_public(&self) -> Result<()> {
        if self.gate.is_closed() {
            return Err(Error::Forbidden(
                "the item is closed, and BitTorrent and PPSP know no links; its publisher opens it with `hindcast vod edit ITEM --public`".into(),
            ));
        }
        self.check_available()
    }

    /// Whether it is available, and this node has not been shut out of it.
    pub(crate) fn is_playable(&self) -> bool {
        self.check_available().is_ok() && self.gate.may_watch(&self.net.node)
    }

    pub(super) fn own_key(&self) -> Result<SecretKey> {
        self.key().ok_or(Error::Forbidden(
            "only the node that published the item can do that; run the command there".into(),
        ))
    }

    /// Takes an authentic entry, if it is newer than the one held.
    pub(super) async fn learn(&self, entry: Signed<Entry>) -> Result<()> {
        let _in_order = self.saving.lock().await;
        if entry.revision > self.revision() {
            self.settle(entry).await?;
        }
        Ok(())
    }

    /// Signs a change.
    pub(super) async fn change(&self, change: impl FnOnce(&mut Entry) -> Result<()>) -> Result<()> {
        let (key, _in_order) = (self.own_key()?, self.saving.lock().await);
        let mut entry = self.entry();
        if entry.revision == 0
            && let Some(parts) = self.parts(0, self.layout.layers()).await
        {
            entry.facts = hindcast_proto::vod::catalogue::Facts::read(&self.manifest, &parts);
        }
        change(&mut entry)?;
        self.settle(entry.sign(&key, system_ms())?).await
    }

    async fn settle(&self, entry: Signed<Entry>) -> Result<()> {
        let (store, saved, old) = (self.store.clone(), entry.clone(), self.entry());
        blocking(move || {
            store.save_entry(&saved)?;
            let is_needed = |block: &u64| saved.attachments.iter().any(|it| block_of(it) == *block);
            old.attachments
                .iter()
                .map(block_of)
                .filter(|it| !is_needed(it))
                .try_for_each(|block| store.drop_slice(block))
        })
        .await?;
        *self.entry.lock() = Some(entry);
        self.hints.announce();
        Ok(())
    }
}

pub(crate) async fn revise(item: &Item, description: api::Description) -> Result<()> {
    item.change(|entry| {
        describe(entry, description);
        Ok(())
    })
    .await
}
