//! Reads video that is kept as shards. Each cell comes from its holder, or else is rebuilt from the same row of K others.

mod channel;
mod chores;
mod cut;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
pub(crate) use chores::{Contents, Sharded};
use derive_new::new;
use futures::{FutureExt, StreamExt, TryStreamExt, stream, stream::FuturesUnordered};
use hindcast_proto::{
    basics::{
        id::{ChannelId, NodeId},
        piece::Piece,
    },
    exchange::{transfer::Urgency, wire::ask},
    recording::{
        keeper::{Claim, Holding, Pace, Stripe},
        placement::Offer,
        shards::{self, Table},
    },
};
use hindcast_storage::ChannelStore;
use quick_cache::sync::Cache;
use tokio::time::sleep_until;

use super::{ask::Asker, cache::SharedCache, traffic::Traffic};
use crate::{
    base::{disk::Work, tasks::blocking},
    channel::Policy,
    net::{self, Net, Progress, Prospect},
};

/// Who holds what is believed for this long.
const MAP_LIFE: Duration = Duration::from_secs(5);
const SURVEY_DEADLINE: Duration = Duration::from_secs(3);
/// Once a unit can be read, the other members that are connected get this much longer to answer, and the time so far again.
const GRACE: Duration = Duration::from_millis(30);
/// A cell is rebuilt once its holder has sent nothing for this long, and two round trips.
const HEAD_START: Duration = Duration::from_millis(300);
const CELLS_AT_ONCE: usize = 8;
/// Of units, and of tables.
const CACHED: usize = 64;

/// One unit of a channel or an item, and where to look for its shards.
pub(crate) struct Whereabouts {
    pub id: ChannelId,
    pub unit: u64,
    /// What a whole copy is claimed with.
    pub digest: u64,
    pub nodes: Vec<NodeId>,
    /// What this node offers for an item.
    pub offer: Option<Offer>,
    pub store: Option<Arc<ChannelStore>>,
    pub policy: Arc<Policy>,
    /// With none, it is read for a player.
    pub pace: Option<Pace>,
}

/// What the members have of a unit.
#[derive(Default)]
pub(crate) struct Map {
    /// The strongest first. Shards that are not whole are among them.
    stripes: Vec<Stripe>,
    pub has_copy: bool,
    is_hasty: bool,
}

impl Map {
    pub(crate) fn is_readable(&self) -> bool {
        self.stripes.iter().any(|it| it.strength() > 0)
    }
}

#[derive(new)]
pub(crate) struct Shards {
    net: Net,
    traffic: Arc<Traffic>,
    asker: Arc<Asker>,
    cache: SharedCache,
    #[new(value = "Cache::new(CACHED)")]
    maps: Cache<(ChannelId, u64), (Instant, Arc<Map>)>,
    #[new(value = "Cache::new(CACHED)")]
    tables: Cache<Piece, Arc<Table>>,
}

impl Shards {
    pub(crate) async fn map(&self, at: &Whereabouts) -> Arc<Map> {
        self.map_by(at, true).await
    }

    async fn map_by(&self, at: &Whereabouts, is_hasty: bool) -> Arc<Map> {
        let key = (at.id, at.unit);
        self.maps.remove_if(&key, |(when, _)| when.elapsed() > MAP_LIFE);
        let survey =
            self.survey(at, is_hasty).map(|map| Ok::<_, ()>((Instant::now(), Arc::new(map))));
        self.maps.get_or_insert_async(&key, survey).await.map(|it| it.1).unwrap_or_default()
    }

