//! Reads the bodies of requests, and makes those of answers.

use std::{io::Write, time::Duration};

use axum::{
    body::BodyDataStream,
    http::{HeaderMap, header},
    response::{IntoResponse, Response},
};
use flate2::{Compression, write::GzEncoder};
use futures::StreamExt;
use hindcast_proto::vod::catalogue::image_type;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::IDLE;
use crate::base::tasks::Tasks;

/// The rest of a refused upload is read for this long, so that the client gets to see the answer.
const LINGER: Duration = Duration::from_secs(5);
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'.').remove(b'-');

pub(super) fn linger(tasks: &Tasks, mut body: BodyDataStream) {
    let rest = async move { while let Some(Ok(_)) = body.next().await {} };
    tasks.spawn(async { drop(tokio::time::timeout(LINGER, rest).await) });
}

/// A whole body, unless it is too large or too slow.
pub(super) async fn read_body(body: axum::body::Body, limit: usize) -> Option<bytes::Bytes> {
    tokio::time::timeout(IDLE, axum::body::to_bytes(body, limit)).await.ok()?.ok()
}

/// The body of an answer to HEAD, where the length is not known without doing the work.
pub(super) fn unsized_nothing() -> axum::body::Body {
    axum::body::Body::from_stream(futures::stream::empty::<std::io::Result<bytes::Bytes>>())
}

pub(super) fn accepts_gzip(request: &HeaderMap) -> bool {
    let values = request.get_all(header::ACCEPT_ENCODING).iter().filter_map(|it| it.to_str().ok());
    values.flat_map(|value| value.split(',')).any(|coding| {
        let (name, weight) = coding.split_once(';').unwrap_or((coding, "q=1"));
        let weight = weight.split_once('=').and_then(|(_, it)| it.trim().parse::<f32>().ok());
        name.trim().eq_ignore_ascii_case("gzip") && weight.is_some_and(|it| it > 0.0)
    })
}

pub(super) fn gzip(text: &str) -> Option<Vec<u8>> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(text.as_bytes()).and_then(|()| encoder.finish()).ok()
}

pub(super) fn inert(name: &str, bytes: bytes::Bytes) -> Response {
    let (kind, manner) =
        image_type(&bytes).map_or(("application/octet-stream", "attachment"), |it| (it, "inline"));
    let disposition = format!("{manner}; filename*=UTF-8''{}", utf8_percent_encode(name, ESCAPED));
    let head = [
        (header::CONTENT_TYPE, kind),
        (header::CONTENT_SECURITY_POLICY, "sandbox; default-src 'none'"),
    ];
    (head, [(header::CONTENT_DISPOSITION, disposition)], bytes).into_response()
}
