use std::{
    fs,
    path::{Path, PathBuf},
};

use hindcast_proto::id::{ChannelId, Hash};

use crate::{files::disk_bytes, *};

const ID: ChannelId = ChannelId([5; 32]);

fn video(number: u64) -> (Hash, Vec<u8>) {
    let bytes: Vec<u8> =
        (0..10_000).flat_map(|at| Hash::of(&(number << 32 | at).to_be_bytes()).0).collect();
    (Hash::of(&bytes), bytes)
}

/// Runs a test on a new folder of each kind.
fn with_each_kind(test: impl Fn(tempfile::TempDir)) {
    for kind in [Payloads::Sled, Payloads::Files] {
        test(new_folder(kind));
    }
}

fn new_folder(kind: Payloads) -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    Store::open_as(folder.path(), Limits::default(), Some(kind)).unwrap();
    folder
}

fn open(path: &Path, limits: Limits) -> (Store, ChannelStore, Contents) {
    let store = Store::open(path, limits).unwrap();
    let (channel, contents) = store.channel(&ID).unwrap();
    (store, channel, contents)
}

fn put(channel: &ChannelStore, slice_ms: u64, number: u64) -> Result<()> {
    let (hash, bytes) = video(number);
    channel.put_segment(slice_ms, &hash, &bytes, Priority::Copy)
}

fn inside(root: &Path, part: &str) -> PathBuf {
    root.join(format!("channels/{ID}/{part}"))
}

fn held(contents: &Contents) -> Vec<(u64, usize)> {
    contents.held.iter().map(|(slice_ms, hashes)| (*slice_ms, hashes.len())).collect()
}

#[test]
fn video_is_there_after_reopening_and_its_space_comes_back_when_it_is_dropped() {
    with_each_kind(|folder| {
        let (store, channel, _) = open(folder.path(), Limits::default());
        (0..24).for_each(|number| put(&channel, number / 2, number).unwrap());
        drop((store, channel));

        let (store, channel, contents) = open(folder.path(), Limits::default());
        assert_eq!(held(&contents), (0..12).map(|slice| (slice, 2)).collect::<Vec<_>>());
        assert!(
            (0..24).all(|n| channel.segment(n / 2, &video(n).0).unwrap().unwrap() == video(n).1)
        );
        assert_eq!(channel.stored_bytes(), 24 * 320_000);
        (0..12).for_each(|slice_ms| channel.drop_slice(slice_ms).unwrap());
        assert_eq!(channel.segment(0, &video(0).0).unwrap(), None);
        assert!(store.disk_bytes().max(disk_bytes(folder.path())) < 500_000);
    });
}

#[test]
fn a_folder_in_use_or_of_a_later_format_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    let first = Store::open(folder.path(), Limits::default()).unwrap();
    assert!(matches!(Store::open(folder.path(), Limits::default()), Err(Error::InUse(_))));
    drop(first);
    fs::write(folder.path().join("format"), "hindcast data 2").unwrap();
    assert!(matches!(Store::open(folder.path(), Limits::default()), Err(Error::Format(..))));
}

#[test]
fn the_quota_bounds_the_folder_and_leaves_room_for_originals() {
    with_each_kind(|folder| {
        let quota = 20_000_000;
        let (_store, channel, _) =
            open(folder.path(), Limits { quota_bytes: Some(quota), ..Limits::default() });
        let stored =
            (0..100).take_while(|number| put(&channel, number / 5, *number).is_ok()).count();
        assert!((15..60).contains(&stored), "{stored}");
        assert!(matches!(put(&channel, 99, 99), Err(Error::Quota)));
        channel.put_segment(99, &video(99).0, &video(99).1, Priority::Original).unwrap();
        assert!(disk_bytes(folder.path()) <= quota);
        (0..2).for_each(|slice_ms| channel.drop_slice(slice_ms).unwrap());
        put(&channel, 98, 98).unwrap();
    });
}

#[test]
fn the_reserve_keeps_the_store_off_a_full_disk() {
    let folder = tempfile::tempdir().unwrap();
    let (_store, channel, _) =
        open(folder.path(), Limits { reserve_bytes: Some(1 << 60), ..Limits::default() });
    assert!(matches!(put(&channel, 0, 0), Err(Error::Reserve)));
}

