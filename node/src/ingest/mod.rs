//! From a feed to signed segments: a source reads it, the pump cuts it, and the leader signs.

mod catch_up;
mod gauges;
mod import;
mod lead;
mod ownership;
mod pump;
mod running;
mod source;
mod supply;
mod xmltv;

use std::{
    collections::HashMap,
    sync::{Arc, Weak},
};

pub(crate) use catch_up::CatchUp;
use derive_new::new;
use hindcast_proto::basics::limits::{BACKUPS, SHORT_WINDOW_MS, WINDOW_MS};
use hindcast_proto::formats::xtream::Login;
use hindcast_proto::{
    basics::{id::ChannelId, signed::SecretKey},
    recording::stamp,
    records::channel::Settings,
};
use hindcast_storage::{Account, Feed, Plan};
pub(crate) use import::Importer;
use lead::Start;
use ownership::Claim;
pub(crate) use ownership::Claims;
use parking_lot::Mutex;
use running::Running;
pub use source::VideoFile;
use source::{Accounts, Input, Line, Opened, Seat, Servers, Source, UNCONFINED};
pub(crate) use source::{Door, Remuxer};
pub(crate) use supply::Recipe;
use tokio::sync::mpsc;
pub(crate) use xmltv::{Guides, describe, wanted_as};

use crate::{
    api,
    base::{
        error::{Error, Result},
        reach::Reach,
    },
    channel::{Channel, Intake},
    membership::{Channels, Room},
    net::Net,
    transfer::Fetcher,
};

/// Reads between a source and the pump, and segments between the pump and the leader.
const READ_QUEUE: usize = 128;
const SEGMENT_QUEUE: usize = 64;
/// How far back a server may begin a new connection.
const REPEAT_MS: u64 = 60_000;

/// A channel that was published or imported into, and what its publisher should know.
pub(crate) struct Published {
    pub channel: Arc<Channel>,
    pub notices: Vec<String>,
}

#[derive(new)]
pub(crate) struct Ingest {
    net: Net,
    channels: Arc<Channels>,
    room: Arc<Room>,
    fetcher: Arc<Fetcher>,
    claims: Arc<Claims>,
    door: Arc<Door>,
    #[new(default)]
    servers: Servers,
    #[new(default)]
    accounts: Accounts,
    #[new(value = "crate::base::clock::system_ms()")]
    started_ms: u64,
    /// Each channel keeps its own alive.
    #[new(default)]
    feeds: Mutex<HashMap<ChannelId, Weak<Running>>>,
}

impl Ingest {
    /// Makes this node a source of a channel, creating the channel if need be.
    pub(crate) async fn publish(self: &Arc<Self>, request: &api::Publish) -> Result<Published> {
        let sources = request.source.iter().chain(&request.backups).filter(|_| request.on_demand);
        let accounts = sources.map(|it| unlimited(it, &request.name)).collect();
        let published =
            self.publish_with(request, accounts, SecretKey::from_seed(rand::random())).await?;
        self.share(&published.channel, true).await;
        Ok(published)
    }

    /// The same, with the account of each source and the key that the channel gets if it is new.
    pub(crate) async fn publish_with(
        self: &Arc<Self>,
        request: &api::Publish,
        accounts: Vec<Account>,
        key: SecretKey,
    ) -> Result<Published> {
        let text = request
            .source
            .clone()
            .ok_or_else(|| Error::Invalid("name the feed with `source`".into()))?;
        let (source, backups) = (Source::parse(&text)?, backups(request)?);
        if request.new_key && source != Source::Encoder(String::new()) {
            return Err(Error::Invalid("--new-key goes with --from push".into()));
        }
        let claim = Claim::check_with(&self.claims, request, key).await?;
        let _admin = self.channels.admin.lock().await;
        let last = claim.channel.as_ref().and_then(|it| it.feed());
        let source = source.keyed(last.as_ref().filter(|_| !request.new_key).map(|it| &*it.source));
        let text = if let Source::Encoder(key) = &source { format!("push:{key}") } else { text };
        let feed = Feed {
            source: text,
            programme: request.program,
            plan: Plan {
                backups: request.backups.clone(),
                accounts,
                is_on_demand: request.on_demand,
            },
        };

        // The old feed runs on until the new one is known to open, unless it has the same port.
        let old =
            claim.channel.as_ref().and_then(|channel| Some((channel.clone(), self.feed(channel)?)));
        // A server that was being recorded a moment ago offers some of the same again, under any URL.
        let may_repeat = matches!(source, Source::Web(_))
            && old.as_ref().is_none_or(|(_, running)| !running.has_ended())
            && claim.channel.as_ref().is_some_and(|it| {
                let state = it.state();
                state.recorded().is_some_and(|span| span.end + REPEAT_MS > state.now_ms())
            });
        let old = old.filter(|(_, running)| !running.has_ended());
        let is_unchanged =
            old.as_ref().is_some_and(|(_, old)| old.feed == feed && !old.is_inherited)
                && source != Source::Pushed;
        if let Some((channel, _)) =
            old.filter(|(_, old)| !is_unchanged && old.source.to_string() == source.to_string())
        {
            self.stop(&channel).await;
        }
        let opened =
            if is_unchanged { None } else { Some(source.open(feed.programme, &self.door).await?) };

        let (Published { channel, notices }, is_new) = claim.settle(&self.claims).await?;
        if let Some(opened) = opened {
            self.stop(&channel).await;
            channel.set_feed((source != Source::Pushed).then(|| feed.clone()));
            channel.save().await?;
            let start = Start {
                is_new,
                may_repeat,
                is_inherited: false,
                target_s: request.longest_ms.map(stamp::target_for_longest),
            };
            self.start(&channel, (feed, source, backups), Some(opened), start);
        }
        channel.tell_of_change();
        Ok(Published { channel, notices })
    }

