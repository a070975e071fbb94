//! Closed channels and items, invited recorders, and private networks.

use std::{fs, path::PathBuf};

use hindcast_proto::{
    basics::{id::ChannelId, signed::SecretKey},
    exchange::wire::{Heartbeat, Notice, Request, Response},
    recording::placement::Offer,
    records::{
        access::{Grant, GrantFile, Refusal},
        timeline::Timeline,
    },
    vod::item::Piece,
};
use hindcast_tests::{
    cluster::{Node, list, text},
    feed::{self, Sender},
    http, judge,
    peer::Peer,
    wait_until,
};

use crate::ownership::{headers, id};

fn grant(publisher: &Node, subject: &str, peer: &str, options: &str) -> PathBuf {
    let path = publisher.path(&format!("{peer}.grant"));
    publisher.json(&format!("grant {subject} {peer} {options} -o {}", path.display()));
    path
}

fn read(path: PathBuf) -> GrantFile {
    fs::read_to_string(path).unwrap().parse().unwrap()
}

fn joined(publisher: &Node, grant_options: &str, join_options: &str) -> Node {
    let node = Node::started("--grace 6s");
    let file = grant(publisher, "news", &node.id, grant_options);
    node.json(&format!("join news --grant {} {join_options}", file.display()));
    node
}

/// Every request that is about a channel or an item.
fn questions(channel: ChannelId) -> Vec<Request> {
    let (piece, span) = (Piece::of(b"a"), 0..u64::MAX);
    vec![
        Request::Hello(channel),
        Request::Compare {
            channel,
            span: span.clone(),
            digest: Timeline::default().digest(span.clone()),
        },
        Request::Holdings { channel, span },
        Request::Segment { channel, start_ms: 0, hash: piece.hash, size: 1 },
        Request::Fetch { channel, start_ms: 0, piece, may_refer: true, wants_proof: true },
        Request::Follow { channel, after: None, wake: true, insist: true },
        Request::Guide { channel, revision: 0 },
        Request::Card(channel),
        Request::Swarm(channel, Box::default()),
        Request::Book(channel, 0),
    ]
}

fn refusal(peer: &Peer, node: &Node, request: &Request) -> Option<Refusal> {
    match peer.ask(&node.id, request) {
        Some(Response::Refused(refusal, _)) => Some(refusal),
        _ => None,
    }
}

#[track_caller]
fn assert_shut_out(peer: &Peer, node: &Node, subject: ChannelId, is_reason: fn(&Refusal) -> bool) {
    for request in questions(subject) {
        assert!(refusal(peer, node, &request).as_ref().is_some_and(is_reason), "{request:?}");
    }
    assert_eq!(peer.ask(&node.id, &Request::Channels), Some(Response::Channels(Vec::new())));
    assert_eq!(
        peer.ask(&node.id, &Request::Entries { known: vec![(subject, 0)], endings_after: Some(0) }),
        Some(Response::Entries(Vec::new(), 0))
    );
    assert_eq!(peer.ask(&node.id, &Request::Items), Some(Response::Cards(Vec::new())));
}

#[test]
fn a_recorder_refuses_every_request_without_a_good_grant() {
    let (source, peer) = (Node::started(""), Peer::start());
    source.import(&feed::tv(6, ""), "--ago 1m --closed");
    let (recorder, channel, own) =
        (joined(&source, "--record", ""), id(&source), peer.id.to_string());
    recorder.wait_until_settled(2);
    peer.connect(&recorder);
    let show = |grant| refusal(&peer, &recorder, &Request::Show(channel, grant));
    assert_shut_out(&peer, &recorder, channel, |it| *it == Refusal::NoGrant);

    assert_eq!(
        show(read(source.path(&format!("{}.grant", recorder.id))).grant),
        Some(Refusal::OtherPeer)
    );
    let brief = read(grant(&source, "news", &own, "--for 1ms")).grant;
    let longer = Grant { expires_ms: brief.expires_ms + 1_000_000, ..(*brief).clone() };
    assert_eq!(show(SecretKey::from_seed([9; 32]).sign(&channel, longer)), Some(Refusal::Forged));
    assert_shut_out(&peer, &recorder, channel, |it| *it == Refusal::NoGrant);

    assert_eq!(show(brief.clone()), Some(Refusal::Expired(brief.expires_ms)));
    assert_shut_out(&peer, &recorder, channel, |it| matches!(it, Refusal::Expired(_)));

    let good = read(grant(&source, "news", &own, "")).grant;
    assert_eq!((show(good.clone()), headers(&peer, &recorder).len()), (None, 3));
    source.json(&format!("revoke news {own}"));
    wait_until("the revocation to spread", || show(good.clone()).is_some());
    assert_shut_out(&peer, &recorder, channel, |it| matches!(it, Refusal::Revoked(_)));
}

