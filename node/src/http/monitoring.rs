//! The routes that Prometheus and probes ask.

use std::sync::Arc;

use axum::{Extension, extract::State, http::header, response::IntoResponse};
use derive_new::new;
use hindcast_storage::Store;
use libp2p::Multiaddr;
use utoipa_axum::{router::OpenApiRouter, routes};

use super::{Routes, pass::Pass};
use crate::{
    base::{
        disk::Disk,
        error::{Error, Result},
        opening::Opening,
    },
    net::Net,
    operate::{Declarations, Metrics},
};

#[derive(new)]
pub(crate) struct MonitoringRoutes {
    net: Net,
    seeds: Vec<Multiaddr>,
    opening: Arc<Opening>,
    disk: Arc<Disk>,
    store: Arc<Store>,
    declarations: Arc<Declarations>,
    metrics: Arc<Metrics>,
}

type Handles = State<Arc<MonitoringRoutes>>;

impl MonitoringRoutes {
    pub(crate) fn guarded(self: Arc<Self>) -> Routes {
        OpenApiRouter::new().routes(routes!(metrics)).with_state(self)
    }

    /// These need no token, so they name no channel and no peer.
    pub(crate) fn probes(self: Arc<Self>) -> Routes {
        OpenApiRouter::new().routes(routes!(healthz)).routes(routes!(readyz)).with_state(self)
    }
}

/// Figures for Prometheus
#[utoipa::path(
    get,
    path = "/metrics",
    responses((status = OK, content_type = "application/openmetrics-text")),
)]
async fn metrics(
    State(handles): Handles,
    Extension(pass): Extension<Pass>,
) -> Result<impl IntoResponse> {
    pass.check_trust()?;
    let kind = "application/openmetrics-text; version=1.0.0; charset=utf-8";
    Ok(([(header::CONTENT_TYPE, kind)], handles.metrics.render().await))
}

/// Whether the node and its disk work
#[utoipa::path(get, path = "/healthz", responses((status = OK, content_type = "text/plain")))]
async fn healthz(State(handles): Handles) -> Result<&'static str> {
    if handles.disk.examine().await.is_some() || handles.store.disks().have_all_failed() {
        return Err(Error::Unavailable(
            "the node's disk has failed; `hindcast status` says how".into(),
        ));
    }
    handles.net.is_running().await.then_some("ok\n").ok_or(Error::Unavailable(
        "the node's network task does not answer; restart the node".into(),
    ))
}

/// Whether it also has its declared channels, and a peer if it is to have any
#[utoipa::path(get, path = "/readyz", responses((status = OK, content_type = "text/plain")))]
async fn readyz(State(handles): Handles) -> Result<&'static str> {
    let fault = if handles.opening.warning().is_some() {
        "the node is opening its data folder"
    } else if !handles.declarations.unmet().is_empty() {
        "a declared channel is not yet joined or published"
    } else if !handles.seeds.is_empty() && handles.net.peers().connected().is_empty() {
        "no peer is connected"
    } else {
        return healthz(State(handles)).await;
    };
    Err(Error::Unavailable(format!("{fault}; `hindcast doctor` says more")))
}
