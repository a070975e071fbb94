//! Disks that fill up, rot, or lose their node in mid-write.

use std::fs;

use hindcast_tests::{
    Outcome, Process,
    cluster::{Node, recorders, text},
    command,
    faults::{Fault, Faults},
    feed::{self, Sender},
    judge, now_s, wait_for, wait_until,
};
use rustix::fs::{Mode, OFlags};

#[test]
fn full_nodes_stay_within_bounds_pass_their_share_on_and_keep_serving() {
    fill_up("--payloads sled");
}

#[test]
fn with_files_full_nodes_stay_within_bounds_pass_their_share_on_and_keep_serving() {
    fill_up("--payloads files");
}

fn fill_up(kind: &str) {
    let (file, source) = (feed::heavy(120, 2000), Node::started(""));
    let link = source.import(&file, "--ago 5m --slice 4s --replicas 2");
    let join = |options: &str| recorders(1, &link, &format!("{options} {kind}")).remove(0);
    let is_full = |node: &Node| node.channel()["warnings"].to_string().contains("is full");
    // While they are alone with the source, each owns more than fits, whatever its id.
    let [small, crowded] = ["--quota 10MB", "--reserve 900TB"].map(join);
    wait_until("both to be full", || {
        assert!(small.disk_bytes() <= 10_000_000);
        is_full(&small) && is_full(&crowded)
    });
    assert!(small.count("stored_bytes") > 2_000_000);
    let roomy = join("");
    wait_until("two copies of every slice", || {
        assert!(small.disk_bytes() <= 10_000_000);
        roomy.holders().iter().all(|it| it.len() == 2)
    });
    source.wait_until_settled(4);
    assert_eq!(crowded.count("stored_bytes"), 0);
    assert!(
        small.log().contains("raise --quota") && crowded.log().contains("reserve of free space")
    );
    drop(source);
    judge::assert_same(&file, crowded.replay("news"));
}

#[test]
fn a_source_with_no_room_still_gets_its_feed_recorded() {
    let (file, source) = (feed::tv(6, ""), Node::started("--reserve 900TB"));
    let (port, link) = source.publish("");
    let recorder = recorders(1, &link, "").remove(0);
    Sender::new(&file).send(&[port]);
    wait_until("all of the feed", || recorder.recorded_ms() > 5900);
    recorder.wait_until_settled(2);
    assert!(source.run("status").stdout.contains("kept only by other recorders"));
    drop(source);
    judge::assert_same(&file, recorder.replay("news"));
}

#[test]
fn the_scrub_finds_damage_and_fetches_it_again() {
    let (file, source) = (feed::heavy(20, 2000), Node::started(""));
    let link = source.import(&file, "--ago 1m --slice 5s");
    let mut recorder = recorders(1, &link, "--scrub 1s").remove(0);
    source.wait_until_settled(2);
    let whole = recorder.count("stored_bytes");
    let slices = recorder.path(&format!("data/channels/{}/slices", text(&source.channel()["id"])));
    recorder.stop();
    for (slice, stride) in fs::read_dir(slices).unwrap().zip([50_021, 997]) {
        let path = slice.unwrap().path().join("db");
        let mut bytes = fs::read(&path).unwrap();
        bytes.iter_mut().step_by(stride).for_each(|byte| *byte ^= 0x55);
        fs::write(path, bytes).unwrap();
    }
    recorder.start();
    wait_until("both slices to be mended", || {
        recorder.log().matches("fetching it again").count() >= 2
            && recorder.count("stored_bytes") == whole
    });
    drop(source);
    judge::assert_same(&file, recorder.replay("news"));
}

#[test]
fn what_was_acknowledged_outlives_a_kill_in_mid_write() {
    kill_in_mid_write("--payloads sled");
}

#[test]
fn with_files_what_was_acknowledged_outlives_a_kill_in_mid_write() {
    kill_in_mid_write("--payloads files");
}

fn kill_in_mid_write(kind: &str) {
    let (small, large, mut node) = (feed::tv(6, ""), feed::heavy(120, 2000), Node::started(kind));
    let (mut start_s, mut acknowledged) = (now_s() - 3000, Vec::new());
    for round in 1..=6 {
        node.import(&small, &format!("--at {start_s} --slice 4s"));
        acknowledged.push(start_s);
        let import = format!("import news {} --at {}", large.display(), start_s + 10);
        let enough = node.count("stored_bytes") + round * 900_000;
        let _import = Process::spawn(node.command(&import).stderr(std::process::Stdio::null()));
        let stored = hindcast_tests::wait_for("some of the import", || {
            Some(node.count("stored_bytes")).filter(|stored| *stored > enough)
        });
        node.kill();
        node.start();
        assert!(node.count("stored_bytes") >= stored);
        start_s += 200;
    }
    for start_s in acknowledged {
        node.json(&format!("replay news --at {start_s} --for 6s -o part.ts"));
        judge::assert_same(&small, node.path("part.ts"));
    }
    // No header is there without its video, or this would end with status 3.
    node.replay("news");
}

