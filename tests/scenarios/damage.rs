//! Data folders whose small files are empty, cut short or missing.

use std::{fs, path::PathBuf};

use hindcast_tests::{
    Outcome,
    cluster::{Node, list, recorders, text},
    command, feed, judge, wait_until,
};

/// The files in a stopped node's data folder that `find` matches.
fn find(node: &Node, test: &str) -> Vec<PathBuf> {
    let found =
        Outcome::of(command("find", &format!("data -type f {test}")).current_dir(node.path("")))
            .ok();
    assert!(!found.stdout.is_empty(), "{test}");
    found.stdout.lines().map(|line| node.path(line)).collect()
}

fn empty(node: &Node, test: &str) {
    find(node, test).iter().for_each(|path| fs::write(path, "").unwrap());
}

#[test]
fn a_lone_node_whose_small_files_are_all_cut_short_is_itself_again() {
    for kind in ["sled", "files"] {
        let mut node = Node::started(&format!("--payloads {kind}"));
        node.import(&feed::long(20), "--ago 10m --slice 4s");
        node.publish("");
        node.json("vod keep news --at start --title Film");
        let (id, stored) = (node.id.clone(), node.count("stored_bytes"));
        node.stop();
        for path in find(&node, "! -path */slices/* ! -name *.copy") {
            let bytes = fs::read(&path).unwrap();
            fs::write(path, &bytes[..bytes.len() / 5]).unwrap();
        }
        node.options.clear();
        node.start();
        assert_eq!((&node.id, node.count("stored_bytes")), (&id, stored));
        judge::assert_same(feed::long(20), node.replay("news"));
        assert!(
            !node.channel()["feed"].is_null() && node.json("vod show Film")["role"] == "publisher"
        );
        let warnings = node.warnings();
        for name in
            ["format", "identity", "membership", "index", "keys/", "/item", "moved to damaged/"]
        {
            assert!(warnings.contains(name), "{name}: {warnings}");
        }
    }
}

#[test]
fn with_nothing_but_its_slices_a_lone_node_plays_the_channel() {
    let mut node = Node::started("");
    node.import(&feed::long(20), "--ago 10m --slice 4s");
    node.stop();
    empty(&node, "! -path */slices/*");
    node.start();
    judge::assert_same(feed::long(20), node.replay("news"));
    node.json("leave news --force");
    assert_eq!(node.count("stored_bytes"), 0);
}

#[test]
fn what_a_lone_node_cannot_mend_is_named() {
    let mut node = Node::started("");
    node.import(&feed::long(20), "--ago 10m --slice 4s");
    let (stored, id) = (node.count("stored_bytes"), node.id.clone());
    node.stop();
    empty(&node, "( -name headers -o -path */index/* -o -name identity* )");
    node.start();
    node.wait_for_warning("have video but no headers");
    node.wait_for_warning("another peer id");
    assert!(node.id != id && node.count("stored_bytes") == stored);
}

#[test]
fn a_folder_that_says_nothing_of_itself_stays_and_is_taken_up_from_a_peer() {
    let mut source = Node::started("");
    let link = source.import(&feed::long(20), "--ago 10m --slice 4s");
    let item = source.json("vod keep news --at start --title Film");
    let mut node = recorders(1, &link, "").remove(0);
    node.json(&format!("vod get {} -o copy.ts", text(&item["link"])));
    source.wait_until_settled(2);
    let stored = node.count("stored_bytes");
    source.stop();
    node.stop();
    let lost = "( -name membership* -o -name item* -o -name headers -o -path */index/* )";
    find(&node, lost).iter().for_each(|path| fs::remove_file(path).unwrap());
    node.start();
    assert_eq!(node.warnings().matches("what describes it is lost").count(), 2);
    assert_eq!(node.count("stored_bytes"), stored);

    source.start();
    wait_until("both to be back", || {
        !node.warnings().contains("is lost") && node.recorded_ms() > 19_000
    });
    drop(source);
    judge::assert_same(feed::long(20), node.replay("news"));
    assert_eq!(node.json("vod show Film")["role"], "keeper");
    assert!(node.count("downloaded_bytes") < 5000, "only the item's manifest is fetched");
}

#[test]
fn a_leaver_that_has_lost_its_headers_sets_its_video_aside() {
    let mut source = Node::started("");
    let link = source.import(&feed::long(20), "--ago 10m --slice 4s --replicas 1");
    let stored = source.count("stored_bytes");
    // It is on the roster and takes nothing, so the leave cannot end before the restart.
    let mut other = recorders(1, &link, "--reserve 900TB").remove(0);
    wait_until("the roster", || source.channel()["recorders"] == 2);
    source.api("channels/news/leave", Some(serde_json::json!({})));
    source.stop();
    other.stop();
    empty(&source, "( -name headers -o -path */index/* )");
    source.start();
    source.wait_for_warning("has left `news`");
    assert_eq!(source.count("set_aside_bytes"), stored);

    other.start();
    source.json("join news");
    wait_until("the headers", || source.pictures() == judge::video(feed::long(20)));
    assert_eq!(list(&source.status()["channels"]).len(), 1);
}
