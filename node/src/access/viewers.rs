//! The viewers' tokens that this node knows of.

use std::sync::Arc;

use hindcast_proto::{
    basics::{id::Hash, latest::Latest, limits, signed::Signed},
    records::access::Viewer,
};
use hindcast_storage::Store;
use tokio::sync::watch;

use crate::base::{error::Result, tasks::blocking};

pub(crate) struct Viewers {
    store: Arc<Store>,
    all: watch::Sender<Latest<Signed<Viewer>>>,
    /// Keeps writes in order.
    saving: tokio::sync::Mutex<()>,
}

impl Viewers {
    pub(crate) fn open(store: Arc<Store>) -> Result<Self> {
        Ok(Self { all: watch::Sender::new(store.viewers()?), store, saving: Default::default() })
    }

    /// Those that were removed too.
    pub(crate) fn all(&self) -> Vec<Signed<Viewer>> {
        self.all.borrow().values().cloned().collect()
    }

    /// The viewer whose token this is, unless that was removed.
    pub(crate) fn find(&self, token: &str) -> Option<Viewer> {
        let id = Viewer::id_of(token)?;
        self.all.borrow().get(&id).filter(|it| !it.is_removed).map(|it| (**it).clone())
    }

    /// Returns once a viewer has been removed.
    pub(crate) fn removal(&self, id: Hash) -> impl Future<Output = ()> + use<> {
        let mut all = self.all.subscribe();
        async move { drop(all.wait_for(|all| all.get(&id).is_none_or(|it| it.is_removed)).await) }
    }

    /// Takes the authentic ones in, as far as there is room. Returns those that were news, once they are on disk.
    /// They hold at once, even if the disk fails.
    pub(crate) async fn add(&self, mut new: Vec<Signed<Viewer>>) -> Result<Vec<Signed<Viewer>>> {
        new.truncate(limits::VIEWERS);
        new.retain(|it| self.all.borrow().is_news(it));
        let mut new =
            blocking(move || Vec::from_iter(new.into_iter().filter(|it| it.is_authentic()))).await;
        self.all.send_if_modified(|all| {
            new.retain(|it| all.put_within(it.clone(), limits::VIEWERS));
            !new.is_empty()
        });
        if !new.is_empty() {
            let _in_order = self.saving.lock().await;
            let (store, all) = (self.store.clone(), self.all.borrow().clone());
            blocking(move || store.save_viewers(&all)).await?;
        }
        Ok(new)
    }
}
