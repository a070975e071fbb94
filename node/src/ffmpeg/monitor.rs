//! Decodes as little of some video as shows how its signal was.

use std::time::Duration;

use hindcast_proto::{
    basics::spans::Span,
    logbook::{Pictures, THUMBNAIL},
};

use super::{arguments::Arguments, renditions::INPUT};
use crate::base::error::Result;

const DEADLINE: Duration = Duration::from_secs(120);
const OUTPUT_BYTES: u64 = 256 << 20;
/// Where keyframes leave a doubt: a frame every half second.
const DENSE: &str = "select='isnan(prev_selected_t)+gte(abs(t-prev_selected_t),0.45)',";

/// It fails only if ffmpeg does not start. Video that does not decode gives nothing.
async fn decode(reading: &str, output: &str, video: &[u8]) -> Result<Vec<u8>> {
    let arguments = Arguments::of(
        "ffmpeg",
        &format!("-threads 1 -filter_threads 1 {reading} {INPUT} {output} pipe:1"),
    );
    let child = arguments.start().await?;
    child.lower_priority();
    let decoded = child.finish(video, OUTPUT_BYTES, DEADLINE).await;
    Ok(decoded
        .inspect_err(|why| tracing::debug!("some video does not decode: {why}"))
        .unwrap_or_default())
}

pub(crate) async fn pictures(video: &[u8], span: Span) -> Result<Pictures> {
    let look = async |skipped: &str, select: &str| {
        let (width, height) = THUMBNAIL;
        let output = format!(
            "-map 0:V:0 -vf {select}scale={width}:{height}:flags=area,format=gray -c:v rawvideo -threads 1 \
             -fps_mode passthrough -enc_time_base 1:90000 -mpegts_copyts 1 -f mpegts"
        );
        let thumbnails = decode(&format!("-skip_frame {skipped}"), &output, video).await?;
        Ok(Pictures::new(&thumbnails, video, span.clone()))
    };
    // A look at the formats would decode some frames twice. Where that is needed, no frame comes, which is a doubt.
    match look("nokey -skip_loop_filter all -nofind_stream_info", "").await {
        Ok(pictures) if pictures.is_in_doubt() => look("noref", DENSE).await,
        outcome => outcome,
    }
}

/// One track of sound, as a Sun audio file of floats.
pub(crate) async fn samples(video: &[u8], pid: u16) -> Result<Vec<u8>> {
    // ffmpeg would otherwise decode some pictures, to learn their format.
    decode("-skip_frame:v all", &format!("-map 0:i:{pid} -c:a pcm_f32be -f au"), video).await
}
