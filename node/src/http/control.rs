//! The control API, under `/api/v1`, but for the routes that give video.

use std::{sync::Arc, time::Duration};

use axum::{
    Json,
    body::{Body, BodyDataStream},
    extract::{Path, Query, State},
    http::HeaderMap,
};
use futures::StreamExt;
use hindcast_storage::{Listings, Role};
use serde::Deserialize;
use utoipa_axum::routes;

use super::{JsonBody, Node, Parameters, Routes};
use crate::{
    api, directory,
    error::{Error, Result},
    hub::Hub,
    ingest::{self, Published},
    listings,
    membership::{self, Parting},
    report,
};

/// Carries the key of an import, which would end up in proxies' logs if it were in the URL.
const KEY_HEADER: &str = "hindcast-key";
const LEAST_RATE: u64 = 8000;
/// The rest of a refused upload is read for this long, so that the client gets to see the answer.
const LINGER: Duration = Duration::from_secs(5);

pub(super) fn routes() -> Routes {
    Routes::new()
        .routes(routes!(status))
        .routes(routes!(checkup))
        .routes(routes!(channels))
        .routes(routes!(publish))
        .routes(routes!(import))
        .routes(routes!(set_rates))
        .routes(routes!(join))
        .routes(routes!(describe))
        .routes(routes!(slices))
        .routes(routes!(guide, attach_guide, remove_guide))
        .routes(routes!(key))
        .routes(routes!(feed))
        .routes(routes!(unpublish))
        .routes(routes!(leave))
}

/// The node, and the channels that it has joined
#[utoipa::path(get, path = "/status", responses((status = OK, body = api::Status)))]
async fn status(State(hub): Node) -> Json<api::Status> {
    Json(report::status(&hub))
}

/// What `hindcast doctor` asks of the node
#[utoipa::path(get, path = "/checkup", responses((status = OK, body = Vec<api::Check>)))]
async fn checkup(State(hub): Node) -> Json<Vec<api::Check>> {
    Json(crate::checkup::run(&hub).await)
}

/// The channels of the node and of its connected peers
#[utoipa::path(get, path = "/channels", responses((status = OK, body = Vec<api::Channel>)))]
async fn channels(State(hub): Node) -> Json<Vec<api::Channel>> {
    Json(report::channels(&hub).await)
}

/// Make the node a source
#[utoipa::path(
    post,
    path = "/publish",
    request_body = api::Publish,
    responses((status = OK, body = api::Channel)),
)]
async fn publish(State(hub): Node, request: JsonBody<api::Publish>) -> Result<Json<api::Channel>> {
    let request = request?;
    let published = whole(&hub, |hub| async move { ingest::publish(&hub, &request).await }).await?;
    Ok(describe_published(&hub, published))
}

fn describe_published(hub: &Hub, Published { channel, notices }: Published) -> Json<api::Channel> {
    Json(api::Channel { notices, ..report::channel(hub, &channel) })
}

/// Runs a change to its end, even if the client goes away.
pub(super) async fn whole<T: Send + 'static, F: Future<Output = Result<T>> + Send + 'static>(
    hub: &Arc<Hub>,
    change: impl FnOnce(Arc<Hub>) -> F,
) -> Result<T> {
    let task = hub.tasks.spawn(hub.stop.clone().run_until_cancelled_owned(change(hub.clone())));
    task.await
        .ok()
        .flatten()
        .unwrap_or_else(|| Err(Error::Unavailable("the node is stopping".into())))
}

pub(super) fn linger(hub: &Hub, mut body: BodyDataStream) {
    let rest = async move { while let Some(Ok(_)) = body.next().await {} };
    hub.spawn(&hub.stop, async { drop(tokio::time::timeout(LINGER, rest).await) });
}

/// Limit video traffic with peers
///
/// They last until the node stops.
#[utoipa::path(
    post,
    path = "/rates",
    request_body = api::Rates,
    responses((status = OK, body = api::Rates)),
)]
async fn set_rates(State(hub): Node, request: JsonBody<api::Rates>) -> Result<Json<api::Rates>> {
    let Json(rates) = request?;
    if [rates.max_upload, rates.max_download].iter().flatten().any(|rate| *rate < LEAST_RATE) {
        return Err(Error::Invalid(format!(
            "a rate is in bits a second, and at least {LEAST_RATE}"
        )));
    }
    hub.upload.set_rate(rates.max_upload);
    hub.download.set_rate(rates.max_download);
    Ok(Json(rates))
}

/// Record the body into a channel's past
#[utoipa::path(
    post,
    path = "/import",
    params(api::Publish),
    request_body(content_type = "video/mp2t"),
    responses((status = OK, body = api::Channel)),
)]
async fn import(
    State(hub): Node,
    request: Parameters<api::Publish>,
    headers: HeaderMap,
    body: Body,
) -> Result<Json<api::Channel>> {
    let Query(mut request) = request?;
    request.key = headers.get(KEY_HEADER).map(|key| String::from_utf8_lossy(key.as_bytes()).into());
    let channel = whole(&hub, |hub| async move {
        let mut body = body.into_data_stream();
        let imported = ingest::import(&hub, &request, &mut body).await;
        linger(&hub, body);
        imported
    });
    Ok(describe_published(&hub, channel.await?))
}

