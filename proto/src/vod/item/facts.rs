//! Reads the technical facts of an item from its first unit.

use bytes::Bytes;

use super::{Format, Manifest, vp9};
use crate::media::facts::{Facts, rate};

impl Facts {
    /// Reads all layers of an item's first unit.
    pub fn read(manifest: &Manifest, parts: &[Bytes]) -> Self {
        let mut facts = match manifest.format() {
            Format::Vp9 { has_sound } => {
                let times = vp9::merge(manifest.layers(), parts, |[video, _]| {
                    Ok(video.timed().map(|it| it.0).collect::<Vec<_>>())
                });
                let (audio, channels) = if *has_sound { ("Opus", 2) } else { ("", 0) };
                Self {
                    video: "VP9".into(),
                    frames_per_ks: rate(&times.unwrap_or_default()),
                    audio: audio.into(),
                    channels,
                    ..Self::default()
                }
            }
            _ => Self::of_stream(&manifest.merge(0, parts).unwrap_or_default()),
        };
        if let Format::Svc { .. } = manifest.format() {
            facts.video = "H.264/SVC".into();
        }
        if let Some(top) = manifest.layers().last().filter(|it| it.height > 0) {
            (facts.width, facts.height) = (top.width, top.height);
        }
        facts
    }
}
