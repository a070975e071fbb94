//! An HDHomeRun tuner, for media servers. They send no credentials, so the token is in the path.

use std::sync::Arc;

use axum::{
    Json,
    extract::{Path, State},
    http::{header, request::Parts},
    response::{IntoResponse, Response},
};
use hindcast_proto::formats::timeshift::Target;
use serde_json::json;
use utoipa_axum::{router::OpenApiRouter, routes};

use super::television::Television;
use crate::{
    base::error::{Error, Result},
    http::Routes,
    operate::Tuned,
};

/// A model with `HDTC` in its name would be asked to transcode.
const MODEL: &str = "HDHR5-4US";
/// Clients open no more streams than this. The node itself has no such bound.
const TUNERS: u8 = 32;

type Handles = State<Arc<Television>>;

impl Television {
    pub(crate) fn tuner(self: Arc<Self>) -> Routes {
        OpenApiRouter::new().routes(routes!(file, scan)).routes(routes!(tune)).with_state(self)
    }
}

/// An HDHomeRun tuner
///
/// The file is `discover.json`, `lineup.json`, `lineup_status.json`, `device.xml` or `guide.xml`.
#[utoipa::path(
    get,
    path = "/hdhr/{token}/{file}",
    params(("token" = String, Path, description = "The viewing token"), ("file" = String, Path)),
    responses((status = OK, content_type = "*/*")),
    operation_id = "tuner_file",
)]
async fn file(
    State(television): Handles,
    Path((token, file)): Path<(String, String)>,
    request: Parts,
) -> Result<Response> {
    let visit = television.admit(&token, &request)?;
    let (base, device) = (
        format!("{}/hdhr/{token}", visit.base),
        data_encoding::HEXUPPER.encode(&television.device()[..4]),
    );
    let entry = |Tuned { station, .. }: Tuned| json!({ "GuideNumber": station.number.to_string(), "GuideName": station.title, "URL": format!("{base}/auto/v{}", station.number) });
    Ok(match &*file {
        "discover.json" => Json(json!({
            "FriendlyName": "Hindcast", "Manufacturer": "Hindcast", "ModelNumber": MODEL, "FirmwareName": "hdhomerun5_atsc",
            "FirmwareVersion": "20260101", "DeviceID": device, "DeviceAuth": "hindcast", "BaseURL": base,
            "LineupURL": format!("{base}/lineup.json"), "TunerCount": TUNERS,
        }))
        .into_response(),
        "lineup.json" => Json(visit.stations().into_iter().map(entry).collect::<Vec<_>>()).into_response(),
        "lineup_status.json" => Json(json!({ "ScanInProgress": 0, "ScanPossible": 1, "Source": "Cable", "SourceList": ["Cable"] })).into_response(),
        "device.xml" => {
            let base = base.replace('&', "&amp;");
            let xml = format!(
                "<?xml version=\"1.0\"?>\n<root xmlns=\"urn:schemas-upnp-org:device-1-0\"><specVersion><major>1</major><minor>0</minor></specVersion>\
                 <URLBase>{base}</URLBase><device><deviceType>urn:schemas-upnp-org:device:MediaServer:1</deviceType>\
                 <friendlyName>Hindcast</friendlyName><manufacturer>Silicondust</manufacturer><modelName>{MODEL}</modelName>\
                 <modelNumber>{MODEL}</modelNumber><serialNumber>{device}</serialNumber><UDN>uuid:{device}</UDN></device></root>\n"
            );
            ([(header::CONTENT_TYPE, "application/xml")], xml).into_response()
        }
        "guide.xml" => visit.guide().await,
        _ => return Err(Error::NotFound("the tuner has discover.json, lineup.json, lineup_status.json, device.xml and guide.xml".into())),
    })
}

/// Have the tuner scan for channels
///
/// The file is `lineup.post`. Its list is always current, so this changes nothing.
#[utoipa::path(
    post,
    path = "/hdhr/{token}/{file}",
    params(("token" = String, Path, description = "The viewing token"), ("file" = String, Path)),
    responses((status = OK)),
)]
async fn scan(
    State(television): Handles,
    Path((token, file)): Path<(String, String)>,
    request: Parts,
) -> Result<()> {
    television.admit(&token, &request)?;
    (file == "lineup.post")
        .then_some(())
        .ok_or(Error::NotFound("only lineup.post takes a POST".into()))
}

/// A channel of the tuner, as endless MPEG-TS
#[utoipa::path(
    get,
    path = "/hdhr/{token}/auto/{channel}",
    params(("token" = String, Path, description = "The viewing token"), ("channel" = String, Path, description = "`v` and its number")),
    responses((status = OK, content_type = "video/mp2t")),
)]
async fn tune(
    State(television): Handles,
    Path((token, channel)): Path<(String, String)>,
    request: Parts,
) -> Result<Response> {
    let (visit, number) = (
        television.admit(&token, &request)?,
        channel.strip_prefix('v').and_then(|it| it.parse().ok()),
    );
    visit.stream(&visit.find(|it| Some(it.station.number) == number)?, Target::Live).await
}
