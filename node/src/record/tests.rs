use std::{sync::Arc, time::Duration};

use hindcast_proto::{
    basics::id::DhtKey,
    exchange::wire::{Answer, Request, ask},
    recording::keeper::Claim,
    records::{channel::Settings, ledger::Ledger},
};
use hindcast_storage::Role;
use parking_lot::Mutex;
use tokio::time::sleep;

use super::{Copier, Expiry, Puller, RepairProgress, Spares, slices::Slices};
use crate::{
    channel::Origin,
    keeping::Driver,
    net::fake::Deed,
    rig::{Rig, Video, give, until},
};

const SETTINGS: Settings = Settings {
    window_ms: 600_000,
    replicas: 2,
    slice_ms: 10_000,
    sharding: None,
    is_monitored: false,
};
const MINUTE: Duration = Duration::from_secs(60);

/// A recorder, and a segment in each of some slices. It has their headers.
async fn recorder(settings: Settings, ages_s: impl IntoIterator<Item = u64>) -> (Rig, Vec<Video>) {
    let (rig, mut videos) = (Rig::new(settings), Vec::new());
    rig.join(Role::Recorder).await;
    for ago_s in ages_s {
        videos.push(rig.recorded(ago_s, 10).await);
    }
    (rig, videos)
}

async fn store(rig: &Rig, videos: &[Video]) {
    for video in videos.chunks(1) {
        rig.room.put(&rig.channel, video, Origin::Copy).await.expect("there is room");
    }
}

fn key(rig: &Rig, (header, _): &Video) -> DhtKey {
    rig.channel.gate.key.slice_key(SETTINGS.slice_of(header.start_ms))
}

/// What a node answers that holds these, and says whether it keeps them.
fn hold(held: &[Video], keeping: bool, request: &Request) -> Deed {
    let Request::Holdings(ask::Holdings { units: span, .. }) = request else {
        return give(held, request);
    };
    let mut ledger = Ledger::new(SETTINGS);
    for (header, _) in held {
        ledger.insert(header.clone());
        ledger.hold(SETTINGS.slice_of(header.start_ms), header.hash);
    }
    let slices = ledger.slices(span.clone());
    let holdings = slices.map(|(unit, it)| Claim {
        unit,
        digest: it.held_digest,
        keeping,
        ..Claim::default()
    });
    Deed::Answer(Ok(Answer::Holdings((holdings.collect(), None))))
}

fn start_repair(rig: &Rig) {
    let driver = Arc::new(Driver::new(rig.net.clone()));
    let spares =
        Spares::new(rig.store.clone(), rig.channels.clone(), rig.room.clone(), driver.clone());
    let copier = Copier::new(rig.net.clone(), rig.room.clone(), spares.into());
    let progress = RepairProgress::new(rig.channels.clone(), rig.traffic.clone());
    let puller =
        Puller::new(rig.traffic.clone(), rig.fetcher.clone(), copier.into(), progress.into());
    rig.tasks.spawn(driver.run(Slices(rig.channel.clone(), Some(Arc::new(puller)))));
}

fn start_expiry(rig: &Rig) -> Arc<Expiry> {
    let expiry =
        Arc::new(Expiry::new(rig.tasks.clone(), rig.channels.clone(), rig.enrolment.clone()));
    rig.tasks.spawn(expiry.clone().run(rig.channel.clone()));
    expiry
}

fn set_window(rig: &Rig, window_ms: u64) {
    let mut state = rig.channel.state();
    let revised = state.descriptor().revise(&rig.key, Settings { window_ms, ..SETTINGS });
    assert!(state.revise(&revised.expect("the window is sound")));
}

#[tokio::test(start_paused = true)]
async fn repair_copies_the_slices_that_a_node_owns_and_announces_them() {
    let (rig, videos) =
        recorder(Settings { replicas: 1, ..SETTINGS }, (6..46).map(|it| it * 10)).await;
    let held = videos.clone();
    rig.enlist(rig.fake.connect(move |request| hold(&held, true, request)));
    let owns = |it: &Video| rig.channel.state().owns(SETTINGS.slice_of(it.0.start_ms));
    assert!(videos.iter().any(owns) && !videos.iter().all(owns));

    start_repair(&rig);
    until("its share", || videos.iter().filter(|it| owns(it)).all(|it| rig.holds(it))).await;
    sleep(MINUTE).await;
    for video in &videos {
        assert_eq!(rig.holds(video), owns(video));
        assert_eq!(rig.fake.provided.lock().contains(&key(&rig, video)), owns(video));
    }
}

#[tokio::test(start_paused = true)]
async fn a_leaver_drops_a_slice_only_once_its_owner_holds_it_and_keeps_it() {
    let (rig, videos) = recorder(Settings { replicas: 1, ..SETTINGS }, [60, 70]).await;
    store(&rig, &videos).await;
    let theirs = Arc::new(Mutex::new((Vec::new(), true)));
    let said = theirs.clone();
    rig.enlist(rig.fake.connect(move |request| {
        let (held, keeping) = &*said.lock();
        hold(held, *keeping, request)
    }));
    rig.join(Role::Leaving).await;
    start_repair(&rig);

    for not_enough in [(Vec::new(), true), (videos.clone(), false)] {
        *theirs.lock() = not_enough;
        sleep(MINUTE).await;
        assert!(videos.iter().all(|it| rig.holds(it)));
    }
    *theirs.lock() = (videos[..1].into(), true);
    until("the slice to be handed over", || !rig.holds(&videos[0])).await;
    sleep(MINUTE).await;
    assert!(rig.holds(&videos[1]) && !rig.fake.provided.lock().contains(&key(&rig, &videos[0])));
}

#[tokio::test(start_paused = true)]
async fn a_slice_is_deleted_and_withdrawn_once_the_window_has_passed_it() {
    let (rig, videos) = recorder(SETTINGS, [500, 100]).await;
    store(&rig, &videos).await;
    start_expiry(&rig);
    sleep(MINUTE).await;
    assert!(rig.holds(&videos[0]));
    sleep(MINUTE).await;
    assert_eq!(rig.channel.stored_slices(0..u64::MAX).len(), 1);
    assert!(rig.holds(&videos[1]) && !rig.fake.provided.lock().contains(&key(&rig, &videos[0])));
}

#[tokio::test(start_paused = true)]
async fn a_shorter_window_only_sets_video_aside_until_it_is_pruned() {
    let (rig, videos) = recorder(SETTINGS, [120, 180]).await;
    store(&rig, &videos).await;
    let (expiry, stored) = (start_expiry(&rig), rig.channel.stored_bytes());
    let playing = || rig.channel.state().timeline().starting(0..u64::MAX).count();
    set_window(&rig, 30_000);
    sleep(2 * MINUTE).await;
    assert_eq!((playing(), rig.channel.set_aside_bytes()), (0, stored));
    set_window(&rig, SETTINGS.window_ms);
    assert_eq!((playing(), rig.channel.set_aside_bytes()), (2, 0));

    set_window(&rig, 30_000);
    let pruned = expiry.prune(&rig.channel).await.expect("the disk works");
    assert_eq!((pruned.pruned_bytes, rig.channel.stored_bytes()), (stored, 0));
}

#[tokio::test(start_paused = true)]
async fn a_channel_that_nobody_plays_is_closed_after_ten_minutes() {
    let rig = Rig::new(SETTINGS);
    start_expiry(&rig);
    sleep(9 * MINUTE).await;
    assert!(!rig.channel.tasks.is_stopped());
    until("it to be closed", || rig.channel.tasks.is_stopped()).await;
}
