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
    recording::budget::{Budget, MARGINS_MS, Need, Tuning, Wish},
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
/// An errand waits this long for a connection that is about to be free.
const ERRAND_PATIENCE: Duration = Duration::from_secs(2);
const WISHES: usize = 4096;

#[derive(Default)]
pub(crate) struct Accounts(Mutex<HashMap<String, Weak<Mutex<Budget>>>>);

/// Which of a feed's sources is to be read.
#[derive(Default)]
struct Choice {
    /// The sources are tried in turn from this one.
    from: usize,
    line: usize,
    is_open: bool,
    eager_at: Option<Uptime>,
}

/// One feed's place in the accounts of its sources.
pub(crate) struct Seat {
    id: ChannelId,
    pub terms: Terms,
    /// This node reads it all day, whichever source leads.
    pub is_own: bool,
    budgets: Vec<Arc<Mutex<Budget>>>,
    choice: Mutex<Choice>,
    channels: Weak<Channels>,
    /// Until when each member wants it.
    wishes: watch::Sender<BTreeMap<(Need, NodeId), Uptime>>,
}

/// Gives the connection back when it is dropped.
pub(in crate::ingest) struct Connection<'a> {
    seat: &'a Seat,
    pub line: usize,
    /// That of the channel, or of an errand.
    id: ChannelId,
}

impl Accounts {
    /// `accounts` has that of each source, and is not empty.
    pub(crate) fn seat(
        &self,
        accounts: &[Account],
        (is_on_demand, is_inherited): (bool, bool),
        id: ChannelId,
        channels: &Arc<Channels>,
    ) -> Seat {
        let (mut all, mut limits) = (self.0.lock(), BTreeMap::new());
        all.retain(|_, it| it.strong_count() > 0);
        let budget = |account: &Account| {
            let budget = all.get(&account.name).and_then(Weak::upgrade).unwrap_or_default();
            all.insert(account.name.clone(), Arc::downgrade(&budget));
            let stated = account.connections.or(budget.lock().stated);
            budget.lock().stated = stated;
            limits.insert(account.name.clone(), stated);
            budget
        };
        let budgets = accounts.iter().map(budget).collect();
        let terms = Terms {
            // Members see this, so it is too short to guess the user from.
            account: codec::digest(&limits.keys().next()) & 0xffff,
            connections: limits
                .values()
                .try_fold(0, |all, it| Some(it.as_ref()?.saturating_add(all))),
            is_on_demand,
        };
        let (choice, wishes) = Default::default();
        let is_own = !is_on_demand && !is_inherited && limits.values().all(Option::is_none);
        let seat =
            Seat { id, terms, is_own, budgets, choice, channels: Arc::downgrade(channels), wishes };
        seat.review();
        seat
    }
}

impl Seat {
    /// Tells the budget what the channel is needed for now, and returns that with the source to read. While none
    /// is read, it is the next one that costs others the least.
    fn review(&self) -> (Option<Need>, usize) {
        let need = |((need, _), until): (&(Need, NodeId), &Uptime)| match since(*until) {
            0 if uptime() < *until => Some(*need),
            idle_ms => (*need == Need::Viewer && idle_ms < LINGER_MS).then_some(Need::Lingering),
        };
        let need = self
            .wishes
            .borrow()
            .iter()
            .filter_map(need)
            .max()
            .max(self.is_own.then_some(Need::Always));
        let (mut choice, count, now) = (self.choice.lock(), self.budgets.len(), uptime());
        if let Some(need) = need.filter(|_| !choice.is_open) {
            let price =
                |line: usize| Some((self.budgets[line].lock().price(&self.id, need, now)?, line));
            let prices = (0..count).filter_map(|turn| price((choice.from + turn) % count));
            let line = prices.min_by_key(|(price, _)| *price).map_or(choice.line, |(_, line)| line);
            if line != choice.line {
                self.budgets[choice.line].lock().set_need(self.id, None, now);
                choice.line = line;
            }
        }
        self.budgets[choice.line].lock().set_need(self.id, need, now);
        (need, choice.line)
    }

    pub(crate) fn is_wanted(&self) -> bool {
        self.is_own || self.wishes.borrow().values().any(|until| uptime() < *until)
    }

    /// Returns once a viewer or a booking may be waiting for it.
    pub(super) async fn awaited(&self) {
        let is_awaited = |all: &BTreeMap<(Need, NodeId), Uptime>| {
            self.terms.is_on_demand
                || all.iter().any(|((need, _), until)| *need > Need::Always && uptime() < *until)
        };
        let _ = self.wishes.subscribe().wait_for(is_awaited).await;
    }

    /// Whether a player waits for its first picture, or has only just got it.
    pub(crate) fn is_eager(&self) -> bool {
        self.choice.lock().eager_at.is_some_and(|at| since(at) < HOLD_MS.into())
    }

