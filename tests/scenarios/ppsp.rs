//! The PPSP tracker, its manifests and its chunks, with `xmllint` as the reader.

use std::{
    fs,
    io::{Read, Write},
};

use flate2::{Compression, read::GzDecoder, write::GzEncoder};
use hindcast_tests::{
    cluster::{Node, recorders, text},
    feed, http,
    judge::{self, xpath},
    wait_until,
};

#[derive(Clone)]
pub(crate) struct Client {
    url: String,
    user: String,
    peer: String,
    token: String,
}

impl Client {
    pub(crate) fn connected(node: &Node, name: &str) -> Self {
        let token = text(&node.json(&format!("ppsp add {name}"))["token"]);
        let client = Self {
            url: format!("{}/ppsp", node.http),
            user: name.into(),
            peer: format!("peer-{name}"),
            token,
        };
        let addresses = "<PeerAddresses><PeerAddress ip='192.0.2.7' port='80' /><PeerAddress ip='2001:db8:0:0:0:0:0:7' port='80' /></PeerAddresses>";
        assert_eq!(client.ask("Connect", addresses).0, 200);
        client
    }

    fn body(&self, method: &str, rest: &str) -> String {
        let Self { user, peer, token, .. } = self;
        format!(
            "<?xml version=\"1.0\" encoding=\"utf-8\"?>\n<PPSPTrackerProtocol version=\"1.0\" >\n<Method>{method}</Method><PeerID>{peer}</PeerID>\
             <UserID>{user}</UserID><AuthToken>{token}</AuthToken><TransactionID>0042</TransactionID>{rest}</PPSPTrackerProtocol>"
        )
    }

    fn post(&self, body: impl Into<Vec<u8>>) -> (u16, String) {
        let reply = http::send(http::client().post(&self.url).body(body.into()), usize::MAX);
        (reply.status, xpath(&reply.body, "/PPSPTrackerProtocol/Response"))
    }

    /// The status, and the peers that it lists.
    pub(crate) fn ask(&self, method: &str, rest: &str) -> (u16, Vec<String>) {
        let reply =
            http::send(http::client().post(&self.url).body(self.body(method, rest)), usize::MAX);
        assert_eq!(xpath(&reply.body, "//TransactionID"), "0042");
        let count = xpath(&reply.body, "count(//PeerInfo)").parse().unwrap();
        let peer = |at: usize| {
            xpath(
                &reply.body,
                &format!("//PeerInfo[{at}][PeerAddresses/PeerAddress/@port > 0]/PeerID"),
            )
        };
        (reply.status, (1..=count).map(peer).collect())
    }

