//! HLS media playlists (RFC 8216), as a pure function of headers.
//!
//! Written by hand, since a playlist is a dozen tags of numbers and this runs on every poll.

use std::fmt::Write;

use crate::{header::Header, units};

/// Most placeholders for one run of headers that have not arrived.
const MAX_PLACEHOLDERS: u64 = 1000;

/// How a playlist will change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Kind {
    /// It grows at the end and loses its start.
    Live,
    /// As `Live`, and players should begin at its start.
    FromStart,
    /// It is complete.
    Finite,
}

/// The path of a segment, relative to its playlist. It names the content, so it can be cached.
pub fn segment_path(header: &Header) -> String {
    format!("segments/{}-{:.16}.ts", header.start_ms, header.hash)
}

/// Segments that the numbers show to lie between two headers, but whose headers are missing.
fn missing_between(earlier: &Header, later: &Header) -> u64 {
    if earlier.seq == 0 || later.start_ms <= earlier.end_ms() {
        return 0;
    }
    later.seq.saturating_sub(earlier.seq + 1).min(MAX_PLACEHOLDERS)
}

fn is_break(earlier: &Header, later: &Header) -> bool {
    later.discontinuity
        || later.start_ms != earlier.end_ms() && missing_between(earlier, later) == 0
}

/// Renders headers, oldest first.
///
/// Sequence numbers count back from the newest header's signed ones. They therefore agree on
/// every node, survive restarts, and hold at the live edge when video is imported into the past.
pub fn render(headers: &[&Header], kind: Kind) -> String {
    let pairs = || headers.windows(2).map(|pair| (pair[0], pair[1]));
    let entries: u64 = pairs().map(|(earlier, later)| 1 + missing_between(earlier, later)).sum();
    let breaks = pairs().filter(|(earlier, later)| is_break(earlier, later)).count() as u64;
    let (last_seq, last_breaks) = headers.last().map_or((0, 0), |last| (last.seq, last.breaks));
    let target_s = headers.iter().map(|header| header.target_s).max().unwrap_or(1);

    let mut text = format!(
        "#EXTM3U\n#EXT-X-VERSION:3\n#EXT-X-TARGETDURATION:{target_s}\n\
         #EXT-X-MEDIA-SEQUENCE:{}\n#EXT-X-DISCONTINUITY-SEQUENCE:{}\n",
        last_seq.saturating_sub(entries),
        last_breaks.saturating_sub(breaks),
    );
    text += match kind {
        Kind::Live => "",
        Kind::FromStart => "#EXT-X-START:TIME-OFFSET=0\n",
        Kind::Finite => "#EXT-X-PLAYLIST-TYPE:VOD\n",
    };
    let mut earlier: Option<&Header> = None;
    for &header in headers {
        if let Some(earlier) = earlier.replace(header) {
            let count = missing_between(earlier, header);
            for _ in 0..count {
                let each_ms = (header.start_ms - earlier.end_ms()) / count;
                text += "#EXT-X-GAP\n";
                entry(&mut text, each_ms.clamp(1, u64::from(target_s) * 1000), "segments/gap.ts");
            }
            if is_break(earlier, header) {
                text += "#EXT-X-DISCONTINUITY\n";
            }
        }
        let _ = writeln!(text, "#EXT-X-PROGRAM-DATE-TIME:{:.3}", units::timestamp(header.start_ms));
        entry(&mut text, header.duration_ms.into(), &segment_path(header));
    }
    if kind == Kind::Finite {
        text += "#EXT-X-ENDLIST\n";
    }
    text
}

fn entry(text: &mut String, duration_ms: u64, path: &str) {
    let _ = writeln!(text, "#EXTINF:{}.{:03},\n{path}", duration_ms / 1000, duration_ms % 1000);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::plain;

    /// Each segment's path with its media and discontinuity sequence numbers, as a player counts.
    fn numbered(headers: &[Header]) -> Vec<(String, u64, u64)> {
        let (mut seq, mut breaks, mut all) = (0, 0, Vec::new());
        for line in render(&headers.iter().collect::<Vec<_>>(), Kind::Live).lines() {
            match line.split_once(':') {
                Some(("#EXT-X-MEDIA-SEQUENCE", number)) => seq = number.parse().unwrap(),
                Some(("#EXT-X-DISCONTINUITY-SEQUENCE", number)) => breaks = number.parse().unwrap(),
                None if line == "#EXT-X-DISCONTINUITY" => breaks += 1,
                None if !line.starts_with('#') => {
                    all.push((line.to_string(), seq, breaks));
                    seq += 1;
                }
                _ => {}
            }
        }
        all
    }

    fn channel() -> Vec<Header> {
        let mut headers: Vec<_> = (10..20).map(|i| plain(i * 2000, 2000, 1)).collect();
        headers[4].discontinuity = true;
        for header in &mut headers[4..] {
            header.breaks += 1;
            header.start_ms += 60_000;
        }
        headers
    }

    #[test]
    fn numbers_hold_as_the_window_slides() {
        let (headers, all) = (channel(), numbered(&channel()));
        for from in 0..7 {
            assert_eq!(numbered(&headers[from..from + 3]), all[from..from + 3]);
        }
        assert_eq!(all[4].2, all[3].2 + 1);
    }

    #[test]
    fn numbers_hold_when_a_header_is_missing_or_the_past_is_filled_in() {
        let (mut holed, mut filled, all) = (channel(), channel(), numbered(&channel()));
        holed.remove(7);
        let holed = numbered(&holed);
        assert_eq!((&holed[..7], &holed[8..]), (&all[..7], &all[8..]));
        filled.insert(0, Header { seq: 0, ..plain(0, 2000, 2) });
        assert_eq!(numbered(&filled)[1..], all);
    }
}
