//! What `report` counts.

use std::fs;

use hindcast_tests::{
    Outcome,
    cluster::{Node, list, text},
};
use serde_json::json;

#[test]
fn plays_bytes_and_layers_are_counted_and_outlast_a_restart() {
    let (mut node, viewer) = (Node::started(""), Node::new(""));
    let item = node.keep("--title Film");
    let (id, title) = (text(&item["id"]), "=HYPERLINK(\"http://x\",\"y\")");
    Outcome::of(node.command("vod edit Film --title").arg(title)).ok();
    let fetch_all = |base: String| {
        let playlist = String::from_utf8(node.get(&format!("{base}index.m3u8")).ok()).unwrap();
        playlist
            .lines()
            .filter(|it| !it.starts_with('#'))
            .map(|file| node.get(&format!("{base}{file}")).ok().len() as u64)
            .sum::<u64>()
    };
    let (played, channel_bytes) =
        (fetch_all(format!("/vod/{id}/")), fetch_all("/channels/stock/".into()));
    node.json(&format!("vod get {id} --layers 1 -o base.ts"));
    viewer.json(&format!("vod get {} -o film.ts", text(&item["link"])));
    let size = |path| fs::metadata(path).unwrap().len();
    let (item_bytes, channel_bytes) =
        (played + size(node.path("base.ts")), channel_bytes + size(node.replay("stock")));
    node.stop();
    node.start();

    let (items, channels) = (node.json("report --by item"), node.json("report --by channel"));
    assert_eq!(
        [&items[0]["plays"], &items[0]["bytes"], &items[0]["layers"]],
        [&json!(2), &json!(item_bytes), &json!([3, 3])]
    );
    assert!(
        items[0]["peer_bytes"].as_u64()
            > list(&item["layers"]).iter().map(|it| it["bytes"].as_u64()).sum()
    );
    assert_eq!([&channels[0]["plays"], &channels[0]["bytes"]], [&json!(2), &json!(channel_bytes)]);
    assert_eq!(
        list(&node.json("report --by day"))
            .iter()
            .map(|it| it["plays"].as_u64())
            .sum::<Option<u64>>(),
        Some(4)
    );
    assert_eq!(node.json("report --to 2001-01-01"), json!([]));
    assert!(node.run("report").ok().stdout.contains(title));
    assert!(
        node.run("report --csv --by item")
            .ok()
            .stdout
            .contains(&format!("{id},\"'=HYPERLINK(\"\"http://x\"\",\"\"y\"\")\",2,"))
    );
}
