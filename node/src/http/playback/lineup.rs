//! The list of channels and their guide, as IPTV clients load them.

use std::sync::Arc;

use axum::{
    Extension,
    extract::{Query, State},
    http::{HeaderMap, header},
    response::{IntoResponse, Response},
};
use derive_new::new;
use hindcast_proto::{
    formats::xmltv::{Listed, write_listings},
    records::lineup::Station,
};
use serde::Deserialize;
use utoipa_axum::{router::OpenApiRouter, routes};

use crate::{
    base::{error::Result, tasks::blocking},
    catalogue::Site,
    http::{Parameters, Routes, guard::base, pass::Pass},
    membership::Channels,
    operate::{ChannelReport, Tuned, stations},
};

const DAY_MS: u64 = 86_400_000;

#[derive(new)]
pub(crate) struct LineupRoutes {
    channels: Arc<Channels>,
    site: Arc<Site>,
    channel_report: Arc<ChannelReport>,
}

type Handles = State<Arc<LineupRoutes>>;

impl LineupRoutes {
    pub(crate) fn routes(self: Arc<Self>) -> Routes {
        OpenApiRouter::new().routes(routes!(playlist)).routes(routes!(guide)).with_state(self)
    }
}

#[derive(Deserialize)]
struct Choice {
    /// The id of the only channel to list.
    channel: Option<String>,
}

/// All channels, with catch-up attributes
#[utoipa::path(
    get,
    path = "/playlist.m3u",
    params(("channel" = Option<String>, Query, description = "The id of the only one to list")),
    responses((status = OK, content_type = "audio/x-mpegurl")),
    operation_id = "lineup_playlist",
)]
async fn playlist(
    State(handles): Handles,
    Extension(pass): Extension<Pass>,
    headers: HeaderMap,
    choice: Parameters<Choice>,
) -> Result<impl IntoResponse> {
    let (Query(choice), base) = (choice?, base(&handles.site, &headers));
    let token = pass.suffix('?');
    let mut text = format!("#EXTM3U x-tvg-url=\"{base}/guide.xml{token}\"\n");
    let mut all = handles.channel_report.shown();
    all.retain(|it| {
        pass.may_list(it) && choice.channel.as_ref().is_none_or(|only| *only == it.id.to_string())
    });
    for it in &all {
        let unlisted =
            Station { title: it.name().into(), guide_id: it.id.to_string(), ..Station::default() };
        let catchup =
            format!("catchup=\"flussonic\" catchup-days=\"{}\"", it.window_ms().div_ceil(DAY_MS));
        text += &entry(
            if it.is_listed { &it.station } else { &unlisted },
            &catchup,
            &format!("{base}/channels/{}/mpegts{token}", it.id),
        );
    }
    let head = [
        (header::CONTENT_TYPE, "audio/x-mpegurl; charset=utf-8"),
        // It is made of request headers, which a shared cache may not tell apart.
        (header::CACHE_CONTROL, "private, max-age=10"),
    ];
    Ok((head, text))
}

/// Their programmes, as XMLTV
#[utoipa::path(
    get,
    path = "/guide.xml",
    responses((status = OK, content_type = "application/xml")),
    operation_id = "lineup_guide",
)]
async fn guide(State(handles): Handles, Extension(pass): Extension<Pass>) -> Response {
    xmltv(&handles.channels, &pass).await
}

/// A channel in M3U, with more attributes. M3U has no escapes: clients end a value at a quote, and
/// find the name after a comma.
pub(crate) fn entry(station: &Station, attributes: &str, url: &str) -> String {
    let plain = |text: &str| text.replace('"', "'").replace(',', "\u{201a}");
    let number = if station.number.0 > 0 { station.number.to_string() } else { String::new() };
    let (name, radio) = (plain(&station.title), if station.is_radio { "true" } else { "" });
    let all = [
        ("tvg-id", &*station.guide_id),
        ("tvg-name", &name),
        ("tvg-chno", &number),
        ("tvg-logo", &station.logo),
        ("group-title", &station.group),
        ("radio", radio),
    ];
    let own: String = all
        .iter()
        .filter(|(_, it)| !it.is_empty())
        .map(|(name, it)| format!("{name}=\"{}\" ", plain(it)))
        .collect();
    format!("#EXTINF:-1 {own}{attributes},{name}\n{url}\n")
}

pub(crate) async fn xmltv(channels: &Arc<Channels>, pass: &Pass) -> Response {
    let (mut all, channels) = (stations(channels), channels.clone());
    all.retain(|it| pass.may_list(it));
    let write = move || {
        let guides: Vec<_> = all.iter().map(|it| it.programmes(&channels)).collect();
        let listed =
            all.iter().zip(&guides).map(|(Tuned { station, .. }, (guide, episodes))| Listed {
                id: station.guide_id.clone(),
                names: vec![station.title.clone(), station.number.to_string()],
                logo: &station.logo,
                programmes: guide.as_ref().map_or(&[], |it| it.programmes()),
                episodes: episodes.as_deref().map(|it| &**it),
            });
        write_listings(&listed.collect::<Vec<_>>())
    };
    let life = if pass.token.is_some() { "private, max-age=60" } else { "public, max-age=60" };
    (
        [(header::CONTENT_TYPE, "application/xml; charset=utf-8"), (header::CACHE_CONTROL, life)],
        blocking(write).await,
    )
        .into_response()
}