    fn find(&self, swarm: &str, chunk: Option<u64>) -> (u16, Vec<String>) {
        let index = chunk
            .map(|it| format!("<ChunkSegmentIndex>{it}</ChunkSegmentIndex>"))
            .unwrap_or_default();
        let clip = format!(
            "<SwarmID>{swarm}</SwarmID><Clip><Name>a</Name><Type>video</Type>{index}</Clip>"
        );
        self.ask(if chunk.is_some() { "find_chunk" } else { "find_peer" }, &clip)
    }
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

const SWARM: &str = "<SwarmID>123abc</SwarmID>";

#[test]
fn all_eight_methods_keep_track_of_peers_and_chunks() {
    let node = Node::started("--ppsp");
    let [a, b] = ["a", "b"].map(|name| Client::connected(&node, name));
    let (found, none) = ((200, vec!["peer-a".to_string()]), (404, Vec::new()));
    assert_eq!(b.find("123abc", None), none);
    assert_eq!(a.ask("JOIN", &format!("{SWARM}<ExpireTime>0</ExpireTime>")).0, 200);
    assert_eq!((b.find("123abc", None), b.find("123abc", Some(10))), (found.clone(), none.clone()));
    let stats = format!(
        "<Stats><Stat property='ChunkMap'><report:ChunkMapReport>{SWARM}<Clip><Name>a</Name><ChunkSegments type='video'>\
         <Segment from='10' to='18' bitmapSize='9'>\n oIA= \n</Segment></ChunkSegments></Clip></report:ChunkMapReport></Stat>\
         <Stat property='StreamStats'><report:StramStatsReport>{SWARM}<UploadedBytes>1</UploadedBytes></report:StramStatsReport></Stat></Stats>"
    );
    assert_eq!((a.ask("STAT_REPORT", &stats).0, a.ask("KeepAlive", "").0), (200, 200));
    assert_eq!(
        (9..20).filter(|chunk| b.find("123abc", Some(*chunk)) == found).collect::<Vec<_>>(),
        [10, 12, 18]
    );
    assert_eq!(
        (a.ask("LEAVE", SWARM).0, a.ask("LEAVE", SWARM).0, b.find("123abc", None)),
        (200, 404, none.clone())
    );
    a.ask("JOIN", &format!("{SWARM}<ExpireTime>1</ExpireTime>"));
    wait_until("the membership to expire", || b.find("123abc", None) == none);
    a.ask("JOIN", SWARM);
    assert_eq!(
        (a.ask("DISCONNECT", "").0, a.ask("KEEPALIVE", "").0, b.find("123abc", None)),
        (200, 403, none)
    );

    let packed = http::client()
        .post(&b.url)
        .header("content-encoding", "gzip")
        .header("accept-encoding", "gzip")
        .body(gzip(b.body("KEEPALIVE", "").as_bytes()));
    let mut unpacked = Vec::new();
    GzDecoder::new(&http::send(packed, usize::MAX).ok()[..]).read_to_end(&mut unpacked).unwrap();
    assert_eq!(xpath(&unpacked, "//Response"), "OK");
}

#[test]
fn every_refusal_has_its_status_and_its_words() {
    let (node, off) = (Node::started("--ppsp"), Node::started(""));
    off.run("ppsp add a").says(1, &["--ppsp"]);
    assert_eq!(http::send(http::client().post(format!("{}/ppsp", off.http)), 1).status, 404);
    let [a, b] = ["a", "b"].map(|name| Client::connected(&node, name));
    let good = a.body("KEEPALIVE", "");
    let entity = good
        .replace("?>\n", "?><!DOCTYPE x [<!ENTITY m 'KEEPALIVE'>]>")
        .replace(">KEEPALIVE<", ">&m;<");
    let (large, cut) = (a.body("KEEPALIVE", &" ".repeat(129 << 10)), good.trim_end_matches('>'));
    for body in [
        entity.as_bytes(),
        cut.as_bytes(),
        b"",
        a.body("DANCE", "").as_bytes(),
        a.body("JOIN", "").as_bytes(),
        large.as_bytes(),
        &gzip(large.as_bytes()),
    ] {
        assert_eq!(a.post(body), (400, "INVALID SYNTAX".into()));
    }
    assert_eq!(
        a.post(good.replace("\"1.0\" >", "\"9.0\">")),
        (400, "VERSION NOT SUPPORTED".into())
    );
    assert_eq!(a.post(good.replace(&a.token, &b.token)), (401, "AUTHENTICATION REQUIRED".into()));
    assert_eq!(
        b.post(b.body("DISCONNECT", "").replace("peer-b", "peer-a")),
        (403, "MESSAGE FORBIDDEN".into())
    );
    assert_eq!(a.post(a.body("FIND_PEER", SWARM)), (404, "OBJECT NOT FOUND".into()));
    let client = http::client();
    let connect = |number: u32| {
        http::send(
            client.post(&b.url).body(b.body("CONNECT", "").replace("peer-b", &number.to_string())),
            usize::MAX,
        )
    };
    let full = (0..3000).map(connect).find(|it| it.status != 200).unwrap();
    assert_eq!(
        (full.status, xpath(&full.body, "//Response")),
        (503, "TEMPORARILY OVERLOADED".into())
    );
    node.json("ppsp remove b");
    assert_eq!((b.ask("CONNECT", "").0, a.ask("CONNECT", "").0), (401, 200));
    assert!(!fs::read_to_string(node.path("data/ppsp-users.json")).unwrap().contains(&a.token));
    fs::write(node.path("data/ppsp-users.json"), "{").unwrap();
    assert_eq!(a.post(good), (500, "INTERNAL ERROR".into()));
}

#[test]
fn a_tracker_that_holds_nothing_answers_from_the_dht_and_serves_chunks() {
    let (source, file) = (Node::started(""), feed::tv(6, ""));
    let recorder = recorders(1, &source.import(&file, "--ago 1m --public"), "").remove(0);
    recorder.wait_until_settled(2);
    let (channel, item) = (
        text(&source.channel()["id"]),
        text(&source.json(&format!("vod add {} --public", feed::clip(6).display()))["id"]),
    );
    let tracker = Node::started(&format!("--ppsp --peer {}", recorder.multiaddr()));
    let client = Client::connected(&tracker, "a");

    let [live, film] = [&channel, &item].map(|id| {
        hindcast_tests::wait_for("a manifest", || {
            Some(tracker.get(&format!("/ppsp/{id}.xml"))).filter(|it| it.status == 200)
        })
        .ok()
    });
    assert_eq!(
        xpath(&live, "concat(//Tracker/@url, //SwarmID, //LiveStream)"),
        format!("{}{channel}TRUE", client.url)
    );
    assert_eq!(film, tracker.export(&format!("{item} --ppsp")));
    let [from, to] = ["from", "to"]
        .map(|end| xpath(&live, &format!("//Segment/@{end}")).parse::<u64>().unwrap());
    let chunks: Vec<u8> = (from..=to)
        .flat_map(|number| tracker.get(&format!("/ppsp/{channel}-{number:05}.ts")).ok())
        .collect();
    fs::write(tracker.path("live.ts"), chunks).unwrap();
    judge::assert_same(&file, tracker.path("live.ts"));
    let [units, levels] = ["chunks", "levels"]
        .map(|it| xpath(&film, &format!("//Segment/@{it}")).parse::<u64>().unwrap());
    let frames = (0..units).map(|unit| {
        judge::pictures(format!("{}/ppsp/{item}-L0-{unit:05}.mp4", tracker.http)).len()
    });
    assert_eq!(frames.sum::<usize>(), 150);
    for (name, status) in [
        (format!("L{}-00000", levels - 1), 200),
        (format!("L{levels}-00000"), 404),
        (format!("L0-{units}"), 404),
    ] {
        assert_eq!(tracker.get(&format!("/ppsp/{item}-{name}.bin")).status, status);
    }

    for (swarm, chunk, holders) in
        [(&channel, from, vec![&source.id, &recorder.id]), (&item, 1, vec![&source.id])]
    {
        for chunk in [None, Some(chunk)] {
            wait_until("the holders", || {
                let (_, peers) = client.find(swarm, chunk);
                holders.iter().all(|it| peers.contains(it))
                    && peers.len() == holders.len() + 1
                    && peers[0] == tracker.id
            });
        }
        assert_eq!(client.find(swarm, Some(u64::MAX)).0, 404);
    }
}