#[test]
fn a_closed_channel_plays_live_for_its_members_and_gossip_tells_a_stranger_no_header() {
    let (file, source, stranger) = (feed::tv(12, ""), Node::started(""), Peer::start());
    let (port, link) = source.publish("--closed");
    let (recorder, viewer) = (joined(&source, "--record", ""), joined(&source, "", "--no-record"));
    stranger.connect(&source);
    stranger.subscribe(id(&source));
    Sender::new(&file).send(&[port]);
    wait_until("all of the feed", || viewer.recorded_ms() > 11_900);
    recorder.wait_until_settled(2);
    judge::assert_same(&file, viewer.replay("news"));
    let heard = stranger.heard();
    assert!(
        heard.contains(&Notice::Grown) && !heard.iter().any(|it| matches!(it, Notice::Header(_)))
    );
    viewer.run("join news").says(1, &["invited recorders only", "--record"]);

    // With no node running, the data folder's identity is the one that counts.
    let user = Node::new("");
    let replay = |options: &str| user.run(&format!("replay {link} --at start -o a.ts {options}"));
    replay("").says(1, &["`news` is closed", "hindcast grant"]);
    replay(&format!("--grant {}", source.path(&format!("{}.grant", viewer.id)).display()))
        .says(1, &["is for the peer", &viewer.id]);
    let own = text(&user.json("id")["peer_id"]);
    replay(&format!("--grant {}", grant(&source, "news", &own, "--for 1ms").display()))
        .says(1, &["expired"]);
    replay(&format!("--grant {}", grant(&source, "news", &own, "").display())).ok();
    judge::assert_same(&file, user.path("a.ts"));
}

#[test]
fn a_revocation_reaches_a_recorder_that_was_off_and_outlasts_restarts() {
    let (file, mut source) = (feed::tv(6, ""), Node::started(""));
    source.import(&file, "--ago 1m --closed");
    let [mut away, witness] = [(); 2].map(|()| joined(&source, "--record", ""));
    let (viewer, peer) = (joined(&source, "", "--no-record"), Peer::start());
    let show =
        Request::Show(id(&source), read(grant(&source, "news", &peer.id.to_string(), "")).grant);
    away.wait_until_settled(3);
    away.stop();
    source.json(&format!("revoke news {}", peer.id));
    source.json(&format!("revoke news {}", viewer.id));
    peer.connect(&witness);
    wait_until("the witness to learn", || refusal(&peer, &witness, &show).is_some());
    wait_until("the viewer to learn", || {
        viewer.channel()["warnings"].to_string().contains("revoked")
    });
    viewer.run("replay news --at start -o a.ts").says(1, &["was revoked"]);
    assert_eq!(http::get(&format!("{}/channels/news/index.m3u8", viewer.http)).status, 403);

    viewer.json(&format!(
        "join news --no-record --grant {}",
        grant(&source, "news", &viewer.id, "").display()
    ));
    judge::assert_same(&file, viewer.replay("news"));
    source.kill();
    away.start();
    peer.connect(&away);
    wait_until("the returner to learn", || refusal(&peer, &away, &show).is_some());
    drop((witness, viewer));
    away.stop();
    away.start();
    peer.connect(&away);
    assert!(matches!(refusal(&peer, &away, &show), Some(Refusal::Revoked(_))));
    judge::assert_same(&file, away.replay("news"));
}

#[test]
fn strangers_watch_an_invited_channel_and_own_none_of_it() {
    let (file, source, stranger) =
        (feed::tv(6, ""), Node::started("--grace 6s"), Node::started(""));
    let link = source.import(&file, "--ago 1m --invited");
    stranger.run(&format!("join {link}")).says(1, &["invited recorders only"]);
    judge::assert_same(&file, stranger.replay(&link));

    let claimer = Peer::start();
    claimer.connect(&source);
    claimer.publish(
        id(&source),
        &Notice::Heartbeat(Heartbeat { offer: Offer::for_quota(None), addresses: Vec::new() }),
    );
    let recorder = joined(&source, "--record", "");
    source.wait_until_settled(2);
    assert!(source.holders().iter().all(|it| it.contains(&recorder.id)));
    source.json(&format!("revoke news {}", recorder.id));
    source.wait_until_settled(1);
}