    /// A hasty survey ends soon after it has found enough to read from.
    async fn survey(&self, at: &Whereabouts, is_hasty: bool) -> Map {
        let ask = async |node: NodeId| {
            let request =
                ask::Holdings { id: at.id, units: at.unit..at.unit + 1, offer: at.offer.clone() };
            (node, self.net.request(net::peer_id(&node), request, SURVEY_DEADLINE).await)
        };
        let mut silent = Vec::from_iter(at.nodes.iter().copied().filter(|it| *it != self.net.node));
        let mut asked = FuturesUnordered::from_iter(silent.iter().copied().map(&ask));
        let own = at.store.iter().flat_map(|it| it.shards(at.unit..at.unit + 1));
        let own = own.map(|(unit, shard)| Claim { unit, shard: Some(shard), ..Claim::default() });
        let (began, mut answers) =
            (tokio::time::Instant::now(), vec![(self.net.node, own.collect::<Vec<_>>())]);
        let mut end = began + SURVEY_DEADLINE;
        loop {
            let mut stripes = Stripe::all(&Holding::all(at.unit, &answers));
            stripes.sort_by_key(|it| std::cmp::Reverse(it.strength()));
            let has_copy = answers.iter().any(|(_, it)| {
                Claim::copy_of(it, at.unit).is_some_and(|it| it.digest == at.digest)
            });
            let map = Map { stripes, has_copy, is_hasty };
            if is_hasty && (map.has_copy || map.is_readable()) {
                let is_near = |it: &NodeId| {
                    self.net.peers().prospect(&net::peer_id(it)) == Prospect::Connected
                };
                if !silent.iter().any(is_near) {
                    return map;
                }
                end = end.min(began + 2 * began.elapsed() + GRACE);
            }
            if map.stripes.iter().any(Stripe::is_complete) {
                return map;
            }
            tokio::select! {
                answer = asked.next() => match answer {
                    Some((node, answer)) => {
                        silent.retain(|it| *it != node);
                        answers.extend(answer.map(|it| (node, it.0)));
                    }
                    None => return map,
                },
                () = sleep_until(end) => return map,
            }
        }
    }

    /// A segment or a piece, checked against its hash.
    pub(crate) async fn piece(&self, at: &Whereabouts, piece: Piece) -> Option<Bytes> {
        // Another reader's hasty survey can take the place of one of these.
        for is_hasty in [true, false, false] {
            let map = self.map_by(at, is_hasty).await;
            for stripe in &map.stripes {
                if let Some(video) = self.piece_of(at, stripe, piece).await {
                    return Some(video);
                }
            }
            // The shards may have moved, or one is wrong and the member with a spare has yet to answer.
            self.maps.remove_if(&(at.id, at.unit), |it| Arc::ptr_eq(&it.1, &map));
            if !is_hasty && !map.is_hasty {
                break;
            }
        }
        None
    }

    async fn piece_of(&self, at: &Whereabouts, stripe: &Stripe, piece: Piece) -> Option<Bytes> {
        let table = &*self.table(at, stripe).await?;
        let part = |((number, row), part): shards::Part<(u8, usize)>| async move {
            let cell = table.cell(number, row).ok_or(())?;
            // Two pieces share the cell in which one ends.
            let load = self.cell(at, (stripe, table), number, row).map(|it| it.ok_or(()));
            let cell = match at.pace {
                None => self.cache.0.get_or_insert_async(&(at.id, cell.hash), load).await?,
                Some(_) => load.await?,
            };
            Ok::<Bytes, ()>(cell.slice(part))
        };
        let parts = Vec::from_iter(table.cells_of(piece)?.into_iter().map(part));
        let parts: Vec<Bytes> =
            stream::iter(parts).buffered(CELLS_AT_ONCE).try_collect().await.ok()?;
        blocking(move || Some(Bytes::from(parts.concat())).filter(|it| Piece::of(it) == piece))
            .await
    }

    async fn table(&self, at: &Whereabouts, stripe: &Stripe) -> Option<Arc<Table>> {
        let load = async {
            let holders = Vec::from_iter(stripe.holders.iter().map(|it| (it.0, stripe.code.table)));
            let (_, bytes) = self.first(at, holders, 1).await.pop().ok_or(())?;
            Table::read(&stripe.code, &bytes).map(Arc::new).ok_or(())
        };
        self.tables.get_or_insert_async(&stripe.code.table, load).await.ok()
    }

