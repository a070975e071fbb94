//! Who may play over HTTP.

use std::{fs, os::unix::fs::PermissionsExt};

use hindcast_tests::{
    Outcome,
    cluster::{Node, text},
    feed, http, judge,
    namespaces::Lan,
    studio::browser,
};
use reqwest::Method;
use serde_json::Value;

/// An open channel `news`, a closed one `club`, and an item of each under its name.
fn stock(node: &Node) {
    for (name, options) in [("news", "--public"), ("club", "")] {
        node.json(&format!(
            "import {name} {} --ago 1m {options}",
            feed::counting(0, 10, "").display()
        ));
        node.json(&format!("vod keep {name} --at start --title {name} {options}"));
    }
}

fn public(lan: &mut Lan, options: &str) -> Node {
    let mut node = lan.host(Default::default());
    node.start_with(&format!("node --http {}:4780 {options}", node.address.ip()));
    stock(&node);
    node
}

/// Every playback URL that is about one channel or item.
fn urls_of(node: &Node, name: &str) -> Vec<String> {
    let path = format!("/channels/{name}/index.m3u8?token={}", text(&node.json("token")["token"]));
    let playlist = String::from_utf8(get(node, &path, &[]).ok()).unwrap();
    let segment =
        playlist.lines().find(|line| !line.starts_with('#')).unwrap().split('?').next().unwrap();
    let files = [
        "index.m3u8",
        "mpegts",
        "timeshift_rel-59.m3u8",
        "timeshift_abs-0.ts",
        "archive-0-9999999999.m3u8",
        segment,
    ];
    let pages = ["", "/codecs", "/network"].map(|page| format!("/page/channels/{name}{page}"));
    let items = [
        format!("/vod/{name}/index.m3u8"),
        format!("/vod/{name}/0.ts"),
        format!("/vod/{name}/video.ts"),
        format!("/page/items/{name}"),
    ];
    files
        .map(|file| format!("/channels/{name}/{file}"))
        .into_iter()
        .chain(pages)
        .chain(items)
        .collect()
}

const LISTS: [&str; 6] = [
    "/feeds/live.xml",
    "/feeds/items.xml",
    "/playlist.m3u",
    "/guide.xml",
    "/page/channels",
    "/page/items",
];

fn get(node: &Node, path: &str, headers: &[(&str, &str)]) -> http::Reply {
    let enough = if path.contains("mpegts") || path.contains("abs-0.ts") { 1 } else { usize::MAX };
    http::request(Method::GET, &format!("{}{path}", node.http), headers, enough)
}

