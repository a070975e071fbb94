//! What the origin sends, as ffmpeg packages it.

use std::{
    fs,
    path::{Path, PathBuf},
};

use super::HALF;
use crate::{
    Outcome, command,
    feed::{self, AAC, H264, PICTURE},
    judge,
};

/// Of a second each.
pub const SEGMENTS: usize = 16;
pub const FRAMES: usize = 25;
/// ffmpeg begins MPEG-TS at 1.4 s, and shows the first picture two frames after that.
const TRANSPORT_START: u64 = 133_200;

#[derive(Default)]
pub(super) struct Lane {
    /// That of each half, which is empty unless it is fMP4.
    pub headers: Vec<Vec<u8>>,
    pub segments: Vec<Vec<u8>>,
}

pub struct Reel {
    pub(super) lanes: Vec<Lane>,
    /// One file, or one for each half.
    files: Vec<PathBuf>,
    start: u64,
}

/// A picture with B-frames, and two sounds of noise, in which no frame is like another.
fn film(seconds: usize, part: u32) -> PathBuf {
    let noise = |seed| format!("-f lavfi -i anoisesrc=r=48000:a=0.1:seed={seed}");
    let (first, second) = (noise(10 + part), noise(20 + part));
    let picture = ["", "-vf hflip", "-vf vflip,scale=96:64"][part as usize];
    feed::encode(&format!(
        "{PICTURE} {first} {second} -t {seconds} -map 0 -map 1 -map 2 {picture} {H264} -g {FRAMES} {AAC} -aac_coder fast -f mp4"
    ))
}

/// The header and the segments that ffmpeg makes.
fn package(file: &Path, tracks: &str, is_fmp4: bool) -> (Vec<u8>, Vec<Vec<u8>>) {
    let (folder, kind) = (tempfile::tempdir().unwrap(), if is_fmp4 { "fmp4" } else { "mpegts" });
    let arguments = format!(
        "-v error -i {} {tracks} -c copy -f hls -hls_time 1 -hls_segment_type {kind} -hls_segment_filename %d all.m3u8",
        file.display()
    );
    Outcome::of(command("ffmpeg", &arguments).current_dir(&folder)).ok();
    let read = |name: String| fs::read(folder.path().join(name)).ok();
    (
        read("init.mp4".into()).unwrap_or_default(),
        (0..).map_while(|it: u32| read(it.to_string())).collect(),
    )
}

/// ADTS in segments of a second, each after an ID3 tag with its time.
fn pack(file: &Path, sound: usize, start: u64) -> (Vec<u8>, Vec<Vec<u8>>) {
    let all =
        fs::read(feed::encode(&format!("-i {} -map 0:a:{sound} -c copy -f adts", file.display())))
            .unwrap();
    let mut segments: Vec<Vec<u8>> = Vec::new();
    for (number, frame) in super::locks::adts_frames(&all).enumerate() {
        let ticks = number as u64 * 1920;
        if ticks / 90_000 == segments.len() as u64 {
            let body = [
                &b"com.apple.streaming.transportStreamTimestamp\0"[..],
                &((1 << 33) + start + ticks - 1920).to_be_bytes(),
            ]
            .concat();
            segments.push([&b"ID3\x04\0\0\0\0\0\x3fPRIV\0\0\0\x35\0\0"[..], &body].concat());
        }
        segments.last_mut().unwrap().extend(frame);
    }
    (Vec::new(), segments)
}

impl Reel {
    pub(super) fn new(is_fmp4: bool, is_apart: bool, is_packed: bool, has_halves: bool) -> Self {
        let files =
            if has_halves { vec![film(HALF, 1), film(HALF, 2)] } else { vec![film(SEGMENTS, 0)] };
        let (count, start) =
            (if is_apart || is_packed { 3 } else { 1 }, if is_fmp4 { 0 } else { TRANSPORT_START });
        let lane = |number: usize| {
            let mut lane = Lane::default();
            for file in &files {
                let (header, mut segments) = match number {
                    0 => package(file, if count == 1 { "-map 0" } else { "-map 0:v" }, is_fmp4),
                    _ if is_packed => pack(file, number - 1, start),
                    _ => package(file, &format!("-map 0:a:{}", number - 1), is_fmp4),
                };
                segments.truncate(SEGMENTS / files.len());
                lane.segments.extend(segments);
                lane.headers.extend(vec![header; 2 / files.len()]);
            }
            assert_eq!(lane.segments.len(), SEGMENTS);
            lane
        };
        Self { lanes: (0..count).map(lane).collect(), files, start }
    }

    /// WebVTT with one line, which is shown for the middle of the segment.
    pub(super) fn subtitles(&self, segment: usize) -> String {
        let second = segment % (SEGMENTS / self.files.len());
        format!(
            "WEBVTT\nX-TIMESTAMP-MAP=LOCAL:00:00:00.000,MPEGTS:{}\n\n00:{second:02}.200 --> 00:{second:02}.800 line:90%\n<i>{}</i>\n",
            self.start,
            Self::line(segment).replace('&', "&amp;")
        )
    }

    pub fn line(segment: usize) -> String {
        format!("Ça & là, {segment} [Straße]")
    }

    pub fn pictures(&self) -> Vec<String> {
        self.files.iter().flat_map(judge::pictures).collect()
    }

    pub fn sound(&self, track: usize) -> Vec<String> {
        self.files.iter().flat_map(|it| judge::sound(it, track)).collect()
    }
}
