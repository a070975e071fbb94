//! The API with no socket, for a command whose node runs in its own process.

use std::net::Ipv4Addr;

use axum::{
    Router,
    body::{Body, BodyDataStream},
};
use hyper::{HeaderMap, Request, Response, Uri, service::Service};
use hyper_util::service::TowerToHyperService;

use super::Client;

/// Passes video on with no copy. It is for the `hindcast` program, and may change.
#[derive(Clone)]
pub struct Shortcut(pub(crate) Router);

impl Shortcut {
    /// Answers as the node would over HTTP.
    pub async fn get(&self, uri: Uri, headers: HeaderMap) -> Response<BodyDataStream> {
        let mut request = Request::new(Body::empty());
        (*request.uri_mut(), *request.headers_mut()) = (uri, headers);
        request.extensions_mut().insert(Client(Ipv4Addr::LOCALHOST.into()));
        let Ok(response) = TowerToHyperService::new(self.0.clone()).call(request).await;
        response.map(Body::into_data_stream)
    }
}
