//! Does what a keeper asks about shards: makes this node's, has those of others proven, and discards.

use std::sync::Arc;

use bytes::Bytes;
use futures::future::join_all;
use hindcast_proto::{
    basics::{id::NodeId, piece::Piece, signed::Signed},
    exchange::{
        transfer::{BLOCK_BYTES, Urgency},
        wire::{Denial, ask},
    },
    recording::{
        keeper::{Chore, Event, Keeper, Pace, Proof, Stripe, Task},
        shards::{self, Shard, Table},
    },
    records::{header::Header, summary::Summary},
};
use hindcast_storage::{Error as StoreError, Priority, Video};
use tokio::time::{Duration, Instant};

use super::{CELLS_AT_ONCE, Shards, Whereabouts, cut::Cutter};
use crate::{
    base::{disk::Work, tasks::blocking},
    net::{self, CONTROL_DEADLINE, Failure},
};

/// No further shard is begun after this long, so that the keeper counts again.
const ROUND: Duration = Duration::from_secs(3);

/// What a unit is made of.
pub(crate) struct Contents {
    /// Each with its start or its number.
    pub pieces: Vec<(u64, Piece)>,
    /// A slice's.
    pub papers: Option<(Signed<Summary>, Vec<Signed<Header>>)>,
}

/// A channel or an item.
pub(crate) trait Sharded: Sync {
    fn whereabouts(&self, unit: u64) -> Whereabouts;

    /// `None` unless all is known, and is of this generation.
    fn contents(&self, unit: u64, generation: u64)
    -> impl Future<Output = Option<Contents>> + Send;

    fn change_keeper(&self, change: impl FnOnce(&mut Keeper));

    /// Passes a unit on, as its shard could not be stored.
    fn refuse(&self, unit: u64, error: &StoreError);

    /// Tells the keeper what the store has.
    fn count_shards(&self, unit: u64) {
        let shards =
            self.whereabouts(unit).store.map(|it| it.shards(unit..unit + 1)).unwrap_or_default();
        self.change_keeper(|keeper| {
            keeper.set_shards(unit, shards.into_iter().map(|it| it.1).collect())
        });
    }
}

impl Shards {
    pub(crate) async fn carry_out(&self, kept: &impl Sharded, chore: Chore) -> Event {
        match chore {
            Chore::Test(unit, stripe) => {
                Event::Tested(self.test(&kept.whereabouts(unit), &stripe).await)
            }
            Chore::Discard(unit, shard) => {
                let Whereabouts { store: Some(store), policy, .. } = kept.whereabouts(unit) else {
                    return Event::Moved(false);
                };
                kept.change_keeper(|it| {
                    it.set_shards(
                        unit,
                        it.shards(unit).iter().copied().filter(|it| it.0 != shard).collect(),
                    )
                });
                let dropped = policy
                    .disk
                    .run(Work::Write, move || store.drop_shards(unit, Some(shard)))
                    .await;
                kept.count_shards(unit);
                Event::Moved(dropped.inspect_err(|error| tracing::error!("{error}")).is_ok())
            }
            Chore::Make(tasks) => {
                let (end, mut has_made) = (Instant::now() + ROUND, false);
                for task in &tasks {
                    let at = Whereabouts { pace: Some(task.pace), ..kept.whereabouts(task.unit) };
                    let Some(contents) = kept.contents(task.unit, task.generation).await else {
                        continue;
                    };
                    match self.make(&at, task, contents).await {
                        Ok(is_made) => has_made |= is_made,
                        Err(error) => kept.refuse(task.unit, &error),
                    }
                    kept.count_shards(task.unit);
                    if has_made && Instant::now() > end {
                        break;
                    }
                }
                Event::Moved(has_made)
            }
        }
    }

