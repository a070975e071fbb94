//! Knows the recorders by name, also while they are away, and retires those that are gone for good.

use std::{collections::BTreeMap, path::PathBuf, sync::Arc, time::Duration};

use derive_new::new;
use futures::future::join_all;
use hindcast_proto::{
    basics::{
        codec,
        id::{ChannelId, NodeId},
        limits::NAME_CHARS,
        text::{one_line, some_of},
    },
    exchange::wire::{Denial, ask},
    recording::{
        census::{Census, Portrait, WARNINGS},
        roster::Absence,
    },
};
use hindcast_storage::{Role, write_private};
use parking_lot::Mutex;

use super::status::NodeReport;
use crate::{
    api,
    base::{
        clock::{since, system_ms, uptime},
        error::{Error, Result},
        tasks::{blocking, every},
    },
    channel::Channel,
    membership::{Channels, Presence},
    net::{self, Net},
    vod::Library,
};

/// Without it, only the names of those that are away are lost.
const FILE: &str = "cluster";
const TICK: Duration = Duration::from_secs(2);
const DEADLINE: Duration = Duration::from_secs(3);
/// A peer id can be shortened to so many characters.
const SHORTEST_ID: usize = 12;

/// Each recorder on a roster, with one of its channels, and with how it is waited for.
type Rostered = BTreeMap<NodeId, (ChannelId, Option<Absence>)>;

#[derive(new)]
pub(crate) struct Cluster {
    net: Net,
    data: PathBuf,
    name: Option<String>,

    channels: Arc<Channels>,
    presence: Arc<Presence>,
    library: Arc<Library>,
    report: Arc<NodeReport>,
    #[new(default)]
    census: Mutex<Census>,
    /// The outline of that on disk.
    #[new(default)]
    saved: tokio::sync::Mutex<Vec<(NodeId, String, bool)>>,
}

impl Cluster {
    /// Warnings can name anything that is here, so an asker gets only those of what it may record.
    fn portrait(&self, asker: Option<&NodeId>) -> Portrait {
        let (status, joined) = (self.report.status(), self.channels.joined());
        let hidden = Vec::from_iter(
            joined
                .iter()
                .filter(|it| asker.is_some_and(|node| !it.gate.may_record(node)))
                .map(|it| it.id.to_string()),
        );
        let has_all = hidden.is_empty()
            && asker.is_none_or(|node| self.library.all().iter().all(|it| it.gate.may_watch(node)));
        let mut warnings = match status.warnings.len() {
            count @ 1.. if !has_all => {
                vec![format!("`hindcast status` there has {count} for the node itself")]
            }
            _ => status.warnings,
        };
        warnings.extend(grouped(status.channels.iter().filter(|it| !hidden.contains(&it.id))));
        if warnings.len() > WARNINGS[0] {
            let more = warnings.drain(WARNINGS[0] - 1..).count();
            warnings.push(format!("`hindcast status` there has {more} more"));
        }
        let host = || one_line(&rustix::system::uname().nodename().to_string_lossy(), NAME_CHARS);
        Portrait {
            name: self.name.clone().unwrap_or_else(host),
            version: env!("CARGO_PKG_VERSION").into(),
            zone: status.zone,
            disks: status.disks.len() as u16,
            stored_bytes: status.stored_bytes,
            room_bytes: status.disks.iter().map(|it| it.room_bytes).sum(),
            time_ms: system_ms(),
            is_in_maintenance: status.maintenance_until_ms.is_some(),
            warnings,
        }
    }

    pub(crate) fn answer(
        &self,
        asker: &NodeId,
        ask::Describe(id, retired): ask::Describe,
    ) -> Option<Portrait> {
        let (channel, rostered) = (self.channels.get(&id)?, self.rostered());
        for (node, age_ms) in retired {
            let known = self.census.lock().0.get(&node).map(|it| it.channel);
            let shared =
                known.or(rostered.get(&node).map(|it| it.0)).and_then(|it| self.channels.get(&it));
            if let Some(shared) =
                shared.filter(|it| it.gate.may_record(asker) || channel.gate.has_admitted(&node))
            {
                self.take_retirement(node, shared.id, system_ms().saturating_sub(age_ms));
            }
        }
        let is_recorder =
            channel.state().role() == Some(Role::Recorder) && !channel.state().is_leaving();
        is_recorder.then(|| self.portrait(Some(asker)))
    }

    fn rostered(&self) -> Rostered {
        let mut all = Rostered::new();
        for channel in self.channels.joined() {
            let state = channel.state();
            all.extend(state.recorders().map(|node| (node, (channel.id, None))));
            state
                .roster()
                .absent()
                .for_each(|(node, it)| _ = all.entry(node).or_insert((channel.id, Some(it))));
        }
        all.remove(&self.net.node);
        all
    }

