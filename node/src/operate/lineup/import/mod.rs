//! Publishes the channels of a list, and on a later import changes only what has changed.

mod accounts;
mod entry;
mod find;
mod guides;
mod remove;
mod sheets;

use std::{collections::BTreeSet, sync::Arc};

use derive_new::new;
use entry::options;
use futures::StreamExt;
use guides::Shares;
use hindcast_proto::{
    basics::{id::ChannelId, limits, signed::SecretKey, text::some_of},
    formats::{
        m3u::{self, Member, Placed},
        xmltv::Found,
    },
    records::{
        lineup::{Lineup, Station},
        sheet::{Edition, Row},
    },
};
use hindcast_storage::{Listings, Plan};
use sheets::Opened;

use super::{
    kept::{Kept, Lineups, describe_channel},
    list::{self, List},
};
use crate::{
    access::Gates,
    api,
    base::{
        clock::system_ms,
        error::{Error, Result},
        place::Place,
        reach::Reach,
        tasks::blocking,
    },
    channel::Channel,
    ingest::{self, Claims, Guides, Ingest, Recipe},
    membership::{Channels, Enrolment},
};

const PUBLISHED_AT_ONCE: usize = 4;

#[derive(new)]
pub(crate) struct ListImporter {
    gates: Arc<Gates>,
    channels: Arc<Channels>,
    enrolment: Arc<Enrolment>,
    claims: Arc<Claims>,
    ingest: Arc<Ingest>,
    guides: Arc<Guides>,
    lineups: Arc<Lineups>,
    #[new(default)]
    busy: tokio::sync::Mutex<()>,
}

fn member(channel: &Arc<Channel>) -> Member {
    let unlisted = || Station { title: channel.name.clone(), ..Station::default() };
    let station = channel.station().map_or_else(unlisted, |it| (**it).clone());
    Member {
        name: channel.name.clone(),
        station,
        source: channel.feed().as_ref().map(|it| Reach::split(&it.source).1.into()),
    }
}

/// Whether private addresses are allowed, and the URLs that were public at the last import. An
/// allowance lasts for the list that it was given for, unless a configuration says all.
fn allowance(
    request: &api::NewLineup,
    kept: Option<&Kept>,
    is_declared: bool,
) -> (bool, BTreeSet<String>) {
    let last = kept
        .and_then(|it| it.request.as_ref())
        .filter(|it| !is_declared && it.source == request.source);
    let allow_local = request.allow_local.or(last.and_then(|it| it.allow_local));
    (allow_local == Some(true), kept.map(|it| it.public.clone()).unwrap_or_default())
}

/// All that an import has read and decided, before it changes anything.
struct Draft {
    kept: Kept,
    key: SecretKey,
    lists: Vec<List>,
    /// The members are these channels, and then these rows.
    candidates: Vec<Arc<Channel>>,
    rows: Vec<Opened>,
    placed: Vec<Placed>,
    plans: Vec<Plan>,
    /// The guides as they are to be stored, and each channel's place among those with its part.
    guides: Vec<String>,
    parts: Vec<(usize, Option<Found>)>,
    options: [api::Publish; 2],
    /// What is to be remembered of the request.
    saved: api::NewLineup,
    accounts: Vec<api::Account>,
    notices: Vec<String>,
}

impl Draft {
    fn row_of(&self, it: &Placed) -> Option<&Row> {
        Some(&self.rows.get(it.member?.checked_sub(self.candidates.len())?)?.row)
    }

    /// Which channels are to be asleep. One that has been made for good stays so.
    fn sleepers(&self, joined: usize) -> Vec<bool> {
        let (on_demand, new) = (
            self.plans.iter().filter(|it| it.is_on_demand),
            self.placed.iter().filter(|it| it.member.is_none()),
        );
        let is_large = !self.rows.is_empty()
            || on_demand.count() > sheets::AWAKE
            || joined + new.count() > limits::CHANNELS;
        let sleeps = |(it, plan): (&Placed, &Plan)| {
            is_large && plan.is_on_demand && it.member.is_none_or(|at| at >= self.candidates.len())
        };
        self.placed.iter().zip(&self.plans).map(sleeps).collect()
    }

