//! Fragmented MP4 with VP9 and Opus.

use mp4_atom::{
    Audio, Codec, Dinf, Dops, Dref, DrefEntry, Encode, Ftyp, Hdlr, Mdat, Mdhd, Mdia, Mehd, Mfhd,
    Minf, Moof, Moov, Mvex, Mvhd, Opus, Stbl, Stco, Stsd, Tfdt, Tfhd, Tkhd, Traf, Trak, Trex, Trun,
    TrunEntry, Url, Visual, Vp09, VpcC,
};

use super::{Layer, Malformed};

pub(super) const VIDEO_SCALE: u32 = 90_000;
pub(super) const SOUND_SCALE: u32 = 48_000;
/// The delay of libopus, in samples.
pub(super) const PRE_SKIP: u16 = 312;
const SYNC_SAMPLE: u32 = 0x0200_0000;
const OTHER_SAMPLE: u32 = 0x0101_0000;
/// Unspecified, which leaves the colour space to the video itself.
const COLOUR: u8 = 2;

/// One track's samples in a fragment, each with its duration.
pub(crate) struct Run<'a> {
    pub start: u64,
    pub samples: Vec<(u32, &'a [u8])>,
}

impl<'a> Run<'a> {
    /// Each sample with its time.
    pub(crate) fn timed(&self) -> impl Iterator<Item = (u64, &'a [u8])> {
        self.samples.iter().scan(self.start, |time, (duration, bytes)| {
            Some((std::mem::replace(time, time.saturating_add((*duration).into())), *bytes))
        })
    }
}

fn track(track_id: u32, timescale: u32, handler: &[u8; 4], codec: Codec) -> Trak {
    let dinf = Dinf { dref: Dref { entries: vec![DrefEntry::Url(Url::default())] } };
    let stbl =
        Stbl { stsd: Stsd { codecs: vec![codec] }, stco: Some(Stco::default()), ..Stbl::default() };
    let mdia = Mdia {
        mdhd: Mdhd { timescale, language: "und".into(), ..Mdhd::default() },
        hdlr: Hdlr { handler: handler.into(), name: String::new() },
        minf: Minf { dinf, stbl, ..Minf::default() },
    };
    Trak {
        tkhd: Tkhd { track_id, enabled: true, in_movie: true, ..Tkhd::default() },
        mdia,
        ..Trak::default()
    }
}

pub(super) fn header(&Layer { width, height, .. }: &Layer, ticks: u64, has_sound: bool) -> Vec<u8> {
    let vpcc = VpcC {
        level: 41,
        bit_depth: 8,
        chroma_subsampling: 0,
        color_primaries: COLOUR,
        transfer_characteristics: COLOUR,
        matrix_coefficients: COLOUR,
        ..VpcC::default()
    };
    let visual = Visual { data_reference_index: 1, width, height, ..Visual::default() };
    let mut video = track(1, VIDEO_SCALE, b"vide", Vp09 { visual, vpcc, ..Vp09::default() }.into());
    (video.tkhd.width, video.tkhd.height) = (width.into(), height.into());
    video.mdia.minf.vmhd = Some(Default::default());

    let audio = Audio {
        data_reference_index: 1,
        channel_count: 2,
        sample_size: 16,
        sample_rate: (SOUND_SCALE as u16).into(),
    };
    let dops = Dops {
        output_channel_count: 2,
        pre_skip: PRE_SKIP,
        input_sample_rate: SOUND_SCALE,
        output_gain: 0,
        channel_mapping: None,
    };
    let mut sound = track(2, SOUND_SCALE, b"soun", Opus { audio, dops, btrt: None }.into());
    (sound.tkhd.volume, sound.mdia.minf.smhd) = (1.into(), Some(Default::default()));

    let trak: Vec<Trak> = [video].into_iter().chain(has_sound.then_some(sound)).collect();
    let trex = |it: &Trak| Trex {
        track_id: it.tkhd.track_id,
        default_sample_description_index: 1,
        ..Trex::default()
    };
    let moov = Moov {
        mvhd: Mvhd {
            timescale: VIDEO_SCALE,
            rate: 1.into(),
            volume: 1.into(),
            next_track_id: 3,
            ..Mvhd::default()
        },
        mvex: Some(Mvex {
            mehd: Some(Mehd { fragment_duration: ticks }),
            trex: trak.iter().map(trex).collect(),
        }),
        trak,
        ..Moov::default()
    };
    let brands = [b"iso5", b"iso6", b"mp41"].map(Into::into);
    let (ftyp, mut bytes) = (
        Ftyp { major_brand: brands[0], minor_version: 0, compatible_brands: brands.into() },
        Vec::new(),
    );
    ftyp.encode(&mut bytes)
        .and_then(|()| moov.encode(&mut bytes))
        .expect("the boxes are small and whole");
    bytes
}

/// The video, whose first frame is its only keyframe, and the sound.
pub(super) fn fragment(number: usize, runs: [Run<'_>; 2]) -> Result<Vec<u8>, Malformed> {
    let (mut moof, mut data) =
        (Moof { mfhd: Mfhd { sequence_number: number as u32 + 1 }, traf: Vec::new() }, Vec::new());
    for (track_id, run) in (1..).zip(runs).filter(|(_, run)| !run.samples.is_empty()) {
        let entry = |(at, (duration, bytes)): (usize, &(u32, &[u8]))| TrunEntry {
            duration: Some(*duration),
            size: Some(bytes.len() as u32),
            flags: Some(if at == 0 || track_id == 2 { SYNC_SAMPLE } else { OTHER_SAMPLE }),
            cts: None,
        };
        let entries: Vec<TrunEntry> = run.samples.iter().enumerate().map(entry).collect();
        moof.traf.push(Traf {
            tfhd: Tfhd { track_id, default_base_is_moof: true, ..Tfhd::default() },
            tfdt: Some(Tfdt { base_media_decode_time: run.start }),
            trun: vec![Trun { data_offset: Some(data.len() as i32), samples: entries.into() }],
            ..Traf::default()
        });
        run.samples.iter().for_each(|(_, bytes)| data.extend_from_slice(bytes));
    }
    // Offsets count from the start of the moof, whose size is known only once it is encoded.
    let mut bytes = Vec::new();
    moof.encode(&mut bytes).map_err(|_| Malformed)?;
    let offsets =
        moof.traf.iter_mut().flat_map(|traf| &mut traf.trun).flat_map(|it| &mut it.data_offset);
    offsets.for_each(|offset| *offset += bytes.len() as i32 + 8);
    bytes.clear();
    moof.encode(&mut bytes)
        .and_then(|()| Mdat { data }.encode(&mut bytes))
        .map_err(|_| Malformed)?;
    Ok(bytes)
}
