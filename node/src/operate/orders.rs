//! Gives holds and erasures, and asks the members whether they have obeyed.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::PathBuf,
    sync::Arc,
    time::Duration,
};

use derive_new::new;
use futures::future::join_all;
use hindcast_proto::{
    basics::{
        codec,
        id::{ChannelId, NodeId},
        limits::{ORDERS, ROSTER, TIME_MS},
        signed::Signed,
        spans::{self, Span},
        text::one_line,
    },
    exchange::wire::ask,
    records::order::{Order, REASON_CHARS, Verb},
};
use hindcast_storage::write_private;
use tokio::time::{Instant, sleep};

use super::{cluster::Cluster, purge::Purger};
use crate::{
    api,
    base::{
        clock::spell,
        error::{Error, Result},
        tasks::blocking,
    },
    channel::{self, Channel},
    membership::Channels,
    net::{self, Net, Prospect},
    replay,
};

/// For one member's answer, and for all that are there to have obeyed.
const DEADLINES: [Duration; 2] = [Duration::from_secs(3), Duration::from_secs(30)];
/// An end that is no further in the future comes of rounding.
const ROUNDING_MS: u64 = 5000;

/// The open segment ends within this.
const SEGMENT_DEADLINE: Duration = Duration::from_secs(35);
/// For each channel and each of its recorders, the orders that it has last confirmed. So one that is off neither
/// loses a confirmation, nor drops out of the report.
const FILE: &str = "confirmations";

type Confirmations = BTreeMap<ChannelId, BTreeMap<NodeId, Vec<u64>>>;

#[derive(new)]
pub(crate) struct Orders {
    net: Net,
    data: PathBuf,
    channels: Arc<Channels>,
    purger: Arc<Purger>,
    cluster: Arc<Cluster>,
    #[new(default)]
    noting: tokio::sync::Mutex<()>,
}

/// Each member with the orders that it has obeyed, and whether it says so now.
type Obedience = Vec<(NodeId, Vec<u64>, bool)>;

fn describe(channel: &Channel, order: &Order) -> api::Order {
    let is_cut = |it: &&hindcast_proto::recording::bookings::Recording| {
        !order.is_hold()
            && it.takes().any(|(take, _)| {
                take.failure.is_none()
                    && take.made_ms <= order.at_ms
                    && spans::common(&take.span, &order.span).is_some()
            })
    };
    api::Order {
        id: order.name(),
        kind: match order.verb {
            Verb::Hold { .. } => "hold",
            Verb::Erase { .. } => "erasure",
            Verb::Delete => "deletion",
        }
        .into(),
        channel: channel.name.clone(),
        channel_id: channel.id.to_string(),
        start_ms: order.span.start,
        end_ms: order.span.end,
        reason: order.reason.clone(),
        time_ms: order.at_ms,
        released_ms: order.released_ms(),
        recordings: channel.recordings().iter().filter(is_cut).map(|it| it.title.clone()).collect(),
        ..Default::default()
    }
}

fn with_obedience(channel: &Channel, order: &Signed<Order>, members: &Obedience) -> api::Order {
    let ids = |has_obeyed: bool| {
        let own = members.iter().filter(|it| it.1.contains(&order.fingerprint()) == has_obeyed);
        own.map(|it| net::peer_id(&it.0).to_string()).collect()
    };
    api::Order { confirmed: ids(true), pending: ids(false), ..describe(channel, order) }
}

/// Has this node hear of the holds that others have given, and checks that it may give one.
async fn prepare(channel: &Arc<Channel>) -> Result<()> {
    channel.state().key().map(drop).ok_or_else(|| {
        Error::Forbidden(format!(
            "only a node with the key of `{}` can do that; run the command on its source",
            channel.name
        ))
    })?;
    channel.state().expect_news();
    channel::refresh(channel, DEADLINES[0]).await;
    Ok(())
}

/// A span that begins and ends with the segments that it touches. With `from_keyframe`, its start plays.
async fn in_segments(channel: &Arc<Channel>, span: Span, from_keyframe: bool) -> Span {
    channel.reveal_around(span.start, [replay::LONGEST_GOP_MS, 1]).await;
    channel.reveal(span.end - 1..span.end).await;
    let state = channel.state();
    let at = |time_ms: u64| state.timeline().overlapping(time_ms..time_ms + 1).next();
    let first = if from_keyframe { state.timeline().seek(span.start) } else { at(span.start) };
    first.map_or(span.start, |it| it.start_ms.min(span.start))
        ..at(span.end - 1).map_or(span.end, |it| it.end_ms())
}

