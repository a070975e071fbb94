//! The URLs that players open.

use std::{ops::Range, sync::Arc, time::Duration};

use axum::{
    Extension,
    body::Body,
    extract::{Path, State},
    http::{HeaderMap, header},
    response::{IntoResponse, Redirect, Response},
};
use derive_new::new;
use futures::StreamExt;
use hindcast_proto::{
    internal::Target,
    limits::SHORT_WINDOW_MS,
    playlist::{self, Kind},
    summary::RECENT_MS,
    units::Length,
};
use prometheus_client::metrics::histogram::Histogram;
use serde::Deserialize;
use utoipa_axum::{router::OpenApiRouter, routes};

use super::playlists::{Excerpt, Playlists, respond};
use crate::{
    api::Happening,
    base::{
        clock::spell,
        error::{Error, Result},
    },
    channel::{self, Channel},
    http::{Client, Parameters, Routes, STREAM, pass::Pass},
    membership::Directory,
    replay::{self, End, Grain, Reader},
    transfer::{Fetcher, Usage},
};

/// A player that opens a channel as it starts waits this long for the first segment.
const FIRST_SEGMENT: Duration = Duration::from_secs(15);
/// A playlist may name a segment by a start that a rival timeline has since shifted this far.
const SHIFT_MS: u64 = 30_000;
/// A playlist that runs behind live has no segment further than this from its place.
const SLIDING_MS: u64 = 125_000;
/// The shortest live playlist is this many target durations long. RFC 8216 asks for three.
const LIVE_TARGETS: u64 = 5;

#[derive(new)]
pub(crate) struct TimeshiftRoutes {
    segment_times: Histogram,
    directory: Arc<Directory>,
    usage: Arc<Usage>,
    fetcher: Arc<Fetcher>,
    reader: Arc<Reader>,
    #[new(default)]
    playlists: Playlists,
}

type Handles = State<Arc<TimeshiftRoutes>>;

impl TimeshiftRoutes {
    pub(crate) fn routes(self: Arc<Self>) -> Routes {
        OpenApiRouter::new().routes(routes!(file)).routes(routes!(segment)).with_state(self)
    }

    /// Video that no peer can supply is left out. A finite stream then ends in an error, after all
    /// that could be had, so that a download does not pass for whole.
    fn transport_stream(
        self: &Arc<Self>,
        channel: &Arc<Channel>,
        start_ms: u64,
        end_ms: Option<u64>,
    ) -> Response {
        let passages =
            self.reader.play(channel, start_ms, end_ms.map_or(End::Never, End::At), Grain::Packets);
        let body = futures::stream::unfold(
            (Box::pin(passages.fuse()), false),
            |(mut passages, mut is_short)| async move {
                while let Some(passage) = passages.next().await {
                    is_short |= passage.event.event == Happening::Missing;
                    if passage.event.event == Happening::Video {
                        return Some((Ok(passage.video), (passages, is_short)));
                    }
                }
                // The pause lets what is buffered go out before the connection is cut.
                tokio::time::sleep(Duration::from_millis(200) * u32::from(is_short)).await;
                is_short.then(|| {
                    (Err(std::io::Error::other("some video is out of reach")), (passages, false))
                })
            },
        );
        (STREAM, Body::from_stream(body)).into_response()
    }
}

#[derive(Deserialize)]
struct Shift {
    utc: Option<u64>,
    /// Where a sliding playlist begins and ends. Only this node's own redirects give them.
    from_ms: Option<u64>,
    to_ms: Option<u64>,
}

/// A channel as HLS or MPEG-TS
///
/// The file is `live.m3u8`, `index.m3u8` or `mpegts`, or as `.m3u8` or `.ts` one of `rewind-SECONDS`, `timeshift_rel-SECONDS`,
/// `timeshift_abs-START` and `archive-START-SECONDS`. Times are Unix seconds.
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
    let (shift, (target, is_playlist)) = (
        shift?,
        Target::parse(&file).ok_or_else(|| {
            Error::NotFound(
                "a channel has live.m3u8, index.m3u8, mpegts, and as .m3u8 or .ts: rewind-SECONDS, timeshift_rel-SECONDS, \
             timeshift_abs-START and archive-START-SECONDS"
                    .into(),
            )
        })?,
    );
    let channel = pass.open_channel(&handles.directory, &channel).await?;
    let (from_ms, end_ms) = match target {
        Target::Live | Target::Rewind(_) => {
            (shift.utc.map(|start_s| start_s.saturating_mul(1000)), None)
        }
        Target::From(from_ms, end_ms) if end_ms == Some(from_ms) => {
            return Err(Error::Invalid("an archive must be at least a second long".into()));
        }
        Target::From(from_ms, end_ms) => (Some(from_ms), end_ms),
        Target::Behind(delay_ms) => {
            let time_ms = channel.state().now_ms().saturating_sub(delay_ms);
            let is_recorded = channel.state().recorded().is_some_and(|span| span.start <= time_ms);
            if is_playlist && (is_recorded || shift.from_ms.is_some()) {
                let span = shift.from_ms.unwrap_or(0)..shift.to_ms.unwrap_or(u64::MAX);
                let place_ms = time_ms.max(span.start).min(span.end);
                channel.reveal_around(place_ms, [SLIDING_MS; 2]).await;
                check_shown(&channel.state(), place_ms..place_ms.saturating_add(1).min(span.end))?;
                let excerpt = sliding(&channel.state(), time_ms, span);
                return Ok(respond(&handles.playlists, &channel, excerpt, &pass, &request).await);
            }
            (Some(time_ms), None)
        }
    };
    let start_ms = start(&channel, from_ms, end_ms).await?;
    if !is_playlist {
        let mut edge_ms = None;
        if from_ms.is_none() {
            channel::reach(&channel).await;
            edge_ms = channel.live.edge_ms();
        }
        return Ok(handles.transport_stream(&channel, edge_ms.unwrap_or(start_ms), end_ms));
    }
    let excerpt = match (from_ms, end_ms) {
        (None, _) => live(&channel, target).await,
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
            Excerpt { span: start_ms..end_ms, kind: Kind::Finite }
        }
        // Players begin near the end of a playlist that grows, so its end has to run behind live.
        // No further behind than the window, or its video would expire a slice at a time.
        _ => {
            let state = channel.state();
            let delay_ms = (state.now_ms() + 1000).saturating_sub(start_ms);
            let delay_s = delay_ms.min(state.settings().window_ms).div_ceil(1000);
            let end = end_ms.map(|end_ms| format!("&to_ms={end_ms}")).unwrap_or_default();
            let target =
                format!("timeshift_rel-{delay_s}.m3u8?from_ms={start_ms}{end}{}", pass.suffix('&'));
            return Ok(Redirect::temporary(&target).into_response());
        }
    };
    Ok(respond(&handles.playlists, &channel, excerpt, &pass, &request).await)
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
        let (target_s, end_ms) =
            state.timeline().newest().map_or((0, 0), |it| (it.target_s, it.end_ms()));
        (from_ms, LIVE_TARGETS * 1000 * u64::from(target_s), end_ms)
    };
    channel.reveal_around(end_ms, [shortest_ms, 0]).await;
    let from_ms = from_ms.min(channel.state().ledger.around(end_ms, [shortest_ms, 0]).start);
    channel.reveal(from_ms..u64::MAX).await;
    // Players that ask within one segment share a playlist.
    let first_ms =
        channel.state().timeline().overlapping(from_ms..u64::MAX).next().map(|it| it.start_ms);
    Excerpt {
        span: first_ms.filter(|_| from_ms > 0).unwrap_or(from_ms)..u64::MAX,
        kind: Kind::Live,
    }
}

