//! The `StreamInfo` manifest, and the names of chunks.

use std::ops::RangeInclusive;

use bytes::Bytes;

use crate::{
    basics::{id::ChannelId, units::timestamp, xml::Element},
    vod::{
        catalogue::Entry,
        item::{Card, Format, Layer, Malformed, Manifest, svc},
    },
};

/// A unit's layer, or a channel's segment.
#[derive(Debug, PartialEq, Eq)]
pub struct Chunk {
    /// The item or the channel.
    pub id: ChannelId,
    /// The layer, from 0.
    pub level: usize,
    /// The number of the unit, or the sequence number of the segment.
    pub number: u64,
    is_byte_stream: bool,
}

impl Chunk {
    /// Reads `ID-L0-00000.EXT` or `ID-00000.EXT`.
    pub fn named(name: &str) -> Option<Self> {
        let (name, extension) = name.split_once('.')?;
        let (id, level, number) = match name.split('-').collect::<Vec<_>>()[..] {
            [id, level, number] => (id, level.strip_prefix('L')?.parse().ok()?, number),
            [id, number] => (id, 0, number),
            _ => return None,
        };
        Some(Self {
            id: id.parse().ok()?,
            level,
            number: number.parse().ok()?,
            is_byte_stream: extension.ends_with("264"),
        })
    }

    /// Its bytes, from its unit's layers up to its own. The base plays by itself.
    pub fn cut(&self, manifest: &Manifest, parts: &[Bytes]) -> Result<Vec<u8>, Malformed> {
        match (manifest.format(), parts) {
            (Format::Svc { parameter_sets }, _) if self.is_byte_stream => {
                Ok(svc::top_layer(parameter_sets, parts)
                    .ok_or(Malformed)?
                    .into_iter()
                    .flat_map(|it| it.2)
                    .collect())
            }
            (_, [_]) => Ok([
                manifest.mp4_header(1).unwrap_or_default(),
                manifest.merge(self.number as usize, parts)?,
            ]
            .concat()),
            _ => Ok(parts.last().ok_or(Malformed)?.to_vec()),
        }
    }
}

fn stream_info(tracker: Option<&str>, id: ChannelId) -> Element {
    let tracker = tracker.map(|url| Element::new("Tracker").set("url", url).set("tier", 1));
    Element::new("StreamInfo")
        .with(Element::nest(&["Trackers"], tracker))
        .with(Element::leaf("SwarmID", id))
}

fn clip(id: ChannelId, length_ms: u64, description: &str) -> Element {
    let fields = [
        Element::leaf("Duration", length_ms.div_ceil(1000)),
        Element::leaf("Name", id),
        Element::leaf("Description", description),
    ];
    Element::new("Clip").with(fields.into_iter().flatten())
}

/// An item's manifest.
pub fn item_manifest(
    tracker: Option<&str>,
    card: &Card,
    entry: &Entry,
    manifest: &Manifest,
) -> String {
    let (facts, mut tracks) = (&entry.facts, Vec::new());
    let is_sound_alone = facts.video.is_empty() && !facts.audio.is_empty();
    let quality = |(level, it): (usize, &Layer)| {
        let (width, height) =
            if it.height > 0 { (it.width, it.height) } else { (facts.width, facts.height) };
        Element::new("VideoQuality").set("width", width).set("height", height).set("level", level)
    };
    if !is_sound_alone {
        let video = Element::new("Video").set("codec", facts.video.trim_start_matches("H.264/"));
        let video =
            facts.frame_rate().into_iter().fold(video, |video, rate| video.set("fps", rate));
        tracks.push(video.with(card.layers.iter().enumerate().map(quality)));
    }
    tracks.extend(
        (!facts.audio.is_empty()).then(|| Element::new("Audio").set("codec", &facts.audio)),
    );
    let segment = Element::new("Segment")
        .set("chunks", manifest.units().len())
        .set("levels", card.layers.len());
    let chunks = Element::new("ChunkSegments")
        .set("type", if is_sound_alone { "audio" } else { "video" })
        .with([segment]);
    stream_info(tracker, card.id())
        .with([clip(card.id(), card.duration_ms, &entry.metadata.title)
            .with(tracks)
            .with([chunks])])
        .document()
}

/// A channel's manifest, for its newest segments and the span of all that it has recorded.
pub fn channel_manifest(
    tracker: Option<&str>,
    id: ChannelId,
    name: &str,
    newest: RangeInclusive<u64>,
    recorded_ms: std::ops::Range<u64>,
) -> String {
    let segment = Element::new("Segment")
        .set("from", newest.start())
        .set("to", newest.end())
        .set("levels", 1);
    let chunks = Element::new("ChunkSegments").set("type", "video").with([segment]);
    stream_info(tracker, id)
        .with(Element::leaf("LiveStream", "TRUE"))
        .with(Element::leaf("UpdateTime", timestamp(recorded_ms.end).strftime("%T")))
        .with([clip(id, recorded_ms.end.saturating_sub(recorded_ms.start), name).with([chunks])])
        .document()
}
