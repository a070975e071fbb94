//! Fragmented MP4, as HLS and DASH send it.

use std::ops::Range;

use super::{
    Codec, Fields, Frame, SECOND, Secret, Unfit, Writer,
    boxes::{self, Atom, find, full, named},
    samples::Scheme,
};

const TRACKS: usize = 32;
/// In one segment.
const SAMPLES: usize = 500_000;
const NOT_A_KEYFRAME: u64 = 1 << 16;

enum Content {
    Media(Codec),
    /// WebVTT in boxes, or else TTML.
    Text {
        is_web_vtt: bool,
    },
}

struct Track {
    id: u64,
    content: Content,
    language: Option<[u8; 3]>,
    scale: u64,
    /// What its edit list adds to its times, in ticks.
    shift: i64,
    /// A sample's duration, size and flags, where a fragment does not say.
    defaults: [u64; 3],
    /// Where the last fragment ended, for those that do not say when they start.
    next_time: u64,
    /// The most that a frame is shown before its decode time, which MPEG-TS does not allow.
    early: u64,
    scheme: Option<Scheme>,
}

struct Sample<'a> {
    track: usize,
    /// On its track's clock, until all are read.
    time: u64,
    delay: i64,
    duration: u64,
    is_key: bool,
    data: &'a [u8],
    /// Its entry in the fragment's `senc`.
    lock: &'a [u8],
}

/// Subtitles for a span of time, in ticks.
pub struct TextSample {
    pub span: Range<u64>,
    /// The text of one WebVTT cue, or else a TTML document.
    pub is_web_vtt: bool,
    pub text: Vec<u8>,
}

/// The tracks that an initialisation segment describes.
pub struct Movie {
    tracks: Vec<Track>,
    /// The codecs of those that are left out.
    pub left_out: Vec<String>,
    drm: String,
}

fn ticks(time: u64, scale: u64) -> u64 {
    (u128::from(time) * u128::from(SECOND) / u128::from(scale.max(1))) as u64
}

impl Movie {
    /// Whether some bytes start as MP4 or one of its segments does.
    pub fn is_start(bytes: &[u8]) -> bool {
        let names = [b"ftyp", b"styp", b"moov", b"moof", b"sidx", b"emsg", b"prft", b"free"];
        boxes::head(bytes).is_some_and(|(name, ..)| names.contains(&&name))
    }

    /// `None` if the bytes have no `moov`.
    pub fn parse(bytes: &[u8]) -> Option<Result<Self, Unfit>> {
        let moov = find(bytes, &[b"moov"])?;
        let system = named(moov, b"pssh")
            .find_map(|it| drm_name(&data_encoding::HEXLOWER.encode(it.get(4..8)?)));
        let drm = system.unwrap_or("Common Encryption").into();
        let mut movie = Self { tracks: Vec::new(), left_out: Vec::new(), drm };
        for trak in named(moov, b"trak").take(TRACKS) {
            match Track::parse(trak, moov) {
                Some(Ok(track)) => movie.tracks.push(track),
                Some(Err(codec)) => movie.left_out.push(codec),
                None => {}
            }
        }
        Some(match (movie.tracks.is_empty(), movie.left_out.first()) {
            (true, Some(codec)) => Err(Unfit::Codec(codec.clone())),
            (true, None) => Err(Unfit::Damaged),
            (false, _) => Ok(movie),
        })
    }

    /// The bytes and the milliseconds that each segment in a `sidx` spans.
    /// `offset` is where the bytes are in their file.
    pub fn index(bytes: &[u8], offset: u64) -> Option<Vec<(Range<u64>, Range<u64>)>> {
        let sidx = boxes::all(bytes).find(|it| &it.name == b"sidx")?;
        let (long, _, mut fields) = full(sidx.body)?;
        let (scale, mut time) = (fields.number(8)? & 0xffff_ffff, fields.number(long)?);
        let end = offset.checked_add((sidx.at + sidx.head_bytes + sidx.body.len()) as u64)?;
        let mut at = end.checked_add(fields.number(long)?)?;
        let count = fields.number(4)? & 0xffff;
        let entry = |_| {
            let (size, duration, _) = (fields.number(4)?, fields.number(4)?, fields.bytes(4)?);
            let (from, start) = (at, time);
            (at, time) =
                (at.checked_add(size).filter(|_| size >> 31 == 0)?, time.checked_add(duration)?);
            Some((from..at, ticks(start, scale) / 90..ticks(time, scale) / 90))
        };
        (0..count).map(entry).collect()
    }

