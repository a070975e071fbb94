//! Copies are made and confirmed before anything is deleted, and `status` says where they are not.

use hindcast_tests::{
    Outcome,
    cluster::{Node, recorders, text},
    command,
    feed::{self, Sender},
    judge, wait_until,
};
use rustix::process::Signal;

#[test]
fn a_source_that_reaches_one_recorder_gets_all_its_copies_made() {
    let gateway = Node::started("");
    let source =
        Node::started(&format!("--allow-peer {} --peer {}", gateway.id, gateway.multiaddr()));
    let (port, link) = source.publish("--slice 2s --replicas 2");
    gateway.json(&format!("join {link}"));
    let others = recorders(4, &gateway.link(), "");
    wait_until("the roster", || others.iter().all(|it| it.channel()["recorders"] == 6));
    let files = [feed::long(40), feed::tv(6, "")];
    source.import(&files[0], "--ago 10m");
    Sender::new(&files[1]).send(&[port]);
    let all = files.map(judge::video).concat();
    wait_until("all of the feed", || gateway.pictures() == all);
    wait_until("a copy beyond the source", || {
        gateway.holders().iter().all(|it| it.iter().any(|holder| *holder != source.id))
    });
    drop(source);
    assert_eq!(others[0].pictures(), all);
}

#[test]
fn status_warns_for_as_long_as_any_video_has_one_copy() {
    let source = Node::started("");
    let link = source.import(&feed::long(40), "--ago 10m --slice 10s --replicas 2");
    let mut other = recorders(1, &link, "--reserve 900TB").remove(0);
    [&source, &other].iter().for_each(|it| it.wait_for_warning("one copy only"));
    other.stop();
    other.options.clear();
    other.start();
    wait_until("the warnings to end", || {
        source.warnings().is_empty() && other.warnings().is_empty()
    });
}

#[test]
fn a_cloned_data_folder_is_noticed_and_a_restart_is_not_taken_for_one() {
    let source = Node::started("");
    let mut original = recorders(1, &source.import(&feed::long(20), "--ago 10m"), "").remove(0);
    for _ in 0..3 {
        original.kill();
        original.start();
        source.wait_until_settled(2);
    }
    assert!(!source.warnings().contains("identity"));
    let mut clone = Node::new(&format!("--peer {}", source.multiaddr()));
    original.stop();
    Outcome::of(command("cp", "-a").arg(original.path("data")).arg(clone.path("data"))).ok();
    original.start();
    clone.start();
    source.wait_for_warning(&format!("two nodes share the identity {}", clone.id));

    clone.stop();
    std::fs::remove_file(clone.path("data/identity")).unwrap();
    clone.start();
    source.wait_until_settled(3);
    wait_until("the warning to end", || !source.warnings().contains("identity"));
}

#[test]
fn a_replaced_item_stays_until_its_replacement_has_as_many_copies() {
    let mut publisher = Node::started("");
    let [old, new] = ["Old --for 4s", "New"].map(|it| publisher.keep(&format!("--title {it}")));
    let [link, old_id, new_id] = [&old["link"], &old["id"], &new["id"]].map(text);
    publisher.json("vod get Old -o old.ts");
    assert!(publisher.status()["notes"].to_string().contains("on this machine alone"));
    let mut seeders = [(); 2].map(|()| Node::started(""));
    for seeder in &seeders {
        seeder.json(&format!("vod seed {link}"));
        wait_until("a copy", || seeder.json("vod show Old")["stored_bytes"] == old["stored_bytes"]);
        seeder.api("rates", Some(serde_json::json!({ "max_download": 8000 })));
    }
    publisher.json(&format!("vod replace {old_id} {new_id}"));
    seeders
        .iter()
        .chain([&publisher])
        .for_each(|it| it.wait_for_warning("is kept until its replacement"));
    publisher.signal(Signal::KILL);
    seeders[0].kill();
    seeders[0].options = "--max-download 8kbit".into();
    seeders[0].start();
    let (viewer, at_seeder) = (Node::started(""), seeders[0].through(&text(&old["watch_link"])));
    for (node, item) in [(&seeders[0], &old_id), (&viewer, &at_seeder)] {
        assert_eq!(node.json(&format!("vod get {item} -o got.ts"))["id"], old["id"]);
        judge::assert_same(publisher.path("old.ts"), node.path("got.ts"));
    }

    drop(viewer);
    publisher.start();
    seeders.iter().for_each(|it| drop(it.api("rates", Some(serde_json::json!({})))));
    let has_old = |node: &Node| node.path(&format!("data/items/{old_id}")).exists();
    wait_until("the old item to go", || !seeders.iter().chain([&publisher]).any(has_old));
    drop(publisher);
    assert_eq!(seeders[1].json(&format!("vod get {link} -o got.ts"))["id"], new["id"]);
}
