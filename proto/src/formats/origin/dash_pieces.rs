//! Works out the segments of one representation of DASH, in each of the ways that it has to name them.

use std::{ops::Range, sync::Arc};

use url::Url;

use super::{Invalid, LISTING_BYTES, PIECES, Piece, Resource, URL_BYTES};
use crate::{
    basics::xml::Element,
    media::{TICKS_PER_MS, remux::Movie},
};

/// Of a live stream, only the newest so many are worked out.
const LIVE_PIECES: usize = 2000;
/// A segment that is known by the clock alone is asked for this long after it is due.
const MARGIN_MS: u64 = 500;
/// Where a file does not say where its index is, it is looked for in this much of its start.
const INDEX_BYTES: u64 = 1 << 20;

pub(super) struct Clock {
    /// When the presentation began, in Unix time.
    pub origin_ms: u64,
    /// The part of a live one that the server has, from its beginning.
    pub live: Option<Range<u64>>,
}

pub(super) struct Addressing<'a> {
    /// The representation, its set and its period. Each outranks those after it.
    pub levels: [&'a Element; 3],
    pub base: Url,
    pub start_ms: u64,
    pub end_ms: Option<u64>,
}

/// Segments of one length that follow each other, on the representation's clock.
struct Series {
    index: u64,
    time: u64,
    duration: u64,
    count: u64,
}

/// `FIRST-LAST`.
fn range(text: &str) -> Option<Range<u64>> {
    let (first, last) = text.split_once('-')?;
    Some(first.parse().ok()?..last.parse::<u64>().ok()?.checked_add(1)?)
}

fn scaled(number: u64, times: u64, by: u64) -> u64 {
    (u128::from(number) * u128::from(times) / u128::from(by.max(1))).try_into().unwrap_or(u64::MAX)
}

