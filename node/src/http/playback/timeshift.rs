//! The URLs that players open.

use std::{ops::Range, sync::Arc, time::Duration};

use axum::{
    Extension,
    extract::{Path, State},
    http::{HeaderMap, header},
    response::{IntoResponse, Redirect, Response},
};
use derive_new::new;
use hindcast_proto::{
    basics::{limits::SHORT_WINDOW_MS, units::Length},
    formats::{
        playlist::{self, Kind},
        timeshift::Target,
    },
    records::{header::Header, summary::RECENT_MS},
};
use prometheus_client::metrics::histogram::Histogram;
use serde::Deserialize;
use utoipa_axum::{router::OpenApiRouter, routes};

use super::{
    downloads::{self, Stretch},
    playlists::{Excerpt, Playlists, respond},
};
use crate::{
    base::{
        clock::spell,
        error::{Error, Result},
    },
    channel::{self, Channel},
    convert::{Mp4Clips, Reel, Renditions},
    http::{Parameters, Routes, STREAM, body::unsized_nothing, pass::Pass},
    membership::Directory,
    replay::{self, Reader},
    transfer::{Fetcher, Usage},
};

/// A player that opens a channel as it starts waits this long for the first segment.
const FIRST_SEGMENT: Duration = Duration::from_secs(15);
/// A playlist may name a segment by a start that a rival timeline has since shifted this far.
const SHIFT_MS: u64 = 30_000;
/// A playlist that runs behind live has no segment further than this from its place.
const SLIDING_MS: u64 = 125_000;
const LEAVING_MS: u64 = 30_000;
/// A player that is behind live asks for its playlist again within this time.
const BEHIND_MS: u64 = 10_000;
/// The shortest live playlist is this many target durations long. RFC 8216 asks for three.
const LIVE_TARGETS: u64 = 5;
/// A clip that ends within this time is waited for, as the newest picture is ahead of the newest segment.
const NEARLY_OVER_MS: u64 = 10_000;
/// A still stands for a time with no video only this near to it.
const STILL_REACH_MS: u64 = 10_000;

const UNFIT_CLIP: &str = "an MP4 clip is of a stretch that is over, 6h at most, and all within reach; end it earlier, or take it as .ts";

#[derive(new)]
pub(crate) struct TimeshiftRoutes {
    segment_times: Histogram,
    directory: Arc<Directory>,
    usage: Arc<Usage>,
    fetcher: Arc<Fetcher>,
    reader: Arc<Reader>,
    renditions: Arc<Renditions>,
    clips: Arc<Mp4Clips>,
    playlists: Arc<Playlists>,
}

type Handles = State<Arc<TimeshiftRoutes>>;

impl TimeshiftRoutes {
    pub(crate) fn routes(self: Arc<Self>) -> Routes {
        OpenApiRouter::new().routes(routes!(file)).routes(routes!(segment)).with_state(self)
    }

    /// MPEG-TS of a target. With `is_clip`, an MP4 of one that is over.
    pub(crate) async fn stream(
        &self,
        channel: &Arc<Channel>,
        (target, is_clip): (Target, bool),
        shift: &Shift,
        pass: &Pass,
        request: &HeaderMap,
    ) -> Result<Response> {
        let (from_ms, end_ms) = bounds(channel, target, shift)?;
        if from_ms.is_none()
            && !pass.is_head
            && let Some(first_ms) = channel::tune(channel, pass.player(false)).await?
        {
            return Ok(downloads::stream(&self.reader, channel, first_ms, None));
        } else if from_ms.is_none() && pass.is_head && channel.is_on_demand() {
            return Ok((STREAM, unsized_nothing()).into_response());
        }
        let mut start_ms = start(channel, from_ms, end_ms).await?;
        if let Some(end_ms) =
            end_ms.filter(|it| is_clip && *it < channel.state().now_ms() + NEARLY_OVER_MS)
        {
            let mut changes = channel.watch();
            let over = async {
                while !is_complete(&channel.state(), end_ms) && changes.changed().await.is_ok() {}
            };
            let _ = tokio::time::timeout(Duration::from_millis(2 * NEARLY_OVER_MS), over).await;
        }
        let stretch = match end_ms.filter(|it| is_complete(&channel.state(), *it)) {
            Some(end_ms) => Stretch::of(channel, start_ms..end_ms).await,
            None => None,
        };
        match (stretch, is_clip) {
            (Some(_), true) if pass.is_head => {
                Ok(([(header::CONTENT_TYPE, "video/mp4")], unsized_nothing()).into_response())
            }
            (Some(stretch), true) => stretch.mp4(&self.clips, channel, request).await,
            (None, true) => Err(Error::Invalid(UNFIT_CLIP.into())),
            (Some(stretch), false) => Ok(stretch.transport_stream(&self.reader, channel, request)),
            (None, false) => {
                if from_ms.is_none() && !pass.is_head {
                    channel::reach(channel).await;
                    start_ms = channel.live.edge_ms().unwrap_or(start_ms);
                }
                Ok(downloads::stream(&self.reader, channel, start_ms, end_ms))
            }
        }
    }

