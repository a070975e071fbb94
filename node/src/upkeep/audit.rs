//! Has other members' copies tested, one small block at a time, at one pace for the whole node.

use std::{sync::Arc, time::Duration};

use derive_new::new;
use hindcast_storage::Role;
use rand::seq::IndexedRandom;
use tokio::time::sleep;

use crate::{base::clock::uptime, membership::Channels, vod::Library};

/// A test costs the holder 8 KiB of upload. One of a channel and one of an item come this many times in a
/// scrub's period, but within these bounds.
const TESTS: u32 = 120;
const PAUSES: [Duration; 2] = [Duration::from_millis(250), Duration::from_secs(30)];

#[derive(new)]
pub(crate) struct Auditor {
    channels: Arc<Channels>,
    library: Arc<Library>,
    scrub_period: Duration,
}

impl Auditor {
    pub(crate) async fn run(self: Arc<Self>) {
        loop {
            sleep((self.scrub_period / TESTS).clamp(PAUSES[0], PAUSES[1])).await;
            let (mut channels, mut items) = (self.channels.joined(), self.library.all());
            channels.retain(|it| it.state().role() == Some(Role::Recorder));
            items.retain(|it| it.is_counted());
            if let Some(channel) = channels.choose(&mut rand::rng()) {
                channel.state().keeper_mut().audit(uptime());
                channel.notify();
            }
            items
                .choose(&mut rand::rng())
                .into_iter()
                .for_each(|it| it.with_keeper(|keeper| keeper.audit(uptime())));
        }
    }
}
