//! Events that are posted to an operator's URLs.

use std::{
    io::Read,
    net::TcpListener,
    sync::{Arc, Mutex},
};

use hindcast_tests::{
    Outcome,
    cluster::{Node, free_address, recorders},
    command, feed,
    server::{reply, serve},
    wait_for, wait_until,
};
use serde_json::Value;

fn header(head: &str, name: &str) -> String {
    head.lines().find_map(|it| it.strip_prefix(name)).unwrap().trim().into()
}

#[test]
fn events_arrive_signed_and_in_order_after_refusals_while_another_receiver_is_dead() {
    let (posts, dead) =
        (Arc::new(Mutex::new(Vec::new())), TcpListener::bind(free_address()).unwrap());
    let taken = posts.clone();
    let address = serve(move |_, head, stream| {
        let mut body = vec![0; header(head, "content-length:").parse().unwrap()];
        stream.read_exact(&mut body)?;
        let mut posts = taken.lock().unwrap();
        posts.push((header(head, "hindcast-signature:"), body));
        reply(stream, if posts.len() == 1 { "503 Busy" } else { "204 No Content" }, &[])
    });
    let options = format!(
        "--webhook http://{}/ --webhook http://{address}/ --webhook-secret s3cret --grace 5s",
        dead.local_addr().unwrap()
    );
    let (node, file) = (Node::started(&options), feed::tv(30, ""));
    assert!(
        !std::fs::read_to_string(format!("/proc/{}/cmdline", node.pid()))
            .unwrap()
            .contains("s3cret")
    );
    let event = |name: &str| {
        let all = || {
            posts
                .lock()
                .unwrap()
                .iter()
                .map(|(_, body)| serde_json::from_slice::<Value>(body).unwrap())
                .collect::<Vec<_>>()
        };
        wait_for(name, || {
            all()
                .into_iter()
                .find(|it| it["event"] == name && it["channel"] == "news" && it["time_ms"].is_u64())
        })
    };
    let (port, link) = node.publish("--replicas 2");
    let (encoder, mut other) = (feed::broadcast(&file, port), recorders(1, &link, "").remove(0));
    node.wait_until_settled(2);
    let booked = node.json("record news --for 2s");
    assert_eq!(event("recording.done")["recording"]["id"], booked["id"]);
    drop(encoder);
    other.kill();
    event("feed.lost");
    assert_eq!(event("copies.short")["recorders"], 1);
    let _encoder = feed::broadcast(&file, port);
    other.start();
    event("feed.back");
    event("copies.restored");

    let [first, second, ..] = &posts.lock().unwrap().clone()[..] else { panic!() };
    std::fs::write(node.path("body"), &first.1).unwrap();
    let mac =
        Outcome::of(command("openssl", "dgst -sha256 -r -hmac s3cret").arg(node.path("body")))
            .ok()
            .stdout;
    assert_eq!((first, &first.0), (second, &format!("sha256={:.64}", mac)));
    wait_until("the warning", || node.warnings().contains("the webhook at"));
}

#[test]
fn a_full_disk_is_told() {
    let heard = Arc::new(Mutex::new(String::new()));
    let taken = heard.clone();
    let address = serve(move |_, head, stream| {
        stream
            .take(header(head, "content-length:").parse().unwrap())
            .read_to_string(&mut taken.lock().unwrap())?;
        reply(stream, "200 OK", &[])
    });
    let (source, full) =
        (Node::started(""), Node::started(&format!("--webhook http://{address}/ --reserve 900TB")));
    full.json(&format!("join {}", source.import(&feed::tv(6, ""), "--ago 1m")));
    wait_until("the event", || heard.lock().unwrap().contains(r#""event":"disk.full""#));
}