    /// Whether a request for a playlist is from one of Apple's players, and is for HEVC, which those do not
    /// play in MPEG-TS.
    async fn needs_mp4(
        &self,
        channel: &Arc<Channel>,
        (target, shift): (Target, &Shift),
        request: &HeaderMap,
    ) -> bool {
        let is_hevc = async {
            request
                .get(header::USER_AGENT)
                .filter(|it| it.as_bytes().starts_with(b"AppleCoreMedia"))?;
            let (reel, _) = reel_at(&self.fetcher, channel, bounds(channel, target, shift).ok()?.0)
                .await
                .ok()?;
            self.renditions.contents(&reel).await.ok()?.picture.filter(|it| it.codec == "HEVC")
        };
        is_hevc.await.is_some()
    }

    /// A JPEG of the newest picture, or of that at a time.
    async fn still(
        &self,
        channel: &Arc<Channel>,
        time_ms: Option<u64>,
        pass: &Pass,
    ) -> Result<Response> {
        let (reel, header) = reel_at(&self.fetcher, channel, time_ms).await?;
        if let Some(time_ms) =
            time_ms.filter(|it| it.saturating_add(STILL_REACH_MS) < header.start_ms)
        {
            return Err(Error::NotFound(format!("there is no video at {}", spell(time_ms))));
        }
        let life = if time_ms.is_some_and(|it| it < header.end_ms()) {
            "public, max-age=3600"
        } else {
            "public, max-age=2"
        };
        let head = [(header::CONTENT_TYPE, "image/jpeg"), (header::CACHE_CONTROL, life)];
        if pass.is_head {
            return Ok((head, unsized_nothing()).into_response());
        }
        let after_s = time_ms.map_or(0, |it| {
            it.saturating_sub(header.start_ms).min(header.duration_ms.into()).div_ceil(1000)
        });
        Ok((head, self.renditions.still(reel, after_s).await?).into_response())
    }
}

#[derive(Default, Deserialize)]
pub(crate) struct Shift {
    utc: Option<u64>,
    /// Where a sliding playlist begins and ends. Only this node's own redirects give them.
    from_ms: Option<u64>,
    to_ms: Option<u64>,
}

