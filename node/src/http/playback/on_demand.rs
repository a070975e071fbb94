//! An item as HLS. Each fetch of the playlist is a player of its own, which its URLs name.
//!
//! The HLS reader of ffmpeg 5 cannot seek in fragmented MP4, so ffmpeg gets VP9 in Matroska. Once it
//! has read that to the end it cannot seek either, and mpv reads far ahead, so mpv gets an edit list.

use std::{fmt::Write, sync::Arc, time::Duration};

use axum::{
    Extension,
    body::Body,
    extract::{Path, Query, State},
    http::{HeaderMap, Uri, header},
    response::{IntoResponse, Redirect, Response},
};
use derive_new::new;
use hindcast_proto::vod::item::{Format, Limits, Unit};
use hindcast_storage::Interest;
use serde::Deserialize;
use utoipa_axum::{router::OpenApiRouter, routes};

use super::{downloads, playlists::PLAYLIST};
use crate::{
    api::LimitsForm,
    base::error::{Error, Result},
    catalogue::Site,
    convert::Mp4Clips,
    http::{
        Parameters, Routes,
        body::{inert, unsized_nothing},
        guard,
        pass::Pass,
        ranges,
    },
    vod::{self, Downloads, Form, Item, Opener, Packing, Viewer},
};

/// How long a download waits for its length to be known, and how long if it asks for a range.
const MEASURING: [Duration; 2] = [Duration::from_secs(2), Duration::from_secs(60)];

#[derive(new)]
pub(crate) struct OnDemandRoutes {
    opener: Arc<Opener>,
    downloads: Arc<Downloads>,
    site: Arc<Site>,
    clips: Arc<Mp4Clips>,
}

type Handles = State<Arc<OnDemandRoutes>>;

impl OnDemandRoutes {
    pub(crate) fn routes(self: Arc<Self>) -> Routes {
        OpenApiRouter::new().routes(routes!(file)).routes(routes!(attached)).with_state(self)
    }

    /// An item that is all here has a length, and answers ranges.
    async fn download(
        &self,
        item: &Arc<Item>,
        (form, kind): (Form, &str),
        request: &HeaderMap,
    ) -> Result<Response> {
        vod::begin(item, form.layers).await?;
        let needs_index = request.get(header::RANGE).is_some_and(|it| it != "bytes=0-");
        let Some(index) =
            self.downloads.index(item, form, MEASURING[usize::from(needs_index)]).await
        else {
            return Ok((
                [(header::CONTENT_TYPE, kind)],
                Body::from_stream(form.read(item, None).1),
            )
                .into_response());
        };
        Ok(ranges::respond(request, (kind, index.size, &format!("{:.16}", item.id)), |range| {
            let (at, bytes) = form.read(item, Some((&index, range.start)));
            ranges::within(bytes, at, range)
        }))
    }
}

#[derive(Deserialize)]
struct Session {
    #[serde(default)]
    player: u64,
    /// `false` keeps the node from fetching the rest afterwards.
    seed: Option<bool>,
}

/// An item as HLS
///
/// The file is `index.m3u8`, which names the others, or `video.mp4` or `video.ts` for all of it.
#[utoipa::path(
    get,
    path = "/vod/{item}/{file}",
    params(("item" = String, Path, description = "A title or an id"), ("file" = String, Path, description = "See the description"), LimitsForm, ("seed" = Option<bool>, Query)),
    responses((status = OK, content_type = "*/*")),
    operation_id = "on_demand_file",
)]
async fn file(
    State(handles): Handles,
    Extension(pass): Extension<Pass>,
    Path((name, file)): Path<(String, String)>,
    limits: Parameters<Limits>,
    session: Parameters<Session>,
    headers: HeaderMap,
    uri: Uri,
) -> Result<Response> {
    let (Query(limits), Query(session), item) =
        (limits?, session?, pass.open_item(&handles.opener, &name).await?);
    if name.parse().is_ok_and(|id| item.id != id) {
        // The units of a replacement would not fit into a player's old playlist.
        let is_start =
            file == "index.m3u8" || file.starts_with("video.") || file.starts_with("audio.");
        let target = format!(
            "../{}/{file}{}",
            item.id,
            uri.query().map(|it| format!("?{it}")).unwrap_or_default()
        );
        let gone = Error::NotFound("the item was replaced; open its playlist again".into());
        return (is_start && target.is_ascii() && !target.contains(char::is_control))
            .then(|| Redirect::temporary(&target).into_response())
            .ok_or(gone);
    }
    let layers = limits.allow(&item.card);
    let number = file.split_once('.').and_then(|(number, _)| number.parse().ok());
    match (file.as_str(), number.filter(|number| *number < item.layout.units())) {
        ("index.m3u8", _) => {
            // On a public address anyone could ask, and so fill the disk with anything.
            if session.seed != Some(false) && handles.site.is_private() && !pass.is_head {
                item.want(Interest::Layers(layers as u8)).await?;
            }
            let agent =
                headers.get(header::USER_AGENT).and_then(|it| it.to_str().ok()).unwrap_or_default();
            let ending = |kind: &str| format!("{kind}?{}", new_player(layers, &pass));
            let text = match item.manifest.format() {
                Format::Vp9 { .. } if agent.trim_start_matches("lib").starts_with("mpv") => {
                    edit_list(&item, layers, &pass, &guard::base(&handles.site, &headers))
                }
                Format::Vp9 { .. } if agent.starts_with("Lavf/") => {
                    playlist(&item, "", &ending("mkv"))
                }
                Format::Vp9 { .. } => {
                    let map = format!(
                        "#EXT-X-MAP:URI=\"init.mp4?layers={layers}{}\"\n",
                        pass.suffix('&')
                    );
                    playlist(&item, &map, &ending("m4s"))
                }
                _ => playlist(&item, "", &ending("ts")),
            };
            Ok(([(header::CONTENT_TYPE, PLAYLIST), (header::VARY, "User-Agent")], text)
                .into_response())
        }
        ("video.mp4" | "video.ts", _) => {
            let (layers, kind) = playable(&item, layers, Packing::Usual);
            if file == "video.mp4" && kind != "video/mp4" {
                vod::begin(&item, layers).await?;
                if pass.is_head {
                    return Ok(
                        ([(header::CONTENT_TYPE, "video/mp4")], unsized_nothing()).into_response()
                    );
                }
                let clip = handles.clips.of_item(&item, layers).await?;
                return Ok(downloads::mp4(clip, &format!("{:.16}", item.id), &headers));
            }
            handles.download(&item, (Form { layers, is_sound: false }, kind), &headers).await
        }
        ("audio.mp3" | "audio.aac", _) => {
            let kind = item.entry().facts.sound_file().filter(|(name, _)| *name == file);
            let (_, kind) =
                kind.ok_or(Error::NotFound("this item is not that kind of sound alone".into()))?;
            handles.download(&item, (Form { layers: 1, is_sound: true }, kind), &headers).await
        }
        ("init.mp4", _) => {
            let header = item
                .manifest
                .mp4_header(layers)
                .ok_or(Error::NotFound("this item is MPEG-TS".into()))?;
            Ok(([(header::CONTENT_TYPE, "video/mp4")], header).into_response())
        }
        (_, Some(unit)) => {
            let packing = if file.ends_with(".mkv") { Packing::Matroska } else { Packing::Usual };
            let (layers, kind) = playable(&item, layers, packing);
            if pass.is_head {
                return Ok(([(header::CONTENT_TYPE, kind)], unsized_nothing()).into_response());
            }
            let video = vod::unit(&item, Viewer { id: session.player, layers, packing }, unit)?;
            vod::unit_problem(&item, unit, 1).await?;
            // The head goes out at once: ffmpeg reads no unit until it has the head of the next.
            Ok(([(header::CONTENT_TYPE, kind)], Body::from_stream(futures::stream::once(video)))
                .into_response())
        }
        _ => Err(Error::NotFound("an item plays at /vod/ID/index.m3u8".into())),
    }
}

