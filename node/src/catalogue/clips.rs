//! Publishes a stretch of a channel as an item.

use std::sync::Arc;

use derive_new::new;
use futures::StreamExt;
use hindcast_proto::{
    basics::units::Moment,
    media::{Lineup, Segment, TICKS_PER_MS},
};

use crate::{
    api::{self, Happening},
    base::{
        clock::spell,
        error::{Error, Result},
    },
    channel::Channel,
    replay::{self, End, Grain, Reader},
    vod::{Draft, Item, Publisher},
};

#[derive(new)]
pub(crate) struct Clips {
    reader: Arc<Reader>,
    publisher: Arc<Publisher>,
}

impl Clips {
    /// Publishes a stretch of a channel.
    pub(crate) async fn keep(
        self: &Arc<Self>,
        channel: &Arc<Channel>,
        stretch: &api::Replay,
        request: &api::NewItem,
    ) -> Result<Arc<Item>> {
        let (from_ms, end_ms) = replay::stretch(channel, stretch, Moment::Start).await?;
        let (end, programme) = {
            let state = channel.state();
            let programme =
                channel.guide().and_then(|guide| Some(guide.at(from_ms)?.title.clone()));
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
        if request.public && channel.gate.is_closed() && channel.gate.secret().is_none() {
            return Err(Error::Forbidden(format!(
                "`{}` is closed, so only its publisher can make a part of it public; leave out --public",
                channel.name
            )));
        }
        let request = api::NewItem { title: Some(title), ..request.clone() };
        let mut draft = Draft::new(&self.publisher, &request).await?;
        let (mut passages, mut lineup) =
            (Box::pin(self.reader.read(channel, from_ms, end, Grain::Segments)), Lineup::default());
        while let Some(passage) = passages.next().await {
            let start_ms = passage.event.start_ms;
            let (time, has_changed) = (spell(start_ms), lineup.push(&passage.video));
            match passage.event.event {
                Happening::Missing => {
                    return Err(Error::Unavailable(format!(
                        "no peer can supply the video at {time}, so nothing is published"
                    )));
                }
                Happening::Video => {
                    let mut segment = Segment::new(
                        passage.video,
                        (passage.event.end_ms - start_ms) * TICKS_PER_MS,
                    );
                    segment.independent =
                        channel.state().timeline().get(start_ms).is_none_or(|it| it.independent);
                    segment.discontinuity = passage.after_break || has_changed;
                    draft.gather(segment).await?;
                }
                _ => {}
            }
        }
        channel.gate.check_own(&channel.name)?;
        if !draft.has_segments() {
            return Err(Error::NotFound(format!(
                "nothing was recorded then: {}",
                replay::window(&channel.state())
            )));
        }
        draft.sign_segments().await
    }
}