    /// Takes a feed up again after a restart. If it does not open, it is tried until it does.
    pub(crate) fn resume(self: &Arc<Self>, channel: &Arc<Channel>, feed: Feed) {
        self.take_up(channel, feed, Start::default());
    }

    fn take_up(self: &Arc<Self>, channel: &Arc<Channel>, feed: Feed, start: Start) {
        match Source::parse(&feed.source) {
            Ok(source) => {
                let start = Start {
                    may_repeat: matches!(source, Source::Web(_)) && !start.is_new,
                    ..start
                };
                let backups =
                    feed.plan.backups.iter().filter_map(|it| Source::parse(it).ok()).collect();
                self.start(channel, (feed, source, backups), None, start);
            }
            Err(error) => tracing::error!(channel = channel.name, "{error}"),
        }
    }

    fn start(
        self: &Arc<Self>,
        channel: &Arc<Channel>,
        (feed, source, backups): (Feed, Source, Vec<Source>),
        opened: Option<Opened>,
        start: Start,
    ) {
        let mut accounts = feed.plan.accounts.clone();
        // A standby opens no connection to a server while another source has one.
        if accounts.is_empty() && start.is_inherited && source.server().is_some() {
            accounts.extend(
                [&feed.source]
                    .into_iter()
                    .chain(&feed.plan.backups)
                    .map(|it| unlimited(it, &channel.name)),
            );
        }
        let seat = (accounts.len() == 1 + backups.len()).then(|| {
            self.accounts.seat(
                &accounts,
                (feed.plan.is_on_demand, start.is_inherited),
                channel.id,
                &self.channels,
            )
        });
        // What was opened only to check it would be stale by the time that it is tuned.
        let mut opened = opened.filter(|_| seat.as_ref().is_none_or(|it| it.is_own));
        let running =
            Running::new(feed, (source, backups), seat, (start.is_inherited, self.started_ms));
        tracing::info!(channel = channel.name, "taking the feed from {}", running.source);
        channel.set_intake(Some(running.clone()));
        self.feeds.lock().retain(|_, it| it.strong_count() > 0);
        self.feeds.lock().insert(channel.id, Arc::downgrade(&running));
        let ((input, reads), (cut, segments)) =
            (mpsc::channel(READ_QUEUE), mpsc::channel(SEGMENT_QUEUE));
        let input = Input::new(input, running.gauges.clone(), running.finish.clone());
        if running.source == Source::Pushed {
            *running.pushed.lock() = Some(input);
        } else {
            let line = |it: &Source| {
                Line::new(
                    it.clone(),
                    running.feed.programme,
                    opened.take(),
                    self.servers.caller(it.server()),
                )
            };
            let lines =
                Vec::from_iter([&running.source].into_iter().chain(&running.backups).map(line));
            let (channel, running, door) = (channel.clone(), running.clone(), self.door.clone());
            channel.clone().tasks.spawn(async move {
                let seat = running.seat.as_ref();
                let _vacated = seat.map(Seat::vacating);
                let ask = async {
                    seat?.keep_asking(&channel).await;
                    Some(())
                };
                tokio::select! {
                    () = source::run(lines, seat, door, input) => {}
                    Some(()) = ask => {}
                }
            });
        }
        channel.tasks.spawn(pump::run(
            channel.clone(),
            running.clone(),
            start.target_s,
            reads,
            cut,
        ));
        channel.tasks.spawn(self.clone().lead(channel.clone(), running, start, segments));
    }

