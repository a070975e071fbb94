//! Reads a DASH manifest (ISO/IEC 23009-1), and chooses what to record of it.

use std::cmp::Reverse;

use url::Url;

use super::{
    Invalid, LANGUAGES, Listing, Rendition, Resource, can_carry,
    dash_pieces::{Addressing, Clock},
    language,
};
use crate::{
    basics::{
        date,
        xml::{Element, Rigour},
    },
    media::remux::{Role, Unfit, drm_name},
};

/// The newest so many are read.
const PERIODS: usize = 256;
/// How far back a live stream is taken to reach, if it does not say.
const DEPTH_MS: u64 = 600_000;

pub struct Presentation {
    root: Element,
    url: Url,
}

/// A period, and the milliseconds at which it starts and ends.
type Period<'a> = (&'a Element, u64, Option<u64>);
/// An adaptation set, and the representation of it that is recorded.
type Choice<'a> = (&'a Element, &'a Element);

/// A length as XML Schema writes it, such as `PT1H2.5S`.
fn length_ms(text: &str) -> Option<u64> {
    let length =
        text.trim().parse::<jiff::Span>().ok()?.to_duration(jiff::civil::date(1970, 1, 1)).ok()?;
    length.as_millis().try_into().ok()
}

fn named<'a>(parent: &'a Element, name: &'a str) -> impl Iterator<Item = &'a Element> {
    parent.children().filter(move |it| it.is(name))
}

/// A representation's attribute, which it may have from its set.
fn inherited<'a>((set, representation): Choice<'a>, name: &str) -> &'a str {
    Some(representation.attribute(name)).filter(|it| !it.is_empty()).unwrap_or(set.attribute(name))
}

fn role(choice: Choice<'_>) -> Option<Role> {
    let (kind, codecs) = (inherited(choice, "mimeType"), inherited(choice, "codecs"));
    let is_for_seeking = |it: &Element| it.attribute("schemeIdUri").contains("trickmode");
    match (kind.split('/').next()?, choice.0.attribute("contentType")) {
        _ if named(choice.0, "EssentialProperty").any(is_for_seeking) => None,
        ("audio", _) | (_, "audio") => Some(Role::Sound),
        ("text", _) | (_, "text") => Some(Role::Subtitles),
        _ if codecs.starts_with("stpp") || codecs == "wvtt" || kind.contains("ttml") => {
            Some(Role::Subtitles)
        }
        ("video", _) | (_, "video") => Some(Role::Main),
        _ => None,
    }
}

fn rank(choice: Choice<'_>) -> (bool, u64) {
    let is_carried =
        can_carry(inherited(choice, "codecs")) && !inherited(choice, "mimeType").ends_with("webm");
    (is_carried, choice.1.attribute("bandwidth").parse().unwrap_or(0))
}

/// The best picture of a period, and the best of each of its sets of sound and of subtitles.
fn choices(period: &Element) -> Vec<(Rendition, Choice<'_>)> {
    let best = |set| {
        named(set, "Representation").map(move |it| (set, it)).min_by_key(|it| Reverse(rank(*it)))
    };
    let sets: Vec<Choice<'_>> = named(period, "AdaptationSet").filter_map(best).collect();
    let of_role = |wanted| sets.iter().copied().filter(move |it| role(*it) == Some(wanted));
    let has_usable_sound = of_role(Role::Sound).any(|it| rank(it).0);
    let picture =
        of_role(Role::Main).min_by_key(|it| Reverse(rank(*it))).map(|it| (Role::Main, it));
    let sounds = of_role(Role::Sound)
        .filter(|it| rank(*it).0 || !has_usable_sound)
        .take(LANGUAGES)
        .map(|it| (Role::Sound, it));
    let subtitles = of_role(Role::Subtitles).take(LANGUAGES).map(|it| (Role::Subtitles, it));
    let mut all: Vec<(Rendition, Choice<'_>)> = Vec::new();
    for (role, choice) in picture.into_iter().chain(sounds).chain(subtitles) {
        let language = language::code(choice.0.attribute("lang"));
        let role = if all.is_empty() && role == Role::Sound { Role::Main } else { role };
        let name = all
            .iter()
            .filter(|(it, _)| (it.role, it.language) == (role, language))
            .count()
            .to_string();
        all.push((Rendition { role, language, name }, choice));
    }
    all.retain(|(it, _)| it.role != Role::Subtitles || picture.is_some() || has_usable_sound);
    all
}

/// What a period has for a rendition. One of adverts seldom has all languages, so any of the role will do.
fn choice_for<'a>(period: &'a Element, wanted: &Rendition) -> Option<Choice<'a>> {
    let all = choices(period);
    let is_stand_in = |it: &Rendition| it.role == wanted.role && it.role != Role::Subtitles;
    let found =
        all.iter().find(|(it, _)| it == wanted).or(all.iter().find(|(it, _)| is_stand_in(it)));
    found.map(|(_, choice)| *choice)
}

