//! The channels that are asleep. Memory has their names and stations, and the sheets on disk have the rest.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use derive_new::new;
use hindcast_proto::{
    basics::{id::ChannelId, limits, signed::Signed},
    exchange::wire::ask,
    records::{
        lineup::Station,
        sheet::{Edition, Row, Sheet},
    },
};
use hindcast_storage::Store;
use libp2p::PeerId;
use parking_lot::{Mutex, RwLock};
use tokio::sync::{mpsc, oneshot};

use crate::{
    access::Gate,
    base::{
        error::{Error, Result},
        tasks::blocking,
    },
    net::{CONTROL_DEADLINE, Net},
};

const WAKING: Duration = Duration::from_secs(30);

pub(crate) struct Listed {
    pub id: ChannelId,
    pub name: String,
    pub station: Station,
    pub programmes: u32,
    sheet: u16,
}

/// What the sheets of one line-up list.
pub(crate) struct Roll {
    /// The line-up's.
    pub gate: Arc<Gate>,
    pub edition: Edition,
    /// By id.
    listed: Vec<Listed>,
}

/// One channel of a roll, asleep or not.
#[derive(Clone)]
pub(crate) struct Sleeper {
    pub roll: Arc<Roll>,
    at: usize,
}

/// Asks the floors above to wake a channel.
pub(crate) struct Call {
    pub sleeper: Sleeper,
    /// A peer has made it, so it only needs joining.
    pub is_made: bool,
    /// It does not come from a recorder, so recorders may be asked in turn.
    pub may_ask: bool,
    pub done: oneshot::Sender<Result<()>>,
}

#[derive(new)]
pub(crate) struct Sleepers {
    net: Net,
    store: Arc<Store>,
    calls: mpsc::Sender<Call>,
    #[new(default)]
    rolls: RwLock<BTreeMap<ChannelId, Arc<Roll>>>,
    /// The sheet that was read last, as the next channel is likely to be on it.
    #[new(default)]
    last: Mutex<Option<(ChannelId, Arc<Signed<Sheet>>)>>,
    /// Held while sheets are written or deleted.
    #[new(default)]
    writing: tokio::sync::Mutex<()>,
}

impl std::ops::Deref for Sleeper {
    type Target = Listed;

    fn deref(&self) -> &Listed {
        &self.roll.listed[self.at]
    }
}

impl Roll {
    pub(crate) fn all(self: &Arc<Self>) -> impl Iterator<Item = Sleeper> + use<> {
        let roll = self.clone();
        (0..self.listed.len()).map(move |at| Sleeper { roll: roll.clone(), at })
    }

    pub(crate) fn get(self: &Arc<Self>, id: &ChannelId) -> Option<Sleeper> {
        Some(Sleeper {
            roll: self.clone(),
            at: self.listed.binary_search_by_key(id, |it| it.id).ok()?,
        })
    }
}

impl Sleepers {
    pub(crate) fn roll(&self, lineup: &ChannelId) -> Option<Arc<Roll>> {
        self.rolls.read().get(lineup).cloned()
    }

    pub(crate) fn rolls(&self) -> Vec<Arc<Roll>> {
        self.rolls.read().values().cloned().collect()
    }

    pub(crate) fn all(&self) -> impl Iterator<Item = Sleeper> + use<> {
        self.rolls().into_iter().flat_map(|it| it.all())
    }

    pub(crate) fn get(&self, id: &ChannelId) -> Option<Sleeper> {
        self.rolls.read().values().find_map(|it| it.get(id))
    }

    /// It blocks.
    pub(crate) fn sheet(
        &self,
        lineup: ChannelId,
        revision: u64,
        number: u16,
    ) -> Option<Arc<Signed<Sheet>>> {
        let last = self.last.lock().clone();
        let is_it = |(id, it): &(_, Arc<Signed<Sheet>>)| {
            (*id, it.edition.revision, it.number) == (lineup, revision, number)
        };
        let (_, sheet) = last.filter(is_it).or_else(|| {
            Some((lineup, self.store.sheet(&lineup, revision, number).ok()??.into()))
        })?;
        *self.last.lock() = Some((lineup, sheet.clone()));
        Some(sheet)
    }

    /// It blocks.
    pub(crate) fn row(&self, it: &Sleeper) -> Option<Row> {
        let sheet = self.sheet(it.roll.gate.id, it.roll.edition.revision, it.sheet)?;
        sheet.rows.iter().find(|row| row.id == it.id).cloned()
    }

    /// All rows of a roll. It blocks.
    pub(crate) fn rows(&self, roll: &Roll) -> Result<Vec<Row>> {
        let sheets =
            (0..roll.edition.sheets).map(|it| self.sheet(roll.gate.id, roll.edition.revision, it));
        let rows = sheets.map(|it| Some(it?.rows.clone())).collect::<Option<Vec<_>>>();
        rows.map(|it| it.concat()).ok_or(Error::Unavailable(
            "a sheet of the line-up cannot be read; check the disk".into(),
        ))
    }

