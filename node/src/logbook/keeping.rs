//! Puts new pages on disk, and removes those whose video has gone.

use std::{sync::Arc, time::Duration};

use derive_new::new;
use hindcast_storage::{Error as StoreError, Logbook, Part, Sieve};
use parking_lot::Mutex;
use tokio::{sync::SetOnce, time::Instant};

use super::{erasures_digest, unit_of};
use crate::{
    base::{
        opening::Opening,
        tasks::{blocking, every},
    },
    channel::Channel,
    membership::Channels,
};

const TICK: Duration = Duration::from_secs(2);
/// Pages go to disk once none has come for the first of these, or else after the second. A crash loses only the work.
const COMMITS: [Duration; 2] = [Duration::from_secs(6), Duration::from_secs(300)];
const SWEEP: Duration = Duration::from_secs(60);

#[derive(new)]
pub(crate) struct Bookkeeper {
    pub(super) book: Arc<Logbook>,
    channels: Arc<Channels>,
    opening: Arc<Opening>,
    #[new(default)]
    loaded: SetOnce<()>,
    #[new(default)]
    problem: Mutex<Option<String>>,
}

impl Bookkeeper {
    pub(super) async fn loaded(&self) {
        self.loaded.wait().await;
    }

    pub(crate) fn warning(&self) -> Option<String> {
        self.problem
            .lock()
            .as_ref()
            .map(|why| format!("the log of what was on air cannot be written: {why}"))
    }

    pub(crate) async fn commit(&self) -> Result<(), StoreError> {
        let book = self.book.clone();
        let outcome = blocking(move || book.commit()).await;
        *self.problem.lock() = outcome.as_ref().err().map(ToString::to_string);
        outcome
    }

    /// Removes a channel's pages of video that has expired, and those from before an erasure that touches them.
    fn sweep(&self, channel: &Channel) {
        let takes = Vec::from_iter(
            channel
                .takes()
                .iter()
                .filter(|it| channel.purpose_of(it).is_some_and(|it| !it.is_tainted))
                .map(unit_of),
        );
        let state = channel.state();
        let has_erasures = state.rulings().erasures().next().is_some();
        for part in [Part::Text, Part::Signal, Part::Recording] {
            let (erased, others): (Vec<_>, Vec<_>) =
                self.book.with_marks(&channel.id, part, |marks| {
                    let fate = |(unit, mark): (&u64, &hindcast_storage::Mark)| match part {
                        Part::Recording => (!takes.contains(unit)).then_some((*unit, has_erasures)),
                        _ if mark.erasures != erasures_digest(&state, state.span_of(*unit)) => {
                            Some((*unit, true))
                        }
                        _ if state.plays(*unit) => {
                            state.ledger().tally(*unit).is_none().then_some((*unit, false))
                        }
                        _ => (*unit < state.kept_from_ms()).then_some((*unit, false)),
                    };
                    marks.iter().filter_map(fate).partition(|it| it.1)
                });
            for (units, is_erased) in
                [(erased, true), (others, false)].into_iter().filter(|it| !it.0.is_empty())
            {
                self.book.remove(
                    &channel.id,
                    part,
                    &Vec::from_iter(units.into_iter().map(|it| it.0)),
                    is_erased,
                );
            }
        }
    }

    /// Returns once no page of a channel has anything that is erased, in memory or on disk.
    pub(crate) async fn purge(&self, channel: &Channel) -> Result<(), StoreError> {
        self.loaded().await;
        self.sweep(channel);
        // A page that was replaced is still in the index's files.
        self.book.remove(&channel.id, Part::Text, &[], true);
        self.commit().await
    }

    pub(crate) async fn run(self: Arc<Self>) {
        let book = self.book.clone();
        if let Err(error) = blocking(move || book.load()).await {
            tracing::warn!("{error}");
        }
        let _ = self.loaded.set(());
        self.opening.all().await;
        for channel in self.channels.joined() {
            let (book, mut has_any, id) = (self.book.clone(), false, channel.id);
            let look = move || {
                let note = |_, page: &hindcast_proto::logbook::Page| {
                    has_any = !page.splices.is_empty();
                    !has_any
                };
                book.read((&id, Part::Text), (Sieve::Splices, |_| true), note).is_ok() && has_any
            };
            if blocking(look).await {
                channel.state().note_splices();
            }
        }
        let (mut tick, mut last) = (every(TICK), 0);
        let [mut changed_at, mut committed_at, mut swept_at] = [Instant::now(); 3];
        loop {
            tick.tick().await;
            if swept_at.elapsed() > SWEEP {
                swept_at = Instant::now();
                let channels = self.channels.memberships();
                self.book.keep_only(&Vec::from_iter(channels.iter().map(|it| it.id)));
                channels.iter().for_each(|it| self.sweep(it));
            }
            let Some((changes, is_due)) = self.book.backlog() else {
                committed_at = Instant::now();
                continue;
            };
            if std::mem::replace(&mut last, changes) != changes {
                changed_at = Instant::now();
            }
            let is_due =
                is_due || changed_at.elapsed() > COMMITS[0] || committed_at.elapsed() > COMMITS[1];
            if is_due && self.channels.policy.disk.fault().is_none() {
                if self.commit().await.is_err() {
                    tokio::time::sleep(COMMITS[0]).await;
                }
                committed_at = Instant::now();
            }
        }
    }
}
