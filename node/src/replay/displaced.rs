//! Reads the video on this node that has lost its time to another source's.

use std::{ops::Range, sync::Arc};

use futures::{Stream, StreamExt, stream};
use hindcast_proto::records::header::Header;

use super::Passage;
use crate::{api::Happening, channel::Channel};

pub(crate) fn displaced(
    channel: &Arc<Channel>,
    span: Range<u64>,
) -> impl Stream<Item = Passage> + use<> {
    let mut headers =
        Vec::from_iter(channel.state().displaced(0..span.end).map(|it| (**it).clone()));
    headers.retain(|it| it.end_ms() > span.start);
    let channel = channel.clone();
    stream::iter(headers).then(move |header: Header| {
        let channel = channel.clone();
        async move {
            let video = channel.stored_segment(header.start_ms, header.hash).await;
            let event = if video.is_some() { Happening::Video } else { Happening::Missing };
            let mut passage = Passage::note(event, header.start_ms, header.end_ms());
            passage.video = video.unwrap_or_default();
            passage.event.bytes = passage.video.len() as _;
            passage
        }
    })
}
