//! An item of any length that costs no encoding, and a player that only counts.

use std::time::{Duration, Instant};

use hindcast_proto::vod::item::vp9;
use rand::{Rng, SeedableRng, rngs::StdRng};
use serde_json::json;

use crate::{
    cluster::{Node, text},
    http,
};

const UNIT: Duration = Duration::from_millis(2560);
const UNIT_TICKS: u32 = 230_400;
/// Each layer of a unit, as on the classic ladder.
const LAYER_BYTES: [usize; 4] = [163_840, 163_840, 163_840, 491_520];
/// The player reads no further ahead than this, as the page does.
const BUFFER: Duration = Duration::from_secs(8);

/// Publishes `film`, whose frames are noise behind a keyframe's first byte. Returns its link.
pub fn publish(node: &Node, units: u32, replicas: u8) -> String {
    let (mut random, mut body) = (StdRng::seed_from_u64(1), Vec::new());
    for unit in 0..units {
        let mut superframe = Vec::new();
        for size in LAYER_BYTES {
            let mut frame = vec![0x83; size];
            random.fill_bytes(&mut frame[1..]);
            superframe.extend(frame);
        }
        let sizes = LAYER_BYTES.iter().flat_map(|size| (*size as u32).to_le_bytes());
        superframe.extend([0xdb].into_iter().chain(sizes).chain([0xdb]));
        let frames = [(UNIT_TICKS, superframe.into())];
        let parts = vp9::split((unit * UNIT_TICKS).into(), &frames, Vec::new(), 4).unwrap();
        let sizes: Vec<usize> = parts.iter().map(|part| part.len()).collect();
        body.extend(
            format!("{}\n", json!({ "unit": { "ticks": UNIT_TICKS, "sizes": sizes } })).bytes(),
        );
        body.extend(parts.concat());
    }
    let pictures = [[320, 240], [320, 240], [640, 480], [640, 480]];
    let end =
        json!({ "end": { "format": { "vp9": { "has_sound": false } }, "pictures": pictures } });
    body.extend(format!("{end}\n").bytes());
    let token = std::fs::read_to_string(node.path("data/token")).unwrap();
    let upload =
        http::client().post(format!("{}/api/v1/items?title=film&replicas={replicas}", node.http));
    let reply = http::send(upload.bearer_auth(token.trim()).body(body), usize::MAX).ok();
    text(&serde_json::from_slice::<serde_json::Value>(&reply).unwrap()["link"])
}

/// Plays `film` in real time. Each item is the number of layers that a unit came with.
pub struct Player {
    urls: std::vec::IntoIter<String>,
    dry_at: Option<Instant>,
    /// How long it has had nothing to show.
    pub stalled: Duration,
}

impl Player {
    pub fn new(node: &Node) -> Self {
        let base = format!("{}/vod/film", node.http);
        let playlist =
            m3u8_rs::parse_media_playlist_res(&http::get(&format!("{base}/index.m3u8")).ok())
                .unwrap();
        let urls: Vec<_> =
            playlist.segments.iter().map(|it| format!("{base}/{}", it.uri)).collect();
        Self { urls: urls.into_iter(), dry_at: None, stalled: Duration::ZERO }
    }
}

impl Iterator for Player {
    type Item = usize;

    fn next(&mut self) -> Option<usize> {
        let in_hand =
            self.dry_at.map_or(Duration::ZERO, |at| at.saturating_duration_since(Instant::now()));
        std::thread::sleep(in_hand.saturating_sub(BUFFER));
        let (size, now) = (http::get(&self.urls.next()?).ok().len(), Instant::now());
        let dry_at = self.dry_at.unwrap_or(now);
        self.stalled += now.saturating_duration_since(dry_at);
        self.dry_at = Some(dry_at.max(now) + UNIT);
        (1..=4).rfind(|layers| LAYER_BYTES[..*layers].iter().sum::<usize>() <= size)
    }
}
