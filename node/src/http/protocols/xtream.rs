//! Xtream Codes, for IPTV apps. Any user name goes, and the password is the viewing token. Its times
//! are in UTC on every node.

use std::{collections::BTreeMap, sync::Arc};

use axum::{
    Json,
    extract::{MatchedPath, Path, Request, State},
    http::{StatusCode, header, request::Parts},
    middleware::Next,
    response::{IntoResponse, Redirect, Response},
};
use bytes::Bytes;
use data_encoding::BASE64;
use hindcast_proto::{
    basics::{
        id::{ChannelId, Hash},
        units::timestamp,
    },
    formats::timeshift::Target,
    records::lineup::stream_id,
};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Value, json};
use utoipa_axum::{router::OpenApiRouter, routes};

use super::television::{Television, Visit};
use crate::{
    base::{
        clock::system_ms,
        error::{Error, Result},
    },
    catalogue::Site,
    http::{Routes, playback::entry},
    operate::Tuned,
};

const DAY_MS: u64 = 86_400_000;
const SHORT_GUIDE: usize = 4;

type Handles = State<Arc<Television>>;

impl Television {
    pub(crate) fn xtream(self: Arc<Self>) -> Routes {
        let lists = OpenApiRouter::new()
            .routes(routes!(player_api, posted_player_api))
            .routes(routes!(list))
            .routes(routes!(guide));
        lists
            .routes(routes!(live))
            .routes(routes!(catch_up))
            .routes(routes!(catch_up_by_query))
            .with_state(self)
    }
}

/// The fields of a query, and of a form that some apps post instead.
struct Fields(BTreeMap<String, String>);

impl Fields {
    fn of(request: &Parts, form: &[u8]) -> Self {
        let query = request.uri.query().unwrap_or_default().as_bytes();
        Self(
            url::form_urlencoded::parse(query)
                .chain(url::form_urlencoded::parse(form))
                .take(64)
                .map(|(name, value)| (name.into(), value.into()))
                .collect(),
        )
    }

    fn get(&self, name: &str) -> &str {
        self.0.get(name).map_or("", String::as_str)
    }
}

fn spell(time_ms: u64) -> String {
    timestamp(time_ms).strftime("%Y-%m-%d %H:%M:%S").to_string()
}

/// The id and the name of a channel's group.
fn category(tuned: &Tuned) -> (String, &str) {
    let name = Some(&*tuned.station.group).filter(|it| !it.is_empty()).unwrap_or("Channels");
    (stream_id(&ChannelId(Hash::of(name.as_bytes()).0)).to_string(), name)
}

fn days(tuned: &Tuned) -> u64 {
    tuned.window_ms().div_ceil(DAY_MS)
}

/// The channel of a name such as `123.ts`.
fn find(visit: &Visit<'_>, name: &str) -> Result<Tuned> {
    let id = name.split('.').next().and_then(|it| it.parse().ok());
    visit.find(|it| Some(stream_id(&it.id)) == id)
}

fn account(visit: &Visit<'_>, fields: &Fields) -> Value {
    let (url, now_ms) = (url::Url::parse(&visit.base).ok(), system_ms());
    let port = url.as_ref().and_then(url::Url::port_or_known_default).map(|it| it.to_string());
    json!({
        "user_info": {
            "username": fields.get("username"), "password": fields.get("password"), "message": "", "auth": 1, "status": "Active",
            "exp_date": null, "is_trial": "0", "active_cons": "0", "created_at": "0", "max_connections": "100",
            "allowed_output_formats": ["m3u8", "ts"],
        },
        "server_info": {
            "url": url.as_ref().and_then(url::Url::host_str), "port": port, "https_port": port, "rtmp_port": "",
            "server_protocol": url.as_ref().map(url::Url::scheme), "timezone": "UTC", "timestamp_now": now_ms / 1000, "time_now": spell(now_ms),
        },
    })
}

fn stream(number: usize, tuned: &Tuned) -> Value {
    let (station, (category, _)) = (&tuned.station, category(tuned));
    json!({
        "num": number, "name": station.title,
        "stream_type": if station.is_radio { "radio_streams" } else { "live" }, "stream_id": stream_id(&tuned.id),
        "stream_icon": station.logo, "epg_channel_id": station.guide_id, "added": "0", "category_id": category, "custom_sid": "",
        "tv_archive": 1, "direct_source": "", "tv_archive_duration": days(tuned),
    })
}

