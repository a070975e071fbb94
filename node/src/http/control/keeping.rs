//! The routes of `hindcast clock` and `hindcast prune`.

use std::sync::Arc;

use axum::{
    Json,
    extract::{Path, State},
};
use derive_new::new;
use utoipa_axum::{router::OpenApiRouter, routes};

use crate::{
    api,
    base::{error::Result, tasks::Tasks},
    catalogue::Subscriptions,
    channel,
    http::Routes,
    membership::{Directory, Shelf},
    record::Expiry,
};

#[derive(new)]
pub(crate) struct KeepingRoutes {
    tasks: Tasks,
    shelf: Arc<Shelf>,
    directory: Arc<Directory>,
    expiry: Arc<Expiry>,
    subscriptions: Arc<Subscriptions>,
}

type Handles = State<Arc<KeepingRoutes>>;

impl KeepingRoutes {
    pub(crate) fn routes(self: Arc<Self>) -> Routes {
        OpenApiRouter::new()
            .routes(routes!(clock, reset_clock))
            .routes(routes!(prune))
            .with_state(self)
    }
}

/// A channel's time beside its members' clocks
#[utoipa::path(
    get,
    path = "/channels/{channel}/clock",
    params(("channel" = String, Path, description = "A name or an id")),
    responses((status = OK, body = api::Clock)),
)]
async fn clock(State(handles): Handles, Path(channel): Path<String>) -> Result<Json<api::Clock>> {
    Ok(Json(channel::report_clock(&*handles.directory.open(&channel).await?).await))
}

/// Set a channel's time to this machine's
///
/// It takes a source, and deletes nothing.
#[utoipa::path(
    post,
    path = "/channels/{channel}/clock",
    params(("channel" = String, Path, description = "A name or an id")),
    responses((status = OK, body = api::Clock)),
)]
async fn reset_clock(
    State(handles): Handles,
    Path(channel): Path<String>,
) -> Result<Json<api::Clock>> {
    let channel = handles.directory.joined(&channel)?;
    handles.tasks.clone().whole(async move { channel::reset_clock(&channel).await.map(Json) }).await
}

/// Delete the video that is set aside
///
/// On a source it goes for every recorder, and elsewhere for this node.
#[utoipa::path(
    post,
    path = "/channels/{channel}/prune",
    params(("channel" = String, Path, description = "A name or an id, or the name of a feed")),
    responses((status = OK, body = api::Pruned)),
)]
async fn prune(State(handles): Handles, Path(text): Path<String>) -> Result<Json<api::Pruned>> {
    handles
        .tasks
        .clone()
        .whole(async move {
            match (handles.directory.joined(&text), handles.shelf.find(&text)) {
                (Err(_), Some(shelved)) => {
                    let (name, pruned_bytes) = (shelved.name(), shelved.stored_bytes());
                    handles.shelf.delete(&shelved.id).await?;
                    Ok(api::Pruned {
                        id: shelved.id.to_string(),
                        name,
                        pruned_bytes,
                        ..Default::default()
                    })
                }
                (Err(unknown), None) => {
                    handles.subscriptions.prune(&text).await.unwrap_or(Err(unknown))
                }
                (Ok(channel), _) => handles.expiry.prune(&channel).await,
            }
        })
        .await
        .map(Json)
}