    /// That deletes nothing. A recorder that is still there is back on the rosters with its next heartbeat.
    fn dismiss(&self, node: NodeId) {
        self.presence.dismiss(node);
        self.channels.all().iter().for_each(|it| it.state().dismiss(node));
    }

    fn take_retirement(&self, node: NodeId, channel: ChannelId, at_ms: u64) {
        if node != self.net.node && self.census.lock().retire(node, channel, at_ms) {
            tracing::info!(peer = %net::peer_id(&node), "retired");
            self.dismiss(node);
        }
    }

    /// Returns how far its clock is ahead, if it has answered.
    async fn ask(&self, node: NodeId, channel: ChannelId) -> Option<i64> {
        let (asked_ms, peer) = (system_ms(), net::peer_id(&node));
        let request = ask::Describe(channel, self.census.lock().retirements(asked_ms));
        self.net.peers().sessions().get(&node)?;
        match self.net.request(peer, request, DEADLINE).await {
            Ok(portrait) => {
                let ahead_ms =
                    (portrait.time_ms as i64).saturating_sub(asked_ms.midpoint(system_ms()) as i64);
                self.census.lock().hear(node, channel, *portrait, system_ms());
                return Some(ahead_ms);
            }
            // One that has left no longer knows the channel, or this node's right to it.
            Err(net::Failure::Denied(Denial::NotFound | Denial::Refused(..))) => {
                drop(self.census.lock().0.remove(&node))
            }
            Err(_) => {}
        }
        None
    }

    /// The recorders that are not connected, and may have some of a channel, however long ago they went.
    pub(super) fn away_from(&self, channel: &Channel) -> Vec<NodeId> {
        let (sessions, mut all) =
            (self.net.peers().sessions(), Vec::from_iter(self.census.lock().0.keys().copied()));
        all.retain(|it| !sessions.contains_key(it) && channel.gate.may_record(it));
        all
    }

    /// Those on the rosters, and those that were.
    fn everybody(&self) -> Rostered {
        let mut all = Rostered::from_iter(
            self.census.lock().0.iter().map(|(node, it)| (*node, (it.channel, None))),
        );
        all.extend(self.rostered());
        all
    }

    async fn members(&self) -> Vec<(NodeId, api::Member)> {
        let (all, rostered) = (self.everybody(), self.rostered());
        let clocks =
            join_all(Vec::from_iter(all.iter().map(|(node, it)| self.ask(*node, it.0)))).await;
        let _ = self.save(false).await;
        let (census, sessions) = (self.census.lock().clone(), self.net.peers().sessions());
        let own =
            api::Member { is_own: true, ..describe(&self.net.node, self.portrait(None), Some(0)) };
        let mut members = vec![(self.net.node, own)];
        for ((node, (channel, absence)), clock) in all.into_iter().zip(clocks) {
            let known = census.0.get(&node);
            if known.map_or(!rostered.contains_key(&node), |it| it.retired_ms.is_some()) {
                continue;
            }
            let mut member =
                describe(&node, known.map(|it| it.portrait.clone()).unwrap_or_default(), clock);
            // A node that may only watch is told nothing, but hears the heartbeats.
            let is_untold = || {
                self.channels
                    .get(&channel)
                    .is_some_and(|it| it.gate.check_own_recording(&it.name).is_err())
                    && absence.is_none()
                    && sessions.contains_key(&node)
            };
            if clock.is_none() && !is_untold() {
                let is_planned = absence
                    .map_or(member.state == "maintenance" && rostered.contains_key(&node), |it| {
                        it.is_planned
                    });
                member.state = if is_planned { "maintenance" } else { "away" }.into();
                member.seen_ms = known.map(|it| it.seen_ms);
                member.awaited_until_ms = absence.map(|it| system_ms() + it.until.since(uptime()));
                member.warnings.clear();
            }
            members.push((node, member));
        }
        members.sort_by(|one, other| one.1.name.cmp(&other.1.name));
        members
    }

    pub(crate) async fn list(&self) -> Vec<api::Member> {
        self.members().await.into_iter().map(|it| it.1).collect()
    }

    pub(crate) async fn retire(&self, text: &str) -> Result<api::Member> {
        let mut named = self.members().await;
        named.retain(|(_, it)| {
            it.name == text || text.len() >= SHORTEST_ID && it.peer_id.starts_with(text)
        });
        let [(node, member)] = &named[..] else {
            let text = text.escape_debug();
            return Err(match named.len() {
                0 => Error::NotFound(format!(
                    "no recorder is called `{text}`; `hindcast cluster` lists them"
                )),
                _ => Error::Invalid(format!(
                    "`{text}` fits several recorders, so give a peer id: {}",
                    some_of(named.iter().map(|(_, it)| format!("{} ({})", it.peer_id, it.state)))
                )),
            });
        };
        if member.clock_ahead_ms.is_some() {
            return Err(Error::Conflict(format!(
                "`{}` is running; `hindcast leave` there hands its video over first",
                member.name
            )));
        }
        let all = self.everybody();
        let channel = all.get(node).and_then(|it| self.channels.get(&it.0));
        let channel = channel.ok_or(Error::NotFound(format!("`{}` has just left", member.name)))?;
        channel.gate.check_own_recording(&channel.name)?;
        self.take_retirement(*node, channel.id, system_ms());
        self.save(false).await?;
        join_all(Vec::from_iter(
            all.iter().filter(|it| it.0 != node).map(|(node, it)| self.ask(*node, it.0)),
        ))
        .await;
        Ok(api::Member { state: "retired".into(), awaited_until_ms: None, ..member.clone() })
    }

