//! What the pages of other sites get from a node.

use hindcast_tests::{
    cluster::{Node, text},
    feed,
    http::{self, Reply},
};
use reqwest::Method;
use serde_json::Value;

const OTHER: (&str, &str) = ("origin", "https://other.example");
const CROSS: (&str, &str) = ("sec-fetch-site", "cross-site");
const SHARED: &str = "access-control-allow-origin";
const EMBEDDED: &str = "cross-origin-resource-policy";
const PLAYLIST: &str = "/channels/news/index.m3u8";

fn stocked(options: &str) -> Node {
    let node = Node::started(options);
    node.import(&feed::tv(6, ""), "--ago 1m");
    node
}

fn ask(node: &Node, method: Method, path: &str, headers: &[(&str, &str)]) -> Reply {
    http::request(method, &format!("{}{path}", node.http), headers, 0)
}

fn header(reply: &Reply, name: &str) -> String {
    Vec::from_iter(reply.headers.get_all(name).iter().map(|it| it.to_str().unwrap())).join(", ")
}

#[test]
fn with_no_token_another_site_gets_nothing_of_any_route() {
    let node = stocked("");
    let description: Value = serde_json::from_slice(&node.get("/api/openapi.json").ok()).unwrap();
    let described =
        description["paths"].as_object().unwrap().keys().map(|it| it.replace(['{', '}'], ""));
    let others = ["/", "/page/main.js", "/page/recordings", "/api/openapi.json", "/no", PLAYLIST];
    for path in described.chain(others.map(String::from)) {
        for (method, headers) in [
            (Method::GET, &[OTHER][..]),
            (Method::GET, &[("origin", "null")]),
            (Method::GET, &[("sec-fetch-site", "same-site"), ("sec-fetch-dest", "image")]),
            (Method::GET, &[CROSS, ("sec-fetch-mode", "navigate"), ("sec-fetch-dest", "iframe")]),
            (Method::GET, &[OTHER, ("authorization", "Bearer wrong")]),
            (Method::POST, &[OTHER, CROSS, ("sec-fetch-dest", "document")]),
            (Method::OPTIONS, &[OTHER, ("access-control-request-method", "GET")]),
        ] {
            let reply = ask(&node, method, &path, headers);
            assert_eq!((reply.status, &*header(&reply, SHARED)), (403, ""), "{path} {headers:?}");
        }
        // To a plain HTTP address, an `<img>` or a frame asks just as a player does.
        let reply = ask(&node, Method::GET, &path, &[]);
        assert_eq!([SHARED, EMBEDDED].map(|it| header(&reply, it)), ["", "same-origin"], "{path}");
        assert!(header(&reply, "content-security-policy").ends_with("frame-ancestors 'self'"));
        assert!(header(&reply, "vary").contains("Origin, Authorization"), "{path}");
    }
    for headers in [
        &[CROSS, ("sec-fetch-dest", "document")][..],
        &[("origin", &*node.http)],
        &[("origin", "https://proxy.example"), ("sec-fetch-site", "same-origin")],
    ] {
        assert_eq!(ask(&node, Method::GET, "/", headers).status, 200, "{headers:?}");
    }
}

#[test]
fn with_the_token_another_site_plays() {
    let node = stocked("");
    let token = text(&node.json("token")["token"]);
    let bearer = format!("Bearer {token}");
    for (path, headers) in [
        (format!("{PLAYLIST}?token={token}"), &[OTHER, CROSS][..]),
        (format!("/hdhr/{token}/lineup.json"), &[OTHER]),
        (format!("/get.php?username=a&password={token}"), &[OTHER]),
        (PLAYLIST.into(), &[OTHER, ("authorization", &bearer)]),
    ] {
        let reply = ask(&node, Method::GET, &path, headers);
        assert_eq!(reply.status, 200, "{path}");
        assert_eq!([SHARED, EMBEDDED].map(|it| header(&reply, it)), ["*", "cross-origin"]);
        assert!(!header(&reply, "cache-control").contains("public"), "{path}");
    }
    for (method, path, status) in
        [("GET", PLAYLIST, 204), ("POST", "/page/recordings", 403), ("GET", "/api/v1/status", 403)]
    {
        let headers = [
            OTHER,
            ("access-control-request-method", method),
            ("access-control-request-headers", "range,authorization"),
        ];
        assert_eq!(ask(&node, Method::OPTIONS, path, &headers).status, status, "{path}");
    }
}

#[test]
fn an_allowed_site_plays_with_no_token_and_changes_nothing() {
    let node = stocked("--allow-origin HTTPS://Home.example:443/");
    let home = ("origin", "https://home.example");
    let fetched = ask(&node, Method::GET, PLAYLIST, &[home, CROSS]);
    assert_eq!((fetched.status, &*header(&fetched, SHARED)), (200, home.1));
    let shown = ask(&node, Method::GET, PLAYLIST, &[("referer", "https://home.example/a"), CROSS]);
    assert_eq!((shown.status, &*header(&shown, EMBEDDED)), (200, "cross-origin"));
    assert!(header(&shown, "vary").contains("Referer"));
    assert!(header(&shown, "content-security-policy").ends_with("'self' https://home.example"));
    for (method, path, headers) in [
        (Method::GET, PLAYLIST, [OTHER, ("referer", "https://home.example/")]),
        (Method::GET, PLAYLIST, [CROSS, ("referer", "https://home.example.other.example/")]),
        (Method::GET, "/api/v1/status", [home, CROSS]),
        (Method::POST, "/page/recordings", [home, CROSS]),
    ] {
        assert_eq!(ask(&node, method, path, &headers).status, 403, "{path} {headers:?}");
    }

    let all = ask(&stocked("--allow-origin *"), Method::GET, PLAYLIST, &[OTHER, CROSS]);
    assert_eq!((all.status, &*header(&all, SHARED)), (200, "*"));
    node.run("node --check --allow-origin https://home.example/tv").says(2, &["no path"]);
}
