//! A stretch as it was signed, with the lines of its proof.

use std::sync::Arc;

use futures::{Stream, StreamExt, stream};
use hindcast_proto::records::proof::Entry;

use super::{End, Grain, Passage, Reader};
use crate::{api::Happening, channel::Channel};

fn line(entry: Entry) -> Passage {
    let mut passage =
        Passage { video: entry.line().into(), ..Passage::note(Happening::Proof, 0, 0) };
    passage.event.bytes = passage.video.len();
    passage
}

/// Each segment's line follows its video.
pub(crate) fn proven(
    reader: &Arc<Reader>,
    channel: &Arc<Channel>,
    from_ms: u64,
    end: End,
) -> impl Stream<Item = Passage> + use<> {
    let end_ms = if let End::Edge(end_ms) | End::At(end_ms) = end { end_ms } else { u64::MAX };
    let first = {
        let state = channel.state();
        let erasures =
            state.rulings().erasures().filter(|it| it.span.start < end_ms && from_ms < it.span.end);
        let entries = [Entry::Channel(state.descriptor().clone())].into_iter();
        Vec::from_iter(entries.chain(erasures.cloned().map(Entry::Erasure)).map(line))
    };
    let own = channel.clone();
    let sign = move |passage: Passage| {
        let (channel, event) = (own.clone(), passage.event);
        async move {
            if event.event != Happening::Video {
                return vec![passage];
            }
            channel.reveal(event.start_ms..event.end_ms).await;
            let header = channel.state().timeline().get(event.start_ms).cloned();
            // Another source may have replaced it meanwhile.
            match header.filter(|it| it.matches(&passage.video)) {
                Some(header) => vec![passage, line(Entry::Header(header))],
                None => vec![Passage::note(Happening::Missing, event.start_ms, event.end_ms)],
            }
        }
    };
    stream::iter(first)
        .chain(reader.play(channel, from_ms, end, Grain::Exact).then(sign).flat_map(stream::iter))
}
