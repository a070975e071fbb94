//! The HTTP server: playback for players, the page for browsers, and the control API for commands.

mod body;
mod control;
mod description;
mod guard;
mod monitoring;
mod pass;
mod playback;
mod protocols;
mod ranges;
mod shortcut;
mod sites;
mod starting;
mod tls;

use std::{sync::Arc, time::Duration};

use axum::{
    Json, Router,
    extract::{
        Query,
        rejection::{JsonRejection, QueryRejection},
    },
    http::{HeaderValue, StatusCode, header},
    middleware,
    response::{IntoResponse, Response},
    routing::get,
};
pub(crate) use control::{
    CatalogueRoutes, ChannelRoutes, GrantRoutes, GuideRoutes, ItemRoutes, KeepingRoutes,
    ListRoutes, LogbookRoutes, NodeRoutes, OrderRoutes, RecordingRoutes, SourceRoutes,
    SubscriptionRoutes, ViewerRoutes, ViewingRoutes,
};
use hyper::{
    server::conn::http1,
    service::{Service, service_fn},
};
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
pub(crate) use monitoring::MonitoringRoutes;
pub(crate) use playback::{
    BookingRoutes, BrowserRoutes, EdgeRoutes, LineupRoutes, OnDemandRoutes, PageRoutes, Playlists,
    TimeshiftRoutes,
};
pub(crate) use protocols::{AtomRoutes, PpspRoutes, Television, WebSeedRoutes};
use serde::Deserialize;
pub use shortcut::Shortcut;
pub(crate) use tls::Tls;
use tokio::{net::TcpListener, sync::Semaphore};
use utoipa_axum::router::OpenApiRouter;

use crate::{
    api,
    base::{
        dial::Stream,
        error::{self, Error},
        opening::Opening,
        tasks::Tasks,
    },
    catalogue::Site,
};

/// Where the control API is.
const API: &str = "/api/v1";
const CONNECTIONS: usize = 4096;
/// How long a connection may take to send the head of its next request.
const IDLE: Duration = Duration::from_secs(60);

/// The headers of an endless stream. The second keeps nginx from holding it back.
const STREAM: [(&str, &str); 2] = [("content-type", "video/mp2t"), ("x-accel-buffering", "no")];

/// Where a request comes from.
#[derive(Clone, Copy, Hash)]
struct Client(std::net::IpAddr);

pub(crate) type Routes = OpenApiRouter;
type JsonBody<T> = std::result::Result<Json<T>, JsonRejection>;
type Parameters<T> = std::result::Result<Query<T>, QueryRejection>;

impl From<JsonRejection> for Error {
    fn from(rejection: JsonRejection) -> Self {
        Self::Invalid(rejection.body_text())
    }
}

impl From<QueryRejection> for Error {
    fn from(rejection: QueryRejection) -> Self {
        Self::Invalid(format!("the URL's query cannot be read: {}", error::root_cause(&rejection)))
    }
}

/// The routes, by who may use them.
pub(crate) struct Audiences {
    /// Under `/api/v1`, for those who have the API token.
    pub control: Vec<Routes>,
    /// For players, the page and monitors.
    pub playback: Vec<Routes>,
    /// These need no token, or check one of their own.
    pub open: Vec<Routes>,
}

pub(crate) fn routes(site: &Arc<Site>, opening: Arc<Opening>, audiences: Audiences) -> Router {
    let merge = |all: Vec<Routes>| all.into_iter().fold(Routes::new(), Routes::merge);
    let token = middleware::from_fn_with_state(site.clone(), guard::token);
    let pass = middleware::from_fn_with_state(site.clone(), pass::check);
    let (routes, description) = Routes::new()
        .nest(API, merge(audiences.control).fallback(unknown).layer(token))
        .merge(
            merge(audiences.playback)
                .layer(pass)
                .layer(middleware::from_fn(playback::ask_for_token)),
        )
        .merge(merge(audiences.open))
        .split_for_parts();
    let description = (
        [(header::CONTENT_TYPE, "application/json")],
        bytes::Bytes::from(description::complete(description)),
    );
    let mut routes = routes
        .layer(middleware::from_fn_with_state(opening, starting::wait))
        .route("/api/openapi.json", get(description))
        .merge(playback::files())
        .fallback(unknown)
        .layer(middleware::from_fn_with_state(site.clone(), protocols::short_xtream))
        .layer(middleware::from_fn_with_state(site.clone(), pass::end_with_viewer));
    if site.is_loopback {
        routes = routes.layer(middleware::from_fn_with_state(site.clone(), guard::host));
    }
    routes
        .layer(middleware::from_fn_with_state(site.clone(), sites::check))
        .layer(middleware::map_response(guard::headers))
}

pub(crate) async fn serve(
    routes: Router,
    (listener, tls): (TcpListener, Option<Arc<Tls>>),
    tasks: Tasks,
) {
    let room = Arc::new(Semaphore::new(CONNECTIONS));
    loop {
        let Ok((stream, from)) = listener.accept().await else {
            // Most likely out of file descriptors, until some connection closes.
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let Ok(permit) = room.clone().try_acquire_owned() else { continue };
        let _ = stream.set_nodelay(true);
        let (service, tls) = (TowerToHyperService::new(routes.clone()), tls.clone());
        tasks.spawn(async move {
            let greeted = match tls {
                Some(tls) => tls.greet(stream).await,
                None => Some((Box::new(stream) as Stream, false)),
            };
            let Some((stream, is_secure)) = greeted else { return };
            let service = service_fn(move |mut request: hyper::Request<_>| {
                request.extensions_mut().insert(Client(from.ip().to_canonical()));
                if is_secure {
                    request.headers_mut().insert(guard::SCHEME, HeaderValue::from_static("https"));
                }
                service.call(request)
            });
            // `axum::serve` puts no deadline on a request's head, and no bound on connections.
            let connection = http1::Builder::new()
                .timer(TokioTimer::new())
                .header_read_timeout(IDLE)
                .serve_connection(TokioIo::new(stream), service);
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

#[derive(Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct Words {
    /// Words that an item's metadata must all have.
    #[serde(default)]
    pub search: String,
}
