//! The recordings in the page. Whoever may see closed channels may book, unless a viewer's token says otherwise. Nobody may delete.

use std::sync::Arc;

use axum::{
    Extension, Json, Router,
    extract::{Path, State},
    routing::{delete, get, post},
};
use derive_new::new;

use crate::{
    api,
    base::{error::Result, tasks::Tasks},
    dvr::{Desk, Takes},
    http::{
        JsonBody, Parameters, Routes,
        pass::{Pass, refuse_link},
    },
    membership::{Channels, Directory},
    operate::Joiner,
};

#[derive(new)]
pub(crate) struct BookingRoutes {
    tasks: Tasks,
    channels: Arc<Channels>,
    directory: Arc<Directory>,
    joiner: Arc<Joiner>,
    desk: Arc<Desk>,
    takes: Arc<Takes>,
}

type Handles = State<Arc<BookingRoutes>>;

impl BookingRoutes {
    pub(crate) fn routes(self: Arc<Self>) -> Routes {
        Router::new()
            .route("/page/recordings", get(list).post(book))
            .route("/page/recordings/{id}", delete(cancel))
            .route("/page/recordings/{id}/restore", post(restore))
            .with_state(self)
            .into()
    }
}

#[derive(serde::Deserialize)]
struct Wanted {
    /// Also those that can be restored, for whoever may do that.
    #[serde(default)]
    removed: bool,
}

/// A problem can name a path.
fn without_paths(problem: String) -> String {
    Vec::from_iter(problem.split(' ').map(|it| if it.contains('/') { "…" } else { it })).join(" ")
}

async fn list(
    State(handles): Handles,
    Extension(pass): Extension<Pass>,
    wanted: Parameters<Wanted>,
) -> Result<Json<Vec<api::Recording>>> {
    let (mut channels, has_removed) =
        (handles.channels.joined(), wanted?.removed && pass.check_booking().is_ok());
    channels.retain(|it| pass.check_channel(it).is_ok());
    let all = handles
        .takes
        .list(&channels)
        .await
        .into_iter()
        .filter(|it| has_removed || it.removed_by.is_none());
    Ok(Json(
        all.map(|it| api::Recording { problem: it.problem.map(without_paths), ..it }).collect(),
    ))
}

/// Another site's page cannot send JSON without CORS, which these routes never grant.
async fn book(
    State(handles): Handles,
    Extension(pass): Extension<Pass>,
    request: JsonBody<api::NewRecording>,
) -> Result<Json<api::Recording>> {
    pass.check_booking()?;
    let Json(request) = request?;
    refuse_link(&request.channel)?;
    handles
        .tasks
        .clone()
        .whole(async move {
            let id = pass.open_channel(&handles.directory, &request.channel).await?.id.to_string();
            handles
                .desk
                .book(&handles.joiner.member_of(&id).await?, &request, pass.player(false).may_know)
                .await
                .map(Json)
        })
        .await
}

async fn cancel(
    State(handles): Handles,
    Extension(pass): Extension<Pass>,
    Path(id): Path<String>,
) -> Result<Json<api::Recording>> {
    pass.check_booking()?;
    pass.check_channel(&*handles.desk.channel_of(&id)?)?;
    handles
        .tasks
        .clone()
        .whole(async move { handles.desk.cancel(&id, false).await.map(Json) })
        .await
}

async fn restore(
    State(handles): Handles,
    Extension(pass): Extension<Pass>,
    Path(id): Path<String>,
    json: JsonBody<serde::de::IgnoredAny>,
) -> Result<Json<api::Recording>> {
    pass.check_booking().and(json.map(drop).map_err(Into::into))?;
    pass.check_channel(&*handles.desk.channel_of(&id)?)?;
    handles.tasks.clone().whole(async move { handles.desk.restore(&id).await.map(Json) }).await
}