    /// The new rows, each with the place of its entry. It takes their parts of the guides, and blocks.
    fn new_rows(&mut self, sleeps: &[bool]) -> Result<Vec<(usize, Row)>> {
        let row = |at: usize| {
            let (guide, found) = (self.parts[at].0, self.parts[at].1.take());
            let it = &self.placed[at];
            let feed =
                entry::feed(it, &self.plans[at], &self.options[0], self.lists[it.entry.list].reach);
            let recipe = Recipe::new(
                feed,
                self.guides.get(guide).map(|it| Listings { source: it.clone(), id: None }),
            );
            let member =
                Member { name: it.name.clone(), station: it.entry.station.clone(), source: None };
            Ok((at, sheets::row(&self.key, member, &recipe, found, self.row_of(it))?))
        };
        (0..sleeps.len()).filter(|at| sleeps[*at]).map(row).collect()
    }
}

impl ListImporter {
    /// With `is_declared`, the request says all that the line-up is to have.
    pub(crate) async fn import(
        &self,
        request: &api::NewLineup,
        is_declared: bool,
    ) -> Result<api::Lineup> {
        check(request)?;
        let _busy = self.busy.lock().await;
        self.carry_out(self.draft(request, is_declared).await?, request.dry_run, is_declared).await
    }

    async fn all_members(&self, kept: &Kept) -> Result<Vec<Member>> {
        let rows = self.rows(kept).await?;
        Ok(self
            .lineups
            .members(&kept.record)
            .iter()
            .map(member)
            .chain(rows.iter().map(Opened::member))
            .collect())
    }

