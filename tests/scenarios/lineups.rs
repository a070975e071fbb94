//! M3U lists as line-ups, and the tuner and Xtream Codes that give them to TVs.

use std::{
    fs,
    sync::{Arc, Mutex},
};

use hindcast_tests::{
    cluster::{Node, free_address, list, text},
    feed, http, judge, now_s,
    server::{reply, serve},
    studio::{LIVE_S, Studio, programme},
    wait_until,
};
use serde_json::{Value, json};

fn fields(rows: &Value, names: &[&str]) -> Value {
    list(rows)
        .iter()
        .map(|row| names.iter().map(|name| row[name].clone()).collect::<Value>())
        .collect()
}

fn fetch(url: &str) -> Value {
    serde_json::from_slice(&http::get(url).ok()).unwrap()
}

fn tuner(node: &Node) -> Value {
    fetch(&text(
        &fetch(&format!("{}/discover.json", text(&node.json("lineup tv")["tuner"])))["LineupURL"],
    ))
}

fn xtream(node: &Node, query: &str) -> Value {
    fetch(&format!(
        "{}/player_api.php?username=a&password={}&{query}",
        node.http,
        text(&node.json("token")["token"])
    ))
}

fn fed(node: &Node) -> Vec<String> {
    let all = list(&node.status()["channels"]);
    let mut names =
        Vec::from_iter(all.iter().filter(|it| !it["feed"].is_null()).map(|it| text(&it["name"])));
    names.sort();
    names
}

#[test]
fn a_list_is_imported_changed_joined_and_taken_over_with_the_same_numbers_everywhere() {
    let (mut source, other, ports) =
        (Node::started(""), Node::started(""), [(); 4].map(|()| free_address()));
    let one = format!(
        "#EXTINF:-1 tvg-id=\"one\" tvg-chno=\"7\" tvg-logo=\"http://127.0.0.1/1.png\" group-title=\"News, local\",One & <Only>\nudp://{}\n",
        ports[0]
    );
    let two = |port| format!("#EXTINF:-1 group-title=\"Sport\",TwoHD\nudp://{port}\n");
    let three = format!("#EXTINF:-1 tvg-chno=\"3.1\",Three\nudp://{}\n", ports[3]);
    let save = |node: &Node, entries: &[&str]| {
        fs::write(node.path("tv.m3u"), format!("#EXTM3U\n{}", entries.concat())).unwrap()
    };
    save(&source, &[&one, &two(ports[1]), "#EXTINF:-1,Odd\ngopher://127.0.0.1/\n"]);
    let now = now_s() - 60..now_s() + 600;
    let guide = [
        programme(
            "one",
            now.clone(),
            "Quiz",
            "<sub-title>Final</sub-title><episode-num system='xmltv_ns'>1.4.</episode-num><category>Game</category>",
        ),
        programme("2", now, "Golf", ""),
        "<programme channel='one' start='teatime'><title>Lost</title></programme>".into(),
    ];
    fs::write(
        source.path("tv.xml"),
        format!(
            "<tv><channel id='2'><display-name>twohd</display-name></channel>\n{}</tv>",
            guide.concat()
        ),
    )
    .unwrap();

    let import = "lineup import tv.m3u --guide tv.xml --window 3h";
    assert_eq!(
        fields(
            &source.json(&format!("{import} --dry-run --only sport")),
            &["title", "id", "programmes"]
        ),
        json!([["TwoHD", "", 1]])
    );
    assert!(fed(&source).is_empty() && source.json("lineup list") == json!([]));
    let first = source
        .run(&format!("{import} --json"))
        .says(0, &["in the list", "line 6", "in the guide", "line 4"])
        .json();
    assert_eq!(
        fields(&first, &["name", "group", "programmes"]),
        json!([["One & <Only>", "News, local", 1], ["TwoHD", "Sport", 1]])
    );
    source.json(&format!("import TwoHD {} --ago 1m", feed::tv(6, "").display()));
    assert_eq!(fields(&source.json(import), &["change"]), json!([["unchanged"], ["unchanged"]]));

    other.json(&format!("join {}", text(&first[0]["lineup_link"])));
    assert_eq!(
        fields(&tuner(&other), &["GuideNumber", "GuideName"])[0],
        json!(["7", "One & <Only>"])
    );
    let quiz = &other.json(&format!("guide {}", text(&first[0]["id"])))["programmes"];
    assert_eq!(
        fields(quiz, &["episode_title", "season", "episode", "categories"]),
        json!([["Final", 2, 5, ["Game"]]])
    );
    save(&source, &[&three, &two(ports[2])]);
    let second = source
        .run("lineup import tv.m3u --json")
        .says(0, &["no longer listed: `One & <Only>`"])
        .json();
    assert_eq!(
        fields(&second, &["name", "change"]),
        json!([["Three", "added"], ["TwoHD", "changed"]])
    );
    assert_eq!(fields(&second, &["id", "number"])[1], fields(&first, &["id", "number"])[1]);
    assert_eq!(
        (fed(&source), &source.named("Three")["window_ms"]),
        (vec!["Three".into(), "TwoHD".into()], &json!(10_800_000))
    );
    judge::assert_same(feed::tv(6, ""), source.replay("TwoHD"));

    let shown = |node: &Node| {
        [
            fields(&tuner(node), &["GuideNumber", "GuideName"]),
            xtream(node, "action=get_live_streams"),
        ]
    };
    let before = shown(&source);
    assert_eq!(before[0], json!([["3.1", "Three"], ["8", "TwoHD"]]));
    for name in ["twohd", "8"] {
        assert_eq!(source.json(&format!("record {name} --for 1h"))["channel"], "TwoHD");
    }
    assert_eq!(source.named("TwoHD")["role"], "recorder");
    wait_until("the new channel to be joined", || shown(&other) == before);
    let xml = http::get(&text(&other.json("lineup tv")["xmltv"])).ok();
    assert_eq!(judge::xpath(&xml, "/tv/channel[@id='one']/display-name"), "One & <Only>");
    assert_eq!(judge::xpath(&xml, "/tv/programme[@channel='one']/sub-title"), "Final");

    save(&other, &[&three, &two(ports[2])]);
    other.run("lineup import tv.m3u --name tv").says(1, &["another node's line-up", "--source"]);
    source.json(&format!("lineup key tv -o {}", other.path("tv.key").display()));
    source.kill();
    assert_eq!(
        fields(&other.json("lineup import tv.m3u --key tv.key"), &["id"]),
        fields(&second, &["id"])
    );
    assert_eq!(fed(&other), ["Three", "TwoHD"]);
    other.json("lineup remove tv");
    assert!(fed(&other).is_empty());
    source.start();
    assert_eq!(shown(&source), before);
}

