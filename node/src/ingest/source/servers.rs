//! Has the feeds of one server wait for their turns. `hindcast_proto::recording::manners` has the rules.

use std::{
    collections::HashMap,
    sync::{Arc, Weak},
    time::Duration,
};

use hindcast_proto::recording::manners::{self, Conduct};
use parking_lot::Mutex;
use tokio::{
    sync::Notify,
    time::{sleep, timeout},
};

use crate::base::{clock::uptime, downloader::Refusal};

#[derive(Default)]
struct Server {
    rules: Mutex<manners::Server>,
    /// Whoever holds one is the first of that queue. The others follow in order.
    queues: [tokio::sync::Mutex<()>; 2],
    is_back: Notify,
}

/// By host and port. Each lives for as long as it has a feed.
#[derive(Default)]
pub(crate) struct Servers(Mutex<HashMap<String, Weak<Server>>>);

/// One feed's way to its server.
pub(crate) struct Caller {
    server: Arc<Server>,
    conduct: Conduct,
}

impl Servers {
    /// A feed that calls no server has its turns to itself.
    pub(crate) fn caller(&self, name: Option<String>) -> Caller {
        let mut all = self.0.lock();
        all.retain(|_, it| it.strong_count() > 0);
        let server = name.as_ref().and_then(|it| all.get(it)?.upgrade()).unwrap_or_default();
        all.extend(name.map(|it| (it, Arc::downgrade(&server))));
        Caller { server, conduct: Conduct::default() }
    }
}

impl Caller {
    /// Returns once the server's `Retry-After` is over, and notes that the feed connects.
    pub(super) async fn open(&mut self) {
        loop {
            let wait_ms = self.server.rules.lock().closed_until.since(uptime());
            if wait_ms == 0 {
                return self.server.rules.lock().note_opening(&mut self.conduct, uptime());
            }
            sleep(Duration::from_millis(wait_ms)).await;
        }
    }

    pub(super) fn note_flow(&mut self) {
        self.server.rules.lock().note_flow(&mut self.conduct, uptime());
        self.server.is_back.notify_waiters();
    }

    /// Returns whether another feed has cut its stream off.
    pub(super) fn note_end(&mut self) -> bool {
        self.server.rules.lock().note_end(&mut self.conduct, uptime())
    }

    pub(super) fn note_failure(&mut self, Refusal { why, until }: Refusal) {
        self.server.rules.lock().note_failure(&mut self.conduct, why, until, uptime());
    }

    /// Its next tries come as soon as after a first failure.
    pub(super) fn begin_anew(&mut self) {
        self.conduct = Conduct::default();
    }

    /// Returns when the feed may try again, with no regard to the others.
    pub(super) async fn pause(&self) {
        sleep(Duration::from_millis(self.conduct.lone_wait_ms())).await;
    }

    /// Returns when it has its turn.
    pub(super) async fn wait(&self) {
        if let Some(wait_ms) = self.conduct.own_wait_ms() {
            return sleep(Duration::from_millis(wait_ms)).await;
        }
        let _first = self.server.queues[self.conduct.queue()].lock().await;
        loop {
            let is_back = self.server.is_back.notified();
            let Err(wait_ms) = self.server.rules.lock().take_turn(&self.conduct, uptime()) else {
                return;
            };
            let _ = timeout(Duration::from_millis(wait_ms), is_back).await;
        }
    }
}
