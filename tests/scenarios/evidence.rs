//! Proofs, holds and erasures.

use std::{fs, path::Path, process::Stdio};

use hindcast_tests::{
    Outcome,
    cluster::{Node, files_named, list, pack_bytes, recorders, text},
    command, feed, judge, now_s,
    s3::S3,
    source, subtitled, wait_for, wait_until,
};
use serde_json::json;

use crate::{
    parity::wait_for_shards,
    search::search,
    signal::{events, is_near},
};

/// Bytes from the middle of some seconds of `news`, which no other video has.
fn sample(node: &Node, at_s: u64) -> Vec<u8> {
    node.json(&format!("replay news --at {at_s} --for 1s -o sample.ts"));
    let bytes = fs::read(node.path("sample.ts")).unwrap();
    let is_inside_a_picture = |it: &&[u8]| it[1..3] == [1, 0] && it[3] & 0x30 == 0x10;
    let packets = Vec::from_iter(bytes.chunks(188).filter(is_inside_a_picture));
    packets[packets.len() / 2][80..104].into()
}

fn has(bytes: &[u8], sample: &[u8]) -> bool {
    bytes.windows(sample.len()).any(|it| it == sample)
}

fn is_on_disk(folder: &Path, sample: &[u8]) -> bool {
    files_named(folder, "*").iter().any(|it| has(&fs::read(it).unwrap_or_default(), sample))
}

/// The pictures of [`feed::long`] without some seconds.
fn without(file: &Path, seconds: std::ops::Range<usize>) -> Vec<String> {
    let mut all = judge::video(file);
    all.drain(seconds.start * 2..seconds.end * 2);
    all
}

fn wait_for_confirmations(node: &Node, count: usize) {
    wait_until("all to confirm", || {
        list(&node.json("erase --list")[0]["confirmed"]).len() == count
    });
}

#[test]
fn a_proof_needs_no_node_names_gaps_imports_and_erasures_and_fails_on_any_change() {
    let (mut node, start_s) = (Node::started(""), now_s() - 300);
    node.import(&feed::long(20), &format!("--at {start_s}"));
    node.import(&feed::long(10), &format!("--at {}", start_s + 30));
    node.json(&format!("erase news --at {} --for 4s --reason Order --yes", start_s + 8));
    node.run("replay news --at start --proof -o clip.mp4").says(2, &[".ts"]);
    node.run("replay news --at start --proof -o clip.ts");
    let (id, other) = (text(&node.channel()["id"]), Node::started(""));
    node.kill();
    let verdict =
        Node::new("").json(&format!("verify {} --channel {id}", node.path("clip.ts").display()));
    let seconds = |kind: &str| {
        let span = |it: &serde_json::Value| {
            ["start_ms", "end_ms"].map(|end| (it[end].as_u64().unwrap() + 500) / 1000 - start_s)
        };
        Vec::from_iter(list(&verdict[kind]).iter().map(span))
    };
    assert_eq!([seconds("gaps"), seconds("erased")], [[[20, 30]], [[8, 12]]], "{verdict}");
    assert_eq!(seconds("imported"), [[0, 8], [12, 20], [30, 40]]);

    other.import(&feed::long(4), "--ago 1m");
    node.run(&format!("verify clip.ts --channel {}", text(&other.channel()["id"])))
        .says(1, &["another channel"]);
    let (clip, proof) = (
        fs::read(node.path("clip.ts")).unwrap(),
        fs::read_to_string(node.path("clip.ts.proof")).unwrap(),
    );
    let (middle, mut changed) = (clip.len() / 376 * 188, clip.clone());
    changed[middle + 99] ^= 1;
    let swapped = [&clip[middle..], &clip[..middle]].concat();
    for forged in [
        changed,
        swapped,
        clip[..clip.len() - 1].into(),
        clip[188..].into(),
        [&clip[..], &[0]].concat(),
        Vec::new(),
    ] {
        fs::write(node.path("clip.ts"), forged).unwrap();
        node.run("verify clip.ts").says(1, &["not verified"]);
    }
    fs::write(node.path("clip.ts"), clip).unwrap();
    fs::write(node.path("clip.ts.proof"), format!("\u{feff}{}", proof.replace('\n', "\r\n")))
        .unwrap();
    node.run("verify clip.ts").ok();
    fs::write(node.path("clip.ts.proof"), proof.trim_end().rsplit_once('\n').unwrap().0).unwrap();
    node.run("verify clip.ts").says(1, &["not verified"]);
}

