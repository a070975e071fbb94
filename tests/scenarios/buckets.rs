//! Old video in a bucket. `tests/bench s3` runs the tests named `any_` against real servers.

use std::fs;

use hindcast_tests::{
    cluster::{Node, files_named, list, pack_bytes, text},
    feed::{self, Sender},
    judge, now_s,
    s3::{Manner, S3},
    wait_for, wait_until,
};

const OLD: &str = "--ago 30h --window 3d --slice 20s";

fn wait_until_stowed(node: &Node) {
    wait_until("the video to leave the disk", || {
        pack_bytes(&node.path("data/channels")) == 0 && node.status()["bucket"]["objects"] != 0
    });
}

#[test]
fn any_bucket_takes_old_video_and_recordings_and_a_new_machine_finds_them_with_the_small_files() {
    let (s3, file) = (S3::any(), feed::long(120));
    let mut node = s3.node("");
    node.import(&file, OLD);
    node.json(&format!(
        "record news --at {} --for 1m --title Kept",
        node.channel()["oldest_ms"].as_u64().unwrap() / 1000 + 1
    ));
    let item =
        wait_for("a recording", || node.json("recordings")[0]["item"].as_str().map(String::from));
    let kept = |node: &Node| {
        node.run(&format!("vod get {item} -o kept.ts"))
            .code
            .filter(|it| *it == 0)
            .map(|_| judge::video(node.path("kept.ts")))
    };
    let before = kept(&node).unwrap();
    wait_until_stowed(&node);
    wait_until("only the manifest on disk", || {
        files_named(&node.path("data/items"), "pack").len() == 1
    });
    wait_until("the map to know", || {
        list(&node.json("slices news"))
            .iter()
            .all(|it| it["in_bucket"] == it["holders"] && it["copies"] == 1)
    });
    judge::assert_same(&file, node.replay("news"));
    let (names, status) = (s3.names(), node.status()["bucket"].clone());
    assert!(
        status["objects"] == names.len() && status["requests_per_day"].as_u64() > Some(0),
        "{status}"
    );

    node.kill();
    for folder in ["channels", "items"]
        .into_iter()
        .flat_map(|it| fs::read_dir(node.path("data").join(it)).unwrap())
    {
        let path = folder.unwrap().path();
        ["slices", "index"].into_iter().for_each(|it| drop(fs::remove_dir_all(path.join(it))));
    }
    node.start();
    wait_until("the video again", || {
        node.status()["bucket"]["objects"] == names.len() && node.pictures() == judge::video(&file)
    });
    wait_until("the recording again", || kept(&node).as_ref() == Some(&before));

    node.kill();
    fs::remove_dir_all(node.path("data/channels")).unwrap();
    node.start();
    wait_until("the channel again", || {
        node.run("slices news").code == Some(0) && node.pictures() == judge::video(&file)
    });
    assert_eq!(s3.names(), names);
}

#[test]
fn any_bucket_takes_a_large_pack_and_a_late_import_and_lets_go_of_what_expires() {
    let picture = "-f lavfi -i color=gray:s=320x240:r=25,noise=alls=90:allf=t";
    let large = feed::encode(&format!(
        "{picture} -t 20 -c:v libx264 -preset ultrafast -b:v 9M -g 50 -f mpegts"
    ));
    let (s3, at_s) = (S3::any(), (now_s() - 108_000) / 120 * 120);
    let node = s3.node("");
    node.import(&large, &format!("--at {} --window 3d --slice 2m", at_s + 60));
    wait_until_stowed(&node);
    let first = s3.names();
    node.import(&feed::long(30), &format!("--at {at_s}"));
    wait_until("one new object", || {
        Some(s3.names()).is_some_and(|it| it.len() == 1 && it != first)
    });
    wait_until_stowed(&node);
    assert!(
        judge::video(node.replay("news")) == [feed::long(30), large].map(judge::video).concat()
    );

    node.json("channel news --window 1h");
    assert_eq!(s3.names().len(), 1, "what is set aside stays");
    node.json("prune news");
    wait_until("it to go", || s3.names().is_empty());
}