/// A channel as HLS or MPEG-TS
///
/// The file is `live.m3u8`, `index.m3u8` or `mpegts`, or as `.m3u8` or `.ts` one of `rewind-SECONDS`, `timeshift_rel-SECONDS`,
/// `timeshift_abs-START` and `archive-START-SECONDS`. That is also there as `.mp4`. A still is `preview.jpg` or `TIME-preview.jpg`.
/// Times are Unix seconds.
#[utoipa::path(
    get,
    path = "/channels/{channel}/{file}",
    params(("channel" = String, Path, description = "A name or an id"), ("file" = String, Path, description = "See the description"), ("utc" = Option<u64>, Query)),
    responses((status = OK, content_type = "*/*")),
    operation_id = "playback_file",
)]
async fn file(
    State(handles): Handles,
    Extension(pass): Extension<Pass>,
    Path((channel, file)): Path<(String, String)>,
    shift: Parameters<Shift>,
    request: HeaderMap,
) -> Result<Response> {
    if file.ends_with("preview.jpg") && handles.directory.sleeper(&channel).is_some() {
        return Err(Error::NotFound("nothing is recorded".into()));
    }
    let (shift, channel) = (shift?.0, pass.open_channel(&handles.directory, &channel).await?);
    match file
        .strip_suffix("preview.jpg")
        .map(|it| (it, it.strip_suffix('-').and_then(|it| it.parse::<u64>().ok())))
    {
        Some(("", _)) => return handles.still(&channel, None, &pass).await,
        Some((_, Some(time_s))) => {
            return handles.still(&channel, Some(time_s.saturating_mul(1000)), &pass).await;
        }
        _ => {}
    }
    let as_stream = file
        .strip_suffix(".mp4")
        .filter(|it| it.starts_with("archive-"))
        .map(|it| format!("{it}.ts"));
    let (target, is_playlist) = Target::parse(as_stream.as_ref().unwrap_or(&file)).ok_or_else(|| {
        Error::NotFound(
            "a channel has live.m3u8, ll.m3u8, browser.m3u8, index.m3u8, mpegts, preview.jpg, and as .m3u8 or .ts: rewind-SECONDS, \
             timeshift_rel-SECONDS, timeshift_abs-START and archive-START-SECONDS, which is also there as .mp4"
                .into(),
        )
    })?;
    if is_playlist {
        let (from_ms, end_ms) = bounds(&channel, target, &shift)?;
        tune(&channel, (from_ms, end_ms.or(shift.to_ms)), &pass).await?;
    }
    if is_playlist && handles.needs_mp4(&channel, (target, &shift), &request).await {
        let list = file.trim_end_matches(".m3u8");
        let utc = shift.utc.map_or(format!("list={list}"), |it| format!("utc={it}"));
        return Ok(Redirect::temporary(&format!(
            "browser.m3u8?can=hevc.hevc10&{utc}{}",
            pass.suffix('&')
        ))
        .into_response());
    } else if is_playlist {
        return playlist(&handles.playlists, &channel, (target, &shift, "ts"), &pass, &request)
            .await;
    }
    handles.stream(&channel, (target, as_stream.is_some()), &shift, &pass, &request).await
}

/// Where a target starts, unless it is live, and where it ends.
fn bounds(channel: &Channel, target: Target, shift: &Shift) -> Result<(Option<u64>, Option<u64>)> {
    Ok(match target {
        Target::Live | Target::Rewind(_) => {
            (shift.utc.map(|start_s| start_s.saturating_mul(1000)), None)
        }
        Target::From(from_ms, end_ms) if end_ms == Some(from_ms) => {
            return Err(Error::Invalid("an archive must be at least a second long".into()));
        }
        Target::From(from_ms, end_ms) => (Some(from_ms), end_ms),
        Target::Behind(delay_ms) => (Some(channel.state().now_ms().saturating_sub(delay_ms)), None),
    })
}

/// Has a channel that is on demand tuned for a playlist that is live, and kept so for one that has no end.
pub(super) async fn tune(
    channel: &Arc<Channel>,
    bounds: (Option<u64>, Option<u64>),
    pass: &Pass,
) -> Result<()> {
    match bounds {
        _ if pass.is_head => {}
        (None, _) => drop(channel::tune(channel, pass.player(true)).await?),
        (_, None) if channel.state().is_on_air() => drop(channel.hold_tuned(BEHIND_MS)),
        _ => {}
    }
    Ok(())
}