#[test]
fn a_hold_outlasts_the_window_prune_and_its_first_holders_until_the_key_releases_it() {
    let (mut source, start_s, file) =
        (Node::started("--grace 6s"), (now_s() - 600) / 10 * 10, feed::long(60));
    let link = source.import(&file, &format!("--at {start_s} --slice 10s"));
    source.import(&feed::long(4), "--ago 10s");
    let held = source.json(&format!("hold news --at {} --for 10s --reason Court", start_s + 20));
    source
        .run(&format!("erase news --at {start_s} --for 30s --reason No --yes"))
        .says(1, &["held", "Court"]);
    source.run("channel news --delete --reason No --yes").says(1, &["held"]);
    source.json("channel news --window 5m");
    let kept = &judge::video(&file)[40..60];
    let plays = |node: &Node, at_s: u64| {
        let _ = fs::remove_file(node.path("part.ts"));
        node.run(&format!("replay news --at {} --for 10s -o part.ts", start_s + at_s));
        judge::video(node.path("part.ts"))
    };
    wait_until("the window to close", || {
        source.run("prune news");
        source.slice_folders().len() <= 3 && plays(&source, 0).is_empty()
    });
    assert_eq!(plays(&source, 20), kept);

    let mut late = recorders(1, &link, "--grace 6s").remove(0);
    wait_until("a copy", || late.holders().first().is_some_and(|it| it.len() == 2));
    source.kill();
    late.kill();
    late.start();
    late.run("prune news");
    late.run(&format!("hold --release {}", text(&held["id"]))).says(1, &["key"]);
    assert!(plays(&late, 20) == kept && late.json("hold --list")[0]["reason"] == "Court");
    assert!(is_near(
        &events(&late, start_s).into_iter().filter(|it| it.0 == "held").collect::<Vec<_>>(),
        &[("held", [20, 30])],
        0.1
    ));

    source.start();
    source.json(&format!("hold --release {}", text(&held["id"])));
    wait_until("the release", || {
        plays(&late, 20).is_empty() && late.json("hold --list") == json!([])
    });
    assert!(late.json("hold --list --all")[0]["released_ms"].is_u64());
}

#[test]
fn an_erasure_reaches_copies_caches_the_index_recordings_a_node_that_was_off_and_a_restored_backup()
{
    let (source, start_s) = (Node::started("--library media"), (now_s() - 300) / 20 * 20);
    let (video, cues) = (
        feed::tv(40, ""),
        [(3000, "Good evening"), (15_000, "Wilhelmina did it"), (31_000, "Good night")],
    );
    let link =
        source.import(&subtitled::film(&video, &cues), &format!("--at {start_s} --slice 20s"));
    source.import(&feed::long(4), "--ago 10s");
    let (mut others, viewer) = (recorders(2, &link, ""), Node::started(""));
    viewer.json(&format!("join {link} --no-record"));
    source.wait_until_settled(3);
    source.json(&format!("record news --at {start_s} --for 40s --title Late"));
    wait_until("the recording", || {
        source.json("recordings")[0]["state"] == "done"
            && !files_named(&source.path("media"), "Late*").is_empty()
    });
    let (secret, harmless, all) =
        (sample(&viewer, start_s + 16), sample(&viewer, start_s + 34), source.pictures());
    for node in [&source, &others[0], &others[1]] {
        wait_until("the hit", || search(node, "wilhelmina").len() == 1);
        assert!(is_on_disk(&node.path("data"), &secret));
    }
    others.iter_mut().for_each(Node::stop);
    Outcome::of(command("cp", "-a data backup").current_dir(others[0].path(""))).ok();
    others[0].start();

    let erase = format!("erase news --at {} --for 6s --reason Ruling", start_s + 14);
    others[0].run(&format!("{erase} --yes")).says(1, &["key"]);
    source.run(&erase).says(2, &["Late", "nothing is erased"]);
    assert_eq!(source.pictures(), all);
    fs::write(source.path("answer"), "yes\n").unwrap();
    let asked = Outcome::of(
        source
            .command(&format!("{erase} --json"))
            .stdin(Stdio::from(fs::File::open(source.path("answer")).unwrap())),
    );
    assert!(list(&asked.ok().json()["pending"]).contains(&json!(others[1].id)));

    others[0].stop();
    Outcome::of(
        command("sh", "-c").arg("rm -r data && mv backup data").current_dir(others[0].path("")),
    )
    .ok();
    others.iter_mut().for_each(Node::start);
    let left = [&all[..14 * 25], &all[20 * 25..]].concat();
    for node in [&source, &others[0], &others[1], &viewer] {
        fs::remove_file(node.path("sample.ts")).ok();
        fs::remove_file(node.path("all.ts")).ok();
        wait_until("no trace", || {
            !is_on_disk(&node.path(""), &secret) && !is_on_disk(&node.path("data"), b"wilhelmina")
        });
        wait_until("the rest", || node.pictures() == left && search(node, "good").len() == 2);
        assert!(search(node, "wilhelmina").is_empty());
    }
    wait_for_confirmations(&source, 4);
    let recording = wait_for("the recording's rest", || {
        let item = source.json("recordings")[0]["item"].as_str()?.to_owned();
        Some(others[1].get(&format!("/vod/{item}/video.ts"))).filter(|it| it.status == 200)
    })
    .ok();
    assert!(!has(&recording, &secret) && has(&recording, &harmless));
    assert!(events(&viewer, start_s).iter().any(|it| is_near(
        std::slice::from_ref(it),
        &[("erased", [14, 20])],
        0.2
    )));
    source
        .run(&format!("import news {} --at {}", feed::long(4).display(), start_s + 15))
        .says(1, &["erased"]);
    source.wait_until_settled(3);
}

