//! Video on several disks, which come, go, hang and are emptied. Canonical packs are here too.

use std::{collections::BTreeSet, fs};

use hindcast_tests::{
    cluster::{Node, files_named, list, pack_bytes, recorders, text},
    faults::{Fault, Faults},
    feed::{self, Sender},
    judge, wait_until,
};
use rustix::process::Signal;

const THREE: &str = "--disk a --disk b --disk c";

fn state(node: &Node, disk: &str) -> String {
    let disks = list(&node.json("disks"));
    disks
        .iter()
        .find(|it| node.path(disk) == text(&it["path"]))
        .map_or("unknown".into(), |it| text(&it["state"]))
}

fn has_all(node: &Node) -> bool {
    node.holders().iter().all(|it| it.contains(&node.id))
}

#[test]
fn every_holder_of_an_old_slice_has_the_same_pack_in_whatever_order_its_video_came() {
    let (source, at_s) = (Node::started(""), (hindcast_tests::now_s() - 20_000) / 120 * 120);
    let (early, file) = (feed::tv(6, ""), feed::long(30));
    let link = source.import(&file, &format!("--at {} --slice 2m --window 1d", at_s + 60));
    let mut nodes = recorders(1, &link, "--payloads files");
    nodes[0].wait_until_resting(1);
    source.import(&early, &format!("--at {at_s}"));
    nodes.extend(recorders(1, &link, ""));
    nodes.push(source);
    wait_until("three packs alike", || {
        let packs = nodes.iter().flat_map(|it| files_named(&it.path("data/channels"), "pack"));
        let packs = Vec::from_iter(packs.filter_map(|it| fs::read(it).ok()));
        packs.len() == 3
            && packs
                .iter()
                .all(|it| *it == packs[0] && it.len() as u64 > early.metadata().unwrap().len())
    });
    assert!(judge::video(nodes[0].replay("news")) == [&early, &file].map(judge::video).concat());
}

#[test]
fn video_spreads_by_room_and_a_disk_is_added_moved_and_drained_while_the_node_runs() {
    let (file, mut node) = (feed::long(600), Node::started("--disk a=300MB --disk b=100MB"));
    node.import(&file, "--ago 5h --window 1d --slice 10s");
    let item = text(&node.json("vod keep news --at start --for 1m")["id"]);
    let [a, b, home] = ["a", "b", "data/channels"].map(|it| pack_bytes(&node.path(it)));
    assert!(a > 2 * b && a < 4 * b && home == 0, "{a} {b} {home}");

    node.json("disks --add c");
    node.json("disks --drain a");
    assert_eq!((state(&node, "a"), pack_bytes(&node.path("a"))), ("drained".into(), 0));
    fs::rename(node.path("c"), node.path("d")).unwrap();
    node.wait_for_warning("is away");
    node.json("disks --add d");
    wait_until("all its video again", || has_all(&node));
    assert_eq!((state(&node, "c"), node.warnings()), ("unknown".into(), String::new()));
    judge::assert_same(&file, node.replay("news"));

    node.kill();
    node.options = "--disk d".into();
    node.start();
    wait_until("the disks that are left out to be emptied and forgotten", || {
        list(&node.json("disks")).len() == 1
    });
    node.kill();
    node.options.clear();
    node.start();
    judge::assert_same(&file, node.replay("news"));
    node.json(&format!("vod get {item} -o item.ts"));
    ["--add data", "--drain d", "--add d", "--drain data"]
        .iter()
        .for_each(|it| drop(node.json(&format!("disks {it}"))));
    assert_eq!(
        (state(&node, "data"), pack_bytes(&node.path("data/channels"))),
        ("drained".into(), 0)
    );
    fs::rename(node.path("d"), node.path("gone")).unwrap();
    node.wait_for_warning("is away");
    node.run("disks --drain d").says(0, &["given up"]);
    node.wait_for_warning("no other recorder to fetch that from");
    node.run("disks --drain nowhere").says(1, &["none of this node's disks"]);
}

#[test]
fn a_disk_that_is_not_mounted_is_repaired_and_never_written_to_and_leaves_no_double_when_it_is_back()
 {
    let (file, source) = (feed::long(300), Node::started(""));
    let node =
        recorders(1, &source.import(&file, "--ago 5h --window 1d --slice 10s"), THREE).remove(0);
    node.wait_until_settled(2);
    let all = || {
        ["a", "b", "c"].map(|it| files_named(&node.path(it), "pack").len()).iter().sum::<usize>()
    };
    let slices = node.holders().len();
    fs::rename(node.path("b"), node.path("away")).unwrap();
    fs::create_dir(node.path("b")).unwrap();
    node.wait_for_warning(&format!("{} is away", node.path("b").display()));
    wait_until("its slices to be on the others", || all() == slices && has_all(&node));
    node.get("/healthz").ok();

    fs::remove_dir(node.path("b")).expect("nothing was written there");
    fs::rename(node.path("away"), node.path("b")).unwrap();
    wait_until("each slice once", || state(&node, "b") == "in_use" && all() == slices);
    drop(source);
    judge::assert_same(&file, node.replay("news"));
}

