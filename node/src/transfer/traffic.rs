//! The video that this node sends to peers and gets from them: how much, and how fast at most.

use std::sync::atomic::AtomicU64;

use hindcast_proto::exchange::transfer::Uplink;
use hindcast_proto::{exchange::transfer::Urgency, recording::keeper::Pace};
use parking_lot::Mutex;

use super::throttle::Throttle;

pub(crate) struct Traffic {
    pub upload: Throttle,
    pub download: Throttle,
    /// For the copying of old slices, within `download`.
    pub repair: Throttle,
    pub uplink: Mutex<Uplink>,
    pub uploaded_bytes: AtomicU64,
    pub downloaded_bytes: AtomicU64,
}

impl Traffic {
    /// Rates are in bits a second.
    pub(crate) fn new(max_upload: Option<u64>, max_download: Option<u64>) -> Self {
        let [upload, download] = [max_upload, max_download].map(Throttle::new);
        let (uplink, uploaded_bytes, downloaded_bytes) = Default::default();
        Self {
            upload,
            download,
            repair: Throttle::new(None),
            uplink,
            uploaded_bytes,
            downloaded_bytes,
        }
    }

    /// Waits until so much may be copied, if it falls under the rate for old video.
    pub(crate) async fn pace(&self, pace: Pace, bytes: u32) {
        match pace {
            Pace::Quick => {}
            Pace::First => self.repair.pass(bytes, Urgency::Past).await,
            Pace::Steady | Pace::Wait => self.repair.pass(bytes, Urgency::Repair).await,
        }
    }
}