    /// `None` unless all sheets of the revision are on disk. It blocks.
    fn read(&self, gate: &Arc<Gate>, revision: u64) -> Result<Option<Roll>> {
        let (mut listed, mut edition) = (Vec::new(), None::<Edition>);
        for number in 0.. {
            if edition.is_some_and(|it| it.sheets == number) {
                break;
            }
            let is_sound = |it: &Signed<Sheet>| {
                it.is_of(&gate.key)
                    && it.number == number
                    && edition.is_none_or(|own| own == it.edition)
                    && listed.len() + it.rows.len() <= limits::LISTED
            };
            let Some(sheet) = self.store.sheet(&gate.id, revision, number)?.filter(is_sound) else {
                return Ok(None);
            };
            edition = Some(sheet.edition);
            listed.extend(sheet.rows.iter().map(|it| Listed {
                id: it.id,
                name: it.name.clone(),
                station: it.station.clone(),
                programmes: it.programmes,
                sheet: number,
            }));
        }
        listed.sort_by_key(|it: &Listed| it.id);
        listed.shrink_to_fit();
        Ok(edition.map(|edition| Roll { gate: gate.clone(), edition, listed }))
    }

    /// Takes the latest revision on disk that is whole, and deletes those before it.
    pub(crate) async fn load(self: &Arc<Self>, gate: &Arc<Gate>) -> Result<()> {
        let (this, gate) = (self.clone(), gate.clone());
        blocking(move || {
            for revision in this.store.editions(&gate.id)? {
                if let Some(roll) = this.read(&gate, revision)? {
                    this.rolls.write().insert(gate.id, roll.into());
                    return Ok(this.store.forget_sheets(&gate.id, revision)?);
                }
            }
            Ok(())
        })
        .await
    }

    async fn save(self: &Arc<Self>, lineup: ChannelId, sheet: Signed<Sheet>) -> Result<()> {
        let store = self.store.clone();
        Ok(blocking(move || store.save_sheet(&lineup, &sheet)).await?)
    }

    /// Takes all sheets of a new revision.
    pub(crate) async fn replace(
        self: &Arc<Self>,
        gate: &Arc<Gate>,
        sheets: Vec<Signed<Sheet>>,
    ) -> Result<()> {
        let _in_order = self.writing.lock().await;
        for sheet in sheets {
            self.save(gate.id, sheet).await?;
        }
        self.load(gate).await
    }

    pub(crate) async fn forget(&self, lineup: ChannelId) -> Result<()> {
        let (_in_order, store) = (self.writing.lock().await, self.store.clone());
        self.rolls.write().remove(&lineup);
        Ok(blocking(move || store.forget_sheets(&lineup, u64::MAX)).await?)
    }

    /// Fetches a peer's sheets if those are later. Returns which of their channels it has in use.
    pub(crate) async fn follow(
        self: &Arc<Self>,
        gate: &Arc<Gate>,
        peer: PeerId,
    ) -> Result<Vec<ChannelId>> {
        let lineup = gate.id;
        let (revision, in_use) =
            self.net.request(peer, ask::Roll(lineup), CONTROL_DEADLINE).await.unwrap_or_default();
        let (_in_order, mut count) = (self.writing.lock().await, 1);
        if revision > self.roll(&lineup).map_or(0, |it| it.edition.revision) {
            for number in 0..limits::SHEETS {
                let question = ask::Sheet { lineup, revision, number };
                let is_sound = |it: &Signed<Sheet>| {
                    (it.edition.revision, it.number) == (revision, number) && it.is_of(&gate.key)
                };
                if number == count {
                    break;
                }
                let answer = self.net.request(peer, question, 3 * CONTROL_DEADLINE).await;
                let Some(sheet) = answer.ok().filter(is_sound) else { return Ok(Vec::new()) };
                count = sheet.edition.sheets;
                self.save(lineup, sheet).await?;
            }
            self.load(gate).await?;
        }
        Ok(in_use)
    }

    /// Returns once the channel is joined here.
    pub(crate) async fn wake(&self, sleeper: Sleeper, is_made: bool, may_ask: bool) -> Result<()> {
        let (done, outcome) = oneshot::channel();
        let busy = || Error::Unavailable("too many channels are being opened; try again".into());
        self.calls.try_send(Call { sleeper, is_made, may_ask, done }).map_err(|_| busy())?;
        tokio::time::timeout(WAKING, outcome).await.ok().and_then(|it| it.ok()).ok_or_else(busy)?
    }
}