    async fn cell(
        &self,
        at: &Whereabouts,
        (stripe, table): (&Stripe, &Table),
        number: u8,
        row: usize,
    ) -> Option<Bytes> {
        let (wanted, parity) = (table.cell(number, row)?, table.parity());
        let (own, others): (Vec<_>, Vec<_>) = stripe.holders.iter().partition(|it| it.1 == number);
        let is_prompt =
            |node: &NodeId| self.net.peers().prospect(&net::peer_id(node)) < Prospect::Late;
        let own = Vec::from_iter(own.into_iter().map(|(node, _)| (node, wanted)));
        let direct = self.first(at, own.clone(), 1).map(|mut it| it.pop().map(|it| it.1)).shared();
        let stalled = async {
            for (node, _) in own.iter().filter(|it| is_prompt(&it.0)) {
                self.stall(*node).await;
            }
        };
        tokio::select! {
            cell = direct.clone() => if cell.is_some() { return cell },
            () = stalled => {}
        }
        let rebuilt = async {
            let mut seen = std::collections::BTreeSet::new();
            let others =
                Vec::from_iter(others.into_iter().filter(|it: &(NodeId, u8)| seen.insert(it.1)));
            let line = others.iter().map(|(node, number)| Some((*node, table.cell(*number, row)?)));
            let cells = self.first(at, line.collect::<Option<_>>()?, parity.data.into()).await;
            let cells =
                Vec::from_iter(cells.into_iter().map(|(place, cell)| (others[place].1, cell)));
            blocking(move || {
                shards::rebuild(parity, cells, number).filter(|it| Piece::of(it) == wanted)
            })
            .await
        };
        tokio::select! {
            Some(cell) = direct => Some(cell),
            Some(cell) = rebuilt => Some(cell),
            else => None,
        }
    }

    /// Returns once a member that is being asked has gone quiet.
    async fn stall(&self, node: NodeId) {
        let peer = net::peer_id(&node);
        let patience = HEAD_START + 2 * self.net.peers().round_trip(&peer);
        if node == self.net.node {
            std::future::pending().await
        } else {
            self.net.silence(peer, patience).await
        }
    }

    /// So many of some pieces, each with its place in the line. Another is asked for whenever one fails or stalls.
    async fn first(
        &self,
        at: &Whereabouts,
        line: Vec<(NodeId, Piece)>,
        count: usize,
    ) -> Vec<(usize, Bytes)> {
        let mut line = Vec::from_iter(line.into_iter().enumerate());
        line.sort_by_cached_key(|(_, (node, _))| {
            (*node != self.net.node, self.net.peers().prospect(&net::peer_id(node)))
        });
        let (mut line, mut got, mut due) = (line.into_iter(), Vec::new(), count);
        let (mut asked, mut stalls, mut waiting) =
            (FuturesUnordered::new(), FuturesUnordered::new(), Vec::new());
        while got.len() < count {
            for (place, (node, piece)) in line.by_ref().take(std::mem::take(&mut due)) {
                self.pass(at, node, piece.size).await;
                asked.push(async move { (place, self.fetch(at, node, piece).await) });
                stalls.push(self.stall(node).map(move |()| place));
                waiting.push(place);
            }
            let mut is_awaited = |place| waiting.extract_if(.., |it| *it == place).count();
            tokio::select! {
                biased;
                answer = asked.next() => match answer {
                    Some((place, Some(bytes))) => {
                        is_awaited(place);
                        got.push((place, bytes));
                    }
                    Some((place, None)) => due = is_awaited(place),
                    None => break,
                },
                Some(place) = stalls.next() => due = is_awaited(place),
            }
        }
        got
    }

    /// Waits until so much may be read from a member.
    async fn pass(&self, at: &Whereabouts, node: NodeId, bytes: u32) {
        if let Some(pace) = at.pace {
            self.traffic.pace(pace, bytes).await;
        }
        if node != self.net.node {
            self.traffic.download.pass(bytes, at.urgency()).await;
        }
    }

    /// A cell or a table from one holder, which may be this node.
    async fn fetch(&self, at: &Whereabouts, node: NodeId, piece: Piece) -> Option<Bytes> {
        if node == self.net.node {
            return stored_cell(&at.policy, at.store.clone()?, at.unit, piece).await;
        }
        let request = ask::Cell {
            id: at.id,
            unit: at.unit,
            piece,
            span: 0..piece.size,
            urgency: at.urgency(),
        };
        let progress = Progress::default();
        self.asker.obtain((net::peer_id(&node), None), request, piece, &progress).await.ok()
    }
}

impl Whereabouts {
    fn urgency(&self) -> Urgency {
        self.pace.map_or(Urgency::Past, |_| Urgency::Repair)
    }
}

pub(super) async fn stored_cell(
    policy: &Policy,
    store: Arc<ChannelStore>,
    unit: u64,
    piece: Piece,
) -> Option<Bytes> {
    let cell = policy.disk.run(Work::Read, move || store.cell(unit, &piece.hash)).await;
    cell.ok()?.filter(|it| it.len() == piece.size as usize)
}