/// The segment that is still being cut can have some of a stretch.
async fn wait_for_video(channel: &Channel, end_ms: u64) -> Result<()> {
    let is_coming = || {
        let state = channel.state();
        state.is_on_air() && state.recorded().is_some_and(|it| it.end < end_ms)
    };
    let end = Instant::now() + SEGMENT_DEADLINE;
    while is_coming() {
        if Instant::now() > end {
            return Err(Error::Unavailable(
                "the end of that stretch is still being recorded; nothing is erased, so try again"
                    .into(),
            ));
        }
        sleep(Duration::from_millis(100)).await;
    }
    Ok(())
}

fn order(channel: &Channel, span: Span, reason: &str, verb: Verb) -> Result<Order> {
    let text = one_line(reason, REASON_CHARS + 1);
    if !(1..=REASON_CHARS).contains(&text.chars().count()) {
        return Err(Error::Invalid(format!("give a --reason of 1 to {REASON_CHARS} letters")));
    }
    let state = channel.state();
    let hold = state
        .rulings()
        .holds()
        .find(|(_, it)| !matches!(verb, Verb::Hold { .. }) && spans::common(it, &span).is_some());
    if let Some((hold, span)) = hold {
        return Err(Error::Conflict(format!(
            "from {} to {} is held, for \"{}\"; nothing is erased. `hindcast hold --release {}` ends that hold",
            spell(span.start),
            spell(span.end),
            hold.reason,
            hold.name()
        )));
    }
    Ok(Order { id: rand::random::<u64>() >> 16, span, reason: text, at_ms: state.now_ms(), verb })
}

impl Orders {
    /// The recorders, whether or not they are there, and every other member that is.
    async fn obedience(&self, channel: &Channel) -> Obedience {
        let (_in_order, path) = (self.noting.lock().await, self.data.join(FILE));
        let read = {
            let path = path.clone();
            move || codec::decode::<Confirmations>(&std::fs::read(path).ok()?).ok()
        };
        let mut all = blocking(read).await.unwrap_or_default();
        let before = all.get(&channel.id).cloned().unwrap_or_default();
        let mut known = before.clone();
        {
            let (former, state) = (self.cluster.away_from(channel), channel.state());
            for node in
                state.recorders().chain(state.roster().absent().map(|it| it.0)).chain(former)
            {
                if known.len() < ROSTER {
                    known.entry(node).or_default();
                }
            }
        }
        let listeners = channel.listeners().into_iter().filter(|it| it.1).map(|it| it.0);
        let nodes =
            BTreeSet::from_iter(listeners.chain(known.keys().copied()).chain([self.net.node]));
        let ask = async |node: NodeId| match net::peer_id(&node) {
            _ if node == self.net.node => (node, Some(self.purger.obeyed(channel))),
            peer if self.net.peers().prospect(&peer) == Prospect::Down => (node, None),
            peer => {
                (node, self.net.request(peer, ask::Obeyed(channel.id), DEADLINES[0]).await.ok())
            }
        };
        let mut members = Obedience::new();
        for (node, answer) in join_all(nodes.into_iter().map(&ask)).await {
            let has_answered = answer.is_some();
            let mut obeyed = answer.or(known.get(&node).cloned()).unwrap_or_default();
            obeyed.truncate(ORDERS);
            known.entry(node).and_modify(|it| it.clone_from(&obeyed));
            members.push((node, obeyed, has_answered));
        }
        if known != before && self.channels.policy.disk.fault().is_none() {
            all.insert(channel.id, known);
            all.retain(|id, _| self.channels.get(id).is_some());
            let written = blocking(move || write_private(&path, &codec::encode(&all))).await;
            written.unwrap_or_else(|error| tracing::warn!("{error}"));
        }
        members
    }

    /// Signs it, and waits for the members that answer.
    async fn give(
        &self,
        channel: &Arc<Channel>,
        order: Order,
        is_dry_run: bool,
    ) -> Result<api::Order> {
        let (planned, id) = (describe(channel, &order), order.id);
        if is_dry_run {
            return Ok(planned);
        } else if !channel.state().give(order) {
            return Err(Error::Conflict(format!(
                "a channel has {ORDERS} holds and erasures at most"
            )));
        }
        channel.tell_of_change();
        channel.save_window().await?;
        let signed = channel.state().rulings().orders().find(|it| it.id == id).cloned();
        let (Some(signed), end) = (signed, Instant::now() + DEADLINES[1]) else {
            return Ok(planned);
        };
        loop {
            let members = self.obedience(channel).await;
            if members.iter().all(|it| !it.2 || it.1.contains(&signed.fingerprint()))
                || Instant::now() > end
            {
                return Ok(api::Order {
                    recordings: planned.recordings,
                    ..with_obedience(channel, &signed, &members)
                });
            }
            sleep(Duration::from_millis(250)).await;
        }
    }