    /// Asks each holder for a block that it could not know in advance.
    async fn test(&self, at: &Whereabouts, stripe: &Stripe) -> Vec<Proof> {
        let table = self.table(at, stripe).await;
        let test = async |(node, number): (NodeId, u8)| {
            let cell =
                table.as_ref().and_then(|it| it.cell(number, rand::random_range(0..it.rows())));
            let Some(piece) = cell else { return Proof::Open };
            if node == self.net.node {
                return self.fetch(at, node, piece).await.map_or(Proof::Failed, |_| Proof::Given);
            }
            let start = rand::random_range(0..piece.size.div_ceil(BLOCK_BYTES)) * BLOCK_BYTES;
            let (peer, span) = (net::peer_id(&node), start..piece.size.min(start + BLOCK_BYTES));
            let request = ask::Cell {
                id: at.id,
                unit: at.unit,
                piece,
                span: span.clone(),
                urgency: Urgency::Past,
            };
            match self.net.request(peer, request, CONTROL_DEADLINE).await {
                Ok(it) if it.siblings.vouch_for(piece, &span, &it.video) => Proof::Given,
                Ok(_) | Err(Failure::Denied(Denial::NotFound)) => {
                    tracing::warn!(of = %at.id, %peer, unit = at.unit, shard = number + 1, "a holder cannot prove its shard");
                    Proof::Failed
                }
                _ => Proof::Open,
            }
        };
        join_all(stripe.holders.iter().copied().map(&test)).await
    }

    async fn work_out(cutter: &Cutter<'_>, mut table: Table) -> Option<Arc<Table>> {
        for row in 0..table.rows() {
            cutter.move_to(&table, row);
            let (parity, cells) = (table.parity(), cutter.data_row(&table, row).await?);
            table.push(blocking(move || shards::hashes(parity, &cells)).await?);
        }
        Some(table.into())
    }

    /// Returns whether the shard is whole. Each cell is checked against the table before it is stored.
    async fn make(
        &self,
        at: &Whereabouts,
        task: &Task,
        Contents { pieces, papers }: Contents,
    ) -> Result<bool, StoreError> {
        let &Task { unit, generation, parity, number, .. } = task;
        let cutter = Cutter {
            shards: self,
            at,
            pieces: &pieces,
            copies: &task.copies,
            loaded: Default::default(),
        };
        let blank = Table::new(parity, generation, pieces.iter().map(|it| it.1).collect());
        let table = match &task.stripe {
            Some(stripe) => self.table(at, stripe).await.filter(|it| it.pieces() == blank.pieces()),
            None => Self::work_out(&cutter, blank).await,
        };
        let (Some(table), Some(store)) = (table, &at.store) else { return Ok(false) };
        // Shards that take the place of copies make room, and those that are down to the last are as urgent as new video.
        let priority = if task.pace == Pace::First || !task.copies.is_empty() {
            Priority::Original
        } else {
            Priority::Copy
        };
        let ((code, bytes), own, disk) = (table.encode(), store.clone(), &at.policy.disk);
        let begin =
            move || own.begin_shard((unit, Shard { code, number }), bytes, papers, priority);
        let (key, held) = disk.run(Work::Long, begin).await?;

        let others = task.stripe.clone().map(|mut it| {
            it.holders.retain(|it| *it != (self.net.node, number));
            it
        });
        // From a copy here nothing travels, and from one elsewhere only a data shard's own part does.
        let is_direct = |it: &Stripe| it.holders.iter().any(|it| it.1 == number);
        let has_video = task.copies.contains(&self.net.node)
            || !task.copies.is_empty()
                && number < parity.data
                && !others.as_ref().is_some_and(is_direct);
        let others = others.filter(|it| it.strength() > 0 || is_direct(it));
        let cell = async |row: usize| {
            let from_shards = async || self.cell(at, (others.as_ref()?, &table), number, row).await;
            let first = if has_video {
                cutter.cell(&table, number, row).await
            } else {
                from_shards().await
            };
            let cell: Bytes = match first {
                Some(cell) => cell,
                None if has_video => from_shards().await?,
                None => cutter.cell(&table, number, row).await?,
            };
            Some(Video::piece(table.cell(number, row)?.hash, cell))
        };
        let cells =
            Vec::from_iter((0..table.rows()).filter_map(|row| Some(table.cell(number, row)?.hash)));
        let rows = Vec::from_iter((0..cells.len()).filter(|row| !held.contains(&cells[*row])));
        for rows in rows.chunks(CELLS_AT_ONCE) {
            cutter.move_to(&table, rows[0]);
            let (videos, store) = (
                Vec::from_iter(
                    join_all(rows.iter().copied().map(&cell)).await.into_iter().flatten(),
                ),
                store.clone(),
            );
            if videos.is_empty() {
                break;
            }
            disk.run(Work::Write, move || store.put_all(key, videos, priority)).await?;
        }
        let store = store.clone();
        disk.run(Work::Write, move || store.finish_shard(key, &cells)).await
    }
}