/// Send the feed of a channel whose source is `-`
#[utoipa::path(
    post,
    path = "/channels/{channel}/feed",
    params(("channel" = String, Path, description = "A name or an id")),
    request_body(content_type = "video/mp2t"),
    responses((status = OK, body = api::Channel)),
)]
async fn feed(
    State(hub): Node,
    Path(channel): Path<String>,
    body: Body,
) -> Result<Json<api::Channel>> {
    let channel = directory::joined(&hub, &channel)?;
    let Some((running, input)) =
        channel.feed().and_then(|running| Some((running.clone(), running.take_input()?)))
    else {
        return Err(Error::Conflict(format!(
            "`{}` is not waiting for a feed; publish it with the source `-`",
            channel.name
        )));
    };
    {
        let mut body = std::pin::pin!(body.into_data_stream().take_until(input.stopped()));
        while let Some(Ok(bytes)) = body.next().await
            && input.send(bytes).await
        {}
    }
    drop(input);
    running.wait().await;
    Ok(Json(report::channel(&hub, &channel)))
}

/// Record or view a channel
#[utoipa::path(
    post,
    path = "/join",
    request_body = api::Join,
    responses((status = OK, body = api::Channel)),
)]
async fn join(State(hub): Node, request: JsonBody<api::Join>) -> Result<Json<api::Channel>> {
    let request = request?;
    let role = if request.no_record { Role::Viewer } else { Role::Recorder };
    let channel =
        whole(&hub, |hub| async move { membership::join(&hub, &request.channel, role).await })
            .await?;
    Ok(Json(report::channel(&hub, &channel)))
}

/// One channel
#[utoipa::path(
    get,
    path = "/channels/{channel}",
    params(("channel" = String, Path, description = "A name or an id")),
    responses((status = OK, body = api::Channel)),
)]
async fn describe(State(hub): Node, Path(channel): Path<String>) -> Result<Json<api::Channel>> {
    Ok(Json(report::channel(&hub, &*directory::open(&hub, &channel).await?)))
}

/// Who holds which slice
#[utoipa::path(
    get,
    path = "/channels/{channel}/slices",
    params(("channel" = String, Path, description = "A name or an id")),
    responses((status = OK, body = Vec<api::Slice>)),
)]
async fn slices(State(hub): Node, Path(channel): Path<String>) -> Result<Json<Vec<api::Slice>>> {
    Ok(Json(report::slices(&hub, &directory::open(&hub, &channel).await?).await))
}

/// A channel's secret key
#[utoipa::path(
    get,
    path = "/channels/{channel}/key",
    params(("channel" = String, Path, description = "A name or an id")),
    responses((status = OK, body = api::Key)),
)]
async fn key(State(hub): Node, Path(channel): Path<String>) -> Result<Json<api::Key>> {
    ingest::export_key(&hub, &*directory::joined(&hub, &channel)?).map(Json)
}

/// Stop a channel's feed
#[utoipa::path(
    post,
    path = "/channels/{channel}/unpublish",
    params(("channel" = String, Path, description = "A name or an id")),
    responses((status = OK, body = api::Channel)),
)]
async fn unpublish(State(hub): Node, Path(channel): Path<String>) -> Result<Json<api::Channel>> {
    let channel = directory::joined(&hub, &channel)?;
    whole(&hub, |hub| async move {
        ingest::unpublish(&hub, &channel).await.map(|()| Json(report::channel(&hub, &channel)))
    })
    .await
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Leave {
    #[serde(default)]
    force: bool,
}

/// Hand the node's slices over, and forget a channel
#[utoipa::path(
    post,
    path = "/channels/{channel}/leave",
    params(("channel" = String, Path, description = "A name or an id"), ("force" = Option<bool>, Query)),
    responses((status = OK, body = api::Channel)),
)]
async fn leave(
    State(hub): Node,
    Path(channel): Path<String>,
    options: Parameters<Leave>,
) -> Result<Json<api::Channel>> {
    let how = if options?.force { Parting::Forced } else { Parting::Orderly };
    if let (Err(_), Some(shelved)) = (directory::joined(&hub, &channel), hub.shelf.find(&channel)) {
        let (id, name) = (shelved.id, shelved.name());
        if how != Parting::Forced && shelved.stored_bytes() > 0 {
            return Err(Error::Conflict(format!(
                "`{name}` is not in use here, so its video cannot be handed over; join it first, or \
                 delete the video with `hindcast leave --force`"
            )));
        }
        hub.shelf.delete(&id).await?;
        return Ok(Json(api::Channel { id: id.to_string(), name, ..Default::default() }));
    }
    let channel = directory::joined(&hub, &channel)?;
    whole(&hub, |hub| async move {
        membership::leave(&hub, &channel, how).await.map(|()| Json(report::channel(&hub, &channel)))
    })
    .await
}

/// A channel's programme guide
#[utoipa::path(
    get,
    path = "/channels/{channel}/guide",
    params(("channel" = String, Path, description = "A name or an id")),
    responses((status = OK, body = api::Guide)),
)]
async fn guide(State(hub): Node, Path(channel): Path<String>) -> Result<Json<api::Guide>> {
    Ok(Json(report::guide(&*directory::open(&hub, &channel).await?)))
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
    hub: Node,
    channel: Path<String>,
    request: JsonBody<api::Listings>,
) -> Result<Json<api::Guide>> {
    let Json(api::Listings { source, id }) = request?;
    set_guide(hub, channel, Some(Listings { source, id })).await
}

/// Take a channel's guide away
#[utoipa::path(
    delete,
    path = "/channels/{channel}/guide",
    params(("channel" = String, Path, description = "A name or an id")),
    responses((status = OK, body = api::Guide)),
)]
async fn remove_guide(hub: Node, channel: Path<String>) -> Result<Json<api::Guide>> {
    set_guide(hub, channel, None).await
}

async fn set_guide(
    State(hub): Node,
    Path(channel): Path<String>,
    listings: Option<Listings>,
) -> Result<Json<api::Guide>> {
    let channel = directory::joined(&hub, &channel)?;
    whole(&hub, |hub| async move {
        listings::attach(&hub, &channel, listings).await.map(|()| Json(report::guide(&channel)))
    })
    .await
}