    /// Names its tracks to a writer, in place of any others.
    pub fn announce(&self, writer: &mut Writer) {
        let is_media = |number: u8| {
            self.tracks
                .get(usize::from(number))
                .is_some_and(|it| matches!(it.content, Content::Media(_)))
        };
        writer.keep_tracks(is_media);
        for (number, track) in (0..).zip(&self.tracks) {
            if let Content::Media(codec) = &track.content {
                writer.set_track(number, codec.clone(), track.language);
            }
        }
    }

    /// Writes the frames of a segment, or none of them, and returns its subtitles. The segment is at
    /// `offset` in its file, and `shift` is added to its times.
    pub fn read(
        &mut self,
        bytes: &[u8],
        (offset, shift): (u64, i64),
        secret: Option<&Secret>,
        writer: &mut Writer,
    ) -> Result<Vec<TextSample>, Unfit> {
        if self
            .tracks
            .iter()
            .any(|it| it.scheme.as_ref().is_some_and(|it| secret.is_none() || !it.is_cbcs))
        {
            return Err(Unfit::Drm(self.drm.clone()));
        }
        let mut samples = Vec::new();
        for moof in boxes::all(bytes).filter(|it| &it.name == b"moof") {
            self.fragment(moof, (bytes, offset), &mut samples).ok_or(Unfit::Damaged)?;
        }
        let read = boxes::all(bytes).last().map_or(0, |it| it.at + it.head_bytes + it.body.len());
        // Samples that overlap could make far more of a segment than there is.
        let size: usize = samples.iter().map(|it| it.data.len()).sum();
        if read + 8 <= bytes.len() || size > bytes.len() || find(bytes, &[b"moof"]).is_none() {
            return Err(Unfit::Damaged);
        }
        for sample in &mut samples {
            let track = &self.tracks[sample.track];
            let shift = shift
                .wrapping_add(track.shift)
                .wrapping_sub(ticks(track.early, track.scale) as i64);
            // Times wrap at 33 bits, so one turn more keeps them above zero.
            sample.time =
                ticks(sample.time, track.scale).wrapping_add_signed(shift).wrapping_add(1 << 33)
                    % (1 << 62);
            sample.delay = ticks(track.early.wrapping_add_signed(sample.delay), track.scale) as i64;
            sample.duration = ticks(sample.duration, track.scale);
        }
        samples.sort_by_key(|it| it.time);
        let mut texts = Vec::new();
        for Sample { track: number, time, delay, duration, is_key, data, lock } in samples {
            let track = &self.tracks[number];
            let plain = track
                .scheme
                .as_ref()
                .zip(secret)
                .map(|(it, secret)| it.decrypt(secret, lock, data));
            let data = plain.as_deref().unwrap_or(data);
            let text = |is_web_vtt, text: &[u8]| TextSample {
                span: time..time + duration,
                is_web_vtt,
                text: text.into(),
            };
            match track.content {
                Content::Media(_) => {
                    writer.write(number as u8, &Frame { time, delay: delay as u64, is_key, data })
                }
                Content::Text { is_web_vtt: false } => texts.push(text(false, data)),
                Content::Text { is_web_vtt: true } => {
                    texts.extend(
                        named(data, b"vttc")
                            .filter_map(|cue| Some(text(true, find(cue, &[b"payl"])?))),
                    );
                }
            }
        }
        Ok(texts)
    }

