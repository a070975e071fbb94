//! The control API, under `/api/v1`, but for the routes that give video.

use std::{sync::Arc, time::Duration};

use axum::{
    Json, Router,
    body::{Body, BodyDataStream},
    extract::{Path, Query, State},
    http::HeaderMap,
    routing::{get, post},
};
use futures::StreamExt;
use hindcast_storage::{Listings, Role};
use serde::Deserialize;

use super::{JsonBody, Node, Parameters};
use crate::{
    api, directory,
    error::{Error, Result},
    hub::Hub,
    ingest, listings, membership, report,
};

/// Carries the key of an import, which would end up in proxies' logs if it were in the URL.
const KEY_HEADER: &str = "hindcast-key";
const LEAST_RATE: u64 = 8000;
/// The rest of a refused upload is read for this long, so that the client gets to see the answer.
const LINGER: Duration = Duration::from_secs(5);

pub(super) fn routes() -> Router<Arc<Hub>> {
    Router::new()
        .route("/status", get(async |State(hub): Node| Json(report::status(&hub))))
        .route("/channels", get(async |State(hub): Node| Json(report::channels(&hub).await)))
        .route("/publish", post(publish))
        .route("/import", post(import))
        .route("/rates", post(set_rates))
        .route("/join", post(join))
        .route("/channels/{channel}", get(describe))
        .route("/channels/{channel}/slices", get(slices))
        .route(
            "/channels/{channel}/guide",
            get(guide).post(attach_guide).delete(|hub, channel| set_guide(hub, channel, None)),
        )
        .route("/channels/{channel}/key", get(key))
        .route("/channels/{channel}/feed", post(feed))
        .route("/channels/{channel}/unpublish", post(unpublish))
        .route("/channels/{channel}/leave", post(leave))
}

async fn publish(State(hub): Node, request: JsonBody<api::Publish>) -> Result<Json<api::Channel>> {
    let request = request?;
    let channel = whole(&hub, |hub| async move { ingest::publish(&hub, &request).await }).await?;
    Ok(Json(report::channel(&hub, &channel)))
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

/// They last until the node stops.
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
    Ok(Json(report::channel(&hub, &*channel.await?)))
}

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

async fn join(State(hub): Node, request: JsonBody<api::Join>) -> Result<Json<api::Channel>> {
    let request = request?;
    let role = if request.no_record { Role::Viewer } else { Role::Recorder };
    let channel =
        whole(&hub, |hub| async move { membership::join(&hub, &request.channel, role).await })
            .await?;
    Ok(Json(report::channel(&hub, &channel)))
}

async fn describe(State(hub): Node, Path(channel): Path<String>) -> Result<Json<api::Channel>> {
    Ok(Json(report::channel(&hub, &*directory::open(&hub, &channel).await?)))
}

async fn slices(State(hub): Node, Path(channel): Path<String>) -> Result<Json<Vec<api::Slice>>> {
    Ok(Json(report::slices(&hub, &directory::open(&hub, &channel).await?).await))
}

async fn key(State(hub): Node, Path(channel): Path<String>) -> Result<Json<api::Key>> {
    ingest::export_key(&hub, &*directory::joined(&hub, &channel)?).map(Json)
}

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

async fn leave(
    State(hub): Node,
    Path(channel): Path<String>,
    options: Parameters<Leave>,
) -> Result<Json<api::Channel>> {
    let (channel, force) = (directory::joined(&hub, &channel)?, options?.force);
    whole(&hub, |hub| async move {
        membership::leave(&hub, &channel, force)
            .await
            .map(|()| Json(report::channel(&hub, &channel)))
    })
    .await
}

async fn guide(State(hub): Node, Path(channel): Path<String>) -> Result<Json<api::Guide>> {
    Ok(Json(report::guide(&*directory::open(&hub, &channel).await?)))
}

async fn attach_guide(
    hub: Node,
    channel: Path<String>,
    request: JsonBody<api::Listings>,
) -> Result<Json<api::Guide>> {
    let Json(api::Listings { source, id }) = request?;
    set_guide(hub, channel, Some(Listings { source, id })).await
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
