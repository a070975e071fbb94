//! Wakes the channels of line-ups' sheets when they are wanted, and lets them go once they have nothing to keep.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use derive_new::new;
use futures::{StreamExt, future::join_all, stream};
use hindcast_proto::records::parity::Choice;
use hindcast_proto::{
    basics::{id::ChannelId, limits, link::Link},
    exchange::wire::{Papers, ask},
    formats::xmltv::Found,
    recording::bookings::Diary,
    records::{
        access::Kind,
        lineup::{Lineup, Station},
        supply::Supply,
    },
};
use hindcast_storage::Role;
use tokio::sync::mpsc;

use super::kept::{Kept, Lineups};
use crate::{
    access::Gates,
    api,
    base::{
        error::{Error, Result},
        tasks::{blocking, every},
    },
    channel::Channel,
    ingest::{Claims, Guides, Ingest},
    membership::{Call, Channels, Enrolment, Remains, Sleeper},
    net::{CONTROL_DEADLINE, Net},
    operate::join::Joiner,
};

const PERIOD: Duration = Duration::from_secs(5);
/// After its last use, a channel that is empty is still joined by others for the first of these, and falls asleep
/// after the second. They lie far apart, so that no member joins it again from one that is slower.
const IDLE_MS: [u64; 2] = [20_000, 120_000];
const WOKEN_AT_ONCE: usize = 8;

#[derive(new)]
pub(crate) struct Rouser {
    net: Net,
    gates: Arc<Gates>,
    channels: Arc<Channels>,
    enrolment: Arc<Enrolment>,
    claims: Arc<Claims>,
    ingest: Arc<Ingest>,
    guides: Arc<Guides>,
    joiner: Arc<Joiner>,
    lineups: Arc<Lineups>,
    calls: Arc<tokio::sync::Mutex<mpsc::Receiver<Call>>>,
}

/// Whether it has video or bookings, or has been used within some time.
fn is_in_use(channel: &Channel, within_ms: u64) -> bool {
    channel.idle_ms() < within_ms
        || channel.with_diary(Diary::digest) != 0
        || channel.stored_bytes() > 0
        || channel.state().recorded().is_some()
}

/// Whether waking it again would give the same channel.
fn is_as_listed(channel: &Channel, it: &Sleeper) -> bool {
    channel.feed().is_none()
        && channel.listings().is_none_or(|it| it.id.is_none())
        && channel.gate.is_public() == it.roll.gate.is_public()
        && channel.state().settings() == it.roll.edition.settings
}

impl Rouser {
    /// The revision of a line-up's sheets, and which of their channels are in use here.
    pub(crate) fn in_use(&self, lineup: &ChannelId) -> (u64, Vec<ChannelId>) {
        let used =
            self.lineups.awake(lineup).into_iter().filter(|(it, _)| is_in_use(it, IDLE_MS[0]));
        let revision = self.channels.sleepers.roll(lineup).map_or(0, |it| it.edition.revision);
        (revision, used.map(|(it, _)| it.id).collect())
    }

    /// With the line-up's key, signs for a channel what its row says, unless that has been done.
    async fn align(&self, channel: &Arc<Channel>, it: &Sleeper) -> Result<()> {
        let Some(key) = it.roll.gate.secret().map(|key| Lineup::channel_key(key, &it.name)) else {
            return Ok(());
        };
        if channel.state().key().is_none() && key.public() == channel.gate.key {
            self.joiner.keep_key(channel, key.clone()).await?;
        }
        let revision = it.roll.edition.revision;
        if channel.state().key().is_none()
            || channel.station().is_some_and(|it| it.revision >= revision)
        {
            return Ok(());
        }
        let (sleepers, own) = (self.channels.sleepers.clone(), it.clone());
        let row = blocking(move || sleepers.row(&own)).await;
        let row = row.ok_or(Error::Unavailable(
            "a sheet of its line-up cannot be read; check the disk".into(),
        ))?;
        if let Some((guide, episodes)) =
            row.guide().filter(|_| channel.listings().is_none_or(|it| it.id.is_none()))
        {
            let pair = |it: &_| (Clone::clone(it), episodes.of(it).cloned().unwrap_or_default());
            let programmes = guide.programmes().iter().map(pair).collect();
            self.guides.sign(channel, Found { programmes, ..Found::default() }).await;
        }
        let station = Some(key.sign(&channel.id, Station { revision, ..row.station }));
        let supply =
            Some(key.sign(&channel.id, Supply { revision, author: None, secret: row.secret }));
        channel.file(Papers { station, supply, ..Papers::default() }).await;
        channel.tell_of_change();
        Ok(())
    }

