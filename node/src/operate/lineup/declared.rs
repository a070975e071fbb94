//! Keeps the node's line-ups as its configuration declares them, and reads their lists again.

use std::{
    collections::BTreeSet,
    sync::Arc,
    time::{Duration, SystemTime},
};

use derive_new::new;
use hindcast_proto::basics::link::Scope;
use parking_lot::Mutex;
use tokio::{sync::watch, time::Instant};

use super::{
    import::ListImporter,
    kept::{Kept, Lineups},
};
use crate::{
    api,
    base::{config::Config, error::Result, place::Place},
};

const PERIOD: Duration = Duration::from_secs(2);
/// Providers change the tokens in their URLs.
const REFRESH: Duration = Duration::from_secs(6 * 3600);
const LONGEST_RETRY: Duration = Duration::from_secs(300);

#[derive(Clone, serde::Serialize)]
enum Wish {
    Import(Box<api::NewLineup>),
    Join(api::Join),
}

struct Entry {
    wish: Wish,
    due: Instant,
    retry: Duration,
    /// How its file was when it was last read.
    stamp: Option<(SystemTime, u64)>,
    /// The line-up's id, once it is as declared.
    id: Option<String>,
    warnings: Vec<String>,
}

#[derive(new)]
pub(crate) struct DeclaredLineups {
    lineups: Arc<Lineups>,
    importer: Arc<ListImporter>,
    /// The wishes, and whether there is a configuration, so that what it does not name is given up.
    #[new(default)]
    wishes: watch::Sender<(Vec<Wish>, bool)>,
    #[new(default)]
    warnings: Mutex<Vec<String>>,
}

impl DeclaredLineups {
    pub(crate) fn set(&self, config: &Config) {
        let declared = config.declared.clone().unwrap_or_default();
        let flags =
            config.join.iter().map(|it| api::Join { channel: it.clone(), no_record: false });
        let joins = declared
            .join
            .into_iter()
            .chain(flags)
            .filter(|it| Scope::of(&it.channel) == Some(Scope::Lineup));
        let wishes = declared
            .lineups
            .into_iter()
            .map(|it| Wish::Import(it.into()))
            .chain(joins.map(Wish::Join));
        self.wishes.send_replace((wishes.collect(), config.declared.is_some()));
    }

    pub(crate) fn warnings(&self) -> Vec<String> {
        [self.warnings.lock().clone(), self.lineups.warnings()].concat()
    }

    async fn attempt(&self, entry: &mut Entry) {
        let outcome = match &entry.wish {
            Wish::Import(request) => self.importer.import(request, true).await,
            Wish::Join(request) => self
                .lineups
                .join(&request.channel, request.no_record, false)
                .await
                .map(|it| api::Lineup { notices: Vec::new(), ..it }),
        };
        let is_whole =
            outcome.as_ref().is_ok_and(|it| it.channels.iter().all(|it| it.problem.is_none()));
        entry.retry = if is_whole { PERIOD } else { (2 * entry.retry).min(LONGEST_RETRY) };
        entry.due = Instant::now() + if is_whole { REFRESH } else { entry.retry };
        let warnings: Vec<String> = match outcome {
            Ok(api::Lineup { id, name, notices, channels, .. }) => {
                entry.id = Some(id);
                let problems = channels.into_iter().filter_map(|it| it.problem);
                problems
                    .take(8)
                    .chain(notices)
                    .map(|it| format!("the line-up `{name}`: {it}"))
                    .collect()
            }
            Err(error) => vec![format!("{error}; will keep trying")],
        };
        warnings
            .iter()
            .filter(|it| !entry.warnings.contains(it))
            .for_each(|it| tracing::warn!("{it}"));
        entry.warnings = warnings;
    }

    /// Stops the feeds of the line-ups that an earlier configuration brought.
    async fn give_up(&self, declared: &BTreeSet<String>) -> Result<()> {
        for kept in self
            .lineups
            .kept()
            .await?
            .into_iter()
            .filter(|it| it.is_declared && !declared.contains(&it.record.id().to_string()))
        {
            tracing::info!(lineup = kept.record.name, "no longer declared");
            self.importer.stop(&kept).await?;
            self.lineups.change(&kept.record, |it| Some(Kept { is_declared: false, ..it })).await?;
        }
        Ok(())
    }

    pub(crate) async fn run(self: Arc<Self>) {
        let (mut changes, mut entries) = (self.wishes.subscribe(), Vec::<Entry>::new());
        loop {
            let (wishes, is_whole) = changes.borrow_and_update().clone();
            let entry = |wish: Wish| {
                let old = entries
                    .iter()
                    .position(|it| serde_json::json!(it.wish) == serde_json::json!(wish));
                old.map_or_else(
                    || Entry {
                        wish,
                        due: Instant::now(),
                        retry: PERIOD,
                        stamp: None,
                        id: None,
                        warnings: Vec::new(),
                    },
                    |at| entries.swap_remove(at),
                )
            };
            entries = wishes.into_iter().map(entry).collect();
            for entry in &mut entries {
                let stamp = if let Wish::Import(request) = &entry.wish {
                    Place::stamp(&request.source).await
                } else {
                    None
                };
                // A file that is being written is read once it has stayed the same for a period.
                if std::mem::replace(&mut entry.stamp, stamp) != stamp && entry.id.is_some() {
                    entry.due = Instant::now() + PERIOD / 2;
                }
                if entry.due <= Instant::now() {
                    self.attempt(entry).await;
                }
            }
            *self.warnings.lock() = entries.iter().flat_map(|it| it.warnings.clone()).collect();
            // Until all are met, any of them could turn out to mean a line-up that seems to be dropped.
            if let Some(declared) =
                entries.iter().map(|it| it.id.clone()).collect::<Option<_>>().filter(|_| is_whole)
                && let Err(error) = self.give_up(&declared).await
            {
                tracing::warn!("{error}");
            }
            let _ = tokio::time::timeout(
                if entries.is_empty() { REFRESH } else { PERIOD },
                changes.changed(),
            )
            .await;
        }
    }
}
