//! The command lines that make a file such as an MP4. They keep the times that they are given.

use std::path::{Path, PathBuf};

use hindcast_proto::media::remux::SECOND;

use super::{
    arguments::{Arguments, file_url},
    plan::NEW_PICTURE,
};

const OPTIONS: &str = "-nostdin -v error -y -max_error_rate 1 -copyts";

/// MPEG-TS that has one track in one format.
pub(crate) struct Track {
    pub path: PathBuf,
    /// It is HEVC whose parameter sets never change.
    pub is_steady_hevc: bool,
}

/// Encodes a track anew: as AAC at 48 kHz with so many channels, or with none as H.264.
pub(crate) fn convert_run(from: &Path, to: &Path, channels: Option<u8>) -> Arguments {
    let codec = match channels {
        Some(count) => format!(
            "-c:a aac -aac_coder fast -ar 48000 -ac {count} -b:a {}k",
            64 * (1 + u32::from(count))
        ),
        None => NEW_PICTURE.replace("-vf ", "-vf yadif=deint=interlaced,").replace(
            "-force_key_frames expr:gte(t,n_forced*2)",
            "-g 50 -bf 0 -enc_time_base 1:90000",
        ),
    };
    Arguments::of("ffmpeg", OPTIONS)
        .words("-f mpegts -i")
        .one(file_url(from))
        .words(&format!("-map 0:0 {codec} -muxdelay 0 -muxpreload 0 -f mpegts"))
        .one(file_url(to))
}

/// The extension chooses the container. `start` is the tracks' time at its beginning.
pub(crate) fn join_tracks(tracks: &[Track], start: u64, to: &Path) -> Arguments {
    let mut arguments = Arguments::of("ffmpeg", OPTIONS);
    for track in tracks {
        let offset = format!("-itsoffset -{:.6} -f mpegts -i", start as f64 / SECOND as f64);
        arguments = arguments.words(&offset).one(file_url(&track.path));
    }
    let is_matroska = to.extension().is_some_and(|it| it == "mkv" || it == "webm");
    for (number, track) in tracks.iter().enumerate() {
        // Apple's players take HEVC under this name alone, which has the parameter sets only once.
        let tag = (track.is_steady_hevc && !is_matroska).then(|| format!("-tag:{number} hvc1"));
        arguments = arguments.words(&format!("-map {number}:0 {}", tag.unwrap_or_default()));
    }
    arguments.words("-c copy -movflags +faststart").one(file_url(to))
}

/// From one container to another.
pub(crate) fn copy_file(from: &Path, to: &Path) -> Arguments {
    let arguments = Arguments::of("ffmpeg", "-nostdin -v error -y -i").one(file_url(from));
    arguments.words("-map 0:V? -map 0:a? -c copy -movflags +faststart").one(file_url(to))
}
