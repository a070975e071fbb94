//! Decides what web pages that the operator visits can reach: playback, and nothing else.

use std::{net::IpAddr, sync::Arc};

use axum::{
    extract::{Request, State},
    http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, header, uri::Authority},
    middleware::Next,
    response::{IntoResponse, Response},
};

use super::failure;
use crate::{base::error::Error, catalogue::Site};

fn text<'a>(request: &'a Request, name: &HeaderName) -> Option<&'a str> {
    request.headers().get(name).map(|value| value.to_str().unwrap_or_default())
}

/// Whether a page of another site sent it.
pub(super) fn is_foreign(request: &Request) -> bool {
    let origin =
        text(request, &header::ORIGIN).map(|origin| origin.split_once("://").map(|(_, host)| host));
    origin.is_some_and(|origin| origin.is_none() || origin != text(request, &header::HOST))
}

pub(super) fn bearer(request: &Request) -> Option<&str> {
    let (scheme, token) = text(request, &header::AUTHORIZATION)?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| token.trim())
}

/// BLAKE3 hashes compare in constant time.
pub(super) fn is_same(given: &str, secret: &str) -> bool {
    blake3::hash(given.as_bytes()) == blake3::hash(secret.as_bytes())
}

/// A page can make its own host name resolve to 127.0.0.1, and so become same-origin with the
/// node. Its requests then still carry that name.
pub(super) async fn host(State(site): State<Arc<Site>>, request: Request, next: Next) -> Response {
    let is_known = |host: &str| {
        let host = host.trim_matches(['[', ']']);
        let mut names = site.allowed_hosts.iter().map(String::as_str).chain(["localhost"]);
        host.parse::<IpAddr>().is_ok() || names.any(|name| name.eq_ignore_ascii_case(host))
    };
    if text(&request, &header::HOST)
        .is_none_or(|host| host.parse::<Authority>().is_ok_and(|it| is_known(it.host())))
    {
        return next.run(request).await;
    }
    let error = "this node does not answer to that host name; use its IP address, or start it with --allow-host";
    failure(StatusCode::FORBIDDEN, error.into())
}

/// Only a header carries the token. A page of another origin cannot set one without CORS, which
/// the API never grants; and such a page is refused even if it has the token.
pub(super) async fn token(State(site): State<Arc<Site>>, request: Request, next: Next) -> Response {
    if is_foreign(&request) {
        return failure(
            StatusCode::FORBIDDEN,
            "the API takes no requests from other web pages".into(),
        );
    }
    if bearer(&request).is_some_and(|given| is_same(given, &site.endpoint.token)) {
        return next.run(request).await;
    }
    let error =
        "the token is missing or wrong; it is in the file `token` in the node's data folder";
    Error::Unauthorised(error.into()).into_response()
}

/// Lets players on other sites' pages read a playback route.
pub(super) async fn share(request: Request, next: Next) -> Response {
    let mut response = match *request.method() {
        Method::OPTIONS => {
            (StatusCode::NO_CONTENT, [(header::ACCESS_CONTROL_ALLOW_HEADERS, "*")]).into_response()
        }
        _ => next.run(request).await,
    };
    response
        .headers_mut()
        .insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, HeaderValue::from_static("*"));
    response
}

/// Video and names come from peers, so no browser may take a response for a page.
pub(super) async fn headers(mut response: Response) -> Response {
    let headers = response.headers_mut();
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    // The URL may hold the viewing token.
    headers.insert(header::REFERRER_POLICY, HeaderValue::from_static("no-referrer"));
    headers.entry(header::CACHE_CONTROL).or_insert(HeaderValue::from_static("no-store"));
    response
}

/// The header in which a proxy, or this server itself, says that a request came by HTTPS.
pub(super) const SCHEME: &str = "x-forwarded-proto";

/// The node's URL as the client knows it.
pub(super) fn base(site: &Site, headers: &HeaderMap) -> String {
    let text = |name| headers.get(name).and_then(|value| value.to_str().ok());
    let is_plain = |host: &&str| host.parse::<Authority>().is_ok() && !host.contains([',', '@']);
    let scheme = if text(SCHEME) == Some("https") { "https" } else { "http" };
    text("host")
        .filter(is_plain)
        .map_or(site.endpoint.url.clone(), |host| format!("{scheme}://{host}"))
}
