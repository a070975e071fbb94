//! Cameras whose clocks are wrong, and which ignore keep-alives.

use hindcast_tests::{
    camera::Camera,
    cluster::{Node, list},
    feed::{self, H264, PICTURE, SOUND},
    judge, wait_until,
};

#[test]
fn a_camera_with_a_wrong_rate_keeps_one_connection_and_its_picture_stays_with_its_sound() {
    let file =
        feed::encode(&format!("{PICTURE} {SOUND} -t 100 {H264} -bf 0 -g 25 -c:a aac -f mp4"));
    let (node, cameras) = (Node::started(""), [("slow", 0.84), ("fast", 1.33)]);
    for (name, stretch) in cameras {
        node.json(&format!(
            "publish {name} --from rtsp://admin:a@{}/",
            Camera::faulty(&file, stretch)
        ));
    }
    for (name, _) in cameras {
        let warning = format!("clock runs {name}");
        wait_until(&warning, || node.named(name)["warnings"].to_string().contains(&warning));
        let clip = node.replay_once_it_has(name, 30);
        let (pictures, sound_s) = (judge::video(&clip).len() as f64, judge::sound_s(&clip, 0));
        let length_s: f64 = judge::fact(&clip, "v", "duration").parse().unwrap();
        assert!(
            (length_s - pictures / 25.0).abs() < 1.5 && (length_s - sound_s).abs() < 1.5,
            "{length_s} {pictures} {sound_s}"
        );
        assert!(
            list(&node.json(&format!("replay {name} --at start -o a.ts"))["off_air"]).is_empty()
        );
        assert_eq!(
            judge::Playlist::fetch(&format!("{}/channels/{name}/index.m3u8", node.http)).breaks(),
            0
        );
    }
}
