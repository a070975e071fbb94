//! ffmpeg plays an item from its SDP file.

use std::{fs, net::UdpSocket, path::PathBuf};

use hindcast_tests::{
    Process,
    cluster::{Node, free_address, text},
    command, feed, judge, wait_until,
};

/// The pictures that ffmpeg decodes with the sound, and the SDP that `vod watch` wrote.
fn receive(node: &Node, item: &str, layers: usize) -> (PathBuf, String) {
    let ip = free_address().ip();
    let (name, options) = (format!("{layers}-{ip}"), format!("--layers {layers} --rtp {ip}:5004"));
    node.json(&format!("vod export {item} --sdp {options} -o {name}.sdp"));
    let arguments = format!(
        "-v error -protocol_whitelist file,udp,rtp -listen_timeout 120 -localaddr {ip} -i {name}.sdp -map 0:v:0 -map 0:a? -c:v rawvideo -fps_mode passthrough -c:a copy {name}.nut"
    );
    let mut ffmpeg = Process::spawn(command("ffmpeg", &arguments).current_dir(node.path("")));
    let std::net::IpAddr::V4(v4) = ip else { panic!() };
    let socket = format!("{:08X}:138D", u32::from_le_bytes(v4.octets()));
    wait_until("ffmpeg to listen", || {
        fs::read_to_string("/proc/net/udp").unwrap().contains(&socket)
    });
    node.json(&format!("vod watch {item} {options} --sdp {name}.written --wait 1s"));
    assert_eq!(ffmpeg.wait(), Some(0));
    let sdp = fs::read_to_string(node.path(&format!("{name}.written"))).unwrap();
    assert_eq!(sdp, fs::read_to_string(node.path(&format!("{name}.sdp"))).unwrap());
    (node.path(&format!("{name}.nut")), sdp)
}

#[test]
fn vp9_plays_at_every_count_of_layers() {
    let (publisher, viewer) = (Node::started(""), Node::started(""));
    let link = text(&publisher.json(&format!("vod add {}", feed::clip(4).display()))["link"]);
    for layers in 1..=4 {
        let (received, sdp) = receive(&viewer, &link, layers);
        viewer.json(&format!("vod get {link} --layers {layers} -o film.mp4"));
        assert!(sdp.contains("a=group:DDP L1\r\n") && sdp.contains("a=depend:96 lay\r\n"));
        let sound = |file: &PathBuf| judge::frames(file).remove(&("audio".into(), 1)).unwrap();
        let film = viewer.path("film.mp4");
        assert!(
            judge::pictures(&received) == judge::pictures(&film)
                && sound(&received) == sound(&film)
        );
        assert_eq!(
            (judge::pictures(&received).len(), judge::complaints(&received)),
            (100, Vec::new())
        );
    }
}

#[test]
fn svc_plays_at_its_base_and_each_layer_has_a_session_that_names_those_below() {
    let (node, (plain, stream)) = (Node::started(""), feed::svc());
    fs::write(node.path("layers.264"), &stream).unwrap();
    node.json("vod add layers.264");
    let (received, sdp) = receive(&node, "layers", 3);
    assert_eq!(judge::pictures(received), judge::pictures(plain));
    for line in [
        "a=group:DDP L1 L2 L3\r",
        "a=rtpmap:98 H264-SVC/90000\r",
        "a=depend:98 lay L1:96 L2:97\r",
        "sprop-parameter-sets=Z",
    ] {
        assert!(sdp.contains(line), "{sdp}");
    }

    let top = UdpSocket::bind((free_address().ip(), 5008)).unwrap();
    top.set_read_timeout(Some(hindcast_tests::PATIENCE)).unwrap();
    let _sender = Process::spawn(&mut node.command(&format!(
        "vod watch layers --rtp {}:5004 --wait 0",
        top.local_addr().unwrap().ip()
    )));
    let [first, second] = [(); 2].map(|()| {
        let mut packet = vec![0; 2000];
        let size = top.recv(&mut packet).unwrap();
        packet[..size].to_vec()
    });
    let nal = [&[first[12] & 0xe0 | first[13] & 0x1f], &first[14..], &second[14..]].concat();
    assert_eq!(
        Some(&nal[..]),
        hindcast_proto::vod::item::svc::nal_units(&stream).find(|it| it[..3] == [0x74, 0x80, 0x11])
    );
}

#[test]
fn a_kept_stretch_goes_as_mpeg_ts() {
    let node = Node::started("");
    node.keep("--title film");
    node.run("vod watch film --rtp 127.0.0.1:5005").says(2, &["even port"]);
    // ffmpeg gives up the last picture of MPEG-TS over RTP, as nothing follows to end it.
    let (received, source) =
        (judge::pictures(receive(&node, "film", 2).0), judge::pictures(feed::tv(6, "")));
    assert!(received.len() >= 149 && received[..146] == source[..146]);
}