#[test]
fn a_list_from_a_url_sends_its_headers_reads_no_local_file_and_is_refused_when_too_long() {
    let (node, asked) = (Node::started(""), Arc::new(Mutex::new(Vec::new())));
    let (file, log) = (feed::tv(6, "").display().to_string(), asked.clone());
    let address = serve(move |path, head, stream| {
        log.lock().unwrap().push(head.to_owned());
        let entry = |number| format!("#EXTINF:-1,Channel {number}\n/{number}.ts\n");
        let body = match path {
            "/tv.m3u" => format!(
                "#EXTM3U url-tvg=\"/tv.xml\"\n#EXTINF:-1 tvg-id=\"a\",A\n#EXTVLCOPT:http-user-agent=Box/1\na.ts|X-Key=7\n\
                 #EXTINF:-1 tvg-id=\"b\",B\n{file}\n#EXTINF:-1,C\nfile://{file}\n#EXTINF:-1,D\n-\n"
            ),
            "/tv.xml" => format!(
                "<tv>{}</tv>",
                ["a", "b"].map(|it| programme(it, now_s()..now_s() + 600, "Quiz", "")).concat()
            ),
            "/long.m3u" => (0..21_000).map(entry).collect(),
            _ => return reply(stream, "404 Not Found", &[]),
        };
        reply(stream, "200 OK", body.as_bytes())
    });
    let outcome = node
        .run(&format!("lineup import http://{address}/tv.m3u?key=SECRET --json"))
        .says(0, &["left out"]);
    assert!(!format!("{outcome:?}{}", node.json("lineup list")).contains("SECRET"));
    assert_eq!(list(&outcome.json())[0]["programmes"], 1);
    let count = |words: &[&str]| {
        asked.lock().unwrap().iter().filter(|head| words.iter().all(|it| head.contains(it))).count()
    };
    wait_until("the headers", || count(&["/a.ts", "user-agent: box/1", "x-key: 7"]) > 0);
    assert_eq!(count(&["/tv.xml"]), 1);
    assert!(
        list(&node.status()["channels"])
            .iter()
            .all(|it| text(&it["feed"]["source"]).starts_with("http://"))
    );

    node.run(&format!("lineup import http://{address}/long.m3u")).says(1, &["21000", "--only"]);
    assert_eq!(
        list(
            &node.json(&format!("lineup import http://{address}/long.m3u --only *20?99 --dry-run"))
        )
        .len(),
        10
    );
    node.run(&format!("lineup import http://{address}/tv.xml")).says(1, &["cannot be used"]);
}

