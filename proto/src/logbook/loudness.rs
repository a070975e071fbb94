//! Loudness by EBU R128. `ebur128` measures each 100 ms. The gates are applied here, to counts that several holders
//! can add up, as that crate keeps its own to itself.

use std::collections::BTreeMap;

use ebur128::{EbuR128, Mode};
use serde::{Deserialize, Serialize};

use super::events::{Event, Kind};
use crate::{
    basics::spans::Span,
    media::{
        remux::Fields,
        text::{Trace, first_time},
    },
};

const BLOCK_MS: u64 = 100;
/// The blocks of a momentary loudness, and of a short-term one.
const WINDOWS: [usize; 2] = [4, 30];
/// Levels are in hundredths of a decibel.
const ABSOLUTE_GATE: i16 = -7000;
const SILENCE: i16 = -6000;

/// The loudness and the true peak of each block from a time on.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sound {
    start_ms: u64,
    blocks: Vec<[i16; 2]>,
}

fn level(decibels: f64) -> i16 {
    (decibels * 100.0).round() as i16
}

fn energy(level: i16) -> f64 {
    10f64.powf(f64::from(level) / 1000.0)
}

impl Sound {
    /// `samples` is a Sun audio file of 32-bit floats, made of one PID of a lead-in and then of a video with this
    /// span. The lead-in lets the decoder and the filters settle. With no samples, it is silent.
    pub fn measure(samples: &[u8], pid: u16, [lead, video]: [&[u8]; 2], span: Span) -> Self {
        let (clock, first) = (Trace::of_start(video), first_time(video, pid));
        let offset_ms = |time: Option<u64>| time.map(|it| clock.offset_ms(it));
        let lead_ms = offset_ms(first)
            .zip(offset_ms(first_time(lead, pid)))
            .map_or(0, |(own, lead)| own - lead);
        let blocks = Self::blocks(samples, lead_ms.max(0) as usize).filter(|it| !it.is_empty());
        let silence = || vec![[i16::MIN; 2]; ((span.end - span.start) / BLOCK_MS) as usize];
        Self { blocks: blocks.unwrap_or_else(silence), start_ms: span.start }
    }

    fn blocks(file: &[u8], lead_ms: usize) -> Option<Vec<[i16; 2]>> {
        let mut head = Fields(file.strip_prefix(b".snd")?);
        let [offset, _, _, rate, channels] = [(); 5].map(|()| head.number(4).unwrap_or(0) as usize);
        let mut meter =
            EbuR128::new(channels as u32, rate as u32, Mode::M | Mode::TRUE_PEAK).ok()?;
        let samples = Vec::from_iter(
            file.get(offset..)?.as_chunks().0.iter().map(|it| f32::from_be_bytes(*it)),
        );
        let (lead, own) = samples.split_at_checked(lead_ms * rate / 1000 * channels)?;
        meter.add_frames_f32(&lead[lead.len().saturating_sub(rate / 4 * channels)..]).ok()?;
        let measure = |block: &[f32]| {
            meter.add_frames_f32(block).ok()?;
            let peak =
                (0..channels as u32).flat_map(|it| meter.prev_true_peak(it)).fold(0.0, f64::max);
            Some([meter.loudness_window(BLOCK_MS as u32).ok()?, 20.0 * peak.log10()].map(level))
        };
        own.chunks(rate.div_ceil(10) * channels)
            .filter(|it| it.len() > rate / 20 * channels)
            .map(measure)
            .collect()
    }

    fn each(&self) -> impl Iterator<Item = (Span, [i16; 2])> {
        let starts = (self.start_ms..).step_by(BLOCK_MS as usize);
        starts.zip(&self.blocks).map(|(start_ms, it)| (start_ms..start_ms + BLOCK_MS, *it))
    }

    pub fn note_events(&self, all: &mut Vec<Event>) {
        let blocks = Vec::from_iter(self.each());
        let is_silent = |it: &(Span, [i16; 2])| it.1[0] < SILENCE;
        for run in blocks.chunk_by(|one, other| is_silent(one) == is_silent(other)) {
            let span = run[0].0.start..run[run.len() - 1].0.end;
            // Pauses between words must not be joined to one long silence.
            let is_at_end =
                span.start == self.start_ms || blocks.last().is_some_and(|it| it.0.end == span.end);
            if is_silent(&run[0]) && (is_at_end || span.end - span.start >= 1000) {
                Event::note(all, Kind::Silent, span);
            }
        }
    }

    pub(super) fn bytes(&self) -> usize {
        32 + 4 * self.blocks.len()
    }
}

/// How often each momentary and each short-term loudness came.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Levels {
    counts: [BTreeMap<i16, u32>; 2],
    peak: Option<i16>,
    /// A window that reaches from one run of sound into the next is counted last, as the two may have other holders.
    rims: Vec<Rim>,
}

