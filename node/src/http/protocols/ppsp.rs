//! The routes of PPSP: the tracker, manifests and chunks, and the control of its users.

use std::{io::Read, sync::Arc};

use axum::{
    Extension, Json,
    body::Body,
    extract::{Path, State},
    http::{HeaderMap, StatusCode, header},
    response::{IntoResponse, Response},
};
use derive_new::new;
use flate2::read::GzDecoder;
use hindcast_proto::formats::ppsp::{self, Chunk, Envelope};
use utoipa_axum::{router::OpenApiRouter, routes};

use crate::{
    api,
    base::{
        error::{Error, Result},
        tasks::blocking,
    },
    catalogue::{self, Site, Subject, Subjects, Tracker},
    http::{
        Client, JsonBody, Routes,
        body::{accepts_gzip, gzip, read_body},
        guard,
        pass::Pass,
    },
    replay,
    transfer::{Fetcher, Usage},
    vod,
};

/// A live manifest names this many segments, which is about the draft's ten seconds.
const LIVE_SEGMENTS: usize = 5;

#[derive(new)]
pub(crate) struct PpspRoutes {
    usage: Arc<Usage>,
    fetcher: Arc<Fetcher>,
    site: Arc<Site>,
    subjects: Arc<Subjects>,
    tracker: Arc<Tracker>,
}

type Handles = State<Arc<PpspRoutes>>;

impl PpspRoutes {
    /// Its requests carry a token of their own.
    pub(crate) fn tracker(self: Arc<Self>) -> Routes {
        OpenApiRouter::new().routes(routes!(track)).with_state(self)
    }

    pub(crate) fn playback(self: Arc<Self>) -> Routes {
        OpenApiRouter::new().routes(routes!(ppsp_file)).with_state(self)
    }

    pub(crate) fn control(self: Arc<Self>) -> Routes {
        OpenApiRouter::new()
            .routes(routes!(list_users, add_user))
            .routes(routes!(remove_user))
            .with_state(self)
    }
}

fn xml(request: &HeaderMap, text: String) -> Response {
    let head = [
        (header::CONTENT_TYPE, "application/xml; charset=utf-8"),
        (header::VARY, "Accept-Encoding"),
    ];
    match accepts_gzip(request).then(|| gzip(&text)).flatten() {
        Some(packed) => (head, [(header::CONTENT_ENCODING, "gzip")], packed).into_response(),
        None => (head, text).into_response(),
    }
}

/// The PPSP tracker
#[utoipa::path(post, path = "/ppsp", request_body(content_type = "application/xml"), responses((status = OK, content_type = "application/xml")))]
async fn track(
    State(handles): Handles,
    Extension(Client(from)): Extension<Client>,
    headers: HeaderMap,
    body: Body,
) -> Result<Response> {
    handles.tracker.check_enabled()?;
    let mut body = read_body(body, ppsp::BODY_BYTES).await.unwrap_or_default();
    if body.starts_with(&[0x1f, 0x8b]) {
        let mut unpacked = Vec::new();
        let size =
            GzDecoder::new(&body[..]).take(ppsp::BODY_BYTES as u64 + 1).read_to_end(&mut unpacked);
        body = size
            .ok()
            .filter(|it| *it <= ppsp::BODY_BYTES)
            .map(|_| unpacked.into())
            .unwrap_or_default();
    }
    let (envelope, request) = blocking(move || Envelope::open(&body)).await;
    let (status, text) =
        envelope.answer(async { handles.tracker.answer(&request?, from).await }.await);
    Ok((StatusCode::from_u16(status).unwrap_or_default(), xml(&headers, text)).into_response())
}

