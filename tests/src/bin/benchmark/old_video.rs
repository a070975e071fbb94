//! What old video costs in shards, and in a bucket.

use std::{io::Read, net::TcpStream};

use hindcast_tests::{
    cluster::{Node, list, pack_bytes, text},
    now_s,
    s3::S3,
    wait_until,
};

use crate::{
    gauges::{bytes_in, film, node_cpu_s, quantile, quiet, timed},
    report, seaweed,
};

const LENGTH_S: u64 = 600;

fn import(node: &Node, name: &str, options: &str) -> (u64, String) {
    let (at_s, file) = ((now_s() - 108_000) / 60 * 60, film(LENGTH_S as u32 / 20));
    let done = node.json(&format!(
        "import {name} {} --at {at_s} --window 3d --slice 30s {options}",
        file.display()
    ));
    (at_s, text(&done["link"]))
}

fn video_bytes(node: &Node, name: &str) -> f64 {
    list(&node.json(&format!("slices {name}"))).iter().map(|it| it["bytes"].as_f64().unwrap()).sum()
}

/// Until the first kilobytes of video from a time.
fn first_byte_s(node: &Node, name: &str, at_s: u64) -> f64 {
    timed(|| {
        let mut stream = TcpStream::connect(node.http.trim_start_matches("http://")).unwrap();
        let request = format!(
            "GET /channels/{name}/timeshift_abs-{at_s}.ts HTTP/1.1\r\nHost: localhost\r\n\r\n"
        );
        std::io::Write::write_all(&mut stream, request.as_bytes()).unwrap();
        let mut start = [0; 2000];
        stream.read_exact(&mut start).unwrap();
        assert!(start.starts_with(b"HTTP/1.1 200"));
    })
}

/// Eight recorders have 10 min of 6 Mbit/s twice: in three copies, and with 4+2.
pub(crate) fn parity() {
    let mut nodes =
        Vec::from_iter((0..8).map(|_| quiet("--grace 20s --settle 0s --repair-rate 10Gbit")));
    let [(at_s, copies), (_, shards)] = ["copies", "shards"].map(|it| import(&nodes[0], it, ""));
    let is_placed = |nodes: &[Node], name: &str, field: &str, count: usize| {
        let slices = list(&nodes[0].json(&format!("slices {name}")));
        let holders = if field == "shards" { 0 } else { count };
        nodes[0].named(name)["recorders"] == nodes.len()
            && slices
                .iter()
                .all(|it| list(&it[field]).len() == count && list(&it["holders"]).len() == holders)
    };
    nodes[1..].iter().for_each(|it| {
        [&copies, &shards].iter().for_each(|link| drop(it.json(&format!("join {link}"))))
    });
    wait_until("three copies", || {
        ["copies", "shards"].iter().all(|it| is_placed(&nodes, it, "holders", 3))
    });
    let (cpu_s, video) = (
        |nodes: &[Node]| nodes.iter().map(node_cpu_s).sum::<f64>(),
        video_bytes(&nodes[0], "shards"),
    );
    let before_s = cpu_s(&nodes);
    nodes[0].json("channel shards --parity 4+2");
    wait_until("shards", || is_placed(&nodes, "shards", "shards", 6));
    let own_s = (cpu_s(&nodes) - before_s) / video * 1e9;
    let file = film(LENGTH_S as u32 / 20);
    let other_s =
        seaweed::encode_cpu_s(&file, nodes.len()) / file.metadata().unwrap().len() as f64 * 1e9;
    report(
        &format!(
            "CPU of eight servers to turn 1 GB into shards and spread those, over SeaweedFS's ({own_s:.1} s, {other_s:.1} s)"
        ),
        own_s / other_s,
        0.7,
        "",
    );
    let folder = format!("data/channels/{}", text(&nodes[0].named("shards")["id"]));
    report(
        "Disk over video, with 4+2",
        nodes.iter().map(|it| bytes_in(&it.path(&folder), "-sB1")).sum::<f64>() / video,
        1.53,
        "",
    );

    let seeks = |link: &[&String; 2], what: &str, target: f64| {
        let viewer = quiet("");
        link.iter().for_each(|it| drop(viewer.json(&format!("join {it} --no-record"))));
        let times = Vec::from_iter((0..LENGTH_S / 30 - 1).map(|it| {
            ["copies", "shards"].map(|name| {
                // What the last seek has read ahead is done with by then.
                std::thread::sleep(std::time::Duration::from_millis(300));
                first_byte_s(&viewer, name, at_s + LENGTH_S - 55 - it * 30)
            })
        }));
        let [copies, shards] =
            [0, 1].map(|at| quantile(&mut Vec::from_iter(times.iter().map(|it| it[at])), 0.5));
        report(
            &format!(
                "First byte of a seek into shards over copies, {what} ({:.0} ms, {:.0} ms)",
                shards * 1e3,
                copies * 1e3
            ),
            shards / copies,
            target,
            "",
        );
    };
    seeks(&[&copies, &shards], "all present", 1.2);
    nodes[6..].iter_mut().for_each(|it| drop(it.json("maintenance --for 1h")));
    nodes[6..].iter_mut().for_each(Node::kill);
    seeks(&[&copies, &shards], "two recorders dead", 2.0);
    nodes[6..].iter_mut().for_each(Node::start);
    nodes.iter().for_each(|it| {
        [String::from("maintenance --end"), "leave copies --force".into()]
            .iter()
            .for_each(|words| drop(it.run(words)))
    });
    wait_until("shards again", || is_placed(&nodes, "shards", "shards", 6));

    let lost = pack_bytes(&nodes.pop().unwrap().path(&folder)) as f64;
    let moved =
        |nodes: &[Node]| nodes.iter().map(|it| it.count("downloaded_bytes") as f64).sum::<f64>();
    let before = moved(&nodes);
    wait_until("the repair", || is_placed(&nodes, "shards", "shards", 6));
    report(
        "Bytes moved to repair a lost recorder, over K times the bytes lost",
        (moved(&nodes) - before) / (4.0 * lost),
        1.1,
        "",
    );
}

pub(crate) fn bucket() {
    let s3 = S3::mock();
    let node = s3.node("");
    let (at_s, _) = import(&node, "news", "");
    wait_until("all to be in the bucket", || pack_bytes(&node.path("data")) == 0);
    let packs = s3.names().len();
    let stored = s3.books().requests;
    s3.books().read_bytes = 0;
    let seek = |it: u64| {
        node.json(&format!("replay news --at {} --for 10s -o {it}.ts", at_s + it * 57 + 1));
        node.path(&format!("{it}.ts")).metadata().unwrap().len() as f64
    };
    let played: f64 = (0..10).map(seek).sum();
    report(
        "Bytes read from S3 over bytes played, for seeks of 10 s",
        s3.books().read_bytes as f64 / played,
        1.3,
        "",
    );
    s3.books().requests = stored;
    node.json("channel news --window 1h");
    node.json("prune news");
    wait_until("all to go", || s3.names().is_empty());
    report(
        "Requests to S3 for each pack that is stored and later expires, besides parts",
        s3.books().requests as f64 / packs as f64,
        6.0,
        "",
    );
}