/// A playlist whose segments have this extension, or a redirect to one.
pub(super) async fn playlist(
    playlists: &Playlists,
    channel: &Arc<Channel>,
    (target, shift, extension): (Target, &Shift, &str),
    pass: &Pass,
    request: &HeaderMap,
) -> Result<Response> {
    let (from_ms, end_ms) = bounds(channel, target, shift)?;
    tune(channel, (from_ms, end_ms.or(shift.to_ms)), pass).await?;
    let is_recorded =
        |time_ms: &u64| channel.state().recorded().is_some_and(|span| span.start <= *time_ms);
    if let (Target::Behind(delay_ms), Some(time_ms)) =
        (target, from_ms.filter(|it| is_recorded(it) || shift.from_ms.is_some()))
    {
        let span = shift.from_ms.unwrap_or(0)..shift.to_ms.unwrap_or(u64::MAX);
        let place_ms = time_ms.max(span.start).min(span.end);
        channel.reveal_around(place_ms, [SLIDING_MS; 2]).await;
        check_shown(&channel.state(), place_ms..place_ms.saturating_add(1).min(span.end))?;
        let key = (channel.id, delay_ms, span.clone());
        let (excerpt, last) = sliding(&channel.state(), time_ms, span, playlists.slid.get(&key));
        last.into_iter().for_each(|last| playlists.slid.insert(key.clone(), last));
        return Ok(respond(playlists, channel, (excerpt, extension), pass, request).await);
    }
    let start_ms = start(channel, from_ms, end_ms).await?;
    let excerpt = match (from_ms, end_ms) {
        (None, _) => live(channel, target).await,
        (_, Some(end_ms)) if is_complete(&channel.state(), end_ms) => {
            let recorded_ms = channel.state().recorded().map_or(0, |span| span.end.min(end_ms));
            if recorded_ms.saturating_sub(start_ms) > SHORT_WINDOW_MS + RECENT_MS {
                let most = Length(SHORT_WINDOW_MS);
                return Err(Error::Invalid(format!(
                    "one playlist lists at most {most}; ask for a shorter archive, or for it as .ts"
                )));
            }
            channel.reveal(start_ms..end_ms).await;
            check_shown(&channel.state(), start_ms..end_ms)?;
            Excerpt { span: start_ms..end_ms, kind: Kind::Finite, numbers: None }
        }
        _ => {
            return Ok(
                Redirect::temporary(&sliding_url(channel, start_ms, end_ms, pass)).into_response()
            );
        }
    };
    Ok(respond(playlists, channel, (excerpt, extension), pass, request).await)
}

/// Players begin near the end of a playlist that grows, so its end has to run behind live.
/// No further behind than the window, or its video would expire a slice at a time.
pub(super) fn sliding_url(
    channel: &Channel,
    start_ms: u64,
    end_ms: Option<u64>,
    pass: &Pass,
) -> String {
    let state = channel.state();
    let delay_ms = (state.now_ms() + 1000).saturating_sub(start_ms);
    let delay_s = delay_ms.min(state.settings().window_ms).div_ceil(1000);
    let end = end_ms.map(|end_ms| format!("&to_ms={end_ms}")).unwrap_or_default();
    format!("timeshift_rel-{delay_s}.m3u8?from_ms={start_ms}{end}{}", pass.suffix('&'))
}

/// The segment that plays at a time, or else the newest.
pub(super) async fn reel_at(
    fetcher: &Arc<Fetcher>,
    channel: &Arc<Channel>,
    time_ms: Option<u64>,
) -> Result<(Reel, Header)> {
    start(channel, time_ms, None).await?;
    let state = channel.state();
    let header = time_ms
        .and_then(|it| state.timeline().overlapping(it..u64::MAX).next())
        .or(state.timeline().newest());
    let header = (**header.ok_or(Error::NotFound("nothing is recorded".into()))?).clone();
    check_shown(&state, time_ms.map_or(0..0, |it| it..it.saturating_add(1)))?;
    Ok((Reel::Channel(fetcher.clone(), channel.clone(), header.clone()), header))
}

