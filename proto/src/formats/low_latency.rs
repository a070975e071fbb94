//! Low-latency HLS: a playlist that also lists the live parts of its newest segments.

use std::ops::RangeInclusive;

use super::playlist::{self, Kind};
use crate::{
    exchange::live::{Label, Mark},
    records::header::Header,
};

/// A playlist must keep its part target, and all parts but a segment's last must reach 85% of it. Parts last
/// 200 ms on average, so each is listed with a length within these bounds, and the next make up for that.
const PART_MS: RangeInclusive<u64> = 196..=230;
/// A segment whose parts cannot be listed this truly, as at a few frames a second, is listed whole.
const ERROR_MS: u64 = 450;

/// The newest segments, and the parts of those that were signed in parts.
pub struct Edge<'a> {
    headers: Vec<&'a Header>,
    /// Those of each segment. The last may be of the segment that is still being cut.
    parts: Vec<&'a [Label]>,
}

/// The path of a part, relative to its playlist.
pub(crate) fn part_path(mark: Mark) -> String {
    format!("parts/{}-{}.ts", mark.term, mark.number)
}

fn is_closed(parts: &[Label]) -> bool {
    parts.last().is_some_and(|it| it.closes.is_some())
}

/// The length that each part of a segment is listed with.
fn lengths(parts: &[Label]) -> impl Iterator<Item = u64> {
    parts.iter().scan(parts.first().map_or(0, |it| it.span.start), |at_ms, it| {
        let least_ms = if it.closes.is_some() { 1 } else { *PART_MS.start() };
        let length_ms = it.span.end.saturating_sub(*at_ms).clamp(least_ms, *PART_MS.end());
        *at_ms += length_ms;
        Some(length_ms)
    })
}

impl<'a> Edge<'a> {
    /// `labels` is an unbroken run of parts from the first of a segment on.
    pub fn new(mut headers: Vec<&'a Header>, labels: &'a [Label]) -> Self {
        let mut parts: Vec<&[Label]> =
            labels.chunk_by(|_, next| !next.is_first).filter(|it| it[0].is_early).collect();
        // A header may come before its last part, and a player that has the others needs that one.
        let open = parts.last().filter(|it| !is_closed(it)).map(|it| it[0].span.start);
        headers.pop_if(|last| Some(last.start_ms) == open);
        let end_ms = headers.last().map(|it| it.end_ms());
        parts.retain(|it| match it.last().and_then(|last| last.closes.as_ref()) {
            Some(closed) => headers.contains(&&**closed),
            None => Some(it[0].span.start) == end_ms,
        });
        let is_true = |it: &[Label]| {
            let ends = it.first().zip(it.last()).filter(|_| is_closed(it));
            ends.is_none_or(|(first, last)| {
                (first.span.start + lengths(it).sum::<u64>()).abs_diff(last.span.end) <= ERROR_MS
            })
        };
        // The open segment is taken to be like the one before.
        let is_sparse = parts.iter().rfind(|it| is_closed(it)).is_some_and(|it| !is_true(it));
        parts.retain(|it| if is_closed(it) { is_true(it) } else { !is_sparse });
        Self { headers, parts }
    }

    fn open(&self) -> &[Label] {
        self.parts.last().filter(|it| !is_closed(it)).copied().unwrap_or_default()
    }

    /// The number of the next segment to be whole, and how many of its parts are listed.
    pub fn place(&self) -> (u64, u64) {
        (self.headers.last().map_or(0, |it| it.seq + 1), self.open().len() as u64)
    }

    /// `suffix` follows each URL.
    pub fn render(&self, suffix: &str) -> String {
        let target_ms = *PART_MS.end();
        let seconds = |ms: u64| format!("{}.{:03}", ms / 1000, ms % 1000);
        let lines = |parts: &[Label]| -> String {
            let line = |(it, length_ms): (&Label, u64)| {
                let independent =
                    if it.is_first && it.independent { ",INDEPENDENT=YES" } else { "" };
                let duration = seconds(length_ms);
                format!(
                    "#EXT-X-PART:DURATION={duration},URI=\"{}{suffix}\"{independent}\n",
                    part_path(it.mark)
                )
            };
            parts.iter().zip(lengths(parts)).map(line).collect()
        };
        let control = format!(
            "#EXT-X-VERSION:6\n#EXT-X-SERVER-CONTROL:CAN-BLOCK-RELOAD=YES,PART-HOLD-BACK={}\n#EXT-X-PART-INF:PART-TARGET={}\n",
            seconds(3 * target_ms + 10),
            seconds(target_ms)
        );
        let mut text =
            playlist::render(&self.headers, Kind::Live).replacen("#EXT-X-VERSION:3\n", &control, 1);
        for parts in &self.parts {
            let Some(closed) = parts.last().and_then(|it| it.closes.as_ref()) else { continue };
            let entry = text
                .find(&playlist::segment_path(closed))
                .and_then(|at| text[..at].rfind("#EXTINF"));
            entry.into_iter().for_each(|at| text.insert_str(at, &lines(parts)));
        }
        text = text.replace(".ts\n", &format!(".ts{suffix}\n")) + &lines(self.open());
        let is_newest = |it: &&Label| {
            it.closes.as_ref().is_none_or(|closed| self.headers.last() == Some(&&**closed))
        };
        if let Some(Label { mark, .. }) =
            self.parts.last().and_then(|it| it.last()).filter(is_newest)
        {
            let next = part_path(Mark { number: mark.number + 1, ..*mark });
            text += &format!("#EXT-X-PRELOAD-HINT:TYPE=PART,URI=\"{next}{suffix}\"\n");
        }
        text
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{basics::id::Hash, fixtures::header};

    /// The lengths that are listed for a segment of 2 s whose parts end at these times, and the playlist.
    fn listed(ends_ms: &[u64]) -> (Vec<u64>, String) {
        let closed = header(0, 2000, 1);
        let label = |(number, end_ms): (usize, &u64)| Label {
            mark: Mark { term: 1, number: number as u64 },
            span: number.checked_sub(1).map_or(0, |it| ends_ms[it])..*end_ms,
            hash: Hash::of(&[]),
            is_first: number == 0,
            is_early: true,
            independent: true,
            closes: (*end_ms == 2000).then(|| closed.clone()),
        };
        let labels = Vec::from_iter(ends_ms.iter().enumerate().map(label));
        let text = Edge::new(vec![&closed], &labels).render("");
        let lengths =
            text.split("#EXT-X-PART:DURATION=").skip(1).map(|it| it[2..5].parse().unwrap());
        (lengths.collect(), text)
    }

    #[test]
    fn the_part_target_holds_at_any_frame_rate_and_after_dropped_frames() {
        let at_rate =
            |fps: u64| Vec::from_iter((1..=10).map(|cell| (cell * fps).div_ceil(5) * 1000 / fps));
        let dropped = vec![200, 400, 760, 800, 1000, 1200, 1400, 1600, 1800, 2000];
        for ends_ms in [at_rate(24), at_rate(25), at_rate(12), at_rate(60), dropped] {
            let (lengths, text) = listed(&ends_ms);
            assert!(
                text.contains("PART-TARGET=0.230\n") && lengths.iter().sum::<u64>() == 2000,
                "{text}"
            );
            assert!(lengths[..9].iter().all(|it| (196..=230).contains(it)), "{text}");
        }
        let (lengths, text) = listed(&[1000, 2000]);
        assert!(
            lengths.is_empty() && text.contains("PART-TARGET=0.230\n") && !text.contains("PRELOAD")
        );
    }
}
