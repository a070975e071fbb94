//! One track of a segment as fragmented MP4, which a page can play with no library.

use mp4_atom::{
    Audio, Avc1, Avcc, Esds, Mp4a,
    esds::{DecoderConfig, DecoderSpecific, EsDescriptor},
};

use super::excerpt::PID;
use crate::media::{
    facts,
    fmp4::{self, Sample},
    packet::ticks_between,
    picture::{Scanner, Syntax, nal_units},
    remux::{AAC_RATES, Packed, SECOND},
    temporal::frames,
};

/// The time of the segment's start in the file, which leaves room for frames that lie before it.
const LEAD: u64 = 10 * SECOND;

/// From a segment that has H.264 or AAC alone, and its start in ticks. It has a header of its own.
pub fn as_mp4(segment: &[u8], start: u64) -> Option<Vec<u8>> {
    let mut frames = frames(segment, PID);
    for (dts, pts, _) in &mut frames {
        for time in [dts, pts] {
            *time = LEAD.saturating_add_signed(ticks_between(start, *time));
        }
    }
    let (first, _, data) = frames.first()?;
    if data.starts_with(&[0, 0]) {
        return picture(&frames);
    }
    sound(*first, &frames.iter().flat_map(|(.., data)| data).copied().collect::<Vec<u8>>())
}

fn picture(frames: &[(u64, u64, Vec<u8>)]) -> Option<Vec<u8>> {
    let (start, _, first) = frames.first()?;
    let sets = |kind| nal_units(first).filter(move |it| Syntax::H264.set(it[0]) == kind);
    let mut avcc = Avcc::new(sets(Syntax::SEQUENCE_SET).next()?, &[]).ok()?;
    avcc.picture_parameter_sets = sets(Syntax::PICTURE_SET).map(Vec::from).collect();
    let track = fmp4::picture(facts::picture(Syntax::H264, first)?, |visual| {
        Avc1 { visual, avcc, ..Avc1::default() }.into()
    });
    let counted = |frame: &[u8]| -> Vec<u8> {
        let parts = nal_units(frame).map(|it| [&(it.len() as u32).to_be_bytes(), it].concat());
        parts.collect::<Vec<_>>().concat()
    };
    let bodies: Vec<Vec<u8>> = frames.iter().map(|(.., data)| counted(data)).collect();
    let mut duration = SECOND as u32 / 25;
    let samples = frames.iter().zip(&bodies).enumerate().map(|(at, ((dts, pts, data), bytes))| {
        duration =
            frames.get(at + 1).map_or(duration, |(next, ..)| next.saturating_sub(*dts) as u32);
        let is_key =
            Scanner::new(Syntax::H264).push(&data[..data.len().min(8 << 10)]) == Some(true);
        Sample { duration, delay: Some(pts.saturating_sub(*dts) as i64), is_key, bytes }
    });
    let fragment = fmp4::fragment(1, [(*start, samples.collect()), (0, Vec::new())])?;
    Some([fmp4::header(vec![track], None)?, fragment].concat())
}

fn sound(start: u64, adts: &[u8]) -> Option<Vec<u8>> {
    let mut all = Vec::new();
    Packed::default().push(adts, true, |_, _, frame| all.push(frame.to_vec()));
    let [_, _, a, b] = *all.first()?.first_chunk()?;
    let (freq_index, chan_conf) = (a >> 2 & 15, (a & 1) << 2 | b >> 6);
    let rate = *AAC_RATES.get(usize::from(freq_index))?;
    let specific = DecoderSpecific { profile: 2, freq_index, chan_conf, raw: Vec::new() };
    let dec_config = DecoderConfig {
        object_type_indication: 0x40,
        stream_type: 5,
        dec_specific: Some(specific),
        ..DecoderConfig::default()
    };
    let audio = Audio {
        data_reference_index: 1,
        channel_count: chan_conf.into(),
        sample_size: 16,
        sample_rate: u16::try_from(rate).unwrap_or(0).into(),
    };
    let esds = Esds { es_desc: EsDescriptor { dec_config, ..EsDescriptor::default() } };
    let track = fmp4::sound(rate, Mp4a { audio, esds, btrt: None, taic: None }.into());
    let samples = all.iter().filter_map(|frame| {
        let bytes = frame.get(if frame[1] & 1 == 1 { 7 } else { 9 }..)?;
        Some(Sample { duration: 1024, delay: None, is_key: true, bytes })
    });
    let run = (start * u64::from(rate) / SECOND, samples.collect());
    Some([fmp4::header(vec![track], None)?, fmp4::fragment(1, [(0, Vec::new()), run])?].concat())
}
