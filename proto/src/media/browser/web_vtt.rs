//! The subtitles of one segment as WebVTT.

use crate::basics::units::cue_time;
use bytes::Bytes;

use super::Contents;
use crate::media::{
    TICKS_PER_MS,
    packet::ticks_between,
    text::{Reader, Text, Trace},
};

fn clock(ticks: u64) -> String {
    cue_time(ticks / TICKS_PER_MS)
}

/// The last of `segments` has the contents. Those before it hold what is still shown as it begins.
pub fn web_vtt(segments: &[Bytes], contents: &Contents, text: Option<&Text>) -> String {
    let read = |mut reader: Reader| {
        Vec::from_iter(segments.iter().flat_map(|it| reader.read(&Trace::of(it))))
    };
    let changes = text.map(Reader::new).map(read).unwrap_or_default();
    let mut changes = Vec::from_iter(changes.into_iter().map(|it| (it.time, it.text)));
    changes.dedup_by(|later, earlier| later.1 == earlier.1);
    let span = &contents.span;
    let within = |time: u64| {
        span.start
            .saturating_add_signed(ticks_between(span.start, time))
            .clamp(span.start, span.end)
    };
    let ends = changes.iter().skip(1).map(|(time, _)| within(*time)).chain([span.end]);
    let cues = changes
        .iter()
        .zip(ends)
        .filter(|((start, text), end)| within(*start) < *end && !text.is_empty());
    let cues = cues.map(|((start, text), end)| {
        format!(
            "\n{} --> {}\n{}\n",
            clock(within(*start)),
            clock(end),
            html_escape::encode_text(text)
        )
    });
    format!("WEBVTT\nX-TIMESTAMP-MAP=MPEGTS:0,LOCAL:00:00:00.000\n{}", cues.collect::<String>())
}
