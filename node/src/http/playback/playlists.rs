//! Media playlists, rendered and compressed once for all the players that poll them.

use std::{convert::Infallible, ops::Range, sync::Arc};

use axum::{
    http::{HeaderMap, HeaderValue, header},
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use hindcast_proto::{
    basics::id::ChannelId,
    formats::playlist::{self, Kind},
    logbook::Break,
    records::header::Header,
};
use quick_cache::{Weighter, sync::Cache};

use crate::{
    base::{cache::weighed_cache, tasks::blocking},
    channel::Channel,
    http::{
        body::{accepts_gzip, gzip},
        pass::Pass,
    },
    logbook::Inquirer,
};

pub(super) const PLAYLIST: &str = "application/vnd.apple.mpegurl";

/// A window of a day is 4 MB of text.
const CACHE_BYTES: u64 = 16 << 20;
const SLIDING: usize = 8192;
/// Below this, compression would save less than a packet.
const LEAST_COMPRESSED: usize = 1400;

/// The segments that start within a span, as a playlist.
pub(super) struct Excerpt {
    pub span: Range<u64>,
    pub kind: Kind,
    /// The numbers of its last segment, where those are not its own.
    pub numbers: Option<(u64, u64)>,
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct Key {
    channel: ChannelId,
    span: Range<u64>,
    kind: Kind,
    may_compress: bool,
    numbers: Option<(u64, u64)>,
    /// What each URL ends in, from its extension on.
    ending: String,
    breaks: Arc<[Break]>,
}

#[derive(Clone)]
struct Rendered {
    /// Of the timeline.
    revision: u64,
    body: Bytes,
    is_compressed: bool,
}

#[derive(Clone)]
struct BySize;

impl Weighter<Key, Rendered> for BySize {
    fn weight(&self, _: &Key, rendered: &Rendered) -> u64 {
        rendered.body.len() as u64 + 200
    }
}

pub(crate) struct Playlists {
    inquirer: Arc<Inquirer>,
    /// Each is replaced when its timeline has changed.
    rendered: Cache<Key, Rendered, BySize>,
    /// The last segment that each sliding playlist had, with its numbers there.
    pub(super) slid: Cache<(ChannelId, u64, Range<u64>), Header>,
}

impl Playlists {
    pub(crate) fn new(inquirer: Arc<Inquirer>) -> Self {
        Self {
            inquirer,
            rendered: weighed_cache(CACHE_BYTES, 1024, BySize),
            slid: Cache::new(SLIDING),
        }
    }
}

fn render(revision: u64, headers: &[Header], key: &Key) -> Rendered {
    let numbers = key.numbers.or(headers.last().map(|it| (it.seq, it.breaks))).unwrap_or_default();
    let text = playlist::render_numbered(&headers.iter().collect::<Vec<_>>(), key.kind, numbers);
    let text = playlist::with_ending(&playlist::with_breaks(text, &key.breaks), &key.ending);
    let compressed =
        (key.may_compress && text.len() >= LEAST_COMPRESSED).then(|| gzip(&text)).flatten();
    Rendered {
        revision,
        is_compressed: compressed.is_some(),
        body: compressed.map_or(text.into(), Bytes::from),
    }
}

/// A cache may keep even a finite playlist only briefly, as imports and expiry can change it.
pub(super) async fn respond(
    playlists: &Playlists,
    channel: &Arc<Channel>,
    (Excerpt { span, kind, numbers }, extension): (Excerpt, &str),
    pass: &Pass,
    request: &HeaderMap,
) -> Response {
    let breaks = playlists.inquirer.breaks(channel, span.clone()).await;
    let (key, cache) = (
        Key {
            channel: channel.id,
            span,
            kind,
            may_compress: accepts_gzip(request),
            breaks,
            numbers,
            ending: format!("{extension}{}", pass.suffix('?')),
        },
        &playlists.rendered,
    );
    let revision = channel.state().revision();
    if cache.peek(&key).is_some_and(|old| old.revision != revision) {
        cache.remove_if(&key, |old| old.revision != revision);
    }
    let load = async {
        let (channel, key) = (channel.clone(), key.clone());
        let load = move || {
            let state = channel.state();
            let headers: Vec<Header> =
                state.timeline().starting(key.span.clone()).map(|it| (**it).clone()).collect();
            let revision = state.revision();
            drop(state);
            render(revision, &headers, &key)
        };
        Ok::<_, Infallible>(blocking(load).await)
    };
    let Ok(Rendered { body, is_compressed, .. }) = cache.get_or_insert_async(&key, load).await;
    let life = if kind == Kind::Finite { "public, max-age=10" } else { "public, max-age=1" };
    let head = [
        (header::CONTENT_TYPE, PLAYLIST),
        (header::CACHE_CONTROL, life),
        (header::VARY, "Accept-Encoding"),
    ];
    let mut response = (head, body).into_response();
    if is_compressed {
        response.headers_mut().insert(header::CONTENT_ENCODING, HeaderValue::from_static("gzip"));
    }
    response
}