/// A PPSP manifest or chunk
///
/// The file is `ID.xml`, `ID-L0-00000.EXT` for an item, or `ID-00000.ts` for a channel.
#[utoipa::path(
    get,
    path = "/ppsp/{file}",
    params(("file" = String, Path, description = "See the description")),
    responses((status = OK, content_type = "*/*")),
)]
async fn ppsp_file(
    State(handles): Handles,
    Extension(pass): Extension<Pass>,
    Path(file): Path<String>,
    headers: HeaderMap,
) -> Result<Response> {
    handles.tracker.check_enabled()?;
    let absent =
        || Error::NotFound("there is no such chunk; /ppsp/ID.xml says which there are".into());
    let (chunk, base) = (Chunk::named(&file), guard::base(&handles.site, &headers));
    let id = chunk
        .as_ref()
        .map(|it| it.id)
        .or_else(|| file.strip_suffix(".xml")?.parse().ok())
        .ok_or_else(absent)?;
    let subject = handles.subjects.find(id).await.map_err(|error| pass.screen(error))?;
    match &subject {
        Subject::Item(item) => pass.check_item(&handles.subjects.library, item)?,
        Subject::Channel(channel) => pass.check_channel(channel)?,
    }
    let bytes = match (subject, chunk) {
        (Subject::Item(item), None) => {
            return Ok(xml(&headers, handles.tracker.item_manifest(&base, &item)));
        }
        (Subject::Channel(channel), None) => {
            channel.learn(0..u64::MAX).await;
            let state = channel.state();
            let newest: Vec<u64> = state
                .timeline()
                .starting(0..u64::MAX)
                .rev()
                .take(LIVE_SEGMENTS)
                .map(|it| it.seq)
                .collect();
            let (last, recorded) = newest
                .first()
                .zip(state.recorded())
                .ok_or_else(|| Error::NotFound(replay::window(&state)))?;
            let count = newest
                .iter()
                .zip((0..=*last).rev())
                .take_while(|(seq, wanted)| **seq == *wanted)
                .count() as u64;
            let text = ppsp::channel_manifest(
                handles.tracker.url(&base).as_deref(),
                id,
                &channel.name,
                last + 1 - count..=*last,
                recorded,
            );
            return Ok(xml(&headers, text));
        }
        (Subject::Item(item), Some(chunk))
            if chunk.number < item.layout.units() as u64 && chunk.level < item.layout.layers() =>
        {
            let bytes = chunk.cut(
                &item.manifest,
                &vod::exact_parts(&item, chunk.number as usize, chunk.level + 1).await?,
            )?;
            item.count(&api::Use { bytes: bytes.len() as u64, ..Default::default() });
            bytes.into()
        }
        (Subject::Channel(channel), Some(Chunk { level: 0, number, .. })) => {
            let video = handles
                .fetcher
                .segment(&channel, &catalogue::header(&channel, number).await.ok_or_else(absent)?)
                .await;
            let video = video.ok_or(Error::Unavailable("no peer can supply that chunk".into()))?;
            handles.usage.played(&channel, false, video.len());
            video
        }
        _ => return Err(absent()),
    };
    Ok(([(header::CONTENT_TYPE, "application/octet-stream")], bytes).into_response())
}

/// The users of the PPSP tracker
#[utoipa::path(get, path = "/ppsp/users", responses((status = OK, body = Vec<api::TrackerUser>)))]
async fn list_users(State(handles): Handles) -> Result<Json<Vec<api::TrackerUser>>> {
    Ok(Json(
        handles
            .tracker
            .users()
            .await?
            .into_keys()
            .map(|user| api::TrackerUser { user, token: None })
            .collect(),
    ))
}

/// Give a user a token, in place of any earlier one
#[utoipa::path(post, path = "/ppsp/users", request_body = api::TrackerUser, responses((status = OK, body = api::TrackerUser)))]
async fn add_user(
    State(handles): Handles,
    request: JsonBody<api::TrackerUser>,
) -> Result<Json<api::TrackerUser>> {
    handles.tracker.check_enabled()?;
    handles.tracker.clone().enrol(request?.0.user, true).await.map(Json)
}

/// Take a user's token back
#[utoipa::path(delete, path = "/ppsp/users/{user}", params(("user" = String, Path)), responses((status = OK, body = api::TrackerUser)))]
async fn remove_user(
    State(handles): Handles,
    Path(user): Path<String>,
) -> Result<Json<api::TrackerUser>> {
    handles.tracker.clone().enrol(user, false).await.map(Json)
}
