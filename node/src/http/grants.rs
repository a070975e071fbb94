//! The routes of the control API for grants and the viewing token.

use axum::{Json, extract::State};
use utoipa_axum::routes;

use super::{JsonBody, Node, Routes, control::whole, pass};
use crate::{access, api, error::Result};

pub(super) fn routes() -> Routes {
    Routes::new()
        .routes(routes!(grant))
        .routes(routes!(revoke))
        .routes(routes!(accept))
        .routes(routes!(viewing))
}

/// On a publisher: sign a grant for a peer
#[utoipa::path(
    post,
    path = "/grant",
    request_body = api::NewGrant,
    responses((status = OK, body = api::Grant)),
)]
async fn grant(State(hub): Node, request: JsonBody<api::NewGrant>) -> Result<Json<api::Grant>> {
    let Json(request) = request?;
    whole(&hub, |hub| async move { access::grant(&hub, &request).await.map(Json) }).await
}

/// On a publisher: end a peer's grants
#[utoipa::path(
    post,
    path = "/revoke",
    request_body = api::Revocation,
    responses((status = OK, body = api::Revocation)),
)]
async fn revoke(
    State(hub): Node,
    request: JsonBody<api::Revocation>,
) -> Result<Json<api::Revocation>> {
    let Json(request) = request?;
    whole(&hub, |hub| async move { access::revoke(&hub, &request).await.map(Json) }).await
}

/// Give the node a grant of its own
#[utoipa::path(
    post,
    path = "/grants",
    request_body = api::Grant,
    responses((status = OK, body = api::Grant)),
)]
async fn accept(State(hub): Node, request: JsonBody<api::Grant>) -> Result<Json<api::Grant>> {
    access::accept(&hub, &request?.grant).await.map(Json)
}

/// The viewing token
#[utoipa::path(get, path = "/viewing", responses((status = OK, body = api::Viewing)))]
async fn viewing(State(hub): Node) -> Json<api::Viewing> {
    Json(api::Viewing {
        token: hub.viewing_token.clone(),
        required: pass::is_required(&hub),
        required_if_closed: !hub.is_private(),
    })
}
