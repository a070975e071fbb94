//! Describes channels and their slices for the API.

use std::sync::Arc;

use derive_new::new;
use hindcast_proto::{
    basics::{id::ChannelId, signed::Signed, units::Length},
    exchange::wire::Listing,
    records::{access::Right, episodes::Episodes, guide::Programme},
};
use hindcast_storage::Role;

use super::{
    copies,
    lineup::{Being, Tuned, stations},
};
use crate::{
    access::{self, Gates, Links},
    api,
    base::clock,
    channel::{Channel, Programmes, State},
    dvr,
    ingest::{self, Ingest},
    logbook::Logger,
    membership::{Channels, Directory},
    net::Net,
    transfer::Fetcher,
};

/// A channel's clock that is further than this from the machine's is worth a word.
const CLOCK_WARNING_MS: u64 = 60_000;
const EXPIRY_WARNING_MS: u64 = 14 * 86_400_000;

#[derive(new)]
pub(crate) struct ChannelReport {
    net: Net,
    channels: Arc<Channels>,
    gates: Arc<Gates>,
    directory: Arc<Directory>,
    fetcher: Arc<Fetcher>,
    ingest: Arc<Ingest>,
    logger: Arc<Logger>,
}

impl ChannelReport {
    /// The channels of line-ups by number, the other joined ones, and those that this node has been invited to and is playing.
    pub(crate) fn shown(&self) -> Vec<Tuned> {
        let mut all = stations(&self.channels);
        all.retain(|it| it.is_joined || self.gates.is_invited(it.id));
        all.sort_by_cached_key(|it| match &it.being {
            Being::Awake(channel) if !it.is_listed => Some((!it.is_joined, channel.joined_ms())),
            _ => None,
        });
        all
    }

    pub(crate) fn tuned(&self, it: &Tuned) -> api::Channel {
        match &it.being {
            Being::Awake(channel) => self.channel(channel),
            Being::Asleep(_) => api::Channel {
                id: it.id.to_string(),
                name: it.name().into(),
                on_demand: true,
                window_ms: it.window_ms(),
                now_ms: Some(it.times().0),
                access: access::word(it.gate().is_public()),
                ..api::Channel::default()
            },
        }
    }

    /// The joined channels, those that are played, and those of connected peers that this node may watch.
    pub(crate) async fn channels(&self) -> Vec<api::Channel> {
        let mut listings = self.directory.listed().await;
        let mut open = self.channels.joined();
        let is_played = |state: &State| state.role().is_none() && !state.is_deleted();
        open.extend(self.channels.all().into_iter().filter(|it| is_played(&it.state())));
        listings.retain(|id, _| open.iter().all(|channel| channel.id != *id));
        let others = listings.into_iter().map(|(id, (listing, peer))| {
            let link = self.net.link(id, vec![peer]).to_string();
            outline(
                id,
                &listing,
                Links { watch_link: listing.is_public.then(|| link.clone()), link },
            )
        });
        open.iter().map(|it| self.channel(it)).chain(others).collect()
    }

    /// Warns of a slow link for the channels that are only played, which `status` does not list.
    pub(super) fn slow_guests(&self) -> Vec<String> {
        let warning = |channel: Arc<Channel>| {
            let slow = self.fetcher.slow_link(&channel)?;
            Some(format!("`{}` comes more slowly than it plays: {slow}", channel.name))
        };
        let guests = self.channels.all().into_iter().filter(|it| it.state().role().is_none());
        guests.filter_map(warning).collect()
    }

    pub(crate) fn channel(&self, channel: &Channel) -> api::Channel {
        let (links, stored_bytes, is_alone) =
            (channel.links(), channel.stored_bytes(), is_alone(channel));
        let (feed, warning) =
            self.ingest.feed(channel).map(|feed| (feed.report(), feed.warning())).unzip();
        let (relay, refusal, held) =
            (channel.live.report(), grant_warning(channel), dvr::warnings(channel));
        let (set_aside_bytes, slow_link) =
            (channel.set_aside_bytes(), self.fetcher.slow_link(channel));
        let (unwritten, sources) = (channel.unwritten_warnings(), channel.source_count());
        let (log, behind) = self.logger.report(channel);
        let mut state = channel.state();
        let copies = copies::count(&mut state, is_alone);
        let role = state.role().map(|role| match role {
            Role::Recorder => "recorder",
            Role::Leaving | Role::Retiring => "leaving",
            _ => "viewer",
        });
        api::Channel {
            role: role.map(String::from),
            recorders: copies.recorders,
            sources,
            short_of_copies: copies.is_short,
            zones: copies.zones,
            short_of_zones: copies.short_of_zones,
            slices_in_shards: copies.in_shards,
            slices_short_of_shards: copies.short_of_shards,
            shard_bytes: channel.store().map_or(0, |it| it.shard_bytes()),
            stored_bytes,
            set_aside_bytes,
            recordings_bytes: channel.recordings_bytes(),
            backlog_bytes: copies.backlog_bytes,
            waiting_bytes: copies.waiting_bytes,
            warnings: (refusal
                .into_iter()
                .chain(held)
                .chain(unwritten)
                .chain(behind)
                .chain(copies.warnings)
                .chain(warning.flatten()))
            .chain(warnings(&state, feed.as_ref()))
            .chain(channel.listings_fault())
            .chain(
                slow_link.as_ref().map(|it| format!("video comes more slowly than it plays: {it}")),
            )
            .collect(),
            feed,
            log,
            relay,
            slow_link,
            now_ms: Some(state.time_ms()),
            on_now: channel
                .guide()
                .as_ref()
                .and_then(|guide| guide.at(state.now_ms()))
                .map(|it| programme(it, &channel.programmes().1)),
            ..outline(channel.id, &state.listing(), links)
        }
    }
}

