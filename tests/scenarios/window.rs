//! The window: spread over nodes, kept across restarts, and expired.

use hindcast_tests::{
    cluster::{self, Node, list, recorders},
    feed::{self, Sender},
    judge, now_s, wait_until,
};

#[test]
fn two_hours_spread_over_five_nodes_and_outlive_their_source() {
    let (file, mut source, start_s) = (feed::long(7200), Node::started(""), now_s() - 7300);
    let others = recorders(4, &source.import(&file, &format!("--at {start_s} --window 3h")), "");
    source.wait_until_settled(5);
    let holders = others[0].holders();
    assert!(holders.len() >= 240 && holders.iter().all(|holders| holders.len() == 3));
    for node in others.iter().chain([&source]) {
        assert!(holders.iter().any(|holders| !holders.contains(&node.id)));
    }

    let link = source.link();
    source.kill();
    let newcomer = Node::started("");
    judge::assert_same(&file, newcomer.replay(&link));
    let frames = judge::video(&file);
    for offset_s in [0, 1, 59, 2700, 3601, 7195] {
        newcomer.json(&format!("replay {link} --at {} --for 4s -o part.ts", start_s + offset_s));
        let shown_s =
            judge::position(&judge::video(newcomer.path("part.ts")), &frames).unwrap() as u64 / 2;
        assert!(
            shown_s <= offset_s && offset_s < shown_s + 2,
            "asked for {offset_s} s, got {shown_s} s"
        );
    }
}

#[test]
fn a_restarted_node_has_its_identity_channels_slices_peers_and_feed() {
    let (file, mut source) = (feed::tv(6, ""), Node::started(""));
    let (port, link) = source.publish("--slice 2s");
    let mut recorder = recorders(1, &link, "").remove(0);
    Sender::new(&file).at_speed(4.0).send(&[port]);
    wait_until("all of the feed", || recorder.recorded_ms() > 5900);
    recorder.wait_until_settled(2);
    let describe = |node: &Node| {
        (
            node.id.clone(),
            node.channel()["id"].clone(),
            node.count("stored_bytes"),
            node.recorded_ms(),
        )
    };
    let (before, numbered) = ([describe(&source), describe(&recorder)], source.playlist());

    source.kill();
    recorder.stop();
    // On a new address, so that only its memory of the source can bring the two together.
    recorder.address = cluster::free_address();
    recorder.start();
    judge::assert_same(&file, recorder.replay("news"));
    source.start();
    assert_eq!([describe(&source), describe(&recorder)], before);

    Sender::new(&file).at_speed(4.0).send(&[port]);
    let twice = [judge::video(&file), judge::video(&file)].concat();
    wait_until("the feed to be recorded again", || judge::video(recorder.replay("news")) == twice);
    let after = recorder.playlist();
    assert!(after.entries.starts_with(&numbered.entries) && after.breaks() == 1, "{after:?}");
}

#[test]
fn imports_fill_the_past_in_any_order_and_never_overwrite() {
    let (node, now_s) = (Node::started(""), now_s());
    let files = [feed::tv(6, ""), feed::tv(6, "-vf hflip"), feed::tv(6, "-vf vflip")];
    node.import(&files[1], &format!("--at {}", now_s - 200));
    let newest = node.playlist().entries;
    node.import(&files[0], &format!("--at {}", now_s - 300));
    assert!(node.playlist().entries.ends_with(&newest));
    node.import(&files[2], &format!("--at {}", now_s - 100));
    node.run(&format!("import news {} --at {}", files[0].display(), now_s - 203))
        .says(1, &["overlap"]);
    assert_eq!(judge::video(node.replay("news")), files.map(judge::video).concat());
    assert!(list(&node.channel()["warnings"]).is_empty());
}
