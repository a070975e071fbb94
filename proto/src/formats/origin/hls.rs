//! Reads HLS playlists (RFC 8216).
//!
//! By hand, because `m3u8-rs` 6 takes what follows a comma in a title for a URL, refuses
//! `METHOD=NONE`, and gives a key to one segment only.

use std::{cmp::Reverse, ops::Range, sync::Arc};

use super::{
    Invalid, LANGUAGES, Listing, Lock, PIECES, Piece, Rendition, Resource, URL_BYTES, can_carry,
    language,
};
use crate::{
    basics::text::{decode, one_line},
    media::remux::{Role, drm_name},
};

const VARIANTS: usize = 256;
const VARIABLES: usize = 64;
const LONGEST_MS: u64 = 3_600_000;

/// What `EXT-X-DEFINE` has set.
#[derive(Clone, Default)]
pub struct Variables(Vec<(String, String)>);

#[derive(Debug)]
pub enum Playlist {
    /// Each variant with its sounds and subtitles, the best first.
    Master(Vec<Vec<Rendition>>),
    Media(Listing),
}

/// A tag's attributes. Quotes are taken off.
#[derive(Clone, Copy)]
struct Attributes<'a>(&'a str);

impl<'a> Attributes<'a> {
    fn get(self, wanted: &str) -> Option<&'a str> {
        let mut rest = self.0;
        loop {
            let (name, after) = rest.split_once('=')?;
            let (value, after) = match after.trim_start().strip_prefix('"') {
                Some(quoted) => quoted.split_once('"').unwrap_or((quoted, "")),
                None => after.split_once(',').unwrap_or((after, "")),
            };
            if name.rsplit(',').next()?.trim().eq_ignore_ascii_case(wanted) {
                return Some(value.trim());
            }
            rest = after;
        }
    }

    fn is(self, name: &str, value: &str) -> bool {
        self.get(name).is_some_and(|it| it.eq_ignore_ascii_case(value))
    }
}

/// Each line as a tag in capitals and its value, or as no tag and a URL.
fn lines(text: &str) -> impl Iterator<Item = (String, &str)> {
    text.split(['\n', '\r']).map(str::trim).filter(|line| !line.is_empty()).map(|line| {
        let (tag, value) = if line.starts_with('#') {
            line.split_once(':').unwrap_or((line, ""))
        } else {
            ("", line)
        };
        (tag.trim().to_ascii_uppercase(), value.trim())
    })
}

fn milliseconds(seconds: &str) -> u64 {
    let number = seconds.split([',', ' ']).next().and_then(|it| it.parse::<f64>().ok());
    ((number.unwrap_or(0.0) * 1000.0).round() as u64).min(LONGEST_MS)
}

/// `LENGTH[@OFFSET]`. With no offset it starts at `end`.
fn range(text: &str, end: u64) -> Option<Range<u64>> {
    let (length, offset) =
        text.split_once('@').map_or((text, None), |(length, at)| (length, Some(at)));
    let start = offset.map_or(Some(end), |it| it.trim().parse().ok())?;
    Some(start..start.checked_add(length.trim().parse().ok()?)?)
}

impl Variables {
    fn define(&mut self, tag: Attributes<'_>, url: &url::Url) {
        let asked =
            tag.get("QUERYPARAM").and_then(|name| url.query_pairs().find(|(key, _)| key == name));
        let given =
            tag.get("NAME").zip(tag.get("VALUE")).map(|(name, value)| (name.into(), value.into()));
        if let Some((name, value)) = asked.or(given).filter(|(_, value)| value.len() < URL_BYTES) {
            let mark = format!("{{${name}}}");
            self.0.retain(|(known, _)| *known != mark);
            self.0.extend((self.0.len() < VARIABLES).then(|| (mark, value.into())));
        }
    }

    fn fill(&self, text: &str) -> Result<String, Invalid> {
        let short = |text: String| (text.len() <= URL_BYTES).then_some(text);
        let filled = short(text.into()).and_then(|text| {
            self.0.iter().try_fold(text, |text, (mark, value)| short(text.replace(mark, value)))
        });
        filled.ok_or_else(|| Invalid("its playlist has a URL of over 8 KiB".into()))
    }
}

