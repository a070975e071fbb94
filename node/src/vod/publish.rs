//! Makes new items: from an upload, from a stretch of a channel, or from segments.

use std::{io, sync::Arc, time::Duration};

use bytes::Bytes;
use futures::{Stream, StreamExt, TryStreamExt};
use hindcast_proto::{
    limits,
    media::{Lineup, Segment, TICKS_PER_MS},
    units::Moment,
};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt},
    time::timeout,
};
use tokio_util::io::StreamReader;

use super::{Item, draft::Draft};
use crate::{
    api::{self, Happening, Upload},
    channel::Channel,
    clock::spell,
    error::{Error, Result},
    hub::Hub,
    replay::{self, End},
};

/// A line holds the parameter sets of H.264/SVC.
const LINE_BYTES: u64 = 1 << 20;
/// A slow machine takes minutes to encode a unit.
const UNIT_DEADLINE: Duration = Duration::from_secs(600);

/// Publishes the units in a request's body.
pub(crate) async fn receive(
    hub: &Arc<Hub>,
    request: &api::NewItem,
    body: &mut (impl Stream<Item = std::result::Result<Bytes, axum::Error>> + Unpin),
) -> Result<Arc<Item>> {
    let mut draft = Draft::new(hub, request).await?;
    let mut body = StreamReader::new(body.map_err(io::Error::other));
    loop {
        let next = async {
            let mut line = Vec::new();
            (&mut body).take(LINE_BYTES).read_until(b'\n', &mut line).await.ok()?;
            let (upload, mut parts): (Upload, _) =
                (serde_json::from_slice(&line).ok()?, Vec::new());
            if let Upload::Unit { sizes, .. } = &upload {
                let total: u64 = sizes.iter().map(|size| u64::from(*size)).sum();
                (sizes.len() <= limits::LAYERS && total <= limits::SEGMENT_BYTES.into())
                    .then_some(())?;
                for size in sizes {
                    let mut part = vec![0; *size as usize];
                    body.read_exact(&mut part).await.ok()?;
                    parts.push(part.into());
                }
            }
            Some((upload, parts))
        };
        match timeout(UNIT_DEADLINE, next).await.ok().flatten() {
            Some((Upload::Unit { ticks, .. }, parts)) => draft.add(ticks, false, parts).await?,
            Some((Upload::Describe(description), _)) => draft.describe(*description)?,
            Some((Upload::End { format, pictures }, _)) => {
                return draft.sign(hub, format, pictures).await;
            }
            None => {
                return Err(Error::Invalid(
                    "the upload broke off or is malformed; nothing is published".into(),
                ));
            }
        }
    }
}

/// Publishes a stretch of a channel.
pub(crate) async fn keep(
    hub: &Arc<Hub>,
    channel: &Arc<Channel>,
    stretch: &api::Replay,
    request: &api::NewItem,
) -> Result<Arc<Item>> {
    let (from_ms, end_ms) = replay::stretch(hub, channel, stretch, Moment::Start).await?;
    let (end, programme) = {
        let state = channel.state();
        let programme =
            state.guide.as_ref().and_then(|guide| Some(guide.at(from_ms)?.title.clone()));
        (
            end_ms.map_or(End::Edge(state.now_ms()), End::At),
            programme.filter(|_| stretch.programme.is_some()),
        )
    };
    let described = request
        .description
        .as_ref()
        .map(|it| it.metadata.title.clone())
        .filter(|it| !it.is_empty());
    let title = request
        .title
        .clone()
        .or(described)
        .or(programme)
        .unwrap_or_else(|| format!("{} {}", channel.name, spell(from_ms)));
    let request = api::NewItem {
        title: Some(title),
        closed: request.closed || channel.gate.is_closed(),
        ..request.clone()
    };
    let mut draft = Draft::new(hub, &request).await?;
    let (mut pieces, mut lineup) = (
        Box::pin(replay::read(hub, channel, from_ms, end, replay::Grain::Segments)),
        Lineup::default(),
    );
    while let Some(piece) = pieces.next().await {
        let start_ms = piece.event.start_ms;
        let (time, has_changed) = (spell(start_ms), lineup.push(&piece.video));
        match piece.event.event {
            Happening::Missing => {
                return Err(Error::Unavailable(format!(
                    "no peer can supply the video at {time}, so nothing is published"
                )));
            }
            Happening::Video if has_changed => {
                return Err(Error::Invalid(format!(
                    "the channel's tracks change at {time}; keep the parts before and after that apart"
                )));
            }
            Happening::Video => {
                let mut segment =
                    Segment::new(piece.video, (piece.event.end_ms - start_ms) * TICKS_PER_MS);
                segment.independent =
                    channel.state().timeline().get(start_ms).is_none_or(|it| it.independent);
                segment.discontinuity = piece.after_break;
                draft.gather(segment).await?;
            }
            _ => {}
        }
    }
    channel.gate.check_own(hub, &channel.name)?;
    if !draft.has_segments() {
        return Err(Error::NotFound(format!(
            "nothing was recorded then: {}",
            replay::window(&channel.state())
        )));
    }
    draft.sign_segments(hub).await
}

/// Publishes MPEG-TS that is already cut.
pub(crate) async fn from_segments(
    hub: &Arc<Hub>,
    request: &api::NewItem,
    segments: impl Stream<Item = Result<Segment>>,
) -> Result<Arc<Item>> {
    let mut draft = Draft::new(hub, request).await?;
    let mut segments = std::pin::pin!(segments);
    while let Some(segment) = segments.try_next().await? {
        draft.gather(segment).await?;
    }
    if !draft.has_segments() {
        return Err(Error::Invalid("it has no video or sound that can be cut".into()));
    }
    draft.sign_segments(hub).await
}
