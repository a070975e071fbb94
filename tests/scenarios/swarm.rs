//! Items between nodes: quality that follows the link, and peers that die, lie or restart.

use hindcast_proto::{
    exchange::wire::{Answer, Denial, Request, Standing, ask},
    vod::{item::ItemId, swarm::Have},
};
use hindcast_tests::{
    cluster::{Node, list, text},
    film::{self, Player},
    peer::{Peer, range},
    wait_until,
};
use serde_json::{Value, json};

fn item(node: &Node) -> Value {
    node.api("items/film", None)
}

fn grid(node: &Node) -> Vec<String> {
    list(&item(node)["grid"]).iter().map(text).collect()
}

fn is_whole(node: &Node) -> bool {
    grid(node).concat().chars().all(|mark| mark == '#')
}

fn download(node: &Node, item: &str) -> Vec<u8> {
    node.json(&format!("vod get {item} -o film.mp4"));
    std::fs::read(node.path("film.mp4")).unwrap()
}

#[test]
fn quality_falls_to_the_base_layer_with_the_link_and_returns_to_the_top() {
    let (publisher, viewer) = (Node::started(""), Node::started("--max-download 6Mbit"));
    viewer.json(&format!("vod show {}", film::publish(&publisher, 60, 1)));
    let mut player = Player::new(&viewer);
    assert!(player.any(|layers| layers == 4));
    viewer.api("rates", Some(json!({ "max_download": 700_000 })));
    assert!(player.any(|layers| layers == 1));
    viewer.api("rates", Some(json!({ "max_download": 6_000_000 })));
    assert!(player.any(|layers| layers == 4));
}

#[test]
fn a_viewer_finishes_from_other_viewers_after_the_publisher_is_killed() {
    let (mut publisher, first, second) =
        (Node::started(""), Node::started(""), Node::started("--max-download 2Mbit"));
    let link = film::publish(&publisher, 12, 1);
    let whole = download(&publisher, "film");
    [&first, &second].iter().for_each(|node| drop(node.json(&format!("vod show {link}"))));
    let (mut ahead, mut behind) = (Player::new(&first), Player::new(&second));
    assert!(ahead.next().is_some() && behind.next().is_some());
    wait_until("the first viewer to fetch the rest", || is_whole(&first));
    publisher.kill();
    assert!(!is_whole(&second));
    second.api("rates", Some(json!({})));
    assert_eq!(behind.count(), 11);
    assert!(download(&second, "film") == whole && first.count("uploaded_bytes") > 0);
}

#[test]
fn a_download_resumes_after_a_crash() {
    let (publisher, mut viewer) = (Node::started(""), Node::started("--max-download 4Mbit"));
    viewer.json(&format!("vod seed --whole {}", film::publish(&publisher, 12, 1)));
    let stored = |node: &Node| item(node)["stored_bytes"].as_u64().unwrap();
    wait_until("a part of it", || stored(&viewer) > 2_000_000);
    viewer.kill();
    viewer.options.clear();
    viewer.start();
    wait_until("the rest", || is_whole(&viewer));
    assert!(viewer.count("downloaded_bytes") < stored(&publisher) - 2_000_000);
    assert!(download(&viewer, "film") == download(&publisher, "film"));
}

#[test]
fn seeders_keep_two_copies_between_them_and_repair_a_loss() {
    let mut publisher = Node::started("");
    let link = film::publish(&publisher, 72, 2);
    let mut seeders: Vec<Node> = (0..4).map(|_| Node::started("--grace 5s")).collect();
    seeders.iter().for_each(|node| drop(node.json(&format!("vod seed {link}"))));
    let has_two_copies = |seeders: &[Node]| {
        let grids: Vec<Vec<u8>> = seeders.iter().map(|node| grid(node).concat().into()).collect();
        let is_agreed = seeders
            .iter()
            .all(|node| item(node)["seeders"] == seeders.len() && item(node)["backlog_bytes"] == 0);
        is_agreed
            && (0..4 * 72).all(|cell| grids.iter().filter(|grid| grid[cell] == b'#').count() == 2)
    };
    wait_until("two copies", || has_two_copies(&seeders));
    let whole = download(&publisher, "film");
    publisher.kill();
    seeders.pop();
    wait_until("two copies again", || has_two_copies(&seeders));
    assert!(download(&Node::new(""), &text(&item(&seeders[0])["link"])) == whole);
}

#[test]
fn a_bad_piece_is_fetched_elsewhere() {
    let (publisher, viewer, liar) = (Node::started(""), Node::started(""), Peer::start());
    let id: ItemId =
        text(&viewer.json(&format!("vod show {}", film::publish(&publisher, 12, 1)))["id"])
            .parse()
            .unwrap();
    let mut have = Have::default();
    have.insert(0..10_000);
    let standing = Box::new(Standing { have, ..Standing::default() });
    let boast = standing.clone();
    liar.answer_with(move |request| match request {
        Request::Range(ask::Range { piece, span, .. }) => {
            Some(range(&vec![0; piece.size as usize], span))
        }
        Request::Swarm(_) => Some(Ok(Answer::Swarm(boast.clone()))),
        _ => Some(Err(Denial::NotFound)),
    });
    liar.hold(liar.pass(&text(&viewer.json("vod show film")["link"])));
    liar.connect(&viewer);
    assert!(matches!(
        liar.ask(&viewer.id, &Request::Swarm(ask::Swarm(id, standing))),
        Some(Ok(Answer::Swarm(_)))
    ));
    assert!(download(&viewer, "film") == download(&publisher, "film"));
    viewer.wait_for_log("dropping a peer that sent a segment that fails its hash");
}

#[test]
fn an_item_that_nobody_seeds_says_so_and_leaves_no_file() {
    let (mut publisher, viewer, stranger) = (Node::started(""), Node::started(""), Node::new(""));
    let link = film::publish(&publisher, 2, 1);
    viewer.json(&format!("vod show {link}"));
    publisher.kill();
    for node in [&viewer, &stranger] {
        node.run(&format!("vod get {link} -o film.mp4")).says(1, &["nobody within reach seeds"]);
        assert!(!node.path("film.mp4").exists());
    }
    viewer.run(&format!("vod watch {link} --player true")).says(1, &["nobody within reach seeds"]);
}

#[test]
fn a_full_node_says_so_and_still_plays() {
    let (publisher, viewer) = (Node::started(""), Node::started("--quota 8MB"));
    let link = film::publish(&publisher, 24, 1);
    assert!(download(&viewer, &link) == download(&publisher, "film"));
    assert!(viewer.status()["warnings"][0].to_string().contains("this node is full"));
    assert!(viewer.disk_bytes() <= 8_000_000);
}

#[test]
fn a_download_whose_upper_layers_nobody_has_names_those_that_are_left() {
    let (mut publisher, keeper) = (Node::started(""), Node::started(""));
    keeper.json(&format!("vod get {} --layers 1 -o base.mp4", film::publish(&publisher, 2, 1)));
    publisher.kill();
    keeper.run("vod get film -o film.mp4").says(1, &["try --layers 1"]);
}

#[test]
fn a_node_whose_disk_is_at_its_reserve_plays_an_item_and_refuses_to_seed_it() {
    let (publisher, viewer) = (Node::started(""), Node::started("--reserve 900TB"));
    let link = film::publish(&publisher, 2, 1);
    let id = viewer.json(&format!("vod show {link}"))["id"].clone();
    let path = format!("/vod/{}/video.mp4", id.as_str().unwrap());
    assert!(viewer.get(&path).ok() == publisher.get(&path).ok());
    viewer.run(&format!("vod seed {link}")).says(1, &["reserve"]);
}
