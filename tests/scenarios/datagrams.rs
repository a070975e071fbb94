//! Feeds over UDP: wrappings, multicast, bursts and stalls.

use std::net::{SocketAddr, UdpSocket};

use hindcast_tests::{
    cluster::{self, Node},
    feed::{self, Sender},
    judge,
    namespaces::Lan,
    wait_until,
};
use rustix::process::Signal;

#[test]
fn every_wrapping_is_recognised_without_a_flag() {
    let (file, node) = (feed::tv(6, ""), Node::started(""));
    let wrapped = |header: fn(usize) -> Vec<u8>| {
        let mut sender = Sender::new(&file);
        for (number, (_, datagram)) in sender.datagrams.iter_mut().enumerate() {
            datagram.splice(0..0, header(number));
        }
        sender
    };
    let mut rtp = wrapped(|number| {
        [&[0x80, 33][..], &(number as u16).wrapping_sub(40).to_be_bytes(), &[7; 8]].concat()
    });
    for at in (5..rtp.datagrams.len() - 5).step_by(9).rev() {
        rtp.datagrams.swap(at, at + 2);
        rtp.datagrams.insert(at, rtp.datagrams[at - 3].clone());
    }
    let stamped = wrapped(|number| (1_800_000_000_000 + number as u64).to_be_bytes().into());
    let senders = [("rtp", rtp), ("stamped", stamped), ("odd", Sender::sized(&file, 1001))];
    for (name, sender) in senders {
        let port = cluster::free_address();
        node.json(&format!("publish {name} --from udp://{port}"));
        sender.at_speed(8.0).send(&[port]);
    }
    for name in ["rtp", "stamped", "odd"] {
        judge::assert_same(&file, node.replay_once_it_has(name, 6));
        let feed = &node.named(name)["feed"];
        assert_eq!((&feed["continuity_errors"], &feed["codecs"][0]), (&0.into(), &"H.264".into()));
    }
}

#[test]
fn multicast_groups_and_senders_on_one_port_stay_apart() {
    let Some(mut lan) = Lan::new("multicast") else { return };
    let [node, one, other] = [(); 3].map(|()| lan.started(""));
    let files = [feed::tv(6, ""), feed::tv(6, "-vf hflip")];
    // What to publish, the groups that the two senders send to, and whose feed is expected.
    let mut cases = vec![
        ("@239.1.1.1:5000", ["239.1.1.1", "239.1.1.2"], 0),
        ("239.1.1.2:5000?iface=eth0", ["239.1.1.1", "239.1.1.2"], 1),
        ("192.0.2.3@232.1.1.1:5000", ["232.1.1.1"; 2], 1),
    ];
    if Lan::has_ipv6(&node) {
        cases.push(("[ff15::1]:5000?iface=eth0", ["[ff15::1]", "[ff15::2]"], 0));
        cases.push(("[ff35::9]:5000?iface=eth0&source=2001:db8::3", ["[ff35::9]"; 2], 1));
    }
    for (number, (source, ..)) in cases.iter().enumerate() {
        node.json(&format!("publish group{number} --from udp://{source}"));
    }
    std::thread::scope(|scope| {
        for (number, host) in [&one, &other].into_iter().enumerate() {
            let mut groups: Vec<SocketAddr> =
                cases.iter().map(|it| format!("{}:5000", it.1[number]).parse().unwrap()).collect();
            groups.dedup();
            for group in groups {
                let sender = Sender::new(&files[number]).at_speed(2.0);
                scope.spawn(move || Lan::within(host, || sender.send(&[group])));
            }
        }
    });
    for (number, (.., sender)) in cases.iter().enumerate() {
        judge::assert_same(&files[*sender], node.replay_once_it_has(&format!("group{number}"), 6));
    }
    node.run("publish lost --from udp://239.1.1.1:5000?iface=eth7").says(1, &["eth7", "only eth0"]);
}

#[test]
fn a_burst_and_a_stall_lose_nothing_and_only_the_stall_is_a_break() {
    let (file, node) = (feed::tv(20, ""), Node::started(""));
    let (port, _) = node.publish("");
    Sender::new(&file).at_speed(50.0).send_part(0.0..11.0, &[port]);
    node.wait_for_problem("news", "has been silent");
    assert!(node.channel()["newest_ms"].as_u64().unwrap() / 1000 < hindcast_tests::now_s());
    assert_eq!(node.playlist().breaks(), 0);
    Sender::new(&file).send_part(11.0..99.0, &[port]);
    let frames = judge::frames(&file);
    wait_until("all of the feed", || judge::frames(node.replay("news")) == frames);
    assert_eq!(node.playlist().breaks(), 1);
}

#[test]
fn lost_and_dropped_datagrams_are_counted_and_recording_goes_on() {
    let (file, node) = (feed::tv(20, ""), Node::started(""));
    let ((port, _), mut sender) = (node.publish(""), Sender::new(&file).at_speed(8.0));
    sender.datagrams.drain(100..103);
    sender.send(&[port]);
    let (replay, whole) = (judge::video(node.replay_once_it_has("news", 20)), judge::video(&file));
    assert!(replay.starts_with(&whole[..50]) && replay.ends_with(&whole[200..]));
    assert!(node.channel()["feed"]["continuity_errors"].as_u64().unwrap() > 0);

    node.signal(Signal::STOP);
    let (socket, padding) = (UdpSocket::bind("127.0.0.1:0").unwrap(), [0x47, 0x1f, 0xff, 0x10]);
    let padding = [&padding[..], &[0xff; 184]].concat().repeat(300);
    (0..1500).for_each(|_| drop(socket.send_to(&padding, port)));
    node.signal(Signal::CONT);
    wait_until("the drops", || node.run("status").stdout.contains("datagrams dropped here"));
}