#[test]
fn on_a_public_address_every_route_wants_its_token() {
    let Some(mut lan) = Lan::new("tokens") else { return };
    let node = public(&mut lan, "");
    let (token, control) =
        (text(&node.json("token")["token"]), fs::read_to_string(node.path("data/token")).unwrap());
    let bearer = format!("Bearer {token}");
    Lan::within(&node, || {
        for path in
            urls_of(&node, "news").iter().map(|it| &**it).chain(LISTS).chain(["/", "/metrics"])
        {
            for query in ["", "?token=", "?token=wrong", &format!("?token={}", control.trim())] {
                assert_eq!(get(&node, &format!("{path}{query}"), &[]).status, 401, "{path}{query}");
            }
            assert_eq!(
                get(&node, path, &[("authorization", "Bearer wrong")]).status,
                401,
                "{path}"
            );
            let replies = [
                get(&node, &format!("{path}?token={token}"), &[]),
                get(&node, path, &[("authorization", &bearer)]),
            ];
            for reply in replies {
                assert!(
                    reply.status == 200
                        && !reply.headers["cache-control"].to_str().unwrap().contains("public"),
                    "{path}"
                );
            }
        }

        // The description is made from the routes, so this has them all.
        let description: Value =
            serde_json::from_slice(&get(&node, "/api/openapi.json", &[]).ok()).unwrap();
        let paths = description["paths"].as_object().unwrap();
        assert!(paths.len() > 30);
        for (path, method) in paths
            .iter()
            .flat_map(|(path, it)| it.as_object().unwrap().keys().map(move |method| (path, method)))
        {
            let url = format!("{}{}", node.http, path.replace(['{', '}'], ""));
            let status = |url: &str, headers| {
                http::request(method.to_uppercase().parse().unwrap(), url, headers, 1).status
            };
            assert_eq!(
                status(&url, &[]),
                match &**path {
                    "/healthz" | "/readyz" => 200,
                    "/ppsp" => 404,
                    _ => 401,
                },
                "{method} {path}"
            );
            if path.starts_with("/api/") {
                assert_eq!(
                    status(&format!("{url}?token={token}"), &[("authorization", &bearer)]),
                    401,
                    "{method} {path}"
                );
            }
        }

        // A TV box has only the first URL, and adds to it as if it had no query.
        let (file, lineup) = (
            feed::counting(0, 10, ""),
            get(&node, &format!("/playlist.m3u?token={token}"), &[]).ok(),
        );
        let live = String::from_utf8(lineup).unwrap().lines().last().unwrap().to_string();
        judge::assert_same(&file, live.replace("mpegts", "archive-0-9999999999.m3u8"));
        judge::assert_same(&file, format!("{}/vod/club/index.m3u8?token={token}", node.http));
        assert_eq!(http::request(Method::GET, &format!("{live}?utc=0"), &[], 1).status, 200);
        Outcome::of(&mut browser("token.js", &format!("{}/?token={token}", node.http))).ok();
    });

    node.json("key export club -o club.key");
    let (key, output) = (
        fs::read_to_string(node.path("club.key")).unwrap(),
        fs::read_to_string(node.path("out")).unwrap(),
    );
    let identity = fs::read_to_string(node.path("data/identity")).unwrap();
    for secret in [&token, &control, &key, &identity] {
        assert!(!node.log().contains(secret.trim()) && !output.contains(secret.trim()));
    }
    let keys = fs::read_dir(node.path("data/keys")).unwrap().map(|it| it.unwrap().path());
    for path in ["club.key", "data/token", "data/viewing-token", "data/identity"]
        .map(|it| node.path(it))
        .into_iter()
        .chain(keys)
    {
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600, "{path:?}");
    }
}

fn assert_only_open_plays(node: &Node, headers: &[(&str, &str)]) {
    for (name, status) in [("news", 200), ("club", 401)] {
        for path in urls_of(node, name) {
            assert_eq!(get(node, &path, headers).status, status, "{path}");
        }
    }
    for path in LISTS {
        let list = String::from_utf8(get(node, path, headers).ok()).unwrap();
        assert!(list.contains("news") && !list.contains("club"), "{list}");
    }
    for path in ["/channels/other/mpegts", "/vod/other/index.m3u8"] {
        assert!(!get(node, path, headers).text().contains("club"));
    }
    assert_eq!(get(node, "/metrics", headers).status, 401);
}

#[test]
fn open_playback_leaves_what_is_closed_closed() {
    let Some(mut lan) = Lan::new("open playback") else { return };
    let node = public(&mut lan, "--open-playback");
    Lan::within(&node, || assert_only_open_plays(&node, &[]));
}

#[test]
fn on_loopback_what_is_closed_plays_for_the_user_and_not_for_a_proxy() {
    let (own, proxied) = (
        Node::started(""),
        Node::started("--allow-host tv.example.org --allow-origin https://example.com"),
    );
    [&own, &proxied].into_iter().for_each(stock);
    assert!(urls_of(&own, "club").iter().all(|path| get(&own, path, &[]).status == 200));
    assert_only_open_plays(&proxied, &[]);
    // Any program can claim an allowed origin.
    assert_only_open_plays(&proxied, &[("origin", "https://example.com")]);
}
