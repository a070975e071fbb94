//! What a bare peer gets with no right, with each right, and with one that has ended.

use hindcast_proto::logbook::{Inquiry, Topic};
use hindcast_proto::{basics::id::NodeId, recording::budget::Wish};
use std::collections::BTreeSet;

use hindcast_proto::recording::budget::Need;
use hindcast_proto::{
    basics::{codec, id::ChannelId, link::Link, signed::SecretKey},
    exchange::{
        transfer::Urgency,
        wire::{Answer, Denial, Remark, Request, Service, Word, ask},
    },
    records::access::{Refusal, Right, Ticket},
    vod::item::Piece,
};
use hindcast_tests::{
    cluster::{Node, list, recorders, text},
    feed,
    peer::Peer,
    wait_until,
};

use crate::ownership::id;

/// What a request takes. A new request does not compile until it is here.
fn needs(request: &Request) -> Option<Right> {
    use Request::*;
    match request {
        Channels(_)
        | Items(_)
        | Withdraw(_)
        | Time(_)
        | Entries { .. }
        | Revised(_)
        | Talk(_)
        | Viewers(_) => None,
        Hello(..)
        | Compare { .. }
        | Holdings { .. }
        | Shortfall(_)
        | Card(_)
        | Swarm(..)
        | Tune(_)
        | Cell(_)
        | Clock { .. }
        | Forward { .. }
        | Range { .. }
        | Follow { .. }
        | Outline { .. }
        | Headers { .. }
        | Papers { .. }
        | Lineup(..)
        | Roll(_)
        | Sheet(_)
        | Wake(_)
        | Inquire(..)
        | Posted { .. }
        | Obeyed(_)
        | Contents(..) => Some(Right::Watch),
        Prove { .. } | Note(..) | Describe(..) => Some(Right::Record),
        Key(_) => Some(Right::Source),
    }
}

/// One of each request. `ids` are those of a channel, an item, a line-up and their publisher.
fn requests([channel, item, lineup, publisher]: [ChannelId; 4]) -> Vec<Request> {
    let (piece, span, digest, start_ms) = (Piece::of(b"a"), 0..u64::MAX, Default::default(), 0);
    let range = |channel| {
        Request::Range(ask::Range {
            channel,
            start_ms,
            piece,
            span: 0..1,
            urgency: Urgency::Past,
            may_refer: false,
        })
    };
    vec![
        Request::Channels(ask::Channels),
        Request::Hello(ask::Hello(channel, 0)),
        Request::Compare(ask::Compare { channel, span: span.clone(), digest }),
        Request::Holdings(ask::Holdings { id: channel, units: span.clone(), offer: None }),
        Request::Holdings(ask::Holdings { id: item, units: span.clone(), offer: None }),
        Request::Shortfall(ask::Shortfall(channel)),
        Request::Withdraw(ask::Withdraw(Vec::new())),
        Request::Items(ask::Items),
        Request::Card(ask::Card(item)),
        Request::Swarm(ask::Swarm(item, Box::default())),
        Request::Time(ask::Time),
        Request::Entries(ask::Entries { known: vec![(item, 0, Some(0))], endings_after: Some(0) }),
        Request::Revised(ask::Revised),
        Request::Clock(ask::Clock { channel, rulings: 0 }),
        Request::Forward(ask::Forward { channel, start_ms, piece }),
        range(channel),
        range(item),
        Request::Follow(ask::Follow { channel, after: None, wake: false, insist: false }),
        Request::Talk(ask::Talk),
        Request::Tune(ask::Tune {
            channel,
            wish: Wish { node: NodeId([0; 32]), need: Need::Viewer, hold_ms: 0, is_eager: false },
        }),
        Request::Cell(ask::Cell {
            id: channel,
            unit: 0,
            piece,
            span: 0..1,
            urgency: Urgency::Past,
        }),
        Request::Cell(ask::Cell { id: item, unit: 0, piece, span: 0..1, urgency: Urgency::Past }),
        Request::Outline(ask::Outline { channel, span, digest }),
        Request::Headers(ask::Headers { channel, slice_ms: 0, may_ask: false }),
        Request::Prove(ask::Prove { channel, start_ms, piece, span: 0..1 }),
        Request::Papers(ask::Papers { channel, revisions: [0; 4], diary: Some((0, Vec::new())) }),
        Request::Note(ask::Note(channel, Vec::new())),
        Request::Lineup(ask::Lineup(lineup, 0, 0)),
        Request::Contents(ask::Contents(publisher, 0, 0)),
        Request::Key(ask::Key(channel)),
        Request::Key(ask::Key(lineup)),
        Request::Roll(ask::Roll(lineup)),
        Request::Sheet(ask::Sheet { lineup, revision: 0, number: 0 }),
        Request::Wake(ask::Wake { lineup, channel, is_made: false }),
        Request::Inquire(ask::Inquire(
            channel,
            Box::new(Inquiry {
                topic: Topic::Lines,
                span: 0..1,
                slices: Vec::new(),
                recordings: Vec::new(),
            }),
        )),
        Request::Posted(ask::Posted { channel, alert: 0, span: 0..1 }),
        Request::Obeyed(ask::Obeyed(channel)),
        Request::Describe(ask::Describe(channel, Vec::new())),
        Request::Viewers(ask::Viewers(Vec::new(), 0)),
    ]
}

