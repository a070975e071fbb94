//! What searching, alerts and monitoring cost.

use std::{
    fs::File,
    io::{BufWriter, Write},
    path::PathBuf,
    time::Instant,
};

use hindcast_proto::{
    basics::id::{ChannelId, Hash},
    logbook::{Findings, Inquiry, Line, Page, Query, Topic, Track},
};
use hindcast_storage::{Limits, Logbook, Mark, Part, Sieve, Store};
use hindcast_tests::{
    Outcome,
    cluster::{Node, binary, list, recorders, text},
    command,
    feed::{self, Sender},
    server::Inbox,
    subtitled, wait_for, wait_until,
};
use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::{
    archive::days,
    gauges::{self, bytes_in, children_s, family_cpu_s, quantile, quiet, timed},
    release::last_release,
    report,
};

const CHANNELS: u8 = 50;
/// That of a window of 90 days.
const SLICE_MS: u64 = 1_800_000;
/// With lines of 37 letters, that is 40 kB an hour.
const LINE_MS: u64 = 3400;
const WORDS: f64 = 60_000.0;
const PHRASE: &str = "harbour bridge";

/// A line of words whose frequencies follow Zipf's law. The commoner a word, the shorter it is.
fn line(random: &mut StdRng) -> String {
    let mut line = String::new();
    while line.len() < 34 {
        let mut rank = WORDS.powf(random.random::<f64>()) as usize;
        line.extend((!line.is_empty()).then_some(' '));
        while rank > 0 {
            line.extend([b"tnshrdlcmwfgyp"[rank % 14], b"eaoiu"[rank % 5]].map(char::from));
            rank /= 14;
        }
    }
    line
}

fn median(work: impl Fn()) -> f64 {
    quantile(&mut [(); 5].map(|()| timed(&work)), 0.5)
}

/// A search of 50 short channels on three nodes: all that it costs but for the size of the index.
fn round_trip_s() -> f64 {
    let (nodes, film) =
        ([(); 3].map(|()| quiet("")), subtitled::film(&feed::long(30), &[(4000, PHRASE)]));
    for number in 0..CHANNELS {
        let link =
            text(&nodes[0].json(&format!("import tv{number} {} --ago 5m", film.display()))["link"]);
        nodes[1..].iter().for_each(|it| drop(it.json(&format!("join {link}"))));
    }
    let search = || {
        let found =
            nodes[2].command("search --json").arg(format!("\"{PHRASE}\"")).output().unwrap();
        list(&serde_json::from_slice(&found.stdout).unwrap()).len() == usize::from(CHANNELS)
    };
    wait_until("every copy", || nodes[2].warnings().is_empty() && search());
    median(|| assert!(search()))
}

/// No node is given months of video here. Their pages go straight into the index that a recorder of them all has.
pub(crate) fn search() {
    let (folder, mut random) = (tempfile::tempdir().unwrap(), StdRng::seed_from_u64(1));
    let store = Store::open(&folder.path().join("data"), Limits::default()).unwrap();
    let (book, path) = (Logbook::new(&store), folder.path().join("text"));
    let channels = Vec::from_iter((0..CHANNELS).map(|it| ChannelId(Hash::of(&[it]).0)));
    let (mut file, mut planted) = (BufWriter::new(File::create(&path).unwrap()), 0);
    for slice_ms in (0..days() * 86_400_000).step_by(SLICE_MS as usize) {
        for channel in &channels {
            let starts = (slice_ms..slice_ms + SLICE_MS).step_by(LINE_MS as usize);
            let mut lines = Vec::from_iter(starts.map(|start_ms| Line {
                start_ms,
                end_ms: start_ms + 3000,
                text: line(&mut random),
            }));
            // Each word is in many slices, and the two together in about a hundred.
            (lines[1].text, lines[9].text) = ("the harbour".into(), "a bridge".into());
            if random.random_range(0..days() * 24) == 0 {
                (lines[5].text, planted) = (format!("the {PHRASE} is closed"), planted + 1);
            }
            lines.iter().for_each(|it| writeln!(file, "{}", it.text).unwrap());
            let page =
                Page { tracks: vec![Track { lines, ..Track::default() }], ..Page::default() };
            assert!(book.put((channel, Part::Text, slice_ms), Mark::default(), page));
            if book.backlog().is_some_and(|it| it.1) {
                book.commit().unwrap();
            }
        }
    }
    book.commit().unwrap();
    file.flush().unwrap();
    let (text_bytes, own_bytes) =
        (bytes_in(&path, "-sb"), bytes_in(&folder.path().join("data/logbook"), "-sB1"));
    report(
        &format!("Disk for text and index, over {:.2} GB of text", text_bytes / 1e9),
        own_bytes / text_bytes,
        1.5,
        "",
    );

    let query: Query = format!("\"{PHRASE}\"").parse().unwrap();
    let inquiry = Inquiry {
        topic: Topic::Hits(query.clone(), 201),
        span: 0..u64::MAX,
        slices: Vec::new(),
        recordings: Vec::new(),
    };
    let index_s = median(|| {
        let hits = |channel| {
            let mut findings = Findings::default();
            book.read((channel, Part::Text), (Sieve::Words(&query), |_| true), |_, page| {
                findings.add(&inquiry, page)
            })
            .unwrap();
            findings.hits.len()
        };
        assert_eq!(channels.iter().map(hits).sum::<usize>(), planted);
    });
    let grep_s = median(|| {
        let count = command("grep", "-ci").arg(PHRASE).arg(&path).output().unwrap().stdout;
        assert_eq!(count, format!("{planted}\n").as_bytes());
    });
    let nodes_s = round_trip_s();
    let what = format!(
        "A phrase in {CHANNELS} channels of {} days ({:.0} ms in the index, {:.0} ms on three nodes) over `grep -i` ({grep_s:.1} s)",
        days(),
        index_s * 1e3,
        nodes_s * 1e3
    );
    report(&what, (index_s + nodes_s) / grep_s, 0.05, "");
}

