//! How far a node has got with opening what is in its data folder. It answers HTTP meanwhile.

use tokio::sync::watch;

/// The folders that are yet to be opened. Channels come first.
#[derive(Clone, Copy, Default)]
pub(crate) struct Left {
    pub channels: usize,
    pub items: usize,
}

#[derive(Default)]
pub(crate) struct Opening(watch::Sender<Left>);

impl Opening {
    pub(crate) fn change(&self, change: impl FnOnce(&mut Left)) {
        self.0.send_modify(change);
    }

    pub(crate) async fn channels(&self) {
        let _ = self.0.subscribe().wait_for(|left| left.channels == 0).await;
    }

    pub(crate) async fn all(&self) {
        let _ = self.0.subscribe().wait_for(|left| left.channels + left.items == 0).await;
    }

    /// What to tell an operator, until all is open.
    pub(crate) fn warning(&self) -> Option<String> {
        let Left { channels, items } = *self.0.borrow();
        (channels + items > 0).then(|| {
            format!("the node is starting; left to open: {channels} of its channels, {items} of its items")
        })
    }
}
