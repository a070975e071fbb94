//! Writes fragmented MP4, whatever its codecs.

use mp4_atom::{
    Codec, Dinf, Dref, DrefEntry, Encode, Ftyp, Hdlr, Mdat, Mdhd, Mdia, Mehd, Mfhd, Minf, Moof,
    Moov, Mvex, Mvhd, Stbl, Stco, Stsd, Tfdt, Tfhd, Tkhd, Traf, Trak, Trex, Trun, TrunEntry, Url,
    Visual,
};

const SYNC_SAMPLE: u32 = 0x0200_0000;
const OTHER_SAMPLE: u32 = 0x0101_0000;

pub(crate) struct Sample<'a> {
    pub duration: u32,
    /// How long after its decoding it is shown.
    pub delay: Option<i64>,
    pub is_key: bool,
    pub bytes: &'a [u8],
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

/// Track 1, on the media clock.
pub(crate) fn picture((width, height): (u16, u16), codec: impl FnOnce(Visual) -> Codec) -> Trak {
    let visual = Visual { data_reference_index: 1, width, height, ..Visual::default() };
    let mut video = track(1, 90_000, b"vide", codec(visual));
    (video.tkhd.width, video.tkhd.height) = (width.into(), height.into());
    video.mdia.minf.vmhd = Some(Default::default());
    video
}

/// Track 2.
pub(crate) fn sound(timescale: u32, codec: Codec) -> Trak {
    let mut sound = track(2, timescale, b"soun", codec);
    (sound.tkhd.volume, sound.mdia.minf.smhd) = (1.into(), Some(Default::default()));
    sound
}

/// `ticks` is the length of all the fragments, if that is known.
pub(crate) fn header(trak: Vec<Trak>, ticks: Option<u64>) -> Option<Vec<u8>> {
    let trex = |it: &Trak| Trex {
        track_id: it.tkhd.track_id,
        default_sample_description_index: 1,
        ..Trex::default()
    };
    let moov = Moov {
        mvhd: Mvhd {
            timescale: 90_000,
            rate: 1.into(),
            volume: 1.into(),
            next_track_id: 3,
            ..Mvhd::default()
        },
        mvex: Some(Mvex {
            mehd: ticks.map(|fragment_duration| Mehd { fragment_duration }),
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
    ftyp.encode(&mut bytes).and_then(|()| moov.encode(&mut bytes)).ok().map(|()| bytes)
}

/// The picture and the sound, each with the time at which it starts. Either may be empty.
pub(crate) fn fragment(number: u32, runs: [(u64, Vec<Sample<'_>>); 2]) -> Option<Vec<u8>> {
    let (mut moof, mut data) =
        (Moof { mfhd: Mfhd { sequence_number: number }, traf: Vec::new() }, Vec::new());
    for (track_id, (start, samples)) in (1..).zip(runs).filter(|(_, (_, it))| !it.is_empty()) {
        let entry = |it: &Sample<'_>| TrunEntry {
            duration: Some(it.duration),
            size: Some(it.bytes.len() as u32),
            flags: Some(if it.is_key { SYNC_SAMPLE } else { OTHER_SAMPLE }),
            cts: it.delay,
        };
        let entries: Vec<TrunEntry> = samples.iter().map(entry).collect();
        moof.traf.push(Traf {
            tfhd: Tfhd { track_id, default_base_is_moof: true, ..Tfhd::default() },
            tfdt: Some(Tfdt { base_media_decode_time: start }),
            trun: vec![Trun { data_offset: Some(data.len() as i32), samples: entries.into() }],
            ..Traf::default()
        });
        samples.iter().for_each(|it| data.extend_from_slice(it.bytes));
    }
    // Offsets count from the start of the moof, whose size is known only once it is encoded.
    let mut bytes = Vec::new();
    moof.encode(&mut bytes).ok()?;
    let offsets =
        moof.traf.iter_mut().flat_map(|traf| &mut traf.trun).flat_map(|it| &mut it.data_offset);
    offsets.for_each(|offset| *offset += bytes.len() as i32 + 8);
    bytes.clear();
    moof.encode(&mut bytes).and_then(|()| Mdat { data }.encode(&mut bytes)).ok().map(|()| bytes)
}
