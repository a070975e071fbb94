//! A channel's slices, as units that can have shards.

use std::sync::Arc;

use hindcast_proto::{basics::piece::Piece, recording::keeper::Keeper};
use hindcast_storage::Error as StoreError;

use super::{Contents, Sharded, Whereabouts};
use crate::{channel::Channel, net};

impl Sharded for Arc<Channel> {
    fn whereabouts(&self, unit: u64) -> Whereabouts {
        let digest = self.state().ledger().tally(unit).map_or(0, |it| it.digest);
        let nodes = self.holders(unit).iter().filter_map(net::node_id).collect();
        Whereabouts {
            id: self.id,
            unit,
            digest,
            nodes,
            offer: None,
            store: self.store(),
            policy: self.policy.clone(),
            pace: None,
        }
    }

    async fn contents(&self, unit: u64, generation: u64) -> Option<Contents> {
        self.show_slice(unit, true).await;
        let state = self.state();
        let (summary, headers) = (
            state.ledger().summary(unit)?.clone(),
            Vec::from_iter(state.ledger().headers(unit).cloned()),
        );
        let pieces = headers
            .iter()
            .map(|it| (it.start_ms, Piece { hash: it.hash, size: it.size }))
            .collect();
        (summary.tag() == generation && summary.is_of(headers.iter()))
            .then_some(Contents { pieces, papers: Some((summary, headers)) })
    }

    fn change_keeper(&self, change: impl FnOnce(&mut Keeper)) {
        change(self.state().keeper_mut());
        self.notify();
    }

    fn refuse(&self, unit: u64, error: &StoreError) {
        let mut state = self.state();
        state.note_refusal(error);
        state.decline(unit);
    }
}