/// A playlist must not pass for whole where it lacks headers.
fn check_shown(state: &channel::State, span: Range<u64>) -> Result<()> {
    let from_ms = span.start;
    state
        .ledger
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
async fn start(channel: &Arc<Channel>, from_ms: Option<u64>, end_ms: Option<u64>) -> Result<u64> {
    let find = || {
        let state = channel.state();
        let newest = state.timeline().newest()?;
        let Some(from_ms) = from_ms else { return replay::live_start(&state) };
        let is_being_cut =
            state.listing().live && (newest.end_ms()..=state.now_ms() + 1000).contains(&from_ms);
        let first = state.timeline().seek(from_ms).or(is_being_cut.then_some(newest))?;
        if state
            .ledger
            .veiled(from_ms..first.start_ms.min(end_ms.unwrap_or(u64::MAX)))
            .next()
            .is_some()
            && from_ms < first.start_ms
        {
            return Some(from_ms.max(state.window_start_ms));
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
    let is_starting = channel.has_feed() || channel.state().listing().live;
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

fn sliding(state: &channel::State, time_ms: u64, span: Range<u64>) -> Excerpt {
    let (headers, ahead_ms) = playlist::sliding(state.timeline(), time_ms, span.clone());
    let is_over = span.end != u64::MAX
        && is_complete(state, span.end)
        && state.timeline().before(span.end).map(|last| &**last) == headers.last().copied();
    let span =
        headers.first().zip(headers.last()).map_or(0..0, |(a, b)| a.start_ms..b.start_ms + 1);
    Excerpt { span, kind: if is_over { Kind::Ended } else { Kind::Behind { ahead_ms } } }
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
    Extension(client): Extension<Client>,
    Path((channel, file)): Path<(String, String)>,
    request: HeaderMap,
) -> Result<Response> {
    let channel = pass.open_channel(&handles.directory, &channel).await?;
    let absent =
        || Error::NotFound(format!("no such segment: {}", replay::window(&channel.state())));
    let (start_ms, name) = (file.split_once('-'))
        .and_then(|(start, name)| Some((start.parse::<u64>().ok()?, name)))
        .ok_or_else(absent)?;
    let find = async |reach_ms: u64| {
        let span = start_ms.saturating_sub(reach_ms)..start_ms.saturating_add(reach_ms.max(1));
        channel.reveal(span.clone()).await;
        let (state, end) = (channel.state(), format!("-{name}"));
        state
            .timeline()
            .starting(span)
            .find(|it| playlist::segment_path(it).ends_with(&end))
            .map(|it| (**it).clone())
    };
    let header = match find(0).await {
        None => find(SHIFT_MS).await,
        found => found,
    };
    let Some(header) = header else {
        check_shown(&channel.state(), start_ms..start_ms.saturating_add(1))?;
        return Err(absent());
    };
    if channel::is_recent(&channel, &header) {
        channel.live.want();
    }
    let asked_at = std::time::Instant::now();
    let video = handles
        .fetcher
        .segment(&channel, &header)
        .await
        .ok_or_else(|| out_of_reach(header.start_ms))?;
    handles.segment_times.observe(asked_at.elapsed().as_secs_f64());
    handles.usage.played(
        &channel,
        handles.usage.is_new((channel.id, client, request.get(header::USER_AGENT))),
        video.len(),
    );
    Ok((
        [
            (header::CONTENT_TYPE, "video/mp2t"),
            (header::CACHE_CONTROL, "public, max-age=86400, immutable"),
        ],
        video,
    )
        .into_response())
}
