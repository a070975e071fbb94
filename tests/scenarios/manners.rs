//! Servers that refuse, cut connections off, or begin each with the past.

use std::{
    fs,
    io::Write,
    sync::{
        Arc, Mutex,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    time::{Duration, Instant},
};

use hindcast_tests::{cluster::Node, feed, judge, server, wait_until};

fn import(node: &Node, server: std::net::SocketAddr, count: usize) {
    let list: String =
        (0..count).map(|it| format!("#EXTINF:-1,TV{it}\nhttp://{server}/{it}.ts\n")).collect();
    fs::write(node.path("tv.m3u"), list).unwrap();
    node.json("lineup import tv.m3u --always TV");
}

#[test]
fn refused_channels_back_off_together_and_honour_retry_after() {
    let (node, times) = (Node::started(""), Arc::new(Mutex::new(Vec::new())));
    let noted = times.clone();
    let server = server::serve(move |_, _, stream| {
        noted.lock().unwrap().push(Instant::now());
        let head =
            if noted.lock().unwrap().len() == 28 { "429 Wait\nRetry-After: 6" } else { "403 No" };
        server::reply(stream, head, &[])
    });
    import(&node, server, 20);
    wait_until("a try after the wait", || times.lock().unwrap().len() > 29);
    let times = times.lock().unwrap();
    assert!(times[27] - times[20] >= Duration::from_millis(1500), "{times:?}");
    assert!(times[29] - times[27] >= Duration::from_secs(6), "{times:?}");
}

#[test]
fn streams_that_cut_each_other_off_are_named_and_one_is_left_to_record() {
    let (node, opened) = (Node::started(""), Arc::new(AtomicUsize::new(0)));
    let (count, video) = (opened.clone(), fs::read(feed::tv(60, "")).unwrap());
    let server = server::serve(move |_, _, stream| {
        let own = count.fetch_add(1, SeqCst) + 1;
        server::reply(stream, "200 OK", &[])?;
        for part in video.chunks(video.len() / 600).take_while(|_| count.load(SeqCst) == own) {
            stream.write_all(part)?;
            std::thread::sleep(Duration::from_millis(100));
        }
        Ok(())
    });
    import(&node, server, 2);
    wait_until("the warning", || {
        node.json("channels").to_string().contains("whenever another channel connects")
    });
    let (before, length_ms) = (opened.load(SeqCst), |name| {
        let channel = node.named(name);
        channel["newest_ms"].as_u64().unwrap_or(0) - channel["oldest_ms"].as_u64().unwrap_or(0)
    });
    wait_until("video", || length_ms("TV0").max(length_ms("TV1")) > 15_000);
    assert!(opened.load(SeqCst) <= before + 3);
}

#[test]
fn a_server_that_begins_a_minute_back_has_nothing_recorded_twice() {
    let (node, file, asked) = (Node::started(""), feed::long(90), AtomicUsize::new(0));
    let video = fs::read(&file).unwrap();
    let server = server::serve(move |_, _, stream| {
        let at = |second: usize| video.len() / 188 * second / 90 * 188;
        match asked.fetch_add(1, SeqCst) {
            0 => server::reply(stream, "200 OK", &video[..at(70)]),
            1 => server::reply(stream, "200 OK", &video[at(10)..]),
            _ => server::reply(stream, "404 Gone", &[]),
        }
    });
    node.json(&format!("publish news --from http://{server}/live.ts"));
    let sent = judge::video(&file);
    wait_until("the last frames", || {
        node.recorded_ms() > 0 && node.pictures().contains(&sent[170])
    });
    assert_eq!(node.pictures()[..170], sent[..170]);
}
