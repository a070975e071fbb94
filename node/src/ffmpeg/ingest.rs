//! The command lines that bring other containers and protocols into MPEG-TS.

use std::{ffi::OsString, ops::Range, path::Path, time::Duration};

use hindcast_proto::{formats::origin::cues, media::remux::Cue};
use serde_json::Value;

use super::{
    arguments::{Arguments, file_url},
    plan::Plan,
    probe::probe,
};
use crate::base::error::{Error, Result};

/// ffmpeg's own deadline for the network, in microseconds.
const NETWORK_STALL: &str = "15000000";
/// The formats that name no other file.
const CONTAINERS: &str = "-protocol_whitelist file -format_whitelist aac,aiff,asf,avi,flac,flv,matroska,mov,mp3,mpeg,mpegts,ogg,wav";

/// ffmpeg's MPEG-TS begins at 1.4 s.
const FIRST_TICKS: i64 = 126_000;
const SUBTITLES_BYTES: u64 = 16 << 20;
/// It takes reading the whole file.
const SUBTITLES_DEADLINE: Duration = Duration::from_secs(1800);

/// What ffmpeg reads, and how.
#[derive(Clone)]
pub(crate) struct Input {
    pub url: OsString,
    options: String,
    is_live: bool,
}

impl Input {
    pub(crate) fn file(path: &Path) -> Self {
        Self { url: file_url(path), options: String::new(), is_live: false }
    }

    pub(crate) fn part_of(path: &Path, Range { start, end }: Range<u64>) -> Self {
        let url = OsString::from_iter([
            format!("subfile,,start,{start},end,{end},,:").into(),
            file_url(path),
        ]);
        Self { url, ..Self::file(path) }
    }

    /// A file from a stranger, which must not lead to another.
    pub(crate) fn download(path: &Path) -> Self {
        Self { options: CONTAINERS.into(), ..Self::file(path) }
    }

    /// Bytes on its standard input. Left to itself, ffmpeg would follow a playlist to any file or address.
    pub(crate) fn pipe(is_programme_stream: bool) -> Self {
        let format = if is_programme_stream { "-f mpeg" } else { "" };
        Self {
            url: "pipe:0".into(),
            options: format!("-protocol_whitelist pipe -analyzeduration 1000000 {format}"),
            is_live: true,
        }
    }

    /// A [`foreign_list`] on its standard input.
    pub(crate) fn list() -> Self {
        let options = "-f concat -safe 0 -auto_convert 0 -analyzeduration 1000000 \
            -protocol_whitelist pipe,tcp,udp,rtp,http,rtmp,rtmpe,rtmpt,ffrtmpcrypt,ffrtmphttp,rist,mmsh,mmst";
        Self { options: options.into(), ..Self::pipe(false) }
    }

    /// For a file with a track that starts late. ffmpeg keeps in memory all that it looks at.
    pub(crate) fn with_long_look(self) -> Self {
        Self { options: self.options + " -probesize 128M -analyzeduration 3600M", ..self }
    }

    /// `head` is the start of what comes on its standard input.
    pub(crate) async fn probe(&self, head: &[u8]) -> Result<Value> {
        probe(&self.options, &self.url, head).await
    }
}

/// It writes to its standard output, and puts the level before each line of its log.
pub(crate) fn remux(input: &Input, plan: &Plan) -> Arguments {
    // A live track on which nothing comes holds the others back for half a second at most.
    let live = if input.is_live { "-max_interleave_delta 500000 -flush_packets 1" } else { "" };
    Arguments::of("ffmpeg", "-nostdin -loglevel level+warning -fflags +genpts")
        .words(&format!("{} {} -i", input.options, plan.reading))
        .one(&input.url)
        .words(&format!("{} {live} -f mpegts pipe:1", plan.options))
}

/// The cues of one track of a file, in the times that [`remux`] gives its video.
pub(crate) async fn subtitles(input: &Input, track: u64) -> Result<Vec<Cue>> {
    let arguments = Arguments::of("ffmpeg", &format!("-nostdin -v error {} -i", input.options));
    let child = arguments
        .one(&input.url)
        .words(&format!("-map 0:{track} -f webvtt pipe:1"))
        .start()
        .await?;
    let text =
        child.finish(&[], SUBTITLES_BYTES, SUBTITLES_DEADLINE).await.map_err(Error::Invalid)?;
    Ok(cues::read(&text, FIRST_TICKS).unwrap_or_default())
}

/// A list of one URL. That is no argument, because every user of the machine can read those.
pub(crate) fn foreign_list(url: &str, is_rtsp: bool) -> String {
    let options = match is_rtsp {
        true => format!(
            "option rtsp_flags prefer_tcp\noption timeout {NETWORK_STALL}\noption analyzeduration 1000000"
        ),
        false => format!("option rw_timeout {NETWORK_STALL}"),
    };
    format!("ffconcat version 1.0\nfile '{}'\n{options}\n", url.replace('\'', r"'\''"))
}

/// From bare sound on its standard input to ADTS at a new rate.
pub(crate) fn encode_raw_sound(
    (name, bits, rate, channels): (&str, u8, u32, u8),
    new_rate: u64,
) -> Arguments {
    let input = match name {
        "g722" => String::new(),
        "g726" | "g726le" => format!("-code_size {bits} -sample_rate {rate}"),
        _ => format!("-ar {rate} -ac {channels}"),
    };
    Arguments::of("ffmpeg", "-nostdin -v quiet -probesize 32 -analyzeduration 1").words(&format!(
        "-f {name} {input} -i pipe:0 -c:a aac -aac_coder fast -ar {new_rate} -flush_packets 1 -f adts pipe:1"
    ))
}