/// With `most`, so many programmes from the present on.
async fn listings(visit: &Visit<'_>, name: &str, most: Option<usize>) -> Result<Value> {
    let (tuned, mut programmes) = visit.programmes(find(visit, name)?).await;
    let (now_ms, recorded) = tuned.times();
    let recorded = recorded.unwrap_or_default();
    programmes.retain(|it| most.is_none() || it.end_ms > now_ms);
    let listing = |it: &crate::api::Programme| {
        let has_archive =
            it.end_ms <= now_ms && it.end_ms > recorded.start && it.start_ms < recorded.end;
        json!({
            "id": (it.start_ms / 1000).to_string(), "epg_id": stream_id(&tuned.id).to_string(), "channel_id": tuned.station.guide_id,
            "title": BASE64.encode(it.title.as_bytes()), "description": BASE64.encode(it.description.as_bytes()), "lang": "",
            "start": spell(it.start_ms), "end": spell(it.end_ms),
            "start_timestamp": (it.start_ms / 1000).to_string(), "stop_timestamp": (it.end_ms / 1000).to_string(),
            "now_playing": u8::from((it.start_ms..it.end_ms).contains(&now_ms)), "has_archive": u8::from(has_archive),
        })
    };
    Ok(
        json!({ "epg_listings": programmes.iter().take(most.unwrap_or(usize::MAX)).map(listing).collect::<Vec<_>>() }),
    )
}

async fn answer(television: &Television, request: &Parts, fields: &Fields) -> Result<Response> {
    let visit = match television.admit(fields.get("password"), request) {
        Ok(visit) => visit,
        Err(error) => {
            return Ok((
                StatusCode::UNAUTHORIZED,
                Json(json!({ "user_info": { "auth": 0 }, "error": error.to_string() })),
            )
                .into_response());
        }
    };
    let value = match fields.get("action") {
        "" | "get_account_info" => account(&visit, fields),
        "get_live_categories" => {
            let (all, mut seen) = (visit.stations(), std::collections::BTreeSet::new());
            let categories = all.iter().map(category).filter(|(id, _)| seen.insert(id.clone()));
            categories.map(|(id, name)| json!({ "category_id": id, "category_name": name, "parent_id": 0 })).collect()
        }
        "get_live_streams" => {
            let is_asked = |(_, it): &(usize, &Tuned)| {
                ["", "0", "*", &category(it).0].contains(&fields.get("category_id"))
            };
            // Its numbers are whole, so a list with one like 7.1 is counted through.
            let all = visit.stations();
            let is_whole = all.iter().all(|it| it.station.number.1.is_none());
            let numbered = |(place, it): (usize, &Tuned)| {
                stream(if is_whole { it.station.number.0 as usize } else { place }, it)
            };
            (1..).zip(&all).filter(is_asked).map(numbered).collect()
        }
        "get_short_epg" => {
            listings(
                &visit,
                fields.get("stream_id"),
                Some(fields.get("limit").parse().unwrap_or(SHORT_GUIDE)),
            )
            .await?
        }
        "get_simple_data_table" | "get_simple_date_table" => {
            listings(&visit, fields.get("stream_id"), None).await?
        }
        // There are no films or series.
        _ => json!([]),
    };
    Ok(Json(value).into_response())
}

/// Xtream Codes: the account, the channels and their programmes
///
/// `action` is none, `get_live_categories`, `get_live_streams`, `get_short_epg` or `get_simple_data_table`.
#[utoipa::path(
    get,
    path = "/player_api.php",
    params(("password" = String, Query, description = "The viewing token"), ("action" = Option<String>, Query), ("stream_id" = Option<u32>, Query), ("category_id" = Option<String>, Query), ("limit" = Option<u32>, Query)),
    responses((status = OK, content_type = "application/json")),
)]
async fn player_api(State(television): Handles, request: Parts) -> Result<Response> {
    answer(&television, &request, &Fields::of(&request, &[])).await
}

/// The same, with the fields in a form
#[utoipa::path(post, path = "/player_api.php", request_body(content_type = "application/x-www-form-urlencoded"), responses((status = OK, content_type = "application/json")))]
async fn posted_player_api(
    State(television): Handles,
    request: Parts,
    form: Bytes,
) -> Result<Response> {
    answer(&television, &request, &Fields::of(&request, &form)).await
}

/// Xtream Codes: the channels as M3U
#[utoipa::path(
    get,
    path = "/get.php",
    params(("password" = String, Query, description = "The viewing token"), ("output" = Option<String>, Query, description = "`ts` or `m3u8`")),
    responses((status = OK, content_type = "audio/x-mpegurl")),
    operation_id = "xtream_list",
)]
async fn list(State(television): Handles, request: Parts) -> Result<Response> {
    let fields = Fields::of(&request, &[]);
    let (token, visit) =
        (fields.get("password"), television.admit(fields.get("password"), &request)?);
    let user =
        Some(fields.get("username")).filter(|it| !it.is_empty() && it.len() <= 64).unwrap_or("any");
    let (base, user) = (&visit.base, utf8_percent_encode(user, NON_ALPHANUMERIC));
    let kind = if ["m3u8", "hls"].contains(&fields.get("output")) { "m3u8" } else { "ts" };
    let mut text =
        format!("#EXTM3U x-tvg-url=\"{base}/xmltv.php?username={user}&password={token}\"\n");
    for it in visit.stations() {
        // Kodi's own `xc` kind spells the start in the TV's zone, which the node cannot know. And
        // with a length in the URL, Kodi does not rewind live video by less than a minute.
        let id = stream_id(&it.id);
        let catchup = format!(
            "catchup=\"default\" catchup-days=\"{}\" catchup-source=\"{base}/timeshift/{user}/{token}/0/{{utc}}/{id}.ts\"",
            days(&it)
        );
        text += &entry(&it.station, &catchup, &format!("{base}/live/{user}/{token}/{id}.{kind}"));
    }
    Ok(([(header::CONTENT_TYPE, "audio/x-mpegurl; charset=utf-8")], text).into_response())
}

