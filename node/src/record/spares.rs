//! Where all recorders are full, gives up copies of old video so that new video has one.

use std::sync::Arc;

use derive_new::new;
use futures::future::join_all;
use hindcast_proto::recording::{
    keeper::Proof,
    retention::{Elsewhere, Need},
};
use hindcast_storage::{Priority, Store};

use super::slices::Slices;
use crate::{
    channel::State,
    keeping::Driver,
    membership::{Channels, Room},
};

const ASKED: usize = 32;

#[derive(new)]
pub(crate) struct Spares {
    store: Arc<Store>,
    channels: Arc<Channels>,
    room: Arc<Room>,
    driver: Arc<Driver>,
}

impl Spares {
    /// Deletes the oldest slices that another node has and keeps, until new video fits. Returns whether
    /// it does.
    pub(super) async fn give_up(&self, bytes: u64) -> bool {
        let _in_turn = self.room.turn.lock().await;
        let lacking = || self.room.shortfall(bytes, Priority::Original);
        if lacking() > self.store.disk_bytes() / 2 {
            return false;
        }
        let (mut spares, mut spare_bytes) = (Vec::new(), 0);
        for channel in self.channels.joined().into_iter().filter(|_| lacking() > 0) {
            let mut units = channel.state().units(0);
            units.retain(|it| it.held.is_some());
            let owners = units.iter().flat_map(|it| channel.state().owners(it.number).to_vec());
            let owners = Vec::from_iter(
                std::collections::BTreeSet::from_iter(owners).into_iter().take(ASKED),
            );
            let answers =
                self.driver.survey(&Slices(channel.clone(), None), owners, 0..u64::MAX).await;
            let mut state = channel.state();
            let (views, rules) =
                (state.keeper_mut().count(&units, &answers), state.keeper().rules());
            for (unit, view) in units.into_iter().zip(views).filter(|(_, it)| rules.can_spare(it)) {
                spare_bytes += state.ledger().tally(unit.number).map_or(0, |it| it.held_bytes);
                spares.push((unit, view, rules, channel.clone()));
            }
        }
        if spare_bytes < lacking() {
            return false;
        }
        spares.sort_by_key(|(unit, ..)| unit.number);
        for (unit, mut view, rules, channel) in spares {
            if lacking() == 0 {
                break;
            }
            let slices = Slices(channel, None);
            view.replicas.retain(|it| it.whole && it.keeping);
            let tests =
                view.replicas.iter().map(|it| self.driver.test(&slices, it.node, unit.number));
            let mut proofs = join_all(tests).await.into_iter();
            view.replicas.retain(|_| proofs.next() == Some(Proof::Given));
            let elsewhere = move |state: &mut State| {
                if !state.is_unchanged(&unit) {
                    return Elsewhere::Unknown;
                }
                state.decline(unit.number);
                Elsewhere::OneCopy
            };
            if rules.can_spare(&view) {
                slices.0.release(unit.number, Need::NewVideo, elsewhere).await;
            }
        }
        lacking() == 0
    }
}
