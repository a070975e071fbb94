//! A source's XMLTV: read once for all the channels that use it, signed as their guides, and read
//! again from time to time.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, SystemTime},
};

use derive_new::new;
use futures::StreamExt;
use hindcast_proto::{
    basics::units::Size,
    exchange::wire::Papers,
    formats::xmltv::{Found, ReadError, Wanted, read_listings},
    records::lineup::Station,
};
use hindcast_storage::Listings;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::{
    base::{
        clock,
        error::{Error, Result},
        place::Place,
        reach::Reach,
        tasks::{Tasks, blocking, every},
    },
    channel::Channel,
    membership::Channels,
};

/// The most XMLTV that is read, unpacked.
const XMLTV_BYTES: usize = 256 << 20;
/// The most of it that may lie between two tags.
const TEXT_BYTES: usize = 4 << 20;
/// How often a file is looked at. It is read when it has changed.
const FILE_PERIOD: Duration = Duration::from_secs(2);
const REFRESH_PERIOD: Duration = Duration::from_secs(3600);
const RETRY_PERIOD: Duration = Duration::from_secs(60);
const SIGNED_AT_ONCE: usize = 8;
/// Each may take much memory, and a server that is slow must not hold the others up.
const READ_AT_ONCE: usize = 2;

/// For each channel that was asked for, its part of the listings.
pub(crate) type Parts = Vec<std::result::Result<Found, ReadError>>;

/// Where listings come from, without anything that could be a password.
pub(crate) fn describe(listings: &Listings) -> Option<String> {
    Place::parse(&listings.source, "a guide").ok().map(|place| place.name())
}

fn unusable(source: &str, why: impl std::fmt::Display) -> Error {
    let name = Place::parse(source, "").map(|it| it.name()).unwrap_or_default();
    Error::Invalid(format!("the guide from {name} cannot be used: {why}"))
}

/// How a channel of a list is found in a guide.
pub(crate) fn wanted_as(station: &Station) -> Wanted {
    let names = [&station.guide_id, &station.guide_name, &station.title]
        .into_iter()
        .filter(|it| !it.is_empty())
        .cloned()
        .collect();
    Wanted {
        names,
        group: station.group.clone(),
        takes_any: false,
        takes_similar: true,
        shift_ms: i64::from(station.shift_minutes) * 60_000,
    }
}

fn wanted(channel: &Channel, listings: &Listings) -> Wanted {
    match (&listings.id, channel.station()) {
        (None, Some(station)) => wanted_as(&station),
        (id, _) => Wanted {
            names: vec![id.clone().unwrap_or(channel.name.clone())],
            takes_any: id.is_none(),
            ..Wanted::default()
        },
    }
}

/// Refuses a part that would leave a channel with no programme.
fn usable(
    source: &str,
    part: std::result::Result<Found, ReadError>,
    channel: &Channel,
) -> Result<Found> {
    let found = part.map_err(|why| unusable(source, why))?;
    match (
        found.programmes.iter().max_by_key(|(it, _)| it.end_ms),
        found.omissions.lines().join("; "),
    ) {
        (None, lost) if lost.is_empty() => Err(unusable(source, ReadError::Empty)),
        (None, lost) => Err(unusable(source, lost)),
        (Some((last, _)), _) if last.end_ms <= channel.state().window_start_ms() => Err(unusable(
            source,
            format!("it ends at {}, before the window", clock::spell(last.end_ms)),
        )),
        _ => Ok(found),
    }
}

/// When a file or a URL is to be read next, and how the file was when it last was.
type Schedule = (Instant, Option<(SystemTime, u64)>);

#[derive(new)]
pub(crate) struct Guides {
    tasks: Tasks,
    channels: Arc<Channels>,
    #[new(default)]
    schedules: Mutex<BTreeMap<String, Schedule>>,
    #[new(value = "Arc::new(tokio::sync::Semaphore::new(READ_AT_ONCE))")]
    turns: Arc<tokio::sync::Semaphore>,
}

