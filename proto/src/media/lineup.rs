//! Follows which tracks a stream has.

use super::{
    framer::Framer,
    programme::{Kind, Track},
    tuner::Tuner,
};

/// The tracks of one stream, as its tables name them.
#[derive(Default)]
pub struct Lineup {
    framer: Framer,
    tuner: Tuner,
    tracks: Vec<Track>,
}

impl Lineup {
    /// Takes more of the stream. Returns whether a picture or sound track has gone, which most
    /// players and containers cannot follow.
    pub fn push(&mut self, bytes: &[u8]) -> bool {
        let (tuner, tracks, mut has_lost) = (&mut self.tuner, &mut self.tracks, false);
        self.framer.push(bytes, |packet| {
            if tuner.read(packet)
                && let Some(now) = tuner.programme()
            {
                has_lost |=
                    tracks.iter().any(|old| old.kind != Kind::Data && !now.tracks.contains(old));
                tracks.clone_from(&now.tracks);
            }
        });
        has_lost
    }

    /// The codec of each track.
    pub fn codecs(&self) -> Vec<&'static str> {
        self.tracks.iter().map(|track| track.codec).collect()
    }
}
