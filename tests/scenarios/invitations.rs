//! Links, and what becomes of those who came by them.

use hindcast_tests::{
    cluster::{Node, list, recorders, text},
    feed, judge, wait_until,
};
use serde_json::{Value, json};

fn invite(publisher: &Node, options: &str) -> String {
    text(&publisher.json(&format!("invite {options}"))["link"])
}

fn names(node: &Node) -> Vec<String> {
    let mut names =
        Vec::from_iter(list(&node.status()["channels"]).iter().map(|it| text(&it["name"])));
    names.sort();
    names
}

/// The same link, through another member alone.
fn through(link: &str, member: &Node) -> String {
    format!("{}{}", link.split("/ip4/").next().unwrap(), member.multiaddr())
}

#[test]
fn what_is_published_is_closed_and_says_so() {
    let (file, source) = (feed::tv(6, ""), Node::started(""));
    let said = source.run(&format!("import news {} --ago 1m", file.display())).ok().stdout;
    for words in
        ["kept for 2h", "Only those with a link", "Link to record and watch", "Link only to watch"]
    {
        assert!(said.contains(words), "{said}");
    }
    let item = source.json("vod keep news --at start --title film");
    source.keep("--title other");
    let status = source.run("status").ok().stdout;
    assert_eq!(
        (status.matches("Note ").count(), status.matches("Warning ").count()),
        (1, 0),
        "{status}"
    );

    let stranger = Node::started(&format!("--peer {}", source.multiaddr()));
    wait_until("the connection", || source.run("status").stdout.contains("has no link"));
    assert_eq!((stranger.json("channels"), stranger.json("vod list")), (json!([]), json!([])));
    for command in ["join", "replay --at start -o a.ts", "record --ago 50s --for 2s"] {
        stranger.run(&format!("{command} {}", source.bare_link())).says(1, &["no channel", "link"]);
    }
    stranger.run(&format!("vod get {} -o a.ts", text(&item["id"]))).says(1, &["closed"]);
    let link = source.link();
    let (head, tail) = link.split_at(120);
    stranger.run(&format!("join {head}{}", &tail[1..])).says(1, &["damaged"]);

    let user = Node::new("");
    judge::assert_same(&file, user.replay(&text(&source.channel()["watch_link"])));
    user.json(&format!("vod get {} -o a.ts", text(&item["watch_link"])));
    stranger.run(&format!("vod seed {}", text(&item["watch_link"]))).says(1, &["may only watch"]);
    let secret = link.split(['.', '/']).nth(4).unwrap();
    for page in ["/page/channels", "/page/items", "/playlist.m3u", "/feeds/live.xml", "/metrics"] {
        assert!(
            !String::from_utf8(source.get(page).ok()).unwrap().contains("hindcast://"),
            "{page}"
        );
    }
    assert!(
        secret.len() > 100
            && !source.log().contains(secret)
            && !stranger.log().contains(&secret[60..])
    );
}

#[test]
fn an_invitation_works_and_its_revocation_spreads_while_the_publisher_is_off() {
    let (file, mut source) = (feed::tv(6, ""), Node::started(""));
    let mut others = recorders(2, &source.import(&file, "--ago 1m"), "");
    source.wait_until_settled(3);
    let [aunt, uncle] =
        ["aunt", "uncle"].map(|name| invite(&source, &format!("news --name {name} --for 1d")));
    source.run("invite news --name aunt").says(1, &["has an invitation called `aunt`"]);
    let guest = Node::started("");
    guest.json(&format!("join {aunt} --no-record"));
    let row = |name: &str| {
        list(&source.json("invite --list")).into_iter().find(|it| it["name"] == name).unwrap()
    };
    assert_eq!((&row("aunt")["peers"], &row("uncle")["peers"]), (&json!([guest.id]), &json!([])));
    assert_eq!(list(&row("record-link")["peers"]).len(), 2);

    others[1].stop();
    source.json("revoke aunt");
    assert_eq!(row("aunt")["state"], "revoked");
    guest.wait_for_warning("revoked");
    let try_at = |link: &str, member: &Node| {
        Node::new("").run(&format!("replay {} --at start -o a.ts", through(link, member)))
    };
    wait_until("a recorder to hear", || try_at(&aunt, &others[0]).code == Some(1));
    source.kill();
    others[1].start();
    wait_until("the one that was off to hear", || {
        try_at(&aunt, &others[1]).stderr.contains("revoked")
    });
    others.remove(0);
    others[0].stop();
    others[0].start();
    try_at(&aunt, &others[0]).says(1, &["revoked"]);
    try_at(&uncle, &others[0]).ok();
}

