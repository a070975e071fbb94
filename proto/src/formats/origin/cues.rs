//! The text and the times of subtitles in WebVTT and TTML. Their styles and places are left out.

use crate::{
    basics::{
        text::decode,
        xml::{Element, Rigour},
    },
    media::remux::{Cue, SECOND},
};

const CUES: usize = 20_000;
const LETTERS: usize = 300;

/// `[HH:]MM:SS.mmm`, in ticks.
fn clock(text: &str) -> Option<u64> {
    let seconds = text.trim().split(':').take(3).try_fold(0.0, |sum, part| {
        Some(sum * 60.0 + part.replace(',', ".").parse::<f64>().ok()?)
    })?;
    Some((seconds * SECOND as f64).round().min(1e17) as u64)
}

/// A cue's text without its markup. People, and ffmpeg, also write a bare `<`.
pub(super) fn plain(marked: &str) -> String {
    let mut parts = marked.split('<');
    let mut bare = parts.next().unwrap_or_default().to_owned();
    for part in parts {
        match part.split_once('>').filter(|_| !part.starts_with([' ', '='])) {
            Some((_, rest)) => bare.push_str(rest),
            None => bare.extend(["<", part]),
        }
    }
    html_escape::decode_html_entities(&bare).chars().take(LETTERS).collect()
}

/// `None` if it is neither. `shift` is added to the times.
pub fn read(bytes: &[u8], shift: i64) -> Option<Vec<Cue>> {
    let text = decode(bytes).replace("\r\n", "\n").replace('\r', "\n");
    let mut cues =
        if text.trim_start().starts_with("WEBVTT") { web_vtt(&text) } else { ttml(bytes)? };
    for cue in &mut cues {
        cue.span =
            cue.span.start.wrapping_add_signed(shift)..cue.span.end.wrapping_add_signed(shift);
    }
    Some(cues)
}

fn web_vtt(text: &str) -> Vec<Cue> {
    let map =
        text.lines().take(8).find_map(|it| it.strip_prefix("X-TIMESTAMP-MAP=")).unwrap_or_default();
    let field = |name: &str| map.split(',').find_map(|it| it.trim().strip_prefix(name));
    let origin = field("MPEGTS:").and_then(|it| it.parse::<u64>().ok()).unwrap_or(0);
    let time = |text: &str| {
        Some(
            clock(text)?
                .wrapping_add(origin)
                .wrapping_sub(field("LOCAL:").and_then(clock).unwrap_or(0)),
        )
    };
    let cue = |block: &str| {
        let (before, after) = block.split_once("-->")?;
        let (settings, text) = after.split_once('\n')?;
        let span = time(before.rsplit('\n').next()?)?..time(settings.split_whitespace().next()?)?;
        Some(Cue { span, text: plain(text.trim_end()) })
    };
    text.split("\n\n").filter_map(cue).take(CUES).collect()
}

fn ttml(bytes: &[u8]) -> Option<Vec<Cue>> {
    let root = Element::read(bytes, Rigour::Lenient).ok().filter(|it| it.is("tt"))?;
    let rate = |name: &str, default: f64| root.attribute(name).parse().unwrap_or(default);
    let units = [
        ("ms", 0.001),
        ("s", 1.0),
        ("m", 60.0),
        ("h", 3600.0),
        ("t", 1.0 / rate("tickRate", 1.0)),
        ("f", 1.0 / rate("frameRate", 30.0)),
    ];
    let time = |text: &str| {
        let offset = units.iter().find_map(|(unit, seconds)| {
            Some(text.strip_suffix(unit)?.parse::<f64>().ok()? * seconds)
        });
        offset.map(|it| (it * SECOND as f64).round().min(1e17) as u64).or_else(|| clock(text))
    };
    let cue = |it: &Element| {
        let start = time(it.attribute("begin"))?;
        let end = time(it.attribute("end")).or_else(|| Some(start + time(it.attribute("dur"))?))?;
        let words = it.text().split_whitespace().collect::<Vec<_>>().join(" ");
        Some(Cue { span: start..end, text: words.chars().take(LETTERS).collect() })
    };
    Some(root.all("p").into_iter().filter_map(cue).take(CUES).collect())
}
