//! The page over months, over a poor link and over time, and other players of its playlists.

use std::{env, fs, process::Command};

use hindcast_tests::{
    Outcome, Process,
    cluster::Node,
    command, feed, judge,
    studio::{Studio, browser, xmltv},
};

use crate::{archive, gauges::quantile, report, report_floor, viewing::BROADCAST};

/// The numbers that a script prints. It has its own deadlines.
fn figures(script: &mut Command) -> Vec<f64> {
    let output = script.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap().lines().map(|it| it.parse().unwrap()).collect()
}

/// The page is served by a node that holds no video. A programme begins every half hour.
pub(crate) fn window() {
    let days = archive::days();
    let both = [days * 24, 2].map(|hours| {
        let (source, viewer) = (Node::started(""), Node::started(""));
        let start_s = archive::fill(&source, hours, feed::dial);
        let programmes =
            Vec::from_iter((0..2 * hours).map(|it| (it * 1800, "A title of a usual length")));
        fs::write(source.path("guide.xml"), xmltv(start_s, &programmes)).unwrap();
        source.json("guide news --from guide.xml");
        viewer.json(&format!("join {} --no-record", source.link()));
        (format!("{} {start_s} {}", viewer.http, hours * 3600), source, viewer)
    });
    let [mut long, mut short] =
        both.each_ref().map(|(arguments, ..)| figures(&mut browser("window.js", arguments)));
    let what = format!("What the page loads before its first picture, video aside, at {days} days");
    report(&what, long[0] / 1e6, 1.0, " MB");
    let [long, short] = [&mut long, &mut short].map(|it| quantile(&mut it[1..], 0.5));
    let what = format!(
        "From a click to the picture, {days} days over 2 h ({long:.0} ms, {short:.0} ms); medians of 15"
    );
    report(&what, long / short, 1.5, "");
}

/// The way from the video element to the script has a delay of its own, which a channel that is not converted shows.
pub(crate) fn drift() {
    let node = Node::started("");
    let [plain, converted] =
        [("plain", 5, ""), ("converted", 600, BROADCAST)].map(|(name, second, encoding)| {
            let options = format!("{encoding} -af aeval='9*val(0)*lt(mod(t,1),0.2)':c=same");
            node.json(&format!(
                "import {name} {} --ago 20m",
                feed::counting(0, second + 40, &options).display()
            ));
            quantile(
                &mut figures(&mut browser("drift.js", &format!("{} {name} {second}", node.http))),
                0.5,
            )
        });
    let what = format!(
        "Sound against picture after 10 min of conversion ({converted:.0} ms), less that with none ({plain:.0} ms)"
    );
    report(&what, (converted - plain).abs(), 40.0, " ms");
}

/// A channel of 720 lines at 2 Mbit/s, whose viewer's link drops to half that.
pub(crate) fn rungs() {
    let node = Node::started("");
    node.import(&feed::counting(0, 240, crate::viewing::HIGH_DEFINITION), "--ago 10m");
    let figures = figures(&mut browser("rungs.js", &node.http));
    let what = format!(
        "Stalled in the first 30 s on the lower rung, which came after {:.0} s",
        figures[0]
    );
    report(&what, figures[1], 1.0, " s");
}

/// Each plays live and the past, of a channel that is converted and of one that is not.
pub(crate) fn players() {
    let [firefox, shaka] =
        ["FIREFOX_PROGRAM", "SHAKA"].map(|it| env::var(it).expect("tests/bench sets it"));
    // Firefox works on sound only if there is a device for it, so it gets one that plays nothing.
    let folder = tempfile::tempdir().unwrap();
    let socket = folder.path().join("sound");
    let mut sound = command(
        "pulseaudio",
        "-n --daemonize=no --exit-idle-time=-1 --log-level=0 -L module-null-sink -L",
    );
    sound.arg(format!("module-native-protocol-unix auth-anonymous=1 socket={}", socket.display()));
    let _sound =
        Process::spawn(sound.env("HOME", folder.path()).env("XDG_RUNTIME_DIR", folder.path()));
    for (kind, encoding) in
        [("H.264 and AAC", ""), ("MPEG-2 and AC-3", "-aspect 16:9 -c:v mpeg2video -c:a ac3")]
    {
        let studio = Studio::new(encoding, "");
        let (url, start_s) = (&studio.source.http, studio.start_s);
        let mut lists = vec![
            ("browser.m3u8".to_owned(), 500, 999),
            (format!("browser.m3u8?utc={}", start_s + 50), 40, 90),
        ];
        lists.extend(encoding.is_empty().then(|| ("ll.m3u8".to_owned(), 500, 999)));
        let said = |what: &str, outcome: Outcome, is_right: bool| {
            eprint!("{}", outcome.stderr);
            report_floor(
                &format!("{kind} plays in {what}"),
                f64::from(outcome.code == Some(0) && is_right),
                1.0,
                "",
            );
        };
        for (what, variables, script) in [
            ("Firefox", &["FIREFOX"][..], ""),
            ("Firefox, with the page's own player", &["FIREFOX", "WITHOUT_HLS_JS"], ""),
            ("Chromium, with the page's own player", &["WITHOUT_HLS_JS"], ""),
            ("Shaka Player", &[], &shaka),
        ] {
            let mut script = browser("players.js", &format!("{url} {start_s} {script}"));
            script.env("PULSE_SERVER", &socket).envs(variables.iter().map(|it| (it, &firefox)));
            said(
                what,
                Outcome::of(script.env("LISTS", serde_json::json!(lists).to_string())),
                true,
            );
        }
        for ((list, least, most), program) in
            lists.iter().flat_map(|it| [(it, "ffmpeg"), (it, "mpv")])
        {
            let (list_url, seen) =
                (format!("{url}/channels/news/{list}"), studio.source.path("seen.ts"));
            let arguments = match program {
                "mpv" => format!(
                    "--no-config --really-quiet --frames=125 --ovc=libx264 --oac=aac {list_url} --o={}",
                    seen.display()
                ),
                _ => format!(
                    "-v error -y -i {list_url} -t 5 -c:v libx264 -c:a aac {}",
                    seen.display()
                ),
            };
            let outcome = Outcome::of(&mut command(program, &arguments));
            let is_right = (*least..*most).contains(&judge::first_second(&seen))
                && judge::sound_s(&seen, 0) > 4.0;
            said(
                &format!("{program}, from {}", list.split('=').next().unwrap()),
                outcome,
                is_right,
            );
        }
    }
}