#[test]
fn a_bucket_that_fails_in_any_way_loses_nothing_and_stops_no_recording() {
    let (s3, file, live) = (S3::mock(), feed::long(60), feed::long(6));
    let node = s3.node("");
    for (number, manner) in [
        Manner::Spoiling,
        Manner::Short,
        Manner::Refusing(403),
        Manner::Refusing(503),
        Manner::Down,
    ]
    .into_iter()
    .enumerate()
    {
        s3.books().manner = manner;
        node.json(&format!("import old{number} {} {OLD}", file.display()));
        node.wait_for_warning("fails, so video stays on disk");
        assert!(
            pack_bytes(&node.path("data/channels")) > file.metadata().unwrap().len() * 9 / 10,
            "{manner:?}"
        );
        s3.books().manner = Manner::Well;
        wait_until_stowed(&node);
        judge::assert_same(&file, node.replay(&format!("old{number}")));
    }
    wait_until("no stray object", || node.status()["bucket"]["objects"] == s3.names().len());

    s3.books().manner = Manner::Hanging;
    node.json(&format!("import late {} {OLD}", file.display()));
    Sender::new(&live).send(&[node.publish("").0]);
    node.json("unpublish news");
    judge::assert_same(&live, node.replay("news"));
    node.get("/healthz").ok();
    s3.books().manner = Manner::Well;
    wait_until("all to be well", || node.warnings().is_empty());
}

#[test]
fn a_wrong_place_deletes_nothing_and_objects_of_others_are_never_touched() {
    let (s3, file) = (S3::mock(), feed::long(60));
    let mut node = s3.node("");
    node.import(&file, OLD);
    wait_until_stowed(&node);
    let (own, right) = (s3.names(), node.options.clone());
    let alike = format!("{}.{:016x}", own[0].rsplit_once('.').unwrap().0, 1);
    let others = [format!("{}/notes.txt", s3.prefix), format!("{}.bak", own[0]), alike];
    s3.books().objects.extend(others.iter().map(|it| (it.clone(), vec![7; 99])));
    for (options, words) in [
        ("--s3 s3://video/elsewhere", "objects are missing"),
        (&right, "left alone"),
        ("", "start the node with its --s3"),
    ] {
        node.stop();
        node.options = options.into();
        node.start();
        node.wait_for_warning(words);
        if options == right {
            wait_until("all its video", || node.pictures() == judge::video(&file));
        }
    }
    node.kill();
    node.options = right;
    node.start();
    node.json("leave news --force");
    node.run("prune news");
    wait_until("its own objects to go", || s3.names().len() == others.len());
    assert!(others.iter().all(|it| s3.names().contains(it)));
    Node::new("").run("node --check --s3 video/tv").says(2, &["s3://BUCKET/PREFIX"]);
    node.environment[0].1 = "http://me:word@127.0.0.1:1".into();
    node.run("node --check --s3 s3://video/tv").says(2, &["no user or password"]);
}

#[test]
fn two_nodes_with_one_bucket_put_one_copy_there_and_a_lost_or_wrong_object_is_repaired() {
    let (s3, file) = (S3::mock(), feed::long(60));
    let nodes = [(); 2].map(|()| s3.node("--scrub 5s"));
    nodes[1].json(&format!("join {}", nodes[0].import(&file, &format!("{OLD} --replicas 2"))));
    let is_settled = || {
        let slices = list(&nodes[0].json("slices news"));
        slices.len() == s3.names().len()
            && slices.iter().all(|it| it["copies"] == 2 && list(&it["in_bucket"]).len() == 1)
    };
    wait_until("one copy in the bucket, and one on a disk", is_settled);

    let before = s3.names();
    s3.books().objects.remove(&before[0]);
    s3.books().objects.get_mut(&before[1]).unwrap()[1000] ^= 1;
    nodes.iter().for_each(|it| judge::assert_same(&file, it.replay("news")));
    wait_until("new objects", || {
        is_settled() && before[..2].iter().all(|it| !s3.names().contains(it))
    });

    s3.books().manner = Manner::Down;
    let viewer = Node::new("");
    judge::assert_same(&file, viewer.replay(&text(&nodes[0].channel()["link"])));
}
