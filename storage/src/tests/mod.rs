mod archive;

use std::{
    fs,
    path::{Path, PathBuf},
};

use hindcast_proto::{
    basics::{
        id::{ChannelId, Hash},
        signed::{SecretKey, Signed},
    },
    records::{channel::Descriptor, header::Header},
};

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
    fs::write(folder.path().join("format"), "hindcast data 4").unwrap();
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
fn a_folder_changes_its_kind_and_keeps_all_its_video() {
    let folder = new_folder(Payloads::Sled);
    for (count, kind) in
        (0..).step_by(2).zip([Payloads::Sled, Payloads::Files, Payloads::Sled, Payloads::Files])
    {
        let store = Store::open_as(folder.path(), Limits::default(), Some(kind)).unwrap();
        let (channel, _) = store.channel(&hindcast_proto::basics::id::ChannelId([1; 32])).unwrap();
        // One goes into the slice of the run before, and one begins a slice.
        let slice_of = |number: u64| number.div_ceil(2) * 4000;
        (count..count + 2).for_each(|it| put(&channel, slice_of(it), it).unwrap());
        assert!(
            (0..count + 2)
                .all(|it| channel.segment(slice_of(it), &video(it).0).unwrap().unwrap()
                    == video(it).1)
        );
        assert_eq!(
            channel.unsealed(u64::MAX).iter().any(|(at, _)| *at == slice_of(count + 1)),
            kind == Payloads::Sled
        );
    }
    assert_eq!(Store::open(folder.path(), Limits::default()).unwrap().payloads(), Payloads::Files);
}

#[test]
fn a_folder_remembers_its_kind() {
    let folder = new_folder(Payloads::Files);
    assert_eq!(Store::open(folder.path(), Limits::default()).unwrap().payloads(), Payloads::Files);
    fs::write(folder.path().join("format"), "hindcast data 1, payloads in sled\n").unwrap();
    assert_eq!(Store::open(folder.path(), Limits::default()).unwrap().payloads(), Payloads::Sled);
}

#[test]
fn a_pack_that_is_damaged_or_cut_short_is_never_returned_and_can_be_written_again() {
    let folder = new_folder(Payloads::Files);
    let (_store, channel, _) = open(folder.path(), Limits::default());
    (0..3).for_each(|number| put(&channel, 0, number).unwrap());
    let path = inside(folder.path(), "slices/0/pack");
    let mut bytes = fs::read(&path).unwrap();
    bytes[1000] ^= 1;
    fs::write(&path, &bytes[..bytes.len() - 1000]).unwrap();
    assert!(
        [0, 2].iter().all(|n| matches!(channel.segment(0, &video(*n).0), Err(Error::Damaged(..))))
    );
    assert_eq!(channel.salvage(0).unwrap(), [video(1).0].into());
    (0..3).for_each(|number| put(&channel, 0, number).unwrap());
    assert!((0..3).all(|n| channel.segment(0, &video(n).0).unwrap().unwrap() == video(n).1));
}

#[test]
fn a_membership_encodes_as_it_always_has() {
    use hindcast_proto::basics::codec;
    let descriptor = descriptor();
    let golden = [&codec::encode(&descriptor)[..], &[2, 1, 1, b'-', 1, 7, 9, 5]].concat();
    let feed = Some(Feed {
        source: "-".into(),
        programme: Some(7),
        plan: crate::Plan { backups: vec!["udp://:1".into()], ..Default::default() },
    });
    let membership =
        Membership { descriptor, role: Role::Leaving, feed, joined_ms: 9, clock_lead_ms: -3 };
    assert_eq!(codec::encode(&membership), golden);
}

fn descriptor() -> Signed<Descriptor> {
    Descriptor::create(&SecretKey::from_seed([1; 32]), "a", Default::default()).unwrap()
}

fn header(number: u64) -> Signed<Header> {
    let header = Header {
        term: 1,
        seq: number,
        breaks: 0,
        start_ms: number * 2000,
        duration_ms: 2000,
        size: 320_000,
        hash: video(number).0,
        target_s: 6,
        discontinuity: false,
        independent: true,
        making: hindcast_proto::records::header::Making::Live,
    };
    SecretKey::from_seed([1; 32]).sign(&descriptor().id(), header)
}

