//! Follows another server's HLS playlist. Segments that are not plain MPEG-TS are left to ffmpeg.

use std::{ops::Range, time::Duration};

use hindcast_proto::{
    media::{self, Splicer},
    units,
};
use m3u8_rs::{KeyMethod, MasterPlaylist, MediaPlaylist, Playlist};
use tokio::time::{Instant, sleep};
use url::Url;

use super::{Ending, Input, NETWORK_LEAD_MS, Outcome, READ_BYTES, ffmpeg, location::Location};
use crate::base::downloader::Downloader;

pub(super) const PLAYLIST_BYTES: usize = 16 << 20;
const SEGMENT_BYTES: usize = 128 << 20;
/// A segment that fails this often is passed over.
const TRIES: u32 = 3;

/// How far a playlist has been followed.
#[derive(Default)]
pub(super) struct Position {
    /// The media sequence number to fetch next.
    next: Option<u64>,
    failures: u32,
    /// It was complete when first seen. A live one that ends may start again.
    is_finite: bool,
    /// Since when the playlist has ended before what was already fetched.
    behind_since: Option<Instant>,
    /// Packagers may start the continuity counters anew in every segment.
    splicer: Splicer,
}

pub(super) fn is_playlist(head: &[u8]) -> bool {
    units::decode_text(head).trim_start().starts_with("#EXTM3U")
}

fn parse(bytes: &[u8]) -> Result<Playlist, String> {
    let text = format!("{}\n", units::decode_text(bytes).trim());
    m3u8_rs::parse_playlist_res(text.as_bytes()).map_err(|_| "its playlist cannot be read".into())
}

fn join(base: &Url, uri: &str) -> Result<Url, String> {
    base.join(uri.trim()).map_err(|_| "its playlist holds a URL that cannot be read".into())
}

/// The variant with the highest rate, and whether its sound is in a playlist of its own.
fn best_variant(master: &MasterPlaylist) -> Option<(&str, bool)> {
    let variant =
        master.variants.iter().filter(|it| !it.is_i_frame).max_by_key(|it| it.bandwidth)?;
    let mut others = master.alternatives.iter().filter(|other| other.uri.is_some());
    Some((&variant.uri, others.any(|other| Some(&other.group_id) == variant.audio.as_ref())))
}

/// A playlist, and the URL that it came from in the end.
async fn load(downloader: &Downloader, url: &Url) -> Result<(MediaPlaylist, Url), String> {
    let (text, base) = downloader.whole(url.clone(), None, PLAYLIST_BYTES).await?;
    match parse(&text)? {
        Playlist::MediaPlaylist(playlist) => Ok((playlist, base)),
        Playlist::MasterPlaylist(_) => Err("its playlist leads to no segments".into()),
    }
}

/// `text` is what `location` gave, and `base` is where it was redirected to.
pub(super) async fn read(
    downloader: &Downloader,
    location: &Location,
    base: Url,
    text: &[u8],
    position: &mut Position,
    input: &Input,
) -> Outcome {
    let (url, has_sound_apart, (mut playlist, mut base)) = match parse(text)? {
        Playlist::MediaPlaylist(playlist) => (location.url().clone(), false, (playlist, base)),
        Playlist::MasterPlaylist(master) => {
            let (uri, is_apart) = best_variant(&master).ok_or("its playlist has no variants")?;
            let url = join(&base, uri)?;
            let loaded = load(downloader, &url).await?;
            (url, is_apart, loaded)
        }
    };
    if playlist.target_duration == 0 && playlist.segments.iter().any(|it| it.duration <= 0.0) {
        return Err("it is a list of channels, not HLS; publish one of the URLs in it".into());
    }
    loop {
        let target = Duration::from_secs(playlist.target_duration.clamp(1, 60));
        input.gauges().pause_ms = 2 * target.as_millis() as u64;
        let (first, is_over) = (position.advance(&playlist, target), playlist.end_list);
        let is_plain = playlist.segments.iter().all(|segment| {
            segment.map.is_none()
                && segment.key.as_ref().is_none_or(|it| it.method == KeyMethod::None)
        });
        let mut is_plain = is_plain && !has_sound_apart;
        for (segment, range) in playlist.segments.iter().zip(ranges(&playlist)).skip(first) {
            is_plain = is_plain
                && position.fetch(downloader, join(&base, &segment.uri)?, range, input).await?;
        }
        if !is_plain && (position.is_finite || !is_over) {
            // Given the chosen variant, ffmpeg need not open all of them.
            let chosen = Location::parse(downloader.authorised(url.clone()).as_str()).ok();
            let chosen =
                chosen.filter(|it| !has_sound_apart && it.url().scheme().starts_with("http"));
            let remuxer = ffmpeg::start_ffmpeg(chosen.as_ref().unwrap_or(location))?;
            tokio::select! {
                copied = ffmpeg::copy(remuxer, input) => copied?,
                () = restart(downloader, &url, playlist.media_sequence, target) => return Ok(Ending::Interrupted),
            }
        }
        if position.is_finite {
            return Ok(Ending::Finished);
        }
        sleep(target / 2).await;
        (playlist, base) = load(downloader, &url).await?;
    }
}

