//! HLS media playlists (RFC 8216), as a pure function of headers.
//!
//! Written by hand, since a playlist is a dozen tags of numbers and this runs on every poll.

use std::{fmt::Write, ops::Range};

use crate::{
    basics::units,
    logbook::Break,
    records::{header::Header, timeline::Timeline},
};

/// Most placeholders for one run of headers that have not arrived.
const MAX_PLACEHOLDERS: u64 = 1000;

/// Most players begin a live playlist this many segments before its end.
const PLAYERS_LAG: usize = 3;

/// How a playlist will change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    /// It grows at the end and loses its start.
    Live,
    /// As `Live`, and players should begin this long before its end.
    Behind {
        /// How long.
        ahead_ms: u64,
    },
    /// It was sliding, and has reached its end.
    Ended,
    /// It is complete.
    Finite,
}

/// The path of a segment, relative to its playlist. It names the content, so it can be cached.
pub fn segment_path(header: &Header) -> String {
    format!("segments/{}-{:.16}.ts", header.start_ms, header.hash)
}

/// The headers of a playlist that runs behind live, and how long before its end `time_ms` lies.
/// Only segments that start within `span` count.
///
/// It ends so that a player begins at `time_ms`, and is as short as RFC 8216 allows.
pub fn sliding(timeline: &Timeline, time_ms: u64, span: Range<u64>) -> (Vec<&Header>, u64) {
    let time_ms = time_ms.max(span.start);
    let ahead = timeline.overlapping(time_ms..u64::MAX).take(PLAYERS_LAG);
    let ahead: Vec<_> = ahead.filter(|header| span.contains(&header.start_ms)).collect();
    let end_ms = ahead.last().map_or(time_ms.min(span.end), |last| last.start_ms + 1);
    let mut total_ms = 0;
    let is_needed = |header: &&Header| {
        let is_short = total_ms < 3000 * u64::from(header.target_s);
        total_ms += u64::from(header.duration_ms);
        is_short
    };
    let back = timeline.starting(span.start..end_ms).rev().map(|header| &**header);
    let mut headers: Vec<&Header> = back.take_while(is_needed).collect();
    headers.reverse();
    (headers, ahead.iter().map(|header| u64::from(header.duration_ms)).sum())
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

/// The last of some headers with the numbers that keep those of an `earlier` playlist's last, if that is
/// among them. Imported video has no numbers of its own, so a playlist that slides through it counts on.
pub fn renumbered(headers: &[&Header], earlier: Option<&Header>) -> Option<Header> {
    let mut last = (*headers.last()?).clone();
    let at = earlier.and_then(|earlier| {
        headers.iter().position(|it| it.hash == earlier.hash && it.start_ms == earlier.start_ms)
    });
    if let Some((earlier, at)) = earlier.zip(at) {
        let pairs = || headers[at..].windows(2);
        last.seq =
            earlier.seq + pairs().map(|two| 1 + missing_between(two[0], two[1])).sum::<u64>();
        last.breaks =
            earlier.breaks + pairs().filter(|two| is_break(two[0], two[1])).count() as u64;
    } else if last.seq == 0 {
        last.seq = crate::records::header::FIRST_SEQ;
    }
    Some(last)
}

/// Renders headers, oldest first.
///
/// Sequence numbers count back from the newest header's signed ones. They therefore agree on
/// every node, survive restarts, and hold at the live edge when video is imported into the past.
pub fn render(headers: &[&Header], kind: Kind) -> String {
    render_numbered(headers, kind, headers.last().map_or((0, 0), |last| (last.seq, last.breaks)))
}

/// The same with other media and discontinuity sequence numbers for the last header.
pub fn render_numbered(
    headers: &[&Header],
    kind: Kind,
    (last_seq, last_breaks): (u64, u64),
) -> String {
    let pairs = || headers.windows(2).map(|pair| (pair[0], pair[1]));
    let entries: u64 = pairs().map(|(earlier, later)| 1 + missing_between(earlier, later)).sum();
    let breaks = pairs().filter(|(earlier, later)| is_break(earlier, later)).count() as u64;
    let target_s = headers.iter().map(|header| header.target_s).max().unwrap_or(1);

    let mut text = format!(
        "#EXTM3U\n#EXT-X-VERSION:3\n#EXT-X-TARGETDURATION:{target_s}\n\
         #EXT-X-MEDIA-SEQUENCE:{}\n#EXT-X-DISCONTINUITY-SEQUENCE:{}\n",
        last_seq.saturating_sub(entries),
        last_breaks.saturating_sub(breaks),
    );
    match kind {
        Kind::Live | Kind::Ended => {}
        Kind::Behind { ahead_ms } => {
            text += &format!("#EXT-X-START:TIME-OFFSET=-{:.3}\n", ahead_ms as f64 / 1000.0)
        }
        Kind::Finite => text += "#EXT-X-PLAYLIST-TYPE:VOD\n",
    }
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
    if matches!(kind, Kind::Finite | Kind::Ended) {
        text += "#EXT-X-ENDLIST\n";
    }
    text
}

/// A playlist with a date range for each break, before its first segment.
pub fn with_breaks(mut text: String, breaks: &[Break]) -> String {
    let range = |it: &Break| {
        let (start_ms, start) = (it.start_ms, units::timestamp(it.start_ms));
        // A later playlist may add to a range, and must change nothing that an earlier one has said.
        let name = if it.is_ended { "DURATION" } else { "PLANNED-DURATION" };
        let length =
            it.end_ms.map(|end_ms| format!(",{name}={:.3}", (end_ms - start_ms) as f64 / 1000.0));
        let cue = (!it.section.is_empty())
            .then(|| format!(",SCTE35-OUT=0x{}", data_encoding::HEXUPPER.encode(&it.section)));
        let [length, cue] = [length, cue].map(Option::unwrap_or_default);
        format!(
            "#EXT-X-DATERANGE:ID=\"splice-{}-{start_ms}\",START-DATE=\"{start:.3}\"{length}{cue}\n",
            it.id
        )
    };
    if let Some(at) = text.find("#EXT-X-PROGRAM-DATE-TIME") {
        text.insert_str(at, &breaks.iter().map(range).collect::<String>());
    }
    text
}

fn entry(text: &mut String, duration_ms: u64, path: &str) {
    let _ = writeln!(text, "#EXTINF:{}.{:03},\n{path}", duration_ms / 1000, duration_ms % 1000);
}

/// A playlist with another ending for each `.ts`: an extension, and any query. A segment in `.m4s` gets the
/// header of the same name in `.init`, so it plays whatever its parameter sets are, and wherever the list begins.
pub fn with_ending(text: &str, ending: &str) -> String {
    let Some(query) = ending.strip_prefix("m4s") else {
        return text.replace(".ts\n", &format!(".{ending}\n"));
    };
    let (mut out, mut lines) = (String::new(), text.lines());
    while let Some(line) = lines.next() {
        out +=
            &match line.starts_with("#EXTINF").then(|| lines.next()?.strip_suffix(".ts")).flatten()
            {
                Some(name) => {
                    format!("#EXT-X-MAP:URI=\"{name}.init{query}\"\n{line}\n{name}.{ending}\n")
                }
                None => line.replace("#EXT-X-VERSION:3", "#EXT-X-VERSION:6") + "\n",
            };
    }
    out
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
    fn a_sliding_playlist_ends_three_segments_on_and_keeps_within_its_span() {
        let mut timeline = Timeline::default();
        (0..50).for_each(|at| drop(timeline.insert(crate::fixtures::header(at * 2000, 2000, 1))));
        let seconds = |time_ms, span| {
            let headers = sliding(&timeline, time_ms, span).0;
            headers[0].start_ms / 1000..headers[headers.len() - 1].end_ms() / 1000
        };
        assert_eq!(seconds(41_000, 0..u64::MAX), 28..46);
        assert_eq!(seconds(39_000, 40_000..u64::MAX), 40..46);
        assert_eq!(seconds(77_000, 40_000..51_000), 40..52);
        assert_eq!(seconds(999_000, 0..u64::MAX), 82..100);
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
