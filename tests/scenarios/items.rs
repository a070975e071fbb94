//! Making items, and what ffmpeg, mpv and Chromium make of their layers.

use std::path::{Path, PathBuf};

use hindcast_proto::vod::item::svc::nal_units;
use hindcast_tests::{
    Outcome,
    cluster::{Node, list, text},
    command,
    feed::{self, H264, PICTURE, SOUND},
    judge,
    studio::browser,
    wait_until,
};

fn add(node: &Node, file: &Path, options: &str) -> serde_json::Value {
    node.json(&format!("vod add {} --title film {options}", file.display()))
}

fn get(node: &Node, item: &str, options: &str, name: &str) -> PathBuf {
    node.json(&format!("vod get {item} {options} -o {name}"));
    node.path(name)
}

/// Of a file that is scaled to the source's size.
fn psnr(source: &Path, file: &Path) -> f64 {
    let filter =
        "[0:v]settb=1,setpts=N[a];[1:v]settb=1,setpts=N[b];[a][b]scale2ref[c][d];[c][d]psnr";
    let arguments =
        format!("-i {} -i {} -lavfi {filter} -an -f null -", file.display(), source.display());
    let log = Outcome::of(&mut command("ffmpeg", &arguments)).ok().stderr;
    log.split_once("average:").unwrap().1.split(' ').next().unwrap().parse().unwrap()
}

fn probe(file: &Path, options: &str) -> Vec<String> {
    let mut ffprobe = command("ffprobe", &format!("-v error -of csv=p=0 {options}"));
    Outcome::of(ffprobe.arg(file)).ok().stdout.split_whitespace().map(Into::into).collect()
}

#[test]
fn every_count_of_layers_has_every_frame_and_each_layer_adds_quality() {
    let picture = "-f lavfi -i testsrc2=s=640x480:r=25,noise=alls=6:allf=t";
    let source = feed::encode(&format!(
        "{picture} {SOUND} -t 5.6 -c:v libx264 -preset ultrafast -crf 16 -f mp4"
    ));
    let (publisher, viewer) = (Node::started(""), Node::new(""));
    let item = add(&publisher, &source, "--ladder classic");
    for (layer, (height, kbit)) in list(&item["layers"]).iter().zip([
        (240, 512.0),
        (240, 1024.0),
        (480, 1536.0),
        (480, 3072.0),
    ]) {
        let ratio = layer["bit_rate"].as_f64().unwrap() / 1000.0 / kbit;
        assert!(layer["height"] == height && (0.8..1.2).contains(&ratio), "{layer}");
    }
    let qualities = [1, 2, 3, 4].map(|layers| {
        let file = get(&viewer, &text(&item["link"]), &format!("--layers {layers}"), "film.mp4");
        assert_eq!((judge::pictures(&file).len(), judge::complaints(&file)), (140, Vec::new()));
        psnr(&source, &file)
    });
    assert!(qualities[0] > 25.0 && qualities.is_sorted_by(|a, b| a < b), "{qualities:?}");
    for (limit, layers) in
        [("--max-height 300", 2), ("--max-rate 2Mbit", 3), ("--max-rate 9kbit", 1)]
    {
        assert_eq!(publisher.json(&format!("vod get film {limit} -o film.mkv"))["layers"], layers);
    }
    let url = format!("{}/vod/{}/index.m3u8", publisher.http, text(&item["id"]));
    assert_eq!(judge::pictures(url), judge::pictures(viewer.path("film.mp4")));
}

#[test]
fn rotated_odd_variable_surround_and_silent_video_keeps_its_shape_and_times() {
    let plain = feed::encode(&format!("{PICTURE} -t 3 {H264} -f mp4"));
    let odd = format!(
        "{PICTURE} {SOUND} -t 3 -vf scale=161:99,setsar=1 -c:v ffv1 -ac 6 -c:a ac3 -f matroska"
    );
    let variable = format!(
        "{PICTURE} {SOUND} -t 6 -vf select='lt(t,2)+not(mod(n,7))' -fps_mode vfr {H264} -f mp4"
    );
    for (source, streams) in [
        (
            feed::encode(&format!("-i {} -c copy -metadata:s:v rotate=90 -f mp4", plain.display())),
            &["vp9,120,160"][..],
        ),
        (feed::encode(&odd), &["vp9,160,100", "opus,2"]),
        (feed::encode(&variable), &["vp9,160,120", "opus,2"]),
    ] {
        let node = Node::started("");
        add(&node, &source, "");
        let file = get(&node, "film", "", "film.mp4");
        assert_eq!(probe(&file, "-show_entries stream=codec_name,width,height,channels"), streams);
        let [before, after] = [&source, &file].map(|file| {
            let times = probe(file, "-select_streams v -show_entries frame=pts_time");
            times.iter().map(|it| it.trim_matches(',').parse().unwrap()).collect::<Vec<f64>>()
        });
        let is_close = before.iter().zip(&after).all(|(a, b)| (a - b).abs() < 0.03);
        assert!(before.len() == after.len() && is_close, "{before:?} {after:?}");
        assert_eq!(judge::complaints(&file), [""; 0]);
    }
}

