//! Moves old video into the bucket, and deletes the objects that no slice needs any more.

use std::{
    collections::{BTreeSet, HashMap},
    sync::Arc,
    time::Duration,
};

use derive_new::new;
use futures::{StreamExt, future::join_all, stream};
use hindcast_proto::{
    basics::{codec, id::ChannelId},
    recording::keeper::{Stowing, Unit},
};
use hindcast_storage::{Error as StoreError, Priority, Store, Video};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};

use super::{
    listing,
    stores::{Folder, Owner, Stores},
};
use crate::{
    api,
    base::{
        bucket::Bucket,
        clock::{system_ms, uptime},
        tasks::blocking,
    },
    channel::Policy,
    keeping,
    net::Net,
};

/// The least and the most between passes that have nothing to do. Looking takes no more than a part of the time.
const PAUSES: [Duration; 2] = [Duration::from_secs(2), Duration::from_secs(15)];
const IDLE_PARTS: u32 = 200;
/// A pass uploads for so long, and then deletes and lists again.
const PASS: Duration = Duration::from_secs(30);
/// The bucket is listed in place of a scrub, as reading it all would be paid for.
const LISTING: Duration = Duration::from_secs(86_400);
/// Where nothing changes, the other owners are asked again after this long, or soon if one's answer is awaited.
const SURVEY_LIVES: [Duration; 2] = [Duration::from_secs(3600), Duration::from_secs(10)];

#[derive(new)]
pub(crate) struct Stower {
    net: Net,
    store: Arc<Store>,
    stores: Arc<Stores>,
    policy: Arc<Policy>,
    scrub_period: Duration,
    /// What the last listing found wrong.
    #[new(default)]
    finding: Mutex<Option<String>>,
}

/// For each folder: a digest of what its last decisions rested on, and until when they stand.
type Decided = HashMap<ChannelId, (u64, Instant)>;

impl Stower {
    fn stowed_bytes(&self) -> (u64, usize) {
        let all =
            Vec::from_iter(self.stores.all().iter().flat_map(|it| it.store.stowed().into_values()));
        (all.iter().map(|it| it.1).sum(), all.len())
    }

    /// With the warning that goes with it.
    pub(crate) fn report(&self) -> (Option<api::Bucket>, Option<String>) {
        let (stored_bytes, objects) = self.stowed_bytes();
        let Some(bucket) = &self.policy.bucket else {
            let warning = format!(
                "{objects} slices are in a bucket, and cannot be played from here; start the node with its --s3"
            );
            return (None, (objects > 0).then_some(warning));
        };
        let (url, problem) = (bucket.url.clone(), bucket.fault());
        let warning = match &problem {
            Some(why) => Some(format!(
                "the bucket {url} fails, so video stays on disk, and what is there may not play from this node: {why}"
            )),
            None => self.finding.lock().as_ref().map(|it| format!("in the bucket {url}, {it}")),
        };
        let (after_ms, requests_per_day) = (bucket.after.as_millis() as u64, bucket.requests());
        (
            Some(api::Bucket { url, after_ms, stored_bytes, objects, requests_per_day, problem }),
            warning,
        )
    }

    pub(crate) async fn run(self: Arc<Self>) {
        let Some(bucket) = self.policy.bucket.clone() else { return };
        *self.finding.lock() =
            Some("the objects are being listed, so some video may not play yet".into())
                .filter(|_| self.stowed_bytes().1 == 0);
        let (mut listed, mut decided, mut failed_reads, mut rest) =
            (None, Decided::new(), 0, PAUSES[0]);
        loop {
            let began = Instant::now();
            self.tell_keepers(&bucket);
            // A disk that goes takes the inventories of its objects along.
            let disks = self.store.disks().warnings().len();
            if !bucket.is_working()
                || listed.is_none_or(|(at, old): (Instant, _)| {
                    old != disks || at.elapsed() > LISTING.min(self.scrub_period)
                })
            {
                listed = listing::reconcile(&bucket, &self.store, &self.stores).await.ok().map(
                    |finding| {
                        finding
                            .iter()
                            .for_each(|it| tracing::warn!("in the bucket {}, {it}", bucket.url));
                        *self.finding.lock() = finding;
                        (Instant::now(), disks)
                    },
                );
                self.tell_keepers(&bucket);
            }
            let mut has_moved = false;
            if listed.is_some() {
                // An item forgets the pieces that the bucket has failed to give.
                if std::mem::replace(&mut failed_reads, bucket.failed_reads()) != failed_reads {
                    for folder in self.stores.items() {
                        join_all(folder.store.stowed().into_keys().map(|it| folder.resync(it)))
                            .await;
                    }
                }
                self.sweep(&bucket).await;
                for folder in self.stores.all() {
                    if began.elapsed() < PASS || !has_moved {
                        has_moved |= self.attend(&bucket, &folder, &mut decided).await;
                    }
                }
            }
            rest = match bucket.fault() {
                Some(_) => (2 * rest).min(PAUSES[1]),
                None if has_moved => PAUSES[0] / 20,
                None => (began.elapsed() * IDLE_PARTS).clamp(
                    PAUSES[0],
                    if listed.is_some_and(|it| it.0 > began) { PAUSES[0] } else { PAUSES[1] },
                ),
            };
            sleep(rest.min(PAUSES[0])).await;
            if timeout(rest.saturating_sub(PAUSES[0]), bucket.doubted.notified()).await.is_ok() {
                listed = None;
            }
        }
    }

