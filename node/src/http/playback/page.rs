//! The web page, and the JSON that it draws. Any viewer gets that, so it holds only what any
//! member of a channel could tell a peer: no addresses, and nothing of feeds.

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

use axum::{
    Extension, Json, Router,
    extract::{Path, Request, State},
    http::{HeaderMap, StatusCode, header},
    middleware::Next,
    response::{IntoResponse, Response},
    routing::get,
};
use bytes::Bytes;
use derive_new::new;
use hindcast_proto::{
    basics::{id::ChannelId, limits::HITS, text::fold},
    formats::master::language_tag,
    media::{
        Lineup,
        browser::{Abilities, Contents},
    },
    records::guide::Programme,
};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{browser::item_reel, timeshift::reel_at};
use crate::{
    api,
    base::{cache::Recent, error::Result, tasks::blocking},
    channel::Channel,
    convert::Renditions,
    http::{
        Parameters, Routes, Words,
        body::{accepts_gzip, gzip},
        pass::Pass,
    },
    membership::{Channels, Directory},
    net::{self, Net},
    operate::{self, ChannelReport, Tuned},
    replay::SEAM_MS,
    transfer::Fetcher,
    vod::{ItemReport, Opener},
};

macro_rules! files {
    ($($name:literal),*) => { [$((concat!("/page/", $name), include_str!(concat!("../../../web/src/", $name)))),*] };
}

const FILES: [(&str, &str); 24] = files!(
    "style.css",
    "icon.svg",
    "main.js",
    "ask.js",
    "booking.js",
    "channels.js",
    "data.js",
    "deck.js",
    "dom.js",
    "engine.js",
    "feeder.js",
    "growing.js",
    "guide.js",
    "item.js",
    "logbook.js",
    "map.js",
    "network.js",
    "player.js",
    "recordings.js",
    "scrubber.js",
    "search.js",
    "setup.js",
    "tracks.js",
    "wall.js"
);
const INDEX: &str = include_str!("../../../web/src/index.html");
/// Empty unless the build found it installed.
const HLS_JS: &str = include_str!(concat!(env!("OUT_DIR"), "/hls.js"));
const POLICY: &str =
    "default-src 'self'; media-src 'self' blob:; worker-src blob:; base-uri 'none'";

const PAGE: ([(header::HeaderName, &str); 2], &str) = (
    [(header::CONTENT_TYPE, "text/html; charset=utf-8"), (header::CONTENT_SECURITY_POLICY, POLICY)],
    INDEX,
);

/// However many pages are open, a channel's members are asked what they hold no more often,
/// and those of a long channel a tenth as often.
const SURVEY_LIFE: Duration = Duration::from_secs(1);
/// The page marks programmes this far into the future.
const GUIDE_AHEAD_MS: u64 = 6 * 3_600_000;
/// The scrub bar has room for this many stretches, and programmes.
const MARKS: usize = 500;
type Surveys = Arc<quick_cache::sync::Cache<ChannelId, Arc<Recent<Value>>>>;

#[derive(new)]
pub(crate) struct PageRoutes {
    net: Net,
    channels: Arc<Channels>,
    renditions: Arc<Renditions>,
    directory: Arc<Directory>,
    fetcher: Arc<Fetcher>,
    opener: Arc<Opener>,
    item_report: Arc<ItemReport>,
    channel_report: Arc<ChannelReport>,
}

type Handles = State<Arc<PageRoutes>>;

impl PageRoutes {
    pub(crate) fn routes(self: Arc<Self>) -> Routes {
        Router::new()
            .route("/", get(PAGE))
            .route("/page/channels", get(channels))
            .route("/page/channels/{channel}", get(channel))
            .route("/page/channels/{channel}/codecs", get(codecs))
            .route("/page/channels/{channel}/tracks", get(tracks))
            .route("/page/items/{item}/tracks", get(item_tracks))
            .route("/page/guide", get(guide))
            .route("/page/channels/{channel}/network", get(network))
            .route("/page/items", get(items))
            .route("/page/items/{item}", get(item))
            .layer(Extension(Surveys::new(quick_cache::sync::Cache::new(128))))
            .with_state(self)
            .into()
    }