/// A playlist that ends with the newest segment.
async fn live(channel: &Arc<Channel>, target: Target) -> Excerpt {
    let (from_ms, shortest_ms, end_ms) = {
        let state = channel.state();
        let ago = |length_ms: u64| state.now_ms().saturating_sub(length_ms.min(SHORT_WINDOW_MS));
        let from_ms = match target {
            Target::Rewind(length_ms) => ago(length_ms),
            _ if state.settings().window_ms > SHORT_WINDOW_MS => ago(RECENT_MS),
            _ => 0,
        };
        // A segment has to be there for a while after it has left the playlist, so it leaves before it expires.
        let window_ms = state.settings().window_ms;
        let expiring_ms = state
            .slice_of((state.now_ms() + LEAVING_MS.min(window_ms / 4)).saturating_sub(window_ms));
        let from_ms = if state.recorded().is_some_and(|it| it.start < expiring_ms) {
            from_ms.max(expiring_ms)
        } else {
            from_ms
        };
        let (target_s, end_ms) =
            state.timeline().newest().map_or((0, 0), |it| (it.target_s, it.end_ms()));
        (from_ms, LIVE_TARGETS * 1000 * u64::from(target_s), end_ms)
    };
    channel.reveal_around(end_ms, [shortest_ms, 0]).await;
    let from_ms = from_ms.min(channel.state().ledger().around(end_ms, [shortest_ms, 0]).start);
    channel.reveal(from_ms..u64::MAX).await;
    // Players that ask within one segment share a playlist.
    let first_ms =
        channel.state().timeline().overlapping(from_ms..u64::MAX).next().map(|it| it.start_ms);
    Excerpt {
        span: first_ms.filter(|_| from_ms > 0).unwrap_or(from_ms)..u64::MAX,
        kind: Kind::Live,
        numbers: None,
    }
}

/// A playlist must not pass for whole where it lacks headers.
fn check_shown(state: &channel::State, span: Range<u64>) -> Result<()> {
    let from_ms = span.start;
    state
        .ledger()
        .veiled(span)
        .next()
        .map_or(Ok(()), |slice_ms| Err(out_of_reach(slice_ms.max(from_ms))))
}

fn out_of_reach(time_ms: u64) -> Error {
    Error::Unavailable(format!(
        "no peer can supply the video at {}; `hindcast slices` shows who should",
        spell(time_ms)
    ))
}

/// Where playback starts. A time before the window means its oldest point; none means live.
pub(super) async fn start(
    channel: &Arc<Channel>,
    from_ms: Option<u64>,
    end_ms: Option<u64>,
) -> Result<u64> {
    let find = || {
        let state = channel.state();
        let newest = state.timeline().newest()?;
        let Some(from_ms) = from_ms else { return replay::live_start(&state) };
        let is_being_cut =
            state.listing().live && (newest.end_ms()..=state.now_ms() + 1000).contains(&from_ms);
        let first = state.timeline().seek(from_ms).or(is_being_cut.then_some(newest))?;
        if state
            .ledger()
            .veiled(from_ms..first.start_ms.min(end_ms.unwrap_or(u64::MAX)))
            .next()
            .is_some()
            && from_ms < first.start_ms
        {
            return Some(from_ms.max(state.floor_ms()));
        }
        end_ms.is_none_or(|end_ms| end_ms > first.start_ms.max(from_ms)).then_some(first.start_ms)
    };
    // An archive that ends past the newest header may only look short because this node is behind.
    let is_behind = end_ms
        .is_some_and(|end_ms| channel.state().recorded().is_none_or(|span| span.end < end_ms));
    let reveal = async || {
        if let Some(from_ms) = from_ms {
            channel.reveal_around(from_ms, [replay::LONGEST_GOP_MS, 1]).await;
        }
    };
    reveal().await;
    if find().is_none() || is_behind {
        channel::refresh(channel, Duration::from_secs(2)).await;
        reveal().await;
    }
    let is_starting =
        channel.has_feed() && !channel.is_on_demand() || channel.state().listing().live;
    if is_starting && from_ms.is_none() {
        let mut changes = channel.watch();
        let _ = tokio::time::timeout(FIRST_SEGMENT, changes.wait_for(|()| find().is_some())).await;
    }
    find().ok_or_else(|| {
        let window = replay::window(&channel.state());
        Error::NotFound(from_ms.map_or(window.clone(), |from_ms| {
            format!("nothing is recorded at {}: {window}", spell(from_ms))
        }))
    })
}

