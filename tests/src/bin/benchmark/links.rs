//! A channel of 4 Mbit/s over home lines.

use std::{
    collections::BTreeMap,
    thread::{scope, sleep},
    time::{Duration, Instant},
};

use hindcast_tests::{
    cluster::Node,
    feed::{self, Sender},
    namespaces::{Lan, Line},
    player, wait_until,
};
use rustix::process::Signal;

use crate::{report, report_floor};

const KBIT: u32 = 4000;
const ROUND_TRIPS_MS: [u32; 3] = [20, 50, 150];
const LOSSES: [f64; 3] = [0.0, 0.005, 0.02];

fn lines(kbit: u32) -> impl Iterator<Item = Line> {
    ROUND_TRIPS_MS
        .into_iter()
        .flat_map(move |round_trip_ms| LOSSES.map(|loss| Line { kbit, round_trip_ms, loss }))
}

/// Recorders that all hold 200 s of the past, and their link.
fn holders(lan: &mut Lan, count: usize) -> (Vec<Node>, String) {
    let nodes: Vec<Node> = (0..count).map(|_| lan.started("--payloads files")).collect();
    let link = nodes[0].import(&feed::heavy(200, KBIT), &format!("--ago 10m --replicas {count}"));
    nodes[1..].iter().for_each(|node| drop(node.json(&format!("join {link}"))));
    nodes[0].wait_until_settled(count);
    (nodes, link)
}

/// Recorders of a channel whose feed goes to the first, and their link.
fn live_recorders(lan: &mut Lan) -> ([Node; 3], String) {
    let recorders = [(); 3].map(|()| lan.started("--payloads files"));
    let link = recorders[0].publish("").1;
    recorders[1..].iter().for_each(|node| drop(node.json(&format!("join {link}"))));
    (recorders, link)
}

/// `LINKS_BLOCK=udp` shows what TCP alone does.
fn viewer(lan: &mut Lan, line: Line, link: &str) -> Node {
    let node = lan.started_behind(line, "--payloads files");
    if let Ok(protocol) = std::env::var("LINKS_BLOCK") {
        Lan::drop_at(&node, &format!("meta l4proto {protocol}"));
    }
    node.json(&format!("join {link} --no-record"));
    node
}

fn from_start(node: &Node) -> String {
    format!("timeshift_abs-{}.ts", node.channel()["oldest_ms"].as_u64().unwrap() / 1000)
}

/// The rate in kbit/s of a line fitted through the pictures that come 3 to 33 s in, and all the bytes
/// played until then over those that the link carried.
fn download(node: &Node) -> (f64, f64) {
    let (file, size) = (from_start(node), feed::heavy(200, KBIT).metadata().unwrap().len());
    let (started, before) = (Instant::now(), Lan::traffic(node)[1]);
    let (mut bytes, mut carried, mut marks) = (0.0, 0, Vec::new());
    Lan::within(node, || {
        player::play(node, &file, |packet| {
            bytes += 188.0;
            let time_s = started.elapsed().as_secs_f64();
            if player::picture_ticks(packet).is_none() || time_s < 3.0 {
                return true;
            }
            marks.push([time_s, bytes]);
            let goes_on = marks.len() < 2 || time_s < 33.0 && bytes < 0.9 * size as f64;
            if !goes_on {
                carried = Lan::traffic(node)[1] - before;
            }
            goes_on
        })
    });
    let mean =
        |of: &dyn Fn(&[f64; 2]) -> f64| marks.iter().map(of).sum::<f64>() / marks.len() as f64;
    let share = bytes / carried as f64;
    let (time_s, bytes) = (mean(&|it| it[0]), mean(&|it| it[1]));
    let s_per_byte =
        mean(&|it| (it[0] - time_s) * (it[1] - bytes)) / mean(&|it| (it[1] - bytes).powi(2));
    (s_per_byte.recip() / 125.0, share)
}