impl Presentation {
    /// `url` is where it came from.
    pub fn parse(bytes: &[u8], url: &Url) -> Result<Self, Invalid> {
        let root = Element::read(bytes, Rigour::Strict)
            .map_err(|why| Invalid(format!("its DASH manifest cannot be read: {why}")))?;
        let root = Some(root).filter(|it| it.is("MPD")).ok_or_else(|| {
            Invalid("the server sends something else in place of its DASH manifest".into())
        })?;
        Ok(Self { root, url: url.clone() })
    }

    /// Where the manifest is to be fetched from the next time, if it says.
    pub fn location(&self) -> Option<Url> {
        self.url.join(&self.root.child("Location")?.text()).ok()
    }

    fn is_live(&self) -> bool {
        self.root.attribute("type") == "dynamic"
    }

    fn periods(&self) -> Vec<Period<'_>> {
        let (mut periods, mut end_ms): (Vec<Period<'_>>, _) = (Vec::new(), Some(0));
        for period in named(&self.root, "Period") {
            let Some(start_ms) = length_ms(period.attribute("start")).or(end_ms) else { break };
            periods.last_mut().into_iter().for_each(|last| last.2 = Some(start_ms));
            end_ms = length_ms(period.attribute("duration"))
                .map(|it| start_ms.saturating_add(it).min(1 << 52));
            periods.push((period, start_ms, end_ms));
        }
        let whole_ms = length_ms(self.root.attribute("mediaPresentationDuration"));
        periods.last_mut().into_iter().for_each(|last| last.2 = last.2.or(whole_ms));
        periods.split_off(periods.len().saturating_sub(PERIODS))
    }

    /// What is to be recorded: that of the period with the most of it.
    pub fn renditions(&self) -> Result<Vec<Rendition>, Invalid> {
        let richest =
            self.periods().into_iter().map(|(period, ..)| choices(period)).max_by_key(Vec::len);
        let all = richest
            .filter(|it| !it.is_empty())
            .ok_or_else(|| Invalid("its DASH manifest has neither picture nor sound".into()))?;
        let main = all[0].1;
        let locks: Vec<&str> = [main.0, main.1]
            .into_iter()
            .flat_map(|it| named(it, "ContentProtection"))
            .map(|it| it.attribute("schemeIdUri"))
            .collect();
        let unfit = match () {
            () if !locks.is_empty() => Unfit::Drm(
                locks.into_iter().find_map(drm_name).unwrap_or("Common Encryption").into(),
            ),
            () if !rank(main).0 => {
                let kind = crate::basics::text::one_line(
                    &format!("{} in {}", inherited(main, "codecs"), inherited(main, "mimeType")),
                    60,
                );
                Unfit::Codec(format!("DASH with {kind}"))
            }
            () => return Ok(all.into_iter().map(|(rendition, _)| rendition).collect()),
        };
        Err(Invalid(unfit.to_string()))
    }

    fn addressings(&self, rendition: &Rendition) -> impl Iterator<Item = Addressing<'_>> {
        self.periods().into_iter().filter_map(move |(period, start_ms, end_ms)| {
            let (set, representation) = choice_for(period, rendition)?;
            let rebase = |base: Url, level: &Element| {
                level.child("BaseURL").and_then(|it| base.join(&it.text()).ok()).unwrap_or(base)
            };
            let base = [&self.root, period, set, representation]
                .into_iter()
                .fold(self.url.clone(), rebase);
            Some(Addressing { levels: [representation, set, period], base, start_ms, end_ms })
        })
    }

    /// The indexes that have to be fetched for [`Self::listing`], where a rendition is one file.
    pub fn indexes(&self, rendition: &Rendition) -> Vec<Resource> {
        self.addressings(rendition).filter_map(|it| it.index()).collect()
    }

    /// The segments that there are at `now_ms` on the server's clock.
    pub fn listing(
        &self,
        rendition: &Rendition,
        now_ms: u64,
        indexes: &[(Resource, Vec<u8>)],
    ) -> Result<Listing, Invalid> {
        let origin_ms = date::time_ms(self.root.attribute("availabilityStartTime")).ok();
        let edge_ms = now_ms.saturating_sub(origin_ms.unwrap_or(0));
        let depth_ms = length_ms(self.root.attribute("timeShiftBufferDepth")).unwrap_or(DEPTH_MS);
        let live = self.is_live().then(|| edge_ms.saturating_sub(depth_ms)..edge_ms);
        let (clock, mut listing) = (
            Clock { origin_ms: origin_ms.unwrap_or(0), live },
            Listing { origin_ms, ..Listing::default() },
        );
        for addressing in self.addressings(rendition) {
            addressing.list(&clock, indexes, &mut listing.pieces)?;
        }
        listing.target_ms =
            listing.pieces.iter().rev().take(10).map(|it| it.duration_ms).max().unwrap_or(0);
        listing.is_over = !self.is_live();
        Ok(listing)
    }
}
