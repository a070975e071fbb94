//! Sorts a stream for a remux into MP4. ffmpeg learns of tracks at the start of its input alone, so
//! each that begins later gets an input of its own.

use crate::media::{
    framer::Framer, packet::ticks_between, programme::Kind, remux::SECOND, tuner::Tuner,
};

/// A longer step is a break, which ffmpeg closes up. A track that begins within it is there from the start.
const STEP_TICKS: i64 = SECOND as i64;
const TRACKS: usize = 32;

/// A track on which something has come.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ClipTrack {
    pub pid: u16,
    pub codec: &'static str,
    pub is_picture: bool,
    /// AAC in a wrapping that MP4 has no place for.
    pub is_latm: bool,
    /// The input that it is read from. The first is the stream as it is.
    pub input: usize,
    /// How long after the start it begins, if that is another.
    pub late_ticks: u64,
}

#[derive(Default)]
pub struct Sorter {
    framer: Framer,
    tuner: Tuner,
    pub tracks: Vec<ClipTrack>,
    /// The last decode time of the first track, and how long after the first frame's showing that is.
    clock: Option<(u64, i64)>,
}

impl Sorter {
    /// Takes more of the stream. Returns what is to be added to each further input.
    pub fn push(&mut self, bytes: &[u8]) -> Vec<Vec<u8>> {
        let Self { framer, tuner, tracks, clock } = self;
        let mut inputs = vec![Vec::new(); tracks.iter().filter(|it| it.input > 0).count()];
        framer.push(bytes, |packet| {
            tuner.read(packet);
            let (pid, mut known) =
                (packet.pid(), tracks.iter().position(|it| it.pid == packet.pid()));
            if let Some((dts, pts)) =
                packet.pes().and_then(|it| it.decode_time().zip(it.presentation_time()))
                && let Some(programme) = tuner.programme()
                && let Some((track, stream_type, _)) =
                    programme.entries().find(|(it, ..)| it.pid == pid && it.kind != Kind::Data)
            {
                let (last, elapsed) = clock.get_or_insert((dts, ticks_between(pts, dts)));
                if known == Some(0) {
                    *elapsed += Some(ticks_between(std::mem::replace(last, dts), dts))
                        .filter(|it| it.abs() <= STEP_TICKS)
                        .unwrap_or(0);
                } else if known.is_none() && tracks.len() < TRACKS {
                    let is_late = *elapsed > STEP_TICKS;
                    inputs.extend(is_late.then(|| programme.tables().concat()));
                    let late_ticks = (*elapsed
                        + ticks_between(*last, pts).clamp(-STEP_TICKS, STEP_TICKS))
                    .max(0) as u64;
                    let (is_picture, is_latm, input) = (
                        track.is_video(),
                        stream_type == 0x11,
                        if is_late { inputs.len() } else { 0 },
                    );
                    tracks.push(ClipTrack {
                        pid,
                        codec: track.codec,
                        is_picture,
                        is_latm,
                        input,
                        late_ticks,
                    });
                    known = Some(tracks.len() - 1);
                }
            }
            if let Some(input) =
                known.and_then(|at| inputs.get_mut(tracks[at].input.checked_sub(1)?))
            {
                input.extend_from_slice(packet.0);
            }
        });
        inputs
    }
}
