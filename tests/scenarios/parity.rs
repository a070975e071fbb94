//! Old video as shards, in place of copies.

use std::{collections::BTreeSet, fs, io::Read, os::unix::fs::FileExt, path::PathBuf};

use hindcast_tests::{
    cluster::{Node, files_named, list, pack_bytes, recorders, text},
    feed::{self, Sender},
    judge, now_s, wait_for, wait_until,
};
use rustix::process::Signal;

const QUICK: &str = "--grace 6s --settle 0s";

/// So many recorders of some old video, the source first.
fn cluster(count: usize, options: &str, node_options: &str) -> (PathBuf, Vec<Node>) {
    let (file, source) = (feed::long(120), Node::started(node_options));
    let link = source.import(
        &file,
        &format!("--at {} --window 3d --slice 1m {options}", (now_s() - 108_000) / 60 * 60),
    );
    let others = recorders(count - 1, &link, node_options);
    (file, [source].into_iter().chain(others).collect())
}

/// Waits until every slice has its shards on its owners, and there is nothing else.
#[track_caller]
pub(crate) fn wait_for_shards(nodes: &[Node], parity: &str) {
    let total: usize = parity.split('+').map(|it| it.parse::<usize>().unwrap()).sum();
    wait_until("shards alone", || {
        let slices = list(&nodes[0].json("slices news"));
        let is_done = |it: &serde_json::Value| {
            let holders =
                BTreeSet::from_iter(list(&it["shards"]).iter().map(|it| text(&it["holder"])));
            it["parity"] == parity
                && holders.len() == total
                && holders == list(&it["owners"]).iter().map(text).collect()
        };
        let packs: usize =
            nodes.iter().map(|it| files_named(&it.path("data/channels"), "pack").len()).sum();
        nodes[0].channel()["recorders"] == nodes.len()
            && slices.iter().all(is_done)
            && packs == total * slices.len()
    });
}

#[test]
fn old_video_takes_half_the_disk_plays_with_two_recorders_dead_and_is_repaired() {
    let (file, mut nodes) = cluster(8, "--parity 4+2", "--grace 6s --settle 20s");
    wait_for_shards(&nodes, "4+2");
    let bytes: u64 = nodes.iter().map(|it| pack_bytes(&it.path("data/channels"))).sum();
    let video: u64 =
        list(&nodes[0].json("slices news")).iter().map(|it| it["bytes"].as_u64().unwrap()).sum();
    assert!((150..156).contains(&(100 * bytes / video)), "{bytes} for {video}");
    wait_until("no warning", || nodes.iter().all(|it| it.warnings().is_empty()));
    assert!(nodes[1].run("slices news").ok().stdout.contains("a shard"));

    let first = list(&nodes[0].json("slices news")[0]["shards"]);
    nodes.retain(|node| first[..2].iter().all(|it| it["holder"] != *node.id));
    judge::assert_same(&file, Node::new("").replay(&nodes[0].through(&nodes[0].link())));
    wait_for_shards(&nodes, "4+2");

    nodes.iter_mut().for_each(Node::kill);
    fs::read_dir(nodes[0].path("data/channels"))
        .unwrap()
        .for_each(|it| fs::remove_dir_all(it.unwrap().path().join("index")).unwrap());
    nodes[..4].iter_mut().for_each(Node::start);
    wait_until("four to meet", || nodes[0].channel()["recorders"] == 4);
    judge::assert_same(&file, nodes[0].replay("news"));
}

#[test]
fn parity_waits_for_recorders_and_is_turned_on_changed_and_turned_off() {
    let (file, mut nodes) = cluster(3, "--replicas 2", QUICK);
    nodes[0].wait_until_settled(3);
    nodes[0].run("channel news --parity-after 1h").says(1, &["needs --parity"]);
    nodes[0].run("channel news --parity 4+0").says(2, &["K+M"]);
    nodes[0].json("channel news --parity 2+2");
    nodes[1].wait_for_warning("takes 4 recorders with room, and there are 3");
    nodes.extend(recorders(1, &nodes[0].link(), QUICK));
    wait_for_shards(&nodes, "2+2");
    nodes[0].json("channel news --parity 3+1");
    wait_for_shards(&nodes, "3+1");
    assert!(
        list(&nodes[0].json("slices news"))
            .iter()
            .all(|it| it["copies"] == 2 && it["is_short"] == false)
    );
    judge::assert_same(&file, nodes[2].replay("news"));

    nodes[0].json("channel news --parity off");
    nodes[0].wait_until_settled(4);
    wait_until("no shard", || nodes.iter().all(|it| it.channel()["shard_bytes"] == 0));
    judge::assert_same(&file, nodes[3].replay("news"));
}

#[test]
fn with_too_few_zones_video_stays_in_copies() {
    let (_, mut nodes) = cluster(2, "--parity 2+1", "--zone a");
    let link = nodes[0].link();
    nodes.extend(recorders(1, &link, "--zone b"));
    nodes[0].wait_for_warning("too few zones for parity 2+1");
    nodes[0].wait_until_settled(3);
    assert!(nodes.iter().all(|it| it.channel()["shard_bytes"] == 0));
    nodes.extend(recorders(1, &link, "--zone c"));
    wait_for_shards(&nodes, "2+1");
}

