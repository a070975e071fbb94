//! Fragmented MP4 with VP9 and Opus.

use mp4_atom::{Audio, Dops, Opus, Vp09, VpcC};

use super::{Layer, Malformed};
use crate::media::fmp4::{self, Sample};

pub(super) const VIDEO_SCALE: u32 = 90_000;
pub(super) const SOUND_SCALE: u32 = 48_000;
/// The delay of libopus, in samples.
pub(super) const PRE_SKIP: u16 = 312;
/// Unspecified, which leaves the colour space to the video itself.
const COLOUR: u8 = 2;

/// One track's samples in a fragment, each with its duration.
pub(crate) struct Run<'a> {
    pub start: u64,
    pub samples: Vec<(u32, &'a [u8])>,
}

impl<'a> Run<'a> {
    /// Each sample with its time.
    pub(crate) fn timed(&self) -> impl Iterator<Item = (u64, &'a [u8])> {
        self.samples.iter().scan(self.start, |time, (duration, bytes)| {
            Some((std::mem::replace(time, time.saturating_add((*duration).into())), *bytes))
        })
    }
}

pub(super) fn header(&Layer { width, height, .. }: &Layer, ticks: u64, has_sound: bool) -> Vec<u8> {
    let vpcc = VpcC {
        level: 41,
        bit_depth: 8,
        chroma_subsampling: 0,
        color_primaries: COLOUR,
        transfer_characteristics: COLOUR,
        matrix_coefficients: COLOUR,
        ..VpcC::default()
    };
    let video =
        fmp4::picture((width, height), |visual| Vp09 { visual, vpcc, ..Vp09::default() }.into());
    let audio = Audio {
        data_reference_index: 1,
        channel_count: 2,
        sample_size: 16,
        sample_rate: (SOUND_SCALE as u16).into(),
    };
    let dops = Dops {
        output_channel_count: 2,
        pre_skip: PRE_SKIP,
        input_sample_rate: SOUND_SCALE,
        output_gain: 0,
        channel_mapping: None,
    };
    let sound = fmp4::sound(SOUND_SCALE, Opus { audio, dops, btrt: None }.into());
    let tracks = [video].into_iter().chain(has_sound.then_some(sound)).collect();
    fmp4::header(tracks, Some(ticks)).expect("the boxes are small and whole")
}

/// The video, whose first frame is its only keyframe, and the sound.
pub(super) fn fragment(number: usize, runs: [Run<'_>; 2]) -> Result<Vec<u8>, Malformed> {
    let runs = [0, 1].map(|track| {
        let samples = runs[track].samples.iter().enumerate().map(|(at, &(duration, bytes))| {
            Sample { duration, delay: None, is_key: at == 0 || track == 1, bytes }
        });
        (runs[track].start, samples.collect())
    });
    fmp4::fragment(number as u32 + 1, runs).ok_or(Malformed)
}
