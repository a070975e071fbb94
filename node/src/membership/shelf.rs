//! Folders that are on disk and not in use: the video of a channel that was left and set aside, and
//! channels and items that could not be taken up.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use derive_new::new;
use hindcast_proto::{
    basics::{
        id::{ChannelId, abbreviates},
        units::Size,
    },
    recording::retention::SET_ASIDE_MS,
};
use hindcast_storage::ChannelStore;
use parking_lot::Mutex;

use super::channels::Channels;
use crate::{
    base::{
        clock::Stopwatch,
        error::{Error, Result},
        tasks::{blocking, every},
    },
    net,
};

const TICK: Duration = Duration::from_secs(1);
/// A count that is older than it could be only keeps video for longer.
const SAVE_MS: u64 = 600_000;

#[derive(Clone)]
pub(crate) enum Why {
    /// The node left the channel of this name, and has run for this long since.
    Left(String, u64),
    /// What says which channel it is, is lost. It waits for a peer that knows.
    LostChannel,
    /// The same for an item.
    LostItem,
    /// The folder of a channel cannot be opened, for this reason.
    ClosedChannel(String),
    /// The same for an item.
    ClosedItem(String),
}

#[derive(Clone)]
pub(crate) struct Shelved {
    pub id: ChannelId,
    pub why: Why,
    /// It is kept open so that its space is counted.
    pub store: Option<Arc<ChannelStore>>,
}

impl Shelved {
    pub(crate) fn stored_bytes(&self) -> u64 {
        self.store.as_ref().map_or(0, |store| store.stored_bytes())
    }

    pub(crate) fn name(&self) -> String {
        if let Why::Left(name, _) = &self.why { name.clone() } else { self.id.to_string() }
    }

    fn warning(&self) -> String {
        let (id, size) = (self.id, Size(self.stored_bytes()));
        let lost = |folder| {
            format!(
                "{folder}/{id} has {size} of video, but what describes it is lost; it is taken up \
                 again once a peer that has it is met, and `hindcast prune {id}` deletes it"
            )
        };
        match &self.why {
            Why::Left(name, _) => format!(
                "this node has left `{name}`, and keeps {size} of it set aside for a day; join it \
                 again to get that back, or delete it with `hindcast prune`"
            ),
            Why::LostChannel => lost("channels"),
            Why::LostItem => lost("items"),
            Why::ClosedChannel(why) => {
                format!("channels/{id} cannot be opened, and is tried again: {why}")
            }
            Why::ClosedItem(why) => {
                format!("items/{id} cannot be opened, and is tried again: {why}")
            }
        }
    }
}

#[derive(new)]
pub(crate) struct Shelf {
    channels: Arc<Channels>,
    #[new(default)]
    folders: Mutex<BTreeMap<ChannelId, Shelved>>,
}

impl Shelf {
    pub(crate) fn put(&self, id: ChannelId, why: Why, store: Option<Arc<ChannelStore>>) {
        self.folders.lock().insert(id, Shelved { id, why, store });
    }

    pub(crate) fn all(&self) -> Vec<Shelved> {
        self.folders.lock().values().cloned().collect()
    }

    /// The folder that a name, an id or a link means.
    pub(crate) fn find(&self, text: &str) -> Option<Shelved> {
        let id = net::as_link(text).ok()?.map(|link| link.channel);
        self.all()
            .into_iter()
            .find(|it| Some(it.id) == id || it.name() == text || abbreviates(text, it.id))
    }

    /// Lets go of a folder, so that it can be opened for use. It blocks.
    pub(crate) fn take(&self, id: &ChannelId) -> Result<()> {
        let Some(store) = self.folders.lock().get(id).map(|it| it.store.clone()) else {
            return Ok(());
        };
        if let Some(store) = store {
            store.save_absence(None)?;
            store.close();
        }
        self.folders.lock().remove(id);
        Ok(())
    }

    pub(crate) fn stored_bytes(&self) -> u64 {
        self.all().iter().map(Shelved::stored_bytes).sum()
    }

    pub(crate) fn set_aside_bytes(&self) -> u64 {
        let left = self.all().into_iter().filter(|it| matches!(it.why, Why::Left(..)));
        left.map(|it| it.stored_bytes()).sum()
    }

    pub(crate) fn warnings(&self) -> Vec<String> {
        self.all().iter().map(Shelved::warning).collect()
    }

    pub(crate) async fn delete(&self, id: &ChannelId) -> Result<()> {
        let taken = self.folders.lock().extract_if(*id..=*id, |_, it| it.store.is_some()).next();
        let store = taken.and_then(|(_, it)| it.store).ok_or_else(|| {
            Error::Conflict(format!(
                "the folder of {id} cannot be opened; check the disk, or delete it by hand"
            ))
        })?;
        Ok(blocking(move || store.delete()).await?)
    }

    /// Deletes the channel that was left longest ago. Returns whether there was one.
    pub(crate) async fn delete_oldest(&self) -> bool {
        let absence =
            |it: Shelved| if let Why::Left(_, ms) = it.why { Some((ms, it.id)) } else { None };
        match self.all().into_iter().filter_map(absence).max() {
            Some((_, id)) => self.delete(&id).await.is_ok(),
            None => false,
        }
    }

    /// Counts the running time since each channel was left, and deletes it after a day.
    pub(crate) async fn run(self: Arc<Self>) {
        let (mut tick, mut running) = (every(TICK), Stopwatch::start());
        loop {
            tick.tick().await;
            let (lap_ms, mut due) = (running.lap_ms(), Vec::new());
            for it in self.folders.lock().values_mut() {
                if let (Why::Left(_, absent_ms), Some(store)) = (&mut it.why, &it.store) {
                    *absent_ms += lap_ms;
                    due.extend(
                        (*absent_ms % SAVE_MS < lap_ms).then(|| (it.id, *absent_ms, store.clone())),
                    );
                }
            }
            for (id, absent_ms, store) in due {
                let _admin = self.channels.admin.lock().await;
                let outcome = match absent_ms >= SET_ASIDE_MS {
                    true => self.delete(&id).await,
                    false => blocking(move || Ok(store.save_absence(Some(absent_ms))?)).await,
                };
                if let Err(error) = outcome {
                    tracing::warn!("{error}");
                }
            }
        }
    }
}
