//! Admits a bounded number of viewers to the conversion of pictures. Those at one place count as one.

use std::time::Duration;

use tokio::time::Instant;

use crate::base::error::{Error, Result};

/// A seat is free again when nothing was converted for it for this long.
const IDLE: Duration = Duration::from_secs(12);
/// Players read this far ahead, so what is nearer than this to a seat's last segment is its own.
const NEAR_MS: u64 = 30_000;

struct Seat {
    /// The last viewer to use it, who keeps it across a seek.
    viewer: u64,
    subject: String,
    time_ms: u64,
    used_at: Instant,
}

#[derive(Default)]
pub(super) struct Seats(Vec<Seat>);

impl Seats {
    pub(super) fn take(
        &mut self,
        viewer: u64,
        (subject, time_ms): (String, u64),
        most: u8,
    ) -> Result<()> {
        self.0.retain(|it| it.used_at.elapsed() < IDLE);
        let is_near = |it: &Seat| it.subject == subject && it.time_ms.abs_diff(time_ms) < NEAR_MS;
        let own =
            self.0.iter().position(is_near).or(self.0.iter().position(|it| it.viewer == viewer));
        own.into_iter().for_each(|at| drop(self.0.swap_remove(at)));
        if self.0.len() >= most.into() {
            return Err(Error::Unavailable(format!(
                "all places are taken for viewers whose pictures are converted (this node has {most}); try again later, play it in VLC or mpv, or raise --conversions"
            )));
        }
        self.0.push(Seat { viewer, subject, time_ms, used_at: Instant::now() });
        Ok(())
    }
}
