//! Opens the feeds of an account as they are needed, within its connections. `hindcast_proto::recording::budget`
//! has the rules.

use std::{
    collections::{BTreeMap, HashMap},
    sync::{Arc, Weak},
    time::Duration,
};

use hindcast_proto::{
    basics::{
        clock::Uptime,
        codec,
        id::{ChannelId, NodeId},
    },
    recording::budget::{Budget, MARGINS_MS, Need, Tuning},
    records::header::Terms,
};
use hindcast_storage::Account;
use parking_lot::Mutex;
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};

use crate::{
    base::clock::{since, uptime},
    channel::{self, Channel, HOLD_MS, RENEWAL},
    membership::Channels,
};

/// A channel stays tuned for this long after its last viewer, if the account has room.
const LINGER_MS: u64 = 20_000;
/// How often a feed that is wanted or open looks whether that is still so.
const TICK: Duration = Duration::from_millis(100);
/// The channel's time can be set, so a distant booking is looked at again this often.
const LONGEST_MS: u64 = 10_000;
const WISHES: usize = 4096;

#[derive(Default)]
pub(crate) struct Accounts(Mutex<HashMap<String, Weak<Mutex<Budget>>>>);

/// One feed's place in its account.
pub(crate) struct Seat {
    id: ChannelId,
    pub terms: Terms,
    budget: Arc<Mutex<Budget>>,
    channels: Weak<Channels>,
    /// Until when each member wants it.
    wishes: watch::Sender<BTreeMap<(Need, NodeId), Uptime>>,
}

/// Gives the connection back when it is dropped.
pub(super) struct Connection<'a>(&'a Seat);

impl Accounts {
    pub(crate) fn seat(&self, account: &Account, id: ChannelId, channels: &Arc<Channels>) -> Seat {
        let mut all = self.0.lock();
        all.retain(|_, it| it.strong_count() > 0);
        let budget = all.get(&account.name).and_then(Weak::upgrade).unwrap_or_default();
        all.insert(account.name.clone(), Arc::downgrade(&budget));
        let stated = account.connections.or(budget.lock().stated);
        budget.lock().stated = stated;
        // Members see this, so it is too short to guess the user from.
        let account_id = codec::digest(&account.name) & 0xffff;
        let terms =
            Terms { account: account_id, connections: stated, is_on_demand: account.is_on_demand };
        Seat {
            id,
            terms,
            budget,
            channels: Arc::downgrade(channels),
            wishes: watch::Sender::default(),
        }
    }
}

impl Seat {
    /// Tells the budget what the channel is needed for now, and returns that.
    fn review(&self) -> Option<Need> {
        let need = |((need, _), until): (&(Need, NodeId), &Uptime)| match since(*until) {
            0 if uptime() < *until => Some(*need),
            idle_ms => (*need == Need::Viewer && idle_ms < LINGER_MS).then_some(Need::Lingering),
        };
        let need = self.wishes.borrow().iter().filter_map(need).max();
        self.budget.lock().set_need(self.id, need, uptime());
        need
    }

    pub(crate) fn is_wanted(&self) -> bool {
        self.wishes.borrow().values().any(|until| uptime() < *until)
    }

    /// Who has the connections, if this channel is wanted and gets none.
    pub(crate) fn rivals(&self) -> Option<Vec<(Option<Arc<Channel>>, Need)>> {
        let entitled = self.budget.lock().entitled(uptime());
        let channels = self
            .channels
            .upgrade()
            .filter(|_| self.is_wanted() && entitled.iter().all(|(id, _)| *id != self.id))?;
        Some(entitled.into_iter().map(|(id, need)| (channels.get(&id), need)).collect())
    }

    pub(crate) fn wish(&self, node: NodeId, need: Need, hold_ms: u16) -> Tuning {
        self.wishes.send_modify(|all| {
            all.retain(|_, until| since(*until) < LINGER_MS);
            if all.len() < WISHES || all.contains_key(&(need, node)) {
                all.insert((need, node), Uptime(uptime().0 + u64::from(hold_ms.min(HOLD_MS))));
            }
        });
        self.review();
        let name = |it: Arc<Channel>| it.gate.may_watch(&node).then(|| it.name.clone());
        self.rivals().map_or(Tuning::On, |all| {
            Tuning::Busy(all.into_iter().map(|(it, need)| (it.and_then(name), need)).collect())
        })
    }

    /// Returns once the channel is needed and may connect.
    pub(super) async fn connect(&self) -> Connection<'_> {
        let mut wishes = self.wishes.subscribe();
        loop {
            wishes.mark_unchanged();
            if self.review().is_none() {
                let _ = wishes.changed().await;
            } else if self.budget.lock().take(&self.id, uptime()) {
                return Connection(self);
            } else {
                let _ = timeout(TICK, wishes.changed()).await;
            }
        }
    }

    /// Asks for the channel while it is booked or always on. The first source in line then tunes it, which
    /// need not be this node.
    pub(crate) async fn keep_asking(&self, channel: &Channel) {
        let (mut recordings, mut last) = (channel.watch_recordings(), None);
        loop {
            let now_ms = channel.state().time_ms();
            let start_ms = (recordings.borrow_and_update().iter().filter_map(|it| it.next()))
                .filter(|it| now_ms < it.span.end + MARGINS_MS[1])
                .map(|it| it.span.start.saturating_sub(MARGINS_MS[0]))
                .min();
            let is_booked = start_ms.is_some_and(|it| it <= now_ms);
            let need = is_booked
                .then_some(Need::Booking)
                .or((!self.terms.is_on_demand).then_some(Need::Always));
            if let Some(need) = need {
                channel::ask_to_tune(channel, need, HOLD_MS).await;
            }
            if let Some(over) = std::mem::replace(&mut last, need).filter(|it| Some(*it) != need) {
                channel::ask_to_tune(channel, over, 0).await;
            }
            let wait = match (need, start_ms) {
                (Some(_), _) => RENEWAL,
                (_, Some(start_ms)) => Duration::from_millis((start_ms - now_ms).min(LONGEST_MS)),
                _ => Duration::MAX,
            };
            let _ = timeout(wait, recordings.changed()).await;
        }
    }

    /// The feed leaves its account when this is dropped.
    pub(crate) fn vacating(&self) -> impl Drop {
        struct Vacating<'a>(&'a Seat);

        impl Drop for Vacating<'_> {
            fn drop(&mut self) {
                self.0.wishes.send_modify(BTreeMap::clear);
                self.0.review();
            }
        }
        Vacating(self)
    }
}

impl Connection<'_> {
    /// Returns when it is no longer needed, or another channel is to have it.
    pub(super) async fn revoked(&self) {
        while self.0.review().is_some() && self.0.budget.lock().is_entitled(&self.0.id, uptime()) {
            sleep(TICK).await;
        }
    }

    pub(super) fn note_end(self, was_refused: bool) {
        self.0.budget.lock().note_end(&self.0.id, was_refused, uptime());
    }
}

impl Drop for Connection<'_> {
    fn drop(&mut self) {
        self.0.budget.lock().give_back(&self.0.id, uptime());
    }
}
