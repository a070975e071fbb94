//! Several sources of one channel.

use std::{fs, net::SocketAddr};

use hindcast_tests::{
    Process,
    cluster::{Node, recorders},
    feed::{self, Sender},
    judge,
    namespaces::Lan,
    wait_until,
};

/// Makes a node another source of a leader's channel, and returns where to send its feed.
fn stand_by(standby: &Node, leader: &Node) -> SocketAddr {
    let key = standby.path("news.key");
    leader.json(&format!("key export news -o {}", key.display()));
    standby.publish("--key news.key").0
}

fn wait_for_state(node: &Node, state: &str) {
    wait_until(state, || node.channel()["feed"]["state"] == state);
}

/// Sends 24 s to two sources, and has `fail` do something to the leader in mid-segment. It
/// returns where the feed goes from then on.
fn survives(fail: impl FnOnce(&mut Node, [SocketAddr; 2]) -> Vec<SocketAddr>) {
    let (file, mut leader, standby) = (feed::tv(24, ""), Node::started(""), Node::started(""));
    let (port, link) = leader.publish("--slice 4s");
    let (ports, recorder) =
        ([port, stand_by(&standby, &leader)], recorders(1, &link, "").remove(0));
    let sender = Sender::new(&file);
    sender.send_part(0.0..9.0, &ports);
    let mut follow = recorder.command("replay news --at start -o -");
    let _follower =
        Process::spawn(follow.stdout(fs::File::create(recorder.path("live.ts")).unwrap()));
    sender.send_part(9.0..99.0, &fail(&mut leader, ports));
    wait_until("all of the feed", || recorder.recorded_ms() > 23_900);
    judge::assert_same(&file, recorder.replay("news"));
    // Live parts repeat the tables at other places than whole segments do.
    let tracks = |name: &str| {
        let is_track =
            |packet: &&[u8]| ![[0, 0], [0x10, 0]].contains(&[packet[1] & 0x1f, packet[2]]);
        fs::read(recorder.path(name))
            .unwrap()
            .chunks_exact(188)
            .filter(is_track)
            .collect::<Vec<_>>()
            .concat()
    };
    wait_until("a live viewer to get the same", || tracks("live.ts") == tracks("replay.ts"));
    assert_eq!(recorder.playlist().breaks(), 0);
    assert!(standby.log().contains("taking the lead at the segment where the last leader stopped"));
}

#[test]
fn a_standby_takes_over_from_a_killed_leader_with_no_frame_lost_or_doubled() {
    survives(|leader, ports| {
        leader.kill();
        ports.into()
    });
}

#[test]
fn a_standby_takes_over_from_a_leader_that_is_told_to_stop() {
    survives(|leader, ports| {
        leader.signal(rustix::process::Signal::TERM);
        ports.into()
    });
}

#[test]
fn a_standby_takes_over_from_a_leader_that_lost_its_feed() {
    survives(|_, ports| ports[1..].into());
}

#[test]
fn a_standby_whose_feed_began_in_the_leaders_last_segment_doubles_no_frame() {
    let (file, mut leader, standby) = (feed::tv(20, "-g 25"), Node::started(""), Node::started(""));
    let (port, _) = leader.publish("");
    let (ports, sender) = ([port, stand_by(&standby, &leader)], Sender::new(&file));
    // Segments start at the odd seconds, so the standby's first is half of one.
    sender.send_part(0.0..9.5, &ports[..1]);
    sender.send_part(9.5..11.5, &ports);
    wait_until("the leader's last segment", || standby.recorded_ms() > 10_900);
    standby.wait_until_settled(2);
    leader.kill();
    sender.send_part(11.5..99.0, &ports);
    let all = judge::video(&file);
    wait_until("all of the feed", || standby.pictures().last() == all.last());
    assert_eq!(standby.pictures(), all);
}

