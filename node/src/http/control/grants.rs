//! The routes of the control API for grants and the viewing token.

use std::sync::Arc;

use axum::{Json, extract::State};
use derive_new::new;
use utoipa_axum::{router::OpenApiRouter, routes};

use crate::{
    access::Gates,
    api,
    base::{error::Result, tasks::Tasks},
    catalogue::Site,
    http::{JsonBody, Routes},
    operate::Grants,
};

#[derive(new)]
pub(crate) struct GrantRoutes {
    tasks: Tasks,
    gates: Arc<Gates>,
    site: Arc<Site>,
    grants: Arc<Grants>,
}

type Handles = State<Arc<GrantRoutes>>;

impl GrantRoutes {
    pub(crate) fn routes(self: Arc<Self>) -> Routes {
        OpenApiRouter::new()
            .routes(routes!(grant))
            .routes(routes!(revoke))
            .routes(routes!(accept))
            .routes(routes!(viewing))
            .with_state(self)
    }
}

/// On a publisher: sign a grant for a peer
#[utoipa::path(
    post,
    path = "/grant",
    request_body = api::NewGrant,
    responses((status = OK, body = api::Grant)),
)]
async fn grant(
    State(handles): Handles,
    request: JsonBody<api::NewGrant>,
) -> Result<Json<api::Grant>> {
    let Json(request) = request?;
    handles.tasks.clone().whole(async move { handles.grants.grant(&request).await.map(Json) }).await
}

/// On a publisher: end a peer's grants
#[utoipa::path(
    post,
    path = "/revoke",
    request_body = api::Revocation,
    responses((status = OK, body = api::Revocation)),
)]
async fn revoke(
    State(handles): Handles,
    request: JsonBody<api::Revocation>,
) -> Result<Json<api::Revocation>> {
    let Json(request) = request?;
    handles
        .tasks
        .clone()
        .whole(async move { handles.grants.revoke(&request).await.map(Json) })
        .await
}

/// Give the node a grant of its own
#[utoipa::path(
    post,
    path = "/grants",
    request_body = api::Grant,
    responses((status = OK, body = api::Grant)),
)]
async fn accept(
    State(handles): Handles,
    request: JsonBody<api::Grant>,
) -> Result<Json<api::Grant>> {
    handles.gates.accept(&request?.grant).await.map(Json)
}

/// The viewing token
#[utoipa::path(get, path = "/viewing", responses((status = OK, body = api::Viewing)))]
async fn viewing(State(handles): Handles) -> Json<api::Viewing> {
    Json(api::Viewing {
        token: handles.site.viewing_token.clone(),
        required: handles.site.needs_token(),
        required_if_closed: !handles.site.is_private(),
        urls: handles.site.own_urls(),
    })
}