impl Addressing<'_> {
    fn descriptions(&self) -> impl Iterator<Item = &Element> {
        let names = ["SegmentTemplate", "SegmentList", "SegmentBase"];
        self.levels
            .into_iter()
            .flat_map(move |level| names.into_iter().filter_map(|name| level.child(name)))
    }

    fn text(&self, name: &str) -> Option<&str> {
        self.descriptions().map(|it| it.attribute(name)).find(|it| !it.is_empty())
    }

    fn number(&self, name: &str) -> Option<u64> {
        self.text(name)?.parse().ok()
    }

    fn child(&self, name: &str) -> Option<&Element> {
        self.descriptions().find_map(|it| it.child(name))
    }

    fn resource(&self, url: &str, range: Option<Range<u64>>) -> Resource {
        Resource { url: self.base.join(url).map_or(url.into(), String::from), range, lock: None }
    }

    /// Fills in a template's `$Number%05d$` and the like.
    fn fill(&self, template: &str, number: u64, time: u64) -> Resource {
        let mut url = String::new();
        for (at, part) in template.split('$').enumerate().take(64) {
            let (name, format) = part.split_once('%').unwrap_or((part, ""));
            let width =
                format.trim_end_matches(char::is_alphabetic).parse().unwrap_or(0_usize).min(32);
            match name {
                _ if at % 2 == 0 => url += part,
                "Number" => url += &format!("{number:0width$}"),
                "Time" => url += &format!("{time:0width$}"),
                "Bandwidth" => {
                    url += &format!("{:0>width$}", self.levels[0].attribute("bandwidth"))
                }
                "RepresentationID" => url += self.levels[0].attribute("id"),
                _ => url += "$",
            }
            url.truncate(url.floor_char_boundary(URL_BYTES));
        }
        self.resource(&url, None)
    }

    fn is_one_file(&self) -> bool {
        self.text("media").is_none() && self.child("SegmentURL").is_none()
    }

    /// The start of a representation that is one MP4 file, up to the end of its index.
    pub(super) fn index(&self) -> Option<Resource> {
        let is_mp4 = self.levels.iter().any(|it| it.attribute("mimeType").ends_with("mp4"));
        let end = self.text("indexRange").and_then(range).map_or(INDEX_BYTES, |it| it.end);
        (self.is_one_file() && is_mp4).then(|| self.resource("", Some(0..end)))
    }

    fn series(&self, clock: &Clock, scale: u64, offset: u64) -> Vec<Series> {
        let time_at =
            |ms: u64| offset.saturating_add(scaled(ms.saturating_sub(self.start_ms), scale, 1000));
        let edge = clock.live.as_ref().map(|live| time_at(live.end.saturating_sub(MARGIN_MS)));
        // How many fit before a time, or else before the end of the period and the live edge.
        let until = |time: u64, duration: u64, next: Option<u64>| {
            let fitting = next
                .or(self.end_ms.map(time_at))
                .map(|end| end.saturating_sub(time).div_ceil(duration));
            let due =
                edge.filter(|_| next.is_none()).map(|edge| edge.saturating_sub(time) / duration);
            fitting.into_iter().chain(due).min().unwrap_or(PIECES as u64)
        };
        let Some(timeline) = self.child("SegmentTimeline") else {
            let duration = self.number("duration").unwrap_or(0).max(1);
            let count =
                if self.text("media").is_some() { until(offset, duration, None) } else { u64::MAX };
            let gone = clock
                .live
                .as_ref()
                .filter(|_| count < u64::MAX)
                .map_or(0, |live| (time_at(live.start) - offset) / duration);
            return vec![Series {
                index: gone,
                time: offset + gone * duration,
                duration,
                count: count.saturating_sub(gone),
            }];
        };
        let (mut all, mut index, mut time) = (Vec::new(), 0_u64, 0);
        let mut entries = timeline.children().filter(|it| it.is("S")).peekable();
        while let Some(entry) = entries.next() {
            time = entry.attribute("t").parse().unwrap_or(time);
            let duration = entry.attribute("d").parse().unwrap_or(0).max(1);
            let count = match entry.attribute("r").parse::<i64>().unwrap_or(0) {
                ..0 => until(
                    time,
                    duration,
                    entries.peek().and_then(|it| it.attribute("t").parse().ok()),
                ),
                repeats => repeats as u64 + 1,
            };
            all.push(Series { index, time, duration, count });
            (index, time) =
                (index.saturating_add(count), time.saturating_add(duration.saturating_mul(count)));
        }
        all
    }

    /// How many segments have slid out of a list with no timeline, and when the first of all began.
    fn slide(&self, clock: &Clock, scale: u64) -> (u64, u64) {
        if self.text("media").is_some() || self.child("SegmentTimeline").is_some() {
            return (0, self.start_ms);
        }
        let slid = self.number("startNumber").unwrap_or(1).saturating_sub(1);
        let slid_ms =
            scaled(slid.saturating_mul(self.number("duration").unwrap_or(0)), 1000, scale);
        // ffmpeg moves the start of the period along with the list, though the frames' times run on.
        let has_moved = self.text("presentationTimeOffset").is_none()
            && (slid_ms / 4 * 3..slid_ms.saturating_mul(4)).contains(&self.start_ms);
        match () {
            () if has_moved => (slid, 0),
            () if clock.live.is_some() => (slid, self.start_ms),
            () => (0, self.start_ms),
        }
    }

    /// Appends its segments.
    pub(super) fn list(
        &self,
        clock: &Clock,
        indexes: &[(Resource, Vec<u8>)],
        pieces: &mut Vec<Piece>,
    ) -> Result<(), Invalid> {
        let (scale, offset) = (
            self.number("timescale").unwrap_or(1),
            self.number("presentationTimeOffset").unwrap_or(0),
        );
        let (slid, period_ms) = self.slide(clock, scale);
        let start_ms = clock.origin_ms + period_ms;
        let place = |ms: u64| {
            start_ms.saturating_add(ms).saturating_sub(scaled(offset, 1000, scale)).min(1 << 62)
        };
        let shift_ticks =
            (period_ms * TICKS_PER_MS).wrapping_sub(scaled(offset, 90_000, scale)) as i64;
        let header = match (self.text("initialization"), self.child("Initialization")) {
            (Some(template), _) => Some(self.fill(template, 0, 0)),
            (_, Some(it)) => {
                Some(self.resource(it.attribute("sourceURL"), range(it.attribute("range"))))
            }
            _ => self.index(),
        };
        let (header, first) = (header.map(Arc::new), pieces.len());
        let piece = |span: Range<u64>, media: Resource| Piece {
            duration_ms: span.end - span.start,
            span: place(span.start)..place(span.end).max(place(span.start) + 1),
            media,
            header: header.clone(),
            shift_ticks,
            ..Piece::default()
        };
        if self.is_one_file() {
            let index =
                self.index().and_then(|wanted| indexes.iter().find(|(it, _)| *it == wanted));
            match index.and_then(|(_, bytes)| Movie::index(bytes, 0)) {
                Some(entries) => pieces.extend(
                    entries
                        .into_iter()
                        .map(|(bytes, span)| piece(span, self.resource("", Some(bytes)))),
                ),
                None => pieces.push(piece(
                    0..self.end_ms.map_or(1, |it| it.saturating_sub(self.start_ms)),
                    self.resource("", None),
                )),
            }
        } else {
            let list = self.descriptions().find(|it| it.child("SegmentURL").is_some());
            let urls: Vec<&Element> = list
                .into_iter()
                .flat_map(Element::children)
                .filter(|it| it.is("SegmentURL"))
                .collect();
            let (template, first_number) =
                (self.text("media"), self.number("startNumber").unwrap_or(1));
            let mut all = self.series(clock, scale, offset);
            let listed = if template.is_some() { u64::MAX } else { urls.len() as u64 };
            all.iter_mut().for_each(|it| it.count = it.count.min(listed.saturating_sub(it.index)));
            let total = all.iter().fold(0_u64, |sum, it| sum.saturating_add(it.count));
            let mut skipped =
                if clock.live.is_some() { total.saturating_sub(LIVE_PIECES as u64) } else { 0 };
            let mut url_bytes: usize = pieces.iter().map(|it| it.media.url.len()).sum();
            for Series { index, time, duration, count } in all {
                let from = skipped.min(count);
                skipped -= from;
                for at in from..count {
                    let time =
                        time.saturating_add(at.saturating_add(slid).saturating_mul(duration));
                    let media = match (template, urls.get(index.saturating_add(at) as usize)) {
                        (Some(template), _) => self.fill(
                            template,
                            first_number.wrapping_add(index).wrapping_add(at),
                            time,
                        ),
                        (None, Some(it)) => {
                            self.resource(it.attribute("media"), range(it.attribute("mediaRange")))
                        }
                        (None, None) => break,
                    };
                    url_bytes += media.url.len();
                    if pieces.len() >= PIECES || url_bytes > 2 * LISTING_BYTES {
                        return Err(Invalid(format!(
                            "its DASH manifest has over {PIECES} segments, or over 32 MiB of URLs"
                        )));
                    }
                    pieces.push(piece(
                        scaled(time, 1000, scale)
                            ..scaled(time.saturating_add(duration), 1000, scale),
                        media,
                    ));
                }
            }
        }
        pieces.get_mut(first).into_iter().for_each(|it| it.is_break = first > 0);
        Ok(())
    }
}
