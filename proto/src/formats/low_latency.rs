//! Low-latency HLS: a playlist that also lists the live parts of its newest segments.

use super::playlist::{self, Kind};
use crate::{
    exchange::live::{Label, Mark},
    records::header::Header,
};

/// Parts are at least this long, and players stay three of them behind.
pub const LEAST_PART_MS: u64 = 200;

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
        Self { headers, parts }
    }

    fn open(&self) -> &[Label] {
        self.parts.last().filter(|it| !is_closed(it)).copied().unwrap_or_default()
    }

    /// The number of the next segment to be whole, and how many of its parts are listed.
    pub fn place(&self) -> (u64, u64) {
        (self.headers.last().map_or(0, |it| it.seq + 1), self.open().len() as u64)
    }

    pub fn longest_part_ms(&self) -> u64 {
        self.parts
            .iter()
            .copied()
            .flatten()
            .map(|it| it.span.end - it.span.start)
            .max()
            .unwrap_or(0)
    }

    /// `suffix` follows each URL.
    pub fn render(&self, target_ms: u64, suffix: &str) -> String {
        let seconds = |ms: u64| format!("{}.{:03}", ms / 1000, ms % 1000);
        let lines = |parts: &[Label]| -> String {
            let line = |it: &Label| {
                let independent =
                    if it.is_first && it.independent { ",INDEPENDENT=YES" } else { "" };
                let duration = seconds((it.span.end - it.span.start).max(1));
                format!(
                    "#EXT-X-PART:DURATION={duration},URI=\"{}{suffix}\"{independent}\n",
                    part_path(it.mark)
                )
            };
            parts.iter().map(line).collect()
        };
        let control = format!(
            "#EXT-X-VERSION:6\n#EXT-X-SERVER-CONTROL:CAN-BLOCK-RELOAD=YES,PART-HOLD-BACK={}\n#EXT-X-PART-INF:PART-TARGET={}\n",
            seconds(3 * target_ms + 50),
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
