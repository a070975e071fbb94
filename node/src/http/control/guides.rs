//! The routes for a channel's programme guide.

use crate::base::reach::Reach;
use std::sync::Arc;

use axum::{
    Json,
    extract::{Path, State},
};
use derive_new::new;
use hindcast_storage::Listings;
use utoipa_axum::{router::OpenApiRouter, routes};

use crate::{
    api,
    base::{error::Result, tasks::Tasks},
    http::{JsonBody, Routes},
    ingest::Guides,
    membership::Directory,
    operate,
};

#[derive(new)]
pub(crate) struct GuideRoutes {
    tasks: Tasks,
    directory: Arc<Directory>,
    guides: Arc<Guides>,
}

type Handles = State<Arc<GuideRoutes>>;

impl GuideRoutes {
    pub(crate) fn routes(self: Arc<Self>) -> Routes {
        OpenApiRouter::new().routes(routes!(guide, attach_guide, remove_guide)).with_state(self)
    }
}

/// A channel's programme guide
#[utoipa::path(
    get,
    path = "/channels/{channel}/guide",
    params(("channel" = String, Path, description = "A name or an id")),
    responses((status = OK, body = api::Guide)),
)]
async fn guide(State(handles): Handles, Path(channel): Path<String>) -> Result<Json<api::Guide>> {
    Ok(Json(operate::guide(&*handles.directory.open(&channel).await?)))
}

/// Give a channel a guide
#[utoipa::path(
    post,
    path = "/channels/{channel}/guide",
    params(("channel" = String, Path, description = "A name or an id")),
    request_body = api::Listings,
    responses((status = OK, body = api::Guide)),
)]
async fn attach_guide(
    handles: Handles,
    channel: Path<String>,
    request: JsonBody<api::Listings>,
) -> Result<Json<api::Guide>> {
    let Json(api::Listings { source, id, allow_local }) = request?;
    let source = if allow_local { Reach::Anywhere.mark(&source) } else { source };
    set_guide(handles, channel, Some(Listings { source, id })).await
}

/// Take a channel's guide away
#[utoipa::path(
    delete,
    path = "/channels/{channel}/guide",
    params(("channel" = String, Path, description = "A name or an id")),
    responses((status = OK, body = api::Guide)),
)]
async fn remove_guide(handles: Handles, channel: Path<String>) -> Result<Json<api::Guide>> {
    set_guide(handles, channel, None).await
}

async fn set_guide(
    State(handles): Handles,
    Path(channel): Path<String>,
    listings: Option<Listings>,
) -> Result<Json<api::Guide>> {
    let channel = handles.directory.joined(&channel)?;
    handles
        .tasks
        .clone()
        .whole(async move {
            handles.guides.attach(&channel, listings).await.map(|()| Json(operate::guide(&channel)))
        })
        .await
}
