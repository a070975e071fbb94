//! After a correction of the channel's time: signs misdated video again where it belongs. Any node
//! with the key does that, so the work outlives the one that made the correction.

use std::{collections::HashSet, sync::Arc, time::Duration};

use bytes::Bytes;
use derive_new::new;
use futures::{StreamExt, stream};
use hindcast_proto::{
    basics::{id::Hash, signed::Signed},
    media::{self, Left, Segment, TICKS_PER_MS},
    recording::correction::Joint,
    records::header::Header,
};
use tokio::time::Instant;

use crate::{
    base::tasks::blocking,
    channel::{self, Channel, Origin},
    membership::Room,
    transfer::Fetcher,
};

const PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
const REFRESH_PATIENCE: Duration = Duration::from_secs(1);
const NOTICE_PERIOD: Duration = Duration::from_secs(1);
const FETCHES_AT_ONCE: usize = 4;
const COMPARED_AT_ONCE: usize = 64;
const SHOWN_AT_ONCE: usize = 64;
/// Segments that are further apart than this have no frame in common.
const NEIGHBOUR_MS: u64 = 4000;

#[derive(new)]
pub(crate) struct Redater {
    room: Arc<Room>,
    fetcher: Arc<Fetcher>,
}

impl Redater {
    pub(super) async fn run(self: Arc<Self>, channel: Arc<Channel>) {
        let (mut pause, mut tried, mut alarm) = (PAUSE, HashSet::new(), channel.alarm());
        loop {
            let (pause_now, is_busy) =
                (std::mem::replace(&mut pause, PAUSE), channel.state().aside().has_misdated());
            alarm.wait(pause_now, is_busy.then_some(pause_now)).await;
            if !channel.state().aside().has_misdated() {
                tried.clear();
                continue;
            }
            let veiled = channel.state().veiled_landings(SHOWN_AT_ONCE);
            for slice_ms in veiled {
                channel.show_slice(slice_ms, true).await;
            }
            let [waiting, forgotten] = channel.state().review_misdated();
            if !forgotten.is_empty() {
                channel.forget_headers(0, forgotten).await;
            }
            let may_sign = channel.state().key().is_some();
            let moved = may_sign
                && (!waiting.is_empty() && self.move_all(&channel, waiting).await
                    || self.squeeze(&channel, &mut tried).await);
            if moved {
                channel.tell_of_change();
            } else {
                pause = LONGEST_PAUSE;
            }
        }
    }

    /// Newest first, as the live feed goes on from there. Returns whether any was moved.
    async fn move_all(
        self: &Arc<Self>,
        channel: &Arc<Channel>,
        waiting: Vec<Signed<Header>>,
    ) -> bool {
        // Another source may have recorded the same meanwhile.
        channel::refresh(channel, REFRESH_PATIENCE).await;
        let fetch = |old: Signed<Header>| async move {
            channel.state().destination(&old).ok()?;
            Some((self.fetcher.segment(channel, &old).await?, old))
        };
        let mut fetched =
            stream::iter(waiting.into_iter().rev()).map(fetch).buffered(FETCHES_AT_ONCE);
        let (mut noticed, mut moved) = (Instant::now(), false);
        while let Some(found) = fetched.next().await {
            let Some((bytes, old)) = found else { continue };
            let Ok(header) = channel.state().destination(&old) else { continue };
            if !self.sign_again(channel, old, header, bytes).await {
                break;
            }
            moved = true;
            if noticed.elapsed() > NOTICE_PERIOD {
                noticed = Instant::now();
                channel.tell_of_change();
            }
        }
        moved
    }

    /// Puts one segment whose time is taken where its frames are missing. `tried` has the segments
    /// that were compared already. Returns whether one was moved.
    async fn squeeze(
        self: &Arc<Self>,
        channel: &Arc<Channel>,
        tried: &mut HashSet<[Hash; 3]>,
    ) -> bool {
        let hashes = |it: &Joint| [it.earlier.hash, it.squeezed.hash, it.later.hash];
        let untried: Vec<(Signed<Header>, Joint)> = (channel.state().crowded())
            .flat_map(|(old, joints)| joints.into_iter().map(move |it| (old.clone(), it)))
            .filter(|(_, joint)| !tried.contains(&hashes(joint)))
            .take(COMPARED_AT_ONCE)
            .collect();
        let began = Instant::now();
        for (old, joint) in untried.into_iter().take_while(|_| began.elapsed() < LONGEST_PAUSE) {
            let three = [&*old, &joint.earlier, &joint.later];
            let [own, earlier, later] = three.map(|it| self.fetcher.segment(channel, it));
            let (Some(bytes), Some(earlier), Some(later)) = futures::join!(own, earlier, later)
            else {
                continue;
            };
            let own = bytes.clone();
            if !blocking(move || media::fills(&own, &earlier, &later)).await {
                tried.insert(hashes(&joint));
            } else if channel.state().joints(&old).contains(&joint) {
                return self.sign_again(channel, old, joint.squeezed, bytes).await;
            }
        }
        false
    }

    /// Stores a segment under a new header. Returns whether that is done.
    async fn sign_again(
        self: &Arc<Self>,
        channel: &Arc<Channel>,
        old: Signed<Header>,
        header: Header,
        bytes: Bytes,
    ) -> bool {
        let Some((header, bytes)) = self.without_repeats(channel, header, bytes).await else {
            channel.state().forget_misdated(&old);
            channel.forget_headers(0, vec![old]).await;
            return true;
        };
        let signed = channel.state().key().map(|key| key.sign(&channel.id, header));
        let Some(signed) = signed else { return false };
        let stored = self.room.put(channel, &[(signed, bytes)], Origin::Own).await;
        stored.map_err(|error| channel.complain(Err(error))).is_ok()
    }

    /// A segment without the frames that another source has signed beside it, unless that leaves none.
    async fn without_repeats(
        self: &Arc<Self>,
        channel: &Arc<Channel>,
        header: Header,
        bytes: Bytes,
    ) -> Option<(Header, Bytes)> {
        let [earlier, later] = {
            let (state, start_ms, end_ms) = (channel.state(), header.start_ms, header.end_ms());
            let near =
                state.timeline().overlapping(start_ms.saturating_sub(NEIGHBOUR_MS)..start_ms);
            let both =
                [near.last(), state.timeline().starting(end_ms..end_ms + NEIGHBOUR_MS).next()];
            both.map(|it| it.filter(|it| it.term != header.term).cloned())
        };
        if earlier.is_none() && later.is_none() {
            return Some((header, bytes));
        }
        let fetch = async |it: Option<Signed<Header>>| self.fetcher.segment(channel, &*it?).await;
        let (earlier, later) = futures::join!(fetch(earlier), fetch(later));
        blocking(move || {
            let whole = Segment::new(bytes, u64::from(header.duration_ms) * TICKS_PER_MS);
            match media::between(&whole, earlier.as_deref(), later.as_deref()) {
                Left::All => Some((header, whole.bytes)),
                Left::Part(Segment { bytes, hash, independent, .. }) => {
                    let (size, independent) =
                        (bytes.len() as u32, independent && header.independent);
                    Some((Header { hash, size, independent, ..header }, bytes))
                }
                Left::Nothing => None,
            }
        })
        .await
    }
}