pub(crate) fn rewind() {
    let Some(mut lan) = Lan::new("links") else { return };
    let groups = [1, 3, 5].map(|count| holders(&mut lan, count));
    let (mut table, mut least_share, mut least_ratio) = (String::new(), 1.0f64, f64::MAX);
    for kbit in [KBIT * 3 / 2, KBIT * 12 / 5, KBIT * 10] {
        let lines: Vec<Line> = lines(kbit).collect();
        for lines in lines.chunks(if kbit < KBIT * 10 { LOSSES.len() } else { 1 }) {
            let viewers: Vec<[Node; 3]> = (lines.iter())
                .map(|line| groups.each_ref().map(|(_, link)| viewer(&mut lan, *line, link)))
                .collect();
            sleep(Duration::from_secs(2));
            let results: Vec<[(f64, f64); 3]> = scope(|scope| {
                let start =
                    |nodes| <[Node; 3]>::each_ref(nodes).map(|it| scope.spawn(|| download(it)));
                let running: Vec<_> = viewers.iter().map(start).collect();
                running.into_iter().map(|all| all.map(|it| it.join().unwrap())).collect()
            });
            for (Line { round_trip_ms, loss, .. }, cells) in lines.iter().zip(results) {
                let shares = cells.iter().map(|(_, share)| *share).filter(|_| *loss == 0.0);
                least_share = shares.fold(least_share, f64::min);
                least_ratio = least_ratio.min(cells[1].0.min(cells[2].0) / cells[0].0);
                let cells =
                    cells.map(|(kbit, share)| format!("{:.1} · {:.0}%", kbit / 1e3, share * 100.0));
                let (mbit, percent) = (f64::from(kbit) / 1e3, loss * 100.0);
                let row =
                    format!("| {mbit} | {round_trip_ms} | {percent} | {} |\n", cells.join(" | "));
                eprint!("{row}");
                table += &row;
            }
        }
    }
    report_floor(
        "Bytes played over bytes carried, with no loss; the worst",
        least_share * 100.0,
        87.0,
        "%",
    );
    report_floor("Rate with 3 or 5 holders over that with one; the worst", least_ratio, 0.95, "");
    println!(
        "\n| Mbit/s | ms | % lost | 1 holder | 3 holders | 5 holders |\n|---|---|---|---|---|---|\n{table}"
    );
}

/// A viewer leans on one holder, and must still add up thin ones and get over the loss of that one.
pub(crate) fn leaning() {
    let Some(mut lan) = Lan::new("leaning") else { return };
    let ((thin, thin_link), (mortal, link)) = (holders(&mut lan, 3), holders(&mut lan, 3));
    thin.iter().for_each(|it| Lan::limit_upload(it, KBIT / 2));
    let fast = viewer(&mut lan, Line { kbit: 0, round_trip_ms: 50, loss: 0.0 }, &thin_link);
    let far = viewer(&mut lan, Line { kbit: KBIT * 3 / 2, round_trip_ms: 150, loss: 0.005 }, &link);
    sleep(Duration::from_secs(2));
    let what = "Rate from three holders that each send half the channel's, over the channel's";
    report_floor(what, download(&fast).0 / f64::from(KBIT), 1.2, "");
    let stalls = scope(|scope| {
        let watching = scope.spawn(|| count_stalls(&far, &from_start(&far), 30));
        let before: Vec<_> = mortal.iter().map(|it| Lan::traffic(it)[0]).collect();
        sleep(Duration::from_secs(10));
        let busiest = mortal.iter().zip(before).max_by_key(|(it, sent)| Lan::traffic(it)[0] - sent);
        busiest.unwrap().0.signal(Signal::KILL);
        watching.join().unwrap()
    });
    report(
        "Stalls in a rewind at 6 Mbit/s and 150 ms when the busiest holder dies",
        stalls,
        0.0,
        "",
    );
}

/// Runs work while a source has its feed.
fn on_air<T: Send>(source: &Node, seconds: u32, work: impl FnOnce() -> T) -> T {
    let sender = Sender::new(&feed::heavy(200, KBIT));
    let send = || sender.send_part(0.0..seconds.into(), &[source.feed_address()]);
    scope(|scope| {
        scope.spawn(|| Lan::within(source, send));
        wait_until("video", || source.named("news")["newest_ms"].is_u64());
        sleep(Duration::from_secs(3));
        work()
    })
}

fn count_stalls(node: &Node, file: &str, seconds: u64) -> f64 {
    Lan::within(node, || player::stalls(node, file, Duration::from_secs(seconds))) as f64
}