#[test]
fn read_errors_delete_nothing_and_are_reported_while_they_last() {
    for (kind, percent) in [("sled", 100), ("sled", 30), ("files", 100)] {
        let (file, mut node) = (feed::long(40), Node::started(&format!("--payloads {kind}")));
        node.import(&file, "--ago 10m --slice 2s");
        let (stored, faults) = (node.count("stored_bytes"), Faults::new(&node.path("")));
        node.stop();
        node.start_faulty(&faults);
        node.import(&feed::tv(6, ""), "--ago 5m");
        faults.set(Fault::Reads, percent);
        wait_until("the warning", || {
            node.pictures();
            node.warnings().contains("cannot be read")
        });
        assert!(node.count("stored_bytes") > stored);
        faults.set(Fault::Reads, 0);
        wait_until("the warning to end", || !node.warnings().contains("cannot be read"));
        assert_eq!(node.pictures(), [file, feed::tv(6, "")].map(judge::video).concat());
    }
}

#[test]
fn a_recorder_that_cannot_write_passes_its_share_on_and_takes_it_back() {
    let (source, mut sick) = (Node::started(""), Node::new(""));
    let (link, faults) =
        (source.import(&feed::long(20), "--ago 20m --slice 2s"), Faults::new(&sick.path("")));
    let _others = recorders(2, &link, "");
    sick.start_faulty(&faults);
    sick.json(&format!("join {link}"));
    source.wait_until_settled(4);
    faults.set(Fault::Writes, 100);
    source.import(&feed::long(40), "--ago 10m");
    sick.wait_for_warning("cannot write");
    wait_until("three copies of all", || source.holders().iter().all(|it| it.len() >= 3));
    let stored = sick.count("stored_bytes");
    faults.set(Fault::Writes, 0);
    wait_until("it to record again", || {
        sick.count("stored_bytes") > stored && sick.warnings().is_empty()
    });
    source.wait_until_settled(4);
}

#[test]
fn a_node_that_cannot_write_starts_and_is_found_by_commands_once_it_can() {
    let (mut node, file) = (Node::started(""), feed::long(10));
    node.import(&file, "--ago 20m");
    node.stop();
    let faults = Faults::new(&node.path(""));
    faults.set(Fault::Writes, 100);
    let mut command = node.command(&format!("node {}", node.listen_options()));
    let log = std::fs::File::create(node.path("log")).unwrap();
    let _process = hindcast_tests::Process::spawn(command.envs(faults.environment()).stderr(log));
    node.wait_for_log("only with --node");
    faults.set(Fault::Writes, 0);
    wait_until("commands to find it", || node.run("status").code == Some(0));
    assert_eq!(node.pictures(), judge::video(&file));
}

#[test]
fn where_all_are_full_old_video_gives_up_spare_copies_and_no_last_one() {
    let (files, source) =
        ([feed::heavy(20, 2000), feed::heavy(22, 2000)], Node::started("--quota 10MB"));
    let link = source.import(&files[0], "--ago 100m --slice 2s");
    let others = recorders(2, &link, "--quota 10MB");
    source.wait_until_settled(3);
    Sender::new(&files[1]).send(&[source.publish("").0]);
    let all = files.map(judge::video).concat();
    wait_until("a copy of all", || {
        others[0].pictures() == all && source.holders().iter().all(|it| !it.is_empty())
    });
    assert!(source.holders()[..10].iter().any(|it| it.len() < 3));
}

#[test]
fn a_node_whose_disk_hangs_at_its_start_still_stops_when_told_to() {
    let (file, mut node) = (feed::tv(6, ""), Node::started(""));
    node.import(&file, "--ago 1m");
    node.stop();
    // A read of a named pipe waits as one of a dead disk does.
    let peers = node.path("data/peers");
    let _ = fs::remove_file(&peers);
    Outcome::of(command("mkfifo", "").arg(&peers)).ok();
    let mut stuck = Process::spawn(&mut node.command(&format!("node {}", node.listen_options())));
    let flags = OFlags::WRONLY | OFlags::NONBLOCK;
    let _pipe = wait_for("the read", || rustix::fs::open(&peers, flags, Mode::empty()).ok());
    stuck.signal(rustix::process::Signal::TERM);
    assert_eq!(stuck.wait(), Some(1));
    fs::remove_file(&peers).unwrap();
    node.start();
    judge::assert_same(&file, node.replay("news"));
}