/// Whether no more video is expected before a time.
fn is_complete(state: &channel::State, end_ms: u64) -> bool {
    !state.listing().live || state.recorded().is_some_and(|span| span.end >= end_ms)
}

/// Also returns its last segment, with the numbers that go on from `earlier`.
fn sliding(
    state: &channel::State,
    time_ms: u64,
    span: Range<u64>,
    earlier: Option<Header>,
) -> (Excerpt, Option<Header>) {
    let (headers, ahead_ms) = playlist::sliding(state.timeline(), time_ms, span.clone());
    let is_over = span.end != u64::MAX
        && is_complete(state, span.end)
        && state.timeline().before(span.end).map(|last| &**last) == headers.last().copied();
    let span =
        headers.first().zip(headers.last()).map_or(0..0, |(a, b)| a.start_ms..b.start_ms + 1);
    let (last, kind) = (
        playlist::renumbered(&headers, earlier.as_ref()),
        if is_over { Kind::Ended } else { Kind::Behind { ahead_ms } },
    );
    (Excerpt { span, kind, numbers: last.as_ref().map(|it| (it.seq, it.breaks)) }, last)
}

/// A segment
///
/// Playlists name the file.
#[utoipa::path(
    get,
    path = "/channels/{channel}/segments/{file}",
    params(("channel" = String, Path, description = "A name or an id"), ("file" = String, Path, description = "See the description")),
    responses((status = OK, content_type = "video/mp2t")),
    operation_id = "playback_segment",
)]
async fn segment(
    State(handles): Handles,
    Extension(pass): Extension<Pass>,
    Path((channel, file)): Path<(String, String)>,
) -> Result<Response> {
    let channel = pass.open_channel(&handles.directory, &channel).await?;
    let header = find_segment(&channel, &file).await?;
    let head = [
        (header::CONTENT_TYPE, "video/mp2t"),
        (header::CACHE_CONTROL, "public, max-age=86400, immutable"),
    ];
    if pass.is_head {
        return Ok(
            (head, [(header::CONTENT_LENGTH, header.size)], unsized_nothing()).into_response()
        );
    }
    let asked_at = std::time::Instant::now();
    let video = fetch_for_player(&handles.fetcher, &channel, &header).await?;
    handles.segment_times.observe(asked_at.elapsed().as_secs_f64());
    pass.count(&handles.usage, &channel, video.len());
    Ok((head, video).into_response())
}

pub(super) async fn fetch_for_player(
    fetcher: &Arc<Fetcher>,
    channel: &Arc<Channel>,
    header: &Header,
) -> Result<bytes::Bytes> {
    let asked_at = std::time::Instant::now();
    let video = fetcher.segment(channel, header).await;
    channel::note_played(channel, header, asked_at.elapsed());
    video.ok_or_else(|| out_of_reach(header.start_ms))
}

/// The header of a segment that a playlist has named.
pub(super) async fn find_segment(channel: &Arc<Channel>, file: &str) -> Result<Header> {
    let absent =
        || Error::NotFound(format!("no such segment: {}", replay::window(&channel.state())));
    let (start_ms, name) = (file.split_once('-'))
        .and_then(|(start, name)| Some((start.parse::<u64>().ok()?, name)))
        .ok_or_else(absent)?;
    for reach_ms in [0, SHIFT_MS] {
        let span = start_ms.saturating_sub(reach_ms)..start_ms.saturating_add(reach_ms.max(1));
        channel.reveal(span.clone()).await;
        let end = format!("-{name}");
        let header = channel
            .state()
            .timeline()
            .starting(span)
            .find(|it| playlist::segment_path(it).ends_with(&end))
            .cloned();
        if let Some(header) = header {
            return Ok((*header).clone());
        }
    }
    check_shown(&channel.state(), start_ms..start_ms.saturating_add(1))?;
    Err(absent())
}