    async fn describe_network(&self, channel: &Arc<Channel>) -> Value {
        let slices = operate::slices(channel, 0..u64::MAX, true).await;
        let mut peers: Vec<String> =
            self.net.peers().connected().iter().map(ToString::to_string).collect();
        peers.sort();
        let (replicas, source) = {
            let state = channel.state();
            (state.settings().replicas, state.source().map(|node| net::peer_id(&node).to_string()))
        };
        json!({
            "own": self.net.local.to_string(), "peers": peers, "source": source, "replicas": replicas, "slices": slices,
        })
    }
}

/// Whoever opens the page with no token, or a wrong one, gets it all the same, and it then asks for one.
pub(crate) async fn ask_for_token(request: Request, next: Next) -> Response {
    let (is_page, response) = (request.uri().path() == "/", next.run(request).await);
    match is_page && response.status() == StatusCode::UNAUTHORIZED {
        true => {
            (StatusCode::UNAUTHORIZED, [(header::WWW_AUTHENTICATE, "Bearer")], PAGE).into_response()
        }
        false => response,
    }
}

/// These are the same on every node, so they need no token.
pub(crate) fn files() -> Router {
    let mut routes = Router::new();
    for (path, text) in FILES.into_iter().chain([("/page/hls.js", HLS_JS)]) {
        let kind = match path.rsplit('.').next() {
            Some("css") => "text/css; charset=utf-8",
            Some("svg") => "image/svg+xml",
            _ => "text/javascript; charset=utf-8",
        };
        let packed = Arc::new(OnceLock::new());
        let serve = move |request: HeaderMap| async move {
            let head = [(header::CONTENT_TYPE, kind), (header::VARY, "accept-encoding")];
            match accepts_gzip(&request).then(|| packed.get_or_init(|| gzip(text).map(Bytes::from)))
            {
                Some(Some(bytes)) => {
                    (head, [(header::CONTENT_ENCODING, "gzip")], bytes.clone()).into_response()
                }
                _ => (head, text).into_response(),
            }
        };
        routes = routes.route(path, get(serve));
    }
    routes
}

fn outline(channel: api::Channel) -> Value {
    let api::Channel {
        id,
        name,
        live,
        on_demand,
        oldest_ms,
        newest_ms,
        now_ms,
        window_ms,
        on_now,
        slow_link,
        ..
    } = channel;
    json!({
        "id": id, "name": name, "live": live, "on_demand": on_demand, "oldest_ms": oldest_ms, "newest_ms": newest_ms,
        "now_ms": now_ms, "window_ms": window_ms, "on_now": on_now, "slow_link": slow_link,
    })
}

async fn items(
    State(handles): Handles,
    Extension(pass): Extension<Pass>,
    search: Parameters<Words>,
) -> Result<Json<Vec<api::Item>>> {
    let (items, library) =
        (handles.item_report.list_own(&search?.search).await.into_iter(), &handles.opener.library);
    let may_list = |it: &api::Item| match it.id.parse().ok().and_then(|id| library.get(&id)) {
        Some(item) => pass.check_item(library, &item).is_ok(),
        None => pass.may_see(it.closed),
    };
    Ok(Json(
        items.filter(|it| may_list(it) && it.unavailable.is_none()).map(without_secrets).collect(),
    ))
}

async fn item(
    State(handles): Handles,
    Extension(pass): Extension<Pass>,
    Path(item): Path<String>,
) -> Result<Json<api::Item>> {
    Ok(Json(without_secrets(
        handles.item_report.describe(&*pass.open_item(&handles.opener, &item).await?, true),
    )))
}

/// A link has addresses, and a problem can name a path.
fn without_secrets(item: api::Item) -> api::Item {
    api::Item { link: String::new(), watch_link: None, problem: None, interruption: None, ..item }
}