#[test]
fn every_request_is_tried() {
    let tried = BTreeSet::from_iter(
        requests([ChannelId([0; 32]); 4]).iter().map(|it| codec::encode(it)[1]),
    );
    let exists = |number: &u8| {
        !codec::decode::<Request>(&[1, *number])
            .is_err_and(|error| error.to_string().contains("variant index"))
    };
    assert_eq!(tried, (0..250).filter(exists).collect());
}

#[track_caller]
fn assert_has(
    peer: &Peer,
    node: &Node,
    ids: [ChannelId; 4],
    held: Result<Right, fn(Refusal) -> bool>,
) {
    for request in requests(ids) {
        let answer = peer.ask(&node.id, &request);
        let refusal =
            if let Some(Err(Denial::Refused(why, _))) = answer { Some(why) } else { None };
        match (needs(&request), held) {
            (Some(_), Err(is_reason)) => {
                assert!(refusal.is_some_and(is_reason), "{request:?}: {answer:?}")
            }
            (Some(needed), Ok(held)) if held < needed => {
                assert_eq!(refusal, Some(Refusal::Lesser(held)), "{request:?}")
            }
            _ => assert!(
                refusal.is_none() && (answer.is_some() || request == Request::Talk(ask::Talk)),
                "{request:?}: {answer:?}"
            ),
        }
        let count = match answer {
            Some(Ok(Answer::Channels(all))) => all.len(),
            Some(Ok(Answer::Items(all))) => all.len(),
            Some(Ok(Answer::Entries((all, ..)))) => all.len(),
            _ => continue,
        };
        assert_eq!(count > 0, held.is_ok(), "{request:?}");
    }
}

#[test]
fn each_request_takes_its_right_on_the_publisher_and_on_a_recorder() {
    let (source, recorder) = (Node::started(""), Node::started(""));
    source.import(&feed::tv(6, ""), "--ago 1m");
    let item = source.json("vod keep news --at start --title film");
    std::fs::write(
        source.path("tv.m3u"),
        format!("#EXTM3U\n#EXTINF:-1,One\nudp://{}\n", source.feed_address()),
    )
    .unwrap();
    source.json("lineup import tv.m3u");
    let invite = |options: &str| text(&source.json(&format!("invite {options}"))["link"]);
    let all: Link = invite("--record").parse().unwrap();
    recorder.json(&format!("join {all}"));
    let ids = [&source.named("news"), &item, &source.json("lineup list")[0]]
        .map(|it| text(&it["id"]).parse().unwrap());
    let (ids, nodes) = ([ids[0], ids[1], ids[2], all.channel], [&source, &recorder]);
    let holder = |link: Option<String>| {
        let peer = Peer::start();
        link.iter().for_each(|link| peer.hold(peer.pass(link)));
        nodes.iter().for_each(|node| peer.connect(node));
        peer
    };
    let check = |peer: &Peer, held| nodes.iter().for_each(|node| assert_has(peer, node, ids, held));

    let stranger = holder(None);
    check(&stranger, Err(|it| it == Refusal::Stranger));
    let absent = requests([ChannelId([9; 32]); 4]);
    for (real, absent) in
        requests(ids).iter().zip(&absent).filter(|(it, _)| **it != Request::Time(ask::Time))
    {
        assert_eq!(
            stranger.ask(&source.id, real),
            stranger.ask(&source.id, absent),
            "it cannot tell what is here"
        );
    }
    let forged =
        Ticket::usual((all.channel, &SecretKey::from_seed([9; 32])), Right::Record, |_| false);
    check(
        &holder(Some(Link { secret: Some(forged.spell()), ..all.clone() }.to_string())),
        Err(|it| it == Refusal::Stranger),
    );
    stranger.hold(Peer::start().pass(&all.to_string()));
    check(&stranger, Err(|it| it == Refusal::Stranger));
    check(&holder(Some(invite("--for 1ms"))), Err(|it| matches!(it, Refusal::Expired(_))));

    for (options, right) in
        [("", Right::Watch), ("--record", Right::Record), ("--source", Right::Source)]
    {
        let link = invite(&format!("{options} --name {}", right.word()));
        let [one, other] = [(); 2].map(|()| holder(Some(link.clone())));
        check(&one, Ok(right));
        for (peer, whom) in [(&one, one.id.to_string()), (&other, right.word().into())] {
            check(&other, Ok(right));
            source.json(&format!("revoke {whom}"));
            wait_until("the revocation to spread", || {
                matches!(
                    peer.ask(&recorder.id, &Request::Hello(ask::Hello(ids[0], 0))),
                    Some(Err(Denial::Refused(..)))
                )
            });
            check(peer, Err(|it| matches!(it, Refusal::Revoked(_))));
        }
    }
}

