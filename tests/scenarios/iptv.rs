//! The URLs that Kodi and its like ask for.

use hindcast_tests::{
    cluster::{Node, text},
    feed, http,
    judge::{self, Playlist},
    now_s,
    studio::{LIVE_S, Studio},
};
use reqwest::Method;

#[test]
fn ffmpeg_plays_every_url_from_the_right_time() {
    let (studio, viewer) = (Studio::new("", ""), Node::started(""));
    viewer.json(&format!("join {} --no-record", studio.source.link()));
    let shown = |file: &str| judge::first_second(format!("{}/channels/news/{file}", viewer.http));
    for (at_s, second) in [(studio.start_s + 61, 60), (1000, 0), (studio.start_s + 210, LIVE_S)] {
        for form in [
            "index.m3u8?lutc=1&utc=@",
            "mpegts?utc=@",
            "timeshift_abs-@.ts",
            "timeshift_abs-@.m3u8",
            "archive-@-9999999999.ts",
            "archive-@-9999999999.m3u8",
        ] {
            assert_eq!(shown(&form.replace('@', &at_s.to_string())), second, "{form} at {at_s}");
        }
    }
    for file in ["archive-@-10.ts", "archive-@-10.m3u8"] {
        let url = format!("{}/channels/news/{file}", viewer.http)
            .replace('@', &(studio.start_s + 80).to_string());
        assert_eq!((judge::first_second(&url), judge::video(&url).len()), (80, 250));
    }
    for file in ["timeshift_rel-150.m3u8", "timeshift_rel-150.ts"] {
        let due = || (now_s() - 150 - studio.start_s) as u32;
        let (before, second, after) = (due(), shown(file), due());
        assert!((before - 2..=after).contains(&second), "{file}: {second}, not {before}");
    }
    assert_eq!(shown("timeshift_rel-99999.m3u8"), 0);
    assert!(shown("index.m3u8") >= LIVE_S && shown("mpegts") >= LIVE_S);
    let sliding = Playlist::fetch(&format!("{}/channels/news/timeshift_rel-150.m3u8", viewer.http));
    assert!(sliding.entries.len() == 9 && !sliding.is_finite);
}

#[test]
fn an_archive_that_ends_in_the_future_follows_live_until_then() {
    let studio = Studio::new("", "");
    let start_s = studio.source.channel()["newest_ms"].as_u64().unwrap() / 1000 - 3;
    let url = |kind| format!("{}/channels/news/archive-{start_s}-12.{kind}", studio.source.http);
    let [stream, playlist] = std::thread::scope(|scope| {
        ["ts", "m3u8"]
            .map(|kind| scope.spawn(move || judge::video(url(kind))))
            .map(|it| it.join().unwrap())
    });
    assert!(
        (300..=350).contains(&stream.len())
            && stream == playlist
            && stream == judge::video(url("ts"))
    );
}

#[test]
fn the_channel_list_survives_odd_names_and_each_answer_says_how_long_it_keeps() {
    let node = Node::started("");
    let import = format!("import --ago 1m --window 25h a,\"b\"&<c> {}", feed::tv(6, "").display());
    let id = text(&node.json(&import)["id"]);
    let list = String::from_utf8(http::get(&format!("{}/playlist.m3u", node.http)).ok()).unwrap();
    let name = "a\u{201a}'b'&<c>";
    assert_eq!(
        list.replace(&node.http, "URL").replace(&id, "ID"),
        format!(
            "#EXTM3U x-tvg-url=\"URL/guide.xml\"\n\
             #EXTINF:-1 tvg-id=\"ID\" tvg-name=\"{name}\" catchup=\"flussonic\" catchup-days=\"2\",{name}\n\
             URL/channels/ID/mpegts\n"
        )
    );

    let channel = format!("channels/{id}");
    let segment = &Playlist::fetch(&format!("{}/{channel}/index.m3u8", node.http)).entries[0].url;
    for (path, life) in [
        (format!("{channel}/index.m3u8"), "public, max-age=1"),
        (format!("{channel}/{segment}"), "public, max-age=86400, immutable"),
        (format!("{channel}/mpegts"), "no-store"),
        (format!("{channel}/absent"), "no-store"),
        ("guide.xml".into(), "public, max-age=60"),
        (format!("page/{channel}/network"), "no-store"),
        (String::new(), "no-store"),
    ] {
        let reply = http::request(Method::GET, &format!("{}/{path}", node.http), &[], 0);
        assert_eq!(reply.headers["cache-control"], life, "{path}");
    }
}
