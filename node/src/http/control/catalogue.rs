//! The routes of the control API for items' metadata, files, endings and exports.

use std::sync::Arc;

use axum::{
    Json,
    body::Body,
    extract::{Path, Query, State},
    http::header,
    response::{IntoResponse, Response},
};
use derive_new::new;
use hindcast_proto::{
    basics::{codec, limits},
    formats::{did, mpeg7, tva},
    vod::{catalogue::Role, item::Limits},
};
use serde::Deserialize;
use utoipa::IntoParams;
use utoipa_axum::{router::OpenApiRouter, routes};

use crate::{
    api::{self, LimitsForm},
    base::{
        error::{Error, Result},
        tasks::Tasks,
    },
    catalogue::{Site, Tracker},
    http::{
        JsonBody, Parameters, Routes,
        body::{inert, read_body},
    },
    vod::{self, ItemReport, Library, Opener, Packing, Succession, Viewer},
};

#[derive(new)]
pub(crate) struct CatalogueRoutes {
    tasks: Tasks,
    library: Arc<Library>,
    opener: Arc<Opener>,
    succession: Arc<Succession>,
    item_report: Arc<ItemReport>,
    site: Arc<Site>,
    tracker: Arc<Tracker>,
}

type Handles = State<Arc<CatalogueRoutes>>;

impl CatalogueRoutes {
    pub(crate) fn routes(self: Arc<Self>) -> Routes {
        OpenApiRouter::new()
            .routes(routes!(revise))
            .routes(routes!(attachment, attach, detach))
            .routes(routes!(replace))
            .routes(routes!(export))
            .routes(routes!(manifest))
            .routes(routes!(unit))
            .with_state(self)
    }
}

/// Sign new metadata and a new window for an item
#[utoipa::path(post, path = "/items/{item}/description", params(("item" = String, Path, description = "A title or an id")), request_body = api::Description, responses((status = OK, body = api::Item)))]
async fn revise(
    State(handles): Handles,
    Path(item): Path<String>,
    request: JsonBody<api::Description>,
) -> Result<Json<api::Item>> {
    let (Json(request), item) = (request?, handles.library.kept(&item)?);
    handles
        .tasks
        .clone()
        .whole(async move {
            vod::revise(&item, request)
                .await
                .map(|()| Json(handles.item_report.describe(&item, false)))
        })
        .await
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Purpose {
    /// `image`, `payment`, `advertising`, `scalability`, or by default `file`.
    #[serde(default)]
    #[param(value_type = Option<String>)]
    role: Role,
}

/// Attach a file to an item
#[utoipa::path(
    post,
    path = "/items/{item}/files/{name}",
    params(("item" = String, Path, description = "A title or an id"), ("name" = String, Path), Purpose),
    request_body(content_type = "application/octet-stream"),
    responses((status = OK, body = api::Item)),
)]
async fn attach(
    State(handles): Handles,
    Path((item, name)): Path<(String, String)>,
    purpose: Parameters<Purpose>,
    body: Body,
) -> Result<Json<api::Item>> {
    let bytes = read_body(body, limits::ATTACHMENT_BYTES)
        .await
        .ok_or(Error::Invalid("the file broke off, or is larger than 8 MiB".into()))?;
    let (role, item) = (purpose?.role, handles.library.kept(&item)?);
    handles
        .tasks
        .clone()
        .whole(async move {
            vod::attach(&item, &name, role, bytes)
                .await
                .map(|()| Json(handles.item_report.describe(&item, false)))
        })
        .await
}

/// Take a file off an item
#[utoipa::path(delete, path = "/items/{item}/files/{name}", params(("item" = String, Path, description = "A title or an id"), ("name" = String, Path)), responses((status = OK, body = api::Item)))]
async fn detach(
    State(handles): Handles,
    Path((item, name)): Path<(String, String)>,
) -> Result<Json<api::Item>> {
    let item = handles.library.kept(&item)?;
    handles
        .tasks
        .clone()
        .whole(async move {
            vod::detach(&item, &name)
                .await
                .map(|()| Json(handles.item_report.describe(&item, false)))
        })
        .await
}

/// An attached file
#[utoipa::path(
    get,
    path = "/items/{item}/files/{name}",
    params(("item" = String, Path, description = "A title or an id"), ("name" = String, Path)),
    responses((status = OK, content_type = "application/octet-stream")),
)]
async fn attachment(
    State(handles): Handles,
    Path((item, name)): Path<(String, String)>,
) -> Result<Response> {
    let item = handles.opener.open(&item).await?;
    item.check_available_here()?;
    Ok(inert(&name, handles.opener.attachment(&item, &name).await?))
}

