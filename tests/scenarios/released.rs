//! What the first format's nodes wrote, which every version must read. `tests/fixtures` never changes.

use std::{fs, path::PathBuf, process::Stdio, time::Duration};

use hindcast_proto::{
    basics::{codec, id::Hash},
    exchange::wire::{Notice, Request, Response},
    records::channel::KeyFile,
};
use hindcast_tests::{
    Outcome, Process,
    cluster::{Node, list, text},
    command, feed, judge, source, wait_until,
};
use serde_json::Value;

#[test]
fn messages_of_format_1_decode_and_encode_to_the_same_bytes() {
    let lines = fs::read_to_string(source("tests/fixtures/format-1/wire.txt")).unwrap();
    assert!(lines.lines().count() > 20);
    for (kind, hex) in lines.lines().map(|line| line.split_once(' ').unwrap()) {
        let bytes: Vec<u8> = (0..hex.len())
            .step_by(2)
            .map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap())
            .collect();
        let again = match kind {
            "request" => codec::decode::<Request>(&bytes).map(|it| codec::encode(&it)),
            "response" => codec::decode::<Response>(&bytes).map(|it| codec::encode(&it)),
            "notice" => codec::decode::<Notice>(&bytes).map(|it| codec::encode(&it)),
            _ => codec::decode::<KeyFile>(&bytes).map(|it| codec::encode(&it)),
        };
        assert_eq!(again, Ok(bytes), "{kind} {hex}");
    }
}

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
