//! A stretch of a channel as one MPEG-TS or MP4.

use std::{io, ops::Range, os::unix::fs::FileExt, sync::Arc, time::Duration};

use axum::{
    body::Body,
    http::HeaderMap,
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use futures::{Stream, StreamExt, stream};
use hindcast_proto::records::header::Header;

use crate::{
    api::Happening,
    base::{error::Result, tasks::blocking},
    channel::Channel,
    convert::{ClipFile, Mp4Clips},
    http::{STREAM, ranges},
    replay::{End, Grain, Passage, Reader},
};

/// A longer stretch is sent with no length, as that would take all of its headers first.
const MEASURED_MS: u64 = 86_400_000;
const READ_BYTES: u64 = 256 << 10;

/// Video that no peer can supply is left out. A finite stream then ends in an error, so that a download
/// does not pass for whole. That is after all that could be had, unless `is_strict`.
fn video(
    reader: &Arc<Reader>,
    channel: &Arc<Channel>,
    (start_ms, end): (u64, End),
    is_strict: bool,
) -> impl Stream<Item = io::Result<Bytes>> + use<> {
    // A player that asks again is told who has the connections.
    let own = channel.clone();
    let goes_on = move |it: &Passage| {
        std::future::ready(
            !(end == End::Never && it.event.event == Happening::Waiting && own.is_ousted()),
        )
    };
    let passages =
        Box::pin(reader.play(channel, start_ms, end, Grain::Packets).take_while(goes_on).fuse());
    stream::unfold((passages, false), move |(mut passages, mut is_short)| async move {
        while !(is_short && is_strict)
            && let Some(passage) = passages.next().await
        {
            is_short |= passage.event.event == Happening::Missing;
            if passage.event.event == Happening::Video {
                return Some((Ok(passage.video), (passages, is_short)));
            }
        }
        // The pause lets what is buffered go out before the connection is cut.
        tokio::time::sleep(Duration::from_millis(200) * u32::from(is_short)).await;
        is_short.then(|| (Err(io::Error::other("some video is out of reach")), (passages, false)))
    })
}

/// A stream whose length is not known.
pub(super) fn stream(
    reader: &Arc<Reader>,
    channel: &Arc<Channel>,
    start_ms: u64,
    end_ms: Option<u64>,
) -> Response {
    (
        STREAM,
        Body::from_stream(video(
            reader,
            channel,
            (start_ms, end_ms.map_or(End::Never, End::At)),
            false,
        )),
    )
        .into_response()
}

/// A stretch to which nothing will be added, and whose headers are all here.
pub(super) struct Stretch {
    span: Range<u64>,
    headers: Vec<Header>,
}

impl Stretch {
    pub(super) async fn of(channel: &Arc<Channel>, span: Range<u64>) -> Option<Self> {
        let end_ms = channel.state().recorded()?.end.min(span.end);
        (end_ms.saturating_sub(span.start) <= MEASURED_MS).then_some(())?;
        channel.reveal(span.clone()).await;
        let state = channel.state();
        let headers: Vec<Header> =
            state.timeline().starting(span.clone()).map(|it| (**it).clone()).collect();
        let is_holed = headers
            .windows(2)
            .any(|two| two[0].end_ms() < two[1].start_ms && !two[1].discontinuity);
        (!headers.is_empty() && !is_holed && state.ledger().veiled(span.clone()).next().is_none())
            .then_some(Self { span: span.start..end_ms, headers })
    }

    fn size(&self) -> u64 {
        self.headers.iter().map(|it| u64::from(it.size)).sum()
    }

    fn version(&self) -> String {
        let mut hasher = blake3::Hasher::new();
        for header in &self.headers {
            hasher.update(&header.hash.0);
        }
        format!("{:.16}", hasher.finalize().to_hex().as_str())
    }

    pub(super) fn transport_stream(
        &self,
        reader: &Arc<Reader>,
        channel: &Arc<Channel>,
        request: &HeaderMap,
    ) -> Response {
        ranges::respond(request, ("video/mp2t", self.size(), &self.version()), |range| {
            // What follows a break depends on what came before it, so reading begins no later than that.
            let unbroken = self
                .headers
                .windows(2)
                .take_while(|two| two[0].end_ms() == two[1].start_ms && !two[1].discontinuity);
            let (mut at, mut start) = (0, (0, self.span.start));
            for two in unbroken {
                at += u64::from(two[0].size);
                start = if at <= range.start && two[1].independent {
                    (at, two[1].start_ms)
                } else {
                    start
                };
            }
            let is_strict = range != (0..self.size());
            ranges::within(
                video(reader, channel, (start.1, End::At(self.span.end)), is_strict),
                start.0,
                range,
            )
        })
    }

    pub(super) async fn mp4(
        &self,
        clips: &Arc<Mp4Clips>,
        channel: &Arc<Channel>,
        request: &HeaderMap,
    ) -> Result<Response> {
        Ok(mp4(clips.get(channel, self.span.clone(), self.size()).await?, &self.version(), request))
    }
}

pub(super) fn mp4(
    ClipFile { file, size }: ClipFile,
    version: &str,
    request: &HeaderMap,
) -> Response {
    ranges::respond(request, ("video/mp4", size, version), |range| {
        stream::iter(range.clone().step_by(READ_BYTES as usize)).then(move |at| {
            let (file, mut bytes) =
                (file.clone(), vec![0; READ_BYTES.min(range.end - at) as usize]);
            blocking(move || file.read_exact_at(&mut bytes, at).map(|()| Bytes::from(bytes)))
        })
    })
}
