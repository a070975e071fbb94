//! Reads who a request is from, and guards the host name and the API.

use std::{net::IpAddr, sync::Arc};

use axum::{
    extract::{Request, State},
    http::{HeaderMap, HeaderValue, StatusCode, header, uri::Authority},
    middleware::Next,
    response::{IntoResponse, Response},
};

use super::failure;
use crate::{base::error::Error, catalogue::Site};

pub(super) fn text<'a>(request: &'a Request, name: &str) -> Option<&'a str> {
    request.headers().get(name).map(|value| value.to_str().unwrap_or_default())
}

/// Whether a page of another site sent it. A browser's own word on that comes first, as a proxy
/// may have changed the `Host`.
pub(super) fn is_foreign(request: &Request) -> bool {
    let is_own = |origin: &str| {
        origin.split_once("://").is_some_and(|(_, host)| Some(host) == text(request, "host"))
    };
    match text(request, "sec-fetch-site") {
        Some("same-origin") => false,
        Some("none") | None => text(request, "origin").is_some_and(|it| !is_own(it)),
        Some(_) => true,
    }
}

pub(super) fn bearer(request: &Request) -> Option<&str> {
    let (scheme, token) = text(request, "authorization")?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| token.trim())
}

/// Whether its header has any token.
pub(super) fn has_bearer(site: &Site, request: &Request) -> bool {
    bearer(request)
        .is_some_and(|given| site.is_token(given) || is_same(given, &site.endpoint.token))
}

/// The parts of its URL. Each protocol has the token in another.
pub(super) fn words(request: &Request) -> impl Iterator<Item = &str> {
    request.uri().path_and_query().map_or("", |it| it.as_str()).split(['/', '?', '&', '='])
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
    if text(&request, "host")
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