    fn fragment<'a>(
        &mut self,
        moof: Atom<'a>,
        (bytes, offset): (&'a [u8], u64),
        samples: &mut Vec<Sample<'a>>,
    ) -> Option<()> {
        let mut at = moof.at as u64;
        for traf in named(moof.body, b"traf") {
            let (_, flags, mut fields) = full(find(traf, &[b"tfhd"])?)?;
            let id = fields.number(4)?;
            let Some(number) = self.tracks.iter().position(|it| it.id == id) else { continue };
            let track = &mut self.tracks[number];
            let base = match flags {
                _ if flags & 1 != 0 => fields.number(8)?.checked_sub(offset)?,
                _ if flags & 0x2_0000 != 0 => moof.at as u64,
                _ => at,
            };
            let mut optional =
                |bit: u64, default| if flags & bit == 0 { Some(default) } else { fields.number(4) };
            let [duration, size, marks] = track.defaults;
            optional(2, 0)?;
            let [duration, size, marks] =
                [optional(8, duration)?, optional(0x10, size)?, optional(0x20, marks)?];
            if let Some((long, _, mut fields)) = find(traf, &[b"tfdt"]).and_then(full) {
                track.next_time = fields.number(long)?;
            }
            let mut locks = track.scheme.as_ref().map(|it| it.locks(find(traf, &[b"senc"])));
            at = base;
            for trun in named(traf, b"trun") {
                let (_, flags, mut fields) = full(trun)?;
                let count =
                    fields.number(4).filter(|it| *it <= (SAMPLES - samples.len()) as u64)?;
                let mut optional = |bit: u64, default| {
                    if flags & bit == 0 { Some(default) } else { fields.number(4) }
                };
                if flags & 1 != 0 {
                    at = base.checked_add_signed((optional(1, 0)? as i32).into())?;
                }
                let first_marks = optional(4, marks)?;
                for index in 0..count {
                    let (duration, size) = (optional(0x100, duration)?, optional(0x200, size)?);
                    let marks = optional(0x400, if index == 0 { first_marks } else { marks })?;
                    let delay = i64::from(optional(0x800, 0)? as i32);
                    let data = bytes.get(at.try_into().ok()?..)?.get(..size as usize)?;
                    let (is_key, time) = (marks & NOT_A_KEYFRAME == 0, track.next_time);
                    let lock = locks.as_mut().and_then(Iterator::next).unwrap_or_default();
                    samples.push(Sample {
                        track: number,
                        time,
                        delay,
                        duration,
                        is_key,
                        data,
                        lock,
                    });
                    track.early = track.early.max((-delay).max(0) as u64);
                    (at, track.next_time) = (at + size, time.wrapping_add(duration));
                }
            }
        }
        Some(())
    }
}

impl Track {
    /// Fails with the name of a codec that cannot be carried. `None` for a track of no interest.
    fn parse(trak: &[u8], moov: &[u8]) -> Option<Result<Self, String>> {
        let after_dates = |path: &[&[u8; 4]], within| {
            let (long, _, mut fields) = full(find(within, path)?)?;
            fields.bytes(2 * long)?;
            Some((fields.number(4)?, long, fields))
        };
        let (id, ..) = after_dates(&[b"tkhd"], trak)?;
        let (scale, long, mut fields) = after_dates(&[b"mdia", b"mdhd"], trak)?;
        let packed = fields.bytes(long).and_then(|_| fields.number(2)).unwrap_or(0);
        let language = [10, 5, 0].map(|bits| (packed >> bits & 31) as u8 + 0x60);
        let language =
            Some(language).filter(|it| it.iter().all(u8::is_ascii_lowercase) && it != b"und");

        let stsd = find(trak, &[b"mdia", b"minf", b"stbl", b"stsd"])?;
        let entry = boxes::all(stsd.get(8..)?).next()?;
        let inner = match find(trak, &[b"mdia", b"hdlr"])?.get(8..12)? {
            b"vide" => entry.body.get(78..)?,
            // QuickTime's later versions have more fields.
            b"soun" => {
                entry.body.get([28, 44, 64].get(usize::from(*entry.body.get(9)?)).copied()?..)?
            }
            b"text" | b"subt" | b"sbtl" => &[],
            _ => return None,
        };
        let sinf = find(inner, &[b"sinf"]);
        let name = sinf.and_then(|it| find(it, &[b"frma"])).unwrap_or(&entry.name);
        let Some(content) = content(name, inner) else { return Some(Err(codec_name(name))) };

        let trex = named(find(moov, &[b"mvex"]).unwrap_or_default(), b"trex").filter_map(full);
        let mut trex = trex
            .map(|it| it.2)
            .filter_map(|mut it| (it.number(4)? == id && it.bytes(4).is_some()).then_some(it));
        let defaults =
            trex.next().map_or([0; 3], |mut it| [(); 3].map(|()| it.number(4).unwrap_or(0)));
        let movie_scale = after_dates(&[b"mvhd"], moov).map_or(1000, |it| it.0);
        let shift = find(trak, &[b"edts", b"elst"])
            .and_then(|it| edit(it, movie_scale, scale))
            .unwrap_or(0);
        let scheme = sinf.map(Scheme::parse);
        Some(Ok(Self {
            id,
            content,
            language,
            scale,
            shift,
            defaults,
            next_time: 0,
            early: 0,
            scheme,
        }))
    }
}

