//! Answers for downloads whose length is known, whole or in one range.

use std::ops::{Bound, Range};

use axum::{
    BoxError,
    body::Body,
    http::{HeaderMap, StatusCode, header},
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use futures::{Stream, StreamExt, TryStreamExt, future::ready, stream};
use headers::HeaderMapExt;

/// One range of bytes. Anything else is ignored, as RFC 9110 allows.
fn range(request: &HeaderMap, size: u64) -> Option<Range<u64>> {
    let asked = request.typed_get::<headers::Range>()?;
    match Vec::from_iter(asked.satisfiable_ranges(size).take(2))[..] {
        [(Bound::Included(first), Bound::Included(last))] => {
            Some(first..last.saturating_add(1).min(size))
        }
        [(Bound::Included(first), Bound::Unbounded)] => Some(first..size),
        _ => None,
    }
}

/// `read` gives the bytes of a range. `version` tells this download from any other that its URL has had.
pub(super) fn respond<S, E>(
    request: &HeaderMap,
    (kind, size, version): (&str, u64, &str),
    read: impl FnOnce(Range<u64>) -> S,
) -> Response
where
    S: Stream<Item = Result<Bytes, E>> + Send + 'static,
    E: Into<BoxError>,
{
    let tag = format!("\"{version}-{size}\"");
    let wanted =
        range(request, size).filter(|_| request.get(header::IF_RANGE).is_none_or(|it| *it == *tag));
    let (status, place) = match &wanted {
        Some(range) if range.is_empty() => {
            return (
                StatusCode::RANGE_NOT_SATISFIABLE,
                [(header::CONTENT_RANGE, format!("bytes */{size}"))],
            )
                .into_response();
        }
        Some(range) => (
            StatusCode::PARTIAL_CONTENT,
            Some([(
                header::CONTENT_RANGE,
                format!("bytes {}-{}/{size}", range.start, range.end - 1),
            )]),
        ),
        None => (StatusCode::OK, None),
    };
    let range = wanted.unwrap_or(0..size);
    let head = [
        (header::CONTENT_TYPE, kind.into()),
        (header::ACCEPT_RANGES, "bytes".into()),
        (header::ETAG, tag),
        (header::CONTENT_LENGTH, (range.end - range.start).to_string()),
    ];
    (status, place, head, Body::from_stream(read(range))).into_response()
}

/// The part of a stream that lies in a range, where the stream begins at the byte `at`.
pub(super) fn within<E>(
    bytes: impl Stream<Item = Result<Bytes, E>>,
    at: u64,
    range: Range<u64>,
) -> impl Stream<Item = Result<Bytes, E>> {
    let next = move |(mut bytes, at): (std::pin::Pin<Box<_>>, u64)| async move {
        let part: Option<Bytes> =
            if at < range.end { TryStreamExt::try_next(&mut bytes).await? } else { None };
        Ok(part.map(|part| {
            let [from, to] = [range.start, range.end]
                .map(|it| it.saturating_sub(at).min(part.len() as u64) as usize);
            (part.slice(from..to), (bytes, at + part.len() as u64))
        }))
    };
    stream::try_unfold((Box::pin(bytes.fuse()), at), next).try_filter(|it| ready(!it.is_empty()))
}