/// A channel with a membership, and three slices of two segments.
fn record(folder: &Path) {
    let (_store, channel, _) = open(folder, Limits::default());
    let (descriptor, role) = (descriptor(), Role::Recorder);
    channel
        .save_membership(&Membership {
            descriptor,
            role,
            feed: None,
            joined_ms: 9,
            clock_lead_ms: 0,
        })
        .unwrap();
    for number in 0..6 {
        let (header, bytes) = (header(number), video(number).1);
        channel
            .put_all(
                number / 2 * 4000,
                vec![Video::segment(&header, bytes.into())],
                Priority::Original,
            )
            .unwrap();
    }
}

/// Every file in a folder and below it, with its bytes.
fn contents_of(folder: &Path) -> Vec<(PathBuf, Vec<u8>)> {
    let read = |path: PathBuf| match path.is_dir() {
        true => contents_of(&path),
        false => vec![(path.clone(), fs::read(path).unwrap())],
    };
    files::list(folder).unwrap().into_iter().flat_map(read).collect()
}

#[test]
fn any_one_file_but_the_video_may_be_empty_cut_short_or_missing() {
    with_each_kind(|folder| {
        record(folder.path());
        let is_video =
            |path: &Path| path.metadata().unwrap().len() >= 320_000 && !path.ends_with("index/db");
        let paths = contents_of(folder.path()).into_iter().map(|(path, _)| path);
        for path in paths.filter(|path| !is_video(path)).collect::<Vec<_>>() {
            for kept in [Some(0), Some(2), Some(3), None] {
                let Ok(bytes) = fs::read(&path) else { continue };
                match kept {
                    Some(quarters) => {
                        fs::write(&path, &bytes[..bytes.len() * quarters / 4]).unwrap()
                    }
                    None => fs::remove_file(&path).unwrap(),
                }
                let (_store, channel, contents) = open(folder.path(), Limits::default());
                assert_eq!(held(&contents), [(0, 2), (4000, 2), (8000, 2)], "{path:?} {kept:?}");
                assert_eq!(
                    contents.headers,
                    (0..6).map(header).collect::<Vec<_>>(),
                    "{path:?} {kept:?}"
                );
                assert!(contents.membership.is_some(), "{path:?} {kept:?}");
                assert_eq!(channel.segment(4000, &video(3).0).unwrap().unwrap(), video(3).1);
            }
        }
    });
}

#[test]
fn slices_alone_give_the_timeline_and_the_channel_and_damage_is_moved_aside_and_named() {
    with_each_kind(|folder| {
        record(folder.path());
        fs::remove_dir_all(inside(folder.path(), "index")).unwrap();
        for name in ["membership", "membership.copy"] {
            fs::write(inside(folder.path(), name), "junk").unwrap();
        }
        let (store, _channel, contents) = open(folder.path(), Limits::default());
        assert!(contents.membership.is_none() && contents.headers.len() == 6);
        assert_eq!(contents.descriptor, Some(descriptor()));
        let aside = contents_of(&folder.path().join("damaged"));
        assert!(aside.len() == 2 && aside.iter().all(|(_, bytes)| bytes == b"junk"));
        let findings = store.records().findings().join("\n");
        assert!(
            findings.contains("membership was damaged")
                && findings.contains("index had no headers")
        );
    });
}

#[test]
fn reading_and_salvaging_change_no_file_of_a_slice() {
    with_each_kind(|folder| {
        record(folder.path());
        let before = contents_of(&inside(folder.path(), "slices"));
        let (_store, channel, _) = open(folder.path(), Limits::default());
        assert!((0..6).all(|n| channel.segment(n / 2 * 4000, &video(n).0).unwrap().is_some()));
        assert_eq!(channel.salvage(0).unwrap().len(), 2);
        assert!(before == contents_of(&inside(folder.path(), "slices")));
    });
}

