//! Two receivers shake hands here, and data is made by hand. `tests/` has libsrt as the sender.

use super::*;

fn address(port: u16) -> SocketAddr {
    SocketAddr::from(([127, 0, 0, 1], port))
}

fn settings(passphrase: Option<&str>, stream_id: Option<&str>) -> Settings {
    let [passphrase, stream_id] = [passphrase, stream_id].map(|text| text.map(String::from));
    Settings { passphrase, stream_id, ..Settings::default() }
}

/// The listener, and the fault that each end saw.
fn connect(listening: Settings, calling: Settings) -> (Receiver, [Option<Fault>; 2]) {
    let mut listener = Receiver::listener(listening, [1; 32]);
    let mut caller = Receiver::caller(calling, [2; 32], address(1), Uptime(0));
    let (mut heard, mut called) = (Output::default(), Output::default());
    for _ in 0..2 {
        caller.tick(Uptime(0), &mut called);
        for (_, packet) in std::mem::take(&mut called.replies) {
            listener.push(&packet, address(2), Uptime(0), &mut heard);
        }
        for (_, packet) in std::mem::take(&mut heard.replies) {
            caller.push(&packet, address(1), Uptime(0), &mut called);
        }
    }
    assert_eq!(caller.link.is_some(), called.fault.is_none());
    (listener, [heard.fault, called.fault])
}

#[test]
fn both_ends_learn_why_a_handshake_failed() {
    let (one, other) = (Some("the first phrase"), Some("the other phrase"));
    for (listening, calling, fault) in [
        (settings(one, Some("cam")), settings(one, Some("cam")), None),
        (settings(None, None), settings(None, Some("cam")), None),
        (settings(one, None), settings(other, None), Some(Fault::WrongPassphrase)),
        (settings(one, None), settings(None, None), Some(Fault::OnePassphrase)),
        (settings(None, None), settings(one, None), Some(Fault::OnePassphrase)),
        (settings(None, Some("cam")), settings(None, Some("came")), Some(Fault::WrongStream)),
    ] {
        assert_eq!(connect(listening, calling).1, [fault; 2]);
    }
}

#[test]
fn packets_are_put_in_order_across_the_wrap_and_lost_ones_are_asked_for_then_given_up() {
    let (mut listener, mut out) =
        (Receiver::listener(Settings::default(), [1; 32]), Output::default());
    let first = (1 << 31) - 2;
    listener.link = Some(Link::new(address(2), 9, first, 1000, None, Uptime(0)));
    let id = listener.socket_id();
    let data = |n: u32| [bytes(&[(first + n) % (1 << 31), 0, 0, id]), vec![n as u8]].concat();
    for number in [0, 3, 1, 1, 2, 0, 5] {
        listener.push(&data(number), address(2), Uptime(0), &mut out);
    }
    listener.push(&data(4), address(3), Uptime(0), &mut out);
    let reports: Vec<_> = out.replies.iter().map(|(_, packet)| &packet[HEADER_BYTES..]).collect();
    assert_eq!(reports, [bytes(&[u32::MAX, 0]), bytes(&[2])]);
    listener.tick(Uptime(1000), &mut out);
    assert_eq!((&out.stream[..], out.lost), (&[0, 1, 2, 3][..], 0));
    listener.tick(Uptime(1001), &mut out);
    assert_eq!((&out.stream[..], out.lost), (&[0, 1, 2, 3, 5][..], 1));
    listener.tick(Uptime(6000), &mut out);
    assert_eq!((out.fault, listener.is_busy()), (Some(Fault::Gone), false));
}

#[test]
fn the_round_trip_is_measured_and_a_dropped_packet_and_a_shut_link_are_not_waited_for() {
    let (mut listener, mut out) =
        (Receiver::listener(Settings::default(), [1; 32]), Output::default());
    listener.link = Some(Link::new(address(2), 9, 0, 1000, None, Uptime(0)));
    let id = listener.socket_id();
    for step in 0..60 {
        let now = Uptime(10 * u64::from(step) + 10);
        listener.push(&[bytes(&[step, 0, 0, id]), vec![1]].concat(), address(2), now, &mut out);
        listener.push(&control(6, 0, step.saturating_sub(29), id, &[]), address(2), now, &mut out);
        listener.tick(now, &mut out);
    }
    assert_eq!(words::<2>(&out.replies.pop().unwrap().1[HEADER_BYTES..]), [60, 300_000]);

    listener.push(&[bytes(&[63, 0, 0, id]), vec![2]].concat(), address(2), Uptime(610), &mut out);
    listener.push(&control(7, 0, 0, id, &bytes(&[58, 62])), address(2), Uptime(610), &mut out);
    assert_eq!((out.stream.last(), out.lost), (Some(&2), 3));
    listener.shut(&mut out);
    assert_eq!((&out.replies.pop().unwrap().1[..2], listener.is_busy()), (&[0x80, 5][..], false));
}