#[test]
fn an_erasure_reaches_shards_and_the_rest_of_their_slice_becomes_shards_again() {
    let (file, source, start_s) =
        (feed::long(120), Node::started("--settle 0s"), (now_s() - 108_000) / 60 * 60);
    let link = source.import(&file, &format!("--at {start_s} --window 3d --slice 1m --parity 2+1"));
    let secret = sample(&source, start_s + 32);
    let mut nodes = recorders(3, &link, "--settle 0s");
    nodes.insert(0, source);
    wait_for_shards(&nodes, "2+1");
    fs::remove_file(nodes[0].path("sample.ts")).unwrap();
    nodes[0].json(&format!("erase news --at {} --for 10s --reason Ruling --yes", start_s + 30));
    wait_for_confirmations(&nodes[0], 4);
    assert!(nodes.iter().all(|it| !is_on_disk(&it.path("data"), &secret)));
    wait_for_shards(&nodes, "2+1");
    nodes.remove(0);
    wait_until("the rest", || nodes[0].pictures() == without(&file, 30..40));
}

#[test]
fn an_erasure_reaches_a_bucket() {
    let (s3, file, start_s) = (S3::mock(), feed::long(120), (now_s() - 108_000) / 60 * 60);
    let node = s3.node("");
    node.import(&file, &format!("--at {start_s} --window 3d --slice 1m"));
    let secret = sample(&node, start_s + 32);
    let is_stowed = || pack_bytes(&node.path("data/channels")) == 0 && s3.names().len() >= 2;
    let is_in_bucket = || s3.books().objects.values().any(|it| has(it, &secret));
    wait_until("the video to leave the disk", || is_stowed() && is_in_bucket());
    node.json(&format!("erase news --at {} --for 10s --reason Ruling --yes", start_s + 30));
    wait_for_confirmations(&node, 1);
    assert!(!is_in_bucket() && !is_on_disk(&node.path("data"), &secret));
    wait_until("the rest to leave the disk", is_stowed);
    assert_eq!(node.pictures(), without(&file, 30..40));
}

#[test]
fn a_deleted_channel_leaves_every_node_and_its_name_is_free() {
    let (source, start_s) = (Node::started(""), now_s() - 300);
    let link = source.import(&feed::long(30), &format!("--at {start_s}"));
    let (secret, mut other) = (sample(&source, start_s + 10), recorders(1, &link, "").remove(0));
    source.wait_until_settled(2);
    other.kill();
    source.run("channel news --delete --reason Closed").says(2, &["all of `news`"]);
    source.json("channel news --delete --reason Closed --yes");
    source.import(&feed::tv(6, ""), "--ago 1m");
    other.start();
    wait_for_confirmations(&source, 2);
    assert!([&source, &other].iter().all(|it| !is_on_disk(&it.path("data"), &secret)));
    assert_eq!(
        (other.json("channels"), &other.json("erase --list")[0]["reason"]),
        (json!([]), &json!("Closed"))
    );
    assert_eq!(source.pictures().len(), 150);
    let late = Node::started("");
    late.json(&format!("join {}", text(&source.json("invite --record")["link"])));
    assert!(!late.warnings().contains("deleted") && late.pictures().len() == 150);
}

