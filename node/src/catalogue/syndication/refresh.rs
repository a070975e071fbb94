//! Brings a feed's items in line with what it offers.

use std::{collections::HashMap, sync::Arc};

use hindcast_proto::{
    basics::{codec, id::Hash},
    formats::syndication::Episode,
    recording::retention::SET_ASIDE_MS,
};

use super::{Saved, Subscription, Subscriptions, Taken, read, recognise};
use crate::{
    api,
    base::{clock::system_ms, error::Result},
    vod::{self, Item},
};

/// After this many entries have failed, older ones are left for the next time.
const FAILURES: usize = 20;

enum Candidate {
    Held(Arc<Item>),
    /// With its version, and the item of an earlier version.
    New(Box<Episode>, String, Option<Arc<Item>>),
}

/// By guid and version: the refreshes since an entry first failed, and why it last did.
pub(super) type Failures = HashMap<String, (u32, String)>;

/// A large enclosure that is no video would else be downloaded at every refresh.
fn is_retried(refreshes: u32) -> bool {
    refreshes.is_power_of_two() || refreshes.is_multiple_of(128)
}

impl Subscriptions {
    pub(super) async fn refresh(
        self: &Arc<Self>,
        subscription: &Subscription,
        failures: &mut Failures,
    ) -> Result<()> {
        let (saved, mut problems) = (subscription.saved.lock().clone(), Vec::new());
        let (episodes, error) = match read::read(&saved.source, saved.allow_local).await {
            Ok(feed) => {
                problems.extend(feed.flaws.iter().take(FAILURES / 2).cloned());
                if feed.episodes.is_empty() && !read::is_folder(&saved.source) {
                    problems.push("it has no entry with sound or video as its enclosure".into());
                }
                recognise::follow_changes(&self.library, subscription, &feed.episodes).await;
                self.correct(subscription, &feed.episodes).await?;
                let is_current = |it: &Taken| {
                    it.item(&self.library).is_some()
                        || feed.episodes.iter().any(|episode| episode.guid == it.guid)
                };
                let now = &mut *subscription.saved.lock();
                now.taken.retain(is_current);
                now.title = feed.title;
                (feed.episodes, None)
            }
            Err(why) => (Vec::new(), Some(why)),
        };
        let saved = subscription.saved.lock().clone();
        let (mut room, mut earlier) = (saved.window, std::mem::take(failures));
        let (mut surplus, mut arrivals) = (Vec::new(), 0);
        let newest_ms = saved.taken.iter().map(|it| it.time_ms).max();
        for (time_ms, candidate) in self.candidates(&saved, episodes) {
            let spare = match candidate {
                Candidate::New(episode, version, old) if room > 0 && problems.len() < FAILURES => {
                    let attempt = format!("{} {version}", episode.guid);
                    let (refreshes, why) = earlier.remove(&attempt).unwrap_or_default();
                    let outcome = if is_retried(refreshes) {
                        self.enclosures.publish(&saved, &episode, &version, old.as_deref()).await
                    } else {
                        Err(why)
                    };
                    match outcome {
                        Ok((item, digest)) => {
                            arrivals += usize::from(old.is_none() && Some(time_ms) >= newest_ms);
                            let taken = Taken {
                                digest,
                                surplus_ms: None,
                                said: said(&episode),
                                guid: episode.guid,
                                version,
                                time_ms,
                                item: item.id.to_string(),
                            };
                            subscription.saved.lock().taken.retain(|it| it.guid != taken.guid);
                            subscription.saved.lock().taken.push(taken);
                            self.save().await?;
                            if let Some(old) = old {
                                self.succession.replace(&old, &item).await?;
                            }
                            Some(item)
                        }
                        Err(why) => {
                            problems.push(format!(
                                "\"{}\": {why}",
                                episode.metadata.title.replace(char::is_control, " ")
                            ));
                            failures.insert(attempt, (refreshes + 1, why));
                            old
                        }
                    }
                }
                Candidate::New(.., old) => old,
                Candidate::Held(item) => Some(item),
            };
            match (spare, room) {
                (None, _) => {}
                (Some(item), 0) => surplus.push(item),
                (Some(_), _) => room -= 1,
            }
        }
        // A feed all of whose entries are new may be the same feed in disguise.
        let is_all_new = arrivals > 1 && arrivals >= saved.window;
        self.push_out(subscription, surplus, if is_all_new { 0 } else { arrivals }).await?;
        for why in problems
            .iter()
            .chain(&error)
            .filter(|it| !saved.problems.contains(it) && saved.error.as_ref() != Some(it))
        {
            tracing::warn!(feed = saved.name, "{why}");
        }
        {
            let now = &mut *subscription.saved.lock();
            (now.checked_ms, now.error, now.problems) = (system_ms(), error, problems);
        }
        self.save().await
    }

