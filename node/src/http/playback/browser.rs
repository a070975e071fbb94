//! Channels and items as any browser plays them.

use std::sync::Arc;

use axum::{
    Extension,
    extract::{Path, State},
    http::{HeaderMap, header},
    response::{IntoResponse, Response},
};
use derive_new::new;
use hindcast_proto::{
    formats::{
        master::{self, Track, Wishes},
        playlist,
        timeshift::Target,
    },
    media::browser::{Abilities, as_mp4},
    vod::item::Format,
};
use serde::Deserialize;
use utoipa_axum::{router::OpenApiRouter, routes};

use super::{
    on_demand,
    playlists::{PLAYLIST, Playlists},
    timeshift::{self, Shift},
};
use crate::{
    base::{
        error::{Error, Result},
        tasks::blocking,
    },
    convert::{Reel, Renditions},
    http::{Parameters, Routes, body::unsized_nothing, pass::Pass},
    membership::Directory,
    transfer::{Fetcher, Usage},
    vod::{self, Item, Opener},
};

#[derive(new)]
pub(crate) struct BrowserRoutes {
    directory: Arc<Directory>,
    usage: Arc<Usage>,
    fetcher: Arc<Fetcher>,
    opener: Arc<Opener>,
    renditions: Arc<Renditions>,
    playlists: Arc<Playlists>,
}

type Handles = State<Arc<BrowserRoutes>>;

#[derive(Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
struct Asked {
    /// Where to begin, in Unix seconds. Without it, a channel plays live.
    utc: Option<u64>,
    /// Another of the channel's playlists to give in renditions, such as `index` or `archive-START-SECONDS`.
    list: Option<String>,
    /// What the browser decodes besides, with dots between: `hevc`, `hevc10`, `avc10`, `avc422`.
    can: Option<String>,
    /// The sound to begin with, counted from 0.
    sound: Option<u8>,
    /// The subtitles to show, counted from 0. DVB subtitles are then drawn onto the picture.
    text: Option<u8>,
}

impl BrowserRoutes {
    pub(crate) fn routes(self: Arc<Self>) -> Routes {
        OpenApiRouter::new()
            .routes(routes!(channel_master))
            .routes(routes!(channel_playlist))
            .routes(routes!(channel_segment))
            .routes(routes!(item_master))
            .routes(routes!(item_file))
            .with_state(self)
    }

    async fn master(
        &self,
        reel: &Reel,
        bit_rate: u64,
        asked: &Asked,
        list: &str,
    ) -> Result<Response> {
        let wishes = Wishes {
            can: Abilities::parse(asked.can.as_deref().unwrap_or_default()),
            sound: asked.sound.unwrap_or(0),
            text: asked.text,
            has_encoder: self.renditions.has_encoder().await,
        };
        let text = master::render(&self.renditions.contents(reel).await?, bit_rate, &wishes, list);
        Ok(([(header::CONTENT_TYPE, PLAYLIST)], text).into_response())
    }

    /// Also returns its size. The page's own player asks for a file that ends in `.mp4`, which is `.init`
    /// and `.m4s` in one.
    async fn segment(
        &self,
        reel: &Reel,
        (track, file): (Track, &str),
        pass: &Pass,
    ) -> Result<(Response, usize)> {
        let extension = file.rsplit('.').next().unwrap_or_default();
        let kind = match track {
            Track::Text(_) => "text/vtt; charset=utf-8",
            _ if matches!(extension, "mp4" | "init" | "m4s") => "video/mp4",
            _ => "video/mp2t",
        };
        let head = [(header::CONTENT_TYPE, kind), (header::CACHE_CONTROL, "public, max-age=3600")];
        if pass.is_head {
            return Ok(((head, unsized_nothing()).into_response(), 0));
        }
        let mut bytes = self.renditions.segment(reel, track, pass.viewer).await?;
        let start = self.renditions.contents(reel).await?.span.start;
        if kind == "video/mp4" {
            let from = (extension == "mp4").then_some(start);
            let made = blocking(move || as_mp4(&bytes, from)).await;
            let [header, fragment] =
                made.ok_or(Error::NotFound("this part is not H.264, HEVC or AAC".into()))?;
            bytes = match extension {
                "init" => header,
                "m4s" => fragment,
                _ => [header, fragment].concat(),
            }
            .into();
        }
        Ok(((head, [("hindcast-start", start)], bytes.clone()).into_response(), bytes.len()))
    }
}

