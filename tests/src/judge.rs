//! ffmpeg's view of a stream.

use std::{collections::BTreeMap, ffi::OsStr};

use crate::{Outcome, command};

/// A hash of every packet, for each kind and number of stream.
pub type Frames = BTreeMap<(String, u32), Vec<String>>;

/// Reads a file or a URL.
pub fn frames(input: impl AsRef<OsStr>) -> Frames {
    let arguments = "-v quiet -of csv=p=0 -show_data_hash md5 -show_entries packet=codec_type,stream_index,data_hash";
    let mut frames = Frames::new();
    let (mut stream, output) = (None, Outcome::of(command("ffprobe", arguments).arg(input)).stdout);
    // Side data breaks a packet's line in two.
    for line in output.lines() {
        if let [kind @ ("video" | "audio" | "subtitle" | "data"), index, ..] =
            line.split(',').collect::<Vec<_>>()[..]
        {
            stream = Some((kind.to_string(), index.parse().unwrap()));
        }
        if let Some((_, hash)) = line.split_once("MD5:") {
            frames.entry(stream.clone().unwrap()).or_default().push(hash[..32].into());
        }
    }
    frames
}

pub fn video(input: impl AsRef<OsStr>) -> Vec<String> {
    frames(input)
        .into_iter()
        .find(|((kind, _), _)| kind == "video")
        .map(|(_, hashes)| hashes)
        .unwrap_or_default()
}

/// Where `part` lies in `whole`, if it is an unbroken run of it.
pub fn position(part: &[String], whole: &[String]) -> Option<usize> {
    whole.windows(part.len().max(1)).position(|run| run == part)
}

/// Checks that every packet of every stream came through, once and in order.
#[track_caller]
pub fn assert_same(source: impl AsRef<OsStr>, replay: impl AsRef<OsStr>) {
    let (source, replay) = (frames(source), frames(replay));
    let sizes = |frames: &Frames| {
        frames.iter().map(|(stream, hashes)| (stream.clone(), hashes.len())).collect::<Vec<_>>()
    };
    assert!(
        !source.is_empty() && source == replay,
        "the source has {:?}, the replay {:?}",
        sizes(&source),
        sizes(&replay)
    );
}

/// A hash of every decoded picture, which a change of container leaves alone.
pub fn pictures(input: impl AsRef<OsStr>) -> Vec<String> {
    let mut decode = command("ffmpeg", "-v error -i");
    hashes(decode.arg(input).args(["-map", "0:v", "-fps_mode", "passthrough", "-autoscale", "0"]))
}

fn hashes(ffmpeg: &mut std::process::Command) -> Vec<String> {
    let lines = Outcome::of(ffmpeg.args(["-f", "framemd5", "-"])).ok().stdout;
    let frames = lines.lines().filter(|line| !line.starts_with('#'));
    frames.map(|line| line.split(',').nth(5).unwrap().trim().into()).collect()
}

/// A hash of every frame of a track of AAC, without what a container adds to it.
pub fn sound(input: impl AsRef<OsStr>, track: usize) -> Vec<String> {
    let mut copy = command("ffmpeg", "-v error -i");
    hashes(copy.arg(input).args([
        "-map",
        &format!("0:a:{track}"),
        "-c",
        "copy",
        "-bsf:a",
        "aac_adtstoasc",
    ]))
}

/// The seconds that decode of a sound track.
pub fn sound_s(input: impl AsRef<OsStr>, track: usize) -> f64 {
    let (mut decode, raw) =
        (command("ffmpeg", "-v error -y -i"), tempfile::NamedTempFile::new().unwrap());
    decode.arg(input).args(format!("-map 0:a:{track} -ac 1 -ar 8000 -f u8").split(' '));
    Outcome::of(decode.arg(raw.path())).ok();
    raw.path().metadata().unwrap().len() as f64 / 8000.0
}

fn entries(input: impl AsRef<OsStr>, streams: &str, entries: &str) -> Vec<String> {
    let arguments =
        format!("-v error -of default=nw=1:nk=1 -select_streams {streams} -show_entries {entries}");
    Outcome::of(command("ffprobe", &arguments).arg(input))
        .ok()
        .stdout
        .lines()
        .map(String::from)
        .collect()
}

/// What ffprobe says of the first of some streams.
pub fn fact(input: impl AsRef<OsStr>, streams: &str, name: &str) -> String {
    entries(input, streams, &format!("stream={name}")).remove(0)
}

pub fn languages(input: impl AsRef<OsStr>) -> Vec<String> {
    entries(input, "a", "stream_tags=language")
}

/// The pictures that are decoded no later than the one before, or shown before they are decoded.
pub fn disorder(input: impl AsRef<OsStr>) -> usize {
    let times: Vec<i64> =
        entries(input, "v", "packet=pts,dts").iter().map(|it| it.parse().unwrap()).collect();
    let frames = times.as_chunks::<2>().0;
    frames.windows(2).filter(|two| two[1][1] <= two[0][1] || two[1][0] < two[1][1]).count()
}

