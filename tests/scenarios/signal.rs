//! The log of a channel's signal.

use std::path::PathBuf;

use hindcast_tests::{
    Outcome,
    cluster::{Node, free_address, list, recorders, text},
    command,
    feed::{self, AAC, H264, PICTURE, Sender},
    now_s,
    server::Inbox,
    subtitled, wait_for, wait_until,
};

/// Black from 6 to 12 s, frozen from 18 to 30 s, and silent from 34 to 40 s. The sound swells.
fn faulty() -> PathBuf {
    let picture = "[0]split[a][b];[a][b]freezeframes=first=450:last=750:replace=450,drawbox=t=fill:c=black:enable='between(t,6,12)'";
    let sound = "volume='if(between(t,34,40),0,0.2+t/30)':eval=frame";
    let sources = format!("{PICTURE} -f lavfi -i anoisesrc=r=48000:a=0.2:c=pink:seed=1");
    feed::encode(&format!(
        "{sources} -filter_complex {picture} -af {sound} -ac 2 -t 46 {H264} -g 50 {AAC} -f mpegts"
    ))
}

/// A kind, with a start and an end in seconds.
type Event = (String, [f64; 2]);

/// Those of `news`, counted from `start_s`.
pub(crate) fn events(node: &Node, start_s: u64) -> Vec<Event> {
    let second = |it: &serde_json::Value| it.as_f64().unwrap() / 1000.0 - start_s as f64;
    let all = list(&node.json("events news"));
    all.iter().map(|it| (text(&it["kind"]), [&it["start_ms"], &it["end_ms"]].map(second))).collect()
}

pub(crate) fn is_near(seen: &[Event], expected: &[(&str, [u32; 2])], within_s: f64) -> bool {
    let is_same = |((kind, span), (name, times)): (&Event, &(&str, [u32; 2]))| {
        kind == name && (0..2).all(|it| (span[it] - f64::from(times[it])).abs() <= within_s)
    };
    seen.len() == expected.len() && seen.iter().zip(expected).all(is_same)
}

#[test]
fn black_frozen_silent_and_loudness_are_logged_over_slices_and_holders() {
    let (source, start_s, file) = (Node::started(""), now_s() - 300, faulty());
    let link = source.import(&file, &format!("--at {start_s} --slice 10s --replicas 1"));
    source.run("loudness news --at start").says(1, &["--monitor"]);
    let others = recorders(1, &link, "");
    source.wait_until_settled(2);
    source.json("channel news --monitor");
    let ask = || others[0].run("loudness news --at start --json");
    let own = wait_for("the analysis", || Some(ask()).filter(|it| it.code == Some(0))).json();
    let mut seen = events(&others[0], start_s);
    seen.retain(|it| it.0 != "off_air");
    let expected =
        [("imported", [0, 46]), ("black", [6, 12]), ("frozen", [18, 30]), ("silent", [34, 40])];
    assert!(is_near(&seen, &expected, 2.0), "{seen:?}");

    let measure = format!("-nostats -i {} -vn -af ebur128=peak=true -f null -", file.display());
    let summary = Outcome::of(&mut command("ffmpeg", &measure)).ok().stderr;
    for (label, field, within) in [
        (" I:", "integrated_lufs", 0.2),
        (" LRA:", "range_lu", 0.5),
        (" Peak:", "true_peak_dbtp", 0.2),
    ] {
        let theirs: f64 = summary
            .rsplit(label)
            .next()
            .unwrap()
            .split_whitespace()
            .next()
            .unwrap()
            .parse()
            .unwrap();
        assert!((own[field].as_f64().unwrap() - theirs).abs() <= within, "{own}: {label} {theirs}");
    }
}

#[test]
fn breaks_imports_and_times_off_air_are_logged_with_no_option() {
    let (node, start_s) = (Node::started(""), now_s() - 300);
    node.import(
        &subtitled::with_break(&feed::tv(20, ""), 6..14),
        &format!("--at {start_s} --slice 4s"),
    );
    node.import(&feed::tv(6, ""), &format!("--at {}", start_s + 60));
    let expected =
        [("imported", [0, 20]), ("splice", [6, 14]), ("off_air", [20, 60]), ("imported", [60, 66])];
    wait_until("the log", || {
        is_near(events(&node, start_s).get(..4).unwrap_or_default(), &expected, 0.5)
    });
    let table = node.run("events news --csv").ok().stdout;
    assert!(
        table.starts_with("kind,start,end,")
            && table.lines().nth(2).unwrap().starts_with("splice,"),
        "{table}"
    );
    let ranges = wait_for("a date range", || {
        let playlist =
            String::from_utf8(node.get(&format!("/channels/news/index.m3u8?start={start_s}")).ok())
                .unwrap();
        playlist.lines().find(|it| it.starts_with("#EXT-X-DATERANGE:")).map(String::from)
    });
    assert!(ranges.contains("DURATION=8") && ranges.contains("SCTE35-OUT=0x"), "{ranges}");
}

#[test]
fn a_monitored_source_that_turns_black_is_told_of_and_changes_to_its_backup() {
    let (inbox, spare) = (Inbox::open(), free_address());
    let dark = feed::tv(200, "-vf drawbox=t=fill:c=black:enable='gt(t,6)'");
    let (slides, node) =
        (feed::counting(500, 300, ""), Node::started(&format!("--webhook {}", inbox.url)));
    let (port, _) = node.publish(&format!("--from udp://{spare} --monitor --slice 4s"));
    let _encoders = [feed::broadcast(&dark, port), feed::broadcast(&slides, spare)];
    let has_begun = |kind: &str| inbox.of("signal.began").iter().any(|it| it["kind"] == kind);
    wait_until("the webhook", || has_begun("black"));
    node.wait_for_warning("is black or frozen, so its backup");
    wait_until("its end", || inbox.of("signal.ended").iter().any(|it| it["kind"] == "black"));
    assert!(!has_begun("frozen"), "pictures that change each second are not frozen");
    let metrics = String::from_utf8(node.get("/metrics").ok()).unwrap();
    assert!(
        ["channel_black", "channel_loudness_lufs", "channel_log_behind_seconds"]
            .iter()
            .all(|it| metrics.contains(it))
    );
}

#[test]
fn without_ffmpeg_a_monitored_channel_is_recorded_and_says_what_it_has_not_analysed() {
    let (mut node, sender) = (Node::new(""), Sender::new(&feed::tv(6, "")));
    node.environment.push(("PATH".into(), "/nowhere".into()));
    node.start();
    let (port, _) = node.publish("--monitor");
    sender.send(&[port]);
    node.replay_once_it_has("news", 4);
    node.wait_for_warning("ffmpeg");
    node.run("events news").says(0, &["`news`"]);
}