impl Guides {
    /// Also returns the source as it is to be stored: a guide that was public once has to stay so.
    pub(crate) async fn read(&self, source: &str, wanted: Vec<Wanted>) -> Result<(Parts, String)> {
        let place = Place::parse(source, "a guide")?;
        let fetch = async {
            let (mut reading, mut all) = (place.open(XMLTV_BYTES).await?, Vec::new());
            let mut tag_at = 0;
            while let Some(bytes) = reading.next().await? {
                tag_at =
                    bytes.iter().rposition(|it| *it == b'<').map_or(tag_at, |at| all.len() + at);
                all.extend_from_slice(&bytes);
                if all.len() - tag_at > TEXT_BYTES {
                    return Err(format!("it has a text of over {}", Size(TEXT_BYTES as u64)));
                }
            }
            Ok::<_, String>((all, reading.reach.mark(Reach::split(source).1)))
        };
        // A guide that is new here has just been read, so the next round leaves it alone.
        let schedule = (Instant::now() + REFRESH_PERIOD, Place::stamp(source).await);
        self.schedules.lock().entry(source.into()).or_insert(schedule);
        let (bytes, stored) = fetch.await.map_err(|why| unusable(source, why))?;
        self.schedules.lock().entry(stored.clone()).or_insert(schedule);
        let parts = blocking(move || read_listings(&bytes, &wanted)).await;
        Ok((parts.map_err(|why| unusable(source, why))?, stored))
    }

    pub(crate) async fn sign(&self, channel: &Arc<Channel>, found: Found) {
        let ((guide, episodes), key, times) = {
            let state = channel.state();
            (channel.programmes(), state.key().cloned(), [state.kept_from_ms(), state.now_ms()])
        };
        let id = channel.id;
        let revise = move || {
            let (key, guide) = (key?, guide.map(|it| (**it).clone()).unwrap_or_default());
            let episodes = episodes.map(|it| (**it).clone()).unwrap_or_default();
            let (guide, episodes) = episodes.revised(&guide, found.programmes, times)?;
            Some(Papers {
                guide: Some(key.sign(&id, guide)),
                episodes: Some(key.sign(&id, episodes)),
                ..Papers::default()
            })
        };
        if let Some(papers) = blocking(revise).await {
            channel.file(papers).await;
            channel.tell_of_change();
        }
    }

    /// Signs what was read, and notes what was not. Otherwise the last good guide stands.
    async fn take(&self, channel: &Arc<Channel>, found: Result<Found>) {
        let last_ms =
            found.as_ref().ok().and_then(|it| it.programmes.last()).map_or(0, |(it, _)| it.end_ms);
        let mut faults = found.as_ref().map_or_else(
            |error| vec![error.to_string()],
            |it| it.omissions.lines().iter().map(|line| format!("in the guide, {line}")).collect(),
        );
        if let Ok(found) = found {
            self.sign(channel, found).await;
        }
        let kept_ms = channel.guide().and_then(|it| Some(it.programmes().last()?.end_ms));
        faults.extend(
            kept_ms
                .filter(|it| *it < last_ms)
                .map(|it| format!("the guide is too large, so it is cut at {}", clock::spell(it))),
        );
        let fault = Some(faults.join("; ")).filter(|it| !it.is_empty());
        if channel.note_listings_fault(fault.clone()) {
            fault.iter().for_each(|fault| tracing::warn!(channel = channel.name, "{fault}"));
        }
    }

    /// Gives a channel a guide, or with `None` takes it away. One that cannot be read changes nothing.
    pub(crate) async fn attach(
        &self,
        channel: &Arc<Channel>,
        mut listings: Option<Listings>,
    ) -> Result<()> {
        if channel.state().key().is_none() {
            let name = &channel.name;
            return Err(Error::Conflict(format!(
                "this node is no source of `{name}`; change its guide on one that is"
            )));
        }
        let found = match &mut listings {
            Some(it) => {
                let (mut parts, stored) = self.read(&it.source, vec![wanted(channel, it)]).await?;
                it.source = stored;
                usable(&it.source, parts.pop().unwrap_or(Err(ReadError::Empty)), channel)?
            }
            None => Found::default(),
        };
        let _admin = self.channels.admin.lock().await;
        channel.set_listings(listings).await?;
        self.take(channel, Ok(found)).await;
        Ok(())
    }

