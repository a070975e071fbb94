//! The subtitles of one segment as WebVTT.

use bytes::Bytes;

use super::{Contents, Text, TextKind, captions, pages};
use crate::media::{TICKS_PER_MS, packet::ticks_between};

fn clock(ticks: u64) -> String {
    let ms = ticks / TICKS_PER_MS;
    format!("{:02}:{:02}:{:02}.{:03}", ms / 3_600_000, ms / 60_000 % 60, ms / 1000 % 60, ms % 1000)
}

/// The last of `segments` has the contents. Those before it hold what is still shown as it begins.
pub fn web_vtt(segments: &[Bytes], contents: &Contents, text: Option<&Text>) -> String {
    let main =
        contents.picture.as_ref().map(|it| it.pid).or(contents.sounds.first().map(|it| it.pid));
    let mut changes = match text.map(|it| (it.pid, it.kind)) {
        Some((pid, TextKind::Page(magazine, page))) => {
            pages::changes(segments, [pid, main.unwrap_or(pid)], (magazine, page))
        }
        Some((pid, TextKind::Captions)) => captions::changes(segments, pid),
        _ => Vec::new(),
    };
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
