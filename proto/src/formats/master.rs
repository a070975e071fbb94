//! The master playlist that browsers get, and the names of its renditions.

use std::fmt;

pub use super::origin::language::tag as language_tag;
use crate::media::browser::{Abilities, Contents, TextKind};

/// What the picture is converted to, and the lines of the two rungs at most.
const NEW_PICTURE: &str = "avc1.640028";
pub const LINES: [u16; 2] = [720, 360];
/// The most bits a second of each.
pub const RATES: [u64; 2] = [5_000_000, 500_000];
const SOUND_RATE: u64 = 192_000;

/// One playlist of those that a master names.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Track {
    /// `burn` is the place among the subtitles of those that are drawn onto it.
    Picture {
        can: Abilities,
        is_low: bool,
        burn: Option<u8>,
        /// Its segments are fragmented MP4, and not MPEG-TS.
        is_mp4: bool,
    },
    Sound(u8),
    Text(u8),
}

impl Track {
    pub fn parse(name: &str) -> Option<Self> {
        let number =
            |prefix: &str| name.split('.').find_map(|it| it.strip_prefix(prefix)?.parse().ok());
        match name.split('.').next()? {
            kind @ ("video" | "low") => Some(Self::Picture {
                can: Abilities::parse(name),
                is_low: kind == "low",
                burn: number("burn"),
                is_mp4: name.ends_with(".mp4"),
            }),
            _ => number("sound").map(Self::Sound).or(number("text").map(Self::Text)),
        }
    }
}

impl fmt::Display for Track {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Picture { can, is_low, burn, is_mp4 } => {
                let burn = burn.map(|it| format!(".burn{it}")).unwrap_or_default();
                let mp4 = if *is_mp4 { ".mp4" } else { "" };
                write!(f, "{}{}{burn}{mp4}", if *is_low { "low" } else { "video" }, can.names())
            }
            Self::Sound(number) => write!(f, "sound{number}"),
            Self::Text(number) => write!(f, "text{number}"),
        }
    }
}

/// What a viewer asks for.
#[derive(Default)]
pub struct Wishes {
    pub can: Abilities,
    /// The places of the sound and the subtitles to begin with.
    pub sound: u8,
    pub text: Option<u8>,
    /// Whether a lower rung can be made.
    pub has_encoder: bool,
}

/// `bit_rate` is that of the recording, and `list` the name and query of each rendition's playlist.
pub fn render(contents: &Contents, bit_rate: u64, wishes: &Wishes, list: &str) -> String {
    let mut text = String::from("#EXTM3U\n#EXT-X-VERSION:3\n");
    let mut media = |(kind, group): (&str, &str),
                     (track, title): (Track, String),
                     language: Option<[u8; 3]>,
                     is_chosen: bool| {
        let tag = language.map(language_tag);
        let (language, name) = tag.map_or((String::new(), String::new()), |it| {
            (format!(",LANGUAGE=\"{it}\""), format!(" ({it})"))
        });
        let chosen = if is_chosen { "YES" } else { "NO" };
        text += &format!(
            "#EXT-X-MEDIA:TYPE={kind},GROUP-ID=\"{group}\",NAME=\"{title}{name}\"{language},DEFAULT={chosen},URI=\"browser/{track}/{list}\"\n"
        );
        format!(",{kind}=\"{group}\"")
    };
    let (mut groups, chosen) = (
        [String::new(), String::new()],
        Some(wishes.sound).filter(|it| usize::from(*it) < contents.sounds.len()).unwrap_or(0),
    );
    for (number, sound) in (0..)
        .zip(&contents.sounds)
        .filter(|_| contents.picture.is_some() || contents.sounds.len() > 1)
    {
        let track = (Track::Sound(number), format!("Sound {}", u16::from(number) + 1));
        groups[0] = media(("AUDIO", "sound"), track, sound.language, number == chosen);
    }
    for (number, it) in (0..).zip(&contents.texts).filter(|(_, it)| it.kind != TextKind::Drawn) {
        groups[1] = media(
            ("SUBTITLES", "text"),
            (Track::Text(number), format!("Subtitles {}", u16::from(number) + 1)),
            it.language,
            Some(number) == wishes.text,
        );
    }
    let mut variant = |track: Track, rate: u64, codecs: &[&str], size: Option<(u32, u32)>| {
        let codecs =
            codecs.iter().copied().chain((!contents.sounds.is_empty()).then_some("mp4a.40.2"));
        let (codecs, groups) = (codecs.collect::<Vec<_>>().join(","), groups.concat());
        let size =
            size.map(|(width, height)| format!(",RESOLUTION={width}x{height}")).unwrap_or_default();
        text += &format!(
            "#EXT-X-STREAM-INF:BANDWIDTH={rate},CODECS=\"{codecs}\"{size}{groups},CLOSED-CAPTIONS=NONE\nbrowser/{track}/{list}\n"
        );
    };
    let Some(picture) = &contents.picture else {
        variant(Track::Sound(chosen), SOUND_RATE, &[], None);
        return text;
    };
    let burn = wishes.text.filter(|it| {
        contents.texts.get(usize::from(*it)).is_some_and(|it| it.kind == TextKind::Drawn)
    });
    let (label, peak) =
        (picture.label(wishes.can).filter(|_| burn.is_none()), bit_rate + bit_rate / 4 + 1);
    let rate = if label.is_some() { peak } else { peak.min(RATES[0]) + SOUND_RATE };
    let size = picture
        .size
        .filter(|_| label.is_some())
        .map(|(width, height)| (width.into(), height.into()));
    let is_mp4 = label.is_some() && picture.codec == "HEVC";
    variant(
        Track::Picture { can: wishes.can, is_low: false, burn, is_mp4 },
        rate,
        &[label.unwrap_or(NEW_PICTURE)],
        size,
    );
    if wishes.has_encoder && bit_rate > 2 * RATES[1] {
        variant(
            Track::Picture { can: Abilities::default(), is_low: true, burn, is_mp4 },
            RATES[1] + SOUND_RATE,
            &[NEW_PICTURE],
            None,
        );
    }
    text
}