/// Whether this node records a channel that no other has ever come to record.
pub(super) fn is_alone(channel: &Channel) -> bool {
    let state = channel.state();
    state.role() == Some(Role::Recorder)
        && state.roster().absent().next().is_none()
        && channel.gate.is_unshared()
}

/// What this node lacks a right to, or soon will.
fn grant_warning(channel: &Channel) -> Option<String> {
    let (gate, name, is_recorder) =
        (&channel.gate, &channel.name, channel.state().role() == Some(Role::Recorder));
    let verdict =
        gate.check_own_right(name, if is_recorder { Right::Record } else { Right::Watch });
    let passes = gate.passes_of(&channel.state().node());
    let ends = passes
        .iter()
        .filter(|(it, holds)| *holds && it.right() > Right::Watch)
        .map(|(it, _)| it.expires_ms());
    let ending = ends.max().filter(|at| is_recorder && *at < clock::system_ms() + EXPIRY_WARNING_MS).map(|at| {
        format!(
            "this node's right to record expires at {}; have the publisher run `hindcast grant --record` for it, or join a new link",
            clock::spell(at)
        )
    });
    verdict.err().map(|error| error.to_string()).or(ending)
}

fn outline(id: ChannelId, listing: &Listing, Links { link, watch_link }: Links) -> api::Channel {
    let settings = listing.descriptor.settings();
    api::Channel {
        id: id.to_string(),
        name: listing.descriptor.name().into(),
        link,
        watch_link,
        live: listing.live,
        on_demand: listing.terms.is_some_and(|it| it.is_on_demand),
        oldest_ms: listing.recorded.as_ref().map(|span| span.start),
        newest_ms: listing.recorded.as_ref().map(|span| span.end),
        access: access::word(listing.is_public),
        window_ms: settings.window_ms,
        replicas: settings.replicas,
        parity: settings.sharding.map(|it| it.parity.to_string()),
        parity_after_ms: settings.sharding.map(|it| it.after_ms),
        monitor: settings.is_monitored,
        slice_ms: settings.slice_ms,
        ..api::Channel::default()
    }
}

pub(crate) fn programme(
    programme: &Programme,
    episodes: &Option<Arc<Signed<Episodes>>>,
) -> api::Programme {
    let Programme { start_ms, end_ms, title, description } = programme.clone();
    let it = episodes.as_ref().and_then(|all| all.of(programme)).cloned().unwrap_or_default();
    let (episode_title, season, episode, categories, picture) =
        (it.title, it.season, it.number, it.categories, it.picture);
    api::Programme {
        start_ms,
        end_ms,
        title,
        description,
        episode_title,
        season,
        episode,
        categories,
        picture,
    }
}

/// The programmes that end within the window or later.
pub(crate) fn guide(channel: &Channel) -> api::Guide {
    let from_ms = channel.state().window_start_ms();
    api::Guide {
        source: channel.listings().as_ref().and_then(ingest::describe),
        programmes: programmes_of(&channel.programmes(), |it| it.end_ms > from_ms),
        notices: Vec::from_iter(channel.listings_fault()),
    }
}

/// Those of a guide that pass a test.
pub(crate) fn programmes_of(
    (guide, episodes): &Programmes,
    is_wanted: impl Fn(&Programme) -> bool,
) -> Vec<api::Programme> {
    let all = guide.iter().flat_map(|guide| guide.programmes());
    all.filter(|it| is_wanted(it)).map(|it| programme(it, episodes)).collect()
}

fn warnings(state: &State, feed: Option<&api::Feed>) -> impl Iterator<Item = String> {
    let moving_ms = state.misdated_ms();
    let lead_ms = state.clock_lead_ms();
    let clock = format!(
        "the channel's clock is {} {} this machine's; `hindcast clock` shows who disagrees",
        Length(lead_ms.unsigned_abs()),
        if lead_ms > 0 { "ahead of" } else { "behind" }
    );
    [
        feed.and_then(|feed| feed.problem.clone()),
        feed.filter(|feed| feed.forced_cuts > 0).map(|_| {
            "some segments start in mid-GOP, as keyframes came too rarely; shorten the encoder's GOP, or make a new channel with --max-gop".into()
        }),
        (moving_ms > 0).then(|| {
            format!("{} of video was stamped by a wrong clock, and plays once a source has moved it", Length(moving_ms))
        }),
        Some(state.unlisted_slices()).filter(|count| *count > 0).map(|count| {
            format!("{count} slices here have video but no headers, and play once a peer supplies those")
        }),
        state.displaced(0..u64::MAX).next().map(|first| {
            format!(
                "two sources recorded different video from {} on, and {} that does not play is set aside on this node; \
                 `hindcast replay CHANNEL --set-aside --at start -o FILE` saves it",
                clock::spell(first.start_ms),
                Length(state.displaced(0..u64::MAX).map(|it| u64::from(it.duration_ms)).sum())
            )
        }),
        (lead_ms.unsigned_abs() > CLOCK_WARNING_MS).then_some(clock),
        state.misnumbered_ms().map(|at| {
            format!("two runs of the source used the same segment numbers around {}; restart HLS players", clock::spell(at))
        }),
    ]
    .into_iter()
    .flatten()
    .chain(state.health().warnings(state.keeper().offer().is_full()))
}
