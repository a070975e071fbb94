//! Follows RSS and Atom feeds and folders, and keeps their newest entries as items.

mod enclosure;
mod read;
mod recognise;
mod refresh;

use std::{collections::BTreeMap, path::PathBuf, sync::Arc, time::Duration};

use derive_new::new;
pub(crate) use enclosure::Enclosures;
use hindcast_proto::{
    basics::limits,
    vod::{
        catalogue::{check_collection, slug},
        item::Card,
    },
};
use hindcast_storage::Store;
use parking_lot::Mutex;
use refresh::Failures;
use serde::{Deserialize, Serialize};

use crate::{
    api,
    base::{
        clock::{Stopwatch, system_ms},
        error::{Error, Result},
        folder,
        tasks::{Tasks, blocking, every},
    },
    vod::{Item, Library, Succession},
};

const FILE: &str = "feeds.json";
const FEEDS: usize = 64;
const LEAST_PERIOD_MS: u64 = 1000;

/// A feed as the data folder has it.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
struct Saved {
    name: String,
    title: String,
    source: String,
    window: usize,
    every_ms: u64,
    replicas: Option<u8>,
    allow_local: bool,
    #[serde(default)]
    public: bool,
    checked_ms: u64,
    error: Option<String>,
    problems: Vec<String>,
    taken: Vec<Taken>,
}

/// An entry that was published. It stays while the feed has it, so that one that the operator
/// removed does not come back.
#[derive(Clone, Serialize, Deserialize)]
struct Taken {
    guid: String,
    version: String,
    /// A hash of what the feed said of it, so that the operator's edits last until that changes.
    said: String,
    time_ms: u64,
    item: String,
    /// Of a file in a folder: a hash of its bytes.
    #[serde(default)]
    digest: Option<String>,
    /// For how long the node has run since the item was pushed out of the window by anything but a
    /// newer entry.
    #[serde(default)]
    surplus_ms: Option<u64>,
}

struct Subscription {
    saved: Mutex<Saved>,
    /// Held during a refresh.
    busy: tokio::sync::Mutex<Failures>,
    tasks: Tasks,
}

impl Taken {
    fn item(&self, library: &Library) -> Option<Arc<Item>> {
        library.get(&self.item.parse().ok()?)
    }
}

impl Subscription {
    fn describe(&self, library: &Library) -> api::Collection {
        let Saved {
            name,
            title,
            source,
            window,
            every_ms,
            allow_local,
            public,
            checked_ms,
            error,
            problems,
            mut taken,
            ..
        } = self.saved.lock().clone();
        taken.sort_by_key(|it| std::cmp::Reverse(it.time_ms));
        taken.retain(|it| it.item(library).is_some());
        let (set_aside, items): (Vec<Taken>, _) =
            taken.into_iter().partition(|it| it.surplus_ms.is_some());
        let [items, set_aside] =
            [items, set_aside].map(|all| all.into_iter().map(|it| it.item).collect());
        api::Collection {
            name,
            title,
            source: read::shown(&source),
            window,
            every_ms,
            allow_local,
            closed: !public,
            checked_ms,
            items,
            set_aside,
            error,
            problems,
        }
    }
}

#[derive(new)]
pub(crate) struct Subscriptions {
    tasks: Tasks,
    store: Arc<Store>,
    data: PathBuf,
    library: Arc<Library>,
    succession: Arc<Succession>,
    enclosures: Arc<Enclosures>,
    #[new(default)]
    all: Mutex<BTreeMap<String, Arc<Subscription>>>,
    #[new(default)]
    saving: tokio::sync::Mutex<()>,
}

impl Subscriptions {
    fn get(&self, name: &str) -> Result<Arc<Subscription>> {
        let found = self.all.lock().get(name).cloned();
        found.ok_or(Error::NotFound(
            "this node follows no feed of that name; see `hindcast feed list`".into(),
        ))
    }

    /// The title of a collection that a feed fills.
    pub(crate) fn title(&self, name: &str) -> Option<String> {
        Some(self.get(name).ok()?.saved.lock().title.clone()).filter(|it| !it.is_empty())
    }

    async fn save(&self) -> Result<()> {
        let (path, _in_order) = (self.data.join(FILE), self.saving.lock().await);
        let all: Vec<Saved> = self.all.lock().values().map(|it| it.saved.lock().clone()).collect();
        let store = self.store.clone();
        blocking(move || {
            // A file that could not be read at the start is not written over.
            folder::read_json::<Vec<Saved>>(&path)?;
            Ok(store
                .records()
                .write(&path, &serde_json::to_vec_pretty(&all).unwrap_or_default())?)
        })
        .await
    }

    pub(crate) fn resume_all(self: &Arc<Self>) {
        let _ = std::fs::remove_dir_all(self.data.join(crate::base::folder::INCOMING));
        match folder::mend_json::<Vec<Saved>>(self.store.records(), &self.data.join(FILE)) {
            Ok(all) => all.into_iter().for_each(|saved| drop(self.start(saved))),
            Err(error) => tracing::error!("no feed is followed: {error}"),
        }
    }

    /// For a name that is taken, it returns that feed.
    fn start(self: &Arc<Self>, saved: Saved) -> Arc<Subscription> {
        let mut all = self.all.lock();
        let subscription = all.entry(saved.name.clone()).or_insert_with(|| {
            let subscription = Arc::new(Subscription {
                saved: Mutex::new(saved),
                busy: Default::default(),
                tasks: self.tasks.child(),
            });
            subscription.tasks.spawn(self.clone().run(subscription.clone()));
            subscription
        });
        subscription.clone()
    }