/// A unit of an item, if that is in MPEG-TS.
pub(super) fn item_reel(item: &Arc<Item>, unit: usize) -> Result<Reel> {
    let is_recording =
        !matches!(item.manifest.format(), Format::Vp9 { .. }) && unit < item.layout.units();
    is_recording.then(|| Reel::Item(item.clone(), unit)).ok_or(Error::NotFound(
        "no such unit in MPEG-TS; an item in VP9 plays at index.m3u8".into(),
    ))
}

fn parse_track(name: &str) -> Result<Track> {
    Track::parse(name).ok_or(Error::NotFound("no such rendition; browser.m3u8 names them".into()))
}

fn extension(track: Track) -> &'static str {
    match track {
        Track::Text(_) => "vtt",
        Track::Picture { is_mp4: true, .. } => "m4s",
        _ => "ts",
    }
}

/// A channel as any browser plays it
///
/// A master playlist with H.264, AAC in each language, and WebVTT. Only what must be is converted.
#[utoipa::path(
    get,
    path = "/channels/{channel}/browser.m3u8",
    params(("channel" = String, Path, description = "A name or an id"), Asked),
    responses((status = OK, content_type = "application/vnd.apple.mpegurl")),
)]
async fn channel_master(
    State(handles): Handles,
    Extension(pass): Extension<Pass>,
    Path(channel): Path<String>,
    asked: Parameters<Asked>,
) -> Result<Response> {
    let (asked, channel) = (asked?, pass.open_channel(&handles.directory, &channel).await?);
    let time_ms = asked.utc.map(|it| it.saturating_mul(1000));
    let is_archive = asked.list.as_ref().is_some_and(|it| it.starts_with("archive-"));
    timeshift::tune(
        &channel,
        (time_ms.or(is_archive.then_some(0)), is_archive.then_some(0)),
        &pass,
    )
    .await?;
    let (reel, header) = timeshift::reel_at(&handles.fetcher, &channel, time_ms).await?;
    let list = match (&asked.list, time_ms) {
        (Some(list), _)
            if list.bytes().all(|it| it.is_ascii_alphanumeric() || b"-_".contains(&it))
                && Target::parse(&format!("{list}.m3u8")).is_some() =>
        {
            format!("{list}.m3u8{}", pass.suffix('?'))
        }
        (Some(_), _) => {
            return Err(Error::Invalid(
                "`list` is the name of one of the channel's playlists, without .m3u8".into(),
            ));
        }
        // All renditions get one delay, so that they slide together.
        (None, Some(_)) => timeshift::sliding_url(
            &channel,
            timeshift::start(&channel, time_ms, None).await?,
            None,
            &pass,
        ),
        (None, None) => format!("live.m3u8{}", pass.suffix('?')),
    };
    handles
        .master(
            &reel,
            u64::from(header.size) * 8000 / u64::from(header.duration_ms).max(1000),
            &asked,
            &list,
        )
        .await
}

/// One rendition of a channel
///
/// `browser.m3u8` names it. The file is any of the channel's playlists.
#[utoipa::path(
    get,
    path = "/channels/{channel}/browser/{track}/{file}",
    params(("channel" = String, Path, description = "A name or an id"), ("track" = String, Path), ("file" = String, Path)),
    responses((status = OK, content_type = "application/vnd.apple.mpegurl")),
)]
async fn channel_playlist(
    State(handles): Handles,
    Extension(pass): Extension<Pass>,
    Path((channel, track, file)): Path<(String, String, String)>,
    shift: Parameters<Shift>,
    request: HeaderMap,
) -> Result<Response> {
    let (track, channel) =
        (parse_track(&track)?, pass.open_channel(&handles.directory, &channel).await?);
    let (target, _) = Target::parse(&file)
        .filter(|(_, is_playlist)| *is_playlist)
        .ok_or(Error::NotFound("no such playlist".into()))?;
    timeshift::playlist(
        &handles.playlists,
        &channel,
        (target, &shift?.0, extension(track)),
        &pass,
        &request,
    )
    .await
}

