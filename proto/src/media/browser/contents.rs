//! The tracks of a segment, by what a browser needs to know of them.

use std::ops::Range;

use h264_reader::nal::{
    Nal, RefNal,
    sps::{FrameMbsFlags, SeqParameterSet},
};

use crate::media::{
    facts,
    packet::ticks_between,
    picture::{Syntax, nal_units, unescaped},
    programme::{Kind, Track},
    section,
    temporal::frames,
    text::{Text, Trace},
    tuner::Tuner,
};

/// Of sounds.
const TRACKS: usize = 16;

/// The kinds of picture that a browser decodes beyond H.264 with 8 bits and 4:2:0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Abilities(u8);

impl Abilities {
    const NAMES: [&str; 4] = ["avc10", "avc422", "hevc", "hevc10"];

    /// From names with dots between them. Those that are not known are passed over.
    pub fn parse(text: &str) -> Self {
        let known =
            text.split(['.', ',']).filter_map(|name| Self::NAMES.iter().position(|it| *it == name));
        Self(known.fold(0, |all, at| all | 1 << at))
    }

    /// Each name with a dot before it.
    pub fn names(self) -> String {
        Self::NAMES
            .iter()
            .enumerate()
            .filter(|(at, _)| self.0 >> at & 1 == 1)
            .map(|(_, name)| format!(".{name}"))
            .collect()
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Picture {
    pub pid: u16,
    pub codec: &'static str,
    pub size: Option<(u16, u16)>,
    /// Its name by RFC 6381 and what it takes to play it, if any browser can.
    label: Option<(String, Abilities)>,
    /// Some frames are shown before the first, and so depend on the segment before.
    pub is_open: bool,
}

impl Picture {
    /// Its name by RFC 6381, if a browser plays it as it is.
    pub fn label(&self, can: Abilities) -> Option<&str> {
        self.label.as_ref().filter(|(_, needs)| needs.0 & !can.0 == 0).map(|(label, _)| &**label)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Sound {
    pub pid: u16,
    pub codec: &'static str,
    pub language: Option<[u8; 3]>,
    /// Every browser plays it as it is.
    pub is_plain: bool,
    pub is_empty: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Contents {
    /// There is none if it is named and empty.
    pub picture: Option<Picture>,
    pub sounds: Vec<Sound>,
    pub texts: Vec<Text>,
    /// When the frames of the main track are shown, in ticks. It does not wrap.
    pub span: Range<u64>,
}

/// Interlaced pictures have none, as browsers show those with combs.
fn label(syntax: Syntax, frame: &[u8]) -> Option<(String, Abilities)> {
    let set = nal_units(frame).find(|it| syntax.set(it[0]) == Syntax::SEQUENCE_SET)?;
    match syntax {
        Syntax::H264 => {
            let parsed = SeqParameterSet::from_bits(RefNal::new(set, &[], true).rbsp_bits()).ok();
            parsed.filter(|it| it.frame_mbs_flags == FrameMbsFlags::Frames)?;
            let [_, profile, limits, level] = *set.first_chunk()?;
            let needs = [(66, ""), (77, ""), (100, ""), (110, "avc10"), (122, "avc422")]
                .into_iter()
                .find(|it| it.0 == profile)?
                .1;
            Some((format!("avc1.{profile:02x}{limits:02x}{level:02x}"), Abilities::parse(needs)))
        }
        Syntax::Hevc => {
            let bytes = unescaped(set);
            let (profile, is_interlaced, level) =
                (bytes.get(3)? & 0x1f, bytes.get(8)? & 0xc0 == 0x40, bytes.get(14)?);
            let (needs, others) = *[("hevc", 6), ("hevc10", 4)]
                .get(usize::from(profile).checked_sub(1)?)
                .filter(|_| !is_interlaced)?;
            Some((format!("hvc1.{profile}.{others}.L{level}.B0"), Abilities::parse(needs)))
        }
        _ => None,
    }
}

impl Contents {
    pub fn of(segment: &[u8]) -> Self {
        let mut contents = Self::default();
        let Some(programme) = Tuner::programme_of(segment) else { return contents };
        if let Some(main) = programme.main_in(segment) {
            contents.read_main(segment, main);
        }
        for (track, stream_type, descriptors) in programme.entries() {
            let Track { pid, kind, codec } = track;
            if kind == Kind::Audio && contents.sounds.len() < TRACKS {
                let language = section::descriptors(descriptors)
                    .find(|(tag, _)| *tag == 0x0a)
                    .and_then(|(_, it)| section::language(it));
                let first = crate::media::packet::packets(segment)
                    .filter(|it| it.pid() == pid)
                    .find_map(|it| it.pes());
                // Low complexity, with its channels named in the header.
                let is_odd = first.is_some_and(|it| matches!(it.data(), [0xff, _, a, b, ..] if a >> 6 != 1 || (a & 1) << 2 | b >> 6 == 0));
                contents.sounds.push(Sound {
                    pid,
                    codec,
                    language,
                    is_plain: stream_type == 0x0f && !is_odd,
                    is_empty: first.is_none(),
                });
            }
        }
        Self { texts: Trace::of(segment).texts, ..contents }
    }

    fn read_main(&mut self, segment: &[u8], main: Track) {
        let frames = frames(segment, main.pid);
        let Some((_, first, data)) = frames.first() else { return };
        let mut times: Vec<i64> =
            frames.iter().map(|(_, pts, _)| ticks_between(*first, *pts)).collect();
        times.sort_unstable();
        let (start, last) = (times[0], times[times.len() - 1]);
        let step = (last - start) / (times.len() as i64 - 1).max(1);
        let origin = first.wrapping_add_signed(start) % (1 << 33);
        self.span = origin..origin + (last - start + step.max(1)) as u64;
        let Kind::Video(syntax) = main.kind else { return };
        let (size, label) = (facts::picture(syntax, data), label(syntax, data));
        self.picture =
            Some(Picture { pid: main.pid, codec: main.codec, size, label, is_open: start < 0 });
    }
}
