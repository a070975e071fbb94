//! Makes one channel what its entry in a list says.

use hindcast_storage::{Feed, Plan};
use std::sync::Arc;

use hindcast_proto::{
    basics::signed::SecretKey,
    exchange::wire::Papers,
    formats::m3u::Placed,
    records::{
        channel::KeyFile,
        lineup::{Lineup, Station},
    },
};

use super::ListImporter;
use crate::{
    api,
    base::{
        clock::system_ms,
        error::{Error, Result},
        reach::Reach,
    },
    channel::Channel,
    ingest,
};

/// The options for a new channel, which are the line-up's, and those for one that exists. A
/// configuration that is read again decides nothing, so of that only changes count.
pub(super) fn options(
    given: &api::Publish,
    last: Option<&api::Publish>,
    is_declared: bool,
) -> [api::Publish; 2] {
    let old = last.cloned().unwrap_or_default();
    let was_public = old.is_public() == Some(true);
    let new = api::Publish {
        window_ms: given.window_ms.or(old.window_ms),
        replicas: given.replicas.or(old.replicas),
        parity: given.parity.or(old.parity),
        parity_after_ms: given.parity_after_ms.or(old.parity_after_ms),
        monitor: given.monitor.or(old.monitor),
        slice_ms: given.slice_ms.or(old.slice_ms),
        longest_ms: given.longest_ms.or(old.longest_ms),
        program: given.program,
        // A configuration says all, so one that no longer says `public` closes the line-up.
        public: given.is_public().unwrap_or(!is_declared && was_public),
        ..api::Publish::default()
    };
    let changes = api::Publish {
        window_ms: given
            .window_ms
            .filter(|it| !is_declared || last.is_some() && old.window_ms != Some(*it)),
        replicas: given
            .replicas
            .filter(|it| !is_declared || last.is_some() && old.replicas != Some(*it)),
        parity: given.parity.filter(|it| !is_declared || last.is_some() && old.parity != Some(*it)),
        parity_after_ms: given
            .parity_after_ms
            .filter(|it| !is_declared || last.is_some() && old.parity_after_ms != Some(*it)),
        monitor: given
            .monitor
            .filter(|it| !is_declared || last.is_some() && old.monitor != Some(*it)),
        slice_ms: given.slice_ms,
        public: new.public && (if is_declared { !was_public } else { given.public }),
        closed: !new.public && (given.closed || was_public),
        ..new.clone()
    };
    [new, changes]
}

/// The feed that an entry asks for.
pub(super) fn feed(it: &Placed, plan: &Plan, options: &api::Publish, reach: Reach) -> Feed {
    let source =
        if reach == Reach::Public { reach.mark(&it.entry.source) } else { it.entry.source.clone() };
    Feed { source, programme: it.entry.programme.or(options.program), plan: plan.clone() }
}

/// Whether a channel has the settings that a request names.
pub(super) fn is_set(channel: &Channel, request: &api::Publish) -> bool {
    let settings = channel.state().settings();
    let pairs = [
        (request.window_ms, settings.window_ms),
        (request.slice_ms, settings.slice_ms),
        (request.replicas.map(u64::from), settings.replicas.into()),
    ];
    pairs.iter().all(|(given, is)| given.is_none_or(|it| it == *is))
        && request.parity.is_none_or(|it| it.0 == settings.sharding.map(|it| it.parity))
        && request
            .parity_after_ms
            .zip(settings.sharding)
            .is_none_or(|(given, is)| given == is.after_ms)
        && request.monitor.is_none_or(|it| it == settings.is_monitored)
        && request.is_public().is_none_or(|it| it == channel.gate.is_public())
}

impl ListImporter {
    /// Returns the channel, and what has happened to it. In a dry run, a new one has no channel.
    pub(super) async fn apply(
        &self,
        (it, plan): (&Placed, &Plan),
        old: Option<&Arc<Channel>>,
        key: &SecretKey,
        (options, reach, is_dry): (&[api::Publish; 2], Reach, bool),
    ) -> Result<(Option<Arc<Channel>>, &'static str, Vec<String>)> {
        let key = Lineup::channel_key(key, &it.name);
        let options = &options[usize::from(old.is_some())];
        let Feed { source, programme, .. } = feed(it, plan, options, reach);
        let mut request = api::Publish {
            name: it.name.clone(),
            source: Some(source),
            program: programme,
            backups: plan.backups.clone(),
            on_demand: plan.is_on_demand,
            ..options.clone()
        };
        let (mut is_fed, mut station) = (false, None);
        let is_set = old.is_some_and(|it| is_set(it, &request));
        if let Some(old) = old {
            let state = old.state();
            is_fed = old.feed().is_some_and(|feed| {
                ingest::is_named(&feed, &request)
                    && (feed.programme, &feed.plan) == (programme, plan)
            });
            station = old.station().map(|it| (**it).clone());
            if state.key().is_none() && !it.is_idle {
                (state.descriptor().key() == key.public()).then_some(()).ok_or(Error::Conflict(
                    "it was published by hand, so it takes a key of its own".into(),
                ))?;
                request.key = Some(
                    KeyFile {
                        key: key.clone(),
                        descriptor: state.descriptor().clone(),
                        addresses: Vec::new(),
                    }
                    .to_string(),
                );
            }
        }
        let revision = station.as_ref().map_or(0, |it| it.revision);
        let is_listed = station == Some(Station { revision, ..it.entry.station.clone() });
        let change = if old.is_none() {
            "added"
        } else if it.is_idle || is_fed && is_set && is_listed {
            "unchanged"
        } else {
            "changed"
        };
        if is_dry || change == "unchanged" {
            return Ok((old.cloned(), change, Vec::new()));
        }
        let (channel, notices) = match old.filter(|_| is_fed && is_set) {
            Some(old) => (old.clone(), Vec::new()),
            None => self
                .ingest
                .publish_with(&request, plan.accounts.clone(), key)
                .await
                .map(|it| (it.channel, it.notices))?,
        };
        let own_key = channel.state().key().cloned();
        if let Some(key) = own_key.filter(|_| !is_listed) {
            let station = Station {
                revision: system_ms().max(revision.saturating_add(1)),
                ..it.entry.station.clone()
            };
            channel
                .file(Papers { station: Some(key.sign(&channel.id, station)), ..Papers::default() })
                .await;
            channel.tell_of_change();
        }
        Ok((Some(channel), change, notices))
    }
}