pub(crate) fn alerts() {
    let words = Vec::from_iter((0..8).map(|it| format!("storm number{it}")));
    let cues = Vec::from_iter((0..).map(|it| 8000 + it * 4500).zip(words.iter().map(|it| &**it)));
    let (sender, inbox) =
        (Sender::new(&subtitled::teletext(&feed::tv(50, ""), &cues)), Inbox::open());
    let source = quiet("");
    let (port, link) = source.publish("");
    let others = recorders(2, &link, &format!("--webhook {} --alert storm", inbox.url));
    let began = Instant::now();
    let worst = |has_come: &dyn Fn(usize) -> bool| {
        let delay = |(number, (at_ms, _)): (usize, &subtitled::Cue)| {
            wait_until("a word", || has_come(number));
            began.elapsed().as_secs_f64() - *at_ms as f64 / 1e3
        };
        cues.iter().enumerate().map(delay).fold(0.0, f64::max)
    };
    std::thread::scope(|scope| {
        scope.spawn(|| sender.send(&[port]));
        let alerts = scope.spawn(|| worst(&|number| inbox.of("text.matched").len() > number));
        let hits = worst(&|number| list(&others[0].json("search storm")).len() > number);
        report("From a word on air to its hit on another node, worst of 8", hits, 5.0, " s");
        report("To its alert", alerts.join().unwrap(), 5.0, " s");
    });
}

pub(crate) fn subtitles() {
    let mut random = StdRng::seed_from_u64(1);
    let lines = Vec::from_iter((0..35).map(|_| line(&mut random)));
    let cues = Vec::from_iter((0..).map(|it| it * LINE_MS).zip(lines.iter().map(|it| &**it)));
    let sender = Sender::new(&subtitled::teletext(&gauges::film(6), &cues));
    let nodes = [binary(), last_release()].map(|program| {
        let mut node = Node::new("");
        (node.program, node.environment) = (program, vec![("HINDCAST_LOG".into(), "info".into())]);
        node.start();
        node
    });
    let ports = nodes.each_ref().map(|it| it.publish("").0);
    sender.send_part(0.0..10.0, &ports);
    let before = nodes.each_ref().map(|it| family_cpu_s(it.pid()));
    sender.send_part(10.0..120.0, &ports);
    let [own_s, old_s] = [0, 1].map(|at| family_cpu_s(nodes[at].pid()) - before[at]);
    let last = lines[30].split(' ').collect::<Vec<_>>().join(" AND ");
    assert!(!list(&nodes[0].json(&format!("search {last}"))).is_empty());
    report(
        &format!(
            "CPU for 110 s of a channel with subtitles ({own_s:.2} s) over the last release's ({old_s:.2} s)"
        ),
        own_s / old_s,
        1.1,
        "",
    );
}

fn interlaced() -> PathBuf {
    let picture = "-f lavfi -i testsrc2=s=1920x1080:r=25,noise=alls=12:allf=t";
    let video = "-c:v libx264 -preset veryfast -flags +ilme+ildct -b:v 8M -g 25 -sc_threshold 0";
    let once =
        feed::encode(&format!("{picture} {} -t 20 {video} -ac 2 -c:a mp2 -f mpegts", feed::SOUND));
    feed::encode(&format!("-stream_loop 5 -i {} -c copy -f mpegts", once.display()))
}

pub(crate) fn monitor() {
    let (file, nodes) = (interlaced(), [quiet(""), quiet("")]);
    let ports = [nodes[0].publish("--monitor").0, nodes[1].publish("").0];
    Sender::new(&file).send(&ports);
    wait_for("the analysis", || {
        nodes[0].run("loudness news --at start --for 116s").code.filter(|it| *it == 0)
    });
    let own_s = family_cpu_s(nodes[0].pid()) - family_cpu_s(nodes[1].pid());
    let filters = "-vf blackdetect,freezedetect -af silencedetect,ebur128=peak=true -f null -";
    let ffmpeg_s = children_s(|| {
        drop(
            Outcome::of(&mut command(
                "ffmpeg",
                &format!("-v error -i {} {filters}", file.display()),
            ))
            .ok(),
        )
    });
    report(
        &format!(
            "CPU of `--monitor` for 2 min of live 1080i ({own_s:.1} s) over ffmpeg's four filters ({ffmpeg_s:.1} s)"
        ),
        own_s / ffmpeg_s,
        0.25,
        "",
    );
}