/// Those of line-ups come first, by number.
async fn channels(State(handles): Handles, Extension(pass): Extension<Pass>) -> Json<Vec<Value>> {
    let titled = |it: &Tuned| {
        let channel = handles.channel_report.tuned(it);
        let name = if it.is_listed {
            format!("{} {}", it.station.number, it.station.title)
        } else {
            it.name().into()
        };
        let mut value = outline(api::Channel { name, ..channel });
        value["group"] = json!(it.station.group);
        value
    };
    Json(handles.channel_report.shown().iter().filter(|it| pass.may_list(it)).map(titled).collect())
}

/// A channel with the stretches that are recorded, and its programmes.
async fn channel(
    State(handles): Handles,
    Extension(pass): Extension<Pass>,
    Path(channel): Path<String>,
) -> Result<Json<Value>> {
    let channel = pass.open_channel(&handles.directory, &channel).await?;
    channel.learn(0..u64::MAX).await;
    let (mut value, mut programmes) =
        (outline(handles.channel_report.channel(&channel)), operate::guide(&channel).programmes);
    let state = channel.state();
    let mut spans =
        joined(state.ledger().sketch(0..u64::MAX).map(|it| [it.start_ms, it.end_ms()]), SEAM_MS);
    if spans.len() > MARKS {
        spans = joined(spans.into_iter(), state.settings().window_ms / MARKS as u64);
    }
    programmes.retain(|programme| programme.start_ms < state.now_ms() + GUIDE_AHEAD_MS);
    programmes.drain(..programmes.len().saturating_sub(MARKS));
    value["now_ms"] = json!(state.now_ms());
    (value["spans"], value["programmes"]) = (json!(spans), json!(programmes));
    Ok(Json(value))
}

/// Makes one of spans that are no further apart than a length.
fn joined(spans: impl Iterator<Item = [u64; 2]>, seam_ms: u64) -> Vec<[u64; 2]> {
    let mut all = Vec::<[u64; 2]>::new();
    for [start_ms, end_ms] in spans {
        match all.last_mut().filter(|[_, last_ms]| start_ms <= last_ms + seam_ms) {
            Some([_, last_ms]) => *last_ms = end_ms,
            None => all.push([start_ms, end_ms]),
        }
    }
    all
}

#[derive(Deserialize)]
struct Moment {
    at: Option<u64>,
    can: Option<String>,
}

/// What a viewer can choose from, and whether the browser plays it as it was recorded.
fn describe_tracks(contents: &Contents, moment: &Moment) -> Json<Value> {
    let can = Abilities::parse(moment.can.as_deref().unwrap_or_default());
    let tag = |language: Option<[u8; 3]>| language.map(language_tag);
    let sounds: Vec<_> = contents.sounds.iter().map(|it| tag(it.language)).collect();
    let texts: Vec<_> = contents.texts.iter().map(|it| tag(it.language)).collect();
    let is_plain = contents.picture.as_ref().is_none_or(|it| it.label(can).is_some())
        && contents.sounds.iter().take(1).all(|it| it.is_plain && !it.is_empty);
    Json(
        json!({ "picture": contents.picture.as_ref().map(|it| it.codec), "sounds": sounds, "texts": texts, "is_plain": is_plain }),
    )
}

async fn tracks(
    State(handles): Handles,
    Extension(pass): Extension<Pass>,
    Path(channel): Path<String>,
    moment: Parameters<Moment>,
) -> Result<Json<Value>> {
    let (moment, channel) = (moment?, pass.open_channel(&handles.directory, &channel).await?);
    let (reel, _) = reel_at(&handles.fetcher, &channel, moment.at).await?;
    Ok(describe_tracks(&handles.renditions.contents(&reel).await?, &moment))
}

async fn item_tracks(
    State(handles): Handles,
    Extension(pass): Extension<Pass>,
    Path(item): Path<String>,
    moment: Parameters<Moment>,
) -> Result<Json<Value>> {
    let (moment, item) = (moment?, pass.open_item(&handles.opener, &item).await?);
    let Ok(reel) = item_reel(&item, 0) else { return Ok(Json(Value::Null)) };
    Ok(describe_tracks(&handles.renditions.contents(&reel).await?, &moment))
}

