//! The HTTP server: playback for players, the page for browsers, and the control API for commands.

mod control;
mod guard;
mod items;
mod lineup;
mod on_demand;
mod page;
mod playback;
mod playlists;
mod target;
mod viewing;

use std::{sync::Arc, time::Duration};

use axum::{
    Json, Router,
    extract::{
        Query, State,
        rejection::{JsonRejection, QueryRejection},
    },
    http::StatusCode,
    middleware,
    response::{IntoResponse, Response},
};
use hyper::server::conn::http1;
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
pub(crate) use playlists::Playlists;
use tokio::{net::TcpListener, sync::Semaphore};

use crate::{api, error::Error, hub::Hub};

const CONNECTIONS: usize = 4096;
/// How long a connection may take to send the head of its next request.
const IDLE: Duration = Duration::from_secs(60);

/// The headers of an endless stream. The second keeps nginx from holding it back.
const STREAM: [(&str, &str); 2] = [("content-type", "video/mp2t"), ("x-accel-buffering", "no")];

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
        Self::Invalid(format!(
            "the URL's query cannot be read: {}",
            crate::error::root_cause(&rejection)
        ))
    }
}

pub(crate) async fn serve(hub: Arc<Hub>, listener: TcpListener) {
    let control = control::routes()
        .merge(viewing::routes())
        .merge(items::routes())
        .fallback(unknown)
        .layer(middleware::from_fn_with_state(hub.clone(), guard::token));
    let playback = playback::routes()
        .merge(lineup::routes())
        .merge(on_demand::routes())
        .layer(middleware::from_fn(guard::share));
    let mut routes = Router::new()
        .nest("/api/v1", control)
        .merge(playback)
        .merge(page::routes())
        .fallback(unknown);
    if hub.is_loopback {
        routes = routes.layer(middleware::from_fn_with_state(hub.clone(), guard::host));
    }
    let routes = routes.layer(middleware::map_response(guard::headers)).with_state(hub.clone());
    let room = Arc::new(Semaphore::new(CONNECTIONS));
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            // Most likely out of file descriptors, until some connection closes.
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let Ok(permit) = room.clone().try_acquire_owned() else { continue };
        let _ = stream.set_nodelay(true);
        // `axum::serve` puts no deadline on a request's head, and no bound on connections.
        let connection = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(IDLE)
            .serve_connection(TokioIo::new(stream), TowerToHyperService::new(routes.clone()));
        hub.spawn(&hub.stop, async move {
            let _ = connection.await;
            drop(permit);
        });
    }
}

async fn unknown() -> Error {
    Error::NotFound(
        "there is nothing at this path; a channel plays at /channels/NAME/index.m3u8".into(),
    )
}

fn failure(status: StatusCode, error: String) -> Response {
    (status, Json(api::Failure { error })).into_response()
}

impl IntoResponse for Error {
    fn into_response(self) -> Response {
        let status = match &self {
            Self::Invalid(_) => StatusCode::BAD_REQUEST,
            Self::NotFound(_) => StatusCode::NOT_FOUND,
            Self::Conflict(_) => StatusCode::CONFLICT,
            Self::Unavailable(_) => StatusCode::SERVICE_UNAVAILABLE,
            Self::Storage(error) if error.is_full() => StatusCode::INSUFFICIENT_STORAGE,
            Self::Storage(_) => StatusCode::INTERNAL_SERVER_ERROR,
        };
        failure(status, self.to_string())
    }
}