    /// Who has the connections, if this channel is wanted and gets none.
    pub(crate) fn rivals(&self) -> Option<Vec<(Option<Arc<Channel>>, Need)>> {
        let all = self.budgets.iter().flat_map(|it| it.lock().entitled(uptime()));
        let entitled = BTreeMap::from_iter(all);
        let channels = self
            .channels
            .upgrade()
            .filter(|_| self.is_wanted() && !entitled.contains_key(&self.id))?;
        Some(entitled.into_iter().map(|(id, need)| (channels.get(&id), need)).collect())
    }

    pub(crate) fn wish(&self, Wish { node, need, hold_ms, is_eager }: Wish, via: NodeId) -> Tuning {
        if is_eager {
            self.choice.lock().eager_at = Some(uptime());
        }
        self.wishes.send_modify(|all| {
            all.retain(|_, until| since(*until) < LINGER_MS);
            if all.len() < WISHES || all.contains_key(&(need, node)) {
                all.insert((need, node), Uptime(uptime().0 + u64::from(hold_ms.min(HOLD_MS))));
            }
        });
        self.review();
        let name = |it: Arc<Channel>| {
            [node, via].iter().all(|node| it.gate.may_watch(node)).then(|| it.name.clone())
        };
        self.rivals().map_or(Tuning::On, |all| {
            Tuning::Busy(all.into_iter().map(|(it, need)| (it.and_then(name), need)).collect())
        })
    }

    pub(crate) fn forget_wishes(&self) {
        if !self.wishes.borrow().is_empty() {
            self.wishes.send_modify(BTreeMap::clear);
            self.review();
        }
    }

    /// Returns once the channel is needed, and one of its sources may be read. They are tried from one on.
    pub(super) async fn connect(&self, from: usize) -> Connection<'_> {
        let mut wishes = self.wishes.subscribe();
        self.choice.lock().from = from;
        loop {
            wishes.mark_unchanged();
            let is_needed = self.review().0.is_some();
            let taken = {
                let mut choice = self.choice.lock();
                choice.is_open =
                    is_needed && self.budgets[choice.line].lock().take(&self.id, uptime());
                choice.from = if is_needed { choice.from } else { 0 };
                choice.is_open.then_some(choice.line)
            };
            if let Some(line) = taken {
                return Connection { seat: self, line, id: self.id };
            }
            let _ = timeout(if is_needed { TICK } else { Duration::MAX }, wishes.changed()).await;
        }
    }

    /// A further connection to a source, if its account has one to spare. Any viewer or booking takes it away.
    pub(in crate::ingest) async fn errand(&self, line: usize) -> Option<Connection<'_>> {
        let (id, budget) = (ChannelId(rand::random()), self.budgets.get(line)?);
        budget.lock().price(&id, Need::Always, uptime())?;
        budget.lock().set_need(id, Some(Need::Always), uptime());
        let connection = Connection { seat: self, line, id };
        let taken = async {
            while !budget.lock().take(&id, uptime()) {
                sleep(TICK).await;
            }
        };
        timeout(ERRAND_PATIENCE, taken).await.ok().map(|()| connection)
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
                .or((!self.terms.is_on_demand && !self.is_own).then_some(Need::Always));
            let asked_at = tokio::time::Instant::now();
            if let Some(need) = need {
                channel::ask_to_tune(channel, need, HOLD_MS).await;
            }
            if let Some(over) = std::mem::replace(&mut last, need).filter(|it| Some(*it) != need) {
                channel::ask_to_tune(channel, over, 0).await;
            }
            let wait = match (need, start_ms) {
                (Some(_), _) => RENEWAL.saturating_sub(asked_at.elapsed()),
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
                for budget in &self.0.budgets {
                    budget.lock().set_need(self.0.id, None, uptime());
                }
            }
        }
        Vacating(self)
    }
}

impl Connection<'_> {
    fn budget(&self) -> parking_lot::MutexGuard<'_, Budget> {
        self.seat.budgets[self.line].lock()
    }

    /// Returns when it is no longer needed, or another channel is to have it.
    pub(in crate::ingest) async fn revoked(&self) {
        loop {
            self.seat.review();
            if !self.budget().is_entitled(&self.id, uptime()) {
                return;
            }
            sleep(TICK).await;
        }
    }

    /// Whenever the account is to show whether it has room, tries a second connection.
    pub(super) async fn bear_witness<F: Future<Output = bool>>(&self, flows: impl Fn() -> F) {
        loop {
            sleep(TICK).await;
            if self.budget().witness() == Some(self.id) {
                let has_room = flows().await;
                self.budget().note_witness(has_room, uptime());
            }
        }
    }

    pub(super) fn note_end(self, was_refused: bool) {
        self.budget().note_end(&self.id, was_refused, uptime());
    }
}

impl Drop for Connection<'_> {
    fn drop(&mut self) {
        if self.id == self.seat.id {
            self.seat.choice.lock().is_open = false;
        } else {
            self.budget().set_need(self.id, None, uptime());
        }
        self.budget().give_back(&self.id, uptime());
    }
}