pub(crate) fn stalls() {
    let Some(mut lan) = Lan::new("stalls") else { return };
    let lines: Vec<Line> = lines(KBIT * 12 / 5).collect();
    let all = |what: &str, viewers: &[Node], file: &str| {
        let counts: Vec<f64> = scope(|scope| {
            let running: Vec<_> =
                viewers.iter().map(|it| scope.spawn(|| count_stalls(it, file, 120))).collect();
            running.into_iter().map(|it| it.join().unwrap()).collect()
        });
        for (name, is_harsh) in [("up to 0.5%", false), ("2%", true)] {
            let chosen =
                lines.iter().zip(&counts).filter(|(line, _)| (line.loss > 0.01) == is_harsh);
            let what = format!(
                "Stalls in 2 min of {what} at 9.6 Mbit/s, 20 to 150 ms, {name} lost; all lines"
            );
            report(&what, chosen.map(|(_, count)| count).sum(), 0.0, "");
        }
        eprintln!("{counts:?}");
    };
    let (recorders, link) = holders(&mut lan, 3);
    let viewers: Vec<Node> = lines.iter().map(|line| viewer(&mut lan, *line, &link)).collect();
    all("rewind", &viewers, &from_start(&viewers[0]));
    drop((recorders, viewers));

    let (recorders, link) = live_recorders(&mut lan);
    let viewers: Vec<Node> = lines.iter().map(|line| viewer(&mut lan, *line, &link)).collect();
    on_air(&recorders[0], 145, || all("live", &viewers, "mpegts"));
}

/// Viewers on a long line tune in at each eighth of a segment.
pub(crate) fn tuning() {
    let line = Line { kbit: KBIT * 12 / 5, round_trip_ms: 150, loss: 0.005 };
    let round = || {
        let mut lan = Lan::new("tuning")?;
        let (recorders, link) = live_recorders(&mut lan);
        let viewers = [(); 8].map(|()| viewer(&mut lan, line, &link));
        let tune_in = |place: u32, node: &Node| {
            sleep(Duration::from_millis(250) * place);
            count_stalls(node, "mpegts", 7)
        };
        Some(on_air(&recorders[0], 18, || {
            scope(|scope| {
                let running: Vec<_> = (0..)
                    .zip(&viewers)
                    .map(|(at, it)| scope.spawn(move || tune_in(at, it)))
                    .collect();
                running.into_iter().map(|it| it.join().unwrap()).sum::<f64>()
            })
        }))
    };
    let Some(stalls) = (0..6).map(|_| round()).sum() else { return };
    report(
        "Stalls in the first 7 s of 48 live starts at 9.6 Mbit/s, 150 ms, 0.5% lost",
        stalls,
        0.0,
        "",
    );
}

