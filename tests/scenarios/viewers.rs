//! A token for each person.

use hindcast_tests::{
    cluster::{Node, list, text},
    http, now_s,
    provider::{Manner, Provider, Viewer},
    studio::programme,
    wait_for, wait_until,
};
use serde_json::json;

use crate::accounts::import;

fn book(node: &Node, token: &str, channel: &str) -> u16 {
    let request = http::client().post(format!("{}/page/recordings?token={token}", node.http));
    http::send(
        request
            .json(&json!({ "channel": channel, "at_ms": (now_s() + 900) * 1000, "for_ms": 1000 })),
        usize::MAX,
    )
    .status
}

#[test]
fn a_viewer_has_their_own_channels_at_every_door_of_every_node_until_they_are_removed() {
    let (provider, first, mut late) =
        (Provider::start(2, 2, Manner::Tells), Node::started(""), Node::started(""));
    let shows = ["tv1", "tv2"]
        .map(|it| programme(it, now_s() - 60..now_s() + 600, &format!("On {it}"), ""));
    provider.books().xmltv = format!("<tv>{}</tv>", shows.concat());
    let (link, other) = (import(&first, &provider, ""), Node::started(""));
    [&other, &late].iter().for_each(|it| drop(it.json(&format!("join {link}"))));
    wait_until("video", || ["TV1", "TV2"].iter().all(|it| other.named(it)["newest_ms"].is_u64()));
    ["TV1", "TV2"]
        .iter()
        .for_each(|it| drop(first.json(&format!("record {it} --for 2s --title Of-{it}"))));
    let items = wait_for("two recordings", || {
        let mut all = list(&other.json("recordings"));
        all.sort_by_key(|it| text(&it["channel"]));
        all.iter().map(|it| it["item"].as_str().map(String::from)).collect::<Option<Vec<_>>>()
    });

    let kid = text(&other.json("viewer add kid --only Odd --no-booking")["token"]);
    let aunt = text(&first.json("viewer add aunt --only =TV2")["token"]);
    first.run("viewer add kid").says(1, &["there is a viewer `kid`"]);
    for node in [&first, &other] {
        let span = format!("from=0&to={}", now_s() * 2000);
        for path in [
            format!("/playlist.m3u?token={kid}"),
            format!("/guide.xml?token={kid}"),
            format!("/page/channels?token={kid}"),
            format!("/page/guide?{span}&token={kid}"),
            format!("/page/recordings?token={kid}"),
            format!("/page/items?token={kid}"),
            format!("/feeds/live.xml?token={kid}"),
            format!("/hdhr/{kid}/lineup.json"),
            format!("/get.php?password={kid}"),
            format!("/xmltv.php?password={kid}"),
            format!("/player_api.php?password={kid}&action=get_live_streams"),
        ] {
            let body = String::from_utf8(node.get(&path).ok()).unwrap();
            assert!(body.contains("TV1") && !body.contains("TV2"), "{path}: {body}");
        }
        let status = |path: &str| node.get(&format!("{path}?token={kid}")).status;
        assert_eq!(
            ["/channels/TV1/live.m3u8", &format!("/vod/{}/index.m3u8", items[0])].map(status),
            [200; 2]
        );
        assert_eq!(
            ["/channels/TV2/live.m3u8", &format!("/vod/{}/index.m3u8", items[1]), "/metrics"]
                .map(status),
            [403; 3]
        );
        assert_eq!(node.get(&format!("/hdhr/{kid}/auto/v2")).status, 404);
        assert_eq!(
            [book(node, &kid, "TV1"), book(node, &aunt, "TV1"), book(node, &aunt, "TV2")],
            [403, 403, 200]
        );
    }

    late.stop();
    let streams = [
        format!("/channels/TV1/mpegts?token={kid}"),
        format!("/hdhr/{kid}/auto/v1"),
        format!("/hdhr/{aunt}/auto/v2"),
    ];
    let streams = streams.map(|it| Viewer::of(&other, &it).unwrap());
    first.json("viewer remove kid");
    wait_until("the streams to end", || streams[..2].iter().all(Viewer::has_ended));
    assert!(!streams[2].has_ended());
    late.start();
    wait_until("every node to refuse", || {
        [&first, &other, &late]
            .iter()
            .all(|it| it.get(&format!("/playlist.m3u?token={kid}")).status == 401)
    });
    assert_eq!(
        Vec::from_iter(list(&late.json("viewer list")).iter().map(|it| text(&it["name"]))),
        ["aunt"]
    );
}

#[test]
fn a_clash_names_other_channels_only_to_a_viewer_who_has_them_all() {
    let (provider, node) = (Provider::start(3, 1, Manner::Tells), Node::started(""));
    import(&node, &provider, "");
    node.json(&format!("record TV1 --at {} --for 1h", now_s() + 600));
    for (options, is_named) in [("kid --only =TV2", false), ("aunt", true)] {
        let token = text(&node.json(&format!("viewer add {options}"))["token"]);
        let request = http::client().post(format!("{}/page/recordings?token={token}", node.http));
        let booking = json!({ "channel": "TV2", "at_ms": (now_s() + 900) * 1000, "for_ms": 1000 });
        let answer = http::send(request.json(&booking), usize::MAX).text();
        assert!(answer.contains("clashes") && answer.contains("TV1") == is_named, "{answer}");
    }
}
