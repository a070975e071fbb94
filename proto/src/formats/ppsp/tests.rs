use super::*;
use crate::basics::clock::Uptime;

fn ask(
    tracker: &mut Tracker,
    peer: &str,
    rest: &str,
    now_ms: u64,
) -> Result<Option<usize>, Status> {
    let body = format!(
        "<PPSPTrackerProtocol version='0.1'><PeerID>{peer}</PeerID><UserID>u</UserID><AuthToken>t</AuthToken>\
         <TransactionID>1</TransactionID>{rest}</PPSPTrackerProtocol>"
    );
    let found =
        tracker.handle(&Envelope::open(body.as_bytes()).1?, [127, 0, 0, 1].into(), Uptime(now_ms));
    found.map(|it| it.map(|peers| peers.len()))
}

#[test]
fn a_silent_peer_is_forgotten_and_one_that_keeps_alive_is_not() {
    let mut tracker = Tracker::new(100);
    for (peer, method) in
        ["a", "b", "c"].into_iter().flat_map(|peer| ["CONNECT", "JOIN"].map(|it| (peer, it)))
    {
        ask(&mut tracker, peer, &format!("<Method>{method}</Method><SwarmID>s</SwarmID>"), 0)
            .unwrap();
    }
    let (find, alive) =
        ("<Method>FIND_PEER</Method><SwarmID>s</SwarmID>", "<Method>KEEPALIVE</Method>");
    assert_eq!(
        [ask(&mut tracker, "a", find, 99), ask(&mut tracker, "b", alive, 99)],
        [Ok(Some(2)), Ok(None)]
    );
    assert_eq!(
        [ask(&mut tracker, "a", find, 100), ask(&mut tracker, "c", alive, 100)],
        [Ok(Some(1)), Err(Status::Forbidden)]
    );
}

#[test]
fn one_peer_has_only_so_many_swarms() {
    let mut tracker = Tracker::new(100);
    ask(&mut tracker, "a", "<Method>CONNECT</Method>", 0).unwrap();
    let join = |swarm: &u32| {
        ask(&mut tracker, "a", &format!("<Method>JOIN</Method><SwarmID>{swarm}</SwarmID>"), 0)
            .is_ok()
    };
    assert_eq!((0..100).filter(join).count(), 32);
}
