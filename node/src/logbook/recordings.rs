//! Logs the text of a channel's recordings. As many recorders do that as the channel has copies.

use std::{sync::Arc, time::Duration};

use derive_new::new;
use hindcast_proto::{
    logbook::Transcriber,
    media::{TICKS_PER_MS, text::Trace},
    recording::bookings::Recording,
};
use hindcast_storage::{Mark, Part};
use tokio::sync::Semaphore;

use super::{Bookkeeper, drafts::SAMPLED, unit_of};
use crate::{
    base::{error::Result, tasks::blocking},
    channel::Channel,
    vod::{self, Item, Library},
};

/// Between looks while a recording is not here yet, and otherwise.
const PAUSES: [Duration; 2] = [Duration::from_secs(2), Duration::from_secs(60)];

#[derive(new)]
pub(crate) struct RecordingLogger {
    bookkeeper: Arc<Bookkeeper>,
    library: Arc<Library>,
    #[new(value = "Semaphore::new(1)")]
    turn: Semaphore,
}

/// Its times count from the item's start. `None` if it was not thorough, and has missed something.
async fn transcribe(item: &Arc<Item>, is_thorough: bool) -> Result<Option<Transcriber>> {
    let (mut transcriber, mut mute_for) = (Transcriber::default(), None);
    for (number, unit) in item.manifest.units().iter().enumerate() {
        let skipped = mute_for.filter(|_| !is_thorough && !unit.discontinuity);
        if let Some(count) = skipped.filter(|it| *it < SAMPLED) {
            mute_for = Some(count + 1);
            continue;
        }
        let video = vod::uncounted_unit(item, number, item.layout.layers()).await?;
        let (trace, start_ms) =
            (blocking(move || Trace::of(&video)).await, item.layout.start_ms(number));
        if trace.has_text() && skipped.is_some() {
            return Ok(None);
        }
        mute_for = (!trace.has_text()).then_some(0);
        transcriber.push(
            start_ms..start_ms + u64::from(unit.ticks) / TICKS_PER_MS,
            false,
            Some(&trace),
        );
    }
    Ok(Some(transcriber))
}

impl RecordingLogger {
    /// Returns whether that is done, or is for others to do.
    async fn log(&self, channel: &Channel, recording: &Recording) -> bool {
        let Some(id) = recording.result().filter(|it| it.failure.is_none()).map(|it| it.item())
        else {
            return true;
        };
        let is_own = {
            let state = channel.state();
            state
                .roster()
                .placement()
                .owners(recording.slot.number() >> 20, state.settings().replicas)
                .contains(&state.node())
        };
        let (book, is_tainted) =
            (&self.bookkeeper.book, || channel.purpose_of(&id).is_none_or(|it| it.is_tainted));
        if !is_own
            || is_tainted()
            || book.with_marks(&channel.id, Part::Recording, |it| it.contains_key(&unit_of(&id)))
        {
            return true;
        }
        let Some(item) = self.library.get(&id).filter(|it| it.is_counted()) else { return false };
        let _turn = self.turn.acquire().await;
        for is_thorough in [false, true] {
            match transcribe(&item, is_thorough).await {
                // The mark has its length, which places its lines in the channel's time.
                Ok(Some(it)) if !is_tainted() => {
                    let mark =
                        Mark { digest: item.layout.start_ms(item.layout.units()), erasures: 0 };
                    return book.put((&channel.id, Part::Recording, unit_of(&id)), mark, it.page());
                }
                Ok(_) => {}
                Err(_) => break,
            }
        }
        false
    }

    pub(crate) async fn run(self: Arc<Self>, channel: Arc<Channel>) {
        let (mut changes, mut pause) = (channel.watch_recordings(), PAUSES[0]);
        let _ = changes.wait_for(|all| !all.is_empty()).await;
        self.bookkeeper.loaded().await;
        loop {
            let (recordings, mut is_done) = (changes.borrow_and_update().clone(), true);
            for recording in recordings.iter().rev() {
                is_done &= self.log(&channel, recording).await;
            }
            let has_changed =
                tokio::time::timeout(if is_done { PAUSES[1] } else { pause }, changes.changed())
                    .await
                    .is_ok();
            pause = if is_done || has_changed { PAUSES[0] } else { (2 * pause).min(PAUSES[1]) };
        }
    }
}