/// Returns when a playlist's numbers start anew. ffmpeg would wait for them to pass the old ones.
async fn restart(downloader: &Downloader, url: &Url, mut highest: u64, target: Duration) {
    let mut times_behind = 0;
    // Once or twice can be a cache's old copy.
    while times_behind < 3 {
        sleep(target / 2).await;
        if let Ok((playlist, _)) = load(downloader, url).await {
            let end = playlist.media_sequence.saturating_add(playlist.segments.len() as u64);
            times_behind = if end < highest { times_behind + 1 } else { 0 };
            highest = highest.max(end);
        }
    }
}

/// The byte range of each segment. One with no offset follows the one before.
fn ranges(playlist: &MediaPlaylist) -> Vec<Option<Range<u64>>> {
    let mut end = 0;
    let range = |segment: &m3u8_rs::MediaSegment| {
        let range = segment.byte_range.as_ref()?;
        let start = range.offset.unwrap_or(end);
        end = start.saturating_add(range.length);
        Some(start..end)
    };
    playlist.segments.iter().map(range).collect()
}

impl Position {
    /// The index of the first segment that is still to be fetched.
    fn advance(&mut self, playlist: &MediaPlaylist, target: Duration) -> usize {
        let (start, count) = (playlist.media_sequence, playlist.segments.len() as u64);
        let end = start.saturating_add(count);
        self.is_finite |= self.next.is_none() && playlist.end_list;
        let is_behind = self.next.is_some_and(|next| end < next);
        self.behind_since = is_behind.then(|| self.behind_since.unwrap_or_else(Instant::now));
        // A cache can hand out a playlist that is a little old. More than that is a restart.
        let has_restarted =
            self.next.is_some_and(|next| end.saturating_add(count) < next && count > 0)
                || self.behind_since.is_some_and(|since| since.elapsed() > 2 * target);
        let next = match self.next {
            Some(next) if !has_restarted => next.max(start),
            _ if self.is_finite => start,
            _ => {
                let mut behind_ms = 0.0;
                let recent = playlist.segments.iter().rev().take_while(|segment| {
                    behind_ms += segment.duration * 1000.0;
                    behind_ms <= NETWORK_LEAD_MS as f32
                });
                end - (recent.count() as u64).max(1).min(end - start)
            }
        };
        self.next = Some(next);
        (next - start).min(count) as usize
    }

    /// Passes on the next segment. Returns false if it is not MPEG-TS.
    async fn fetch(
        &mut self,
        downloader: &Downloader,
        url: Url,
        range: Option<Range<u64>>,
        input: &Input,
    ) -> Result<bool, String> {
        match downloader.whole(url, range, SEGMENT_BYTES).await {
            Ok((bytes, _))
                if !media::is_transport_stream(&bytes) && bytes.first() != Some(&0x47) =>
            {
                return Ok(false);
            }
            Ok((bytes, _)) => {
                let is_aligned = bytes.chunks(188).all(|packet| packet[0] == 0x47);
                let bytes =
                    if is_aligned { self.splicer.pass(bytes.into(), true) } else { bytes.into() };
                // In small reads, so that the queue holds no more than it does for other feeds.
                for part in bytes.chunks(READ_BYTES) {
                    input.send(bytes.slice_ref(part)).await;
                }
            }
            Err(error) if self.failures + 1 < TRIES => {
                self.failures += 1;
                return Err(format!("a segment cannot be fetched: {error}"));
            }
            Err(_) => {}
        }
        (self.next, self.failures) = (self.next.map(|next| next.saturating_add(1)), 0);
        Ok(true)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_live_playlist_is_joined_near_its_end_and_followed_through_a_stale_copy_and_a_restart() {
        let mut position = Position::default();
        let mut wanted = |numbers: Range<u64>| {
            let segment = m3u8_rs::MediaSegment { duration: 10.0, ..Default::default() };
            let segments = vec![segment; numbers.clone().count()];
            let playlist =
                MediaPlaylist { media_sequence: numbers.start, segments, ..Default::default() };
            let first = numbers.start + position.advance(&playlist, Duration::from_secs(10)) as u64;
            position.next = position.next.max(Some(numbers.end));
            first..numbers.end
        };
        assert_eq!(wanted(100..106), 103..106);
        assert_eq!(wanted(101..107), 106..107);
        assert!(wanted(100..106).is_empty());
        assert_eq!(wanted(110..116), 110..116);
        assert_eq!(wanted(0..2), 0..2);
    }
}
