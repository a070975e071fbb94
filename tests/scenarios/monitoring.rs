//! Metrics, as a real Prometheus reads them, and `doctor`.

use std::{fs, path::PathBuf, process::Stdio};

use hindcast_tests::{
    Outcome, Process,
    cluster::{self, Node, list, recorders, text},
    command,
    feed::{self, Sender},
    http, source, wait_until,
};
use serde_json::Value;

/// `tests/install` unpacks it there, as installing it would start a server.
fn prometheus(program: &str) -> PathBuf {
    source("target/prometheus/usr/bin").join(program)
}

#[test]
fn the_alert_rules_pass_promtool() {
    for arguments in ["check config prometheus.yml", "test rules alerts.test.yml"] {
        Outcome::of(
            command(prometheus("promtool"), arguments).current_dir(source("deploy/monitoring")),
        )
        .ok();
    }
}

#[test]
fn prometheus_sees_a_dead_recorder_and_every_panel_has_data() {
    let (node, address) = (Node::started("--quota 1GB --grace 5m"), cluster::free_address());
    let mut other =
        recorders(1, &node.import(&feed::long(120), "--ago 5m --replicas 2"), "").remove(0);
    node.json(&format!("import a\"b{{c}} {} --ago 1m", feed::tv(6, "").display()));
    Sender::new(&feed::tv(6, "")).at_speed(4.0).send(&[node.publish("").0]);
    node.replay("news");
    let config = fs::read_to_string(source("deploy/monitoring/prometheus.yml")).unwrap();
    let config = config
        .replace("127.0.0.1:4780", node.http.trim_start_matches("http://"))
        .replace("15s", "1s");
    fs::write(node.path("prometheus.yml"), config).unwrap();
    fs::copy(source("deploy/monitoring/alerts.yml"), node.path("alerts.yml")).unwrap();
    let arguments = format!(
        "--config.file=prometheus.yml --storage.tsdb.path=series --web.listen-address={address}"
    );
    let _server = Process::spawn(
        command(prometheus("prometheus"), &arguments)
            .current_dir(node.path(""))
            .stderr(Stdio::null()),
    );
    wait_until("Prometheus", || std::net::TcpStream::connect(address).is_ok());
    let values = |query: &str| -> Vec<String> {
        let request =
            http::client().get(format!("http://{address}/api/v1/query")).query(&[("query", query)]);
        let answer: Value =
            serde_json::from_slice(&http::send(request, usize::MAX).body).unwrap_or_default();
        answer["data"]["result"]
            .as_array()
            .into_iter()
            .flatten()
            .map(|it| text(&it["value"][1]))
            .collect()
    };
    let short = "hindcast_slices_short_of_copies{channel='news'}";
    wait_until("two copies", || values(short) == ["0"] && values("hindcast_peers") == ["1"]);
    assert_eq!(values("hindcast_channel_replicas{channel='a\"b{c}'}"), ["3"]);
    assert_eq!(values("hindcast_seek_seconds_count"), ["1"]);
    other.kill();
    for alert in ["ShortOfCopies", "FeedDown"] {
        wait_until(alert, || {
            !values(&format!("ALERTS{{alertname='Hindcast{alert}', channel='news'}}")).is_empty()
        });
    }

    let dashboard: Value =
        serde_json::from_slice(&fs::read(source("deploy/monitoring/dashboard.json")).unwrap())
            .unwrap();
    for target in list(&dashboard["panels"]).iter().flat_map(|panel| list(&panel["targets"])) {
        let query = text(&target["expr"]).replace("$__rate_interval", "1m");
        wait_until(&query, || !values(&query).is_empty());
    }
    let rules = fs::read_to_string(node.path("alerts.yml")).unwrap();
    for name in rules
        .split(|c: char| !c.is_alphanumeric() && c != '_')
        .filter(|it| it.starts_with("hindcast_"))
    {
        assert!(!values(name).is_empty(), "{name}");
    }
}

#[test]
fn the_doctor_says_what_to_do() {
    let mut node = Node::new("--reserve 900TB");
    let check = |checks: &Value, name: &str| {
        list(checks).into_iter().find(|it| it["name"] == name).unwrap()
    };
    let checks = Outcome::of(node.command("doctor --json").env("PATH", "")).ok().json();
    for (name, words) in [("Node", "hindcast node"), ("ffmpeg", "Install"), ("Players", "Install")]
    {
        assert!(text(&check(&checks, name)["advice"]).contains(words));
    }

    let mut peer = Node::new("");
    crate::clocks::shift(&mut peer, "-10m");
    peer.start();
    node.options += &format!(" --peer {}", peer.multiaddr());
    node.start();
    wait_until("the peer", || !list(&node.status()["peers"]).is_empty());
    let checks = node.run("doctor --json").says(1, &["a check failed"]).json();
    assert!(text(&check(&checks, "Clock")["finding"]).starts_with("10m ahead"));
    assert_eq!(
        [&check(&checks, "Disk")["verdict"], &check(&checks, "ffmpeg")["verdict"]],
        ["failed", "ok"]
    );
}