#[test]
fn one_link_brings_a_server_into_all_that_a_publisher_has_now_and_later() {
    let (file, mut source) = (feed::tv(6, ""), Node::started(""));
    source.import(&file, "--ago 1m");
    let link = invite(&source, "--record --name servers");
    let mut first = Node::started("");
    assert_eq!(first.json(&format!("join {link}"))["channels"], 1);
    first.stop();
    first.start();
    let item = source.keep("--title film");
    std::fs::write(
        source.path("tv.m3u"),
        format!("#EXTM3U\n#EXTINF:-1,One\nudp://{}\n", source.feed_address()),
    )
    .unwrap();
    source.json("lineup import tv.m3u");
    let has_all = |node: &Node| {
        let copy = list(&node.json("vod list")).pop().unwrap_or(Value::Null);
        names(node) == ["One", "news", "stock"] && copy["stored_bytes"] == item["stored_bytes"]
    };
    wait_until("what came later", || has_all(&first));
    first.wait_until_settled(2);

    // Neither a member's own channel nor a member's link reaches further than it should.
    first.json(&format!("import private {} --ago 1m", file.display()));
    source.kill();
    let second = Node::started(&format!("--join {}", through(&link, &first)));
    wait_until("all of it from the member", || has_all(&second));
    let (guest, watch) = (Node::started(""), text(&first.named("news")["watch_link"]));
    guest.run(&format!("join {watch}")).says(1, &["may only watch"]);
    judge::assert_same(&file, guest.replay(&watch));
    assert_eq!(list(&guest.json("channels")).len(), 1);
    assert_eq!(guest.json("channels")[0]["link"], guest.json("channels")[0]["watch_link"]);

    source.start();
    source.json("revoke servers --force");
    wait_until("its guest to be shut out too", || {
        guest.run("replay news --at start -o a.ts").stderr.contains("revoked")
    });
}

#[test]
fn revoking_says_which_recorders_it_costs_and_keeps_the_last_copies() {
    let (file, source) = (feed::long(120), Node::started(""));
    let link = source.import(&file, "--ago 5m --slice 10s --replicas 1");
    let others = recorders(2, &link, "");
    source.wait_until_settled(3);
    source
        .run("revoke record-link")
        .says(1, &[&others[0].id, &others[1].id, "only they have some of `news`"]);
    source.json("channel news --replicas 3");
    wait_until("three copies", || source.holders().iter().all(|it| it.len() == 3));
    source.run("revoke record-link").says(0, &["shuts out", &others[0].id, &others[1].id]);
    source.wait_until_settled(1);
    judge::assert_same(&file, source.replay("news"));
    Node::started("").run(&format!("join {link}")).says(1, &["revoked"]);
    others[0].json(&format!("join {}", source.link()));
    source.wait_until_settled(2);
}

#[test]
fn revoking_a_peer_ends_its_bookings_and_keeps_what_they_recorded() {
    let source = Node::started("");
    let others = recorders(2, &source.import(&feed::tv(6, ""), "--ago 1m"), "");
    others[0].json("record news --ago 60s --for 4s --title Past");
    wait_until("the recording", || source.json("recordings")[0]["safe"] == true);
    others[0].json(&format!(
        "record news --at {} --for 1m --title Theirs",
        hindcast_tests::now_s() + 3600
    ));
    others[1].json(&format!(
        "record news --at {} --for 1m --title Other",
        hindcast_tests::now_s() + 7200
    ));
    source.run(&format!("revoke {}", others[0].id)).says(0, &["record-link"]);
    for node in [&source, &others[1]] {
        wait_until("its booking to end", || {
            let all = list(&node.json("recordings"));
            let standing =
                all.iter().filter(|it| it["state"] == "done" || it["state"] == "waiting");
            standing.map(|it| text(&it["title"])).eq(["Past", "Other"])
        });
    }
    let item = others[1].json(&format!("vod show {}", text(&source.json("recordings")[0]["item"])));
    Node::new("").json(&format!("vod get {} -o a.ts", text(&item["watch_link"])));
}

#[test]
fn a_source_link_lets_a_node_take_a_channel_over() {
    let (mut source, standby, recorder) = (Node::started(""), Node::started(""), Node::started(""));
    recorder.json(&format!("join {}", source.import(&feed::tv(6, ""), "--ago 1m")));
    standby.json(&format!("join {}", invite(&source, "news --source")));
    let id = source.channel()["id"].clone();
    source.kill();
    recorder
        .run(&format!("publish news --from udp://{}", recorder.feed_address()))
        .says(1, &["another publisher's"]);
    standby.publish("");
    assert_eq!((names(&standby).len(), &standby.channel()["id"]), (1, &id));
}
