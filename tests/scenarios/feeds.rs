//! RSS, Atom and folders that become items, and the Atom feeds that come of those.

use std::{
    fs,
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use hindcast_tests::{
    cluster::{Node, list, text},
    feed::{self, PICTURE, SOUND},
    judge, server, wait_until,
};

fn put(folder: &Path, name: &str, from: &Path) {
    fs::create_dir_all(folder.join(name).parent().unwrap()).unwrap();
    fs::copy(from, folder.join(name)).unwrap();
}

fn entry(title: &str, date: &str, url: &str) -> String {
    format!(
        "<item><title>{title}</title><pubDate>{date}</pubDate><enclosure url=\"{url}\"/></item>"
    )
}

/// In Latin-1.
fn rss(path: &Path, entries: &[String]) {
    let text = format!(
        "<?xml version='1.0' encoding='ISO-8859-1'?><rss><channel><title>Café TV</title><image><url>logo</url></image>{}</channel></rss>",
        entries.concat()
    );
    fs::write(path.with_extension("new"), text.chars().map(|c| c as u8).collect::<Vec<_>>())
        .unwrap();
    fs::rename(path.with_extension("new"), path).unwrap();
}

#[test]
fn an_rss_feed_becomes_items_that_another_node_plays_and_keeps_its_window() {
    let (mut node, site) = (Node::started(""), tempfile::tempdir().unwrap());
    let (site, viewer) = (site.path(), Node::started(&format!("--peer {}", node.multiaddr())));
    let talk = feed::encode(&format!("{SOUND} -t 5 -f mp3"));
    let webm = feed::encode(&format!(
        "{PICTURE} {SOUND} -t 3 -c:v libvpx -deadline realtime -c:a libopus -f webm"
    ));
    for (name, file) in [
        ("tv/a/show.mp4", &feed::clip(4)),
        ("tv/b/show.mp4", &feed::clip(6)),
        ("talk", &talk),
        ("tv/web", &webm),
        ("tv/logo", &feed::png()),
    ] {
        put(site, name, file);
    }
    fs::write(site.join("tv/page"), "<html>Sorry</html>").unwrap();
    let mut entries = vec![
        entry("Früh", "Monday, 5 January 2026 9:00 PM EST", "a/show.mp4"),
        entry("Lost", "Tue, 06 Jan 2026 10:00:00 +0100", "absent.mp4"),
        entry("Talk &amp; more", "2026-01-07", "/talk"),
        entry("Junk", "8 Jan 26 10:00 GMT", "page"),
        entry("Spät", "Wed, 09 Jan 2026 10:00:00", "b/show.mp4"),
    ];
    rss(&site.join("tv/rss"), &entries);
    let address = server::serve_folder(site.into(), "/tv/rss");
    let added = node.json(&format!("feed add http://user:secret@{address}/moved --allow-local --window 3 --every 1s --name cafe --public"));
    assert!(!added.to_string().contains("secret") && !node.log().contains("secret"));
    assert!(
        added["problems"].to_string().contains("404") && list(&added["problems"]).len() == 2,
        "{added}"
    );
    wait_until("the listing", || viewer.titles("cafe") == ["Früh", "Spät", "Talk & more"]);
    let [late, talk_id, early] = [0, 1, 2].map(|at| text(&added["items"][at]));
    for (id, source) in [(&early, feed::clip(4)), (&late, feed::clip(6))] {
        assert_eq!(
            judge::pictures(format!("{}/vod/{id}/index.m3u8", viewer.http)),
            judge::pictures(source)
        );
    }
    let shown = viewer.json(&format!("vod show {talk_id}"));
    assert!(
        list(&shown["layers"]).len() == 1
            && shown["facts"]["audio"] == "MPEG audio"
            && shown["attachments"][0]["role"] == "image"
    );
    viewer.json(&format!("vod get {talk_id} -o talk.ts"));
    judge::assert_same(&talk, viewer.path("talk.ts"));

    let podcast = judge::atom(&format!("{}/feeds/cafe.xml", node.http));
    let mut links = list(&podcast["entries"]).into_iter().flat_map(|it| list(&it["links"]));
    judge::assert_same(&talk, text(&links.find(|it| it["type"] == "audio/mpeg").unwrap()["href"]));

    node.kill();
    entries[4] = entries[4].replace("Spät", "Später");
    entries.push(entry("Web", "10 Jan 2026", "web"));
    rss(&site.join("tv/rss"), &entries);
    node.start();
    wait_until("the window to move", || viewer.titles("") == ["Später", "Talk & more", "Web"]);
    assert_eq!(judge::pictures(format!("{}/vod/Web/index.m3u8", viewer.http)).len(), 75);

    fs::remove_file(site.join("tv/rss")).unwrap();
    node.run("feed update cafe").says(1, &["404"]);
    assert!(node.titles("").len() == 3 && node.status()["warnings"].to_string().contains("cafe"));
    node.json("feed remove cafe");
    wait_until("the items to go", || viewer.titles("").is_empty());
}

#[test]
fn local_enclosures_are_refused_unless_allowed_and_a_playlist_leads_nowhere() {
    let (node, fetched) = (Node::started(""), Arc::new(AtomicUsize::new(0)));
    let count = fetched.clone();
    let private = server::serve(move |_, _, stream| {
        count.fetch_add(1, Relaxed);
        server::reply_with_file(stream, &feed::clip(4))
    });
    let (site, port) = (node.path("site"), private.port());
    put(&site, "own.ts", &feed::tv(6, ""));
    fs::write(
        site.join("list.mp4"),
        format!(
            "#EXTM3U\n#EXT-X-TARGETDURATION:6\n#EXTINF:6,\n{}\n#EXT-X-ENDLIST\n",
            site.join("own.ts").display()
        ),
    )
    .unwrap();
    let std::net::IpAddr::V4(ip) = private.ip() else { panic!() };
    let urls = [
        format!("http://{private}/a"),
        format!("http://{}:{port}/b", u32::from(ip)),
        format!("file://{}", site.join("own.ts").display()),
        "list.mp4".into(),
        format!("http://localhost:{}/healthz", node.http.rsplit(':').next().unwrap()),
    ];
    rss(
        &site.join("rss"),
        &urls
            .iter()
            .enumerate()
            .map(|(at, url)| entry(&at.to_string(), "", url))
            .collect::<Vec<_>>(),
    );
    let url = format!("http://{}/rss", server::serve_folder(site, "/"));
    node.run(&format!("feed add {url}")).says(1, &["private address", "--allow-local"]);
    let problems = list(&node.json("feed list")[0]["problems"]);
    assert!(
        problems.len() == 5 && problems.iter().all(|it| text(it).contains("--allow-local")),
        "{problems:?}"
    );
    assert_eq!((fetched.load(Relaxed), node.titles("").len()), (0, 0));
    node.json(&format!("feed add {url} --allow-local"));
    assert_eq!(node.titles(""), ["0", "1", "2"]);

    node.run(&format!("feed add {url}.missing")).says(1, &["404"]);
    node.run(&format!("feed add {}/healthz", node.http)).says(1, &["neither RSS nor Atom"]);
    assert_eq!(list(&node.json("feed list")).len(), 1);
}

#[test]
fn a_folder_becomes_an_atom_feed_that_feedparser_reads_and_another_node_follows() {
    let (node, follower) = (Node::started(""), Node::started(""));
    let folder = node.path("Shorts");
    put(&folder, "a.mp4", &feed::clip(4));
    put(&folder, "<b> & c.MP4", &feed::clip(4));
    let tva = "<TVAMain><ProgramInformation><BasicDescription><Title>Alpha</Title><Synopsis>1 &lt; 2</Synopsis></BasicDescription></ProgramInformation></TVAMain>";
    fs::write(folder.join("a.xml"), tva).unwrap();
    node.json("feed add Shorts");
    node.keep("--title Loose");

    let discovery = judge::atom(&format!("{}/feeds/discovery.xml", node.http));
    let feeds: Vec<_> = list(&discovery["entries"])
        .iter()
        .map(|it| judge::atom(&text(&it["links"][0]["href"])))
        .collect();
    let titles = |feed: &serde_json::Value| {
        let mut titles: Vec<String> =
            list(&feed["entries"]).iter().map(|it| text(&it["title"])).collect();
        titles.sort();
        titles
    };
    assert_eq!(
        feeds.iter().map(titles).collect::<Vec<_>>(),
        [vec!["stock"], vec!["Loose"], vec!["<b> & c", "Alpha"]]
    );
    assert_eq!(
        judge::Playlist::fetch(&text(&feeds[0]["entries"][0]["p2pnext_mediauri"])).entries.len(),
        3
    );

    follower.json(&format!("feed add {}/feeds/shorts.xml --allow-local", node.http));
    assert_eq!(follower.json("vod show Alpha")["metadata"]["synopsis"], "1 < 2");
    assert_eq!(
        judge::pictures(format!("{}/vod/Alpha/index.m3u8", follower.http)),
        judge::pictures(feed::clip(4))
    );

    node.json("vod remove Alpha");
    put(&folder, "<b> & c.MP4", &feed::clip(6));
    node.json("feed update");
    let items = list(&node.json("vod list shorts"));
    assert!(items.len() == 1 && items[0]["duration_ms"].as_u64() > Some(5900), "{items:?}");
}

#[test]
fn a_feed_is_read_in_the_encoding_that_its_server_names() {
    let address = server::serve(|_, _, stream| {
        let feed = b"<rss><channel><title>\xf2\xc1\xc4\xc9\xcf</title></channel></rss>";
        server::reply(stream, "200 OK\nContent-Type: text/xml; charset=KOI8-R", feed)
    });
    let node = Node::started("");
    node.run(&format!("feed add http://{address}/"))
        .says(1, &["`radio`", "no entry with sound or video"]);
    assert_eq!(node.json("feed list")[0]["title"], "Радио");
}

#[test]
fn a_file_that_is_touched_renamed_or_half_copied_leaves_its_item_alone() {
    let (node, film) = (Node::started(""), fs::read(feed::tv(20, "")).unwrap());
    let folder = node.path("Films");
    put(&folder, "a.ts", &feed::tv(20, ""));
    let items = node.json("feed add Films")["items"].clone();
    let update = || node.json("feed update")[0].clone();

    fs::write(folder.join("a.ts"), &film).unwrap();
    assert_eq!(update()["items"], items);
    fs::write(folder.join("a.ts"), &film[..film.len() / 2]).unwrap();
    let feed = update();
    assert!(
        feed["items"] == items && feed["problems"].to_string().contains("half copied"),
        "{feed}"
    );
    fs::write(folder.join("a.ts"), &film).unwrap();
    fs::rename(folder.join("a.ts"), folder.join("b.ts")).unwrap();
    assert_eq!((&update()["items"], node.titles("").len()), (&items, 1));
}

#[test]
fn new_guids_push_nothing_out_and_a_lower_window_sets_items_aside() {
    let node = Node::started("");
    let site = node.path("site");
    let write = |guid: &str, days: &[u32]| {
        let one = |day: &u32| {
            put(&site, &format!("{day}.mp4"), &feed::clip(4));
            entry(&format!("Day {day}"), &format!("{day} Jan 2026"), &format!("{day}.mp4"))
                .replace("<title>", &format!("<guid>{guid}{day}</guid><title>"))
        };
        rss(&site.join("rss"), &days.iter().map(one).collect::<Vec<_>>());
    };
    let add = |window: u32| {
        node.json(&format!("feed add site/rss --allow-local --name days --window {window}"))
    };
    write("a", &[1, 2, 3]);
    let items = add(3)["items"].clone();
    write("b", &[2, 3]);
    assert_eq!(add(3)["items"], items);

    assert_eq!((list(&add(1)["set_aside"]).len(), node.titles("").len()), (2, 3));
    assert!(node.warnings().contains("--window 3"));
    assert_eq!(add(3)["items"], items);
    add(2);
    node.json("prune days");
    assert_eq!(node.titles(""), ["Day 2", "Day 3"]);
}