    fn tell_keepers(&self, bucket: &Bucket) {
        for folder in self.stores.all() {
            let units = folder.store.stowed().into_keys().collect();
            folder.with_keeper(|it| it.set_bucket(bucket.id, bucket.is_working(), units));
        }
    }

    async fn sweep(&self, bucket: &Bucket) {
        for object in self.store.litter() {
            if bucket.delete(&object).await.is_err() {
                return;
            }
            self.store.set_litter(object, false);
        }
    }

    /// The units that are in the bucket, or are old enough and ready for it.
    fn candidates(bucket: &Bucket, folder: &Folder, stowed: &BTreeSet<u64>) -> Vec<Unit> {
        let after_ms = bucket.after.as_millis() as u64;
        let mut units = match &folder.owner {
            Owner::Channel(channel) => {
                let mut state = channel.state();
                let before_ms = state.slice_of(state.time_ms().saturating_sub(after_ms));
                let mut units = state.held_units(0..u64::MAX);
                units.retain(|it| {
                    stowed.contains(&it.number)
                        || it.number < before_ms && state.ledger().resting(it.number).is_some()
                });
                units.retain(|it| stowed.contains(&it.number) || state.keeper_mut().keeps_copy(it));
                units
            }
            Owner::Item(item) => item.units_before(if stowed.is_empty() {
                system_ms().saturating_sub(after_ms)
            } else {
                u64::MAX
            }),
            Owner::None => Vec::new(),
        };
        units.retain(|it| it.is_whole() || stowed.contains(&it.number));
        units
    }