/// Have every node take another item for this one
///
/// The answer is the other.
#[utoipa::path(post, path = "/items/{item}/replace", params(("item" = String, Path, description = "A title or an id")), request_body = api::Replacement, responses((status = OK, body = api::Item)))]
async fn replace(
    State(handles): Handles,
    Path(item): Path<String>,
    request: JsonBody<api::Replacement>,
) -> Result<Json<api::Item>> {
    let (old, new) = (handles.library.kept(&item)?, handles.opener.open(&request?.with).await?);
    handles
        .tasks
        .clone()
        .whole(async move {
            handles
                .succession
                .replace(&old, &new)
                .await
                .map(|()| Json(handles.item_report.describe(&new, false)))
        })
        .await
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Seeds {
    /// For a torrent: the URLs of nodes, with spaces between them; by default this one.
    #[serde(default)]
    web_seeds: String,
}

/// An item in another system's format
#[utoipa::path(
    get,
    path = "/items/{item}/export/{format}",
    params(("item" = String, Path, description = "A title or an id"), ("format" = String, Path, description = "`torrent`, `tva`, `mpeg7`, `did` or `ppsp`"), Seeds),
    responses((status = OK, content_type = "*/*")),
)]
async fn export(
    State(handles): Handles,
    Path((item, format)): Path<(String, String)>,
    seeds: Parameters<Seeds>,
) -> Result<Response> {
    let (nodes, item) = (
        seeds?.web_seeds.split_whitespace().map(String::from).collect(),
        handles.opener.open(&item).await?,
    );
    let xml = match &*format {
        "tva" => tva::write(&item.card, &item.entry()),
        "mpeg7" => mpeg7::write(&item.card, &item.entry()),
        "did" => did::write(&item.card, &item.entry(), item.manifest.format()),
        "ppsp" => item
            .check_public()
            .map(|()| handles.tracker.item_manifest(&handles.site.own_urls()[0], &item))?,
        "torrent" => {
            let torrent = handles.site.torrent(&item, nodes).await?;
            return Ok(
                ([(header::CONTENT_TYPE, "application/x-bittorrent")], torrent).into_response()
            );
        }
        _ => {
            return Err(Error::NotFound(
                "the formats are torrent, tva, mpeg7, did and ppsp".into(),
            ));
        }
    };
    Ok(([(header::CONTENT_TYPE, "application/xml; charset=utf-8")], xml).into_response())
}

/// An item's card and manifest, as `docs/formats.md` has them
#[utoipa::path(get, path = "/items/{item}/manifest", params(("item" = String, Path, description = "A title or an id")), responses((status = OK, content_type = "application/octet-stream")))]
async fn manifest(State(handles): Handles, Path(item): Path<String>) -> Result<Vec<u8>> {
    let item = handles.opener.open(&item).await?;
    Ok(codec::encode(&(&item.card, codec::encode(&item.manifest))))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Pace {
    /// Any number that stays the same for one player, to get the layers that come in time.
    /// Without it, the answer waits for all that are asked for.
    player: Option<u64>,
}

/// The layers of a unit as they are stored
#[utoipa::path(
    get,
    path = "/items/{item}/units/{unit}",
    params(("item" = String, Path, description = "A title or an id"), ("unit" = usize, Path), LimitsForm, Pace),
    responses((status = OK, content_type = "application/octet-stream")),
)]
async fn unit(
    State(handles): Handles,
    Path((item, unit)): Path<(String, String)>,
    limits: Parameters<Limits>,
    pace: Parameters<Pace>,
) -> Result<bytes::Bytes> {
    let (Query(limits), Query(pace), item) = (limits?, pace?, handles.opener.open(&item).await?);
    item.check_available_here()?;
    let unit = unit
        .parse()
        .ok()
        .filter(|it| *it < item.layout.units())
        .ok_or(Error::NotFound("the item has no such unit".into()))?;
    let (layers, packing) = (limits.allow(&item.card), Packing::Apart);
    match pace.player {
        Some(id) => vod::unit(&item, Viewer { id, layers, packing }, unit)?.await,
        None => vod::exact_unit(&item, unit, layers, packing).await,
    }
}
