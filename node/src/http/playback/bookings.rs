//! The recordings in the page. Whoever may see closed channels may book, unless a viewer's token says otherwise. Nobody may delete.

use std::sync::Arc;

use axum::{
    Extension, Json, Router,
    extract::{Path, State},
    routing::{delete, get},
};
use derive_new::new;

use crate::{
    api,
    base::{error::Result, tasks::Tasks},
    dvr::{Desk, Takes},
    http::{
        JsonBody, Routes,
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
            .with_state(self)
            .into()
    }
}

async fn list(
    State(handles): Handles,
    Extension(pass): Extension<Pass>,
) -> Json<Vec<api::Recording>> {
    let mut channels = handles.channels.joined();
    channels.retain(|it| pass.check_channel(it).is_ok());
    // A problem can name a path.
    Json(
        handles
            .takes
            .list(&channels)
            .await
            .into_iter()
            .filter(|it| it.removed_by.is_none())
            .map(|it| api::Recording { problem: None, ..it })
            .collect(),
    )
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