    async fn draft(&self, request: &api::NewLineup, is_declared: bool) -> Result<Draft> {
        let (meant, mut own) = (self.meant(request).await?, Vec::new());
        for kept in self
            .lineups
            .kept()
            .await?
            .into_iter()
            .chain(meant.clone().filter(|it| it.request.is_none()))
        {
            if kept.key.is_some() {
                let members = self.all_members(&kept).await?;
                own.push((kept, members));
            }
        }
        let known =
            Vec::from_iter(own.iter().filter(|_| !is_declared).flat_map(|(_, it)| it.clone()));
        let (allow_local, was_public) = allowance(request, meant.as_ref(), is_declared);
        let mark = |url: &str| match Reach::named(allow_local) {
            Reach::Named if was_public.contains(url) => Reach::Public.mark(url),
            reach => reach.mark(url),
        };
        let places =
            request.lists().map(|it| Place::parse(&mark(it), "a list")).collect::<Result<_>>()?;
        let (mut chosen, lists) = list::read(places, &request.only, &known).await?;
        let kept = meant.map_or_else(|| self.likest(own, &chosen, request, &lists[0].place), Ok)?;
        let key = kept
            .key
            .clone()
            .ok_or(Error::Conflict("this node does not have the line-up's key".into()))?;
        let (candidates, rows) = (self.candidates(&kept, &chosen).await?, self.rows(&kept).await?);
        let ids = BTreeSet::from_iter(
            candidates.iter().map(|it| it.id).chain(rows.iter().map(|it| it.row.id)),
        );
        let joined = self
            .channels
            .joined()
            .into_iter()
            .map(|it| (it.id, it.name.clone(), it.station().map(|it| it.number)));
        let asleep =
            self.channels.asleep().map(|it| (it.id, it.name.clone(), Some(it.station.number)));
        let (names, numbers): (BTreeSet<_>, Vec<_>) = joined
            .chain(asleep)
            .filter(|it| !ids.contains(&it.0))
            .map(|(_, name, number)| (name, number))
            .unzip();
        let members =
            Vec::from_iter(candidates.iter().map(member).chain(rows.iter().map(Opened::member)));
        let mut placed =
            m3u::place(&mut chosen, &members, (names, numbers.into_iter().flatten().collect()));
        let is_listed =
            |at: usize| candidates.get(at).is_some_and(|it| kept.record.channels.contains(&it.id));
        placed.retain(|it| !it.is_idle || it.member.is_some_and(is_listed));
        let mut notices =
            Vec::from_iter(chosen.omissions.lines().iter().map(|it| format!("in the list, {it}")));
        notices.extend(
            (!chosen.unfitted.is_empty())
                .then(|| format!("nothing in the list fits --only {}", some_of(&chosen.unfitted))),
        );

        let remembered = kept.request.as_ref().filter(|_| !is_declared);
        let given_guide = request.guide.clone().or(remembered.and_then(|it| it.guide.clone()));
        let marked = |(list, it): (&List, &String)| {
            if list.reach == Reach::Public { list.reach.mark(it) } else { mark(it) }
        };
        let named =
            lists.iter().flat_map(|list| list.guides.iter().map(move |it| (list, it))).map(marked);
        let guides = given_guide.as_deref().map_or_else(|| named.collect(), |it| vec![mark(it)]);
        let shares = Shares::read(&self.guides, guides, &placed).await;
        let (fallback, is_complete) = (shares.fallback(), shares.failures.is_empty());
        let Shares { sources: guides, parts, failures, notices: said } = shares;
        for (_, error) in failures {
            if request.guide.is_some() && !is_declared {
                return Err(error);
            }
            notices.push(format!("{error}; it will be tried again"));
        }
        notices.extend(said);
        for (it, part) in
            placed.iter_mut().zip(&parts).filter(|(it, _)| it.entry.station.logo.is_empty())
        {
            let old = it.member.filter(|_| !is_complete).map(|at| members[at].station.logo.clone());
            it.entry.station.logo =
                part.as_ref().map(|(_, it)| it.logo.clone()).or(old).unwrap_or_default();
        }
        let parts = parts
            .into_iter()
            .map(|it| it.map_or((fallback, None), |(at, it)| (at, Some(it))))
            .collect();

        let options =
            options(&request.options, kept.request.as_ref().map(|it| &it.options), is_declared);
        let saved = api::NewLineup {
            connections: request
                .connections
                .or(remembered.and_then(|it| it.connections))
                .filter(|it| *it > 0),
            always: request.always.clone().or(remembered.and_then(|it| it.always.clone())),
            key: None,
            guide: given_guide,
            allow_local: Some(allow_local),
            options: options[0].clone(),
            ..request.clone()
        };
        let feeds = Vec::from_iter(
            candidates.iter().map(|it| it.feed()).chain(rows.iter().map(Opened::feed)),
        );
        let (plans, accounts) = accounts::share_out(&placed, &feeds, &saved, &lists).await?;
        let is_unfitted =
            |pattern: &&String| placed.iter().all(|it| !m3u::is_like(pattern, &it.entry.station));
        let unfitted = Vec::from_iter(request.always.iter().flatten().filter(is_unfitted));
        notices.extend(
            (!unfitted.is_empty())
                .then(|| format!("no channel fits --always {}", some_of(&unfitted))),
        );
        Ok(Draft {
            kept,
            key,
            lists,
            candidates,
            rows,
            placed,
            plans,
            guides,
            parts,
            options,
            saved,
            accounts,
            notices,
        })
    }

    fn joined(&self, id: &ChannelId) -> Option<Arc<Channel>> {
        self.channels.get(id).filter(|it| it.is_stored())
    }

    /// Publishes the channels that are not to be asleep. Each gets its line of the answer, and its channel if it has one.
    async fn publish(
        &self,
        draft: &Draft,
        places: &[usize],
        is_dry: bool,
    ) -> Vec<(api::LineupChannel, Option<Arc<Channel>>, Vec<String>)> {
        let Draft { candidates, placed, .. } = draft;
        let wanted = Vec::from_iter(
            places
                .iter()
                .map(|at| &placed[*at])
                .filter(|it| !it.is_idle)
                .map(|it| &*it.entry.source),
        );
        for (at, channel) in candidates.iter().enumerate().filter(|_| !is_dry) {
            let own =
                placed.iter().find(|it| it.member == Some(at)).map(|it| it.entry.source.clone());
            if own.is_none() || own != member(channel).source {
                self.ingest.make_way(channel, &wanted).await;
            }
        }
        let apply = async |at: usize| {
            let (it, plan) = (&placed[at], &draft.plans[at]);
            let old = it
                .member
                .and_then(|at| candidates.get(at).cloned())
                .or_else(|| self.joined(&draft.row_of(it)?.id));
            let how = (&draft.options, draft.lists[it.entry.list].reach, is_dry);
            let outcome = self.apply((it, plan), old.as_ref(), &draft.key, how).await;
            let problem = outcome
                .as_ref()
                .err()
                .map(|error| format!("`{}`, at line {}: {error}", it.name, it.entry.line));
            let (channel, change, said) = outcome.unwrap_or((old, "failed", Vec::new()));
            let line = describe_channel(channel.as_deref(), &it.name, &it.entry.station, "");
            let line = api::LineupChannel {
                change: Some(
                    if change == "added" && it.member.is_some() { "changed" } else { change }
                        .into(),
                ),
                on_demand: if it.is_idle { line.on_demand } else { plan.is_on_demand },
                problem,
                programmes: draft.parts[at]
                    .1
                    .as_ref()
                    .map_or(line.programmes, |it| it.programmes.len()),
                ..line
            };
            (line, channel, said.iter().map(|notice| format!("`{}`: {notice}", it.name)).collect())
        };
        futures::stream::iter(Vec::from_iter(places.iter().map(|at| apply(*at))))
            .buffered(PUBLISHED_AT_ONCE)
            .collect()
            .await
    }

