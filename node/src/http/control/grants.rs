//! The routes of the control API for invitations, grants and the viewing token.

use std::sync::Arc;

use axum::{
    Json,
    extract::{Path, State},
};
use derive_new::new;
use serde::Deserialize;
use utoipa_axum::{router::OpenApiRouter, routes};

use crate::{
    access::Gates,
    api,
    base::{
        error::{Error, Result},
        tasks::Tasks,
    },
    catalogue::Site,
    http::{JsonBody, Parameters, Routes},
    operate::{Grants, Invitations, Publishers, Revocations},
};

#[derive(new)]
pub(crate) struct GrantRoutes {
    tasks: Tasks,
    gates: Arc<Gates>,
    site: Arc<Site>,
    grants: Arc<Grants>,
    invitations: Arc<Invitations>,
    revocations: Arc<Revocations>,
    publishers: Arc<Publishers>,
}

type Handles = State<Arc<GrantRoutes>>;

impl GrantRoutes {
    pub(crate) fn routes(self: Arc<Self>) -> Routes {
        OpenApiRouter::new()
            .routes(routes!(invite))
            .routes(routes!(invitations))
            .routes(routes!(join))
            .routes(routes!(leave))
            .routes(routes!(open))
            .routes(routes!(grant))
            .routes(routes!(revoke))
            .routes(routes!(accept))
            .routes(routes!(viewing))
            .with_state(self)
    }
}

/// On a publisher: make a further link
#[utoipa::path(post, path = "/invite", request_body = api::NewInvitation, responses((status = OK, body = api::Invitation)))]
async fn invite(
    State(handles): Handles,
    request: JsonBody<api::NewInvitation>,
) -> Result<Json<api::Invitation>> {
    let Json(request) = request?;
    handles
        .tasks
        .clone()
        .whole(async move { handles.invitations.invite(&request).await.map(Json) })
        .await
}

#[derive(Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
struct Only {
    /// Only those to this channel, item or line-up.
    subject: Option<String>,
}

/// On a publisher: the invitations, and who came by each
#[utoipa::path(get, path = "/invitations", params(Only), responses((status = OK, body = Vec<api::Invitation>)))]
async fn invitations(
    State(handles): Handles,
    only: Parameters<Only>,
) -> Result<Json<Vec<api::Invitation>>> {
    handles.invitations.list(only?.subject.as_deref()).await.map(Json)
}

/// Record or view all that a publisher has, now and later
#[utoipa::path(post, path = "/join/all", request_body = api::Join, responses((status = OK, body = api::Publisher)))]
async fn join(
    State(handles): Handles,
    request: JsonBody<api::Join>,
) -> Result<Json<api::Publisher>> {
    let (Json(api::Join { channel, no_record }), publishers) =
        (request?, handles.publishers.clone());
    handles
        .tasks
        .whole(async move { publishers.join(&channel, no_record, true).await.map(Json) })
        .await
}

/// Take up no more of what a publisher has
#[utoipa::path(
    delete,
    path = "/join/all/{id}",
    params(("id" = String, Path, description = "The id in the publisher's link")),
    responses((status = OK, body = api::Publisher)),
)]
async fn leave(State(handles): Handles, Path(id): Path<String>) -> Result<Json<api::Publisher>> {
    let unknown = || Error::NotFound("this node has not joined all that that publisher has".into());
    let (parsed, publishers) = (id.parse().map_err(|_| unknown())?, handles.publishers.clone());
    let was_followed = handles.tasks.whole(async move { publishers.leave(&parsed).await }).await?;
    was_followed.then(|| Json(api::Publisher { id, ..Default::default() })).ok_or_else(unknown)
}

/// On a publisher: let anybody watch a channel, an item or a line-up, or end that
#[utoipa::path(post, path = "/access", request_body = api::Access, responses((status = OK, body = api::Access)))]
async fn open(
    State(handles): Handles,
    request: JsonBody<api::Access>,
) -> Result<Json<api::Access>> {
    let Json(request) = request?;
    handles
        .tasks
        .clone()
        .whole(async move { handles.grants.set_access(&request).await.map(|()| Json(request)) })
        .await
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

/// On a publisher: end an invitation, or all that a peer has been given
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
        .whole(async move { handles.revocations.revoke(&request).await.map(Json) })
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