#[test]
fn a_standby_with_another_feed_takes_over_with_a_discontinuity() {
    let (mut leader, standby) = (Node::started(""), Node::started(""));
    let (port, _) = leader.publish("");
    let (other_port, other) = (stand_by(&standby, &leader), feed::tv(24, "-vf hflip"));
    std::thread::scope(|scope| {
        scope.spawn(|| Sender::new(&feed::tv(24, "")).send(&[port]));
        wait_for_state(&leader, "recording");
        scope.spawn(|| Sender::new(&other).send(&[other_port]));
        wait_until("a few segments", || standby.recorded_ms() > 5000);
        standby.wait_until_settled(2);
        leader.kill();
    });
    let last = judge::video(&other).pop();
    wait_until("the standby's feed to its end", || {
        standby.run("replay news --at start -o all.ts");
        judge::video(standby.path("all.ts")).pop() == last
    });
    assert_eq!(standby.playlist().breaks(), 1);
    assert!(standby.log().contains("taking the lead with a discontinuity"));
}

#[test]
fn two_leaders_in_a_partition_settle_on_one_timeline() {
    let Some(mut lan) = Lan::new("two leaders in a partition") else { return };
    let [leader, standby, near, far] = [(); 4].map(|()| lan.started("--grace 6s"));
    let (port, link) = leader.publish("--slice 4s --replicas 2");
    let (ports, file) = ([port, stand_by(&standby, &leader)], feed::tv(50, ""));
    [&near, &far].iter().for_each(|node| drop(node.json(&format!("join {link}"))));
    std::thread::scope(|scope| {
        scope.spawn(|| Lan::within(&near, || Sender::new(&file).send(&ports)));
        wait_until("a few segments", || far.recorded_ms() > 5000);
        Lan::partition(&[&leader, &near], &[&standby, &far]);
        wait_for_state(&standby, "recording");
        wait_until("each side to go on alone", || {
            [&near, &far].iter().all(|node| node.channel()["recorders"] == 2)
        });
        lan.heal();
    });
    let nodes = [&leader, &standby, &near, &far];
    wait_until("one timeline", || {
        let playlists = nodes.map(|node| Lan::within(node, || node.playlist()));
        near.recorded_ms() > 49_900 && playlists.iter().all(|it| *it == playlists[0])
    });
    near.wait_until_settled(4);
    judge::assert_same(&file, near.replay("news"));
    leader.wait_for_log("another source leads");
}

#[test]
fn a_source_that_lost_its_disk_carries_on_the_sequence_from_its_key() {
    let (file, mut source) = (feed::tv(6, ""), Node::started(""));
    let (port, link) = source.publish("");
    let recorder = recorders(1, &link, "").remove(0);
    source.json("key export news -o news.key");
    Sender::new(&file).at_speed(4.0).send(&[port]);
    wait_until("all of the feed", || recorder.recorded_ms() > 5900);
    recorder.wait_until_settled(2);
    let before = recorder.playlist();

    source.kill();
    fs::remove_dir_all(source.path("data")).unwrap();
    source.start();
    source.publish("--key news.key");
    Sender::new(&file).send(&[port]);
    let twice = [judge::video(&file), judge::video(&file)].concat();
    wait_until("the second run", || judge::video(recorder.replay("news")) == twice);
    assert!(recorder.playlist().entries.starts_with(&before.entries));
}

#[test]
fn a_source_that_cannot_know_its_sequence_is_noticed() {
    let (file, source, clone) = (feed::tv(6, ""), Node::started(""), Node::started(""));
    source.import(&file, "--ago 5m");
    source.json(&format!("key export news -o {}", clone.path("news.key").display()));
    let mut source = source;
    source.stop();
    clone.import(&file, "--ago 1m --key news.key");
    source.start();
    wait_until("the warning", || {
        source.channel()["warnings"].to_string().contains("used the same segment numbers")
    });
    assert_eq!(judge::video(source.replay("news")).len(), 300);
}