#[test]
fn a_wrong_shard_is_never_played_and_is_named_and_made_again() {
    let (file, nodes) = cluster(3, "--parity 2+1", "--scrub 5s");
    wait_for_shards(&nodes, "2+1");
    let packs = |node: &Node| files_named(&node.path("data/channels"), "pack");
    let spoil = |pack: PathBuf| {
        let mut file = fs::File::options().read(true).write(true).open(pack).unwrap();
        file.write_all_at(&[0xaa; 64], file.metadata().unwrap().len() - 5000).unwrap();
        let mut bytes = Vec::new();
        file.read_to_end(&mut bytes).unwrap();
        bytes
    };
    for node in &nodes {
        let spoilt = Vec::from_iter(packs(node).into_iter().map(spoil));
        judge::assert_same(&file, Node::new("").replay(&nodes[0].link()));
        // A shard is named before it is made again, and the next may go wrong only after that.
        wait_until("each to be made again", || {
            let now = Vec::from_iter(packs(node).into_iter().flat_map(fs::read));
            now.len() == spoilt.len() && now.iter().all(|it| !spoilt.contains(it))
        });
        assert!(node.warnings().matches("was found wrong").count() >= spoilt.len());
        wait_for_shards(&nodes, "2+1");
    }
}

#[test]
fn a_wrong_shard_is_rebuilt_with_one_whose_holder_answers_late() {
    let (file, nodes) = cluster(3, "--parity 2+1", "");
    wait_for_shards(&nodes, "2+1");
    let first = list(&nodes[0].json("slices news")[0]["shards"]);
    let holder = |at: usize| nodes.iter().find(|it| first[at]["holder"] == *it.id).unwrap();
    let pack = &files_named(&holder(0).path("data/channels"), "pack")[0];
    let pack = fs::File::options().write(true).open(pack).unwrap();
    pack.write_all_at(&[0xaa; 64], pack.metadata().unwrap().len() - 5000).unwrap();
    holder(2).signal(Signal::STOP);
    std::thread::scope(|scope| {
        let replay = scope.spawn(|| holder(0).replay("news"));
        holder(0).wait_for_warning("was found wrong");
        holder(2).signal(Signal::CONT);
        judge::assert_same(&file, replay.join().unwrap());
    });
}

#[test]
fn a_late_import_makes_new_shards_and_a_recorder_that_leaves_hands_its_own_on() {
    let (file, at_s, source) =
        (feed::long(30), (now_s() - 108_000) / 120 * 120, Node::started(QUICK));
    let link =
        source.import(&file, &format!("--at {} --window 3d --slice 2m --parity 2+1", at_s + 60));
    let mut nodes = recorders(3, &link, QUICK);
    nodes.insert(0, source);
    wait_for_shards(&nodes, "2+1");
    nodes[0].import(&feed::tv(6, ""), &format!("--at {at_s}"));
    wait_for_shards(&nodes, "2+1");
    let both = [feed::tv(6, ""), file].map(judge::video).concat();
    assert!(judge::video(Node::new("").replay(&link)) == both);
    // The last two are too few for shards, and take copies.
    while nodes.len() > 1 {
        nodes.pop().unwrap().json("leave news");
    }
    assert!(judge::video(nodes[0].replay("news")) == both);
}

#[test]
fn live_video_becomes_shards_as_it_ages_and_those_expire_with_the_window() {
    let (file, source) = (feed::long(20), Node::started(""));
    let (port, link) = source.publish("--slice 4s --parity 2+1 --parity-after 5s");
    let mut nodes = recorders(2, &link, "");
    nodes.insert(0, source);
    Sender::new(&file).send(&[port]);
    nodes[0].json("unpublish news");
    wait_for_shards(&nodes, "2+1");
    judge::assert_same(&file, nodes[1].replay("news"));
    assert_eq!(nodes[2].playlist().entries.len(), 10);
    nodes[0].json("channel news --window 5s");
    nodes[0].json("prune news");
    wait_until("all to go", || nodes.iter().all(|it| pack_bytes(&it.path("data")) == 0));
}

#[test]
fn a_recording_becomes_shards_stays_safe_and_plays_with_a_recorder_dead() {
    let (_, mut nodes) = cluster(4, "--parity 2+2", "");
    wait_for_shards(&nodes, "2+2");
    nodes[0].json(&format!(
        "record news --at {} --for 100s --title Kept",
        nodes[0].channel()["oldest_ms"].as_u64().unwrap() / 1000
    ));
    let item = wait_for("a recording", || {
        nodes[0].json("recordings")[0]["item"].as_str().map(String::from)
    });
    let frames = |node: &Node, item: &str| {
        node.json(&format!("vod get {item} -o kept.ts"));
        judge::video(node.path("kept.ts"))
    };
    // A shard's folder has a dash in its name, and the manifest is the one other.
    let is_coded = |node: &Node| {
        let packs = files_named(&node.path("data/items"), "pack");
        let copies = packs.iter().filter(|it| {
            !it.parent().unwrap().file_name().unwrap().to_string_lossy().contains('-')
        });
        copies.count() == 1 && packs.len() > 1
    };
    wait_until("shards alone, which are safe", || {
        nodes.iter().all(is_coded) && nodes[1].json("recordings")[0]["safe"] == true
    });
    wait_until("nothing to fetch", || {
        nodes.iter().all(|it| it.json(&format!("vod show {item}"))["backlog_bytes"] == 0)
    });
    let link = text(&nodes[0].json(&format!("vod show {item}"))["link"]);
    nodes.pop();
    let all = frames(&Node::new(""), &link);
    assert!(all.len() >= judge::video(feed::long(100)).len());
    assert_eq!(frames(&nodes[1], &item), all);
    wait_until("it to be no longer safe", || nodes[1].json("recordings")[0]["safe"] == false);
}
