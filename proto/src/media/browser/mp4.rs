//! One track of a segment as fragmented MP4, which a page can play with no library, and in which alone
//! Apple's players take HEVC.

use mp4_atom::{
    Atom, Audio, Avc1, Avcc, Esds, Hvc1, Hvcc, Mp4a,
    esds::{DecoderConfig, DecoderSpecific, EsDescriptor},
};

use super::excerpt::PID;
use crate::media::{
    facts,
    fmp4::{self, Sample},
    packet::ticks_between,
    picture::{Scanner, Syntax, nal_units, unescaped},
    programme::Kind,
    remux::{AAC_RATES, Packed, SECOND},
    temporal::frames,
    tuner::Tuner,
};

/// The time of the segment's start in the file, which leaves room for frames that lie before it.
const LEAD: u64 = 10 * SECOND;

/// From a segment that has H.264, HEVC or AAC alone: a header, and the fragment that follows that. With
/// the segment's `start`, times count from there. Otherwise they stay those of the stream.
pub fn as_mp4(segment: &[u8], start: Option<u64>) -> Option<[Vec<u8>; 2]> {
    let mut frames = frames(segment, PID);
    let first = frames.first()?.0;
    let (start, lead) = start.map_or((first, first), |it| (it, LEAD));
    for (dts, pts, _) in &mut frames {
        for time in [dts, pts] {
            *time = lead.saturating_add_signed(ticks_between(start, *time));
        }
    }
    match Tuner::programme_of(segment)?.track(PID)?.kind {
        Kind::Video(syntax) => picture(syntax, &frames),
        _ => sound(
            frames[0].0,
            &frames.iter().flat_map(|(.., data)| data).copied().collect::<Vec<u8>>(),
        ),
    }
}

/// For the profiles Main and Main 10, whose samples are 4:2:0 (ISO/IEC 14496-15, 8.3.3.1).
fn hevc_record(sets: &[&[u8]]) -> Option<Hvcc> {
    let sequence =
        unescaped(sets.iter().find(|it| Syntax::Hevc.set(it[0]) == Syntax::SEQUENCE_SET)?);
    let profile = sequence.get(3..15)?;
    let (depth, layers) =
        (0xf8 | (2 * u8::from(profile[0] & 0x1f == 2)), (sequence[2] >> 1 & 7) + 1);
    let timing = layers << 3 | (sequence[2] & 1) << 2 | 3;
    let mut record =
        [&[1], profile, &[0xf0, 0, 0xfc, 0xfd, depth, depth, 0, 0, timing, 3]].concat();
    for kind in 32..35 {
        let units = Vec::from_iter(sets.iter().filter(|it| it[0] >> 1 & 0x3f == kind));
        record.extend([0x80 | kind, 0, units.len().try_into().ok()?]);
        for unit in units {
            record.extend(u16::try_from(unit.len()).ok()?.to_be_bytes().iter().chain(*unit));
        }
    }
    Hvcc::decode_body(&mut &record[..]).ok()
}

fn picture(syntax: Syntax, frames: &[(u64, u64, Vec<u8>)]) -> Option<[Vec<u8>; 2]> {
    let (start, _, first) = frames.first()?;
    let (size, all) = (
        facts::picture(syntax, first)?,
        Vec::from_iter(nal_units(first).filter(|it| syntax.set(it[0]) != 0)),
    );
    let sets = |kind| all.iter().copied().filter(move |it| syntax.set(it[0]) == kind);
    let track = if syntax == Syntax::Hevc {
        let hvcc = hevc_record(&all)?;
        fmp4::picture(size, |visual| Hvc1 { visual, hvcc, ..Hvc1::default() }.into())
    } else {
        let mut avcc = Avcc::new(sets(Syntax::SEQUENCE_SET).next()?, &[]).ok()?;
        avcc.picture_parameter_sets = sets(Syntax::PICTURE_SET).map(Vec::from).collect();
        fmp4::picture(size, |visual| Avc1 { visual, avcc, ..Avc1::default() }.into())
    };
    let counted = |frame: &[u8]| -> Vec<u8> {
        // HEVC has the sets of its header nowhere else.
        let units = nal_units(frame).filter(|it| syntax != Syntax::Hevc || !all.contains(it));
        let parts = units.map(|it| [&(it.len() as u32).to_be_bytes(), it].concat());
        parts.collect::<Vec<_>>().concat()
    };
    let bodies: Vec<Vec<u8>> = frames.iter().map(|(.., data)| counted(data)).collect();
    let mut duration = SECOND as u32 / 25;
    let samples = frames.iter().zip(&bodies).enumerate().map(|(at, ((dts, pts, data), bytes))| {
        duration =
            frames.get(at + 1).map_or(duration, |(next, ..)| next.saturating_sub(*dts) as u32);
        let is_key = Scanner::new(syntax).push(&data[..data.len().min(8 << 10)]) == Some(true);
        Sample { duration, delay: Some(pts.saturating_sub(*dts) as i64), is_key, bytes }
    });
    let fragment = fmp4::fragment(1, [(*start, samples.collect()), (0, Vec::new())])?;
    Some([fmp4::header(vec![track], None)?, fragment])
}

fn sound(start: u64, adts: &[u8]) -> Option<[Vec<u8>; 2]> {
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
    Some([fmp4::header(vec![track], None)?, fmp4::fragment(1, [(0, Vec::new()), run])?])
}
