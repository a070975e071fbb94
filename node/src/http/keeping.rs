//! The routes of `hindcast clock` and `hindcast prune`.

use axum::{
    Json,
    extract::{Path, State},
};
use utoipa_axum::routes;

use super::{Node, Routes, control::whole};
use crate::{api, channel::clocks, directory, error::Result, feeds, record};

pub(super) fn routes() -> Routes {
    Routes::new().routes(routes!(clock, reset_clock)).routes(routes!(prune))
}

/// A channel's time beside its members' clocks
#[utoipa::path(
    get,
    path = "/channels/{channel}/clock",
    params(("channel" = String, Path, description = "A name or an id")),
    responses((status = OK, body = api::Clock)),
)]
async fn clock(State(hub): Node, Path(channel): Path<String>) -> Result<Json<api::Clock>> {
    Ok(Json(clocks::report(&hub, &*directory::open(&hub, &channel).await?).await))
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
async fn reset_clock(State(hub): Node, Path(channel): Path<String>) -> Result<Json<api::Clock>> {
    let channel = directory::joined(&hub, &channel)?;
    whole(&hub, |hub| async move { clocks::reset(&hub, &channel).await.map(Json) }).await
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
async fn prune(State(hub): Node, Path(text): Path<String>) -> Result<Json<api::Pruned>> {
    whole(&hub, |hub| async move {
        match (directory::joined(&hub, &text), hub.shelf.find(&text)) {
            (Err(_), Some(shelved)) => {
                let (name, pruned_bytes) = (shelved.name(), shelved.stored_bytes());
                hub.shelf.delete(&shelved.id).await?;
                Ok(api::Pruned {
                    id: shelved.id.to_string(),
                    name,
                    pruned_bytes,
                    ..Default::default()
                })
            }
            (Err(unknown), None) => feeds::prune(&hub, &text).await.unwrap_or(Err(unknown)),
            (Ok(channel), _) => record::prune(&hub, &channel).await,
        }
    })
    .await
    .map(Json)
}