    pub(crate) async fn hold(
        &self,
        channel: &Arc<Channel>,
        request: &api::NewOrder,
    ) -> Result<api::Order> {
        prepare(channel).await?;
        let span = replay::period(channel, &request.stretch).await?;
        if span.end == TIME_MS {
            return Err(Error::Invalid("give the hold an end, with --for or --to".into()));
        }
        channel.learn(span.clone()).await;
        let oldest_ms = channel.state().recorded().map_or(0, |it| it.start).min(span.end - 1);
        let span = in_segments(channel, span.start.max(oldest_ms)..span.end, true).await;
        let first = channel.state().ledger().sketch(span.clone()).next();
        let term = first
            .ok_or_else(|| {
                Error::NotFound(format!(
                    "that stretch has no video to hold, and a recording needs no hold to stay: {}",
                    replay::window(&channel.state())
                ))
            })?
            .term;
        self.give(
            channel,
            order(channel, span, &request.reason, Verb::Hold { term, released_ms: None })?,
            request.dry_run,
        )
        .await
    }

    pub(crate) async fn release(&self, id: &str) -> Result<api::Order> {
        let (id, mut found) = (id.trim().to_lowercase(), Vec::new());
        for channel in self.channels.joined() {
            let state = channel.state();
            let own = state
                .rulings()
                .holds()
                .filter(|(it, _)| id.len() >= 4 && it.name().starts_with(&id));
            found.extend(own.map(|(it, _)| (channel.clone(), (**it).clone())));
        }
        let (channel, mut hold) = found.pop().filter(|_| found.is_empty()).ok_or_else(|| {
            Error::NotFound(format!(
                "`{}` is not the id of one hold that stands; see `hindcast hold --list`",
                id.escape_debug()
            ))
        })?;
        prepare(&channel).await?;
        if let Verb::Hold { released_ms, .. } = &mut hold.verb {
            *released_ms = Some(channel.state().now_ms());
        }
        self.give(&channel, hold, false).await
    }

    /// The stretch need not be in the window, as recordings and what is set aside are older.
    pub(crate) async fn erase(
        &self,
        channel: &Arc<Channel>,
        request: &api::NewOrder,
    ) -> Result<api::Order> {
        prepare(channel).await?;
        let (stretch, mut span) =
            (&request.stretch, replay::period(channel, &request.stretch).await?);
        let has_start = stretch.at_ms.or(stretch.ago_ms).is_some()
            || stretch.from_start
            || stretch.programme.is_some();
        if !has_start || span.end == TIME_MS {
            return Err(Error::Invalid(
                "give the erasure a start, and an end with --for or --to".into(),
            ));
        }
        if span.end > channel.state().now_ms() + ROUNDING_MS {
            return Err(Error::Invalid(format!(
                "that stretch ends in the future, at {}; only the past can be erased",
                spell(span.end)
            )));
        }
        wait_for_video(channel, span.end).await?;
        let (verb, has_video) = {
            let (recordings, state) = (channel.recordings(), channel.state());
            span.end = span.end.min(state.now_ms().max(state.recorded().map_or(0, |it| it.end)));
            let mut takes = recordings.iter().flat_map(|it| it.takes());
            let has_video = !span.is_empty()
                && (state.ledger().sketch(span.clone()).next().is_some()
                    || takes.any(|(it, _)| spans::common(&it.span, &span).is_some())
                    || state.aside().has_hidden() && span.start < state.window_start_ms());
            (Verb::Erase { term: state.next_term() + 1, epoch: state.rulings().epoch() }, has_video)
        };
        if !has_video {
            return Err(Error::NotFound(format!(
                "that stretch has no video to erase: {}",
                replay::window(&channel.state())
            )));
        }
        let span = in_segments(channel, span, false).await;
        self.give(channel, order(channel, span, &request.reason, verb)?, request.dry_run).await
    }

    pub(crate) async fn delete(
        &self,
        channel: &Arc<Channel>,
        request: &api::NewOrder,
    ) -> Result<api::Order> {
        prepare(channel).await?;
        if channel.station().is_some() {
            let name = &channel.name;
            return Err(Error::Conflict(format!(
                "`{name}` is of a line-up, which would make it again; use `hindcast lineup remove`, and for its video `hindcast erase {name} --at start --to now`"
            )));
        }
        self.give(
            channel,
            order(channel, 0..TIME_MS, &request.reason, Verb::Delete)?,
            request.dry_run,
        )
        .await
    }

    /// Those of all channels, by their time.
    pub(crate) async fn list(&self, are_holds: bool) -> Vec<api::Order> {
        let of_channel = async |channel: Arc<Channel>| {
            let orders = Vec::from_iter(
                channel.state().rulings().orders().filter(|it| it.is_hold() == are_holds).cloned(),
            );
            let members =
                if orders.is_empty() { Vec::new() } else { self.obedience(&channel).await };
            Vec::from_iter(orders.iter().map(|it| with_obedience(&channel, it, &members)))
        };
        let mut all =
            join_all(self.channels.memberships().into_iter().map(&of_channel)).await.concat();
        all.sort_by_key(|it| it.time_ms);
        all
    }
}