/// Xtream Codes: the guide as XMLTV
#[utoipa::path(
    get,
    path = "/xmltv.php",
    params(("password" = String, Query, description = "The viewing token")),
    responses((status = OK, content_type = "application/xml")),
    operation_id = "xtream_guide",
)]
async fn guide(State(television): Handles, request: Parts) -> Result<Response> {
    Ok(television.admit(Fields::of(&request, &[]).get("password"), &request)?.guide().await)
}

/// A playlist is the channel's own, as its segments lie beside that.
async fn play(visit: &Visit<'_>, name: &str, target: Option<Target>) -> Result<Response> {
    let tuned = find(visit, name)?;
    let target = target.ok_or(Error::Invalid(
        "catch-up takes whole minutes, and a start like 2026-12-21:20-15 in UTC".into(),
    ))?;
    let file = match target {
        _ if !name.ends_with(".m3u8") => return visit.stream(&tuned, target).await,
        Target::From(from_ms, Some(end_ms)) => {
            format!("archive-{}-{}", from_ms / 1000, (end_ms - from_ms) / 1000)
        }
        Target::From(from_ms, None) => format!("timeshift_abs-{}", from_ms / 1000),
        _ => "live".into(),
    };
    Ok(Redirect::temporary(&format!(
        "/channels/{}/{file}.m3u8{}",
        tuned.id,
        visit.pass.suffix('?')
    ))
    .into_response())
}

/// Xtream Codes: a live channel
#[utoipa::path(
    get,
    path = "/live/{user}/{password}/{file}",
    params(("user" = String, Path), ("password" = String, Path, description = "The viewing token"), ("file" = String, Path, description = "Its `stream_id`, and `.ts` or `.m3u8`")),
    responses((status = OK, content_type = "video/mp2t")),
    operation_id = "xtream_live",
)]
async fn live(
    State(television): Handles,
    Path((_, token, file)): Path<(String, String, String)>,
    request: Parts,
) -> Result<Response> {
    play(&television.admit(&token, &request)?, &file, Some(Target::Live)).await
}

/// Some apps leave `/live` out. The user's name may be that of any route, so the token shows what is meant.
/// A path that no route takes goes there too, and is told that its token is wrong.
pub(in crate::http) async fn short_xtream(
    State(site): State<Arc<Site>>,
    request: Request,
    next: Next,
) -> Response {
    let target = |path: &str| {
        let [_, _, token, file] = path.splitn(5, '/').collect::<Vec<_>>()[..] else { return None };
        let id = file.strip_suffix(".ts").or(file.strip_suffix(".m3u8")).unwrap_or(file);
        id.parse::<u32>().ok().map(|_| (site.is_token(token), format!("/live/any/{token}/{file}")))
    };
    match target(request.uri().path()) {
        Some((has_token, url))
            if has_token || request.extensions().get::<MatchedPath>().is_none() =>
        {
            Redirect::temporary(&url).into_response()
        }
        _ => next.run(request).await,
    }
}

/// Xtream Codes: catch-up
#[utoipa::path(
    get,
    path = "/timeshift/{user}/{password}/{minutes}/{start}/{file}",
    params(("user" = String, Path), ("password" = String, Path, description = "The viewing token"), ("minutes" = String, Path), ("start" = String, Path, description = "`2026-12-21:20-15` in UTC, or Unix seconds"), ("file" = String, Path, description = "Its `stream_id`, and `.ts` or `.m3u8`")),
    responses((status = OK, content_type = "video/mp2t")),
)]
async fn catch_up(
    State(television): Handles,
    Path((_, token, minutes, start, file)): Path<(String, String, String, String, String)>,
    request: Parts,
) -> Result<Response> {
    play(&television.admit(&token, &request)?, &file, Target::catch_up(&minutes, &start)).await
}

/// The same, with the fields in the query
#[utoipa::path(
    get,
    path = "/streaming/timeshift.php",
    params(("password" = String, Query, description = "The viewing token"), ("stream" = String, Query), ("start" = String, Query), ("duration" = String, Query, description = "In minutes")),
    responses((status = OK, content_type = "video/mp2t")),
)]
async fn catch_up_by_query(State(television): Handles, request: Parts) -> Result<Response> {
    let fields = Fields::of(&request, &[]);
    play(
        &television.admit(fields.get("password"), &request)?,
        fields.get("stream"),
        Target::catch_up(fields.get("duration"), fields.get("start")),
    )
    .await
}
