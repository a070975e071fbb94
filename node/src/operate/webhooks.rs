//! Posts events to the operator's URLs. Each has a queue and a task of its own, so one that is dead
//! holds nothing else up.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use data_encoding::HEXLOWER;
use hmac::{Hmac, KeyInit, Mac};
use hyper::{HeaderMap, header};
use parking_lot::Mutex;
use tokio::sync::broadcast::{self, error::RecvError};

use crate::base::{config, location::Location, tasks::Tasks};

/// Past this, the oldest events go.
const QUEUE: usize = 1024;
/// The pause before the second try. It doubles with each, up to the longest.
const PAUSES: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(60)];
/// An event that a receiver answers with an error of its own so often is given up, as it would keep
/// all later ones from it. One that it does not answer waits.
const REFUSALS: u32 = 12;

struct Receiver {
    location: Location,
    /// Why the last try has failed, and how many events were given up since one arrived.
    trouble: Mutex<(Option<String>, u64)>,
}

pub(crate) struct Webhooks {
    receivers: Vec<Arc<Receiver>>,
    secret: Option<String>,
    queue: broadcast::Sender<Bytes>,
}

impl Receiver {
    /// A failure says whether the receiver has answered, and if so whether another try may do better.
    async fn post(&self, headers: HeaderMap, body: Bytes) -> Result<(), (String, Option<bool>)> {
        let reply = self
            .location
            .downloader()
            .post(self.location.url().clone(), headers, body)
            .await
            .map_err(|why| (why, None))?;
        let may_pass = reply.status.is_server_error() || matches!(reply.status.as_u16(), 408 | 429);
        let reply = reply.accepted().await.map_err(|why| (why, Some(may_pass)))?;
        reply.discard().await;
        Ok(())
    }

    async fn deliver(&self, headers: HeaderMap, body: Bytes) {
        let (mut pause, mut refusals) = (PAUSES[0], 0);
        while let Err((why, may_pass)) = self.post(headers.clone(), body.clone()).await {
            if self.trouble.lock().0.replace(why.clone()).is_none() {
                tracing::warn!("the webhook at {} fails: {why}", self.location);
            }
            refusals += u32::from(may_pass.is_some());
            if may_pass == Some(false) || refusals == REFUSALS {
                return self.trouble.lock().1 += 1;
            }
            tokio::time::sleep(pause).await;
            pause = (2 * pause).min(PAUSES[1]);
        }
        *self.trouble.lock() = (None, 0);
    }
}

impl Webhooks {
    pub(crate) fn new(config: config::Webhooks) -> Self {
        let receiver = |location| Arc::new(Receiver { location, trouble: Mutex::default() });
        let receivers: Vec<_> =
            config.locations().unwrap_or_default().into_iter().map(receiver).collect();
        Self {
            queue: broadcast::Sender::new(if receivers.is_empty() { 1 } else { QUEUE }),
            receivers,
            secret: config.secret,
        }
    }

    pub(super) fn is_wanted(&self) -> bool {
        !self.receivers.is_empty()
    }

    pub(super) fn send(&self, event: &serde_json::Value) {
        let _ = self.queue.send(event.to_string().into());
    }

    fn headers(&self, body: &[u8]) -> HeaderMap {
        let mut headers = HeaderMap::new();
        headers.insert(header::CONTENT_TYPE, header::HeaderValue::from_static("application/json"));
        let mac = self
            .secret
            .as_ref()
            .and_then(|it| Hmac::<sha2::Sha256>::new_from_slice(it.as_bytes()).ok());
        let signature = mac.map(|mac| {
            format!("sha256={}", HEXLOWER.encode(&mac.chain_update(body).finalize().into_bytes()))
        });
        headers.extend(
            signature
                .and_then(|it| it.parse().ok())
                .map(|it| (header::HeaderName::from_static("hindcast-signature"), it)),
        );
        headers
    }

    pub(crate) fn start(self: &Arc<Self>, tasks: &Tasks) {
        for receiver in self.receivers.iter().cloned() {
            let (this, mut events) = (self.clone(), self.queue.subscribe());
            tasks.spawn(async move {
                loop {
                    match events.recv().await {
                        Ok(body) => receiver.deliver(this.headers(&body), body).await,
                        Err(RecvError::Lagged(count)) => tracing::warn!(
                            "the webhook at {} has missed {count} events, as its queue was full",
                            receiver.location
                        ),
                        Err(RecvError::Closed) => return,
                    }
                }
            });
        }
    }

    pub(super) fn warnings(&self) -> Vec<String> {
        let warning = |it: &Arc<Receiver>| {
            let (why, lost) = it.trouble.lock().clone();
            let lost =
                if lost > 0 { format!(", and {lost} events are given up") } else { String::new() };
            Some(format!("the webhook at {} fails{lost}: {}", it.location, why?))
        };
        self.receivers.iter().filter_map(warning).collect()
    }
}
