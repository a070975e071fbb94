//! The command lines that convert one track of one segment, from standard input to standard output.

use std::path::Path;

use hindcast_proto::{
    formats::master::{LINES, RATES},
    media::{browser::Job, remux::SECOND},
};

use super::arguments::Arguments;

/// From 6.1 on, ffmpeg fails at its end if most of a track did not decode, as subtitles may not.
pub(super) const INPUT: &str = "-nostdin -v error -max_error_rate 1 -copyts -protocol_whitelist pipe -fpsprobesize 0 -analyzeduration 300000 -f mpegts -i pipe:0";
const STILL_LINES: u16 = 270;

/// An encoder of H.264: its last filter, and its options.
#[derive(Clone, Copy)]
pub(crate) struct Encoding(&'static str, &'static str);

impl Encoding {
    pub(crate) const SOFTWARE: Self =
        Self("format=yuv420p", "-c:v libx264 -preset superfast -crf 22 -profile:v high");
    /// Each with the file that shows there may be one.
    const HARDWARE: [(&'static str, Self); 3] = [
        ("/dev/nvidia0", Self("format=yuv420p", "-c:v h264_nvenc -b:v RATE")),
        (
            "/dev/dri/renderD128",
            Self(
                "format=nv12,hwupload",
                "-vaapi_device /dev/dri/renderD128 -c:v h264_vaapi -b:v RATE",
            ),
        ),
        (
            "/System/Library/Frameworks/VideoToolbox.framework",
            Self("format=nv12", "-c:v h264_videotoolbox -b:v RATE"),
        ),
    ];

    pub(crate) fn in_hardware() -> Option<Self> {
        Self::HARDWARE.into_iter().find(|(file, _)| Path::new(file).exists()).map(|(_, it)| it)
    }
}

/// The filters that deinterlace, keep some of the frames, and give square pixels in no more than so many lines.
fn filters(job: &Job, from: u64, lines: u16) -> String {
    let [from, to] = [from, job.span.end].map(|ticks| (ticks as f64 - 100.0) / SECOND as f64);
    // `scale2ref` would need no size, but hangs or drops frames from 6.1 on.
    let drawn = job.canvas.map(|(width, height)| {
        format!("[a];[0:s]scale={width}:{height}[s];[a][s]overlay=eof_action=pass")
    });
    format!(
        "[0:v]yadif=deint=interlaced{},select='between(t,{from},{to})',scale=w='2*trunc(min(ih,{lines})*dar/2)':h='2*trunc(min(ih,{lines})/2)',setsar=1",
        drawn.unwrap_or_default()
    )
}

fn convert(output: &str) -> Arguments {
    Arguments::of("ffmpeg", INPUT).words(output).one("pipe:1")
}

pub(crate) fn picture(job: &Job, is_low: bool, Encoding(format, codec): Encoding) -> Arguments {
    let rate = RATES[usize::from(is_low)];
    convert(&format!(
        "-filter_complex {},{format} {} -maxrate {rate} -bufsize {rate} -bf 0 -g 1000 -fps_mode passthrough -enc_time_base 1:90000 -muxdelay 0 -muxpreload 0 -f mpegts",
        filters(job, job.span.start, LINES[usize::from(is_low)]),
        codec.replace("RATE", &(rate * 3 / 4).to_string())
    ))
}

pub(crate) fn sound() -> Arguments {
    convert(
        "-af aresample=48000:async=1:min_hard_comp=0.02:first_pts=0,apad=pad_dur=0.1 -ac 2 -c:a aac -aac_coder fast -b:a 160k -f adts",
    )
}

/// A JPEG of the first frame from a time on.
pub(crate) fn still(job: &Job, from: u64) -> Arguments {
    convert(&format!(
        "-filter_complex {} -frames:v 1 -pix_fmt yuvj420p -q:v 5 -f mjpeg",
        filters(job, from, STILL_LINES)
    ))
}