/// What an edit list adds to a track's times: an empty edit's length, less where the first real one starts.
fn edit(elst: &[u8], movie_scale: u64, scale: u64) -> Option<i64> {
    let ((long, _, mut fields), mut shift) = (full(elst)?, 0_i64);
    for _ in 0..fields.number(4)?.min(2) {
        let (duration, start, _) = (fields.number(long)?, fields.number(long)?, fields.bytes(4)?);
        if start >> (8 * long - 1) == 0 {
            return Some(shift.wrapping_sub(ticks(start, scale) as i64));
        }
        shift = ticks(duration, movie_scale) as i64;
    }
    Some(shift)
}

fn content(name: &[u8], inner: &[u8]) -> Option<Content> {
    Some(Content::Media(match name {
        b"avc1" | b"avc3" | b"dva1" | b"dvav" => Codec::picture(false, find(inner, &[b"avcC"])?)?,
        b"hvc1" | b"hev1" | b"dvh1" | b"dvhe" => Codec::picture(true, find(inner, &[b"hvcC"])?)?,
        b"mp4a" => {
            elementary(find(inner, &[b"esds"]).or_else(|| find(inner, &[b"wave", b"esds"]))?)?
        }
        b".mp3" => Codec::MpegAudio,
        b"ac-3" => Codec::Ac3,
        b"ec-3" => Codec::Eac3,
        b"dtsc" | b"dtsh" => Codec::Dts,
        b"Opus" => Codec::Opus {
            channels: find(inner, &[b"dOps"])?.get(1).copied().filter(|it| *it <= 8)?,
        },
        b"wvtt" | b"stpp" => return Some(Content::Text { is_web_vtt: name == b"wvtt" }),
        _ => return None,
    }))
}

/// The codec that the descriptors of ISO/IEC 14496-1 name.
fn elementary(esds: &[u8]) -> Option<Codec> {
    fn descriptor<'a>(fields: &mut Fields<'a>, tag: u64) -> Option<Fields<'a>> {
        let (mut size, mut byte) = (0, 0x80 * u64::from(fields.number(1)? == tag));
        while byte >= 0x80 && size < 1 << 21 {
            byte = fields.number(1)?;
            size = size << 7 | byte as usize & 0x7f;
        }
        fields.bytes(size.min(fields.0.len())).map(Fields)
    }
    let mut stream = descriptor(&mut full(esds)?.2, 3)?;
    let flags = stream.number(3)? as usize;
    stream.bytes(2 * (flags >> 7 & 1))?;
    stream.counted(flags >> 6 & 1)?;
    stream.bytes(2 * (flags >> 5 & 1))?;
    let mut decoder = descriptor(&mut stream, 4)?;
    match (decoder.number(1)?, decoder.bytes(12)?) {
        (0x40 | 0x66..=0x68, _) => Codec::aac(descriptor(&mut decoder, 5)?.0),
        (0x69 | 0x6b, _) => Some(Codec::MpegAudio),
        (0xa5, _) => Some(Codec::Ac3),
        (0xa6, _) => Some(Codec::Eac3),
        (0xa9, _) => Some(Codec::Dts),
        _ => None,
    }
}

/// What people call the codec with these four letters.
pub(super) fn codec_name(name: &[u8]) -> String {
    match name {
        b"vp08" => "VP8".into(),
        b"vp09" => "VP9".into(),
        b"av01" => "AV1".into(),
        b"fLaC" => "FLAC".into(),
        other => format!("the codec `{}`", other[..other.len().min(4)].escape_ascii()),
    }
}

/// The DRM that a system id, or an HLS key format, stands for.
pub(crate) fn drm_name(text: &str) -> Option<&'static str> {
    let names = [
        ("edef8ba9", "Widevine"),
        ("widevine", "Widevine"),
        ("9a04f079", "PlayReady"),
        ("playready", "PlayReady"),
        ("94ce86fb", "FairPlay"),
        ("streamingkeydelivery", "FairPlay"),
        ("skd://", "FairPlay"),
        ("5e629af5", "Marlin"),
        ("e2719d58", "ClearKey"),
        ("1077efec", "ClearKey"),
    ];
    names.into_iter().find(|(mark, _)| text.to_lowercase().contains(mark)).map(|(_, name)| name)
}
