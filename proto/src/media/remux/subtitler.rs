//! Adds the subtitles of a file to its video, which has come out of ffmpeg without them.

use std::collections::VecDeque;

use super::{Cue, Merged, Merger, Role, SECOND};
use crate::media::{Cutter, Segment};

/// Cues are handed on this long before they are due.
const AHEAD_TICKS: u64 = 20 * SECOND;

pub struct Subtitler {
    /// The merger takes whole segments.
    cutter: Cutter,
    merger: Merger,
    cues: Vec<VecDeque<Cue>>,
    passed_ticks: u64,
}

impl Subtitler {
    /// Each track has its language, and its cues in the times of the video.
    pub fn new(tracks: Vec<(Option<[u8; 3]>, Vec<Cue>)>) -> Self {
        let lanes = tracks.iter().map(|(language, _)| (Role::Subtitles, *language));
        let merger = Merger::new([(Role::Main, None)].into_iter().chain(lanes));
        let in_order = |(_, mut cues): (_, Vec<Cue>)| {
            cues.sort_by_key(|it| it.span.start);
            cues.into()
        };
        let cues = tracks.into_iter().map(in_order).collect();
        Self { cutter: Cutter::new(None), merger, cues, passed_ticks: 0 }
    }

    /// Takes the next bytes, or `None` at the end.
    pub fn push(&mut self, bytes: Option<&[u8]>) -> Vec<u8> {
        let mut out = Vec::new();
        let segments = match bytes {
            Some(bytes) => self.cutter.push(bytes),
            None => self.cutter.flush(),
        };
        for Segment { bytes, ticks, gap_ticks, .. } in segments {
            self.passed_ticks += ticks + gap_ticks;
            for (lane, cues) in (1..).zip(&mut self.cues) {
                let due =
                    cues.partition_point(|it| it.span.start < self.passed_ticks + AHEAD_TICKS);
                self.merger.push_cues(lane, cues.drain(..due).collect());
            }
            self.merger.push(0, Merged::Bytes(bytes.into()));
            for merged in self.merger.take(0, u64::MAX) {
                if let Merged::Bytes(bytes) = merged {
                    out.extend(bytes);
                }
            }
        }
        out
    }
}
