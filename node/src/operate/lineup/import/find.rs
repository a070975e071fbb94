//! Finds the line-up that an import is about, and the channels that it may take up.

use std::{collections::BTreeSet, sync::Arc};

use hindcast_proto::{
    basics::{
        link::{Link, Scope},
        signed::SecretKey,
    },
    formats::m3u::{Chosen, Member},
    records::{
        channel::check_name,
        lineup::{Lineup, LineupKey},
    },
    vod::catalogue::slug,
};

use super::{Kept, ListImporter};
use crate::{
    api,
    base::{
        error::{Error, Result},
        place::Place,
        reach::Reach,
    },
    channel::Channel,
};

impl ListImporter {
    /// The line-up that a request is about, as far as that shows without its list.
    pub(super) async fn meant(&self, request: &api::NewLineup) -> Result<Option<Kept>> {
        let all = self.lineups.kept().await?;
        if let Some(LineupKey { key, addresses }) =
            request.key.as_deref().map(str::parse).transpose()?
        {
            let link =
                Link { scope: Scope::Lineup, addresses, ..Link::to(Lineup::id_of(&key.public())) };
            let gate = self.gates.gate(link.channel, key.public());
            gate.hold_key(&key);
            if request.dry_run {
                return Ok(Some(Kept {
                    key: Some(key),
                    ..Kept::new(self.lineups.find(&link).await?.0)
                }));
            }
            let text = link.to_string();
            let no_record = all.iter().any(|it| it.record.id() == link.channel && it.no_record);
            if let Some(problem) = self.lineups.join(&text, no_record, false).await?.notices.pop() {
                return Err(Error::Unavailable(problem));
            }
            return Ok(Some(Kept { key: Some(key), ..self.lineups.named(&text).await? }));
        }
        let is_meant = |it: &Kept| match &request.name {
            Some(name) => it.record.name == *name,
            None => it.request.as_ref().is_some_and(|it| it.source == request.source),
        };
        match all.into_iter().filter(is_meant).max_by_key(|it| it.key.is_some()) {
            Some(it) if it.key.is_none() => Err(Error::Conflict(format!(
                "`{}` is another node's line-up; choose another --name, or join a link from `hindcast invite --source` to stand by for it",
                it.record.name
            ))),
            kept => Ok(kept),
        }
    }

    /// The line-up that has most of a list's channels, or else a new one.
    pub(super) fn likest(
        &self,
        own: Vec<(Kept, Vec<Member>)>,
        chosen: &Chosen,
        request: &api::NewLineup,
        place: &Place,
    ) -> Result<Kept> {
        let listed: BTreeSet<&str> = chosen
            .entries
            .iter()
            .flat_map(|(it, _)| [&*it.station.title, &it.station.guide_id, &it.source])
            .filter(|it| !it.is_empty())
            .collect();
        let names: BTreeSet<String> = own.iter().map(|(it, _)| it.record.name.clone()).collect();
        let shared = |members: &[Member]| {
            let count = members
                .iter()
                .filter(|it| {
                    listed.contains(&*it.station.title)
                        || listed.contains(&*it.station.guide_id)
                        || it.source.as_deref().is_some_and(|it| listed.contains(it))
                })
                .count();
            if 2 * count > members.len() && request.name.is_none() { count } else { 0 }
        };
        if let Some((_, kept)) = own
            .into_iter()
            .map(|(it, members)| (shared(&members), it))
            .filter(|(count, _)| *count > 0)
            .max_by_key(|(count, _)| *count)
        {
            return Ok(kept);
        }
        let stem = if let Place::File(path) = place {
            slug(&path.file_stem().unwrap_or_default().to_string_lossy())
        } else {
            String::new()
        };
        let stem = if stem.is_empty() { "tv".into() } else { stem };
        let mut free =
            (1..).map(|count| if count == 1 { stem.clone() } else { format!("{stem}-{count}") });
        let name = request
            .name
            .clone()
            .or_else(|| free.find(|it| !names.contains(it)))
            .unwrap_or_default();
        check_name(&name).map_err(|_| {
            Error::Invalid("--name is written as a channel's is, such as `tv`".into())
        })?;
        let key = SecretKey::from_seed(rand::random());
        let record = Lineup { key: key.public(), revision: 1, name, channels: Vec::new() };
        Ok(Kept { key: Some(key.clone()), ..Kept::new(key.sign(&record.id(), record)) })
    }

    /// The line-up's channels, and those of this node that it may take up: one that has left a list,
    /// and one that was published by hand from the same URL.
    pub(super) async fn candidates(
        &self,
        kept: &Kept,
        chosen: &Chosen,
    ) -> Result<Vec<Arc<Channel>>> {
        let taken: BTreeSet<_> = self
            .lineups
            .kept()
            .await?
            .iter()
            .chain([kept])
            .flat_map(|it| it.record.channels.clone())
            .collect();
        let is_free = |it: &Arc<Channel>| {
            let state = it.state();
            let is_listed = |feed: &hindcast_storage::Feed| {
                chosen
                    .entries
                    .iter()
                    .any(|(it, is_wanted)| *is_wanted && it.source == Reach::split(&feed.source).1)
            };
            !taken.contains(&it.id)
                && self.channels.sleepers.get(&it.id).is_none()
                && state.key().is_some()
                && it.feed().as_ref().map_or(it.station().is_some(), is_listed)
        };
        Ok(self
            .lineups
            .members(&kept.record)
            .into_iter()
            .chain(self.channels.joined().into_iter().filter(is_free))
            .collect())
    }
}
