//! A node that is run from a configuration file, as a service is.

use std::{fs, os::unix::net::UnixDatagram};

use hindcast_tests::{
    PATIENCE,
    cluster::{Node, list, text},
    feed, http, wait_until,
};
use rustix::process::Signal;
use serde_json::Value;

/// As Notepad saves "Unicode": UTF-16 with a mark, and CRLF.
fn save(node: &Node, text: &str) {
    let text = format!("\u{feff}# Fernsehen für alle\n{text}\n").replace('\n', "\r\n");
    fs::write(
        node.path("node.toml"),
        text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>(),
    )
    .unwrap();
}

fn names(node: &Node) -> Vec<String> {
    list(&node.status()["channels"]).iter().map(|it| text(&it["name"])).collect()
}

#[test]
fn declared_channels_come_and_go_with_the_file() {
    let (source, mut node) = (Node::started(""), Node::new("--config node.toml"));
    let link = source.import(&feed::tv(6, ""), "--ago 1m");
    let publish = format!("[[publish]]\nname = 'local'\nfrom = 'udp://{}'", node.feed_address());
    save(&node, &format!("quota = '1GB'\n{publish}\nwindow = '1h'"));
    node.environment.push(("HINDCAST_QUOTA".into(), "2GB".into()));
    node.environment.push(("HINDCAST_ALLOW_PEERS".into(), "a".into()));
    node.start();
    wait_until("the channel", || names(&node) == ["local"]);
    assert_eq!(
        (node.count("quota_bytes"), &node.channel()["window_ms"]),
        (2_000_000_000, &3_600_000.into())
    );

    let reload = |text: &str| {
        save(&node, text);
        node.signal(Signal::HUP);
    };
    reload("jion = ['news']");
    node.wait_for_log("there is no key `jion`; the nearest is `join`; the node runs on");
    node.run("node --config node.toml --check").says(2, &["node.toml", "`jion`", "`join`"]);
    for (text, words) in [
        (publish.replace("udp:", "udpp:"), "`local`: a feed is"),
        (format!("{publish}\nreplicas = 99"), "replicas"),
        ("allow_peer = []".into(), "is empty"),
    ] {
        save(&node, &text);
        node.run("node --config node.toml --check").says(2, &[words]);
    }
    reload(&format!("join = ['{link}', 'absent']\n{publish}\nwindow = '3h'"));
    wait_until("the changes", || {
        names(&node) == ["local", "news"] && node.channel()["window_ms"] == 10_800_000
    });
    assert_eq!(http::get(&format!("{}/readyz", node.http)).status, 503);
    assert!(node.status()["warnings"].to_string().contains("joining `absent`"));
    reload(&format!("cache = '1MB'\n{publish}"));
    wait_until("news to be left", || names(&node) == ["local"]);
    node.wait_for_log("take a restart: cache");
    assert!(node.status()["warnings"].to_string().contains("`cache` is not in force"));
    node.wait_for_log("the nearest is HINDCAST_ALLOW_PEER");
    http::get(&format!("{}/readyz", node.http)).ok();

    node.stop();
    save(&node, "");
    node.start();
    wait_until("the feed to be given up", || node.channel()["feed"].is_null());
}

#[test]
fn a_service_says_that_it_is_ready_logs_json_and_changes_its_level() {
    let node = Node::new("");
    let systemd = UnixDatagram::bind(node.path("notify")).unwrap();
    systemd.set_read_timeout(Some(PATIENCE)).unwrap();
    let hear = || {
        let mut message = [0; 64];
        let size = systemd.recv(&mut message).unwrap();
        String::from_utf8_lossy(&message[..size]).trim().to_string()
    };
    save(&node, "log_format = 'json'");
    let mut command = node.command(&format!("node --config node.toml {}", node.listen_options()));
    let log = fs::File::create(node.path("log")).unwrap();
    let mut service = hindcast_tests::Process::spawn(
        command
            .env("NOTIFY_SOCKET", node.path("notify"))
            .env_remove("RUST_LOG")
            .stdout(log.try_clone().unwrap())
            .stderr(log),
    );
    assert_eq!(hear(), "READY=1");
    node.import(&feed::tv(6, ""), "--ago 5m");
    assert!(!node.log().contains("DEBUG"));
    save(&node, "log_format = 'json'\nlog = 'debug'");
    service.signal(Signal::HUP);
    node.wait_for_log("reloaded the configuration");
    node.import(&feed::tv(6, ""), "--ago 1m");
    service.signal(Signal::TERM);
    assert_eq!((hear(), service.wait()), ("STOPPING=1".into(), Some(0)));
    let lines: Vec<Value> =
        node.log().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(lines.iter().any(|it| it["level"] == "DEBUG"
        && it["message"] == "recorded"
        && it["channel"] == "news"));
}
