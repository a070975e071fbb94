//! Publishes the channels of a list, and on a later import changes only what has changed.

mod accounts;
mod entry;
mod find;
mod guides;

use std::{collections::BTreeSet, sync::Arc};

use derive_new::new;
use entry::options;
use futures::StreamExt;
use guides::{Shares, some_of};
use hindcast_proto::{
    formats::m3u::{self, Member},
    records::lineup::{Lineup, Station},
};

use super::{
    kept::{Kept, Lineups, describe_channel},
    list,
};
use crate::{
    access::Gates,
    api,
    base::{
        clock::system_ms,
        error::{Error, Result},
        location::Location,
        place::Place,
        reach::Reach,
    },
    channel::Channel,
    ingest::{self, Guides, Ingest},
    membership::Channels,
};

const PUBLISHED_AT_ONCE: usize = 4;

#[derive(new)]
pub(crate) struct ListImporter {
    gates: Arc<Gates>,
    channels: Arc<Channels>,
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

impl ListImporter {
    /// With `is_declared`, the request says all that the line-up is to have.
    pub(crate) async fn import(
        &self,
        request: &api::NewLineup,
        is_declared: bool,
    ) -> Result<api::Lineup> {
        check(request)?;
        let _busy = self.busy.lock().await;
        let (meant, mut own) = (self.meant(request).await?, self.lineups.kept().await?);
        own.retain(|it| it.key.is_some());
        let known = own
            .iter()
            .chain(&meant)
            .filter(|_| !is_declared)
            .flat_map(|it| self.lineups.members(&it.record));
        let (allow_local, was_public) = allowance(request, meant.as_ref(), is_declared);
        let mark = |url: &str| match Reach::named(allow_local) {
            Reach::Named if was_public.contains(url) => Reach::Public.mark(url),
            reach => reach.mark(url),
        };
        let mut place = Place::parse(&mark(&request.source), "a list")?;
        let login = place.login();
        if let Place::Web(location) = &mut place
            && let Some(login) =
                login.as_ref().filter(|_| location.url().path().ends_with("player_api.php"))
        {
            *location = Location::parse(&login.list())?.within(location.reach);
        }
        let (mut chosen, mut named_guides, reach) =
            list::read(&place, &request.only, &known.map(|it| member(&it)).collect::<Vec<_>>())
                .await?;
        named_guides.extend(login.filter(|_| named_guides.is_empty()).map(|it| it.guide()));
        let kept = meant.map_or_else(|| self.likest(own, &chosen, request, &place), Ok)?;
        let key = kept
            .key
            .clone()
            .ok_or(Error::Conflict("this node does not have the line-up's key".into()))?;

        let candidates = self.candidates(&kept, &chosen).await?;
        let others = self
            .channels
            .joined()
            .into_iter()
            .filter(|it| candidates.iter().all(|own| own.id != it.id));
        let (names, numbers): (BTreeSet<_>, Vec<_>) =
            others.map(|it| (it.name.clone(), it.station().map(|it| it.number))).unzip();
        let members: Vec<Member> = candidates.iter().map(member).collect();
        let mut placed =
            m3u::place(&mut chosen, &members, (names, numbers.into_iter().flatten().collect()));
        placed.retain(|it| {
            !it.is_idle
                || it.member.is_some_and(|at| kept.record.channels.contains(&candidates[at].id))
        });
        let mut notices: Vec<String> =
            chosen.omissions.lines().iter().map(|it| format!("in the list, {it}")).collect();
        let unfitted: Vec<&str> = chosen.unfitted.iter().map(String::as_str).collect();
        notices.extend(
            (!unfitted.is_empty())
                .then(|| format!("nothing in the list fits --only {}", some_of(&unfitted))),
        );

        let last = kept.request.clone();
        let given_guide = request
            .guide
            .clone()
            .or(last.as_ref().filter(|_| !is_declared).and_then(|it| it.guide.clone()));
        let marked = |it: &String| if reach == Reach::Public { reach.mark(it) } else { mark(it) };
        let sources = given_guide
            .as_deref()
            .map_or_else(|| named_guides.iter().map(marked).collect(), |it| vec![mark(it)]);
        let shares = Shares::read(&self.guides, sources, &placed).await;
        let (fallback, is_complete) = (shares.fallback(), shares.failures.is_empty());
        let Shares { sources, parts, failures, notices: said } = shares;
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

        let options = options(&request.options, last.as_ref().map(|it| &it.options), is_declared);
        let remembered = last.as_ref().filter(|_| !is_declared);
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
        let (shares, accounts) = accounts::share_out(&placed, &candidates, &saved, reach).await?;
        let is_unfitted =
            |pattern: &&String| placed.iter().all(|it| !m3u::is_like(pattern, &it.entry.station));
        let unfitted =
            Vec::from_iter(request.always.iter().flatten().filter(is_unfitted).map(String::as_str));
        notices.extend(
            (!unfitted.is_empty())
                .then(|| format!("no channel fits --always {}", some_of(&unfitted))),
        );
        if !request.dry_run {
            // The key is on disk before any channel depends on it.
            self.lineups
                .change(&kept.record, |it| Some(Kept { key: Some(key.clone()), ..it }))
                .await?;
            let wanted =
                Vec::from_iter(placed.iter().filter(|it| !it.is_idle).map(|it| &*it.entry.source));
            for (at, channel) in candidates.iter().enumerate() {
                let stays = |it: &&str| members[at].source.as_deref() == Some(it);
                let own =
                    placed.iter().find(|it| it.member == Some(at)).map(|it| &*it.entry.source);
                if !own.as_ref().is_some_and(stays) {
                    self.ingest.make_way(channel, &wanted).await;
                }
            }
        }
        let applied: Vec<_> = placed
            .iter()
            .zip(&shares)
            .map(|(it, account)| {
                self.apply(
                    (it, account.clone()),
                    it.member.map(|at| &candidates[at]),
                    &key,
                    (&options, reach, request.dry_run),
                )
            })
            .collect();
        let outcomes: Vec<_> =
            futures::stream::iter(applied).buffered(PUBLISHED_AT_ONCE).collect().await;
        let (mut rows, mut attached, mut ids) =
            (Vec::new(), vec![Vec::new(); sources.len()], Vec::new());
        for (((it, account), part), outcome) in placed.iter().zip(&shares).zip(parts).zip(outcomes)
        {
            let problem = outcome
                .as_ref()
                .err()
                .map(|error| format!("`{}`, at line {}: {error}", it.name, it.entry.line));
            let (channel, change, said) = outcome.unwrap_or((
                it.member.map(|at| candidates[at].clone()),
                "failed",
                Vec::new(),
            ));
            notices.extend(said.iter().map(|notice| format!("`{}`: {notice}", it.name)));
            let row = describe_channel(channel.as_deref(), &it.name, &it.entry.station, "");
            rows.push(api::LineupChannel {
                change: Some(change.into()),
                on_demand: account
                    .as_ref()
                    .map_or(it.is_idle && row.on_demand, |it| it.is_on_demand),
                problem,
                programmes: part.as_ref().map_or(row.programmes, |(_, it)| it.programmes.len()),
                ..row
            });
            ids.extend(channel.as_ref().map(|it| it.id));
            let (at, part) = part.map_or((fallback, None), |(at, it)| (at, Some(it)));
            if let Some((all, channel)) =
                attached.get_mut(at).zip(channel.filter(|it| it.state().key().is_some()))
            {
                all.push((channel, part));
            }
        }
        let mut gone: Vec<_> = self
            .lineups
            .members(&kept.record)
            .into_iter()
            .filter(|it| !ids.contains(&it.id))
            .collect();
        let is_unchanged =
            last.is_some_and(|it| it.source == request.source && it.only == request.only);
        if is_declared && is_unchanged && matches!(place, Place::Web(_)) && gone.len() > ids.len() {
            notices.push(format!("the list has lost {} of its channels, which may be a fault at its server, so they are still recorded; `hindcast lineup import` stops them", gone.len()));
            ids.extend(gone.drain(..).map(|it| it.id));
        }
        for channel in &gone {
            if !request.dry_run && channel.state().key().is_some() {
                self.ingest.unpublish(channel).await?;
            }
            rows.push(api::LineupChannel {
                change: Some("stopped".into()),
                ..describe_channel(Some(channel), &channel.name, &member(channel).station, "")
            });
        }
        // A channel that is not joined here may be with the other members.
        ids.extend(
            kept.record.channels.iter().filter(|id| candidates.iter().all(|it| it.id != **id)),
        );
        let mut record = kept.record.clone();
        if !request.dry_run {
            if ids != record.channels {
                let revision = system_ms().max(record.revision.saturating_add(1));
                record = key.sign(
                    &record.id(),
                    Lineup { revision, channels: ids.clone(), ..(*record).clone() },
                );
            }
            let public = (sources.iter().map(|it| Reach::split(it)))
                .chain([(reach, &*request.source)])
                .filter(|(reach, _)| *reach == Reach::Public)
                .map(|(_, url)| url.into())
                .collect();
            self.lineups
                .change(&record, |it| {
                    Some(Kept {
                        request: Some(saved),
                        public,
                        is_declared,
                        seen: ids.into_iter().collect(),
                        ..it
                    })
                })
                .await?;
            if let Some(is_public) = options[1].is_public() {
                self.lineups.gate(&record).set_public(is_public).await?;
            }
            for (source, parts) in sources.iter().zip(attached) {
                self.guides.attach_all(source, parts).await;
            }
        }
        let described = self.lineups.describe(&Kept { record, ..kept });
        let (link, watch_link) = if request.dry_run {
            Default::default()
        } else {
            (described.link, described.watch_link)
        };
        rows.iter_mut().for_each(|it| it.lineup_link.clone_from(&link));
        Ok(api::Lineup {
            link,
            watch_link,
            source: Some(place.name()),
            channels: rows,
            accounts,
            notices,
            ..described
        })
    }

    /// Stops the feeds that this node takes for a line-up, and forgets the line-up. Its channels stay
    /// joined, and their video stays until it expires.
    pub(crate) async fn remove(&self, name: &str) -> Result<api::Lineup> {
        let (_busy, kept) = (self.busy.lock().await, self.lineups.named(name).await?);
        self.stop(&kept).await?;
        self.lineups.change(&kept.record, |_| None).await.map(|()| self.lineups.describe(&kept))
    }

    pub(super) async fn stop(&self, kept: &Kept) -> Result<()> {
        for channel in self
            .lineups
            .members(&kept.record)
            .iter()
            .filter(|it| kept.request.is_some() && it.feed().is_some())
        {
            self.ingest.unpublish(channel).await?;
        }
        Ok(())
    }
}

/// Checks a request as far as that takes no node.
pub(crate) fn check(request: &api::NewLineup) -> Result<()> {
    ingest::check(&api::Publish { source: None, ..request.options.clone() })?;
    request.guide.iter().try_for_each(|it| Place::parse(it, "a guide").map(drop))?;
    Place::parse(&request.source, "a list").map(drop)
}
