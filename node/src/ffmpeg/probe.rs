//! Asks ffprobe what a file holds.

use std::{ffi::OsStr, path::Path, time::Duration};

use serde_json::Value;

use super::arguments::{Arguments, file_url};
use crate::base::error::{Error, Result};

const DEADLINE: Duration = Duration::from_secs(60);
/// For reading all of a file.
const COUNTING_DEADLINE: Duration = Duration::from_secs(3600);
const ANSWER_BYTES: u64 = 4 << 20;
const TRACKS: usize = 32;

/// It prints JSON.
pub fn probe_arguments(options: &str, input: &OsStr) -> Arguments {
    Arguments::of("ffprobe", "-v quiet -of json -show_streams -show_format -show_error")
        .words(options)
        .one(input)
}

async fn ask(arguments: Arguments, head: &[u8], deadline: Duration) -> Result<Value> {
    let answer = arguments.start().await?.finish(head, ANSWER_BYTES, deadline).await;
    let answer = answer.map_err(|why| Error::Unavailable(format!("ffprobe fails on it: {why}")))?;
    Ok(serde_json::from_slice(&answer).unwrap_or_default())
}

/// Its account of a file, or of `head` if the input is `pipe:0`, with the flags of the first packets.
pub(crate) async fn probe(options: &str, input: &OsStr, head: &[u8]) -> Result<Value> {
    let options =
        format!("{options} -read_intervals %+#32 -show_entries packet=stream_index,flags");
    ask(probe_arguments(&options, input), head, DEADLINE).await
}

/// A file's length in seconds, and the packets of each of its pictures and then of each sound.
pub(crate) async fn count_packets(path: &Path) -> Result<(f64, Vec<u64>)> {
    let facts =
        ask(probe_arguments("-count_packets", &file_url(path)), &[], COUNTING_DEADLINE).await?;
    let all = tracks(&facts, "video").chain(tracks(&facts, "audio"));
    let counts = all.map(|it| number(&it["nb_read_packets"]).unwrap_or(0.0) as u64).collect();
    Ok((number(&facts["format"]["duration"]).unwrap_or(0.0), counts))
}

/// ffprobe writes most numbers as text, and some as fractions.
pub(super) fn number(value: &Value) -> Option<f64> {
    let (above, below) = value.as_str().map(|it| it.split_once('/').unwrap_or((it, "1")))?;
    Some(above.parse::<f64>().ok()? / below.parse::<f64>().ok()?).filter(|it| it.is_finite())
}

/// The tracks of a kind, without cover art.
pub(crate) fn tracks<'a>(facts: &'a Value, kind: &'a str) -> impl Iterator<Item = &'a Value> {
    let all = facts["streams"].as_array().into_iter().flatten();
    all.filter(move |it| it["codec_type"] == kind && it["disposition"]["attached_pic"] != 1)
        .take(TRACKS)
}