#[test]
fn salvage_keeps_a_sound_segment_that_nothing_lists() {
    let folder = new_folder(Payloads::Files);
    let (_store, channel, _) = open(folder.path(), Limits::default());
    put(&channel, 0, 0).unwrap();
    fs::write(inside(folder.path(), &format!("slices/0/{}", video(1).0)), video(1).1).unwrap();
    assert_eq!(channel.salvage(0).unwrap(), [video(0).0, video(1).0].into());
}

#[test]
fn a_start_leaves_the_backups_of_an_operator_alone() {
    let folder = new_folder(Payloads::Files);
    record(folder.path());
    let backups = [
        format!("channels/{ID}.old"),
        format!("channels/{ID}/slices/0.old"),
        "items/a.trash".into(),
    ];
    backups.iter().for_each(|it| fs::create_dir(folder.path().join(it)).unwrap());
    let store = Store::open(folder.path(), Limits::default()).unwrap();
    assert_eq!((store.channels().unwrap(), store.items().unwrap()), (vec![ID], vec![]));
    store.channel(&ID).unwrap();
    assert!(backups.iter().all(|it| folder.path().join(it).exists()));
    assert_eq!(store.records().findings().len(), 3);
}

/// sled then has nothing to overwrite, and no file that a sync of the log would leave out.
#[test]
fn a_database_only_ever_grows_at_its_end_and_sled_itself_reads_it() {
    let folder = new_folder(Payloads::Sled);
    let (_store, channel, _) = open(folder.path(), Limits::default());
    let (slice, mut before) = (inside(folder.path(), "slices/0"), Vec::<(PathBuf, Vec<u8>)>::new());
    let sizes = [9_000_000, 1, 1 << 20].into_iter().chain([70; 80]).chain([2_500_000; 3]);
    let videos: Vec<Vec<u8>> = sizes.zip(0..).map(|(size, byte)| vec![byte; size]).collect();
    for run in videos.chunks(8) {
        run.iter()
            .for_each(|it| channel.put_segment(0, &Hash::of(it), it, Priority::Copy).unwrap());
        assert!(before.iter().all(|(path, bytes)| fs::read(path).unwrap().starts_with(bytes)));
        before = contents_of(&slice);
    }
    assert!(before.iter().all(|(path, _)| !path.parent().unwrap().ends_with("blobs")));
    assert!(videos.iter().all(|it| channel.segment(0, &Hash::of(it)).unwrap().unwrap() == it));
    channel.close();
    let db = guarded::open_sled(&slice, sled::Config::new().segment_size(8 << 20)).unwrap();
    let key = [&Hash::of(&videos[0]).0[..], &[0; 4]].concat();
    assert_eq!(db.open_tree(&key).unwrap().get(&key).unwrap().unwrap(), videos[0][..1 << 20]);
}

/// Pages that were split, rewritten and put in blobs, over several openings.
#[test]
fn all_that_sled_wrote_in_the_way_of_format_1_is_found() {
    let folder = new_folder(Payloads::Sled);
    let slice = inside(folder.path(), "slices/0");
    for numbers in [0..1, 1..20, 20..45] {
        let config = sled::Config::new().segment_size(128 << 10).cache_capacity(1 << 20);
        let db = guarded::open_sled(&slice, config.flush_every_ms(None)).unwrap();
        for (hash, bytes) in numbers.map(video) {
            for (at, chunk) in (0u32..).zip(bytes.chunks(16 << 10)) {
                db.insert([&hash.0[..], &at.to_be_bytes()].concat(), chunk).unwrap();
            }
            db.flush().unwrap();
        }
    }
    assert!(!files::list(&slice.join("blobs")).unwrap().is_empty());
    let (_store, channel, contents) = open(folder.path(), Limits::default());
    assert_eq!(held(&contents), [(0, 45)]);
    put(&channel, 0, 45).unwrap();
    assert!((0..46).all(|n| channel.segment(0, &video(n).0).unwrap().unwrap() == video(n).1));
}
