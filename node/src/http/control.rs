//! The control API, under `/api/v1`.

use std::{convert::Infallible, sync::Arc, time::Duration};

use axum::{
    Json, Router,
    body::Body,
    extract::{
        Path, Query, State,
        rejection::{JsonRejection, QueryRejection},
    },
    http::{HeaderMap, header},
    response::IntoResponse,
    routing::{get, post},
};
use bytes::Bytes;
use futures::{StreamExt, stream};
use hindcast_proto::units::Moment;
use hindcast_storage::Role;
use serde::Deserialize;

use crate::{
    api::{self, Happening},
    clock::spell,
    directory,
    error::{Error, Result},
    hub::Hub,
    ingest, membership,
    replay::{self, End, Piece},
    report,
};

/// Carries the key of an import, which would end up in proxies' logs if it were in the URL.
const KEY_HEADER: &str = "hindcast-key";
/// The rest of a refused upload is read for this long, so that the client gets to see the answer.
const LINGER: Duration = Duration::from_secs(5);

type Node = State<Arc<Hub>>;
type JsonBody<T> = std::result::Result<Json<T>, JsonRejection>;
type Parameters<T> = std::result::Result<Query<T>, QueryRejection>;

impl From<JsonRejection> for Error {
    fn from(rejection: JsonRejection) -> Self {
        Self::Invalid(rejection.body_text())
    }
}

impl From<QueryRejection> for Error {
    fn from(rejection: QueryRejection) -> Self {
        Self::Invalid(rejection.body_text())
    }
}

pub(super) fn routes() -> Router<Arc<Hub>> {
    Router::new()
        .route("/status", get(async |State(hub): Node| Json(report::status(&hub))))
        .route("/channels", get(async |State(hub): Node| Json(report::channels(&hub).await)))
        .route("/publish", post(publish))
        .route("/import", post(import))
        .route("/join", post(join))
        .route("/channels/{channel}", get(describe))
        .route("/channels/{channel}/slices", get(slices))
        .route("/channels/{channel}/replay", get(replay))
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
async fn whole<T: Send + 'static, F: Future<Output = Result<T>> + Send + 'static>(
    hub: &Arc<Hub>,
    change: impl FnOnce(Arc<Hub>) -> F,
) -> Result<T> {
    let task = hub.tasks.spawn(hub.stop.clone().run_until_cancelled_owned(change(hub.clone())));
    task.await
        .ok()
        .flatten()
        .unwrap_or_else(|| Err(Error::Unavailable("the node is stopping".into())))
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
        let rest = async move { while let Some(Ok(_)) = body.next().await {} };
        hub.spawn(&hub.stop, async { drop(tokio::time::timeout(LINGER, rest).await) });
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

/// Answers with lines of JSON, each followed by as many bytes of MPEG-TS as it says.
async fn replay(
    State(hub): Node,
    Path(channel): Path<String>,
    request: Parameters<api::Replay>,
) -> Result<impl IntoResponse> {
    let (Query(request), channel) = (request?, directory::open(&hub, &channel).await?);
    let moment =
        request.at_ms.map(Moment::At).or(request.ago_ms.map(Moment::Ago)).unwrap_or(Moment::Start);
    let from_ms = replay::locate(&hub, &channel, moment).await?;
    let (now_ms, newest_ms) = {
        let state = channel.state();
        (state.now_ms(), state.recorded().map_or(from_ms, |span| span.end))
    };
    let (end, end_ms) =
        match request.to_ms.or(request.for_ms.map(|length_ms| from_ms.saturating_add(length_ms))) {
            Some(end_ms) if end_ms <= from_ms => {
                return Err(Error::Invalid(format!(
                    "the replay would end at {}, which is not after its start at {}",
                    spell(end_ms),
                    spell(from_ms)
                )));
            }
            Some(end_ms) => (End::At(end_ms), end_ms),
            None if request.follow => (End::Never, newest_ms),
            None => (End::Edge(now_ms), newest_ms),
        };
    let note = |event| stream::iter([Piece::note(event, from_ms, end_ms)]);
    let stop = channel.stop.clone();
    let last = note(Happening::End).filter(move |_| std::future::ready(!stop.is_cancelled()));
    let pieces =
        note(Happening::Start).chain(replay::read(&hub, &channel, from_ms, end)).chain(last);
    let frames = pieces.flat_map(|piece| {
        let line = Bytes::from(format!("{}\n", serde_json::json!(piece.event)));
        stream::iter([line, piece.video].map(Ok::<_, Infallible>))
    });
    Ok(([(header::CONTENT_TYPE, "application/x-hindcast-replay")], Body::from_stream(frames)))
}
