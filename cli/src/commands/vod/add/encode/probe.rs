//! Asks ffprobe what a file holds.

use std::{ffi::OsString, io::ErrorKind, path::Path, process::Stdio};

use anyhow::{Context, Result, anyhow, ensure};
use hindcast_node::ffmpeg::{file_url, probe_arguments};
use serde_json::Value;

/// A video as it is shown: rotated, and with square pixels.
pub(super) struct Source {
    pub width: f64,
    pub height: f64,
    pub frame_rate: f64,
    pub duration_ms: u64,
    pub has_sound: bool,
    /// It is PQ or HLG.
    pub is_hdr: bool,
    /// ffmpeg's name for its matrix, if it has one.
    pub colour_space: String,
}

/// A path that ffmpeg cannot take for a protocol or an option.
pub(super) fn input(path: &Path) -> Result<OsString> {
    Ok(file_url(&std::path::absolute(path)?))
}

pub(super) fn missing(error: std::io::Error) -> anyhow::Error {
    match error.kind() {
        ErrorKind::NotFound => {
            anyhow!("that needs ffmpeg and ffprobe, which are not installed; install them")
        }
        _ => anyhow!("cannot start ffmpeg: {error}"),
    }
}

fn ratio(value: &Value) -> Option<f64> {
    let (above, below) = value.as_str()?.split_once(['/', ':'])?;
    Some(above.parse::<f64>().ok()? / below.parse::<f64>().ok()?).filter(|it| it.is_normal())
}

pub(super) fn probe(path: &Path) -> Result<Source> {
    let mut ffprobe = probe_arguments("", &input(path)?).command();
    let facts: Value =
        serde_json::from_slice(&ffprobe.stdin(Stdio::null()).output().map_err(missing)?.stdout)
            .unwrap_or_default();
    let streams = facts["streams"].as_array().context("it is not video that ffmpeg can read")?;
    // ffmpeg would make a film of a text file.
    ensure!(facts["format"]["format_name"] != "tty", "it is text, not video");
    let is_video =
        |it: &&Value| it["codec_type"] == "video" && it["disposition"]["attached_pic"] != 1;
    let video = streams
        .iter()
        .find(is_video)
        .context("it has no video track; `hindcast feed add FOLDER` publishes sound alone")?;
    let size = |name: &str| {
        video[name]
            .as_f64()
            .filter(|size| *size > 0.0)
            .context("it is not video that ffmpeg can read")
    };
    let (width, height) =
        (size("width")? * ratio(&video["sample_aspect_ratio"]).unwrap_or(1.0), size("height")?);
    let mut turns = video["side_data_list"]
        .as_array()
        .into_iter()
        .flatten()
        .filter_map(|it| it["rotation"].as_i64());
    let (width, height) = if turns.any(|degrees| degrees.abs() % 180 == 90) {
        (height, width)
    } else {
        (width, height)
    };
    let seconds = facts["format"]["duration"].as_str().and_then(|it| it.parse::<f64>().ok());
    Ok(Source {
        width,
        height,
        frame_rate: ratio(&video["avg_frame_rate"])
            .or(ratio(&video["r_frame_rate"]))
            .unwrap_or(25.0)
            .clamp(1.0, 120.0),
        duration_ms: (seconds.unwrap_or(0.0) * 1000.0) as u64,
        has_sound: streams
            .iter()
            .any(|it| it["codec_type"] == "audio" && it["channels"].as_u64() > Some(0)),
        is_hdr: matches!(video["color_transfer"].as_str(), Some("smpte2084" | "arib-std-b67")),
        colour_space: video["color_space"].as_str().unwrap_or_default().into(),
    })
}