    /// Returns whether anything has moved.
    async fn attend(&self, bucket: &Bucket, folder: &Folder, decided: &mut Decided) -> bool {
        let stowed = folder.store.stowed();
        let units = Self::candidates(bucket, folder, &stowed.keys().copied().collect());
        let Some((first, last)) = units.first().zip(units.last()) else {
            decided.remove(&folder.id);
            return false;
        };
        // What has gained video since it went there comes back, and goes again as a whole.
        let is_mixed = |key: &u64| {
            stowed
                .get(key)
                .zip(folder.store.stowed_bytes(*key))
                .is_some_and(|(all, there)| there.1 < all.1)
        };
        let mixed = BTreeSet::from_iter(stowed.keys().copied().filter(is_mixed));
        let roster = folder.with_keeper(|it| it.roster().digest());
        let digest = codec::digest(&(
            roster,
            &mixed,
            Vec::from_iter(
                units.iter().map(|it| (it.number, it.held, stowed.get(&it.number).map(|it| it.1))),
            ),
        ));
        if decided
            .get(&folder.id)
            .is_some_and(|(old, until)| *old == digest && Instant::now() < *until)
        {
            return false;
        }
        let (gate, offer) = match &folder.owner {
            Owner::Channel(channel) => (&channel.gate, None),
            Owner::Item(item) => (&item.gate, item.offer()),
            Owner::None => return false,
        };
        // After a start, a node would take itself for the only owner.
        let owners = folder.with_keeper(|keeper| {
            let owners = units
                .iter()
                .flat_map(|it| keeper.owners(it.number).to_vec())
                .collect::<BTreeSet<_>>();
            keeper.knows_roster(uptime()).then_some(owners)
        });
        let Some(owners) = owners.flatten() else { return false };
        let ask = async |node| {
            Some((
                node,
                keeping::claims(
                    &self.net,
                    gate,
                    node,
                    (first.number..last.number + 1, offer.clone()),
                )
                .await?
                .0,
            ))
        };
        let answers = join_all(owners.into_iter().filter(|it| *it != self.net.node).map(&ask))
            .await
            .into_iter()
            .flatten()
            .collect();

        let (end, mut has_moved, mut is_open) = (Instant::now() + PASS, false, false);
        for unit in &units {
            let key = unit.number;
            let done = match (
                folder.with_keeper(|it| it.stowing(unit, &answers)),
                stowed.contains_key(&key),
            ) {
                (Some(Stowing::Bucket), false) => self.upload(bucket, folder, key).await,
                (stowing, true) if mixed.contains(&key) || stowing == Some(Stowing::Disk) => {
                    self.recall(folder, key).await
                }
                (stowing, is_stowed) => {
                    is_open |= stowing == Some(Stowing::Open) && !is_stowed;
                    continue;
                }
            };
            match done {
                Ok(true) => has_moved = true,
                Ok(false) => is_open = true,
                Err(error @ StoreError::Damaged(..)) => folder.fault(key, error).await,
                Err(error) => {
                    tracing::warn!("video cannot be moved to or from the bucket: {error}");
                    is_open = true;
                }
            }
            if bucket.fault().is_some() || Instant::now() > end {
                return has_moved;
            }
        }
        decided.insert(folder.id, (digest, Instant::now() + SURVEY_LIVES[usize::from(is_open)]));
        has_moved
    }

    async fn upload(&self, bucket: &Bucket, folder: &Folder, key: u64) -> Result<bool, StoreError> {
        let (store, pieces) = (folder.store.clone(), folder.pieces(key));
        let manifest = if let Owner::Item(item) = &folder.owner {
            Some(codec::encode(&item.manifest))
        } else {
            None
        };
        let begin = move || {
            manifest
                .iter()
                .try_for_each(|it| store.save_manifest(it))
                .and_then(|()| store.begin_upload(key, pieces.as_deref()))
        };
        let Some(upload) = blocking(begin).await? else { return Ok(false) };
        let (object, state) = (upload.object, Arc::new(Mutex::new((Some(upload), Ok(())))));
        let next = |()| {
            let (store, state) = (folder.store.clone(), state.clone());
            blocking(move || {
                let (upload, outcome) = &mut *state.lock();
                match store.upload_on(upload.as_mut()?).map_err(|error| *outcome = Err(error)) {
                    Ok(parts) => {
                        parts.first().map(|_| (Vec::from_iter(parts.iter().cloned().map(Some)), ()))
                    }
                    Err(()) => Some((vec![None], ())),
                }
            })
        };
        let is_there = bucket
            .put(&object, stream::unfold((), next).flat_map(stream::iter))
            .await
            .is_ok_and(|it| it);
        let ((upload, read), store) =
            (std::mem::replace(&mut *state.lock(), (None, Ok(()))), folder.store.clone());
        let finish =
            move || upload.filter(|_| is_there).map_or(Ok(false), |it| store.finish_upload(it));
        let outcome = read.and(blocking(finish).await);
        // After an error, a folder may name the object. The next listing then takes it up.
        if !is_there || matches!(outcome, Ok(false)) {
            self.store.set_litter(object, true);
        }
        outcome
    }

    /// Brings a slice's video back to a disk.
    async fn recall(&self, folder: &Folder, key: u64) -> Result<bool, StoreError> {
        let (store, mut outcome) = (folder.store.clone(), Ok(()));
        for hash in blocking(move || store.stowed_segments(key)).await? {
            let store = folder.store.clone();
            outcome = match self.policy.read(&store, key, hash).await {
                Ok(Some(video)) => {
                    blocking(move || {
                        store.put_all(
                            key,
                            vec![Video::piece(hash, video).sealed_if(true)],
                            Priority::Copy,
                        )
                    })
                    .await
                }
                other => other.map(drop),
            };
            if outcome.is_err() {
                break;
            }
        }
        folder.resync(key).await;
        outcome.map(|()| folder.store.stowed_bytes(key).is_none())
    }
}
