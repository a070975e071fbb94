//! From a feed to signed segments: a source reads it, the pump cuts it, and the leader signs.

mod burst;
mod import;
mod lead;
mod ownership;
mod pump;
mod running;
mod source;

use std::sync::Arc;

use hindcast_proto::{stamp, wire::Notice};
use hindcast_storage::Feed;
pub(crate) use import::import;
use ownership::Claim;
pub(crate) use ownership::export_key;
pub(crate) use running::Running;
pub use source::VideoFile;
pub(crate) use source::{Input, Location, Remuxer};
use source::{Opened, Source};
use tokio::sync::mpsc;

use crate::{
    api,
    channel::Channel,
    error::{Error, Result},
    hub::Hub,
};

/// Reads between a source and the pump, and segments between the pump and the leader.
const READ_QUEUE: usize = 128;
const SEGMENT_QUEUE: usize = 64;

/// A channel that was published or imported into, and what its publisher should know.
pub(crate) struct Published {
    pub channel: Arc<Channel>,
    pub notices: Vec<String>,
}

/// Makes this node a source of a channel, creating the channel if need be.
pub(crate) async fn publish(hub: &Arc<Hub>, request: &api::Publish) -> Result<Published> {
    let text = request
        .source
        .clone()
        .ok_or_else(|| Error::Invalid("name the feed with `source`".into()))?;
    let (source, feed) = (Source::parse(&text)?, Feed { source: text, programme: request.program });
    let claim = Claim::check(hub, request).await?;
    let _admin = hub.admin.lock().await;

    // The old feed runs on until the new one is known to open, unless it has the same port.
    let old = claim.channel.as_ref().and_then(|channel| Some((channel.clone(), channel.feed()?)));
    let old = old.filter(|(_, running)| !running.has_ended());
    let is_unchanged =
        old.as_ref().is_some_and(|(_, old)| old.feed == feed) && source != Source::Pushed;
    if let Some((channel, _)) =
        old.filter(|(_, old)| !is_unchanged && old.source.to_string() == source.to_string())
    {
        stop(&channel).await;
    }
    let opened = if is_unchanged { None } else { Some(source.open(feed.programme).await?) };

    let (Published { channel, notices }, is_new) = claim.settle(hub).await?;
    if let Some(opened) = opened {
        stop(&channel).await;
        channel.state().feed = (source != Source::Pushed).then(|| feed.clone());
        channel.save().await?;
        let running = Running::new(feed, source);
        let start = lead::Start {
            is_new,
            may_repeat: false,
            target_s: request.longest_ms.map(stamp::target_for_longest),
        };
        run(hub, &channel, running, Some(opened), start);
    }
    hub.net.publish(channel.id, &Notice::Changed).await;
    Ok(Published { channel, notices })
}

/// Checks a request as far as that takes no node.
pub(crate) fn check(request: &api::Publish) -> Result<()> {
    ownership::settings(Default::default(), request).check()?;
    request.source.iter().try_for_each(|text| Source::parse(text).map(drop))
}

/// Takes a feed up again after a restart. If it does not open, it is tried until it does.
pub(crate) fn resume(hub: &Arc<Hub>, channel: &Arc<Channel>, feed: Feed) {
    match Source::parse(&feed.source) {
        Ok(source) => {
            let start = lead::Start {
                may_repeat: matches!(source, Source::Web(_)),
                ..lead::Start::default()
            };
            run(hub, channel, Running::new(feed, source), None, start);
        }
        Err(error) => tracing::error!(channel = channel.name, "{error}"),
    }
}

fn run(
    hub: &Arc<Hub>,
    channel: &Arc<Channel>,
    running: Arc<Running>,
    opened: Option<Opened>,
    start: lead::Start,
) {
    tracing::info!(channel = channel.name, "taking the feed from {}", running.source);
    channel.set_feed(Some(running.clone()));
    let ((input, reads), (cut, segments)) =
        (mpsc::channel(READ_QUEUE), mpsc::channel(SEGMENT_QUEUE));
    let input = Input::new(input, running.clone());
    if running.source == Source::Pushed {
        *running.pushed.lock() = Some(input);
    } else {
        hub.spawn(&channel.stop, source::run(running.clone(), opened, input));
    }
    hub.spawn(
        &channel.stop,
        pump::run(channel.clone(), running.clone(), start.target_s, reads, cut),
    );
    hub.spawn(&channel.stop, lead::run(hub.clone(), channel.clone(), running, start, segments));
}

/// Stops a channel's feed, and returns once its last segment is stored.
pub(crate) async fn stop(channel: &Channel) {
    if let Some(running) = channel.feed() {
        running.stop().await;
    }
}

/// Stops a channel's feed for good. What was recorded stays.
pub(crate) async fn unpublish(hub: &Hub, channel: &Arc<Channel>) -> Result<()> {
    let _admin = hub.admin.lock().await;
    if channel.state().key.is_none() {
        let name = &channel.name;
        return Err(Error::Conflict(format!(
            "this node is no source of `{name}`; run `hindcast unpublish` on one that is"
        )));
    }
    stop(channel).await;
    channel.set_feed(None);
    channel.state().feed = None;
    Ok(channel.save().await?)
}