/// A live viewer shares a line with repair or with downloads, at its own end or at the source's.
pub(crate) fn priority() {
    let line = Line { kbit: KBIT * 12 / 5, round_trip_ms: 50, loss: 0.0 };
    let run = |is_own_end: bool, is_repair: bool| {
        let mut lan = Lan::new("priority")?;
        let [near, far] =
            if is_own_end { [line, Line::default()] } else { [Line::default(), line] };
        let [viewer, source] = [near, far].map(|line| lan.started_behind(line, "--payloads files"));
        let others = [(); 3].map(|()| lan.started("--payloads files"));
        let (holders, takers): (Vec<&Node>, Vec<&Node>) = match is_own_end {
            true => (others.iter().collect(), vec![&viewer]),
            false => (vec![&source], others.iter().collect()),
        };
        let import =
            format!("import old {} --ago 10m --replicas 4", feed::heavy(200, KBIT).display());
        let old = hindcast_tests::cluster::text(&holders[0].json(&import)["link"]);
        holders[1..].iter().for_each(|node| drop(node.json(&format!("join {old}"))));
        wait_until("copies", || {
            holders.iter().all(|it| it.named("old")["stored_bytes"].as_u64() > Some(90_000_000))
        });
        viewer.json(&format!("join {} --no-record", source.publish("").1));
        let start = |node: &&Node| {
            let command = if is_repair {
                format!("join {old}")
            } else {
                format!("replay {old} --at start -o old.ts")
            };
            let quiet = std::process::Stdio::null;
            hindcast_tests::Process::spawn(node.command(&command).stdout(quiet()).stderr(quiet()))
        };
        let (shaped, way) = if is_own_end { (&viewer, 1) } else { (&source, 0) };
        Some(on_air(&source, 75, || {
            scope(|scope| {
                let watching = scope.spawn(|| count_stalls(&viewer, "mpegts", 60));
                sleep(Duration::from_secs(5));
                let (before, started) = (Lan::traffic(shaped)[way], Instant::now());
                let _others: Vec<_> = takers.iter().map(start).collect();
                let stalls = watching.join().unwrap();
                let carried = (Lan::traffic(shaped)[way] - before) as f64;
                (stalls, carried / started.elapsed().as_secs_f64() / 1.25 / f64::from(line.kbit))
            })
        }))
    };
    let ways = [(true, true), (false, true), (true, false), (false, false)];
    let (results, joining) = scope(|scope| {
        let running = ways.map(|(end, kind)| scope.spawn(move || run(end, kind)));
        let joining = stalls_while_joining();
        (running.map(|it| it.join().unwrap()), joining)
    });
    if let Some(stalls) = joining {
        report(
            "Live stalls in the 30 s after a viewer at 7 Mbit/s joins as a recorder",
            stalls,
            0.0,
            "",
        );
    }
    for ((is_own_end, is_repair), (stalls, used)) in
        ways.into_iter().zip(results.into_iter().flatten())
    {
        let other = if is_repair { "repair" } else { "downloads" };
        let end = if is_own_end { "viewer" } else { "source" };
        let what = format!(
            "Live stalls in 1 min with {other} on the {end}'s line, which is {used:.0}% full"
        );
        report(&what, stalls, 0.0, "");
    }
}

/// A live viewer becomes a recorder, which has the last half minute to catch up on.
fn stalls_while_joining() -> Option<f64> {
    let (mut lan, line) =
        (Lan::new("priority")?, Line { kbit: KBIT * 7 / 4, round_trip_ms: 20, loss: 0.0 });
    let (viewer, source) =
        (lan.started_behind(line, "--payloads files"), lan.started("--payloads files"));
    viewer.json(&format!("join {} --no-record", source.publish("").1));
    Some(on_air(&source, 75, || {
        sleep(Duration::from_secs(25));
        scope(|scope| {
            let watching = scope.spawn(|| count_stalls(&viewer, "mpegts", 35));
            sleep(Duration::from_secs(5));
            viewer.json("join news");
            watching.join().unwrap()
        })
    }))
}

/// The members allow no peer but the source.
pub(crate) fn star() {
    let source = Node::started("");
    let ((port, link), allow) = (source.publish(""), format!("--allow-peer {}", source.id));
    let members: Vec<Node> = (0..30).map(|_| Node::started(&allow)).collect();
    members.iter().for_each(|node| drop(node.json(&format!("join {link} --no-record"))));
    let first_seen = |node: &Node, until: Instant| {
        let mut seen = BTreeMap::new();
        while Instant::now() < until {
            let newest_ms = node.api("channels/news", None)["newest_ms"].as_u64();
            seen.entry(newest_ms).or_insert_with(Instant::now);
            sleep(Duration::from_millis(50));
        }
        seen
    };
    let (sender, until) = (Sender::new(&feed::long(36)), Instant::now() + Duration::from_secs(41));
    let seen: Vec<_> = scope(|scope| {
        scope.spawn(|| sender.send(&[port]));
        let nodes = [&source].into_iter().chain(&members);
        let running: Vec<_> =
            nodes.map(|node| scope.spawn(move || first_seen(node, until))).collect();
        running.into_iter().map(|it| it.join().unwrap()).collect()
    });
    let delays = seen[1..].iter().flat_map(|member| {
        seen[0].iter().map(move |(newest_ms, at)| {
            member
                .range(newest_ms..)
                .next()
                .map_or(until, |(_, at)| *at)
                .saturating_duration_since(*at)
        })
    });
    let what = "A header's way to each of 30 members that reach only the source; the worst";
    report(what, delays.max().unwrap().as_secs_f64(), 1.0, " s");
}