/// How many of the layers a player is sent, and as which media type.
fn playable(item: &Item, layers: usize, packing: Packing) -> (usize, &'static str) {
    match item.manifest.format() {
        Format::Vp9 { .. } if packing == Packing::Matroska => (layers, "video/x-matroska"),
        Format::Vp9 { .. } => (layers, "video/mp4"),
        // ffmpeg and browsers decode only the base layer of H.264/SVC, and trip over the rest.
        Format::Svc { .. } => (1, "video/mp2t"),
        _ => (layers, "video/mp2t"),
    }
}

/// A file that is attached to an item
///
/// Only a PNG, JPEG, GIF or WebP is shown. All else is a download, so that no publisher's page or
/// script runs as the node's own.
#[utoipa::path(
    get,
    path = "/vod/{item}/files/{name}",
    params(("item" = String, Path, description = "A title or an id"), ("name" = String, Path)),
    responses((status = OK, content_type = "application/octet-stream")),
)]
async fn attached(
    State(handles): Handles,
    Extension(pass): Extension<Pass>,
    Path((item, name)): Path<(String, String)>,
) -> Result<Response> {
    let item = pass.open_item(&handles.opener, &item).await?;
    Ok(inert(&name, handles.opener.attachment(&item, &name).await?))
}

fn new_player(layers: usize, pass: &Pass) -> String {
    format!("player={}&layers={layers}{}", rand::random::<u32>(), pass.suffix('&'))
}

/// Rounded down, so that no unit is listed as starting after its keyframe.
fn seconds(unit: &Unit) -> f64 {
    (f64::from(unit.ticks) / 0.09).floor() / 1e6
}

/// mpv's own kind of playlist, in which `%N%` says that the next N bytes are one value.
fn edit_list(item: &Item, layers: usize, pass: &Pass, base: &str) -> String {
    let query = new_player(layers, pass);
    let url = |file: &str| {
        let url = format!("{base}/vod/{}/{file}?{query}", item.id);
        format!("%{}%{url}", url.len())
    };
    let mut text = format!("# mpv EDL v0\n!mp4_dash,init={}\n", url("init.mp4"));
    for (number, unit) in item.manifest.units().iter().enumerate() {
        let _ = writeln!(text, "{},length={:.6}", url(&format!("{number}.m4s")), seconds(unit));
    }
    text
}

/// `head` is any further tags, and `ending` what follows each unit's number and a dot.
pub(super) fn playlist(item: &Item, head: &str, ending: &str) -> String {
    let units = item.manifest.units();
    let target_s = units.iter().map(|unit| unit.ticks.div_ceil(90_000)).max().unwrap_or(1);
    let mut text = format!(
        "#EXTM3U\n#EXT-X-VERSION:6\n#EXT-X-TARGETDURATION:{target_s}\n#EXT-X-PLAYLIST-TYPE:VOD\n{head}"
    );
    for (number, unit) in units.iter().enumerate() {
        let mark = if unit.discontinuity { "#EXT-X-DISCONTINUITY\n" } else { "" };

        let _ = writeln!(text, "{mark}#EXTINF:{:.6},\n{number}.{ending}", seconds(unit));
    }
    text + "#EXT-X-ENDLIST\n"
}
