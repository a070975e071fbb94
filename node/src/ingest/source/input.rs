//! The way from a source to its pump.

use std::sync::Arc;

use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::{Notify, mpsc};
use tokio_util::sync::CancellationToken;

use super::READ_BYTES;
use crate::ingest::gauges::Gauges;

pub(crate) enum Read {
    Bytes(Bytes),
    /// What follows does not continue the last packet.
    Reconnected,
    /// Nothing follows until the channel is tuned again.
    Closed,
    /// The clock may start anew with what follows.
    Break,
    /// This many ticks are missing before what follows.
    Gap(u64),
}

/// Where a source puts its bytes. The feed ends when this is dropped.
#[derive(derive_new::new)]
pub(crate) struct Input {
    queue: mpsc::Sender<Read>,
    gauges: Arc<Mutex<Gauges>>,
    /// Asks the source to stop.
    pub(super) finish: CancellationToken,
    #[new(default)]
    sent: Notify,
}

impl Input {
    pub(super) fn gauges(&self) -> MutexGuard<'_, Gauges> {
        self.gauges.lock()
    }

    /// Waits for room. Returns false once the feed has been stopped.
    pub(crate) async fn send(&self, bytes: Bytes) -> bool {
        self.gauges().fault = None;
        self.sent.notify_one();
        self.queue.send(Read::Bytes(bytes)).await.is_ok()
    }

    /// Returns once bytes have been sent since it last returned.
    pub(super) async fn flow(&self) {
        self.sent.notified().await;
    }

    /// Whether bytes come within a time, besides the source's own pauses, or wait for the pump.
    pub(super) async fn flows_within(&self, time: std::time::Duration) -> bool {
        let pause = std::time::Duration::from_millis(self.gauges().pause_ms);
        tokio::time::timeout(time + pause, self.flow()).await.is_ok()
            || self.queue.capacity() < self.queue.max_capacity()
            || u128::from(self.gauges().pause_ms) > pause.as_millis()
    }

    /// Sends any amount in small reads, so that the queue holds no more than it does for other feeds.
    pub(super) async fn send_all(&self, bytes: Vec<u8>) {
        let mut rest = Bytes::from(bytes);
        while !rest.is_empty() {
            self.send(rest.split_to(rest.len().min(READ_BYTES))).await;
        }
    }

    /// Says how the next bytes follow the last.
    pub(super) async fn mark(&self, mark: Read) {
        let _ = self.queue.send(mark).await;
    }

    /// Returns when the feed is told to stop.
    pub(crate) async fn stopped(&self) {
        self.finish.cancelled().await;
    }

    /// Says that the connection has ended, and why.
    pub(super) async fn interrupt(&self, fault: Option<String>) {
        self.gauges().fault = fault;
        self.mark(Read::Reconnected).await;
    }

    /// Says what is lost or changed of a feed that is being recorded, which may be nothing.
    pub(super) fn warn(&self, warnings: impl IntoIterator<Item = String>) {
        self.gauges().warning = warnings.into_iter().reduce(|all, next| format!("{all}; {next}"));
    }
}
