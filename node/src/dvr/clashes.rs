//! Bookings that want more connections than their account has. Each node works that out alike.

use std::{collections::BTreeMap, ops::Range, sync::Arc, time::Duration};

use hindcast_proto::recording::budget;

use super::book::Desk;
use crate::{
    api,
    base::{clock::spell, tasks::every},
    channel::Channel,
};

const PERIOD: Duration = Duration::from_secs(2);
/// A broadcast that ended longer ago is in no booking's way.
const PAST_MS: u64 = 15 * 86_400_000;
/// So many of the next recordings are looked at for a list.
const NOTED: usize = 200;

impl Desk {
    /// The channels that have bookings, by their account and its limit.
    fn accounts(&self) -> BTreeMap<(u64, u16), Vec<Arc<Channel>>> {
        let mut all = BTreeMap::<_, Vec<_>>::new();
        for channel in self.channels.all().into_iter().filter(|it| !it.recordings().is_empty()) {
            let terms = channel.state().listing().terms;
            if let Some(account) = terms.and_then(|it| Some((it.account, it.connections?))) {
                all.entry(account).or_default().push(channel);
            }
        }
        all
    }

    /// Has each episode that would find no connection wait for a repeat that does.
    pub(super) fn take_repeats(&self) {
        for ((_, connections), channels) in self.accounts() {
            let (mut slots, mut wanted) = (Vec::new(), Vec::new());
            for channel in &channels {
                let from_ms = channel.state().now_ms().saturating_sub(PAST_MS);
                for recording in channel.recordings().iter() {
                    let spans = recording.choices();
                    if spans.last().is_some_and(|it| it.end > from_ms) {
                        slots.push(recording.slot);
                        wanted.push((channel.id, spans));
                    }
                }
            }
            let mut put_off = BTreeMap::<_, BTreeMap<_, _>>::new();
            let choices = budget::schedule(&wanted, connections);
            for ((slot, (id, spans)), choice) in slots.into_iter().zip(&wanted).zip(choices) {
                put_off
                    .entry(*id)
                    .or_default()
                    .extend((choice > 0).then(|| (slot, spans[choice].start)));
            }
            channels.iter().for_each(|it| it.put_off(put_off.remove(&it.id).unwrap_or_default()));
        }
    }

    /// Says when a span that is still to come would find all the connections of its account booked.
    pub(super) fn clash(
        &self,
        channel: &Channel,
        span: &Range<u64>,
        may_know: bool,
    ) -> Option<String> {
        let is_own = |(_, all): &(_, Vec<Arc<Channel>>)| all.iter().any(|it| it.id == channel.id);
        let (((_, connections), channels), mut others) =
            (self.accounts().into_iter().find(is_own)?, Vec::new());
        for other in channels.iter().filter(|it| it.id != channel.id) {
            let name = format!("`{}`", other.name);
            others.extend(
                other
                    .recordings()
                    .iter()
                    .filter_map(|it| Some((name.clone(), it.next()?.span.clone()))),
            );
        }
        let rest = span.start.max(channel.state().now_ms())..span.end;
        let (at_ms, names) = budget::clash(&rest, &others, connections)?;
        Some(format!(
            "it clashes at {} with the bookings of {}, which take all the connections of the account; one of them will lack what is on while they overlap",
            spell(at_ms),
            if may_know { names.join(", ") } else { "other channels".into() }
        ))
    }

    /// Adds to each recording that is still to come what it clashes with.
    pub(crate) fn note_clashes(&self, all: &mut [api::Recording]) {
        let open = all.iter_mut().filter(|it| matches!(&*it.state, "waiting" | "recording"));
        for it in open.take(NOTED) {
            let channel = it.channel_id.parse().ok().and_then(|id| self.channels.get(&id));
            let span = it.start_ms..it.end_ms;
            it.notices.extend(channel.and_then(|channel| self.clash(&channel, &span, true)));
        }
    }

    /// Follows the changes of diaries and guides.
    pub(crate) async fn run(self: Arc<Self>) {
        let (mut tick, mut last) = (every(PERIOD), Vec::new());
        loop {
            tick.tick().await;
            let plans = |(account, all): (_, Vec<Arc<Channel>>)| {
                all.into_iter().map(move |it| (it.id, account, it.recordings()))
            };
            let mut now = Vec::from_iter(self.accounts().into_iter().flat_map(plans));
            now.sort_by_key(|(id, ..)| *id);
            let is_same = |(old, new): (&(_, _, Arc<_>), &(_, _, _))| {
                old.1 == new.1 && Arc::ptr_eq(&old.2, &new.2)
            };
            if last.len() != now.len() || !last.iter().zip(&now).all(is_same) {
                self.take_repeats();
            }
            last = now;
        }
    }
}
