use std::fs::{self, File};

use hindcast_tests::{
    Outcome, Process,
    cluster::{Node, text},
    command, judge, now_s, wait_for,
};

/// Reads the card's six digits from the first picture, as seconds since midnight.
fn clock_shown(folder: &Node, clip: &str) -> u64 {
    Outcome::of(
        command("ffmpeg", &format!("-i {clip} -frames:v 1 -pix_fmt gray -f rawvideo -y card"))
            .current_dir(folder.path("")),
    )
    .ok();
    let picture = fs::read(folder.path("card")).unwrap();
    let middles = [(35, 7), (63, 35), (63, 91), (35, 119), (7, 91), (7, 35), (35, 63)];
    let digit = |left: usize| {
        let lit = middles.iter().rev().fold(0, |bits, (x, y)| {
            bits << 1 | u8::from(picture[(150 + y) * 640 + left + x] > 128)
        });
        [0x3f, 0x06, 0x5b, 0x4f, 0x66, 0x6d, 0x7d, 0x07, 0x7f, 0x6f]
            .iter()
            .position(|it| *it == lit)
            .unwrap() as u64
    };
    [40, 242, 444].iter().fold(0, |total, left| total * 60 + digit(*left) * 10 + digit(left + 86))
}

#[test]
fn the_demo_needs_no_ffmpeg_shows_the_time_asked_for_and_cleans_up() {
    let user = Node::new("");
    let mut demo = Process::spawn(
        user.command("demo --json --past 2m")
            .env("PATH", "")
            .stdout(File::create(user.path("out")).unwrap()),
    );
    let greeting: serde_json::Value =
        wait_for("the demo", || serde_json::from_slice(&fs::read(user.path("out")).unwrap()).ok());
    let asked_s = now_s() - 60;
    user.json(&format!("replay {} --at {asked_s} --for 10s -o clip.ts", text(&greeting["link"])));
    let early_s = (asked_s + 86_400 + 3 - clock_shown(&user, "clip.ts")) % 86_400;
    assert!(early_s <= 8, "the card is {early_s} - 3 s early");
    assert_eq!(judge::complaints(user.path("clip.ts")), [""; 0]);

    let data = text(&greeting["nodes"][4]["data"]);
    assert!(user.run(&format!("slices demo --data {data}")).ok().stdout.matches('…').count() == 5);
    demo.signal(rustix::process::Signal::INT);
    assert_eq!(demo.wait(), Some(0));
    assert!(!std::path::Path::new(&data).parent().unwrap().exists());
}
