//! Drives the keeper of a channel or an item: carries its actions out, and wakes it when it has work.

use std::{ops::Range, sync::Arc, time::Duration};

use bytes::Bytes;
use futures::future::join_all;
use hindcast_proto::{
    basics::{clock::Uptime, id::NodeId},
    exchange::{
        transfer::{BLOCK_BYTES, Tree},
        wire::{Chunk, Denial, ask},
    },
    recording::{
        keeper::{Action, Answers, Chore, Claim, Event, Job, Keeper, Proof, Unit},
        placement::Offer,
    },
    vod::item::Piece,
};
use tokio::{
    sync::{Semaphore, watch},
    time::timeout,
};

use crate::net::Failure;
use crate::{
    access::Gate,
    base::{
        clock::uptime,
        tasks::{blocking, nap},
    },
    net::{self, CONTROL_DEADLINE, Net, Prospect},
};

/// Once something has come, a pull ends after this long, and the copies are counted again.
pub(crate) const ROUND: Duration = Duration::from_secs(3);
const DEADLINE: Duration = Duration::from_secs(3);
/// For a peer that was late before, and may be frozen.
const SHORT_DEADLINE: Duration = Duration::from_secs(1);
/// A peer answers 64 requests at once, and video needs some of those.
const SURVEYS_AT_ONCE: usize = 32;

/// What a keeper keeps: the slices of a channel, or the blocks of an item.
pub(crate) trait Collection: Send + Sync {
    fn gate(&self) -> &Arc<Gate>;

    fn name(&self) -> &str;

    /// Wakes when the keeper may have an earlier deadline.
    fn changes(&self) -> watch::Receiver<()>;

    /// Lends the keeper, which has been told of all changes by then.
    fn with<T>(&self, work: impl FnOnce(&mut Keeper) -> T) -> T;

    /// Gives the keeper [`Event::Due`].
    fn begin(&self, now: Uptime) -> Option<Action>;

    /// Whom to ask besides those that the keeper names.
    fn others(&self) -> Vec<NodeId>;

    /// What goes with a survey, if this is an item that the node keeps.
    fn offer(&self) -> Option<Offer> {
        None
    }

    fn hear_offer(&self, _: NodeId, _: Option<Offer>) {}

    /// One of the pieces of a unit that this node holds, or of any if it holds none, with its number.
    fn sample(&self, unit: u64) -> impl Future<Output = Option<(u64, Piece)>> + Send;

    /// Both return whether they have done anything.
    fn release(&self, unit: Unit) -> impl Future<Output = bool> + Send;

    fn pull(&self, jobs: Vec<Job>, is_hurried: bool) -> impl Future<Output = bool> + Send;

    fn carry_out(&self, chore: Chore) -> impl Future<Output = Event> + Send;
}

pub(crate) struct Driver {
    net: Net,
    turns: Semaphore,
}

impl Driver {
    pub(crate) fn new(net: Net) -> Self {
        Self { net, turns: Semaphore::new(SURVEYS_AT_ONCE) }
    }

    pub(crate) async fn run(self: Arc<Self>, kept: impl Collection) {
        let mut changes = kept.changes();
        loop {
            changes.mark_unchanged();
            let wait_ms = kept.with(|it| it.deadline()).since(uptime());
            if wait_ms > 0 {
                tokio::select! {
                    () = nap(Duration::from_millis(wait_ms)) => {}
                    _ = changes.changed() => {}
                }
            } else {
                // Boxed, as most keepers sleep most of the time.
                Box::pin(self.round(&kept)).await;
            }
        }
    }

    async fn round(&self, kept: &impl Collection) {
        let mut next = kept.begin(uptime());
        while let Some(action) = next {
            let event = match action {
                Action::Survey { nodes, units } => {
                    let _turn = self.turns.acquire().await;
                    Event::Surveyed(self.survey(kept, nodes, units).await)
                }
                Action::Test { unit, nodes } => Event::Tested(
                    join_all(nodes.into_iter().map(|it| self.test(kept, it, unit))).await,
                ),
                Action::Shards(chore) => kept.carry_out(chore).await,
                Action::Release(unit) => Event::Moved(kept.release(unit).await),
                Action::Pull { jobs, is_hurried } => {
                    Event::Moved(kept.pull(jobs, is_hurried).await)
                }
            };
            next = kept.with(|it| it.handle(event, uptime()));
        }
    }

    /// Asks members what they hold of some units.
    pub(crate) async fn survey(
        &self,
        kept: &impl Collection,
        mut nodes: Vec<NodeId>,
        units: Range<u64>,
    ) -> Answers {
        nodes.extend(kept.others());
        let ask = async |node: NodeId| {
            let (claims, offer) =
                claims(&self.net, kept.gate(), node, (units.clone(), kept.offer())).await?;
            kept.hear_offer(node, offer);
            Some((node, claims))
        };
        let nodes = std::collections::BTreeSet::from_iter(nodes);
        join_all(nodes.into_iter().map(&ask)).await.into_iter().flatten().collect()
    }

    /// Has a holder show that it has a unit, by sending a block that it could not know in advance.
    pub(crate) async fn test(&self, kept: &impl Collection, node: NodeId, unit: u64) -> Proof {
        let Some((start_ms, piece)) = kept.sample(unit).await.filter(|(_, it)| it.size > 0) else {
            return Proof::Open;
        };
        let start = rand::random_range(0..piece.size.div_ceil(BLOCK_BYTES)) * BLOCK_BYTES;
        let (peer, span) = (net::peer_id(&node), start..piece.size.min(start + BLOCK_BYTES));
        let request = ask::Prove { channel: kept.gate().id, start_ms, piece, span: span.clone() };
        match self.net.request(peer, request, CONTROL_DEADLINE).await {
            Ok(it) if it.siblings.vouch_for(piece, &span, &it.video) => Proof::Given,
            Ok(_) | Err(Failure::Denied(Denial::NotFound)) => {
                if kept.with(|it| it.unproven().all(|it| it != (node, unit))) {
                    tracing::warn!(of = kept.name(), %peer, unit, "a holder cannot prove its copy");
                }
                Proof::Failed
            }
            _ => Proof::Open,
        }
    }
}

/// What one member says that it holds, in order, and what it offers for an item. `None` if it does not answer.
pub(crate) async fn claims(
    net: &Net,
    gate: &Arc<Gate>,
    node: NodeId,
    (units, offer): (Range<u64>, Option<Offer>),
) -> Option<(Vec<Claim>, Option<Offer>)> {
    let peer = net::peer_id(&node);
    let deadline =
        if net.peers().prospect(&peer) == Prospect::Late { SHORT_DEADLINE } else { DEADLINE };
    match net.request(peer, ask::Holdings { id: gate.id, units, offer }, deadline).await {
        Ok((mut claims, offer)) => {
            claims.sort_by_key(|it| it.unit);
            Some((claims, offer))
        }
        Err(Failure::Denied(Denial::NotFound)) => Some((Vec::new(), None)),
        Err(Failure::Denied(Denial::Refused(_, evidence))) => {
            let _ = timeout(DEADLINE, gate.merge(evidence)).await;
            None
        }
        _ => None,
    }
}

/// The answer to such a test, from a piece that has just been read from the disk.
pub(crate) async fn prove(whole: Bytes, span: Range<u32>) -> Option<Chunk> {
    (span.len() <= BLOCK_BYTES as usize).then_some(())?;
    blocking(move || {
        let siblings = Tree::of(&whole).siblings(&span)?;
        let video = whole.slice(span.start as usize..span.end as usize);
        Some(Chunk { siblings, video, ..Chunk::default() })
    })
    .await
}