/// When a run of sound begins, and its blocks from the newest to the oldest, but for those in its middle.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Rim {
    start_ms: u64,
    blocks: Vec<i16>,
}

/// Counts the windows that end with the last of some blocks, if their length is wanted.
fn count(counts: &mut [BTreeMap<i16, u32>; 2], blocks: &[i16], is_wanted: impl Fn(usize) -> bool) {
    for (counts, window) in
        counts.iter_mut().zip(WINDOWS).filter(|it| it.1 <= blocks.len() && is_wanted(it.1))
    {
        let mean =
            blocks.iter().rev().take(window).map(|it| energy(*it)).sum::<f64>() / window as f64;
        let count = counts.entry(level(10.0 * mean.log10()).max(ABSOLUTE_GATE - 1)).or_default();
        *count = count.saturating_add(1);
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Loudness {
    /// `None` where all is silent.
    pub integrated_lufs: Option<f64>,
    pub range_lu: f64,
    pub true_peak_dbtp: Option<f64>,
}

impl Levels {
    /// Counts what some sound has within a span. Sounds come the newest first.
    pub fn add(&mut self, sound: &Sound, span: &Span) {
        let blocks = Vec::from_iter(sound.each().filter(|(it, _)| span.contains(&it.start)));
        for (block, [loudness, peak]) in blocks.into_iter().rev() {
            if self.rims.last().is_none_or(|it| it.start_ms.abs_diff(block.end) > 2 * BLOCK_MS) {
                self.rims.push(Rim { start_ms: 0, blocks: Vec::new() });
            }
            let Some(rim) = self.rims.last_mut() else { return };
            (self.peak, rim.start_ms) = (self.peak.max(Some(peak)), block.start);
            rim.blocks.push(loudness);
            count(&mut self.counts, &rim.blocks, |_| true);
            if rim.blocks.len() > 2 * WINDOWS[1] {
                rim.blocks.remove(WINDOWS[1]);
            }
        }
    }

    pub(super) fn runs(&self) -> usize {
        self.rims.len()
    }

    /// With the windows between the runs.
    fn all_counts(&self) -> [BTreeMap<i16, u32>; 2] {
        let (mut counts, mut rims, mut blocks) =
            (self.counts.clone(), Vec::from_iter(&self.rims), Vec::new());
        rims.sort_by_key(|it| std::cmp::Reverse(it.start_ms));
        for rim in rims {
            blocks.drain(..blocks.len().saturating_sub(WINDOWS[1]));
            for (before, block) in rim.blocks.iter().enumerate() {
                blocks.push(*block);
                count(&mut counts, &blocks, |window| window > before + 1);
            }
        }
        counts
    }

    pub(super) fn merge(&mut self, other: Self) {
        self.rims.extend(other.rims);
        self.peak = self.peak.max(other.peak);
        for (own, others) in self.counts.iter_mut().zip(other.counts) {
            for (level, count) in others {
                let own = own.entry(level).or_default();
                *own = own.saturating_add(count);
            }
        }
    }

    /// `None` if no sound was counted.
    pub fn loudness(&self) -> Option<Loudness> {
        let mean = |counts: &BTreeMap<i16, u32>, from: i16| {
            let add = |(sum, all): (f64, f64), (level, count): (&i16, &u32)| {
                (sum + energy(*level) * f64::from(*count), all + f64::from(*count))
            };
            let (sum, count) = counts.range(from.max(ABSOLUTE_GATE)..).fold((0.0, 0.0), add);
            (count > 0.0).then(|| 10.0 * (sum / count).log10())
        };
        let gate = |counts, below_lu: f64| {
            mean(counts, ABSOLUTE_GATE)
                .map_or(i16::MAX, |it| level(it - below_lu).max(ABSOLUTE_GATE))
        };
        let [momentary, short] = &self.all_counts();
        let loud = short.range(gate(short, 20.0)..);
        let count: u64 = loud.clone().map(|it| u64::from(*it.1)).sum();
        let at = |part: f64| {
            let (place, mut passed) = ((count.saturating_sub(1) as f64 * part).round() as u64, 0);
            let is_past = |(_, count): &(&i16, &u32)| {
                passed += u64::from(**count);
                passed > place
            };
            loud.clone().find(is_past).map_or(0.0, |it| f64::from(*it.0) / 100.0)
        };
        Some(Loudness {
            integrated_lufs: mean(momentary, gate(momentary, 10.0)),
            range_lu: at(0.95) - at(0.10),
            true_peak_dbtp: Some(self.peak?)
                .filter(|it| *it > i16::MIN)
                .map(|it| f64::from(it) / 100.0),
        })
    }
}