    async fn carry_out(
        &self,
        mut draft: Draft,
        is_dry: bool,
        is_declared: bool,
    ) -> Result<api::Lineup> {
        let sleeps = draft.sleepers(self.channels.joined().len());
        let places = Vec::from_iter((0..sleeps.len()).filter(|at| !sleeps[*at]));
        let (mut draft, rows) =
            blocking(move || draft.new_rows(&sleeps).map(|it| (draft, it))).await?;
        let (kept, key) = (draft.kept.clone(), draft.key.clone());
        if !is_dry {
            // The key is on disk before any channel depends on it.
            self.lineups
                .change(&kept.record, |it| Some(Kept { key: Some(key.clone()), ..it }))
                .await?;
        }
        let (mut lines, mut ids) =
            (vec![api::LineupChannel::default(); draft.placed.len()], Vec::new());
        let mut attached = vec![Vec::new(); draft.guides.len()];
        for (at, (line, channel, said)) in
            places.iter().zip(self.publish(&draft, &places, is_dry).await)
        {
            draft.notices.extend(said);
            lines[*at] = line;
            ids.extend(channel.as_ref().map(|it| it.id));
            let (guide, part) = &mut draft.parts[*at];
            if let Some((all, channel)) =
                attached.get_mut(*guide).zip(channel.filter(|it| it.state().key().is_some()))
            {
                all.push((channel, part.take()));
            }
        }
        let edition = Edition {
            revision: system_ms(),
            settings: ingest::settings(&draft.options[0]),
            longest_ms: draft.options[0].longest_ms,
            ..Edition::default()
        };
        let is_set = self
            .channels
            .sleepers
            .roll(&kept.record.id())
            .is_some_and(|it| it.edition.settings == edition.settings);
        for (at, row) in &rows {
            let change = match draft.row_of(&draft.placed[*at]) {
                Some(old)
                    if is_set && (&old.station, &old.secret) == (&row.station, &row.secret) =>
                {
                    "unchanged"
                }
                Some(_) => "changed",
                None => "added",
            };
            lines[*at] = api::LineupChannel {
                id: if is_dry && change == "added" { String::new() } else { row.id.to_string() },
                change: Some(change.into()),
                on_demand: true,
                programmes: row.programmes as usize,
                ..describe_channel(self.joined(&row.id).as_deref(), &row.name, &row.station, "")
            };
        }

        let Draft {
            candidates,
            rows: old_rows,
            placed,
            lists,
            guides,
            options,
            saved,
            accounts,
            mut notices,
            ..
        } = draft;
        let mut rows = Vec::from_iter(rows.into_iter().map(|(_, it)| it));
        let matched = BTreeSet::from_iter(placed.iter().filter_map(|it| it.member));
        let lost = (candidates.len()..).zip(old_rows).filter(|(at, _)| !matched.contains(at));
        let mut lost = Vec::from_iter(lost.map(|(_, it)| it.row));
        let mut gone = Vec::from_iter(
            self.lineups.members(&kept.record).into_iter().filter(|it| !ids.contains(&it.id)),
        );
        let is_unchanged = kept
            .request
            .as_ref()
            .is_some_and(|it| it.source == saved.source && it.only == saved.only);
        if is_declared
            && is_unchanged
            && matches!(lists[0].place, Place::Web(_))
            && gone.len() + lost.len() > placed.len()
        {
            notices.push(format!("the list has lost {} of its channels, which may be a fault at its server, so they are still recorded; `hindcast lineup import` stops them", gone.len() + lost.len()));
            ids.extend(gone.drain(..).map(|it| it.id));
            rows.append(&mut lost);
        }
        let gone = gone.iter().map(|it| (Some(it.clone()), it.name.clone(), member(it).station));
        for (channel, name, station) in Vec::from_iter(
            gone.chain(lost.into_iter().map(|it| (self.joined(&it.id), it.name, it.station))),
        ) {
            if let Some(channel) =
                channel.as_ref().filter(|it| !is_dry && it.state().key().is_some())
            {
                self.ingest.unpublish(channel).await?;
            }
            lines.push(api::LineupChannel {
                change: Some("stopped".into()),
                ..describe_channel(channel.as_deref(), &name, &station, "")
            });
        }
        // A channel that is not joined here may be with the other members.
        ids.extend(
            kept.record.channels.iter().filter(|id| candidates.iter().all(|it| it.id != **id)),
        );
        let mut record = kept.record.clone();
        if !is_dry {
            if ids != record.channels {
                let revision = system_ms().max(record.revision.saturating_add(1));
                record = key.sign(
                    &record.id(),
                    Lineup { revision, channels: ids.clone(), ..(*record).clone() },
                );
            }
            let all = guides
                .iter()
                .map(|it| Reach::split(it))
                .chain(lists.iter().zip(saved.lists()).map(|(it, url)| (it.reach, url)));
            let public = all
                .filter(|(reach, _)| *reach == Reach::Public)
                .map(|(_, url)| url.into())
                .collect();
            self.write_rows(&kept, edition, rows).await?;
            let seen = ids.into_iter().collect();
            self.lineups
                .change(&record, |it| {
                    Some(Kept { request: Some(saved), public, is_declared, seen, ..it })
                })
                .await?;
            if let Some(is_public) = options[1].is_public() {
                self.lineups.gate(&record).set_public(is_public).await?;
            }
            for (channel, _) in self
                .lineups
                .awake(&record.id())
                .into_iter()
                .filter(|(it, _)| !entry::is_set(it, &options[1]))
            {
                let request = api::Publish {
                    name: channel.name.clone(),
                    program: None,
                    longest_ms: None,
                    ..options[1].clone()
                };
                let said = self
                    .claims
                    .change(&request)
                    .await
                    .map_or_else(|error| vec![error.to_string()], |it| it.notices);
                notices.extend(said.iter().map(|notice| format!("`{}`: {notice}", channel.name)));
            }
            for (source, parts) in guides.iter().zip(attached) {
                self.guides.attach_all(source, parts).await;
            }
            let share = async |channel: Arc<Channel>| self.ingest.share(&channel, true).await;
            futures::stream::iter(Vec::from_iter(
                self.lineups.members(&record).into_iter().map(share),
            ))
            .buffer_unordered(PUBLISHED_AT_ONCE)
            .count()
            .await;
        }
        let described = self.lineups.describe(&Kept { record, ..kept });
        let (link, watch_link) =
            if is_dry { Default::default() } else { (described.link, described.watch_link) };
        lines.iter_mut().for_each(|it| it.lineup_link.clone_from(&link));
        Ok(api::Lineup {
            link,
            watch_link,
            source: Some(lists[0].place.name()),
            channels: lines,
            accounts,
            notices,
            ..described
        })
    }
}

/// Checks a request as far as that takes no node.
pub(crate) fn check(request: &api::NewLineup) -> Result<()> {
    ingest::check(&api::Publish { source: None, ..request.options.clone() })?;
    request.guide.iter().try_for_each(|it| Place::parse(it, "a guide").map(drop))?;
    if request.backups.len() > limits::BACKUPS {
        return Err(Error::Invalid(format!(
            "a line-up has {} further lists at most",
            limits::BACKUPS
        )));
    }
    request.lists().try_for_each(|it| Place::parse(it, "a list").map(drop))
}
