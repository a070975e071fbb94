//! What earlier releases wrote, which every version must read. `tests/fixtures` never changes.

use std::{fs, path::PathBuf, process::Stdio, time::Duration};

use hindcast_proto::basics::id::Hash;
use hindcast_tests::{
    Outcome, Process,
    cluster::{Node, list, text},
    command, feed, judge, source, wait_until,
};
use serde_json::Value;

#[test]
fn data_folders_of_format_1_migrate_whole_through_kills_and_go_on() {
    for kind in ["sled", "files"] {
        let mut node = Node::new("");
        let archive = source(&format!("tests/fixtures/format-1/{kind}.tar.gz"));
        Outcome::of(command("tar", "-xzf").arg(archive).current_dir(node.path(""))).ok();
        let read = |name: &str| fs::read(node.path(name)).unwrap();
        let (was, channel, item): (Value, _, _) = (
            serde_json::from_slice(&read("status.json")).unwrap(),
            read("channel.ts"),
            read("item.ts"),
        );
        // Otherwise its video would expire, as it should.
        let age_s =
            hindcast_tests::now_s() as i64 - was["channels"][0]["now_ms"].as_i64().unwrap() / 1000;
        crate::clocks::shift(&mut node, &format!("{:+}", 60 - age_s));
        // As a kill in sled's own start leaves it.
        let id = text(&was["channels"][0]["id"]);
        fs::write(
            node.path(&format!("data/channels/{id}/index/snap.00000000000003A4.generating")),
            "",
        )
        .unwrap();
        // Some of these kills come in the middle of the migration.
        for delay_ms in (0..12).map(|it| it * it * 5) {
            let mut early =
                node.command(&format!("node {} --seal-after 0s", node.listen_options()));
            let _killed = Process::spawn(early.stdout(Stdio::null()).stderr(Stdio::null()));
            std::thread::sleep(Duration::from_millis(delay_ms));
        }
        node.options = "--seal-after 0s".into();
        node.start();
        let is_sealed = |folder: &PathBuf| {
            fs::read_dir(folder).unwrap().count() == 2 && folder.join("pack").exists()
        };
        wait_until("the migration", || node.slice_folders().iter().all(is_sealed));
        assert!(fs::read_to_string(node.path("data/format")).unwrap().contains("data 3"));

        let status = node.status();
        for field in [
            "/peer_id",
            "/payloads",
            "/stored_bytes",
            "/channels/0/id",
            "/channels/0/role",
            "/channels/0/oldest_ms",
            "/channels/0/newest_ms",
        ] {
            assert_eq!(status.pointer(field).unwrap(), was.pointer(field).unwrap(), "{field}");
        }
        assert_eq!(Hash::of(&fs::read(node.replay("news")).unwrap()), Hash::of(&channel));
        node.json("vod get film -o again.ts");
        assert_eq!(Hash::of(&fs::read(node.path("again.ts")).unwrap()), Hash::of(&item));
        assert_eq!(text(&list(&node.json("guide news")["programmes"])[0]["title"]), "Weather");
        node.import(&feed::tv(6, ""), "--ago 20s");
        assert_eq!(
            judge::video(node.replay("news")),
            [node.path("channel.ts"), feed::tv(6, "")].map(judge::video).concat()
        );
    }
}

/// A node on one of the folders of `tests/fixtures/format-2`, with a clock of that time.
fn of_format_2(name: &str) -> Node {
    let mut node = Node::new("");
    let archive = source("tests/fixtures/format-2/network.tar.gz");
    Outcome::of(command("tar", "-xzf").arg(archive).current_dir(node.path(""))).ok();
    fs::rename(node.path(name), node.path("data")).unwrap();
    let made_s: i64 = fs::read_to_string(node.path("made")).unwrap().trim().parse().unwrap();
    crate::clocks::shift(&mut node, &format!("{:+}", made_s + 60 - hindcast_tests::now_s() as i64));
    node.id = text(&node.json("id")["peer_id"]);
    node
}

/// The publisher has the open channel `news` with a recording, the invited `open-day`, the closed `safe`, the
/// item `film` and a line-up. The recorder has all of those, and the viewer has joined `news`.
#[test]
fn a_network_of_format_2_closes_and_its_members_keep_their_rights() {
    let mut nodes = ["publisher", "recorder", "viewer"].map(of_format_2);
    let peers: String =
        nodes.iter().map(|it| format!("{}/p2p/{}\n", it.multiaddr(), it.id)).collect();
    nodes.iter().for_each(|it| fs::write(it.path("data/peers"), &peers).unwrap());
    let [publisher, recorder, viewer] = &mut nodes;
    let was = fs::read(viewer.path("news.ts")).unwrap();
    let plays = |node: &Node, what: &str| {
        node.run(&format!("{what} -o now.ts")).code == Some(0)
            && fs::read(node.path("now.ts")).unwrap() == was
    };

    // The publisher comes last.
    recorder.start();
    viewer.start();
    wait_until("the viewer to play", || plays(viewer, "replay news --at start"));
    let stranger = Node::started(&format!("--peer {}", recorder.multiaddr()));
    let bare = |id: &Value| format!("hindcast://{}{}", text(id), recorder.multiaddr());
    let [news, film] =
        [recorder.named("news"), recorder.json("vod show film")].map(|it| bare(&it["id"]));
    stranger.run(&format!("replay {news} --at start -o a.ts")).says(1, &["no channel"]);
    stranger.run(&format!("vod get {film} -o a.ts")).says(1, &["closed"]);
    publisher.start();
    for name in ["news", "open-day", "safe", "One"] {
        wait_until("both recorders", || {
            [&*publisher, recorder].iter().all(|it| it.named(name)["recorders"] == 2)
        });
    }
    assert_eq!(publisher.run("status").stdout.matches("--public").count(), 1);
    for name in ["news", "open-day", "safe"] {
        assert!(plays(publisher, &format!("replay {name} --at start")), "{name}");
    }
    let listed =
        Vec::from_iter(list(&stranger.json("channels")).iter().map(|it| text(&it["name"])));
    assert_eq!(listed, ["open-day"]);
    assert!(stranger.titles("").is_empty());
    assert!(plays(recorder, "vod get film"));
    assert!(plays(recorder, &format!("vod get {}", text(&recorder.json("recordings")[0]["item"]))));

    // A server that comes later meets the earlier members with the publisher off, and they still follow the line-up.
    let mut later = of_format_2("viewer");
    fs::remove_dir_all(later.path("data")).unwrap();
    later.start();
    later.json(&format!("join {}", publisher.named("news")["link"].as_str().unwrap()));
    let list = format!("#EXTM3U\n#EXTINF:-1,Two\nudp://{}\n", publisher.feed_address());
    fs::write(publisher.path("tv.m3u"), list).unwrap();
    publisher.json("lineup import tv.m3u --name tv");
    wait_until("the new channel", || recorder.status()["channels"].to_string().contains("\"Two\""));
    publisher.stop();
    recorder.stop();
    recorder.start();
    wait_until("the two to meet", || {
        later.named("news")["recorders"] == 2 && recorder.named("news")["recorders"] == 2
    });

    publisher.start();
    assert!(!publisher.run("status").stdout.contains("--public"));
    publisher.json("revoke news earlier-members");
    wait_until("the viewer to be shut out", || viewer.warnings().contains("revoked"));
}