    async fn make(&self, it: &Sleeper, role: Role) -> Result<(Arc<Channel>, bool)> {
        let (whole, settings) = (&it.roll.gate, it.roll.edition.settings);
        let key = whole.secret().map(|key| Lineup::channel_key(key, &it.name));
        let key = key.ok_or_else(|| {
            Error::Unavailable(format!(
                "`{}` is on demand, and none of its sources answers",
                it.name
            ))
        })?;
        let request = api::Publish {
            name: it.name.clone(),
            window_ms: Some(settings.window_ms),
            replicas: Some(settings.replicas),
            parity: settings.sharding.map(|it| Choice(Some(it.parity))),
            parity_after_ms: settings.sharding.map(|it| it.after_ms),
            monitor: Some(settings.is_monitored),
            slice_ms: Some(settings.slice_ms),
            public: whole.is_public(),
            closed: whole.is_closed(),
            ..api::Publish::default()
        };
        let gate = self.gates.gate(it.id, key.public());
        gate.hold_key(&key);
        gate.cover(Kind::Channel, (Kind::Lineup, whole)).await?;
        let (channel, is_new) = self.claims.make(&request, key).await?;
        if role == Role::Viewer {
            let _admin = self.channels.admin.lock().await;
            self.enrolment.enrol(&channel, role).await?;
        }
        Ok((channel, is_new))
    }

    async fn wake(&self, it: &Sleeper, mut is_made: bool, may_ask: bool) -> Result<()> {
        let (whole, id) = (&it.roll.gate, it.id);
        if let Some(channel) = self.channels.get(&id).filter(|it| it.is_stored()) {
            channel.note_use();
            return Ok(());
        }
        let kept = self
            .lineups
            .get(&whole.id)
            .ok_or(Error::NotFound("its line-up has been removed".into()))?;
        let role = if kept.no_record { Role::Viewer } else { Role::Recorder };
        let ask = |peer, is_made| {
            self.net.request(
                peer,
                ask::Wake { lineup: whole.id, channel: id, is_made },
                CONTROL_DEADLINE,
            )
        };
        for peer in
            if may_ask && kept.request.is_none() { whole.fellows() } else { Default::default() }
        {
            is_made = is_made || ask(peer, false).await.is_ok();
        }
        self.net.wallet().expect(id, whole.id);
        let (channel, is_new) = match is_made {
            true => (self.joiner.join(&Link::to(id).to_string(), role).await?, false),
            false => self.make(it, role).await?,
        };
        self.align(&channel, it).await?;
        self.ingest.attend(&channel, is_new).await;
        if is_made {
            let own = channel.clone();
            channel.tasks.spawn(async move { drop(own.confer().await) });
        } else {
            let (net, peers, question) = (
                self.net.clone(),
                whole.fellows(),
                ask::Wake { lineup: whole.id, channel: id, is_made: true },
            );
            channel.tasks.spawn(async move {
                join_all(
                    peers.into_iter().map(|it| net.request(it, question.clone(), CONTROL_DEADLINE)),
                )
                .await;
            });
        }
        Ok(())
    }

    /// `known` has the channels that were awake here and have not been let go. One of those that is gone was left.
    async fn tend(&self, kept: &Kept, known: &mut BTreeSet<ChannelId>) -> Result<()> {
        let (gate, sleepers) = (self.lineups.gate(&kept.record), &self.channels.sleepers);
        let mut outcome = Ok(());
        for peer in gate.informants(false) {
            for id in sleepers.follow(&gate, peer).await?.iter().take(limits::CHANNELS) {
                if let Some(it) = sleepers.roll(&gate.id).and_then(|it| it.get(id))
                    && self.channels.get(id).is_none_or(|it| !it.is_stored())
                    && !known.contains(id)
                {
                    outcome = outcome.and(self.wake(&it, true, false).await);
                }
            }
        }
        for (channel, it) in self.lineups.awake(&gate.id) {
            known.insert(channel.id);
            outcome = outcome.and(self.align(&channel, &it).await);
            let _admin = self.channels.admin.lock().await;
            if !is_in_use(&channel, IDLE_MS[1]) && is_as_listed(&channel, &it) {
                known.remove(&channel.id);
                self.enrolment.forget(&channel, Remains::SetAside).await?;
            }
        }
        outcome
    }

    async fn answer(self: Arc<Self>, Call { sleeper, is_made, may_ask, done }: Call) {
        let _ = done.send(self.wake(&sleeper, is_made, may_ask).await);
    }

    pub(crate) async fn run(self: Arc<Self>) {
        let mut calls = self.calls.lock().await;

        let answering = stream::poll_fn(|context| calls.poll_recv(context))
            .for_each_concurrent(WOKEN_AT_ONCE, |it| self.clone().answer(it));
        let tending = async {
            let (mut tick, mut known) = (every(PERIOD), BTreeSet::new());
            loop {
                tick.tick().await;
                for kept in self.lineups.kept().await.unwrap_or_default() {
                    self.tend(&kept, &mut known)
                        .await
                        .unwrap_or_else(|error| tracing::debug!("{error}"));
                }
            }
        };
        tokio::join!(answering, tending);
    }
}
