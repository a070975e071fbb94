//! The README's commands, pasted as they stand into shells on machines of one LAN.

use std::{fs, os::unix::fs::PermissionsExt, process::Stdio};

use hindcast_tests::{
    Outcome, Process,
    cluster::{Node, binary},
    command, feed, judge,
    namespaces::{Lan, Line},
    now_s, source,
    studio::programme,
    wait_until,
};

/// All but the first, which builds Hindcast and runs these tests.
fn blocks() -> Vec<String> {
    let text = fs::read_to_string(source("README.md")).unwrap();
    text.split("```sh\n").skip(2).map(|rest| rest.split("```").next().unwrap().into()).collect()
}

/// Returns the shell, which stays open, and what the commands have printed.
fn paste(machine: &Node, block: &str) -> (Process, String) {
    // So that nothing outlives its shell.
    let wrapper =
        format!("#!/bin/sh\nexec setpriv --pdeathsig KILL {} \"$@\"\n", binary().display());
    fs::write(machine.path("hindcast"), wrapper).unwrap();
    fs::set_permissions(machine.path("hindcast"), fs::Permissions::from_mode(0o755)).unwrap();
    fs::write(machine.path("mpv.conf"), "vo=null\nao=null\nframes=10\n").unwrap();
    fs::write(
        machine.path("pasted"),
        format!("set -e\nexec >printed 2>&1\n{block}\ntouch done\nread\n"),
    )
    .unwrap();
    let path = format!("{}:{}", machine.path("").display(), std::env::var("PATH").unwrap());
    let mut shell = Lan::command(machine, "bash pasted");
    shell.current_dir(machine.path("")).env("PATH", path).stdin(Stdio::piped());
    shell.env("XDG_DATA_HOME", machine.path("share"));
    for name in ["HOME", "MPV_HOME", "TMPDIR"] {
        shell.env(name, machine.path(""));
    }
    let (mut shell, printed) = (Process::spawn(&mut shell), || {
        fs::read_to_string(machine.path("printed")).unwrap_or_default()
    });
    wait_until("the last command", || {
        assert!(shell.0.try_wait().unwrap().is_none(), "{block}\n{}", printed());
        machine.path("done").exists()
    });
    (shell, printed())
}

#[test]
fn every_block_works_when_it_is_pasted() {
    let Some(mut lan) = Lan::new("readme") else { return };
    let [list, publish, join, watch] = &blocks()[..] else {
        panic!("this test has a machine for each block")
    };
    let [household, studio, server, laptop] = [(); 4].map(|()| lan.host(Line::default()));

    let m3u = "#EXTM3U\n#EXTINF:-1 tvg-id=\"news\",News\nudp://127.0.0.1:5000\n";
    fs::write(household.path("tv.m3u"), m3u).unwrap();
    let guide =
        format!("<tv>{}</tv>", programme("news", now_s() + 600..now_s() + 1200, "Quiz", ""));
    fs::write(household.path("guide.xml"), guide).unwrap();
    let printed = paste(&household, list).1;
    assert!(
        printed.contains("hindcast://lineup/")
            && printed.contains("/playlist.m3u")
            && printed.contains("Quiz"),
        "{printed}"
    );

    let film = feed::tv(6, "");
    Outcome::of(
        command("ffmpeg", "-v error -i")
            .arg(&film)
            .args(["-c", "copy"])
            .arg(studio.path("film.mp4")),
    )
    .ok();
    let (_studio, printed) = paste(&studio, publish);
    let links =
        Vec::from_iter(printed.split_whitespace().filter(|it| it.starts_with("hindcast://")));
    let (_server, printed) = paste(&server, &join.replace("hindcast://…", links[0]));
    assert!(printed.contains("Joined `news` as a recorder"), "{printed}");
    paste(&laptop, &watch.replace("hindcast://…", links[1]));
    assert!(judge::video(laptop.path("clip.mp4")).len() >= judge::video(film).len() / 2);
}
