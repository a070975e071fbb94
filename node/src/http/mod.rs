//! The HTTP server: playback for players, the page for browsers, and the control API for commands.

mod atom;
mod catalogue;
mod control;
mod description;
mod feeds;
mod grants;
mod guard;
mod items;
mod keeping;
mod lineup;
mod monitoring;
mod on_demand;
mod page;
mod pass;
mod playback;
mod playlists;
mod ppsp;
mod target;
mod viewing;
mod web_seed;

use std::{sync::Arc, time::Duration};

use axum::{
    Json, Router,
    extract::{
        Query, State,
        rejection::{JsonRejection, QueryRejection},
    },
    http::{HeaderValue, StatusCode, header},
    middleware,
    response::{IntoResponse, Response},
    routing::get,
};
pub(crate) use description::LimitsForm;
use hyper::{
    server::conn::http1,
    service::{Service, service_fn},
};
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

/// Where a request comes from.
#[derive(Clone, Copy, Hash)]
struct Client(std::net::IpAddr);

type Routes = utoipa_axum::router::OpenApiRouter<Arc<Hub>>;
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

fn routes(hub: &Arc<Hub>) -> Router {
    let control = control::routes()
        .merge(keeping::routes())
        .merge(viewing::routes())
        .merge(items::routes())
        .merge(catalogue::routes())
        .merge(feeds::routes())
        .merge(ppsp::control())
        .merge(grants::routes())
        .fallback(unknown)
        .layer(middleware::from_fn_with_state(hub.clone(), guard::token));
    let pass = middleware::from_fn_with_state(hub.clone(), pass::check);
    let playback = playback::routes()
        .merge(lineup::routes())
        .merge(on_demand::routes())
        .merge(atom::routes())
        .merge(ppsp::playback())
        .layer(pass.clone())
        .layer(middleware::from_fn(guard::share));
    let own_site = monitoring::guarded().merge(page::routes().into()).layer(pass);
    let (routes, description) = Routes::new()
        .nest("/api/v1", control)
        .merge(playback)
        .merge(own_site)
        .merge(monitoring::probes())
        .merge(ppsp::tracker())
        .merge(web_seed::routes())
        .split_for_parts();
    let description = (
        [(header::CONTENT_TYPE, "application/json")],
        bytes::Bytes::from(description::complete(description)),
    );
    let mut routes =
        routes.route("/api/openapi.json", get(description)).merge(page::files()).fallback(unknown);
    if hub.is_loopback {
        routes = routes.layer(middleware::from_fn_with_state(hub.clone(), guard::host));
    }
    routes.layer(middleware::map_response(guard::headers)).with_state(hub.clone())
}

pub(crate) async fn serve(hub: Arc<Hub>, listener: TcpListener) {
    let routes = routes(&hub);
    let room = Arc::new(Semaphore::new(CONNECTIONS));
    loop {
        let Ok((stream, from)) = listener.accept().await else {
            // Most likely out of file descriptors, until some connection closes.
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let Ok(permit) = room.clone().try_acquire_owned() else { continue };
        let _ = stream.set_nodelay(true);
        let service = TowerToHyperService::new(routes.clone());
        let service = service_fn(move |mut request: hyper::Request<_>| {
            request.extensions_mut().insert(Client(from.ip().to_canonical()));
            service.call(request)
        });
        // `axum::serve` puts no deadline on a request's head, and no bound on connections.
        let connection = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(IDLE)
            .serve_connection(TokioIo::new(stream), service);
        hub.spawn(&hub.stop, async move {
            let _ = connection.await;
            drop(permit);
        });
    }
}

/// A whole body, unless it is too large or too slow.
async fn read_body(body: axum::body::Body, limit: usize) -> Option<bytes::Bytes> {
    tokio::time::timeout(IDLE, axum::body::to_bytes(body, limit)).await.ok()?.ok()
}

async fn unknown() -> Error {
    Error::NotFound(
        "there is nothing at this path; a channel plays at /channels/NAME/index.m3u8".into(),
    )
}

fn failure(status: StatusCode, error: String) -> Response {
    let mut response = (status, Json(api::Failure { error })).into_response();
    if status == StatusCode::UNAUTHORIZED {
        response.headers_mut().insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
    }
    response
}

impl IntoResponse for Error {
    fn into_response(self) -> Response {
        let status = match &self {
            Self::Invalid(_) => StatusCode::BAD_REQUEST,
            Self::NotFound(_) => StatusCode::NOT_FOUND,
            Self::Unauthorised(_) => StatusCode::UNAUTHORIZED,
            Self::Forbidden(_) => StatusCode::FORBIDDEN,
            Self::Conflict(_) => StatusCode::CONFLICT,
            Self::Unavailable(_) => StatusCode::SERVICE_UNAVAILABLE,
            Self::Storage(error) if error.is_full() => StatusCode::INSUFFICIENT_STORAGE,
            Self::Storage(_) => StatusCode::INTERNAL_SERVER_ERROR,
        };
        failure(status, self.to_string())
    }
}