    /// The feed that this node takes for a channel, or that has ended.
    pub(crate) fn feed(&self, channel: &Channel) -> Option<Arc<Running>> {
        channel.intake().and_then(|_| self.feeds.lock().get(&channel.id)?.upgrade())
    }

    /// Where an encoder is to push a channel to. It holds the secret stream key.
    pub(crate) fn push_url(&self, channel: &Channel) -> Option<String> {
        let Source::Encoder(key) = &self.feed(channel)?.source else { return None };
        self.door.url(key)
    }

    /// Stops a channel's feed if it has a port that one of these sources is to take.
    pub(crate) async fn make_way(&self, channel: &Channel, sources: &[&str]) {
        let port = self.feed(channel).and_then(|it| it.source.port());
        if port.is_some()
            && sources.iter().any(|it| Source::parse(it).is_ok_and(|it| it.port() == port))
        {
            self.stop(channel).await;
        }
    }

    /// Stops a channel's feed, and returns once its last segment is stored.
    pub(crate) async fn stop(&self, channel: &Channel) {
        if let Some(running) = self.feed(channel) {
            running.stop().await;
        }
    }

    /// Stops a channel's feed for good. What was recorded stays.
    pub(crate) async fn unpublish(&self, channel: &Arc<Channel>) -> Result<()> {
        let _admin = self.channels.admin.lock().await;
        if channel.state().key().is_none() {
            let name = &channel.name;
            return Err(Error::Conflict(format!(
                "this node is no source of `{name}`; run `hindcast unpublish` on one that is"
            )));
        }
        self.withdraw(channel).await?;
        self.stop(channel).await;
        channel.set_intake(None);
        channel.set_feed(None);
        Ok(channel.save().await?)
    }
}

/// Whether a channel's feed is the one that a request names.
pub(crate) fn is_named(feed: &Feed, request: &api::Publish) -> bool {
    let named = request.source.as_deref().and_then(|text| Source::parse(text).ok());
    named.map(|it| it.keyed(Some(&feed.source))) == Source::parse(&feed.source).ok()
}

/// The name of the account that a source's connection counts against, and its login if that is Xtream's.
pub(crate) fn account(source: &str) -> Option<(String, Option<Login>)> {
    Source::parse(source).ok()?.account()
}

/// The account of a source whose limit is not known. One that calls no server has its channel's name.
fn unlimited(source: &str, channel: &str) -> Account {
    Account {
        name: account(source).map_or_else(|| channel.into(), |(name, _)| name),
        connections: None,
    }
}

/// What a request makes of the settings of a new channel.
pub(crate) fn settings(request: &api::Publish) -> Settings {
    ownership::settings(None, request)
}

/// The backups of a request, if its sources suit each other and their use.
fn backups(request: &api::Publish) -> Result<Vec<Source>> {
    let parse = |it: &String| Source::parse(it);
    let all =
        request.source.iter().chain(&request.backups).map(parse).collect::<Result<Vec<_>>>()?;
    if request.backups.len() > BACKUPS {
        return Err(Error::Invalid(format!("a feed has {BACKUPS} backups at most")));
    } else if (request.on_demand || !request.backups.is_empty())
        && all.iter().any(|it| matches!(it, Source::Pushed | Source::Encoder(_)))
    {
        return Err(Error::Invalid(
            "a feed that is pushed can have no backup, be none, and is not on demand".into(),
        ));
    }
    Ok(all.into_iter().skip(1).collect())
}

/// Checks a request as far as that takes no node.
pub(crate) fn check(request: &api::Publish) -> Result<()> {
    // Whether a slice length suits the window depends on the channel, which may have longer ones by now.
    let mut settings = ownership::settings(None, request);
    if (SHORT_WINDOW_MS + 1..=WINDOW_MS).contains(&settings.window_ms) {
        settings.window_ms = settings.slice_ms.max(1000);
    }
    settings.check()?;
    backups(request).map(drop)
}

/// Why entries of a list cannot be recorded, going by this URL and by where the list may lead.
pub(crate) fn flaw(text: &str, reach: Reach) -> Option<&'static str> {
    let Ok(source) = Source::parse(text) else {
        return Some(
            "entries are left out whose URL cannot be read, or is of a kind that `publish` does not take",
        );
    };
    Some(match source.confined().err().filter(|_| reach == Reach::Public)? {
        UNCONFINED => {
            "entries that only ffmpeg reads are left out, as the list is public and could lead ffmpeg to a private address; --allow-local takes them"
        }
        _ => {
            "entries at a private address or a port of this machine are left out, as the list is public; --allow-local takes them"
        }
    })
}
