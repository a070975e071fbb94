//! Ownership records in the DHT, seen by a peer that has a link and knows nothing else.

use std::collections::{BTreeMap, BTreeSet};

use hindcast_proto::{
    basics::id::{ChannelId, DhtKey, Hash},
    exchange::{
        transfer::Urgency,
        wire::{Answer, Chunk, Denial, Request, ask},
    },
    records::{
        header::Header,
        timeline::{Difference, Digest},
    },
    vod::item::Piece,
};
use hindcast_tests::{
    cluster::{Node, list, recorders, text},
    feed, judge,
    peer::{Peer, range},
    wait_until,
};

pub(crate) fn id(node: &Node) -> ChannelId {
    text(&node.channel()["id"]).parse().unwrap()
}

pub(crate) fn headers(
    peer: &Peer,
    node: &Node,
) -> Vec<hindcast_proto::basics::signed::Signed<Header>> {
    match peer.ask(
        &node.id,
        &Request::Compare(ask::Compare {
            channel: id(node),
            span: 0..u64::MAX,
            digest: Digest::default(),
        }),
    ) {
        Some(Ok(Answer::Compare(Difference::Headers(headers)))) => headers,
        other => panic!("{other:?}"),
    }
}

pub(crate) fn segment_request(channel: ChannelId, header: &Header) -> Request {
    let (piece, span, urgency) =
        (Piece { hash: header.hash, size: header.size }, 0..header.size, Urgency::Past);
    Request::Range(ask::Range {
        channel,
        start_ms: header.start_ms,
        piece,
        span,
        urgency,
        may_refer: false,
    })
}

fn keys(node: &Node) -> Vec<DhtKey> {
    list(&node.json("slices news"))
        .iter()
        .map(|slice| text(&slice["key"]).parse().unwrap())
        .collect()
}

#[test]
fn ownership_records_alone_lead_to_every_slice() {
    let source = Node::started("");
    let others =
        recorders(4, &source.import(&feed::long(120), "--ago 5m --slice 10s --replicas 2"), "");
    source.wait_until_settled(5);
    let (peer, channel) = (Peer::start(), id(&source));
    peer.enter(&others[0]);
    let Some(Ok(Answer::Hello(hello))) =
        peer.ask(&others[0].id, &Request::Hello(ask::Hello(channel, 0)))
    else {
        panic!()
    };

    // The source held every slice at first, so this also shows that it withdrew its records.
    wait_until("the records to name the holders", || {
        keys(&source).into_iter().map(|key| peer.providers(key)).collect::<Vec<_>>()
            == source.holders()
    });
    for header in headers(&peer, &source) {
        let holder = peer
            .providers(hello.listing.descriptor.key().slice_key(header.start_ms / 10_000 * 10_000))
            .pop_first()
            .unwrap();
        let Some(Ok(Answer::Range(Chunk { video, .. }))) =
            peer.ask(&holder, &segment_request(channel, &header))
        else {
            panic!()
        };
        assert_eq!(Hash::of(&video), header.hash);
    }
}

#[test]
fn a_node_replays_from_a_holder_that_only_the_records_name() {
    let (file, mut source, viewer, holder) =
        (feed::long(20), Node::started(""), Node::started(""), Peer::start());
    viewer.json(&format!("join {} --no-record", source.import(&file, "--ago 5m --slice 10s")));
    holder.enter(&source);
    let (channel, keys) = (id(&source), keys(&source));
    let copy = |header: &Header| match holder.ask(&source.id, &segment_request(channel, header)) {
        Some(Ok(Answer::Range(Chunk { video, .. }))) => (header.hash, video),
        other => panic!("{other:?}"),
    };
    let copies: BTreeMap<_, _> = headers(&holder, &source).iter().map(|it| copy(it)).collect();
    holder.answer_with(move |request| match request {
        Request::Range(ask::Range { piece, span, .. }) => Some(range(&copies[&piece.hash], span)),
        _ => Some(Err(Denial::NotFound)),
    });
    source.kill();

    viewer.run("replay news --at start -o none.ts").says(3, &["no peer could supply"]);
    holder.enter(&viewer);
    keys.into_iter().for_each(|key| holder.provide(key));
    wait_until("the replay to succeed", || {
        viewer.run("replay news --at start -o all.ts").code == Some(0)
    });
    judge::assert_same(&file, viewer.path("all.ts"));
}

#[test]
fn expired_slices_leave_the_disk_and_the_records() {
    let (source, peer) = (Node::started(""), Peer::start());
    let mut nodes = recorders(
        2,
        &source.import(&feed::heavy(20, 2000), "--ago 20s --slice 5s --replicas 2"),
        "",
    );
    source.wait_until_settled(3);
    peer.enter(&nodes[0]);
    let keys = keys(&source);
    wait_until("the records", || keys.iter().all(|key| peer.providers(*key).len() == 2));

    assert!(nodes.iter().chain([&source]).map(Node::disk_bytes).sum::<u64>() > 8_000_000);

    // Publishing again is how the window changes. It goes by in a few seconds from here.
    source.publish("--window 15s");
    wait_until("the slices to leave the window", || source.recorded_ms() == 0);
    source.json("prune news");
    nodes.push(source);
    for node in &nodes {
        wait_until("the slices to expire", || {
            node.count("stored_bytes") == 0 && node.recorded_ms() == 0
        });
        assert!(node.disk_bytes() < 400_000, "{} bytes are left", node.disk_bytes());
    }
    wait_until("the records to go", || {
        keys.iter().all(|key| peer.providers(*key) == BTreeSet::new())
    });
}
