//! Runs ffmpeg on one segment, behind all that the node itself does.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Duration,
};

use hindcast_proto::{
    basics::limits::SEGMENT_BYTES,
    media::{browser::Job, remux::SECOND},
};
use tokio::{
    sync::{OnceCell, Semaphore},
    time::timeout,
};

use crate::{
    base::error::{Error, Result},
    ffmpeg::{self, Arguments, Encoding, Version},
};

/// For waiting for a turn and for the work together.
const DEADLINE: Duration = Duration::from_secs(40);

pub(super) struct Encoder {
    /// Pictures have as many turns as there are cores. Sound and stills are quick, and wait for no picture.
    turns: [Semaphore; 2],
    is_installed: OnceCell<bool>,
    hardware_has_failed: AtomicBool,
}

impl Default for Encoder {
    fn default() -> Self {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        Self {
            turns: [cores, cores.max(2)].map(Semaphore::new),
            is_installed: OnceCell::new(),
            hardware_has_failed: false.into(),
        }
    }
}

impl Encoder {
    pub(super) async fn is_installed(&self) -> bool {
        *self.is_installed.get_or_init(|| async { Version::find().await.is_ok() }).await
    }

    pub(super) async fn picture(&self, job: &Job, is_low: bool) -> Result<Vec<u8>> {
        let hardware = Encoding::in_hardware().filter(|_| !self.hardware_has_failed.load(Relaxed));
        if let Some(hardware) = hardware
            && let Ok(bytes) = self.run(0, job, ffmpeg::picture(job, is_low, hardware)).await
        {
            return Ok(bytes);
        }
        let bytes = self.run(0, job, ffmpeg::picture(job, is_low, Encoding::SOFTWARE)).await?;
        if hardware.is_some() && !self.hardware_has_failed.swap(true, Relaxed) {
            tracing::info!(
                "this machine's video encoder does not work with its ffmpeg, so pictures are converted in software"
            );
        }
        Ok(bytes)
    }

    pub(super) async fn sound(&self, job: &Job) -> Result<Vec<u8>> {
        self.run(1, job, ffmpeg::sound()).await
    }

    /// A JPEG of the frame that is shown so long after the start, or else of the last.
    pub(super) async fn still(&self, job: &Job, after_ticks: u64) -> Result<Vec<u8>> {
        let from = job.span.start
            + after_ticks.min((job.span.end - job.span.start).saturating_sub(SECOND / 2));
        self.run(1, job, ffmpeg::still(job, from)).await
    }

    async fn run(&self, kind: usize, job: &Job, arguments: Arguments) -> Result<Vec<u8>> {
        let run = async {
            let _turn = self.turns[kind].acquire().await;
            let child = arguments.start().await;
            let child = child
                .map_err(|why| Error::Unavailable(format!("this node cannot convert it: {why}")))?;
            child.lower_priority();
            let why = match child.finish(&job.input, SEGMENT_BYTES.into(), DEADLINE).await {
                Ok(bytes) if !bytes.is_empty() => return Ok(bytes),
                Ok(_) => "nothing decodes".into(),
                Err(why) => why,
            };
            Err(Error::Unavailable(format!("this part cannot be converted; ffmpeg says: {why}")))
        };
        timeout(DEADLINE, run)
            .await
            .map_err(|_| Error::Unavailable("this node is too busy to convert it in time".into()))?
    }
}
