//! The routes that Prometheus and probes ask.

use axum::{Extension, extract::State, http::header, response::IntoResponse};
use utoipa_axum::routes;

use super::{Node, Routes, pass::Pass};
use crate::error::{Error, Result};

pub(super) fn guarded() -> Routes {
    Routes::new().routes(routes!(metrics))
}

/// These need no token, so they name no channel and no peer.
pub(super) fn probes() -> Routes {
    Routes::new().routes(routes!(healthz)).routes(routes!(readyz))
}

/// Figures for Prometheus
#[utoipa::path(
    get,
    path = "/metrics",
    responses((status = OK, content_type = "application/openmetrics-text")),
)]
async fn metrics(State(hub): Node, Extension(pass): Extension<Pass>) -> Result<impl IntoResponse> {
    pass.check_trust()?;
    let kind = "application/openmetrics-text; version=1.0.0; charset=utf-8";
    Ok(([(header::CONTENT_TYPE, kind)], crate::metrics::render(&hub).await))
}

/// Whether the node works, or should be restarted
#[utoipa::path(get, path = "/healthz", responses((status = OK, content_type = "text/plain")))]
async fn healthz(State(hub): Node) -> Result<&'static str> {
    hub.net.is_running().await.then_some("ok\n").ok_or(Error::Unavailable(
        "the node's network task does not answer; restart the node".into(),
    ))
}

/// Whether it also has its declared channels, and a peer if it is to have any
#[utoipa::path(get, path = "/readyz", responses((status = OK, content_type = "text/plain")))]
async fn readyz(State(hub): Node) -> Result<&'static str> {
    let fault = if !hub.declarations.unmet().is_empty() {
        "a declared channel is not yet joined or published"
    } else if !hub.config.peers.is_empty() && hub.net.peers().connected().is_empty() {
        "no peer is connected"
    } else {
        return healthz(State(hub)).await;
    };
    Err(Error::Unavailable(format!("{fault}; `hindcast doctor` says more")))
}
