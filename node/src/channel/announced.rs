//! Announces a channel's newest slices in the DHT. Older ones are found by their owners alone, so
//! the DHT's work does not grow with the window.

use super::Channel;

/// All the slices of the default window.
const ANNOUNCED: usize = 256;

impl Channel {
    pub(super) async fn provide(&self, slice_ms: u64) {
        let oldest = {
            let mut announced = self.announced.lock();
            if !announced.insert(slice_ms) {
                return;
            }
            (announced.len() > ANNOUNCED).then(|| announced.pop_first()).flatten()
        };
        if oldest == Some(slice_ms) {
            return;
        } else if let Some(oldest_ms) = oldest {
            self.net.lapse(self.gate.key.slice_key(oldest_ms)).await;
        }
        self.net.provide(self.gate.key.slice_key(slice_ms)).await;
    }

    pub(super) async fn provide_all(&self) {
        let newest: Vec<u64> =
            self.state().ledger.held_within(0..u64::MAX).rev().take(ANNOUNCED).collect();
        for slice_ms in newest {
            self.provide(slice_ms).await;
        }
    }

    pub(super) async fn withdraw(&self, slice_ms: u64) {
        if self.announced.lock().remove(&slice_ms) {
            self.net.withdraw(self.gate.key.slice_key(slice_ms)).await;
        }
    }

    pub(crate) async fn withdraw_all(&self) {
        let all = std::mem::take(&mut *self.announced.lock());
        for slice_ms in all {
            self.net.withdraw(self.gate.key.slice_key(slice_ms)).await;
        }
    }
}