#[test]
fn no_erasure_is_confirmed_while_a_library_has_its_video_and_a_confirmation_outlasts_its_node() {
    let (source, start_s) = (Node::started("--grace 6s --settle 0s"), (now_s() - 300) / 2 * 2);
    let link = source.import(&feed::long(60), &format!("--at {start_s}"));
    let mut other = recorders(1, &link, "--library media").remove(0);
    for (title, at_s) in [("First", start_s + 10), ("Second", start_s + 40)] {
        source.json(&format!("record news --at {at_s} --for 4s --title {title}"));
        wait_until("its file", || {
            !files_named(&other.path("media"), &format!("{title}.ts")).is_empty()
        });
    }
    let all_confirm = |count: usize| {
        wait_until("all to confirm", || {
            list(&source.json("erase --list"))
                .get(count - 1)
                .is_some_and(|it| list(&it["confirmed"]).len() == 2)
        });
    };
    source.json(&format!("erase news --at {start_s} --for 20s --reason Ruling --yes"));
    all_confirm(1);
    assert_eq!(files_named(&other.path("media"), "*.ts").len(), 1);

    other.kill();
    wait_until("the roster to let it go", || source.channel()["recorders"] == 1);
    let deleted = source.json("channel news --delete --yes");
    assert_eq!(
        (&deleted["pending"], list(&source.json("erase --list")[0]["confirmed"]).len()),
        (&json!([other.id]), 2)
    );
    other.start();
    all_confirm(2);
    assert!(
        files_named(&other.path("media"), "*").is_empty()
            && !has(&other.get("/playlist.m3u").ok(), b"news")
    );
}

#[test]
fn an_erasure_up_to_the_present_takes_the_open_segment_too_and_recording_goes_on() {
    let (file, node) = (feed::counting(500, 300, ""), Node::started(""));
    let _encoder = feed::broadcast(&file, node.publish("").0);
    wait_until("video", || node.recorded_ms() > 7000);
    let held = node.json("hold news --ago 1h --for 59m57s --reason Court");
    assert_eq!(held["start_ms"], node.channel()["oldest_ms"]);
    node.json(&format!("hold --release {}", text(&held["id"])));
    let now = now_s() + 1;
    let erased =
        node.json(&format!("erase news --at {} --to {now} --reason Ruling --yes", now - 3));
    let end_ms = erased["end_ms"].as_u64().unwrap();
    assert!(end_ms >= now * 1000, "{erased}");
    wait_until("more video", || node.channel()["newest_ms"].as_u64() > Some(end_ms + 3000));
}

/// Runs the commands of the manual's page as they stand.
#[test]
fn a_regulators_request_is_answered_as_the_manual_says() {
    // Day 0 was a Thursday.
    let (node, yesterday) = (Node::started(""), now_s() / 86_400 - 1);
    let start_s = (yesterday - (yesterday + 2) % 7) * 86_400 + 20 * 3600;
    let video = feed::encode(&format!(
        "-i {} {} -t 180 -c:v copy {} -f mpegts",
        feed::long(180).display(),
        feed::SOUND,
        feed::AAC
    ));
    let film =
        subtitled::film(&video, &[(40_000, "A miracle cure for all"), (130_000, "Her address is")]);
    node.import(&film, &format!("--at {start_s} --window 90d --monitor"));
    wait_until("the analysis", || {
        node.run("loudness news --at start").code == Some(0) && !search(&node, "miracle").is_empty()
    });
    let page = fs::read_to_string(source("docs/regulator.md")).unwrap();
    let script: String =
        page.split("```sh\n").skip(1).map(|it| it.split("```").next().unwrap()).collect();
    let script = script
        .replace("CHANNEL_ID", &text(&node.channel()["id"]))
        .replace("HOLD_ID", "$(hindcast hold --list | head -c 12)");
    let mut shell = command("bash", "-ec");
    shell.arg(format!("hindcast() {{ {} \"$@\"; }}\n{script}", node.program.display()));
    let printed = Outcome::of(
        shell.current_dir(node.path("")).env("HINDCAST_DATA", node.path("data")).env("TZ", "UTC"),
    )
    .ok()
    .stdout;
    for words in [
        "A miracle cure for all",
        "Held `news`",
        "as the channel signed it",
        "LUFS",
        "Released",
        "Erased `news`",
    ] {
        assert!(printed.contains(words), "{words}: {printed}");
    }
    let read = |name: &str| fs::read_to_string(node.path(name)).unwrap();
    assert!(read("complaint.srt").contains("miracle") && read("complaint.csv").contains("\nheld,"));
    assert!(search(&node, "address").is_empty());
}