#[derive(Deserialize)]
struct Sought {
    from: u64,
    to: u64,
    #[serde(default)]
    search: String,
    /// Of channels, or in a search of programmes, those nearest to the present first.
    limit: Option<usize>,
}

/// The programmes of channels within a span, and with some words in their titles. It says whether there are more.
async fn guide(
    State(handles): Handles,
    Extension(pass): Extension<Pass>,
    sought: Parameters<Sought>,
) -> Result<Json<Value>> {
    let (sought, mut all) = (sought?, operate::stations(&handles.channels));
    let (words, limit) = (fold(&sought.search), sought.limit.unwrap_or(usize::MAX).min(HITS));
    all.retain(|it| pass.may_list(it));
    all.sort_by_cached_key(|it| {
        (!it.is_listed, it.is_listed.then_some(it.station.number), it.station.title.clone())
    });
    let is_search = !words.trim().is_empty();
    let row = move |tuned: &Tuned| {
        let (now_ms, recorded) = tuned.times();
        let is_sought = |it: &Programme| {
            it.end_ms > sought.from.max(now_ms.saturating_sub(tuned.window_ms()))
                && it.start_ms < sought.to
                && words.split_whitespace().all(|word| fold(&it.title).contains(word))
        };
        let mut programmes =
            operate::programmes_of(&tuned.programmes(&handles.channels), is_sought);
        programmes.sort_by_key(|it| it.start_ms.abs_diff(now_ms));
        programmes.truncate(if is_search { limit + 1 } else { MARKS });
        let channel = json!({
            "id": tuned.id.to_string(), "name": tuned.station.title, "oldest_ms": recorded.map(|it| it.start),
            "number": tuned.is_listed.then(|| tuned.station.number.to_string()),
        });
        (!programmes.is_empty()).then_some((channel, programmes, now_ms))
    };
    let gather = move || {
        let mut found = Vec::new();
        for (channel, mut programmes, now_ms) in all.iter().filter_map(row) {
            if is_search {
                found.extend(
                    programmes
                        .into_iter()
                        .map(|it| (it.start_ms.abs_diff(now_ms), channel.clone(), vec![it])),
                );
                found.sort_by_key(|it| it.0);
                found.truncate(limit + 1);
            } else if found.len() > limit {
                break;
            } else {
                programmes.sort_by_key(|it| it.start_ms);
                found.push((0, channel, programmes));
            }
        }
        let more = found.len() > limit;
        let rows = found.into_iter().take(limit).map(
            |(_, channel, programmes)| json!({ "channel": channel, "programmes": programmes }),
        );
        json!({ "rows": Vec::from_iter(rows), "more": more })
    };
    Ok(Json(blocking(gather).await))
}

/// The codecs of the live video.
async fn codecs(
    State(handles): Handles,
    Extension(pass): Extension<Pass>,
    Path(channel): Path<String>,
) -> Result<Json<Vec<&'static str>>> {
    let channel = pass.open_channel(&handles.directory, &channel).await?;
    let Some(newest) = channel.state().timeline().newest().cloned() else {
        return Ok(Json(Vec::new()));
    };
    let video = handles.fetcher.segment(&channel, &newest).await.unwrap_or_default();
    let mut lineup = Lineup::default();
    lineup.push(&video[..video.len().min(16 << 10)]);
    Ok(Json(lineup.codecs()))
}

async fn network(
    State(handles): Handles,
    Extension(pass): Extension<Pass>,
    Extension(surveys): Extension<Surveys>,
    Path(channel): Path<String>,
) -> Result<Json<Value>> {
    let channel = pass.open_channel(&handles.directory, &channel).await?;
    let Ok(survey) = surveys
        .get_or_insert_with(&channel.id, || Ok::<_, std::convert::Infallible>(Arc::default()));
    let life = SURVEY_LIFE * if channel.state().settings().is_long() { 10 } else { 1 };
    Ok(Json(survey.get(life, |_| handles.describe_network(&channel)).await))
}