/// A segment of one rendition
///
/// Its playlist names the file.
#[utoipa::path(
    get,
    path = "/channels/{channel}/browser/{track}/segments/{file}",
    params(("channel" = String, Path, description = "A name or an id"), ("track" = String, Path), ("file" = String, Path)),
    responses((status = OK, content_type = "*/*")),
)]
async fn channel_segment(
    State(handles): Handles,
    Extension(pass): Extension<Pass>,
    Path((channel, track, file)): Path<(String, String, String)>,
) -> Result<Response> {
    let (track, channel) =
        (parse_track(&track)?, pass.open_channel(&handles.directory, &channel).await?);
    let own_file = format!("{}.ts", file.split('.').next().unwrap_or_default());
    let header = timeshift::find_segment(&channel, &own_file).await?;
    if !pass.is_head && crate::channel::is_recent(&channel, &header) {
        timeshift::fetch_for_player(&handles.fetcher, &channel, &header).await?;
    }
    let (response, size) = handles
        .segment(
            &Reel::Channel(handles.fetcher.clone(), channel.clone(), header),
            (track, &file),
            &pass,
        )
        .await?;
    pass.count(&handles.usage, &channel, size);
    Ok(response)
}

/// An item as any browser plays it
///
/// As for a channel. It is for items that were kept from one, or copied from MPEG-TS.
#[utoipa::path(
    get,
    path = "/vod/{item}/browser.m3u8",
    params(("item" = String, Path, description = "A title or an id"), Asked),
    responses((status = OK, content_type = "application/vnd.apple.mpegurl")),
)]
async fn item_master(
    State(handles): Handles,
    Extension(pass): Extension<Pass>,
    Path(item): Path<String>,
    asked: Parameters<Asked>,
) -> Result<Response> {
    let (asked, item) = (asked?, pass.open_item(&handles.opener, &item).await?);
    let bit_rate = item.card.layers.iter().map(|it| it.bytes).sum::<u64>() * 8000
        / item.card.duration_ms.max(1000);
    handles
        .master(&item_reel(&item, 0)?, bit_rate, &asked, &format!("index.m3u8{}", pass.suffix('?')))
        .await
}

/// One rendition of an item, or a unit of it
///
/// `browser.m3u8` names it.
#[utoipa::path(
    get,
    path = "/vod/{item}/browser/{track}/{file}",
    params(("item" = String, Path, description = "A title or an id"), ("track" = String, Path), ("file" = String, Path)),
    responses((status = OK, content_type = "*/*")),
)]
async fn item_file(
    State(handles): Handles,
    Extension(pass): Extension<Pass>,
    Path((item, track, file)): Path<(String, String, String)>,
) -> Result<Response> {
    let (track, item) = (parse_track(&track)?, pass.open_item(&handles.opener, &item).await?);
    if file == "index.m3u8" {
        item_reel(&item, 0)?;
        let ending = format!("{}{}", extension(track), pass.suffix('?'));
        let text = playlist::with_ending(&on_demand::playlist(&item, "", "ts"), &ending);
        return Ok(([(header::CONTENT_TYPE, PLAYLIST)], text).into_response());
    }
    let unit = file.split('.').next().and_then(|it| it.parse().ok()).unwrap_or(usize::MAX);
    let (response, size) = handles.segment(&item_reel(&item, unit)?, (track, &file), &pass).await?;
    if !pass.is_head {
        vod::count_sent(&item, handles.usage.is_new((item.id, pass.viewer)), size);
    }
    Ok(response)
}
