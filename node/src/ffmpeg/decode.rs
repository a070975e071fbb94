//! The command lines that decode a file for an encoder of layers.

use std::ffi::OsStr;

use super::arguments::Arguments;

/// From HDR to BT.709, as the layers have 8 bits.
const TONE_MAP: &str = "zscale=t=linear:npl=203,format=gbrpf32le,zscale=p=bt709,tonemap=mobius:desat=0,zscale=t=bt709:m=bt709:r=tv,";

/// What becomes of each picture: it is scaled to the first size, and padded to the second.
pub struct Shape {
    pub sizes: [(u16, u16); 2],
    pub is_hdr: bool,
}

/// It is also made to read the track that it does not put out, `other`. Time starts with the
/// earliest track that is read, and must do so alike for pictures and sound.
fn decode(input: &OsStr, output: &str, other: Option<&str>) -> Arguments {
    let other = other.map(|track| format!("-map {track} -c copy -f null -")).unwrap_or_default();
    Arguments::of("ffmpeg", "-v error -i").one(input).words(output).words(&other)
}

/// Raw video has no times, so a filter writes each to the file `times` before its picture goes out.
pub fn decode_pictures(input: &OsStr, shape: &Shape, has_sound: bool) -> Arguments {
    let ([(inner_width, inner_height), (width, height)], tones) =
        (shape.sizes, if shape.is_hdr { TONE_MAP } else { "" });
    let filters = format!(
        "yadif=deint=interlaced,scale={inner_width}:{inner_height},{tones}format=yuv420p,pad={width}:{height}:-1:-1,\
         settb=1/90000,metadata=add:key=t:value=t,metadata=print:direct=1:file=times"
    );
    decode(
        input,
        &format!("-map 0:V:0 -vf {filters} -fps_mode passthrough -f rawvideo pipe:1"),
        has_sound.then_some("0:a:0"),
    )
}

/// The first sound track as packets of stereo Opus, each of 20 ms and of one size.
pub fn encode_opus(input: &OsStr, kbit: u32) -> Arguments {
    let output = format!(
        "-map 0:a:0 -af aresample=48000:async=1:first_pts=0 -ac 2 -c:a libopus -vbr off -b:a {kbit}k -frame_duration 20 -f data pipe:1"
    );
    decode(input, &output, Some("0:V:0"))
}
