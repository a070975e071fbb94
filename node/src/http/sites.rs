//! Keeps every route from the pages of other sites, unless they have a token or an allowed origin.
//!
//! A request that shows itself to be another site's is refused. Not all do: browsers send no
//! `Sec-Fetch-Site` to a plain HTTP address, and a cache may answer in the node's place. So each
//! answer also tells the browser who may have it.
//!
//! Any program can forge these headers, so they only ever take away. What a request may play is
//! decided in `pass`, which does not look at them.

use std::sync::Arc;

use axum::{
    extract::{Request, State},
    http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, header},
    middleware::Next,
    response::{IntoResponse, Response},
};
use hindcast_proto::formats::web_origin::{self, ANY};

use super::{
    API, failure,
    guard::{self, text},
};
use crate::catalogue::Site;

const RESOURCE_POLICY: HeaderName = HeaderName::from_static("cross-origin-resource-policy");
const REFUSAL: &str = "another site's page needs the viewing token; add ?token=TOKEN to the URL, \
    or start the node with --allow-origin";

/// Which other sites may have an answer.
#[derive(PartialEq)]
enum Sharing {
    None,
    /// Those with a token, or all.
    Any,
    /// The allowed origin that has asked by CORS.
    Origin(String),
    /// The allowed origin that has it in an `<img>`, a `<video>` or a frame. These send no `Origin`.
    Referrer,
}

fn sharing(site: &Site, request: &Request, has_token: bool) -> Sharing {
    let is_allowed = |origin: &str| site.allowed_origins.iter().any(|it| it == origin);
    let referrer = || text(request, "referer").and_then(web_origin::of_page);
    match text(request, "origin") {
        _ if request.uri().path().starts_with(API) => Sharing::None,
        _ if has_token || is_allowed(ANY) => Sharing::Any,
        Some(origin) if is_allowed(origin) => Sharing::Origin(origin.into()),
        None if referrer().is_some_and(|it| is_allowed(&it)) => Sharing::Referrer,
        _ => Sharing::None,
    }
}

/// A browser asks before it sends a token in a header, and does not show the token yet. The answer
/// is the same for every path, and lets the page do no more than send that request.
fn preflight(request: &Request, sharing: &Sharing) -> Option<Response> {
    let method = text(request, "access-control-request-method")?;
    let names = text(request, "access-control-request-headers").unwrap_or_default();
    let brings_token = names.split(',').any(|it| it.trim().eq_ignore_ascii_case("authorization"));
    let is_granted = request.method() == Method::OPTIONS
        && matches!(method, "GET" | "HEAD")
        && !request.uri().path().starts_with(API)
        && (brings_token || *sharing != Sharing::None);
    let head = [
        (header::ACCESS_CONTROL_ALLOW_ORIGIN, ANY),
        (header::ACCESS_CONTROL_ALLOW_HEADERS, "authorization, *"),
        (header::ACCESS_CONTROL_MAX_AGE, "3600"),
    ];
    is_granted.then(|| (StatusCode::NO_CONTENT, head).into_response())
}

fn add(headers: &mut HeaderMap, name: HeaderName, value: &str) {
    if let Ok(value) = HeaderValue::from_str(value) {
        headers.append(name, value);
    }
}

/// Tells browsers and caches who may have an answer.
fn label(headers: &mut HeaderMap, site: &Site, sharing: &Sharing, has_token: bool) {
    match sharing {
        Sharing::Any => add(headers, header::ACCESS_CONTROL_ALLOW_ORIGIN, ANY),
        Sharing::Origin(origin) => add(headers, header::ACCESS_CONTROL_ALLOW_ORIGIN, origin),
        Sharing::None | Sharing::Referrer => {}
    }
    let may_embed = matches!(sharing, Sharing::Any | Sharing::Referrer);
    add(headers, RESOURCE_POLICY, if may_embed { "cross-origin" } else { "same-origin" });
    let named: Vec<&str> =
        site.allowed_origins.iter().map(String::as_str).filter(|it| *it != ANY).collect();
    if *sharing != Sharing::Any {
        let policy = [&["frame-ancestors 'self'"], &named[..]].concat().join(" ");
        add(headers, header::CONTENT_SECURITY_POLICY, &policy);
        // For browsers that do not know that policy. The others ignore this.
        add(headers, header::X_FRAME_OPTIONS, "SAMEORIGIN");
    }

    // In one line, as some caches read only one.
    let own = headers.remove(header::VARY);
    let vary: Vec<&str> = (own.iter().filter_map(|it| it.to_str().ok()))
        .chain(["Origin, Authorization, Sec-Fetch-Site"])
        .chain(named.first().map(|_| "Referer"))
        .collect();
    add(headers, header::VARY, &vary.join(", "));
    // A shared cache may heed neither `Vary` nor the token in a URL.
    if (has_token || *sharing == Sharing::Referrer)
        && let Some(control) = headers.remove(header::CACHE_CONTROL)
    {
        let private = control.to_str().unwrap_or("no-store").replace("public", "private");
        add(headers, header::CACHE_CONTROL, &private);
    }
}

pub(super) async fn check(State(site): State<Arc<Site>>, request: Request, next: Next) -> Response {
    let has_token =
        guard::has_bearer(&site, &request) || guard::words(&request).any(|it| site.is_token(it));
    let sharing = sharing(&site, &request, has_token);
    if let Some(answer) = preflight(&request, &sharing) {
        return answer;
    }
    // An allowed site plays, and changes nothing. A link on any site may lead the user here.
    let may_read = sharing != Sharing::None || text(&request, "sec-fetch-dest") == Some("document");
    let is_reading = matches!(*request.method(), Method::GET | Method::HEAD);
    let mut response = match has_token || may_read && is_reading || !guard::is_foreign(&request) {
        true => next.run(request).await,
        false => failure(StatusCode::FORBIDDEN, REFUSAL.into()),
    };
    label(response.headers_mut(), &site, &sharing, has_token);
    response
}