    pub(crate) fn resume(&self) {
        let stored =
            std::fs::read(self.data.join(FILE)).ok().and_then(|it| codec::decode(&it).ok());
        *self.census.lock() = stored.unwrap_or_default();
    }

    /// Unless it is due, only if a recorder or its name has changed.
    async fn save(&self, is_due: bool) -> Result<()> {
        let mut saved = self.saved.lock().await;
        let (path, census) = (self.data.join(FILE), self.census.lock().clone());
        let outline = census.outline();
        if (is_due || outline != *saved) && self.channels.policy.disk.fault().is_none() {
            blocking(move || write_private(&path, &codec::encode(&census))).await?;
            *saved = outline;
        }
        Ok(())
    }

    /// A recorder is asked only when it connects, joins or leaves, so a quiet network stays quiet.
    pub(crate) async fn run(self: Arc<Self>) {
        let (mut tick, mut asked, mut connected) = (every(TICK), BTreeMap::new(), Vec::new());
        loop {
            tick.tick().await;
            let (rostered, sessions) = (self.rostered(), self.net.peers().sessions());
            let joined = self.channels.memberships();
            let concerns = |node: &NodeId, id: &ChannelId| {
                rostered.contains_key(node)
                    || joined.iter().any(|it| it.id == *id && !it.gate.is_revoked(node))
            };
            self.census.lock().tidy(system_ms(), concerns);
            let retired = self.census.lock().retirements(system_ms());
            for (node, _) in
                retired.iter().filter(|it| rostered.get(&it.0).is_some_and(|it| it.1.is_some()))
            {
                self.dismiss(*node);
            }
            let mut due = self.everybody();
            asked.retain(|node, _| due.contains_key(node));
            due.retain(|node, _| {
                let basis = (
                    sessions.get(node).map(|it| it.1),
                    rostered.get(node).map(|it| it.1.is_none()),
                    retired.len(),
                );
                asked.insert(*node, basis) != Some(basis)
            });
            join_all(Vec::from_iter(due.iter().map(|(node, it)| self.ask(*node, it.0)))).await;
            let before = {
                let (partners, mut census) = (self.presence.partners(), self.census.lock());
                for (node, _, at) in partners.members() {
                    census
                        .0
                        .entry(node)
                        .and_modify(|it| it.seen_ms = system_ms().saturating_sub(since(at)));
                }
                std::mem::replace(
                    &mut connected,
                    Vec::from_iter(census.0.keys().filter(|it| sessions.contains_key(it)).copied()),
                )
            };
            // When one was last heard is written once it has gone.
            let _ = self.save(before.iter().any(|it| !connected.contains(it))).await;
        }
    }
}

/// Warnings that differ only in their numbers are given once.
fn grouped<'a>(channels: impl Iterator<Item = &'a api::Channel>) -> impl Iterator<Item = String> {
    let mut kinds = BTreeMap::<String, (&str, &str, usize)>::new();
    for (channel, warning) in
        channels.flat_map(|channel| channel.warnings.iter().map(move |it| (channel, it)))
    {
        let kind = warning.replace(&channel.name, "").replace(|it: char| it.is_ascii_digit(), "");
        kinds.entry(kind).or_insert((&channel.name, warning, 0)).2 += 1;
    }
    kinds.into_values().map(|(name, warning, count)| match count {
        1 => format!("`{name}`: {warning}"),
        _ => format!("`{name}` and {} more like it: {warning}", count - 1),
    })
}

fn describe(node: &NodeId, it: Portrait, clock_ahead_ms: Option<i64>) -> api::Member {
    let peer_id = net::peer_id(node).to_string();
    api::Member {
        name: if it.name.is_empty() { format!("{peer_id:.16}") } else { it.name },
        peer_id,
        state: if it.is_in_maintenance { "maintenance" } else { "present" }.into(),
        version: it.version,
        zone: it.zone,
        disks: it.disks,
        stored_bytes: it.stored_bytes,
        room_bytes: it.room_bytes,
        clock_ahead_ms,
        warnings: it.warnings,
        ..api::Member::default()
    }
}
