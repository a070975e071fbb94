//! A list or a guide at a public address leads to no private one. The public address is on the
//! loopback interface of the test's own network namespace.

use std::{
    fs,
    net::TcpListener,
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
};

use hindcast_tests::{
    Outcome,
    cluster::{Node, list, text},
    feed,
    namespaces::Lan,
    now_s,
    server::{reply, reply_with_file, serve_at},
    studio::programme,
    wait_until,
};

const PUBLIC: &str = "1.2.3.4";
const PRIVATE: &str = "127.0.0.1:8080";
/// Their entries look public, and lead to the private server.
const LURES: [&str; 7] = ["moved", "segment", "key", "pointer", "named", "rtsp", "rtmp"];

/// The namespace's own `/etc/hosts`, which `ip netns exec` puts in place.
struct Hosts(PathBuf);

impl Hosts {
    fn point_tv_at(&self, address: &str) {
        fs::create_dir_all(&self.0).unwrap();
        fs::write(self.0.join("hosts"), format!("127.0.0.1 inside.test\n{address} tv.test\n"))
            .unwrap();
    }
}

impl Drop for Hosts {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.0);
    }
}

fn channels() -> String {
    let entries = [
        ("good", "/good.ts"),
        ("moved", "/moved"),
        ("segment", "/segment.m3u8"),
        ("key", "/key.m3u8"),
        ("pointer", "/pointer.m3u"),
        ("named", "http://inside.test:8080/"),
        ("rtsp", "rtsp://inside.test:8080/a"),
        ("rtmp", "rtmp://inside.test:8080/a/b"),
        ("srt", "srt://inside.test:8080"),
        ("ffmpeg", "rtmp://user:password@tv.test:8080/a/b"),
        ("plain", "http://127.0.0.1:8080/"),
        ("port", "udp://0.0.0.0:5000"),
        ("tcp", "tcp://tv.test:8080"),
    ];
    let entries = entries.map(|(name, url)| format!("#EXTINF:-1,{name}\n{url}\n"));
    format!("#EXTM3U url-tvg=\"/moved\"\n{}", entries.concat())
}

/// A node, the names of its host, and the count of connections to the private server.
fn site(lan: &mut Lan) -> (Node, Hosts, Arc<AtomicUsize>) {
    let (mut node, calls) = (lan.host(Default::default()), Arc::new(AtomicUsize::new(0)));
    let hosts = Hosts(PathBuf::from("/etc/netns").join(node.namespace.as_ref().unwrap()));
    hosts.point_tv_at(PUBLIC);
    Outcome::of(&mut Lan::command(&node, &format!("ip address add {PUBLIC}/32 dev lo"))).ok();
    let (video, counted) = (feed::tv(6, ""), calls.clone());
    let hls = "#EXTM3U\n#EXT-X-TARGETDURATION:6\n";
    let now = now_s() - 60..now_s() + 600;
    let guide = format!("<tv>{}</tv>", programme("good", now, "Quiz", ""));
    Lan::within(&node, || {
        let private = TcpListener::bind(PRIVATE).unwrap();
        std::thread::spawn(move || {
            private.incoming().for_each(|_| _ = counted.fetch_add(1, Ordering::SeqCst))
        });
        serve_at(format!("{PUBLIC}:8080").parse().unwrap(), move |path, _, stream| {
            let body = match path {
                "/tv.m3u" => channels(),
                "/guide.xml" => guide.clone(),
                "/segment.m3u8" => format!("{hls}#EXTINF:6,\nhttp://{PRIVATE}/a.ts\n"),
                "/key.m3u8" => format!(
                    "{hls}#EXT-X-KEY:METHOD=AES-128,URI=\"http://{PRIVATE}/\"\n#EXTINF:6,\n/good.ts\n"
                ),
                "/pointer.m3u" => format!("#EXTM3U\nrtsp://{PRIVATE}/a\n"),
                "/good.ts" => return reply_with_file(stream, &video),
                _ => return reply(stream, &format!("302 Found\nLocation: http://{PRIVATE}/"), &[]),
            };
            reply(stream, "200 OK", body.as_bytes())
        });
    });
    node.start();
    (node, hosts, calls)
}

fn wait_until_refused(node: &Node) {
    LURES.iter().for_each(|name| node.wait_for_problem(name, "private address"));
    node.wait_for_problem("ffmpeg", "only ffmpeg reads it");
}

#[test]
fn a_public_list_leads_to_no_private_address_unless_that_is_allowed() {
    let Some(mut lan) = Lan::new("public lists") else { return };
    let (mut node, hosts, calls) = site(&mut lan);
    let import = "lineup import http://tv.test:8080/tv.m3u";
    let words = [
        "a port of this machine are left out, as the list is public; --allow-local takes them: 2",
        "entries that only ffmpeg reads are left out",
        "the guide from http://tv.test:8080 cannot be used: it is at a private address",
        "`srt`, at line",
    ];
    // An SRT address is looked up at once, so that entry fails.
    node.run(import).says(3, &words);
    node.replay_once_it_has("good", 4);
    wait_until_refused(&node);
    node.kill();
    node.start();
    wait_until_refused(&node);
    node.wait_for_warning("the guide from http://tv.test:8080 cannot be used: it is at a private");
    let again = node.run(&format!("{import} --only named --json")).ok().json();
    assert!(list(&again).iter().any(|it| it["name"] == "named" && it["change"] == "unchanged"));

    node.run("lineup import http://tv.test:8080/moved").says(1, &["private", "--allow-local"]);
    node.run("guide good --from http://tv.test:8080/moved").says(1, &["private address"]);
    hosts.point_tv_at("127.0.0.1");
    node.run(import).says(1, &["private", "--allow-local"]);
    assert_eq!(calls.load(Ordering::SeqCst), 0);

    hosts.point_tv_at(PUBLIC);
    for options in ["--allow-local", ""] {
        let all = list(&node.json(&format!("{import} {options}")));
        assert_eq!(all.len(), 13, "{options}");
    }
    wait_until("the private server to be called", || calls.load(Ordering::SeqCst) > 0);
    let narrowed = node.json(&format!("{import} --allow-local=false --only good --dry-run"));
    assert!(list(&narrowed).iter().all(|it| text(&it["name"]) != "plain"));
}

#[test]
fn a_guide_that_was_public_is_not_read_again_from_a_private_address() {
    let Some(mut lan) = Lan::new("public guides") else { return };
    let (mut node, hosts, calls) = site(&mut lan);
    node.json("publish good --from udp://127.0.0.1:5000");
    node.json("guide good --from http://tv.test:8080/guide.xml");
    hosts.point_tv_at("127.0.0.1");
    node.kill();
    node.start();
    node.wait_for_warning("private address");
    assert_eq!(calls.load(Ordering::SeqCst), 0);
}
