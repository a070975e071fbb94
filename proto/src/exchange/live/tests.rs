use bytes::Bytes;

use super::*;
use crate::{
    basics::{clock::Uptime, signed::SecretKey},
    fixtures::{descriptor, header, key, node},
};

fn writer(term: u64) -> Writer {
    Writer::new(key(), descriptor().id(), term)
}

/// The three parts of a large segment that was signed whole.
fn segment(writer: &mut Writer, start_ms: u64) -> Vec<Part> {
    writer.close(&header(start_ms, 2000, 1), &Bytes::from(vec![0x47; 188 * 12_000]))
}

fn numbers(parts: &[Part]) -> Vec<u64> {
    parts.iter().map(|part| part.label.mark.number).collect()
}

#[test]
fn a_part_is_authentic_only_as_its_source_signed_it() {
    let parts = segment(&mut writer(1), 0);
    assert!(parts.len() == 3 && parts.iter().all(|part| part.is_authentic(&descriptor())));
    let changed = Part { bytes: vec![0x48; 188].into(), ..parts[2].clone() };
    let stranger = SecretKey::from_seed([9; 32]);
    let foreign = segment(&mut Writer::new(stranger.clone(), descriptor().id(), 1), 0).remove(0);
    let forged_header = stranger.sign(&descriptor().id(), (*header(0, 2000, 1)).clone());
    let wrapped = writer(1).close(&forged_header, &Bytes::new()).remove(0);
    assert!([changed, foreign, wrapped].iter().all(|part| !part.is_authentic(&descriptor())));
}

#[test]
fn a_log_has_no_holes_and_never_goes_back() {
    let (mut first, mut log) = (writer(1), Log::default());
    let [a, b, c] = [0, 2000, 4000].map(|start_ms| segment(&mut first, start_ms));
    let later = segment(&mut writer(2), 4000);
    let offered = [&a[1], &a[0], &a[2], &a[1], &a[0], &b[1], &c[0], &b[0], &later[0], &c[1]];
    let taken = offered.map(|part| u8::from(log.push(part.clone(), Uptime(0))));
    assert_eq!(taken, [0, 1, 0, 1, 0, 0, 1, 0, 1, 0]);
    assert_eq!(log.segment_with(&later[1]).map(|parts| parts.len()), Some(2));
    assert_eq!(log.segment_with(&later[2]), None);
}

#[test]
fn a_follower_goes_on_from_its_mark_or_else_from_the_newest_segment() {
    let (mut writer, mut log) = (writer(1), Log::default());
    for start_ms in [0, 2000, 4000, 6000] {
        segment(&mut writer, start_ms)
            .into_iter()
            .for_each(|it| assert!(log.push(it, Uptime(start_ms))));
    }
    let after = |term, number| numbers(&log.answer(Some(Mark { term, number })));
    assert_eq!((after(1, 2), after(1, 4), after(1, 11)), (vec![3], vec![5, 6], vec![]));
    assert_eq!(
        (after(1, 1), after(0, 50), numbers(&log.answer(None))),
        (vec![9], vec![9], vec![9])
    );
    assert_eq!((after(2, 0), after(1, u64::MAX)), (vec![], vec![]));
}

#[test]
fn followers_and_takers_share_the_copies_that_a_node_gives() {
    let (mut audience, hash, now) = (Audience::default(), Hash::of(b"a"), Uptime(0));
    let admitted = [1, 2, 3, 1].map(|number| audience.follow(node(number), Some(2), now).is_ok());
    assert_eq!(admitted, [true, true, false, true]);
    assert_eq!(audience.take(hash, node(4), 3, now), Ok(()));
    assert_eq!(audience.take(hash, node(5), 3, now).map_err(|takers| takers.len()), Err(3));
    assert_eq!(audience.follow(node(3), None, Uptime(2000)), Ok(()));
    assert_eq!(audience.followers(Uptime(4000)), [node(3)]);
}