impl Playlist {
    /// Whether some text is HLS, and no other kind of M3U.
    pub(super) fn is_start(text: &str) -> bool {
        let mut durations = lines(text)
            .filter(|(tag, _)| tag == "#EXTINF")
            .map(|(_, it)| milliseconds(it))
            .peekable();
        lines(text).any(|(tag, _)| tag.starts_with("#EXT-X-")) && text.trim_start().starts_with('#')
            || durations.peek().is_some() && durations.all(|it| it > 0)
    }

    /// `url` is where the playlist came from. A master's variables are passed on to its variants.
    pub fn parse(bytes: &[u8], url: &url::Url, variables: &mut Variables) -> Result<Self, Invalid> {
        let text = decode(bytes);
        if !text.trim_start().starts_with('#') {
            return Err(Invalid("the server sends something else in place of its playlist".into()));
        }
        let mut is_master = false;
        for (tag, value) in lines(&text) {
            is_master |= tag == "#EXT-X-STREAM-INF";
            if tag == "#EXT-X-DEFINE" {
                variables.define(Attributes(value), url);
            }
        }
        if is_master {
            master(&text, variables).map(Self::Master)
        } else {
            media(&text, variables).map(Self::Media)
        }
    }
}

fn master(text: &str, variables: &Variables) -> Result<Vec<Vec<Rendition>>, Invalid> {
    let (mut variants, mut others, mut described) = (Vec::new(), Vec::new(), None);
    for (tag, value) in lines(text) {
        match &*tag {
            "#EXT-X-STREAM-INF" => described = Some(Attributes(value)),
            "#EXT-X-MEDIA" if others.len() < 4 * VARIANTS => others.push(Attributes(value)),
            "" if variants.len() < VARIANTS => {
                variants.extend(described.take().map(|it| (it, value)))
            }
            _ => {}
        }
    }
    others.sort_by_key(|it| !it.is("DEFAULT", "YES"));
    variants.sort_by_cached_key(|(variant, _)| {
        let number = |text: &str| text.parse::<f64>().unwrap_or(0.0) as u64;
        let size = variant.get("RESOLUTION").and_then(|it| it.split_once(['x', 'X']));
        let codecs = variant.get("CODECS").unwrap_or_default();
        let is_sound = |codec: &str| {
            ["mp4a", "ac-3", "ec-3", "opus"]
                .iter()
                .any(|it| codec.trim().to_lowercase().starts_with(it))
        };
        let has_picture = size.is_some() || !codecs.split(',').all(is_sound);
        let rate = variant.get("BANDWIDTH").or(variant.get("AVERAGE-BANDWIDTH")).map_or(0, number);
        Reverse((
            has_picture,
            can_carry(codecs),
            rate,
            size.map_or(0, |(_, height)| number(height)),
        ))
    });
    let renditions = |(variant, url): &(Attributes<'_>, &str)| {
        let mut all =
            vec![Rendition { role: Role::Main, language: None, name: variables.fill(url)? }];
        for (kind, role) in [("AUDIO", Role::Sound), ("SUBTITLES", Role::Subtitles)] {
            let group = others.iter().filter(|it| {
                it.is("TYPE", kind)
                    && it.get("GROUP-ID").is_some_and(|id| variant.get(kind) == Some(id))
            });
            for other in group.take(LANGUAGES) {
                let language = other.get("LANGUAGE").and_then(language::code);
                match other.get("URI").map(|it| variables.fill(it)).transpose()? {
                    Some(name) if all.iter().all(|it| it.name != name) => {
                        all.push(Rendition { role, language, name })
                    }
                    // The variant has this sound in its own segments.
                    _ if role == Role::Sound => all[0].language = all[0].language.or(language),
                    _ => {}
                }
            }
        }
        Ok(all)
    };
    let all: Vec<_> = variants.iter().map(renditions).collect::<Result<_, _>>()?;
    if all.is_empty() { Err(Invalid("its playlist has no variants".into())) } else { Ok(all) }
}

/// The keys that are in force. A stream may be open to a plain key and to DRM at once.
#[derive(Default)]
struct Locks {
    plain: Option<Arc<Lock>>,
    drm: Option<Arc<Lock>>,
}