#[test]
fn a_lost_index_is_rebuilt_from_the_volumes_and_a_lost_volume_is_forgotten() {
    with_each_kind(|folder| {
        let (store, channel, _) = open(folder.path(), Limits::default());
        (0..6).for_each(|number| put(&channel, number / 2, number).unwrap());
        drop((store, channel));
        fs::remove_dir_all(inside(folder.path(), "slices/1")).unwrap();
        assert_eq!(held(&open(folder.path(), Limits::default()).2), [(0, 2), (2, 2)]);
        fs::remove_dir_all(inside(folder.path(), "index")).unwrap();
        assert_eq!(held(&open(folder.path(), Limits::default()).2), [(0, 2), (2, 2)]);
    });
}

#[test]
fn damage_anywhere_in_a_volume_is_never_returned_and_can_be_written_over() {
    for (part, stride) in [("db", 200_003), ("db", 4001), ("db", 1), ("conf", 1)] {
        let folder = tempfile::tempdir().unwrap();
        let (store, channel, _) = open(folder.path(), Limits::default());
        (0..4).for_each(|number| put(&channel, 0, number).unwrap());
        drop((store, channel));
        let path = inside(folder.path(), "slices/0").join(part);
        let mut bytes = fs::read(&path).unwrap();
        bytes.iter_mut().step_by(stride).skip(1).for_each(|byte| *byte ^= 0x55);
        fs::write(&path, bytes).unwrap();

        let (_store, channel, _) = open(folder.path(), Limits::default());
        let is_sound = |number: &u64| match channel.segment(0, &video(*number).0) {
            Err(Error::Damaged(..)) => false,
            read => read.unwrap().is_some_and(|bytes| bytes == video(*number).1),
        };
        let sound = (0..4).filter(is_sound).count();
        assert!(sound < 4 || part == "conf");
        assert_eq!(channel.salvage(0).unwrap().len(), sound);
        (0..4).for_each(|number| put(&channel, 0, number).unwrap());
        assert_eq!((0..4).filter(is_sound).count(), 4);
    }
}

#[test]
fn a_folder_remembers_its_kind_and_refuses_the_other() {
    let folder = new_folder(Payloads::Files);
    assert_eq!(Store::open(folder.path(), Limits::default()).unwrap().payloads(), Payloads::Files);
    let other = Store::open_as(folder.path(), Limits::default(), Some(Payloads::Sled));
    assert!(matches!(other, Err(Error::Payloads(_, Payloads::Files))));
    fs::write(folder.path().join("format"), "hindcast data 1, payloads in sled\n").unwrap();
    assert_eq!(Store::open(folder.path(), Limits::default()).unwrap().payloads(), Payloads::Sled);
}

#[test]
fn a_file_that_is_cut_short_or_gone_is_never_returned_and_can_be_written_again() {
    let folder = new_folder(Payloads::Files);
    let (_store, channel, _) = open(folder.path(), Limits::default());
    (0..3).for_each(|number| put(&channel, 0, number).unwrap());
    let file = |number| inside(folder.path(), &format!("slices/0/{}", video(number).0));
    fs::write(file(0), &video(0).1[..1000]).unwrap();
    fs::remove_file(file(1)).unwrap();
    assert!((0..2).all(|n| matches!(channel.segment(0, &video(n).0), Err(Error::Damaged(..)))));
    assert_eq!(channel.salvage(0).unwrap(), [video(2).0].into());
    (0..3).for_each(|number| put(&channel, 0, number).unwrap());
    assert!((0..3).all(|n| channel.segment(0, &video(n).0).unwrap().unwrap() == video(n).1));
}

#[test]
fn a_membership_encodes_as_it_always_has() {
    use hindcast_proto::{channel::Descriptor, codec, signed::SecretKey};
    let descriptor =
        Descriptor::create(&SecretKey::from_seed([1; 32]), "a", Default::default()).unwrap();
    let golden = [&codec::encode(&descriptor)[..], &[2, 1, 1, b'-', 1, 7, 9, 5]].concat();
    let feed = Some(Feed { source: "-".into(), programme: Some(7) });
    let membership =
        Membership { descriptor, role: Role::Leaving, feed, joined_ms: 9, clock_lead_ms: -3 };
    assert_eq!(codec::encode(&membership), golden);
}
