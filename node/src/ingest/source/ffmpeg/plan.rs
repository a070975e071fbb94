//! Decides for each track of a container whether it is copied into MPEG-TS, converted or left out.

use std::{ffi::OsStr, time::Duration};

use serde_json::Value;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    process::Command,
    time::timeout,
};

use crate::base::{
    child::Child,
    error::{Error, Result},
};

const DEADLINE: Duration = Duration::from_secs(60);
const ANSWER_BYTES: u64 = 4 << 20;
const TRACKS: usize = 32;
/// H.264 that every player takes, with a keyframe every 2 s.
pub(crate) const NEW_PICTURE: &str = "-c:v libx264 -preset veryfast -crf 21 -pix_fmt yuv420p \
    -vf pad=ceil(iw/2)*2:ceil(ih/2)*2 -force_key_frames expr:gte(t,n_forced*2)";
/// For a live picture, which may come at any rate and must not wait in the encoder.
pub(super) const LIVE_PICTURE: &str = "-tune zerolatency -vsync vfr -enc_time_base:v 1:1000";

/// ffprobe's account of a file, or of `head` if the input is `pipe:0`.
pub(crate) async fn probe(options: &[&str], input: &OsStr, head: &[u8]) -> Result<Value> {
    let mut command = Command::new("ffprobe");
    command
        .args(["-v", "quiet", "-of", "json", "-show_streams", "-show_format", "-show_error"])
        .args(options)
        .arg(input);
    let (mut child, mut answer) = (Child::start(command).await?, Vec::new());
    let (mut stdin, stdout) =
        child.process.stdin.take().zip(child.process.stdout.take()).expect("both are piped");
    // It stops reading once it knows enough.
    let write = async move { drop(stdin.write_all(head).await) };
    let mut stdout = stdout.take(ANSWER_BYTES);
    let done =
        timeout(DEADLINE, async { tokio::join!(write, stdout.read_to_end(&mut answer)) }).await;
    drop(done.map_err(|_| Error::Unavailable("ffprobe takes too long over it".into()))?);
    Ok(serde_json::from_slice(&answer).unwrap_or_default())
}

/// The tracks of a kind, without cover art.
pub(crate) fn tracks<'a>(facts: &'a Value, kind: &'a str) -> impl Iterator<Item = &'a Value> {
    let all = facts["streams"].as_array().into_iter().flatten();
    all.filter(move |it| it["codec_type"] == kind && it["disposition"]["attached_pic"] != 1)
        .take(TRACKS)
}

fn is_known_sound(track: &&Value) -> bool {
    track["codec_name"].is_string() && track["channels"] != 0 && track["sample_rate"] != "0"
}

/// Whether ffprobe has met no frame of some track.
pub(super) fn has_unknown_track(facts: &Value) -> bool {
    tracks(facts, "video").any(|it| it["pix_fmt"].is_null())
        || !tracks(facts, "audio").all(|it| is_known_sound(&it))
}

#[derive(Debug, Default)]
pub(crate) struct Plan {
    /// ffmpeg's options for a live input.
    pub reading: &'static str,
    /// ffmpeg's options for its output.
    pub options: Vec<String>,
    /// What the recording will not have as it was.
    pub notes: Vec<String>,
    /// The file's length, if its picture is encoded anew, which takes too long to do twice.
    pub encoded_ms: Option<u64>,
}

fn codec(track: &Value) -> String {
    track["codec_name"].as_str().unwrap_or("an unknown codec").escape_debug().to_string()
}

