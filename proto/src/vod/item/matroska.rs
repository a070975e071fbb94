//! Matroska with VP9 and Opus, for ffmpeg.
//!
//! The HLS reader of ffmpeg 5 cannot seek in fragmented MP4: it goes on at the offsets of the
//! fragment that it left. Here each frame is a cluster, so any unit can follow any frame.

use super::{
    Layer,
    mp4::{PRE_SKIP, Run, SOUND_SCALE, VIDEO_SCALE},
};

const UNKNOWN_SIZE: u8 = 0xff;
const KEYFRAME: u8 = 0x80;

fn element(id: u32, parts: &[&[u8]]) -> Vec<u8> {
    let size = 1 << 28 | parts.iter().map(|part| part.len() as u32).sum::<u32>();
    [&id.to_be_bytes()[id.leading_zeros() as usize / 8..], &size.to_be_bytes(), &parts.concat()]
        .concat()
}

fn number(id: u32, value: u64) -> Vec<u8> {
    element(id, &[&value.to_be_bytes()])
}

/// A TrackEntry. Video is track 1 and of type 1; sound is 2 in both.
fn track(kind: u64, codec: &str, details: &[u8]) -> Vec<u8> {
    let [number, uid, kind] = [0xd7, 0x73c5, 0x83].map(|id| number(id, kind));
    element(0xae, &[&number, &uid, &kind, &element(0x86, &[codec.as_bytes()]), details])
}

/// The EBML header, and the start of a Segment with its Info and Tracks. Times are milliseconds.
pub(super) fn header(top: &Layer, has_sound: bool) -> Vec<u8> {
    let size = [number(0xb0, top.width.into()), number(0xba, top.height.into())].concat();
    let mut tracks = track(1, "V_VP9", &element(0xe0, &[&size]));
    if has_sound {
        let opus = element(
            0x63a2,
            &[b"OpusHead\x01\x02", &PRE_SKIP.to_le_bytes(), &SOUND_SCALE.to_le_bytes(), &[0; 3]],
        );
        let rate = element(0xb5, &[&f64::from(SOUND_SCALE).to_be_bytes()]);
        tracks.extend(track(
            2,
            "A_OPUS",
            &[opus, element(0xe1, &[&rate, &number(0x9f, 2)])].concat(),
        ));
    }
    [
        element(
            0x1a45_dfa3,
            &[&element(0x4282, &[b"matroska"]), &number(0x4287, 2), &number(0x4285, 2)],
        ),
        vec![0x18, 0x53, 0x80, 0x67, UNKNOWN_SIZE],
        element(0x1549_a966, &[&number(0x2a_d7b1, 1_000_000)]),
        element(0x1654_ae6b, &[&tracks]),
    ]
    .concat()
}

/// Times are rounded up: after a seek, ffmpeg passes over a keyframe from before the playlist's time.
pub(super) fn clusters(runs: [Run<'_>; 2]) -> Vec<u8> {
    let mut clusters = Vec::new();
    for ((track, scale), run) in [(1, VIDEO_SCALE), (2, SOUND_SCALE)].into_iter().zip(runs) {
        let mut time = run.start;
        for (at, (duration, bytes)) in run.samples.into_iter().enumerate() {
            let flags = if at == 0 || track == 2 { KEYFRAME } else { 0 };
            let (time_ms, block) = (
                time.div_ceil((scale / 1000).into()),
                element(0xa3, &[&[0x80 | track, 0, 0, flags], bytes]),
            );
            clusters.push((time_ms, element(0x1f43_b675, &[&number(0xe7, time_ms), &block])));
            time = time.saturating_add(duration.into());
        }
    }
    clusters.sort_by_key(|(time_ms, _)| *time_ms);
    clusters.into_iter().flat_map(|(_, cluster)| cluster).collect()
}
