//! A recorder's work. Live video has a lane of its own, so that repair cannot starve it.

mod copy;
mod expiry;
mod newest;
mod progress;
mod pull;
mod recovery;
mod redate;
mod regrid;
mod slices;
mod spares;
#[cfg(test)]
mod tests;

use std::sync::Arc;

pub(crate) use copy::Copier;
use derive_new::new;
pub(crate) use expiry::Expiry;
pub(crate) use newest::Newest;
pub(crate) use progress::RepairProgress;
pub(crate) use pull::Puller;
pub(crate) use recovery::Recovery;
pub(crate) use redate::Redater;
pub(crate) use slices::claims;
pub(crate) use spares::Spares;

use crate::{channel::Channel, keeping::Driver};

#[derive(new)]
pub(crate) struct Recorder {
    newest: Arc<Newest>,
    driver: Arc<Driver>,
    puller: Arc<Puller>,
    expiry: Arc<Expiry>,
    redater: Arc<Redater>,
    recovery: Arc<Recovery>,
}

impl Recorder {
    /// Starts a recorder's tasks for one channel.
    pub(crate) fn start(self: &Arc<Self>, channel: &Arc<Channel>) {
        channel.tasks.spawn(self.newest.clone().run(channel.clone()));
        channel.tasks.spawn(
            self.driver.clone().run(slices::Slices(channel.clone(), Some(self.puller.clone()))),
        );
        channel.tasks.spawn(self.expiry.clone().run(channel.clone()));
        channel.tasks.spawn(self.redater.clone().run(channel.clone()));
        channel.tasks.spawn(self.recovery.clone().run(channel.clone()));
        channel.tasks.spawn(regrid::run(channel.clone()));
    }
}
