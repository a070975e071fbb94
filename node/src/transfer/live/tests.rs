use std::{sync::Arc, time::Duration};

use futures::{StreamExt, stream};
use hindcast_proto::records::header::Pulse;
use hindcast_proto::{
    basics::signed::SecretKey,
    exchange::{
        live::{Part, Writer},
        wire::{Answer, Denial},
    },
    records::channel::Settings,
};
use tokio::time::sleep;

use super::LiveTree;
use crate::{
    channel::{Channel, Upstream, note_played},
    net::{
        Prospect,
        fake::{Deed, Remote},
    },
    rig::{Rig, until},
    transfer::Usage,
};

/// A viewer whose player wants a channel that is on air.
fn viewer() -> (Rig, Arc<LiveTree>) {
    on_air(|channel| channel.live.want())
}

fn on_air(each_second: fn(&Channel)) -> (Rig, Arc<LiveTree>) {
    let rig = Rig::new(Settings::default());
    let usage = Usage::new(rig.folder.path(), rig.store.clone());
    let tree = Arc::new(LiveTree::new(
        rig.net.clone(),
        rig.traffic.clone(),
        rig.lanes.clone(),
        usage,
        rig.fetcher.clone(),
    ));
    let channel = rig.channel.clone();
    rig.tasks.spawn(async move {
        loop {
            channel.state().note_feed();
            each_second(&channel);
            sleep(Duration::from_secs(1)).await;
        }
    });
    rig.tasks.spawn(tree.clone().follow(rig.channel.clone()));
    (rig, tree)
}

/// Segments from the present on, each in one part.
fn parts(rig: &Rig, key: &SecretKey, count: u64) -> Vec<Part> {
    let (mut writer, now_ms) =
        (Writer::new(key.clone(), rig.channel.id, 1), rig.channel.state().time_ms());
    let videos = (0..count).map(|number| rig.sign(now_ms + 2000 * number, 10));
    videos.flat_map(|(header, bytes)| writer.close(&header, &bytes)).collect()
}

/// A member that sends some parts, one a second, and then falls silent.
fn member(rig: &Rig, hops: u8, parts: &[Part]) -> Arc<Remote> {
    let parts = parts.to_vec();
    rig.admit(rig.fake.connect(move |_| {
        let paced = stream::iter(parts.clone()).then(move |part| async move {
            sleep(Duration::from_secs(1)).await;
            Ok(Answer::Follow((hops, vec![part])))
        });
        Deed::Stream(paced.boxed())
    }))
}

fn has_come(rig: &Rig, part: &Part) -> bool {
    rig.channel.live.relay().log.end_ms() >= part.label.span.end
}

fn upstream(rig: &Rig) -> Upstream {
    rig.channel.live.relay().upstream
}

#[tokio::test(start_paused = true)]
async fn a_viewer_goes_where_a_full_source_sends_it_and_asks_once_for_all_parts() {
    let (rig, _) = viewer();
    let parts = parts(&rig, &rig.key, 10);
    let free = member(&rig, 1, &parts);
    let referral = Err(Denial::Elsewhere(vec![(free.node, Vec::new())]));
    let node = rig.fake.connect(move |_| Deed::Answer(referral.clone())).node;
    let now_ms = rig.channel.state().time_ms();
    rig.channel.state().hear_pulse(&Pulse { term: 1, node, now_ms, feeding: true, terms: None });
    until("the last part", || has_come(&rig, &parts[9])).await;
    assert_eq!((upstream(&rig), free.requests.lock().len()), (Upstream::At(2), 1));
    assert_eq!(rig.channel.state().timeline().starting(0..u64::MAX).count(), 10);
}

#[tokio::test(start_paused = true)]
async fn a_viewer_leaves_a_member_that_falls_silent() {
    let (rig, _) = viewer();
    let parts = parts(&rig, &rig.key, 8);
    let first = member(&rig, 1, &parts[..4]);
    until("the first parts", || has_come(&rig, &parts[3])).await;
    member(&rig, 4, &parts[4..]);
    until("the other parts", || has_come(&rig, &parts[7])).await;
    assert_eq!(
        (upstream(&rig), rig.net.peers().prospect(&first.id)),
        (Upstream::At(5), Prospect::Late)
    );
}

#[tokio::test(start_paused = true)]
async fn a_member_that_forges_a_part_is_banned_and_none_of_it_plays() {
    let (rig, _) = viewer();
    let forged = parts(&rig, &SecretKey::from_seed([9; 32]), 1);
    let forger = member(&rig, 1, &forged);
    until("the ban", || rig.net.peers().prospect(&forger.id) == Prospect::Down).await;
    assert!(!has_come(&rig, &forged[0]));
}

#[tokio::test(start_paused = true)]
async fn a_viewer_takes_three_followers_and_a_fourth_only_if_it_insists() {
    let (rig, tree) = viewer();
    let parts = parts(&rig, &rig.key, 10);
    member(&rig, 0, &parts);
    until("a part", || has_come(&rig, &parts[1])).await;
    let followers = [(); 4].map(|()| rig.fake.add(|_| Deed::Ignore));
    let ask = |number: usize, insist| {
        tree.answer(&rig.channel, followers[number].id, None, (false, insist))
    };
    for number in 0..3 {
        assert!(matches!(ask(number, false).await, Ok((1, _))));
    }
    assert!(matches!(ask(3, false).await, Err(Denial::Elsewhere(others)) if others.len() == 3));
    assert!(ask(3, true).await.is_ok());
}

#[tokio::test(start_paused = true)]
async fn parts_stop_within_seconds_of_a_stream_closing() {
    let (rig, _) = on_air(|_| {});
    let parts = parts(&rig, &rig.key, 30);
    member(&rig, 0, &parts);
    sleep(Duration::from_secs(1)).await;
    let stream = rig.channel.live.want_for_stream();
    until("some parts", || has_come(&rig, &parts[4])).await;
    drop(stream);
    sleep(Duration::from_secs(2)).await;
    assert_eq!(upstream(&rig), Upstream::Idle);
}

#[tokio::test(start_paused = true)]
async fn a_player_of_whole_segments_gets_parts_only_with_room_to_spare_or_at_the_edge() {
    let (rig, _) = on_air(|_| {});
    let (behind, newest) = (rig.recorded(8, 10).await.0, rig.recorded(2, 10).await.0);
    sleep(Duration::from_secs(1)).await;
    // What was played, the percentage of its length that it took to come, and whether parts follow.
    let steps =
        [(&behind, 80, false), (&newest, 80, true), (&behind, 120, false), (&behind, 30, true)];
    for (header, percent, is_played) in steps {
        let took = Duration::from_millis(u64::from(header.duration_ms) * percent / 100);
        note_played(&rig.channel, header, took);
        assert_eq!(rig.channel.live.is_played(), is_played, "{percent}");
    }
}
