//! Counts what this node gives out, in a file for each day.

use std::{
    collections::BTreeMap,
    fs,
    hash::{BuildHasher, Hash, RandomState},
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use hindcast_proto::basics::{clock::Uptime, id::ChannelId, units::timestamp};
use hindcast_storage::{Store, create_private_folder, write_private};
use parking_lot::Mutex;
use quick_cache::sync::Cache;

use crate::{
    api::Use,
    base::{
        clock::{since, system_ms, uptime},
        error::Result,
        tasks::{blocking, every},
    },
    channel::Channel,
};

const DAY_MS: u64 = 86_400_000;
const DAYS: usize = 400;
const ROWS_A_DAY: usize = 4096;
const SAVE_PERIOD: Duration = Duration::from_secs(10);
/// An HLS player that asks for no segment for this long counts anew.
const PLAY_GAP_MS: u64 = 60_000;
const PLAYERS: usize = 16_384;

pub(crate) struct Usage {
    folder: PathBuf,
    store: Arc<Store>,
    /// What is not yet in the files, by day and id.
    fresh: Mutex<BTreeMap<(u64, ChannelId), Use>>,
    saving: Mutex<()>,
    /// Players are known by a hash that lasts for one run, and no address is kept.
    players: Cache<u64, Uptime>,
    hasher: RandomState,
}

impl Usage {
    pub(crate) fn new(data: &Path, store: Arc<Store>) -> Arc<Self> {
        let (fresh, saving, hasher) = Default::default();
        Arc::new(Self {
            folder: data.join("usage"),
            store,
            fresh,
            saving,
            players: Cache::new(PLAYERS),
            hasher,
        })
    }

    pub(crate) fn count(
        &self,
        kind: &str,
        id: ChannelId,
        title: impl FnOnce() -> String,
        more: &Use,
    ) {
        let (day, mut fresh) = (system_ms() / DAY_MS, self.fresh.lock());
        let new = || {
            let day = timestamp(day * DAY_MS).strftime("%F").to_string();
            Use { day, kind: kind.into(), id: id.to_string(), title: title(), ..Use::default() }
        };
        if fresh.len() < ROWS_A_DAY {
            fresh.entry((day, id)).or_insert_with(new).add(more);
        }
    }

    pub(crate) fn played(&self, channel: &Channel, is_start: bool, bytes: usize) {
        let more = Use { plays: is_start.into(), bytes: bytes as u64, ..Use::default() };
        self.count("channel", channel.id, || channel.name.clone(), &more);
    }

    pub(crate) fn shared(&self, channel: &Channel, bytes: usize) {
        self.count(
            "channel",
            channel.id,
            || channel.name.clone(),
            &Use { peer_bytes: bytes as u64, ..Use::default() },
        );
    }

    /// Whether a request for a segment is the first of its player.
    pub(crate) fn is_new(&self, player: impl Hash) -> bool {
        let player = self.hasher.hash_one(player);
        let is_new = self.players.get(&player).is_none_or(|at| since(at) > PLAY_GAP_MS);
        self.players.insert(player, uptime());
        is_new
    }

    /// The days that have a file, in order. It blocks.
    fn days(&self) -> Vec<String> {
        let names =
            fs::read_dir(&self.folder).into_iter().flatten().flatten().map(|it| it.file_name());
        let mut days: Vec<String> =
            names.filter_map(|it| Some(it.to_str()?.strip_suffix(".json")?.into())).collect();
        days.sort();
        days
    }

    fn path(&self, day: &str) -> PathBuf {
        self.folder.join(format!("{day}.json"))
    }

    fn read(&self, day: &str) -> Result<Vec<Use>> {
        let parse = |bytes: &[u8]| serde_json::from_slice(bytes).ok();
        Ok(self.store.records().read_single(&self.path(day), parse)?.unwrap_or_default())
    }

    fn write(&self) -> Result<()> {
        let _in_order = self.saving.lock();
        let fresh: Vec<Use> = std::mem::take(&mut *self.fresh.lock()).into_values().collect();
        for rows in fresh.chunk_by(|a, b| a.day == b.day) {
            let path = self.path(&rows[0].day);
            let mut all: Vec<Use> = self.read(&rows[0].day)?;
            for row in rows {
                match all.iter_mut().find(|it| it.id == row.id) {
                    Some(known) => known.add(row),
                    None => all.push(row.clone()),
                }
            }
            all.truncate(ROWS_A_DAY);
            create_private_folder(&self.folder)?;
            write_private(&path, &serde_json::to_vec(&all).unwrap_or_default())?;
            self.days()
                .iter()
                .rev()
                .skip(DAYS)
                .for_each(|day| drop(fs::remove_file(self.path(day))));
        }
        Ok(())
    }

    pub(crate) async fn save(self: &Arc<Self>) {
        let usage = self.clone();
        if !self.fresh.lock().is_empty()
            && let Err(error) = blocking(move || usage.write()).await
        {
            tracing::warn!("some use will be missing from the report: {error}");
        }
    }

    /// The rows from one day to another, both included.
    pub(crate) async fn report(self: &Arc<Self>, from: String, to: String) -> Result<Vec<Use>> {
        let usage = self.clone();
        blocking(move || {
            usage.write()?;
            let days = usage.days().into_iter().filter(|day| (&from..=&to).contains(&day));
            Ok(days.map(|day| usage.read(&day)).collect::<Result<Vec<Vec<Use>>>>()?.concat())
        })
        .await
    }

    pub(crate) async fn run(self: Arc<Self>) {
        let mut tick = every(SAVE_PERIOD);
        loop {
            tick.tick().await;
            self.save().await;
        }
    }
}
