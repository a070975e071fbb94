//! The list of channels and their guide, as IPTV clients load them.

use std::{fmt::Write, sync::Arc};

use axum::{
    Extension,
    extract::{Query, State},
    http::{HeaderMap, header},
    response::IntoResponse,
};
use derive_new::new;
use hindcast_proto::guide;
use serde::Deserialize;
use utoipa_axum::{router::OpenApiRouter, routes};

use crate::{
    base::{error::Result, tasks::blocking},
    catalogue::Site,
    http::{Parameters, Routes, guard::base, pass::Pass},
    membership::Channels,
    operate::ChannelReport,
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
    for channel in handles.channel_report.channels().await {
        let (id, days) = (channel.id, channel.window_ms.div_ceil(DAY_MS));
        // M3U has no escapes. Clients end a value at a quote, and find the name after a comma.
        let name = channel.name.replace('"', "'").replace(',', "\u{201a}");
        if pass.may_see(channel.access == "closed")
            && choice.channel.as_ref().is_none_or(|only| *only == id)
        {
            let _ = writeln!(
                text,
                "#EXTINF:-1 tvg-id=\"{id}\" tvg-name=\"{name}\" catchup=\"flussonic\" catchup-days=\"{days}\",{name}\n\
                 {base}/channels/{id}/mpegts{token}"
            );
        }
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
async fn guide(State(handles): Handles, Extension(pass): Extension<Pass>) -> impl IntoResponse {
    let mut channels = handles.channels.all();
    channels.retain(|it| pass.check(&it.gate).and(it.gate.check_own(&it.name)).is_ok());
    channels.sort_by_key(|channel| channel.id);
    let write = move || {
        let guides: Vec<_> = channels.iter().map(|channel| (channel, channel.guide())).collect();
        let entries = guides.iter().map(|(channel, guide)| {
            (
                channel.id,
                channel.name.as_str(),
                guide.as_ref().map_or(&[][..], |it| it.programmes()),
            )
        });
        guide::write_xmltv(&entries.collect::<Vec<_>>())
    };
    let head = [
        (header::CONTENT_TYPE, "application/xml; charset=utf-8"),
        (header::CACHE_CONTROL, "public, max-age=60"),
    ];
    (head, blocking(write).await)
}
