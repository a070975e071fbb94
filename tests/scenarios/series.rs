//! Guides, line-ups and bookings that are changed after they were made.

use std::fs;

use hindcast_tests::{
    Outcome,
    cluster::{Node, list, text},
    command, feed, judge, now_s,
    studio::programme,
    wait_for, wait_until,
};
use serde_json::Value;

fn in_state(node: &Node, state: &str, count: usize) -> Vec<Value> {
    wait_for(state, || {
        let mut all = list(&node.json("recordings"));
        all.retain(|it| it["state"] == state && (state != "done" || it["safe"] == true));
        (all.len() == count).then_some(all)
    })
}

#[test]
fn a_series_that_is_booked_again_has_new_options_and_records_nothing_twice() {
    let (node, at_s) = (Node::started(""), now_s() - 100);
    node.import(&feed::long(40), &format!("--at {at_s}"));
    let episodes = [(2, "Quiz"), (12, "Quiz"), (22, "New: Quiz"), (4000, "Quiz")];
    let guide =
        episodes.map(|(from, title)| programme("news", at_s + from..at_s + from + 6, title, ""));
    fs::write(node.path("guide.xml"), format!("<tv>{}</tv>", guide.concat())).unwrap();
    node.json("guide news --from guide.xml");
    let id = text(&node.json("record news --programme Quiz --series")["id"]);
    let items = || Vec::from_iter(in_state(&node, "done", 3).iter().map(|it| it["item"].clone()));
    let first = items();
    node.json(&format!("recordings --cancel {id}"));
    assert_eq!(node.json("record news --programme New: --series --after 1m --keep 1")["id"], id);
    assert_eq!(in_state(&node, "waiting", 1)[0]["end_ms"], (at_s + 4066) * 1000);

    let deleted = in_state(&node, "deleted", 2);
    assert_eq!(node.json("record news --programme Quiz --series")["id"], id);
    deleted
        .iter()
        .for_each(|it| drop(node.json(&format!("recordings --restore {}", text(&it["id"])))));
    assert_eq!(items(), first);
}

#[test]
fn a_running_recording_that_is_cancelled_keeps_what_has_been_on() {
    let (node, file) = (Node::started(""), feed::counting(0, 200, ""));
    let _encoder = feed::broadcast(&file, node.publish("").0);
    wait_until("video", || node.recorded_ms() > 8000);
    let id = text(&node.json("record news --ago 6s --for 1h")["id"]);
    node.json(&format!("recordings --cancel {id}"));
    let done = in_state(&node, "done", 1).remove(0);
    node.json(&format!("vod get {} -o kept.ts", text(&done["item"])));
    let kept = judge::video(node.path("kept.ts"));
    assert!(kept.len() >= 150 && judge::position(&kept, &judge::video(&file)).is_some());
    assert_eq!(done["removed_by"], node.id);
}

#[test]
fn a_list_takes_all_its_guides_and_its_channels_can_swap_ports() {
    let node = Node::started("");
    for name in ["one", "two"] {
        let guide = programme(name, now_s() + 60..now_s() + 600, name, "<previously-shown/>");
        fs::write(node.path(&format!("{name}.xml")), format!("<tv>{guide}</tv>")).unwrap();
    }
    Outcome::of(command("xz", "two.xml").current_dir(node.path(""))).ok();
    let [first, second] = [(); 2].map(|()| hindcast_tests::cluster::free_address());
    for [one, two] in [[first, second], [second, first]] {
        let text = format!(
            "#EXTM3U url-tvg=\"one.xml,two.xml.xz\"\n#EXTINF:-1 tvg-id=one,A\nudp://{one}\n#EXTINF:-1 tvg-id=two,B\nudp://{two}\n"
        );
        fs::write(node.path("tv.m3u"), text).unwrap();
        let rows = list(&node.json("lineup import tv.m3u"));
        assert!(rows.iter().all(|it| it["programmes"] == 1 && it["problem"].is_null()), "{rows:?}");
        assert_eq!(node.named("A")["feed"]["source"], format!("udp://{one}"));
    }
    assert_eq!(judge::xpath(&node.get("/guide.xml").ok(), "count(//previously-shown)"), "2");

    let token = text(&node.json("token")["token"]);
    let id = &serde_json::from_slice::<Value>(
        &node.get(&format!("/player_api.php?password={token}&action=get_live_streams")).ok(),
    )
    .unwrap()[0]["stream_id"];
    feed::Sender::new(&feed::tv(6, "")).send(&[second]);
    for user in ["me", "channels", "vod", "live", ""] {
        let url = format!("{}/{user}/{token}/{id}.m3u8", node.http);
        let said = Outcome::of(command("curl", "-sSiL -H Origin:http://player.example").arg(url))
            .ok()
            .stdout;
        assert!(
            said.contains("#EXTINF") && said.matches("access-control-allow-origin: *").count() == 3,
            "{user}: {said}"
        );
    }
}

#[test]
fn a_guide_with_an_endless_text_is_refused_by_that() {
    let node = Node::started("");
    node.publish("");
    fs::write(node.path("guide.xml"), format!("<tv><programme><title>{}", "x".repeat(5 << 20)))
        .unwrap();
    node.run("guide news --from guide.xml").says(1, &["a text of over"]);
}
