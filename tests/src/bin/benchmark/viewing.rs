//! How quick the page feels.

use std::{
    net::UdpSocket,
    sync::mpsc,
    thread,
    time::{SystemTime, UNIX_EPOCH},
};

use hindcast_tests::{
    Outcome,
    cluster::{Node, free_address, recorders},
    feed, film,
    studio::{LIVE_S, Studio, browser},
};

use crate::{gauges, report};

pub(crate) const HIGH_DEFINITION: &str =
    "-s 1280x720 -preset ultrafast -b:v 2M -minrate 2M -maxrate 2M -bufsize 2M -nal-hrd cbr";
pub(crate) const BROADCAST: &str = "-s 720x576 -aspect 16:9 -c:v mpeg2video -flags +ildct+ilme -b:v 3M -minrate 3M -maxrate 3M -bufsize 1835k -c:a ac3";

/// The page is served by a node that holds no video.
fn worst_seek_ms(encoding: &str) -> f64 {
    let (studio, viewer) = (Studio::new(encoding, ""), Node::started(""));
    let _others = recorders(3, &studio.source.link(), "");
    viewer.json(&format!("join {} --no-record", studio.source.link()));
    viewer.wait_until_settled(4);
    let arguments = format!("{} {}", viewer.http, studio.start_s);
    let times = Outcome::of(&mut browser("seek.js", &arguments)).ok().stdout;
    times.lines().map(|time| time.parse().unwrap()).reduce(f64::max).unwrap()
}

/// The pictures are 720p, with 2 Mbit/s of filler.
pub(crate) fn seek() {
    report(
        "From a click on the scrub bar to the picture; worst of 10",
        worst_seek_ms(HIGH_DEFINITION),
        500.0,
        " ms",
    );
}

/// Interlaced MPEG-2 in standard definition, with AC-3.
pub(crate) fn convert() {
    report(
        "From a click to the picture, with conversion; worst of 10",
        worst_seek_ms(BROADCAST),
        2000.0,
        " ms",
    );
    let [one, ten] = [1, 10].map(|viewers| {
        let node = Node::started("");
        node.import(&feed::counting(0, 200, BROADCAST), "--ago 10m");
        let (entries, before_s) = (node.playlist().entries, gauges::family_cpu_s(node.pid()));
        let watch = || {
            for (entry, track) in
                entries[..20].iter().flat_map(|it| [(it, "video"), (it, "sound0")])
            {
                node.get(&format!("/channels/news/browser/{track}/{}", entry.url)).ok();
            }
        };
        thread::scope(|scope| (0..viewers).for_each(|_| drop(scope.spawn(watch))));
        gauges::family_cpu_s(node.pid()) - before_s
    });
    report(
        &format!("CPU of ten viewers at one place ({ten:.1} s) over that of one ({one:.1} s)"),
        ten / one,
        1.2,
        "",
    );
}

/// A relay before the source notes when each keyframe passes, and the page when it shows that second.
pub(crate) fn glass() {
    let (source, viewer, relay) =
        (Node::started(""), Node::started(""), UdpSocket::bind(free_address()).unwrap());
    let ((port, link), (noted, times)) = (source.publish(""), mpsc::channel());
    let _encoder =
        feed::broadcast(&feed::counting(LIVE_S, 300, "-bf 0"), relay.local_addr().unwrap());
    thread::spawn(move || {
        let mut datagram = [0; 1500];
        while let Ok(size) = relay.recv(&mut datagram) {
            let is_keyframe = |it: &[u8]| {
                it[1..3] == [0x41, 0] && it[3] & 0x20 != 0 && it[4] > 0 && it[5] & 0x40 != 0
            };
            if datagram[..size].chunks(188).any(is_keyframe) {
                let _ =
                    noted.send(SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs_f64());
            }
            let _ = relay.send_to(&datagram[..size], port);
        }
    });
    viewer.json(&format!("join {link} --no-record"));
    let shown = Outcome::of(&mut browser("glass.js", &viewer.http)).ok().stdout;
    let sent = Vec::from_iter(times.try_iter());
    let delay = |line: &str| {
        let (second, shown_ms) = line.split_once(' ').unwrap();
        let since = second.parse::<usize>().unwrap() - LIVE_S as usize;
        since.is_multiple_of(2).then(|| shown_ms.parse::<f64>().unwrap() / 1000.0 - sent[since / 2])
    };
    let mut delays = Vec::from_iter(shown.lines().filter_map(delay));
    let [median, worst] = [0.5, 1.0].map(|share| gauges::quantile(&mut delays, share));
    report(
        &format!(
            "From the source's input to the page's picture on another node; the worst is {worst:.2} s, and the median"
        ),
        median,
        1.5,
        " s",
    );
}

/// A viewer's link goes from 4 Mbit/s to 700 kbit/s and back, for 20 units each.
pub(crate) fn adapt() {
    let (publisher, viewer) = (Node::started(""), Node::started("--max-download 4Mbit"));
    viewer.json(&format!("vod show {}", film::publish(&publisher, 70, 1)));
    let mut player = film::Player::new(&viewer);
    let phases = [4_000_000, 700_000, 4_000_000].map(|rate| {
        viewer.api("rates", Some(serde_json::json!({ "max_download": rate })));
        player.by_ref().take(20).collect::<Vec<usize>>()
    });
    eprintln!("layers of each unit: {phases:?}");
    assert!(phases[0].contains(&4) && phases[1].contains(&1));
    let below_top = phases[2].iter().rposition(|layers| *layers < 4).map_or(0, |at| at + 1);
    report(
        "Stalled while a link goes from 4 Mbit/s to 700 kbit/s and back",
        player.stalled.as_secs_f64(),
        0.01,
        " s",
    );
    report("Units until the top layer is back for good", below_top as f64, 12.0, "");
}