/// The lines that the first teletext page shows.
pub fn subtitles(input: impl AsRef<OsStr>) -> Vec<String> {
    let mut decode = command("ffmpeg", "-v error -txt_format text -txt_page subtitle -i");
    let text =
        Outcome::of(decode.arg(input).args(["-map", "0:s:0", "-f", "webvtt", "-"])).ok().stdout;
    let lines =
        text.lines().skip(1).map(str::trim).filter(|it| !it.is_empty() && !it.contains("-->"));
    lines.map(String::from).collect()
}

/// The seconds that a Y4M file of [`crate::feed::counting`] shows, each once for each time it comes.
pub fn seconds_shown(y4m: &[u8]) -> Vec<u32> {
    let starts = y4m.windows(6 + 160).filter(|frame| frame.starts_with(b"FRAME\n"));
    let second =
        |frame: &[u8]| (0..10).map(|bit| u32::from(frame[6 + 8 + 16 * bit] > 128) << bit).sum();
    let mut seconds: Vec<u32> = starts.map(second).collect();
    seconds.dedup();
    seconds
}

/// The second of [`crate::feed::counting`] that ffmpeg begins a file or URL with.
pub fn first_second(input: impl AsRef<OsStr>) -> u32 {
    let mut decode = command("ffmpeg", "-v error -analyzeduration 500000 -i");
    let output = decode.arg(input).args(["-frames:v", "1", "-f", "yuv4mpegpipe", "-y"]);
    let picture = tempfile::NamedTempFile::new().unwrap();
    Outcome::of(output.arg(picture.path())).ok();
    seconds_shown(&std::fs::read(picture).unwrap())[0]
}

/// What ffmpeg complains of while decoding, continuity errors included.
pub fn complaints(input: impl AsRef<OsStr>) -> Vec<String> {
    let outcome = Outcome::of(
        command("ffmpeg", "-v level+debug -i")
            .arg(input)
            .args(["-map", "0:v?", "-map", "0:a?", "-f", "null", "-"]),
    );
    let is_complaint = |line: &&str| {
        [
            "[error]",
            "[fatal]",
            "Continuity check failed",
            "Packet corrupt",
            "PES packet size mismatch",
        ]
        .iter()
        .any(|it| line.contains(it))
    };
    outcome
        .stderr
        .lines()
        .filter(is_complaint)
        .map(|line| line.rsplit("] ").next().unwrap_or(line).into())
        .collect()
}

/// An HLS media playlist, as a player numbers it.
#[derive(Debug, Default, PartialEq)]
pub struct Playlist {
    pub target_s: u64,
    pub entries: Vec<Entry>,
    pub is_finite: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Entry {
    pub sequence: u64,
    pub discontinuities: u64,
    pub seconds: f32,
    pub url: String,
}

impl Playlist {
    /// Fetches and parses one, and checks the rule of RFC 8216 on durations.
    pub fn fetch(url: &str) -> Self {
        let parsed = m3u8_rs::parse_media_playlist_res(&crate::http::get(url).ok()).unwrap();
        let mut discontinuities = parsed.discontinuity_sequence;
        let entries = (parsed.media_sequence..).zip(&parsed.segments).map(|(sequence, segment)| {
            assert!(
                segment.duration.round() as u64 <= parsed.target_duration
                    && segment.program_date_time.is_some()
            );
            discontinuities += u64::from(segment.discontinuity);
            Entry { sequence, discontinuities, seconds: segment.duration, url: segment.uri.clone() }
        });
        Self {
            target_s: parsed.target_duration,
            entries: entries.collect(),
            is_finite: parsed.end_list,
        }
    }

    pub fn breaks(&self) -> u64 {
        self.entries.last().unwrap().discontinuities - self.entries[0].discontinuities
    }
}

/// What `xmllint` finds at an XPath, in which `_:Name` is an element of any namespace. It must have
/// no complaint about the document.
#[track_caller]
pub fn xpath(document: &[u8], path: &str) -> String {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, document).unwrap();
    let mut parts = path.split("_:");
    let mut path = parts.next().unwrap().to_string();
    for part in parts {
        let (name, rest) =
            part.split_at(part.find(|c: char| !c.is_alphanumeric()).unwrap_or(part.len()));
        path += &format!("*[local-name()='{name}']{rest}");
    }
    let outcome = Outcome::of(
        command("xmllint", "--nonet --xpath").arg(format!("string({path})")).arg(file.path()),
    )
    .ok();
    assert_eq!(outcome.stderr, "");
    outcome.stdout.trim().into()
}

/// What Python's feedparser makes of the Atom at a URL.
pub fn atom(url: &str) -> serde_json::Value {
    let (file, body) = (tempfile::NamedTempFile::new().unwrap(), crate::http::get(url).ok());
    assert!(!xpath(&body, "/_:feed/_:id").is_empty());
    std::fs::write(&file, body).unwrap();
    Outcome::of(command("env", &crate::tool("atom.py")).arg(file.path())).ok().json()
}