#[test]
fn an_open_channel_closes_only_once_each_recorder_is_decided_on() {
    let (file, source) = (feed::tv(6, ""), Node::started("--grace 6s"));
    let link = source.import(&file, "--ago 1m");
    let [stays, goes] = [(); 2].map(|()| Node::started(&format!("--grace 6s --join {link}")));
    source.wait_until_settled(3);
    let close = format!("publish news --from udp://{} --closed", source.feed_address());
    source.run(&close).says(1, &[&stays.id, &goes.id]);
    grant(&source, "news", &stays.id, "--record");
    source.json(&format!("revoke news {}", goes.id));
    source.json(&close);
    for node in [&stays, &goes] {
        wait_until("the channel to close", || node.channel()["access"] == "closed");
    }
    source.wait_until_settled(2);
    judge::assert_same(&file, stays.replay("news"));
    Node::new("")
        .run(&format!("replay hindcast://{}{} --at start -o a.ts", id(&goes), goes.multiaddr()))
        .says(1, &["is closed"]);
}

#[test]
fn a_standby_with_the_key_needs_no_grant() {
    let (file, source, standby) = (feed::tv(6, ""), Node::started(""), Node::started(""));
    source.import(&file, "--ago 1m --closed");
    source.json("key export news -o news.key");
    standby.publish(&format!("--key {}", source.path("news.key").display()));
    source.wait_until_settled(2);
    assert_eq!(standby.channel()["access"], "closed");
    judge::assert_same(&file, standby.replay("news"));
}

#[test]
fn an_item_from_a_closed_channel_is_closed_on_its_seeders_too() {
    let (mut source, mut seeder, peer) = (Node::started(""), Node::started(""), Peer::start());
    source.import(&feed::tv(6, ""), "--ago 1m --closed");
    let item = source.json("vod keep news --at start --title film");
    let (link, subject) = (text(&item["link"]), text(&item["id"]).parse().unwrap());
    seeder.run(&format!("vod get {link} -o a.ts")).says(1, &["is closed"]);
    let seed = |options| {
        seeder.run(&format!(
            "vod seed film --grant {}",
            grant(&source, "film", &seeder.id, options).display()
        ))
    };
    seed("").says(1, &["may only watch"]);
    seed("--record").ok();
    wait_until("the copy", || seeder.json("vod show film")["stored_bytes"] == item["stored_bytes"]);
    seeder.stop();
    seeder.start();
    peer.connect(&seeder);
    assert_shut_out(&peer, &seeder, subject, |it| *it == Refusal::NoGrant);

    let show = Request::Show(subject, read(grant(&source, "film", &peer.id.to_string(), "")).grant);
    assert_eq!(peer.ask(&seeder.id, &show), Some(Response::Done));
    assert!(matches!(peer.ask(&seeder.id, &Request::Card(subject)), Some(Response::Cards(_))));
    source.json(&format!("revoke film {}", peer.id));
    wait_until("the revocation to spread", || {
        refusal(&peer, &seeder, &Request::Card(subject)).is_some()
    });

    let user = Node::new("");
    let file = grant(&source, "film", &text(&user.json("id")["peer_id"]), "");
    source.kill();
    user.json(&format!("vod get film --grant {} -o a.ts", file.display()));
    judge::assert_same(feed::tv(6, ""), user.path("a.ts"));
}

#[test]
fn a_private_network_takes_no_other_peer() {
    let (file, friend, stranger) = (feed::tv(6, ""), Node::started(""), Node::started(""));
    let source = Node::started(&format!("--allow-peer {}", friend.id));
    let link = source.import(&file, "--ago 1m");
    stranger.run(&format!("replay {link} --at start -o a.ts")).says(1, &[]);
    source
        .run(&format!("join hindcast://{}{}", "ab".repeat(32), stranger.multiaddr()))
        .says(1, &["--allow-peer"]);
    judge::assert_same(&file, friend.replay(&link));
    assert_eq!(list(&source.status()["peers"]), [&*friend.id]);
}