#[test]
fn a_file_that_is_not_video_leaves_nothing_behind() {
    let node = Node::started("");
    std::fs::write(node.path("notes.txt"), "not a film\n".repeat(500)).unwrap();
    std::fs::write(node.path("empty.mp4"), "").unwrap();
    std::fs::copy(feed::encode(&format!("{SOUND} -t 1 -f wav")), node.path("sound.wav")).unwrap();
    std::fs::copy(feed::encode(&format!("{PICTURE} -frames:v 1 -f mjpeg")), node.path("photo.jpg"))
        .unwrap();
    for name in ["notes.txt", "empty.mp4", "sound.wav", "photo.jpg"] {
        node.run(&format!("vod add {name}")).says(1, &[name, "video"]);
    }
    assert!(list(&node.json("vod list")).is_empty());
    wait_until("the drafts to go", || {
        std::fs::read_dir(node.path("data/items")).unwrap().count() == 0
    });
}

#[test]
fn svc_is_split_by_its_nal_headers_and_merged_into_the_same_units() {
    let (plain, stream) = feed::svc();
    let node = Node::started("");
    std::fs::write(node.path("layers.264"), &stream).unwrap();
    let item = add(&node, &node.path("layers.264"), "");
    assert!(item["format"] == "svc" && list(&item["layers"]).len() == 3, "{item}");
    assert!(std::fs::read(get(&node, "film", "", "all.264")).unwrap() == stream);
    let two = std::fs::read(get(&node, "film", "--layers 2", "two.264")).unwrap();
    assert!(nal_units(&two).eq(nal_units(&stream).filter(|nal| nal[0] != 0x74 || nal[2] == 0x10)));
    let base = get(&node, "film", "--layers 1", "base.ts");
    assert_eq!(
        (judge::pictures(&base), judge::complaints(&base)),
        (judge::pictures(&plain), Vec::new())
    );
}

#[test]
fn a_kept_stretch_has_two_layers_where_frames_are_spare_and_outlives_its_channel() {
    for (options, layers) in [("-bf 3", 2), ("-bf 0", 1), ("-c:v mpeg2video", 1)] {
        let (source, node) = (feed::tv(12, options), Node::started(""));
        node.import(&source, "--ago 1m");
        assert_eq!(
            list(&node.json("vod keep news --at start --for 12s --title film")["layers"]).len(),
            layers
        );
        node.json("unpublish news");
        judge::assert_same(&source, get(&node, "film", "", "all.ts"));
        let base = get(&node, "film", "--layers 1", "base.ts");
        let (all, some) = (judge::pictures(&source), judge::pictures(&base));
        assert!(
            some.iter().all(|it| all.contains(it)) && (some.len() < all.len()) == (layers == 2)
        );
        assert_eq!(judge::complaints(&base), [""; 0]);
    }
}

#[test]
fn mpv_plays_from_a_link_alone_and_it_and_ffmpeg_seek() {
    let (publisher, viewer) = (Node::started(""), Node::new(""));
    let link = text(&add(&publisher, &feed::counting(0, 12, "-aspect 16:9"), "")["link"]);
    let mut watch = viewer.command(&format!("vod watch {link} --player"));
    Outcome::of(
        watch
            .arg("mpv --start=6.5 --no-audio --of=yuv4mpegpipe --ovc=wrapped_avframe --o=seen.y4m"),
    )
    .ok();
    assert_eq!(
        judge::seconds_shown(&std::fs::read(viewer.path("seen.y4m")).unwrap()),
        [6, 7, 8, 9, 10, 11]
    );
    let url = format!("{}/vod/film/index.m3u8", publisher.http);
    let mut ffmpeg = command("ffmpeg", &format!("-v error -ss 8.5 -i {url} -y"));
    Outcome::of(ffmpeg.arg(viewer.path("seen.y4m"))).ok();
    assert_eq!(
        judge::seconds_shown(&std::fs::read(viewer.path("seen.y4m")).unwrap()),
        [8, 9, 10, 11]
    );
}

#[test]
fn chromium_plays_through_changes_of_layers() {
    let node = Node::started("");
    let source = feed::counting(0, 20, "");
    node.json(&format!("vod add {} --title <i>film", source.display()));
    Outcome::of(&mut browser("layers.js", &node.http)).ok();
}

#[test]
fn a_film_that_breaks_off_is_an_error_though_the_player_ends_well() {
    let (mut publisher, viewer) = (Node::started("--max-upload 60kbit"), Node::started(""));
    let link = text(&add(&publisher, &feed::counting(0, 20, ""), "")["link"]);
    let mut watch = viewer.command(&format!("vod watch {link} --layers 1 --player"));
    watch.arg("mpv --vo=null --ao=null");
    std::thread::scope(|scope| {
        let watched = scope.spawn(|| Outcome::of(&mut watch));
        wait_until("the first unit to play", || {
            viewer.json(&format!("vod show {link}"))["players"][0]["layers"] == 1
        });
        publisher.kill();
        watched.join().unwrap().says(1, &["nobody within reach seeds the part at"]);
    });
}
