//! The routes of what was on air: searches, events, loudness and subtitles.

use std::{sync::Arc, time::Duration};

use axum::{
    Extension, Json, Router,
    extract::{Path, Query, State},
    routing::{get, post},
};
use derive_new::new;
use hindcast_proto::{basics::limits::TIME_MS, logbook::Line};
use utoipa_axum::{router::OpenApiRouter, routes};

use crate::{
    api,
    base::error::Result,
    catalogue::Site,
    channel::Channel,
    http::{JsonBody, Parameters, Routes, pass::Pass},
    logbook::Inquirer,
    membership::{Channels, Directory},
};

#[derive(new)]
pub(crate) struct LogbookRoutes {
    site: Arc<Site>,
    channels: Arc<Channels>,
    directory: Arc<Directory>,
    inquirer: Arc<Inquirer>,
}

type Handles = State<Arc<LogbookRoutes>>;

impl LogbookRoutes {
    pub(crate) fn routes(self: Arc<Self>) -> Routes {
        OpenApiRouter::new()
            .routes(routes!(search))
            .routes(routes!(events))
            .routes(routes!(loudness))
            .routes(routes!(subtitles))
            .with_state(self)
    }

    /// For the page, in the channels that its viewer may watch.
    pub(crate) fn playback(self: Arc<Self>) -> Routes {
        Router::new()
            .route("/page/search", post(search_as_viewer))
            .route("/page/channels/{channel}/events", get(events_as_viewer))
            .route("/page/channels/{channel}/lines", get(lines))
            .with_state(self)
            .into()
    }

    fn all(&self) -> Vec<Arc<Channel>> {
        self.channels
            .all()
            .into_iter()
            .filter(|it| it.is_playable() && !it.state().is_deleted())
            .collect()
    }
}

/// Find words in subtitles, recordings and guides
#[utoipa::path(post, path = "/search", request_body = api::Search, responses((status = OK, body = api::Found)))]
async fn search(
    State(handles): Handles,
    request: JsonBody<api::Search>,
) -> Result<Json<api::Found>> {
    let Json(request) = request?;
    let mut channels = if request.channels.is_empty() { handles.all() } else { Vec::new() };
    for name in &request.channels {
        let channel = handles.directory.open(name).await?;
        channels.retain(|it| it.id != channel.id);
        channels.push(channel);
    }
    let page = format!("{}/", handles.site.own_urls().swap_remove(0));
    handles.inquirer.search(channels, &request, &page).await.map(Json)
}

async fn search_as_viewer(
    State(handles): Handles,
    Extension(pass): Extension<Pass>,
    request: JsonBody<api::Search>,
) -> Result<Json<api::Found>> {
    let Json(request) = request?;
    let mut channels = handles.all();
    let is_named = |it: &Channel| {
        request.channels.is_empty()
            || request.channels.iter().any(|name| [&it.name, &it.id.to_string()].contains(&name))
    };
    channels.retain(|it| is_named(it) && pass.check_channel(it).is_ok());
    handles.inquirer.search(channels, &request, "").await.map(Json)
}

/// The scrub bar has room for so many events.
const MARKS: usize = 500;
/// The page gets the lines of so long at a time.
const LINES_MS: u64 = 600_000;

#[derive(serde::Deserialize)]
struct Shown {
    from: u64,
    to: u64,
    language: Option<String>,
}

/// The newest, without the reasons of orders.
async fn events_as_viewer(
    State(handles): Handles,
    Extension(pass): Extension<Pass>,
    Path(channel): Path<String>,
    shown: Parameters<Shown>,
) -> Result<Json<Vec<api::Event>>> {
    let (shown, channel) = (shown?, pass.open_channel(&handles.directory, &channel).await?);
    let span = shown.from.min(TIME_MS)..shown.to.clamp(shown.from.min(TIME_MS), TIME_MS);
    let mut all = handles.inquirer.events(&channel, span.clone(), Duration::ZERO).await.events;
    all.retain(|it| it.kind != "off_air" && span.start <= it.end_ms && it.start_ms <= span.end);
    all.drain(..all.len().saturating_sub(MARKS));
    Ok(Json(all.into_iter().map(|it| api::Event { reason: None, ..it }).collect()))
}

async fn lines(
    State(handles): Handles,
    Extension(pass): Extension<Pass>,
    Path(channel): Path<String>,
    shown: Parameters<Shown>,
) -> Result<Json<Vec<Line>>> {
    let (shown, channel) = (shown?, pass.open_channel(&handles.directory, &channel).await?);
    let from_ms = shown.from.min(TIME_MS);
    let span = from_ms..shown.to.clamp(from_ms, from_ms + LINES_MS);
    Ok(Json(handles.inquirer.lines(&channel, span, shown.language.as_deref()).await))
}

/// The log of a channel's signal
#[utoipa::path(
    get,
    path = "/channels/{channel}/events",
    params(("channel" = String, Path, description = "A name or an id"), api::Replay),
    responses((status = OK, body = api::Log)),
)]
async fn events(
    State(handles): Handles,
    Path(channel): Path<String>,
    stretch: Parameters<api::Replay>,
) -> Result<Json<api::Log>> {
    let (Query(stretch), channel) = (stretch?, handles.directory.open(&channel).await?);
    handles.inquirer.log(&channel, &stretch).await.map(Json)
}

/// The loudness of a stretch of a monitored channel
#[utoipa::path(
    get,
    path = "/channels/{channel}/loudness",
    params(("channel" = String, Path, description = "A name or an id"), api::Replay),
    responses((status = OK, body = api::Loudness)),
)]
async fn loudness(
    State(handles): Handles,
    Path(channel): Path<String>,
    stretch: Parameters<api::Replay>,
) -> Result<Json<api::Loudness>> {
    let (Query(stretch), channel) = (stretch?, handles.directory.open(&channel).await?);
    handles.inquirer.loudness(&channel, &stretch).await.map(Json)
}

/// The subtitles of a stretch, as WebVTT or SRT
#[utoipa::path(
    post,
    path = "/channels/{channel}/subtitles",
    params(("channel" = String, Path, description = "A name or an id")),
    request_body = api::Transcript,
    responses((status = OK, body = api::Subtitles)),
)]
async fn subtitles(
    State(handles): Handles,
    Path(channel): Path<String>,
    request: JsonBody<api::Transcript>,
) -> Result<Json<api::Subtitles>> {
    let (Json(request), channel) = (request?, handles.directory.open(&channel).await?);
    handles.inquirer.subtitles(&channel, &request).await.map(Json)
}
