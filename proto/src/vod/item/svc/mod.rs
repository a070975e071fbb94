//! H.264/SVC: split by its NAL headers, and merged into the same NAL units.
//!
//! The base layer is MPEG-TS that any player takes, so it has none of SVC's NAL units, and has a
//! delimiter and its own parameter sets put in. All else lies in the layers above it.

mod split;

use std::collections::HashSet;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

pub use self::split::{Ending, Split, SplitError, Splitter};
use super::Malformed;
pub use crate::media::picture::nal_units;
use crate::{
    basics::codec,
    media::{self, Muxer},
};

const VIDEO_PID: u16 = 0x100;
const H264: u8 = 0x1b;
const START: [u8; 4] = [0, 0, 0, 1];
const DELIMITER: [u8; 2] = [9, 0xf0];
/// A NAL unit that is not in the base layer.
#[derive(Serialize, Deserialize)]
struct Extra {
    /// How many of the base layer's own NAL units come before it, and how many of all.
    place: (u32, u32),
    content: Content,
}

#[derive(Serialize, Deserialize)]
enum Content {
    Nal(Bytes),
    /// Its number in the manifest.
    ParameterSet(u32),
}

fn kind(nal: &[u8]) -> u8 {
    nal.first().map_or(0, |header| header & 0x1f)
}

/// Whether the start of a file is that of an H.264/SVC byte stream.
pub fn is_svc(head: &[u8]) -> bool {
    let is_layer =
        |nal: &[u8]| kind(nal) == 20 && nal.get(1).is_some_and(|flags| flags & 0x80 != 0);
    (head.starts_with(&START) || head.starts_with(&START[1..])) && nal_units(head).any(is_layer)
}

fn annex_b(nal: &[u8]) -> Vec<u8> {
    [&START, nal].concat()
}

/// Each picture of the base layer, as its DTS, its PTS, and the NAL units of the layers given.
fn pictures(parameter_sets: &[Bytes], parts: &[Bytes]) -> Option<Vec<(u64, u64, Vec<u8>)>> {
    let (base, others) = parts.split_first()?;
    let mut extras = Vec::new();
    for part in others.iter().filter(|part| !part.is_empty()) {
        extras.extend(codec::decode::<Vec<Extra>>(part).ok()?);
    }
    extras.sort_by_key(|extra| extra.place);
    let (mut extras, mut count, mut pictures) =
        (extras.into_iter().peekable(), 0, media::frames(base, VIDEO_PID));
    let last = pictures.len().checked_sub(1)?;
    for (number, (.., data)) in pictures.iter_mut().enumerate() {
        let mut merged = Vec::new();
        let mut add = |merged: &mut Vec<u8>, wanted: &dyn Fn(&Extra) -> bool| {
            while let Some(extra) = extras.next_if(wanted) {
                merged.extend(annex_b(match &extra.content {
                    Content::Nal(nal) => nal,
                    Content::ParameterSet(number) => parameter_sets.get(*number as usize)?,
                }));
            }
            Some(())
        };
        for nal in nal_units(data).filter(|nal| kind(nal) != 9) {
            let is_put_in = matches!(kind(nal), 7 | 8);
            if !is_put_in {
                add(&mut merged, &|extra| extra.place.0 <= count)?;
                count += 1;
            }
            if !is_put_in || others.is_empty() {
                merged.extend(annex_b(nal));
            }
        }
        let is_its_slice = |extra: &Extra| {
            extra.place.0 <= count && matches!(&extra.content, Content::Nal(nal) if kind(nal) == 20)
        };
        add(&mut merged, &|extra| number == last || is_its_slice(extra))?;
        *data = merged;
    }
    Some(pictures)
}

/// A unit's lowest layers as an Annex B byte stream.
pub fn byte_stream(parameter_sets: &[Bytes], parts: &[Bytes]) -> Result<Vec<u8>, Malformed> {
    Ok(pictures(parameter_sets, parts).ok_or(Malformed)?.into_iter().flat_map(|it| it.2).collect())
}

/// Each picture as its DTS, its PTS and a byte stream of what the top one of these layers adds.
pub(crate) fn top_layer(
    parameter_sets: &[Bytes],
    parts: &[Bytes],
) -> Option<Vec<(u64, u64, Vec<u8>)>> {
    let base = pictures(parameter_sets, parts.get(..1)?)?;
    let [first, .., top] = parts else { return Some(base) };
    let mut merged = pictures(parameter_sets, &[first.clone(), top.clone()])?;
    for ((.., data), (.., base)) in merged.iter_mut().zip(&base) {
        let known: HashSet<&[u8]> = nal_units(base).collect();
        *data = nal_units(data).filter(|nal| !known.contains(nal)).flat_map(annex_b).collect();
    }
    Some(merged)
}

/// A unit's lowest layers in MPEG-TS. Its continuity counters start anew with each unit, unless it is the base alone.
pub(super) fn merge(parameter_sets: &[Bytes], parts: &[Bytes]) -> Result<Vec<u8>, Malformed> {
    if let [base] = parts {
        return Ok(base.to_vec());
    }
    let (mut muxer, mut out) = (Muxer::new(&[(VIDEO_PID, H264)]), Vec::new());
    muxer.tables(&mut out);
    for (dts, pts, nals) in pictures(parameter_sets, parts).ok_or(Malformed)? {
        let delimiter = nal_units(&nals)
            .next()
            .is_none_or(|first| kind(first) != 9)
            .then(|| annex_b(&DELIMITER));
        let (time, delay) = (dts.saturating_sub(Muxer::BUFFER_TICKS), pts.saturating_sub(dts));
        muxer.reordered_frame(
            &mut out,
            VIDEO_PID,
            time,
            delay,
            &[delimiter.unwrap_or_default(), nals].concat(),
        );
    }
    Ok(out)
}