#[test]
fn a_list_in_the_configuration_follows_its_file() {
    let mut node = Node::new("--config node.toml");
    let entries = ["News", "Sport", "Shop"]
        .map(|name| format!("#EXTINF:-1,{name}\nudp://{}\n", free_address()));
    fs::write(node.path("tv.m3u"), &entries[0]).unwrap();
    fs::write(
        node.path("node.toml"),
        "[[lineup]]\nfrom = 'tv.m3u'\nonly = ['news', 'sport']\nwindow = '2 days'",
    )
    .unwrap();
    node.start();
    wait_until("the first channel", || fed(&node) == ["News"]);
    node.wait_for_warning("nothing in the list fits --only sport");
    fs::write(node.path("tv.m3u"), entries.concat()).unwrap();
    wait_until("the second", || fed(&node) == ["News", "Sport"]);
    fs::write(node.path("tv.m3u"), "").unwrap();
    node.wait_for_warning("cannot be used");
    assert_eq!((fed(&node).len(), &node.named("Sport")["window_ms"]), (2, &json!(172_800_000)));
    fs::write(node.path("node.toml"), "# nothing").unwrap();
    node.signal(rustix::process::Signal::HUP);
    wait_until("the feeds to stop", || fed(&node).is_empty());
    assert_eq!(list(&node.status()["channels"]).len(), 2);
}

#[test]
fn the_tuner_and_xtream_play_live_and_catch_up_for_the_token_alone() {
    let studio = Studio::new("", "");
    studio.attach_guide(&[(0, "Weather"), (120, "Tom &amp; Jerry"), (9000, "Late")]);
    let (node, token) = (&studio.source, text(&studio.source.json("token")["token"]));
    let (live, id) = (
        text(&tuner(node)[0]["URL"]),
        xtream(node, "action=get_live_streams")[0]["stream_id"].clone(),
    );
    let start = |offset_s| {
        jiff::Timestamp::from_second((studio.start_s + offset_s) as i64)
            .unwrap()
            .strftime("%Y-%m-%d:%H-%M")
    };
    let (base, minute) = (&node.http, (60 - studio.start_s % 60) as u32);
    let urls = [
        live,
        format!("{base}/live/a/{token}/{id}.ts"),
        format!("{base}/live/a/{token}/{id}.m3u8"),
        format!("{base}/a/{token}/{id}"),
        format!("{base}/timeshift/a/{token}/1/{}/{id}.ts", start(60)),
        format!("{base}/timeshift/a/{token}/1/{}/{id}.m3u8", start(60)),
        format!(
            "{base}/streaming/timeshift.php?password={token}&stream={id}&start={}&duration=1",
            start(60)
        ),
    ];
    let shown = urls.each_ref().map(judge::first_second);
    assert!(
        shown[..4].iter().all(|it| *it >= LIVE_S) && shown[4..] == [minute / 2 * 2; 3],
        "{shown:?}"
    );
    let guide = xtream(node, &format!("action=get_simple_data_table&stream_id={id}"));
    assert_eq!(
        fields(&guide["epg_listings"], &["title", "has_archive"])[0],
        json!(["V2VhdGhlcg==", 1])
    );

    let lists = ["player_api.php", "get.php", "xmltv.php"]
        .map(|it| format!("{base}/{it}?username=a&password={token}"));
    for url in urls.iter().chain(&lists) {
        assert_eq!(http::get(&url.replace(&token, "wrong")).status, 401, "{url}");
    }
    assert_eq!(http::get(&format!("{base}/a/{token}/other")).status, 404);
}