#[test]
fn a_stranger_hears_no_gossip_finds_nothing_in_the_dht_and_counts_as_no_copy() {
    let (source, stranger, watcher) = (Node::started(""), Peer::start(), Peer::start());
    stranger.serve_dht();
    let (port, link) = source.publish("--slice 2s");
    source.keep("--title film");
    let recorder = recorders(1, &link, "").remove(0);
    watcher.hold(watcher.pass(&text(&source.channel()["watch_link"])));
    for (peer, node) in
        [&stranger, &watcher].into_iter().flat_map(|it| [(it, &source), (it, &recorder)])
    {
        peer.connect(node);
        peer.enlist(node, id(node));
    }
    let _sender = feed::broadcast(&feed::tv(60, ""), port);
    wait_until("some slices", || source.holders().iter().filter(|it| it.len() == 2).count() > 3);
    assert_eq!([&source, &recorder].map(|it| it.channel()["recorders"].clone()), [2, 2]);
    let key = text(&list(&source.json("slices news"))[0]["key"]).parse().unwrap();
    wait_until("a member to find the holders", || watcher.providers(key).len() == 2);
    assert!(watcher.heard().remarks.iter().any(|it| matches!(it, Remark::Word(_, Word::News(_)))));

    for key in [key, id(&source).roster_key()] {
        assert_eq!(stranger.providers(key), BTreeSet::new());
    }
    let heard = stranger.heard();
    assert_eq!((heard.asks, heard.remarks, heard.dht), (vec![], vec![], 0));
    let connections = list(&source.status()["connections"]);
    let standing = |id: String| {
        connections.iter().find(|it| it["peer_id"] == id).unwrap()["invitations"].to_string()
    };
    let names =
        [stranger.id.to_string(), watcher.id.to_string(), recorder.id.clone()].map(standing);
    assert_eq!(names, ["[]", r#"["watch-link"]"#, r#"["record-link"]"#]);
}

#[test]
fn a_recorder_of_another_version_is_named_and_waited_for() {
    let (source, old) = (Node::started("--grace 5s --settle 8s"), Peer::speaking("/hindcast/1"));
    source.import(&feed::tv(6, ""), "--ago 1m");
    old.hold(old.pass(&source.link()));
    old.connect(&source);
    source.wait_for_warning(&format!("another version of Hindcast, and are as if away for maintenance until all have the same; upgrade {}", old.id));
    let Some(Ok(Answer::Hello(mut hello))) =
        old.ask(&source.id, &Request::Hello(ask::Hello(id(&source), 0)))
    else {
        panic!()
    };
    // Another recorder has heard of it, before it turned out to be of another version.
    let witness = Peer::start();
    hello.members[0].node = old.pass(&source.link()).grant.node;
    let told = std::sync::Mutex::new(Some(hello));
    witness.answer_with(move |request| match request {
        Request::Hello(_) => told.lock().unwrap().take().map(|it| Ok(Answer::Hello(it))),
        _ => Some(Err(Denial::NotFound)),
    });
    witness.enter(&source);
    witness.publish(&source, id(&source), Vec::new());
    source.wait_for_warning(&format!("more: {}", old.id));
}

#[test]
fn a_request_is_answered_by_its_own_service_alone() {
    let (node, peer, request) = (Node::started(""), Peer::start(), Request::Time(ask::Time));
    peer.connect(&node);
    for service in Service::ALL {
        let answer = peer.send_by(&node.id, Some(service), vec![peer.framed(&request)]).remove(0);
        assert_eq!(answer.is_some(), service == Service::Timeline, "{service:?}");
    }
}
