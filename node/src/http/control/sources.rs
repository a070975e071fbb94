//! The routes that make a node a source of a channel, and stop that.

use std::sync::Arc;

use axum::{
    Json,
    body::Body,
    extract::{Path, Query, State},
    http::HeaderMap,
};
use derive_new::new;
use futures::StreamExt;
use utoipa_axum::{router::OpenApiRouter, routes};

use crate::{
    api,
    base::{
        error::{Error, Result},
        tasks::Tasks,
    },
    http::{JsonBody, Parameters, Routes, body::linger},
    ingest::{Claims, Importer, Ingest, Published},
    membership::Directory,
    operate::ChannelReport,
};

/// Carries the key of an import, which would end up in proxies' logs if it were in the URL.
const KEY_HEADER: &str = "hindcast-key";

#[derive(new)]
pub(crate) struct SourceRoutes {
    tasks: Tasks,
    directory: Arc<Directory>,
    claims: Arc<Claims>,
    ingest: Arc<Ingest>,
    importer: Arc<Importer>,
    channel_report: Arc<ChannelReport>,
}

type Handles = State<Arc<SourceRoutes>>;

impl SourceRoutes {
    pub(crate) fn routes(self: Arc<Self>) -> Routes {
        OpenApiRouter::new()
            .routes(routes!(publish))
            .routes(routes!(change))
            .routes(routes!(import))
            .routes(routes!(key))
            .routes(routes!(feed))
            .routes(routes!(unpublish))
            .with_state(self)
    }

    fn describe_published(&self, Published { channel, notices }: Published) -> Json<api::Channel> {
        Json(api::Channel { notices, ..self.channel_report.channel(&channel) })
    }
}

/// Make the node a source
#[utoipa::path(
    post,
    path = "/publish",
    request_body = api::Publish,
    responses((status = OK, body = api::Channel)),
)]
async fn publish(
    State(handles): Handles,
    request: JsonBody<api::Publish>,
) -> Result<Json<api::Channel>> {
    let request = request?;
    let ingest = handles.ingest.clone();
    let published = handles.tasks.whole(async move { ingest.publish(&request).await }).await?;
    let push_url = handles.ingest.push_url(&published.channel);
    Ok(Json(api::Channel { push_url, ..handles.describe_published(published).0 }))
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
    State(handles): Handles,
    request: Parameters<api::Publish>,
    headers: HeaderMap,
    body: Body,
) -> Result<Json<api::Channel>> {
    let Query(mut request) = request?;
    request.key = headers.get(KEY_HEADER).map(|key| String::from_utf8_lossy(key.as_bytes()).into());
    let (importer, tasks) = (handles.importer.clone(), handles.tasks.clone());
    let channel = handles.tasks.whole(async move {
        let mut body = body.into_data_stream();
        let imported = importer.import(&request, &mut body).await;
        linger(&tasks, body);
        imported
    });
    Ok(handles.describe_published(channel.await?))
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
    State(handles): Handles,
    Path(channel): Path<String>,
    body: Body,
) -> Result<Json<api::Channel>> {
    let channel = handles.directory.joined(&channel)?;
    let Some((running, input)) = handles
        .ingest
        .feed(&channel)
        .and_then(|running| Some((running.clone(), running.take_input()?)))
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
    Ok(Json(handles.channel_report.channel(&channel)))
}

/// A channel's secret key
#[utoipa::path(
    get,
    path = "/channels/{channel}/key",
    params(("channel" = String, Path, description = "A name or an id")),
    responses((status = OK, body = api::Key)),
)]
async fn key(State(handles): Handles, Path(channel): Path<String>) -> Result<Json<api::Key>> {
    handles.claims.export_key(&*handles.directory.joined(&channel)?).map(Json)
}

/// Stop a channel's feed
#[utoipa::path(
    post,
    path = "/channels/{channel}/unpublish",
    params(("channel" = String, Path, description = "A name or an id")),
    responses((status = OK, body = api::Channel)),
)]
async fn unpublish(
    State(handles): Handles,
    Path(channel): Path<String>,
) -> Result<Json<api::Channel>> {
    let channel = handles.directory.joined(&channel)?;
    handles
        .tasks
        .clone()
        .whole(async move {
            handles
                .ingest
                .unpublish(&channel)
                .await
                .map(|()| Json(handles.channel_report.channel(&channel)))
        })
        .await
}

/// Change a channel's settings, or who may watch it
#[utoipa::path(post, path = "/channel", request_body = api::Publish, responses((status = OK, body = api::Channel)))]
async fn change(
    State(handles): Handles,
    request: JsonBody<api::Publish>,
) -> Result<Json<api::Channel>> {
    let (Json(request), claims) = (request?, handles.claims.clone());
    let changed = handles.tasks.whole(async move { claims.change(&request).await }).await?;
    Ok(Json(api::Channel {
        notices: changed.notices,
        ..handles.channel_report.channel(&changed.channel)
    }))
}
