//! Fetches the pieces of an item that is being played or saved, from the peers that have them.

mod exchange;
mod pull;
mod rest;

use std::sync::Arc;

use derive_new::new;
use hindcast_storage::Store;

use super::{item::Item, library::Library, shares::Shares, upload::Uploader};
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
    traffic: Arc<Traffic>,
    asker: Arc<Asker>,
    library: Arc<Library>,
    uploader: Arc<Uploader>,
    shares: Arc<Shares>,
}

impl Swarms {
    pub(super) async fn activate(self: &Arc<Self>, item: Arc<Item>) {
        self.library.insert(item.clone());
        self.shares.start(&item);
        item.tasks.spawn(self.clone().attend(item.clone()));
        item.gate.provide(Some(true)).await;
    }
}
