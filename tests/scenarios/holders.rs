//! Replay from holders that are frozen, mute or lying.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::SeqCst},
};

use hindcast_proto::{
    basics::signed::SecretKey,
    exchange::wire::{Denial, Notice, Request, ask},
    records::header::Header,
};
use hindcast_tests::{
    cluster::{Node, recorders},
    feed, judge,
    peer::{Peer, range},
    wait_until,
};
use rustix::process::Signal;

use crate::ownership::{headers, id};

/// A viewer fetches this many segments at once, so as many can be late together.
const READ_AHEAD: usize = 8;

#[test]
fn a_replay_is_whole_with_two_of_three_holders_frozen() {
    let (file, source, viewer) = (feed::long(300), Node::started(""), Node::started(""));
    let others = recorders(4, &source.import(&file, "--ago 10m --slice 10s"), "");
    source.wait_until_settled(5);
    viewer.json(&format!("join {} --no-record", source.link()));
    let link = others[1].link();
    [&source, &others[0]].iter().for_each(|node| node.signal(Signal::STOP));
    judge::assert_same(&file, viewer.replay("news"));
    judge::assert_same(&file, Node::new("").replay(&link));
}

/// Replays 150 segments with a second owner of them all, which answers with what `video` makes
/// of a size. Returns how often that owner was asked.
fn replay_beside(video: fn(usize) -> Option<Vec<u8>>) -> (Node, Peer, usize) {
    let (file, source, viewer) = (feed::long(300), Node::started(""), Node::started("--grace 5m"));
    viewer.json(&format!("join {} --no-record", source.import(&file, "--ago 10m")));
    let (owner, asked) = (Peer::start(), Arc::new(AtomicUsize::new(0)));
    let count = asked.clone();
    owner.answer_with(move |request| match request {
        Request::Range(ask::Range { piece, span, .. }) => {
            count.fetch_add(1, SeqCst);
            video(piece.size as usize).map(|video| range(&video, span))
        }
        _ => Some(Err(Denial::NotFound)),
    });
    owner.enter(&viewer);
    owner.enlist(&viewer, id(&viewer));
    wait_until("a second recorder", || viewer.channel()["recorders"] == 2);
    judge::assert_same(&file, viewer.replay("news"));
    (viewer, owner, asked.load(SeqCst))
}

#[test]
fn a_holder_that_never_answers_is_waited_for_once() {
    let (_, _, asked) = replay_beside(|_| None);
    // On a busy machine the honest holder can be late too, which earns the mute one more tries.
    assert!((1..=4 * READ_AHEAD).contains(&asked), "it was asked {asked} times");
}

#[test]
fn a_holder_that_lies_is_dropped_and_avoided() {
    let (viewer, liar, asked) = replay_beside(|size| Some(vec![0x47; size]));
    assert!((1..=READ_AHEAD).contains(&asked), "it was asked {asked} times");
    viewer.wait_for_log("dropping a peer that sent a segment that fails its hash");
    wait_until("the liar to be dropped", || !liar.is_connected(&viewer));
}

#[test]
fn a_forged_header_enters_no_timeline() {
    let (node, forger) = (Node::started(""), Peer::start());
    node.import(&feed::tv(6, ""), "--ago 1m");
    forger.enter(&node);
    let last = headers(&forger, &node).pop().unwrap();
    let forged = Header { start_ms: last.end_ms(), seq: last.seq + 1, ..(*last).clone() };
    let forged = SecretKey::from_seed([9; 32]).sign(&id(&node), forged);
    forger.publish(&node, id(&node), vec![Notice::Header(forged)]);
    node.wait_for_log("dropping a peer that sent a forged header");
    wait_until("the forger to be dropped", || !forger.is_connected(&node));
    assert_eq!(node.recorded_ms(), 6000);
}
