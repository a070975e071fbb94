//! The tasks that keep each item in step with the other peers that have it.

mod census;
mod exchange;
mod pull;
mod rest;
mod share;

use std::{sync::Arc, time::Duration};

use derive_new::new;
use hindcast_storage::Store;
use tokio::sync::Semaphore;

use super::{item::Item, library::Library, upload::Uploader};
use crate::{
    base::tasks::Tasks,
    net::Net,
    transfer::{Asker, Traffic},
};

#[derive(new)]
pub(crate) struct Swarms {
    net: Net,
    tasks: Tasks,
    store: Arc<Store>,
    grace: Duration,
    traffic: Arc<Traffic>,
    asker: Arc<Asker>,
    library: Arc<Library>,
    uploader: Arc<Uploader>,
    #[new(value = "Semaphore::new(rest::STIRRED_AT_ONCE)")]
    turns: Semaphore,
}

impl Swarms {
    pub(super) async fn activate(self: &Arc<Self>, item: Arc<Item>) {
        self.library.insert(item.clone());
        item.tasks.spawn(self.clone().attend(item.clone()));
        item.gate.provide(Some(true)).await;
    }
}
