//! After a correction of the channel's time: signs misdated video again where it belongs. Any node
//! with the key does that, so the work outlives the one that made the correction.

use std::{sync::Arc, time::Duration};

use futures::{StreamExt, stream};
use hindcast_proto::{header::Header, signed::Signed, wire::Notice};
use tokio::time::{Instant, sleep};

use crate::{
    channel::{self, Channel, Origin},
    hub::Hub,
    replay,
};

const PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
const REFRESH_PATIENCE: Duration = Duration::from_secs(1);
const NOTICE_PERIOD: Duration = Duration::from_secs(1);
const FETCHES_AT_ONCE: usize = 4;

pub(super) async fn run(hub: Arc<Hub>, channel: Arc<Channel>) {
    let mut pause = PAUSE;
    loop {
        sleep(std::mem::replace(&mut pause, PAUSE)).await;
        if !channel.state().aside.has_misdated() {
            continue;
        }
        let [waiting, forgotten] = channel.state().review_misdated();
        if !forgotten.is_empty() {
            channel.forget_headers(0, forgotten).await;
        }
        let may_sign = channel.state().key.is_some();
        if !(may_sign && !waiting.is_empty() && move_all(&hub, &channel, waiting).await) {
            pause = LONGEST_PAUSE;
        }
    }
}

/// Newest first, as the live feed goes on from there. Returns whether any was moved.
async fn move_all(hub: &Arc<Hub>, channel: &Arc<Channel>, waiting: Vec<Signed<Header>>) -> bool {
    // Another source may have recorded the same meanwhile.
    channel::refresh(hub, channel, REFRESH_PATIENCE).await;
    let fetch = |old: Signed<Header>| async move {
        channel.state().destination(&old).ok()?;
        Some((replay::segment(hub, channel, &old).await?, old))
    };
    let mut fetched = stream::iter(waiting.into_iter().rev()).map(fetch).buffered(FETCHES_AT_ONCE);
    let (mut noticed, mut moved) = (Instant::now(), false);
    while let Some(found) = fetched.next().await {
        let Some((bytes, old)) = found else { continue };
        let signed = {
            let state = channel.state();
            state
                .key
                .as_ref()
                .zip(state.destination(&old).ok())
                .map(|(key, it)| key.sign(&channel.id, it))
        };
        let Some(signed) = signed else { continue };
        if let Err(error) = channel.put(hub, &[(signed, bytes)], Origin::Own).await {
            channel.complain(Err(error));
            break;
        }
        moved = true;
        if noticed.elapsed() > NOTICE_PERIOD {
            noticed = Instant::now();
            hub.net.publish(channel.id, &Notice::Changed).await;
        }
    }
    if moved {
        hub.net.publish(channel.id, &Notice::Changed).await;
    }
    moved
}
