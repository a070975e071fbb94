//! Adds the subtitles of a file to its video, which has come out of ffmpeg without them.

use std::collections::VecDeque;

use super::{Cue, Merged, Merger, Role, SECOND};
use crate::media::{
    Cutter, Segment,
    packet::{self, ticks_between},
};

/// Cues are handed on this long before they are due.
const AHEAD_TICKS: u64 = 20 * SECOND;

pub struct Subtitler {
    /// The merger takes whole segments.
    cutter: Cutter,
    merger: Merger,
    cues: Vec<VecDeque<Cue>>,
    passed_ticks: u64,
    /// ffmpeg delays a video by as much as its first picture is decoded ahead of its time.
    delay_ticks: Option<u64>,
}

fn delay_ticks(video: &[u8]) -> u64 {
    let pictures = packet::packets(video).filter_map(|it| it.pes());
    let delays =
        pictures.filter_map(|it| Some(ticks_between(it.decode_time()?, it.presentation_time()?)));
    delays.take(4).find(|it| *it > 0).map_or(0, i64::unsigned_abs)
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
        Self { cutter: Cutter::new(None), merger, cues, passed_ticks: 0, delay_ticks: None }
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
            let delay = *self.delay_ticks.get_or_insert_with(|| delay_ticks(&bytes));
            for (lane, cues) in (1..).zip(&mut self.cues) {
                let due =
                    cues.partition_point(|it| it.span.start < self.passed_ticks + AHEAD_TICKS);
                let delayed = |it: Cue| Cue {
                    span: it.span.start.saturating_add(delay)..it.span.end.saturating_add(delay),
                    ..it
                };
                self.merger.push_cues(lane, cues.drain(..due).map(delayed).collect());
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