#[test]
fn a_lone_source_loses_no_frame_while_one_of_four_disks_hangs() {
    for payloads in ["sled", "files"] {
        let mut node = Node::new(&format!("{THREE} --disk d --payloads {payloads}"));
        let (faults, file) = (Faults::new(&node.path("")), feed::long(30));
        node.environment.push(("FAULTY".into(), node.path("b/").display().to_string()));
        node.start_faulty(&faults);
        let port = node.publish("--slice 4s").0;
        std::thread::scope(|scope| {
            scope.spawn(|| Sender::new(&file).send(&[port]));
            wait_until("video on it", || !files_named(&node.path("b"), "headers").is_empty());
            faults.set(Fault::Hangs, 1);
            node.wait_for_warning("takes no writes");
        });
        node.json("unpublish news");
        wait_until("every frame", || node.pictures() == judge::video(&file));
        faults.set(Fault::Hangs, 0);
        wait_until("the disk to be back", || state(&node, "b") == "in_use");
        node.stop();
        node.start();
        wait_until("every frame again", || node.pictures() == judge::video(&file));
    }
}

#[test]
fn a_move_that_is_killed_halfway_goes_on_and_loses_nothing() {
    let (file, mut node) = (feed::long(120), Node::started(""));
    node.import(&file, "--ago 5h --window 1d --slice 20s");
    node.wait_until_resting(6);
    node.stop();
    let (faults, folder) = (Faults::new(&node.path("")), node.path(""));
    faults.set(Fault::Deletions, 600_000);
    node.options = "--disk a".into();
    node.start_faulty(&faults);
    wait_until("a slice on its way", || !files_named(&folder.join("a"), "headers").is_empty());
    node.kill();
    assert!(pack_bytes(&folder.join("a")) > 0 && pack_bytes(&folder.join("data")) > 0);
    node.start();
    wait_until("the data folder to be empty", || pack_bytes(&folder.join("data")) == 0);
    let names = Vec::from_iter(
        files_named(&folder.join("a"), "pack")
            .into_iter()
            .map(|it| it.parent().unwrap().with_extension("")),
    );
    assert_eq!(BTreeSet::from_iter(&names).len(), names.len());
    judge::assert_same(&file, node.replay("news"));
}

#[test]
fn a_channel_that_was_left_while_a_disk_was_away_does_not_come_back_with_it() {
    let node = Node::started(THREE);
    node.import(&feed::long(120), "--ago 5h --window 1d --slice 10s");
    fs::rename(node.path("b"), node.path("away")).unwrap();
    node.wait_for_warning("is away");
    node.json("leave news --force");
    node.run("prune news");
    fs::rename(node.path("away"), node.path("b")).unwrap();
    wait_until("its rest to go", || {
        state(&node, "b") == "in_use" && pack_bytes(&node.path("")) == 0
    });
    assert!(list(&node.status()["channels"]).is_empty());
}

#[test]
fn a_reload_adds_a_disk_and_another_nodes_disk_is_left_alone() {
    let other = Node::started("--disk a");
    let mut node = Node::new("--config node.toml");
    fs::write(node.path("node.toml"), format!("disk = [\"a=1GB\", {:?}]", other.path("a")))
        .unwrap();
    node.start();
    node.wait_for_warning(&format!("is a disk of the node {}", other.id));
    node.run(&format!("disks --add {}", other.path("data").display()))
        .says(1, &["another node's data folder"]);
    node.run("disks --add b=1XB").says(2, &["its size"]);
    fs::write(node.path("node.toml"), "disk = [\"a=1GB\", \"b\"]").unwrap();
    node.signal(Signal::HUP);
    wait_until("the new disk", || state(&node, "b") == "in_use" && node.warnings().is_empty());
}

#[test]
fn a_data_folder_that_has_been_in_use_is_not_made_anew() {
    let mut node = Node::started("--data-mark mark");
    node.stop();
    fs::rename(node.path("data"), node.path("away")).unwrap();
    node.run(&format!("node {} --data-mark mark", node.listen_options()))
        .says(1, &["has been in use", "mount its disk"]);
    let mut other = Node::new(&format!("--data-mark {}", node.path("mark").display()));
    other.start();
    let again =
        |mark: &str| node.run(&format!("node {} --data-mark {mark}", node.listen_options()));
    again("mark").says(1, &["has been in use"]);
    fs::write(node.path("notes"), "mine").unwrap();
    again("notes").says(1, &["another file"]);
    again("data/mark").says(1, &["outside"]);
    assert_eq!(fs::read(node.path("notes")).unwrap(), b"mine");
    fs::remove_file(node.path("mark")).unwrap();
    node.start();
}
