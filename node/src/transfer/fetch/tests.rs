use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use bytes::Bytes;
use hindcast_proto::{exchange::wire::Request, records::channel::Settings};
use tokio::time::{Instant, sleep, timeout};

use crate::{
    net::{
        Prospect,
        fake::{Deed, Remote},
    },
    rig::{Rig, Video, give},
};

/// A rig on a line that takes this long over 2 kB, and a segment of 940 kB that it lacks.
async fn viewer(packet_ms: u64) -> (Rig, Video) {
    let rig = Rig::new(Settings::default());
    *rig.fake.packet_time.lock().await = Duration::from_millis(packet_ms);
    let video = rig.recorded(600, 5000).await;
    (rig, video)
}

fn honest(video: &Video) -> impl Fn(&Request) -> Deed + use<> {
    let held = [video.clone()];
    move |request| give(&held, request)
}

fn owner(rig: &Rig, script: impl Fn(&Request) -> Deed + Send + Sync + 'static) -> Arc<Remote> {
    rig.enlist(rig.fake.connect(script))
}

async fn fetch(rig: &Rig, video: &Video) -> Option<Bytes> {
    rig.fetcher.segment(&rig.channel, &video.0).await
}

fn assert_came_once(rig: &Rig, video: &Video, percent: usize) {
    let carried = rig.fake.carried_bytes.load(Relaxed);
    assert!(carried * 100 < video.1.len() * percent, "{carried} bytes for {}", video.1.len());
}

#[tokio::test(start_paused = true)]
async fn three_holders_share_a_segment_and_no_byte_comes_twice() {
    let (rig, video) = viewer(4).await;
    let owners = [(); 3].map(|()| owner(&rig, honest(&video)));
    assert_eq!(fetch(&rig, &video).await.as_ref(), Some(&video.1));
    assert!(owners.iter().all(|it| !it.requests.lock().is_empty()));
    assert_came_once(&rig, &video, 102);
}

#[tokio::test(start_paused = true)]
async fn a_frozen_holder_costs_under_a_second_and_is_then_asked_last() {
    let ((rig, video), started) = (viewer(0).await, Instant::now());
    let [frozen, _] = [owner(&rig, |_| Deed::Ignore), owner(&rig, honest(&video))];
    assert_eq!(fetch(&rig, &video).await.as_ref(), Some(&video.1));
    assert!(started.elapsed() < Duration::from_secs(1));
    assert_eq!(rig.net.peers().prospect(&frozen.id), Prospect::Late);
}

#[tokio::test(start_paused = true)]
async fn a_holder_that_was_late_is_tried_with_one_block_and_then_shares_the_work_again() {
    for has_thawed in [false, true] {
        let (rig, video) = viewer(4).await;
        let answer = honest(&video);
        let late = owner(&rig, move |it| if has_thawed { answer(it) } else { Deed::Ignore });
        owner(&rig, honest(&video));
        rig.net.peers().mark_late(late.id);
        assert_eq!(fetch(&rig, &video).await.as_ref(), Some(&video.1));
        let requests = late.requests.lock().len();
        assert!(if has_thawed { requests > 3 } else { requests == 1 }, "{requests}");
        assert_came_once(&rig, &video, 103);
    }
}

#[tokio::test(start_paused = true)]
async fn a_transfer_that_moves_is_not_given_up_however_long_it_takes() {
    let ((rig, video), started) = (viewer(150).await, Instant::now());
    let slow = owner(&rig, honest(&video));
    assert_eq!(fetch(&rig, &video).await.as_ref(), Some(&video.1));
    assert!(started.elapsed() > Duration::from_secs(60));
    assert_eq!(rig.net.peers().prospect(&slow.id), Prospect::Connected);
    assert_came_once(&rig, &video, 103);
}

#[tokio::test(start_paused = true)]
async fn a_holder_that_lies_is_banned_and_the_others_make_up_for_it() {
    let (rig, video) = viewer(1).await;
    let forged = (video.0.clone(), Bytes::from(vec![0x47; video.1.len()]));
    let [liar, _] = [owner(&rig, honest(&forged)), owner(&rig, honest(&video))];
    assert_eq!(fetch(&rig, &video).await.as_ref(), Some(&video.1));
    assert_eq!(rig.net.peers().prospect(&liar.id), Prospect::Down);
}

#[tokio::test(start_paused = true)]
async fn the_bytes_of_a_fetch_that_is_dropped_stop_and_the_next_goes_on_from_there() {
    let (rig, video) = viewer(10).await;
    owner(&rig, honest(&video));
    assert!(timeout(Duration::from_secs(3), fetch(&rig, &video)).await.is_err());
    let carried = rig.fake.carried_bytes.load(Relaxed);
    sleep(Duration::from_secs(60)).await;
    assert!(rig.fake.carried_bytes.load(Relaxed) < carried + 20_000);
    assert_eq!(fetch(&rig, &video).await.as_ref(), Some(&video.1));
    assert_came_once(&rig, &video, 130);
}

#[tokio::test(start_paused = true)]
async fn the_dht_names_a_holder_when_the_owners_have_nothing() {
    let (rig, video) = viewer(0).await;
    owner(&rig, |request| give(&[], request));
    assert_eq!(fetch(&rig, &video).await, None);

    sleep(Duration::from_secs(10)).await;
    let key = rig.channel.gate.key.slice_key(Settings::default().slice_of(video.0.start_ms));
    rig.fake.providers.lock().insert(key, rig.fake.add(honest(&video)).id);
    assert_eq!(fetch(&rig, &video).await.as_ref(), Some(&video.1));
}
