//! Peers that ask for too much, or offer what nobody wants.

use std::fs;

use hindcast_proto::{
    basics::{id::DhtKey, limits, signed::SecretKey},
    exchange::wire::{Answer, Chunk, Denial, Listing, Request, Response, ask},
    records::channel::{Descriptor, Settings},
};
use hindcast_tests::{
    cluster::{Node, list},
    feed,
    peer::{Peer, frame},
    wait_until,
};

use crate::ownership::{headers, id, segment_request};

#[test]
fn oversized_and_malformed_requests_are_refused_and_the_node_goes_on() {
    let (node, peer) = (Node::started(""), Peer::start());
    peer.connect(&node);
    let withdrawal =
        |keys| peer.framed(&Request::Withdraw(ask::Withdraw(vec![DhtKey([1; 32]); keys])));
    let requests = vec![
        withdrawal(limits::REQUEST_BYTES / 32),
        u32::MAX.to_be_bytes().into(),
        frame(vec![1, 4, 253, 255, 255, 255, 255, 255, 255, 255, 127]),
        frame(vec![2, 0]),
        frame(Vec::new()),
        withdrawal(limits::WITHDRAWN_KEYS),
    ];
    assert_eq!(
        peer.send(&node.id, requests),
        [None, None, None, None, None, Some(Ok(Answer::Withdraw(())))]
    );
}

#[test]
fn a_flood_of_requests_is_refused_in_part_and_the_node_goes_on() {
    let (node, peer) = (Node::started(""), Peer::start());
    node.import(&feed::heavy(20, 2000), "--ago 1m");
    peer.enter(&node);
    let request = segment_request(id(&node), &headers(&peer, &node)[1]);
    let is_video =
        |answer: &Option<Response>| matches!(answer, Some(Ok(Answer::Range(Chunk { .. }))));
    peer.read_no_video_until_refused();
    let answers = peer.send(&node.id, vec![peer.framed(&request); 70]);
    assert!(answers.iter().filter(|it| is_video(it)).count() >= 60);
    assert!(answers.contains(&Some(Err(Denial::Busy))));
    assert!(is_video(&peer.ask(&node.id, &request)));
}

#[test]
fn a_stranger_can_list_a_bounded_number_of_channels_and_have_none_stored() {
    let (node, stranger, key) = (Node::started(""), Peer::start(), SecretKey::from_seed([3; 32]));
    let listing = |number| Listing {
        terms: None,
        descriptor: Descriptor::create(&key, &format!("ad {number}"), Settings::default()).unwrap(),
        is_public: true,
        live: true,
        recorded: None,
    };
    let listings: Vec<Listing> = (0..3 * limits::CHANNELS).map(listing).collect();
    listings.iter().take(9).for_each(|it| stranger.provide(it.descriptor.id().roster_key()));
    stranger.answer_with(move |_| Some(Ok(Answer::Channels(listings.clone()))));
    stranger.connect(&node);
    wait_until("the listing", || list(&node.json("channels")).len() == limits::CHANNELS);
    assert_eq!(node.status()["channels"], serde_json::json!([]));
    assert_eq!(fs::read_dir(node.path("data/channels")).unwrap().count(), 0);
}
