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
    let [list, stand_by, publish, join, watch] = &blocks()[..] else {
        panic!("this test has a machine for each block")
    };
    let [household, second, studio, server, laptop] = [(); 5].map(|()| lan.host(Line::default()));

    let (group, at_s) = ("239.1.1.1:5001".parse().unwrap(), now_s() + 20);
    let sending = format!("ffmpeg {}", feed::sending(&feed::long(300), group));
    let _aerial = Process::spawn(&mut Lan::command(&laptop, &sending));
    fs::write(
        household.path("tv.m3u"),
        format!("#EXTM3U\n#EXTINF:-1 tvg-id=\"news\",News\nudp://{group}\n"),
    )
    .unwrap();
    let guide = format!("<tv>{}</tv>", programme("news", at_s..at_s + 6, "Quiz", ""));
    fs::write(household.path("guide.xml"), guide).unwrap();
    let (first, printed) = paste(&household, list);
    assert!(
        ["hindcast://lineup/", "/playlist.m3u", "Quiz"].iter().all(|it| printed.contains(it)),
        "{printed}"
    );
    let link = printed.split_whitespace().rfind(|it| it.starts_with("hindcast://all/")).unwrap();
    let _second = paste(&second, &stand_by.replace("hindcast://all/…", link));
    let first_of = |what: &str| {
        let mut asking = Lan::command(&second, &format!("{} {what} --json", binary().display()));
        let printed = Outcome::of(asking.env("XDG_DATA_HOME", second.path("share"))).ok().stdout;
        serde_json::from_str::<serde_json::Value>(&printed).unwrap()[0].clone()
    };
    wait_until("a standby", || {
        first_of("channels")["feed"]["state"] == "standby"
            && first_of("recordings")["title"] == "Quiz"
    });
    drop(first);
    wait_until("the episode", || {
        first_of("channels")["feed"]["state"] == "recording"
            && first_of("recordings")["state"] == "done"
    });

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