    /// Removes an item from every node for each newer entry that has come. The others that are outside
    /// the window are set aside, as a window can be mistyped and a feed can be wrong.
    async fn push_out(
        &self,
        subscription: &Subscription,
        surplus: Vec<Arc<Item>>,
        mut arrivals: usize,
    ) -> Result<()> {
        let ids: Vec<String> = surplus.iter().map(|item| item.id.to_string()).collect();
        for taken in &mut subscription.saved.lock().taken {
            taken.surplus_ms = ids.contains(&taken.item).then(|| taken.surplus_ms.unwrap_or(0));
        }
        for (item, id) in surplus.iter().zip(&ids).rev() {
            let is_due = |it: &Taken| it.item == *id && it.surplus_ms >= Some(SET_ASIDE_MS);
            if arrivals > 0 || subscription.saved.lock().taken.iter().any(is_due) {
                arrivals = arrivals.saturating_sub(1);
                subscription.saved.lock().taken.retain(|it| it.item != *id);
                self.library.withdraw(item).await?;
            }
        }
        Ok(())
    }

    /// Signs what the feed now says of the entries that are published.
    async fn correct(&self, subscription: &Subscription, episodes: &[Episode]) -> Result<()> {
        let taken = subscription.saved.lock().taken.clone();
        for (at, old) in taken.iter().enumerate() {
            let changed =
                episodes.iter().find(|it| it.guid == old.guid).filter(|it| said(it) != old.said);
            let Some((episode, item)) = changed.zip(old.item(&self.library)) else { continue };
            let (entry, mut metadata) = (item.entry(), episode.metadata.clone());
            metadata.collection = entry.metadata.collection;
            metadata.work =
                Some(metadata.work).filter(|it| !it.is_empty()).unwrap_or(entry.metadata.work);
            vod::revise(
                &item,
                api::Description {
                    metadata,
                    available_from_ms: entry.from_ms,
                    available_until_ms: entry.until_ms,
                },
            )
            .await?;
            subscription.saved.lock().taken[at].said = said(episode);
        }
        Ok(())
    }

    /// The items that are held and the entries that are not, newest first. An entry with no date counts
    /// as just older than the one above it.
    fn candidates(&self, saved: &Saved, episodes: Vec<Episode>) -> Vec<(u64, Candidate)> {
        let (mut all, mut held, mut above_ms) = (Vec::new(), saved.taken.clone(), system_ms());
        let is_folder = read::is_folder(&saved.source);
        for episode in episodes {
            let known = saved.taken.iter().find(|it| it.guid == episode.guid);
            above_ms = episode
                .time_ms
                .or(known.map(|it| it.time_ms))
                .unwrap_or(above_ms.saturating_sub(1));
            let version = recognise::version(&episode, is_folder);
            if known.is_none_or(|it| it.version != version) {
                held.retain(|it| it.guid != episode.guid);
                all.push((
                    above_ms,
                    Candidate::New(
                        episode.into(),
                        version,
                        known.and_then(|it| it.item(&self.library)),
                    ),
                ));
            }
        }
        all.splice(
            ..0,
            held.iter()
                .filter_map(|it| Some((it.time_ms, Candidate::Held(it.item(&self.library)?)))),
        );
        all.sort_by_key(|(time_ms, _)| std::cmp::Reverse(*time_ms));
        all
    }
}

fn said(episode: &Episode) -> String {
    format!("{:.16}", Hash::of(&codec::encode(&episode.metadata)))
}
