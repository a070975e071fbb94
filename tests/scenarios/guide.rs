//! The programme guide, from XMLTV on the source to every member.

use std::fs;

use hindcast_proto::{
    basics::signed::SecretKey,
    exchange::wire::{Answer, Notice, Papers, Request, ask},
    records::guide::{Guide, Programme},
};
use hindcast_tests::{
    Outcome,
    cluster::{Node, list, recorders, text},
    command, feed, http, judge, now_s,
    peer::Peer,
    server,
    studio::xmltv,
    wait_until,
};

use crate::ownership::id;

fn titles(node: &Node) -> Vec<String> {
    list(&node.json("guide news")["programmes"]).iter().map(|it| text(&it["title"])).collect()
}

#[test]
fn a_guide_spreads_is_refreshed_outlives_its_source_and_names_what_to_replay() {
    let (file, source, start_s) = (feed::counting(0, 200, ""), Node::started(""), now_s() - 300);
    let mut recorder =
        recorders(1, &source.import(&file, &format!("--at {start_s}")), "").remove(0);
    let save = |text: &str| fs::write(source.path("tv.xml"), text).unwrap();
    save(&xmltv(start_s, &[(0, "Weather"), (60, "Evening News")]));
    source.json("guide news --from tv.xml");
    wait_until("the guide", || titles(&recorder) == ["Weather", "Evening News"]);

    save("<tv><programme");
    wait_until("the warning", || source.run("status").stdout.contains("damaged or cut short"));
    source.run("guide news --from absent.xml").says(1, &["absent.xml", "cannot be used"]);
    recorder.run("guide news --remove").says(1, &["no source of"]);
    save(&xmltv(start_s, &[(60, "Evening News"), (80, "Tom &amp; &lt;Jerry&gt;"), (9000, "Late")]));
    let all = ["Weather", "Evening News", "Tom & <Jerry>", "Late"];
    wait_until("the new guide", || titles(&recorder) == all);
    source.wait_until_settled(2);
    drop(source);
    recorder.kill();
    recorder.start();

    let xml = http::get(&format!("{}/guide.xml", recorder.http)).ok();
    let served =
        hindcast_proto::formats::xmltv::read_xmltv(&xml, Some(&id(&recorder).to_string()), "")
            .unwrap();
    assert!(served.iter().map(|it| &it.title).eq(all));
    assert_eq!(recorder.channel()["on_now"]["title"], all[2]);
    let viewer = Node::new("");
    let mut replay = viewer.command(&format!("replay {} -o news.ts --programme", recorder.link()));
    Outcome::of(replay.arg("Evening News")).ok();
    assert!(judge::video(viewer.path("news.ts")) == judge::video(&file)[60 * 25..80 * 25]);
    recorder.run("replay news --programme Quiz -o a.ts").says(1, &["Evening News", "Weather"]);
    recorder.run("replay news --programme late -o a.ts").says(1, &["has not been on yet"]);
}

#[test]
fn a_packed_guide_loads_from_a_url_whose_password_stays_hidden() {
    let mut node = Node::started("");
    node.import(&feed::tv(6, ""), "--ago 1m");
    fs::write(node.path("tv.xml"), xmltv(now_s(), &[(0, "Quiz")])).unwrap();
    Outcome::of(command("gzip", "").arg(node.path("tv.xml"))).ok();
    let address = server::serve_folder(node.path(""), "/tv.xml.gz");
    let guide = node.json(&format!("guide news --from http://a:SECRET@{address}/moved?key=SECRET"));
    assert!(titles(&node) == ["Quiz"] && !guide.to_string().contains("SECRET"));
    node.kill();
    node.start();
    assert_eq!(node.json("guide news"), guide);
    node.json("guide news --remove");
    assert!(titles(&node).is_empty() && !node.log().contains("SECRET"));
}

#[test]
fn a_forged_guide_is_refused() {
    let (node, forger) = (Node::started(""), Peer::start());
    node.import(&feed::tv(6, ""), "--ago 1m");
    forger.enter(&node);
    let hello = forger.ask(&node.id, &Request::Hello(ask::Hello(id(&node), 0)));
    let (start_ms, title) = (now_s() * 1000, "Buy now".into());
    let advert = Programme { start_ms, end_ms: start_ms + 1000, title, description: String::new() };
    let none = hindcast_proto::records::episodes::Episodes::default();
    let (guide, _) =
        none.revised(&Guide::default(), vec![(advert, Default::default())], [0, 1]).unwrap();
    let guide = SecretKey::from_seed([9; 32]).sign(&id(&node), guide);
    forger.answer_with(move |request| match request {
        Request::Papers(_) => Some(Ok(Answer::Papers(
            Papers { guide: Some(guide.clone()), ..Papers::default() }.into(),
        ))),
        _ => hello.clone(),
    });
    forger.publish(&node, id(&node), vec![Notice::Changed]);
    node.wait_for_log("dropping a peer that sent a forged guide");
    assert!(titles(&node).is_empty());
}
