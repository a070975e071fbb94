//! BitTorrent clients that download an item from a node.

use std::{fs, path::PathBuf};

use hindcast_tests::{
    Outcome,
    cluster::{Node, free_address, text},
    command, feed, http, judge,
    namespaces::Lan,
    tool,
};
use reqwest::Method;

const ARIA2: &str = "--no-conf --enable-dht=false --bt-enable-lpd=false --enable-peer-exchange=false --disable-ipv6 --seed-time=0 --check-integrity";

/// The files in the one folder that a client made.
fn files(place: PathBuf) -> Vec<PathBuf> {
    let folder =
        fs::read_dir(place).unwrap().map(|it| it.unwrap().path()).find(|it| it.is_dir()).unwrap();
    let mut files: Vec<_> = fs::read_dir(folder).unwrap().map(|it| it.unwrap().path()).collect();
    files.sort();
    files
}

#[test]
fn aria2_and_libtorrent_download_and_verify_an_item_whose_base_plays() {
    let publisher = Node::started("");
    let other = Node::started(&format!("--peer {}", publisher.multiaddr()));
    let vp9 = publisher.json(&format!(
        "vod add {} --title Föhn/.. --ladder classic --public",
        feed::clip(6).display()
    ));
    publisher.import(&feed::tv(6, "-bf 0"), "--ago 1m");
    let lone = publisher.json("vod keep news --at start --public");
    for (item, frames, layers) in
        [(vp9, 150..151, 4), (publisher.keep("--public"), 50..150, 2), (lone, 150..151, 1)]
    {
        let id = text(&item["id"]);
        // The other node holds nothing of it, and fetches what it is asked for.
        for (name, seed) in
            [("own", String::new()), ("other", format!("--web-seed {}", other.http))]
        {
            publisher.json(&format!("vod export {id} --torrent -o {name}.torrent {seed}"));
        }
        let aria2 =
            format!("{ARIA2} --interface={} -d aria2-{id} own.torrent", free_address().ip());
        Outcome::of(command("aria2c", &aria2).current_dir(publisher.path(""))).ok();
        let libtorrent = format!("{} web other.torrent libtorrent-{id}", tool("torrent.py"));
        let did =
            Outcome::of(command("env", &libtorrent).current_dir(publisher.path(""))).ok().stdout;
        assert_eq!(did.as_bytes(), publisher.export(&format!("{id} --did")));

        let [one, two] =
            ["aria2", "libtorrent"].map(|client| files(publisher.path(&format!("{client}-{id}"))));
        assert!(
            one.len() == layers
                && one
                    .iter()
                    .map(|it| fs::read(it).unwrap())
                    .eq(two.iter().map(|it| fs::read(it).unwrap()))
        );
        assert!(one[0].ends_with(judge::xpath(
            did.as_bytes(),
            "//_:Component[@id='layer1']/_:Resource/@ref"
        )));
        assert!(
            frames.contains(&judge::pictures(&one[0]).len())
                && judge::complaints(&one[0]).is_empty()
        );

        let (url, whole) = (
            format!("{}/seed/{id}/k/n/{}", other.http, one[0].file_name().unwrap().display()),
            fs::read(&one[0]).unwrap(),
        );
        let size = whole.len();
        for (range, status, part) in [
            ("5-70004", 206, 5..70_005),
            ("-9", 206, size - 9..size),
            ("9-99999999", 206, 9..size),
            ("99999999-", 416, 0..0),
            ("0-1,4-5", 200, 0..size),
        ] {
            let reply = http::request(
                Method::GET,
                &url,
                &[("range", &format!("bytes={range}"))],
                usize::MAX,
            );
            assert!(reply.status == status && reply.body == whole[part], "{range}");
        }
    }
}

#[test]
fn a_public_node_seeds_one_torrent_without_giving_its_viewing_token_away() {
    let Some(mut lan) = Lan::new("a public web seed") else { return };
    let (mut node, client) = (lan.host(Default::default()), lan.host(Default::default()));
    node.start_with("node --http 0.0.0.0:4780");
    let (one, two) = (
        text(&node.keep("--title One --public")["id"]),
        text(&node.keep("--title Two --public")["id"]),
    );
    let torrent = String::from_utf8_lossy(&node.export("One --torrent")).into_owned();
    assert!(!torrent.contains(&text(&node.json("token")["token"])));
    let seed =
        torrent.split_once("url-listl").unwrap().1.split_once(':').unwrap().1.trim_end_matches('e');
    Lan::within(&client, || {
        Outcome::of(command("aria2c", &format!("{ARIA2} exported")).current_dir(node.path("")))
            .ok();
        let status = |seed: &str| http::get(&format!("{seed}name/layer1.ts")).status;
        assert_eq!((status(seed), status(&seed.replace(&one, &two))), (200, 401));
    });
}
