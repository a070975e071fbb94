//! Decides for each track of a container whether it is copied into MPEG-TS, converted or left out.

use hindcast_proto::formats::origin::language;
use serde_json::Value;

use super::probe::{number, tracks};
use crate::base::error::{Error, Result};

/// H.264 that every player takes, with a keyframe every 2 s.
pub(super) const NEW_PICTURE: &str = "-c:v libx264 -preset veryfast -crf 21 -pix_fmt yuv420p -fps_mode vfr \
    -vf pad=ceil(iw/2)*2:ceil(ih/2)*2 -force_key_frames expr:gte(t,n_forced*2)";
/// For a live picture, which may come at any rate and must not wait in the encoder.
const LIVE_PICTURE: &str = "-tune zerolatency -enc_time_base:v 1:1000";
/// A codec's headers may be in the SDP alone, and ffmpeg gives the first frame of H.264 no time to be shown at.
const RTP_PICTURE: &str = r"-bsf:v dump_extra,setts=pts=if(eq(PTS\,NOPTS)\,DTS\,PTS):dts=DTS";
/// An encoder of sound puts up to so many packets before the start, which every MP4 hides.
const PRIMING_PACKETS: usize = 4;
const HIDDEN: &str = "frames that an edit list hides";

/// Whether an MP4's edit list hides some of a track. Other frames refer to those, so a copy would show them.
fn is_edited(track: &Value, facts: &Value) -> bool {
    let packets = facts["packets"].as_array().into_iter().flatten();
    let is_hidden = |it: &&Value| {
        it["stream_index"] == track["index"]
            && it["flags"].as_str().is_some_and(|it| it.contains('D'))
    };
    let [frames, rate, shown] =
        ["nb_frames", "avg_frame_rate", "duration"].map(|name| number(&track[name]));
    let spare =
        frames.zip(rate.zip(shown)).map_or(0.0, |(frames, (rate, shown))| frames - rate * shown);
    facts["format"]["format_name"].as_str().is_some_and(|it| it.contains("mp4"))
        && match track["codec_type"] == "video" {
            true => {
                packets.filter(is_hidden).count() > 0
                    || spare > track["has_b_frames"].as_f64().unwrap_or(0.0) + 1.5
            }
            false => {
                packets.filter(is_hidden).count() > PRIMING_PACKETS
                    || tracks(facts, "video").any(|it| is_edited(it, facts))
            }
        }
}

fn is_known_sound(track: &&Value) -> bool {
    track["codec_name"].is_string() && track["channels"] != 0 && track["sample_rate"] != "0"
}

#[derive(Debug, Default)]
pub(crate) struct Plan {
    /// ffmpeg's options for a live input.
    pub(super) reading: &'static str,
    /// ffmpeg's options for its output.
    pub(super) options: String,
    /// What the recording will not have as it was.
    pub notes: Vec<String>,
    /// The file's length, if its picture is encoded anew, which takes too long to do twice.
    pub encoded_ms: Option<u64>,
    /// The tracks of a file that are subtitles as text, each with its language.
    pub texts: Vec<(u64, Option<[u8; 3]>)>,
}

fn codec(track: &Value) -> String {
    track["codec_name"].as_str().unwrap_or("an unknown codec").escape_debug().to_string()
}

impl Plan {
    /// Whether ffprobe has met no frame of some track.
    pub(crate) fn needs_longer_look(facts: &Value) -> bool {
        tracks(facts, "video").any(|it| it["pix_fmt"].is_null())
            || !tracks(facts, "audio").all(|it| is_known_sound(&it))
    }

    /// For a stream that cannot be looked at first. All is copied, but for the codecs that have not fitted before.
    pub(crate) fn unseen(is_rtp: bool, picture: Option<&str>, sound: Option<&str>) -> Self {
        let copied = if is_rtp { RTP_PICTURE } else { "" };
        let options = format!(
            "-map 0:V:0? -map 0:a? -map 0:s? -c copy {} {}",
            picture.map_or(copied.into(), |_| format!("{NEW_PICTURE} {LIVE_PICTURE}")),
            sound.map_or("", |_| "-c:a aac")
        );
        let notes = [(picture, "H.264"), (sound, "AAC")].into_iter();
        Self {
            options,
            notes: notes.filter_map(|(codec, into)| Some(converted(codec?, into))).collect(),
            ..Self::default()
        }
    }

    /// What every browser plays is copied, and the rest is encoded anew.
    pub(crate) fn for_browsers(facts: &Value) -> Self {
        let is_in = |track: &Value, codecs: &[&str]| {
            codecs.contains(&&*codec(track)) && !is_edited(track, facts)
        };
        let picture = if tracks(facts, "video").take(1).all(|it| is_in(it, &["h264"])) {
            "-c:v copy"
        } else {
            NEW_PICTURE
        };
        let sound = if tracks(facts, "audio").all(|it| is_in(it, &["aac", "mp3"])) {
            "copy"
        } else {
            "aac"
        };
        Self { options: format!("-map 0:V:0? -map 0:a? {picture} -c:a {sound}"), ..Self::default() }
    }

    pub(crate) fn of(facts: &Value, is_live: bool) -> Result<Self> {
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
        sounds.into_iter().enumerate().for_each(|(number, sound)| plan.sound(sound, number, facts));
        if plan.options.is_empty() {
            return Err(Error::Invalid("ffmpeg finds neither picture nor sound in it".into()));
        }
        let mut count = 0;
        for track in tracks(facts, "subtitle") {
            let how = match &*codec(track) {
                "dvb_subtitle" | "dvb_teletext" => "copy",
                "dvd_subtitle" | "hdmv_pgs_subtitle" | "xsub" => "dvbsub",
                "subrip" | "srt" | "ass" | "ssa" | "mov_text" | "webvtt" | "text" if !is_live => {
                    let language = track["tags"]["language"]
                        .as_str()
                        .filter(|it| *it != "und")
                        .and_then(language::code);
                    plan.texts.extend(track["index"].as_u64().map(|it| (it, language)));
                    continue;
                }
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
        self.options += &format!("-map 0:{} {options} ", track["index"]);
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
            _ if is_edited(track, facts) => HIDDEN.into(),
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
        self.add(track, &format!("{NEW_PICTURE} {}", if is_live { LIVE_PICTURE } else { "" }));
        self.notes.push(converted(&why, "H.264"));
        // The length of the file counts a track's hidden frames in some versions.
        let seconds = number(&track["duration"])
            .filter(|_| why == HIDDEN)
            .or(number(&facts["format"]["duration"]));
        self.encoded_ms = seconds.map(|it| (it * 1000.0) as u64);
    }

    fn sound(&mut self, track: &Value, number: usize, facts: &Value) {
        let codec = if is_edited(track, facts) { HIDDEN.into() } else { codec(track) };
        let fits_adts = !["LD", "ELD", "xHE-AAC"].iter().any(|it| track["profile"] == *it);
        let is_carried = fits_adts
            && ["aac", "aac_latm", "mp2", "mp3", "ac3", "eac3", "dts", "opus", "truehd", "s302m"]
                .contains(&&*codec);
        self.add(track, &format!("-c:a:{number} {}", if is_carried { "copy" } else { "aac" }));
        self.notes.extend((!is_carried).then(|| converted(&codec, "AAC")));
    }
}

fn converted(what: &str, into: &str) -> String {
    format!("MPEG-TS has no place for {what}, so that track is encoded anew as {into}")
}
