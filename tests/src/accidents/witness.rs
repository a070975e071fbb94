//! Notes the frames that nodes say they hold, and reads back what they play.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Mutex,
};

use reqwest::Method;
use serde_json::Value;

use super::machine::Door;
use crate::player::picture_ticks;

/// The number of each picture that starts in some MPEG-TS, by its presentation time.
pub(super) fn frames(video: &[u8]) -> Vec<u64> {
    video.chunks_exact(188).filter_map(picture_ticks).map(|ticks| ticks / 18_000).collect()
}

/// The segments of a replay, each with its start and its frames.
pub(super) fn replay(door: &Door, query: &str) -> Vec<(u64, Vec<u64>)> {
    let request = door.request(Method::GET, &format!("channels/news/replay?{query}"));
    let (bytes, mut segments) = (door.bytes(request).unwrap_or_default(), Vec::new());
    let mut rest = &bytes[..];
    while let Some(end) = rest.iter().position(|byte| *byte == b'\n') {
        let event: Value = serde_json::from_slice(&rest[..end]).unwrap();
        let size = event["bytes"].as_u64().unwrap() as usize;
        let Some((video, later)) = rest[end + 1..].split_at_checked(size) else { break };
        segments.extend((size > 0).then(|| (event["start_ms"].as_u64().unwrap(), frames(video))));
        rest = later;
    }
    segments
}

/// By frame, the machines that have said that they hold it.
#[derive(Default)]
pub(super) struct Acknowledged(pub Mutex<BTreeMap<u64, BTreeSet<usize>>>);

impl Acknowledged {
    /// Asks a node which slices it holds, and notes the frames of those that it was not asked about.
    pub(super) fn ask(
        &self,
        number: usize,
        door: &Door,
        seen: &mut BTreeSet<(u64, u64)>,
    ) -> Option<()> {
        let own = door.get("status")?["peer_id"].clone();
        let held = || {
            let slices = door.get("channels/news/slices")?;
            let held = slices
                .as_array()?
                .iter()
                .filter(|it| it["holders"].as_array().unwrap().contains(&own));
            let facts =
                |it: &Value| ["start_ms", "end_ms", "bytes"].map(|key| it[key].as_u64().unwrap());
            Some(held.map(facts).collect::<Vec<_>>())
        };
        let new: Vec<_> = held()?
            .into_iter()
            .filter(|[start_ms, _, bytes]| !seen.contains(&(*start_ms, *bytes)))
            .collect();
        let read = |[start_ms, end_ms, _]: &[u64; 3]| {
            let mut segments = replay(door, &format!("at_ms={start_ms}&to_ms={}", end_ms - 1));
            segments.retain(|(at, _)| (start_ms..end_ms).contains(&at));
            segments
        };
        let segments: Vec<_> = new.iter().map(read).collect();
        // A slice that has grown meanwhile may have played video that the node does not hold.
        let still = if new.is_empty() { Vec::new() } else { held()? };
        for (slice, segments) in
            new.iter().zip(segments).filter(|(it, read)| still.contains(it) && !read.is_empty())
        {
            seen.insert((slice[0], slice[2]));
            for frame in segments.into_iter().flat_map(|(_, frames)| frames) {
                self.0.lock().unwrap().entry(frame).or_default().insert(number);
            }
        }
        Some(())
    }
}
