//! What live video costs on its way to many members, and how late it gets there.

use std::{
    collections::HashMap,
    path::Path,
    time::{Duration, Instant},
};

use hindcast_tests::{
    cluster::{Node, binary},
    feed::{self, Sender},
    namespaces::Lan,
    player, wait_until,
};

use crate::{gauges::quantile, report};

/// Reads `mpegts` until a time, and calls `each` with every packet as it comes.
fn play(node: &Node, until: Instant, mut each: impl FnMut(&[u8; 188])) {
    player::play(node, "mpegts", |packet| {
        each(packet);
        Instant::now() < until
    });
}

fn after(seconds: u64) -> Instant {
    Instant::now() + Duration::from_secs(seconds)
}

/// Eight viewers of 4 Mbit/s, with a keyframe every 4 s. The source has places for two.
pub(crate) fn delays(program: &Path) -> Vec<f64> {
    let picture = "-f lavfi -i color=gray:s=256x144:r=25,noise=alls=60:allf=t";
    let file = feed::encode(&format!(
        "{picture} -t 60 {} -preset ultrafast -b:v 4M -g 100 -f mpegts",
        feed::H264
    ));
    let (sender, [source, viewers @ ..]) =
        (Sender::new(&file), [(); 9].map(|()| Node::running(program, "")));
    let (port, link) = source.publish("");
    viewers.iter().for_each(|viewer| drop(viewer.json(&format!("join {link} --no-record"))));
    let packets = sender
        .datagrams
        .iter()
        .flat_map(|(due, bytes)| bytes.chunks(188).map(move |it| (it, *due)));
    let is_picture = |(packet, _): &(&[u8], _)| packet[1..3] == [1, 0] && packet[3] & 0x20 == 0;
    let due: HashMap<&[u8], Duration> = packets.filter(is_picture).collect();
    let started = Instant::now();
    std::thread::scope(|scope| {
        scope.spawn(|| sender.send(&[port]));
        wait_until("video", || source.recorded_ms() > 6000);
        let watch = |viewer| {
            let (mut delays, from) = (Vec::new(), after(3));
            play(viewer, started + Duration::from_secs(55), |packet| {
                let sent = due.get(&packet[..]).filter(|_| Instant::now() > from);
                delays
                    .extend(sent.map(|sent| started.elapsed().saturating_sub(*sent).as_secs_f64()));
            });
            delays
        };
        let watching =
            viewers.each_ref().map(|viewer| scope.spawn(move || (watch(viewer), viewer.channel())));
        let watched = watching.map(|thread| thread.join().unwrap());
        let far =
            watched.into_iter().filter(|(_, channel)| channel["relay"]["hops"].as_u64() >= Some(2));
        far.flat_map(|(delays, _)| delays).collect()
    })
}

pub(crate) fn delay() {
    let mut delays = delays(&binary());
    let what = format!(
        "Live delay from the source's input to `mpegts` two hops away; worst packet in 45 s (median {:.2} s)",
        quantile(&mut delays, 0.5)
    );
    report(&what, quantile(&mut delays, 1.0), 1.0, " s");
}

/// Sends a feed on the source's host, and returns what each host sent and took in 30 s of it.
fn traffic_rates(
    nodes: &[Node],
    sender: &Sender,
    meanwhile: impl Fn(&Node, Instant) + Sync,
) -> Vec<[f64; 2]> {
    let (source, meanwhile) = (&nodes[0], &meanwhile);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            Lan::within(source, || sender.send_part(0.0..60.0, &[source.feed_address()]))
        });
        wait_until("video", || source.recorded_ms() > 5000);
        let until = after(42);
        nodes.iter().for_each(|node| drop(scope.spawn(move || meanwhile(node, until))));
        std::thread::sleep(Duration::from_secs(10));
        let (before, started): (Vec<_>, _) =
            (nodes.iter().map(Lan::traffic).collect(), Instant::now());
        std::thread::sleep(Duration::from_secs(30));
        let rate = |(node, before): (&Node, [u64; 2])| {
            [0, 1].map(|way| {
                (Lan::traffic(node)[way] - before[way]) as f64 * 8.0
                    / started.elapsed().as_secs_f64()
            })
        };
        nodes.iter().zip(before).map(rate).collect()
    })
}

/// A source and its members, each on a host of its own.
fn network(lan: &mut Lan, recorders: usize, viewers: usize) -> Vec<Node> {
    let nodes: Vec<Node> =
        (0..recorders + viewers).map(|_| lan.started("--payloads files")).collect();
    let link = nodes[0].publish("").1;
    for (number, node) in nodes.iter().enumerate().skip(1) {
        node.json(&format!("join {link} {}", if number < recorders { "" } else { "--no-record" }));
    }
    nodes
}

/// All bytes on the source's cable count: headers, acknowledgements and the recorders' copies too.
pub(crate) fn fanout() {
    let file = feed::heavy(70, 2000);
    let (sender, rate) = (Sender::new(&file), file.metadata().unwrap().len() as f64 * 8.0 / 70.0);
    for recorders in [1, 4] {
        let Some(mut lan) = Lan::new("fanout") else { return };
        let nodes = network(&mut lan, recorders, 30);
        let rates = traffic_rates(&nodes, &sender, |node, until| {
            if nodes[recorders..].iter().any(|viewer| viewer.id == node.id) {
                Lan::within(node, || play(node, until, |_| {}));
            }
        });
        let taken = rates[recorders..].iter().map(|[_, taken]| taken / rate);
        assert!(taken.clone().all(|share| share > 0.9));
        let what = format!(
            "Source's upload over the stream's rate; 30 live viewers, recorders: {recorders} (a viewer takes {:.2} at most)",
            taken.fold(0.0, f64::max)
        );
        report(&what, rates[0][0] / rate, 4.0, "");
    }
}

/// Control traffic depends on the segments' number and not on their size. So the feed is a trickle,
/// and all that the busiest host sends is set against 4 Mbit/s.
pub(crate) fn control() {
    let Some(mut lan) = Lan::new("control") else { return };
    let nodes = network(&mut lan, 10, 0);
    let uploaded = || nodes.iter().map(|node| node.count("uploaded_bytes") as f64 * 8.0);
    let rates = traffic_rates(&nodes, &Sender::new(&feed::long(70)), |_, _| {});
    let mut shares: Vec<f64> = rates
        .iter()
        .zip(uploaded())
        .map(|([sent, _], video)| (sent - video / 60.0) / 4e4)
        .collect();
    let what = format!(
        "Control traffic of the busiest of 10 recorders, as a share of 4 Mbit/s (median {:.2}%)",
        quantile(&mut shares, 0.5)
    );
    report(&what, quantile(&mut shares, 1.0), 2.0, "%");
}