    /// Gives the channels of a list their parts of its guide. One that the guide lacks is looked for
    /// whenever that is read again. One for which somebody has chosen an id stays as it is.
    pub(crate) async fn attach_all(&self, source: &str, parts: Vec<(Arc<Channel>, Option<Found>)>) {
        let listings = Some(Listings { source: source.into(), id: None });
        let attach = async |(channel, found): (Arc<Channel>, Option<Found>)| {
            let own = channel.listings();
            if own.as_ref().is_some_and(|it| it.id.is_some()) {
                return;
            }
            if own != listings {
                channel.complain(channel.set_listings(listings.clone()).await);
            }
            if let Some(found) = found {
                self.take(&channel, usable(source, Ok(found), &channel)).await;
            }
        };
        let _admin = self.channels.admin.lock().await;
        futures::stream::iter(parts).for_each_concurrent(SIGNED_AT_ONCE, attach).await;
    }

    async fn refresh(&self, source: &str, users: Vec<(Arc<Channel>, Listings)>) -> bool {
        let parts = self
            .read(source, users.iter().map(|(channel, it)| wanted(channel, it)).collect())
            .await;
        let failure = parts.as_ref().err().map(Error::to_string);
        let (parts, stored) = parts.unwrap_or_else(|_| (Vec::new(), source.into()));
        let mut parts = parts.into_iter();
        for (channel, listings) in users {
            let part = parts.next().unwrap_or(Err(ReadError::Empty));
            // The import has said so, of a list's channel that its guide has never had.
            let is_known_gap = part.is_err()
                && listings.id.is_none()
                && channel.station().is_some()
                && channel.guide().is_none();
            let _admin = self.channels.admin.lock().await;
            let is_current = channel.listings().as_ref() == Some(&listings);
            if is_current && stored != source {
                let listings = Listings { source: stored.clone(), ..listings };
                channel.complain(channel.set_listings(Some(listings)).await);
            }
            if is_current && (!is_known_gap || failure.is_some()) {
                self.take(
                    &channel,
                    failure.clone().map_or_else(
                        || usable(source, part, &channel),
                        |why| Err(Error::Invalid(why)),
                    ),
                )
                .await;
            } else if is_known_gap {
                channel.note_listings_fault(None);
            }
        }
        failure.is_none()
    }

    /// Keeps every guide fresh.
    pub(crate) async fn run(self: Arc<Self>) {
        let mut tick = every(FILE_PERIOD);
        loop {
            tick.tick().await;
            let mut all = BTreeMap::<String, Vec<_>>::new();
            for channel in self.channels.all() {
                let listings = channel.listings();
                listings.into_iter().for_each(|it| {
                    all.entry(it.source.clone()).or_default().push((channel.clone(), it))
                });
            }
            self.schedules
                .lock()
                .retain(|source, (due, _)| all.contains_key(source) || *due > Instant::now());
            for (source, users) in all {
                let stamp = Place::stamp(&source).await;
                let last = self.schedules.lock().get(&source).copied();
                let is_due = last.is_none_or(|(due, seen)| seen != stamp || due <= Instant::now());
                let Some(turn) =
                    is_due.then(|| self.turns.clone().try_acquire_owned().ok()).flatten()
                else {
                    continue;
                };
                self.schedules
                    .lock()
                    .insert(source.clone(), (Instant::now() + REFRESH_PERIOD, stamp));
                let this = self.clone();
                self.tasks.spawn(async move {
                    if !this.refresh(&source, users).await {
                        this.schedules
                            .lock()
                            .insert(source, (Instant::now() + RETRY_PERIOD, stamp));
                    }
                    drop(turn);
                });
            }
        }
    }
}
