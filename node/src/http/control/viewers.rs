//! The routes for viewers' tokens.

use std::sync::Arc;

use axum::{
    Json,
    extract::{Path, State},
};
use derive_new::new;
use utoipa_axum::{router::OpenApiRouter, routes};

use crate::{
    api,
    base::{error::Result, tasks::Tasks},
    http::{JsonBody, Routes},
    operate::ViewerDesk,
};

#[derive(new)]
pub(crate) struct ViewerRoutes {
    tasks: Tasks,
    desk: Arc<ViewerDesk>,
}

type Handles = State<Arc<ViewerRoutes>>;

impl ViewerRoutes {
    pub(crate) fn routes(self: Arc<Self>) -> Routes {
        OpenApiRouter::new()
            .routes(routes!(viewers, add_viewer))
            .routes(routes!(remove_viewer))
            .with_state(self)
    }
}

/// The viewers of the network
#[utoipa::path(get, path = "/viewers", responses((status = OK, body = Vec<api::Viewer>)))]
async fn viewers(State(handles): Handles) -> Json<Vec<api::Viewer>> {
    Json(handles.desk.list())
}

/// Make a viewing token for one person
#[utoipa::path(post, path = "/viewers", request_body = api::Viewer, responses((status = OK, body = api::Viewer)))]
async fn add_viewer(
    State(handles): Handles,
    request: JsonBody<api::Viewer>,
) -> Result<Json<api::Viewer>> {
    let (Json(request), desk) = (request?, handles.desk.clone());
    handles.tasks.whole(async move { desk.add(&request).await.map(Json) }).await
}

/// End a viewer's token and its streams, on every node
#[utoipa::path(delete, path = "/viewers/{viewer}", params(("viewer" = String, Path, description = "A name or an id")), responses((status = OK, body = api::Viewer)))]
async fn remove_viewer(
    State(handles): Handles,
    Path(name): Path<String>,
) -> Result<Json<api::Viewer>> {
    let desk = handles.desk.clone();
    handles.tasks.whole(async move { desk.remove(&name).await.map(Json) }).await
}