impl Plan {
    pub(super) fn of(facts: &Value, is_live: bool) -> Result<Self> {
        if let Some(why) = facts["error"]["string"].as_str() {
            return Err(Error::Invalid(format!("ffmpeg says: {why}")));
        }
        let is_locked = |it: &Value| {
            ["encv", "enca", "drms", "drmi"].iter().any(|tag| it["codec_tag_string"] == *tag)
                || it["side_data_list"].to_string().contains("Encryption")
        };
        if tracks(facts, "video").chain(tracks(facts, "audio")).any(is_locked) {
            return Err(Error::Invalid("it is protected by DRM, and Hindcast records none".into()));
        }
        let mut plan = Self::default();
        let mut pictures = tracks(facts, "video");
        if let Some(picture) = pictures.next() {
            plan.picture(picture, facts, is_live);
        }
        plan.notes
            .extend(pictures.next().map(|_| "of its pictures, only the first is recorded".into()));
        let (sounds, unknown): (Vec<_>, Vec<_>) = tracks(facts, "audio").partition(is_known_sound);
        plan.notes.extend(unknown.first().map(|_| {
            "a sound track that is empty at the start, or unreadable, is left out".into()
        }));
        sounds.into_iter().enumerate().for_each(|(number, sound)| plan.sound(sound, number));
        if plan.options.is_empty() {
            return Err(Error::Invalid("ffmpeg finds neither picture nor sound in it".into()));
        }
        let mut count = 0;
        for track in tracks(facts, "subtitle") {
            let how = match &*codec(track) {
                "dvb_subtitle" | "dvb_teletext" => "copy",
                "dvd_subtitle" | "hdmv_pgs_subtitle" | "xsub" => "dvbsub",
                other => {
                    plan.notes.push(format!(
                        "MPEG-TS has no place for subtitles in {other}, so they are left out"
                    ));
                    continue;
                }
            };
            plan.add(track, &format!("-c:s:{count} {how}"));
            count += 1;
        }
        plan.notes.dedup();
        Ok(plan)
    }

    fn add(&mut self, track: &Value, options: &str) {
        self.options.extend(
            format!("-map 0:{} {options}", track["index"]).split_whitespace().map(String::from),
        );
    }

    fn picture(&mut self, track: &Value, facts: &Value, is_live: bool) {
        let sides = track["side_data_list"].as_array().into_iter().flatten();
        let rotation = sides.filter_map(|it| it["rotation"].as_i64()).find(|it| it % 360 != 0);
        let shape = track["sample_aspect_ratio"].as_str().and_then(|it| it.split_once(':'));
        let shape =
            shape.and_then(|(wide, high)| wide.parse::<u16>().ok().zip(high.parse::<u16>().ok()));
        let format = facts["format"]["format_name"].as_str().unwrap_or_default();
        if is_live && ["mpjpeg", "mjpeg", "jpeg_pipe"].contains(&format) {
            // Its frames have no times, and come at whatever rate the camera manages.
            self.reading = "-use_wallclock_as_timestamps 1";
        }
        // ffmpeg works out the times of such frames only by decoding them.
        let is_untimed = track["has_b_frames"] != 0
            && (["h264", "hevc"].contains(&format)
                || format == "avi"
                    && track["codec_tag_string"]
                        .as_str()
                        .is_some_and(|it| it.eq_ignore_ascii_case("xvid")));
        let why = match (
            &*codec(track),
            rotation,
            shape.filter(|(wide, high)| wide != high && *wide > 0),
        ) {
            (_, Some(degrees), _) => format!("a picture's rotation ({degrees} degrees)"),
            _ if is_untimed => "B-frames that have no times".into(),
            // The container's word on the shape of a pixel outranks the codec's, and would be lost.
            (codec @ ("h264" | "hevc"), _, Some((wide, high))) => {
                return self.add(
                    track,
                    &format!("-c:v copy -bsf:v {codec}_metadata=sample_aspect_ratio={wide}/{high}"),
                );
            }
            ("h264" | "hevc", ..) => return self.add(track, "-c:v copy"),
            // Their headers may be in the container alone.
            ("mpeg1video" | "mpeg2video" | "mpeg4", ..) => {
                return self.add(track, "-c:v copy -bsf:v dump_extra");
            }
            (other, ..) => other.into(),
        };
        self.add(
            track,
            &format!("{NEW_PICTURE} {}", if is_live { LIVE_PICTURE } else { "-vsync vfr" }),
        );
        self.notes.push(converted(&why, "H.264"));
        let seconds = facts["format"]["duration"].as_str().and_then(|it| it.parse::<f64>().ok());
        self.encoded_ms = seconds.map(|it| (it * 1000.0) as u64);
    }

    fn sound(&mut self, track: &Value, number: usize) {
        let codec = codec(track);
        let fits_adts = !["LD", "ELD", "xHE-AAC"].iter().any(|it| track["profile"] == *it);
        let is_carried = fits_adts
            && ["aac", "aac_latm", "mp2", "mp3", "ac3", "eac3", "dts", "opus", "truehd", "s302m"]
                .contains(&&*codec);
        self.add(track, &format!("-c:a:{number} {}", if is_carried { "copy" } else { "aac" }));
        self.notes.extend((!is_carried).then(|| converted(&codec, "AAC")));
    }
}

pub(super) fn converted(what: &str, into: &str) -> String {
    format!("MPEG-TS has no place for {what}, so that track is encoded anew as {into}")
}