    async fn run(self: Arc<Self>, subscription: Arc<Subscription>) {
        let mut tick = every(Duration::from_millis(LEAST_PERIOD_MS));
        let mut running = Stopwatch::start();
        loop {
            tick.tick().await;
            let mut failures = subscription.busy.lock().await;
            let lap_ms = running.lap_ms();
            for taken in &mut subscription.saved.lock().taken {
                taken.surplus_ms = taken.surplus_ms.map(|waited_ms| waited_ms + lap_ms);
            }
            let is_due = |it: &Saved| system_ms().abs_diff(it.checked_ms) >= it.every_ms;
            if is_due(&subscription.saved.lock())
                && let Err(error) = self.refresh(&subscription, &mut failures).await
            {
                tracing::error!("{error}");
            }
        }
    }

    pub(crate) fn list(&self) -> Vec<api::Collection> {
        self.all.lock().values().map(|it| it.describe(&self.library)).collect()
    }

    /// Warns of the feeds that cannot be read, or that have set items aside.
    pub(crate) fn warnings(&self) -> Vec<String> {
        let warnings = |it: api::Collection| {
            let surplus = it.notice();
            it.error
                .into_iter()
                .chain(surplus)
                .map(move |warning| format!("the feed `{}`: {warning}", it.name))
        };
        self.list().into_iter().flat_map(warnings).collect()
    }

    /// Removes the items that a feed has set aside from every node, if the node follows one of that name.
    pub(crate) async fn prune(&self, name: &str) -> Option<Result<api::Pruned>> {
        let subscription = self.get(name).ok()?;
        let prune = async {
            let (_busy, before) = (subscription.busy.lock().await, self.library.stored_bytes());
            let surplus: Vec<Taken> = subscription
                .saved
                .lock()
                .taken
                .extract_if(.., |it| it.surplus_ms.is_some())
                .collect();
            for item in surplus.iter().filter_map(|it| it.item(&self.library)) {
                self.library.withdraw(&item).await?;
            }
            let pruned_bytes = before.saturating_sub(self.library.stored_bytes());
            let pruned = api::Pruned {
                name: name.into(),
                pruned_bytes,
                everywhere: true,
                ..Default::default()
            };
            self.save().await.map(|()| pruned)
        };
        Some(prune.await)
    }

    pub(crate) async fn add(self: &Arc<Self>, request: api::NewFeed) -> Result<api::Collection> {
        request.name.iter().try_for_each(|name| check_collection(name))?;
        Card::check("feed", request.replicas.unwrap_or(1))?;
        if request.window.is_some_and(|it| !(1..limits::ITEMS).contains(&it))
            || request.every_ms.is_some_and(|it| it < LEAST_PERIOD_MS)
        {
            return Err(Error::Invalid(format!(
                "--window must be from 1 to {}, and --every at least 1s",
                limits::ITEMS - 1
            )));
        }
        let title = read::read(&request.source, request.allow_local == Some(true))
            .await
            .map_err(Error::Invalid)?
            .title;
        let others: Vec<Saved> =
            self.all.lock().values().map(|it| it.saved.lock().clone()).collect();
        let same = others.iter().find(|it| it.source == request.source).map(|it| it.name.clone());
        let name = request.name.or(same).unwrap_or_else(|| name_for(&title));
        match others.iter().find(|it| it.name == name) {
            Some(other) if other.source != request.source => {
                return Err(Error::Conflict(format!(
                    "another feed is called `{name}`; choose a --name, or remove that one"
                )));
            }
            None if others.len() >= FEEDS => {
                return Err(Error::Conflict(format!("a node follows {FEEDS} feeds; remove one")));
            }
            _ => {}
        }
        let new = Saved {
            name: name.clone(),
            source: request.source,
            window: 10,
            every_ms: 900_000,
            checked_ms: system_ms(),
            ..Saved::default()
        };
        {
            let subscription = self.start(new);
            let it = &mut *subscription.saved.lock();
            (it.window, it.every_ms) =
                (request.window.unwrap_or(it.window), request.every_ms.unwrap_or(it.every_ms));
            (it.allow_local, it.public) = (
                request.allow_local.unwrap_or(it.allow_local),
                request.closed.map_or(it.public, |closed| !closed),
            );
            it.replicas = request.replicas.or(it.replicas);
        }
        self.save().await?;
        self.update(&name).await
    }

    pub(crate) async fn update(self: &Arc<Self>, name: &str) -> Result<api::Collection> {
        let subscription = self.get(name)?;
        let refresh = async {
            let mut failures = subscription.busy.lock().await;
            failures.clear();
            self.refresh(&subscription, &mut failures).await
        };
        subscription
            .tasks
            .until_stopped(refresh)
            .await
            .ok_or(Error::Conflict("the feed was removed meanwhile".into()))??;
        Ok(subscription.describe(&self.library))
    }

    /// Stops following a feed, and removes its items from every node unless they are to stay.
    pub(crate) async fn remove(&self, name: &str, keep_items: bool) -> Result<api::Collection> {
        let subscription = self.get(name)?;
        subscription.tasks.stop();
        let _busy = subscription.busy.lock().await;
        let (last, taken) =
            (subscription.describe(&self.library), subscription.saved.lock().taken.clone());
        self.all.lock().remove(name);
        self.save().await?;
        for item in taken.iter().filter(|_| !keep_items).filter_map(|it| it.item(&self.library)) {
            self.library.withdraw(&item).await?;
        }
        Ok(last)
    }
}

fn name_for(title: &str) -> String {
    let other = || format!("feed-{:.6}", blake3::hash(title.as_bytes()).to_string());
    Some(slug(title)).filter(|it| check_collection(it).is_ok()).unwrap_or_else(other)
}