impl Locks {
    fn read(&mut self, tag: Attributes<'_>, variables: &Variables) -> Result<(), Invalid> {
        let [method, format, url] =
            ["METHOD", "KEYFORMAT", "URI"].map(|name| tag.get(name).unwrap_or_default());
        let is_plain = (format.is_empty() || format.eq_ignore_ascii_case("identity"))
            && !url.starts_with("skd:");
        match &*method.to_ascii_uppercase() {
            "NONE" | "" => *self = Self::default(),
            method @ ("AES-128" | "SAMPLE-AES") if is_plain => {
                let iv = tag.get("IV").and_then(|it| u128::from_str_radix(it.get(2..)?, 16).ok());
                let (url, iv, is_by_frame) =
                    (variables.fill(url)?, iv.map(u128::to_be_bytes), method != "AES-128");
                self.plain = Some(Lock::Key { url, iv, is_by_frame }.into());
            }
            _ => {
                let name = drm_name(format).or(drm_name(url.get(..6).unwrap_or_default()));
                let unknown =
                    || format!("`{}`", one_line(if is_plain { method } else { format }, 60));
                self.drm = Some(Lock::Drm(name.map_or_else(unknown, String::from)).into());
            }
        }
        Ok(())
    }
}

fn media(text: &str, variables: &Variables) -> Result<Listing, Invalid> {
    let (mut listing, mut next, mut locks) =
        (Listing::default(), Piece::default(), Locks::default());
    let (mut first, mut range_end, mut url_bytes) = (0_u64, 0, 0);
    for (tag, value) in lines(text) {
        match &*tag {
            "#EXT-X-TARGETDURATION" => listing.target_ms = milliseconds(value),
            "#EXT-X-MEDIA-SEQUENCE" => {
                first = value.parse().unwrap_or(0).min(u64::MAX - 2 * PIECES as u64)
            }
            "#EXT-X-ENDLIST" => listing.is_over = true,
            "#EXT-X-PLAYLIST-TYPE" => listing.is_over |= value.eq_ignore_ascii_case("VOD"),
            "#EXT-X-DISCONTINUITY" => next.is_break = true,
            "#EXT-X-GAP" => next.is_gap = true,
            "#EXTINF" => next.duration_ms = milliseconds(value),
            "#EXT-X-BYTERANGE" => next.media.range = range(value, range_end),
            "#EXT-X-KEY" => locks.read(Attributes(value), variables)?,
            "#EXT-X-MAP" => {
                let tag = Attributes(value);
                let (url, range) = (
                    variables.fill(tag.get("URI").unwrap_or_default())?,
                    tag.get("BYTERANGE").and_then(|it| range(it, 0)),
                );
                let lock = locks
                    .plain
                    .clone()
                    .filter(|it| matches!(**it, Lock::Key { is_by_frame: false, .. }));
                url_bytes += url.len();
                next.header = Some(Resource { url, range, lock }.into());
            }
            "" => {
                next.media.url = variables.fill(value)?;
                next.media.lock = locks.plain.clone().or(locks.drm.clone());
                range_end = next.media.range.as_ref().map_or(0, |it| it.end);
                url_bytes += next.media.url.len();
                let header = next.header.clone();
                listing
                    .pieces
                    .push(std::mem::replace(&mut next, Piece { header, ..Piece::default() }));
            }
            _ => {}
        }
        if listing.pieces.len() > PIECES || url_bytes > 2 * super::LISTING_BYTES {
            return Err(Invalid(format!(
                "its playlist has over {PIECES} segments, or over 32 MiB of URLs"
            )));
        }
    }
    // Packagers get the target wrong in both directions, and the segments show the truth.
    let longest_ms =
        listing.pieces.iter().rev().take(10).map(|it| it.duration_ms).max().filter(|it| *it > 0);
    listing.target_ms =
        longest_ms.map_or(listing.target_ms, |it| listing.target_ms.clamp(it, 3 * it));
    for (number, piece) in (first..).zip(&mut listing.pieces) {
        piece.span = number..number + 1;
        piece.duration_ms =
            if piece.duration_ms > 0 { piece.duration_ms } else { listing.target_ms };
    }
    Ok(listing)
}
