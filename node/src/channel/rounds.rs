//! The work on a channel that goes by the clock, which one task does for all channels, and the digest by which
//! two members see that they differ.

use std::sync::Arc;

use hindcast_proto::{
    basics::{clock::Uptime, codec, id::NodeId},
    recording::roster::HEARTBEAT_MS,
};
use hindcast_storage::Role;
use libp2p::PeerId;

use super::{Channel, clocks, gossip, sync};
use crate::{
    base::clock::{since, uptime},
    net,
};

/// Others are asked about a member that has not been heard for this long, and that often.
const HEARSAY_MS: [u64; 2] = [HEARTBEAT_MS + 500, 1500];
/// A digest that differs leads to a comparison no more often than this.
const COMPARING_MS: u64 = 2500;
/// New headers reach the members at different moments, so a digest ends at a multiple of this, that long ago.
const SETTLING_MS: u64 = 8000;

/// When the work that goes by the clock was last done.
#[derive(Default)]
pub(super) struct Rounds {
    asked_at: Uptime,
    compared_at: Uptime,
    pub voted_at: Uptime,
    /// When the feed last came, or a member was met.
    pub stirred_at: Uptime,
    book_digest: Option<u64>,
    /// That of the timeline, with the revision and the end that it is of.
    digest: Option<((u64, u64), u64)>,
}

impl Channel {
    /// Of all that two members make equal when they compare.
    pub(crate) fn digest(&self) -> u64 {
        let (papers, state) =
            ((self.revisions(), self.diary_digest(), self.gate.digest()), self.state());
        let settled_ms = state.time_ms().saturating_sub(SETTLING_MS) / SETTLING_MS * SETTLING_MS;
        let span = 0..if state.listing().live { settled_ms } else { u64::MAX };
        let (key, mut rounds) = ((state.revision, span.end), self.rounds.lock());
        rounds.digest.take_if(|(old, _)| *old != key);
        let timeline = || {
            codec::digest(&(state.ledger.digest(span.clone()), state.ledger.outline_digest(span)))
        };
        let timeline = rounds.digest.get_or_insert_with(|| (key, timeline())).1;
        codec::digest(&(
            papers,
            timeline,
            state.descriptor.fingerprint(),
            state.rulings.digest(),
            state.roster().digest(),
        ))
    }

    /// Compares with a peer whose digest differs. Chance gives each of several such peers its turn.
    pub(crate) fn note_difference(&self, peer: PeerId) {
        let mut rounds = self.rounds.lock();
        if since(rounds.compared_at) > COMPARING_MS + rand::random_range(0..2 * HEARTBEAT_MS) {
            rounds.compared_at = uptime();
            self.nudge(peer);
        }
    }

    /// Does what goes by the clock, about once a second. Returns the shape of the roster.
    pub(crate) fn attend(self: &Arc<Self>, other_versions: &[NodeId]) -> u64 {
        // A revocation ends its peer's bookings.
        let digest = Some(self.gate.digest());
        if std::mem::replace(&mut self.rounds.lock().book_digest, digest) != digest {
            self.replan();
        }
        let (has_recordings, mut state) = (self.recordings_bytes() > 0, self.state());
        // Whoever holds video stays on the roster, where others look for it.
        if state.role == Some(Role::Recorder)
            || has_recordings
            || state.ledger.held_slices().next().is_some()
        {
            state.hear_self();
        }
        // A recorder of another version is there, and will be heard again once all are upgraded.
        other_versions.iter().for_each(|node| state.excuse(node));
        for node in state.expire_members().iter().filter(|it| **it != self.net.node) {
            tracing::info!(channel = self.name, peer = %net::peer_id(node), "a recorder is gone");
        }
        let is_silent =
            |(node, _, at): (NodeId, _, Uptime)| node != self.net.node && since(at) > HEARSAY_MS[0];
        let (has_silent, shape) = (state.roster().members().any(is_silent), state.roster().shape());
        drop(state);
        if has_silent && since(self.rounds.lock().asked_at) >= HEARSAY_MS[1] {
            self.rounds.lock().asked_at = uptime();
            self.tasks.spawn(sync::ask_for_roster(self.clone()));
        }
        self.review_circle();
        gossip::keep_time(self);
        clocks::review(self);
        shape
    }
}
