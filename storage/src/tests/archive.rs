//! Sealing, and slices at rest.

use hindcast_proto::records::summary::Summary;

use super::*;

fn seal(channel: &ChannelStore, slice_ms: u64) {
    while channel.seal(slice_ms).unwrap().is_some() {}
}

fn has_all(channel: &ChannelStore) -> bool {
    (0..6).all(|n| channel.segment(n / 2 * 4000, &video(n).0).unwrap().unwrap() == video(n).1)
}

/// The channel of `record`, with all its slices at rest.
fn put_to_rest(folder: &Path) -> Vec<Signed<Summary>> {
    record(folder);
    let (_store, channel, _) = open(folder, Limits::default());
    let rest = |number: u64| {
        let (headers, slice_ms) = ([header(2 * number), header(2 * number + 1)], number * 4000);
        let summary = Summary::of(slice_ms..slice_ms + 4000, 1, headers.iter());
        let summary = SecretKey::from_seed([1; 32]).sign(&descriptor().id(), summary);
        assert!(!channel.rest(&summary, &headers[..1]).unwrap());
        seal(&channel, slice_ms);
        assert!(channel.rest(&summary, &headers).unwrap());
        summary
    };
    let summaries = (0..3).map(rest).collect();
    channel.flush().unwrap();
    summaries
}

fn restore(files: &[(PathBuf, Vec<u8>)]) {
    for (path, bytes) in files {
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, bytes).unwrap();
    }
}

#[test]
fn a_sealed_slice_is_its_pack_and_its_inventory() {
    let folder = new_folder(Payloads::Sled);
    record(folder.path());
    let (store, channel, _) = open(folder.path(), Limits::default());
    assert_eq!(channel.unsealed(8000), [(0, 640_000), (4000, 640_000)]);
    seal(&channel, 0);
    assert_eq!(channel.unsealed(8000), [(4000, 640_000)]);
    drop((store, channel));
    let files = contents_of(&inside(folder.path(), "slices/0"));
    assert_eq!(files.len(), 2);
    assert!(files.iter().map(|(_, bytes)| bytes.len()).sum::<usize>() < 642_000);
    let (_store, channel, contents) = open(folder.path(), Limits::default());
    assert!(has_all(&channel) && channel.is_sealed(0) && contents.headers.len() == 6);
}

/// The volume goes last, so until then any start of the pack and of the new lines may be on disk.
#[test]
fn a_power_cut_at_any_point_of_sealing_loses_nothing() {
    let folder = new_folder(Payloads::Sled);
    record(folder.path());
    let (root, slice) = (inside(folder.path(), ""), inside(folder.path(), "slices/0"));
    let (before, old_lines) =
        (contents_of(&root), fs::read(inventory::path(&slice)).unwrap().len());
    seal(&open(folder.path(), Limits::default()).1, 0);
    let [pack, lines] =
        [slice.join("pack"), inventory::path(&slice)].map(|it| fs::read(it).unwrap());
    let in_pack = [0, 7, 60, 300, 320_000, 330_000, pack.len() - 1].map(|it| (it, old_lines));
    let in_lines = (old_lines..=lines.len()).step_by(23).map(|it| (pack.len(), it));
    for (pack_bytes, line_bytes) in in_pack.into_iter().chain(in_lines) {
        fs::remove_dir_all(&root).unwrap();
        restore(&before);
        fs::write(slice.join("pack"), &pack[..pack_bytes]).unwrap();
        fs::write(inventory::path(&slice), &lines[..line_bytes]).unwrap();
        let (store, channel, _) = open(folder.path(), Limits::default());
        assert!(has_all(&channel), "{pack_bytes} {line_bytes}");
        seal(&channel, 0);
        drop((store, channel));
        let (_store, channel, contents) = open(folder.path(), Limits::default());
        assert!(has_all(&channel) && channel.is_sealed(0), "{pack_bytes} {line_bytes}");
        assert_eq!(contents.headers.len(), 6);
    }
}

#[test]
fn a_slice_at_rest_opens_with_its_summary_alone_and_wakes_for_new_video() {
    with_each_kind(|folder| {
        let summaries = put_to_rest(folder.path());
        let (store, channel, contents) = open(folder.path(), Limits::default());
        assert!(contents.headers.is_empty() && contents.held.is_empty());
        assert_eq!((contents.resting.len(), contents.summaries), (3, summaries));
        assert!(has_all(&channel) && channel.stored_bytes() == 6 * 320_000);
        assert_eq!(channel.headers(4000).unwrap(), [header(2), header(3)]);

        put(&channel, 4000, 9).unwrap();
        drop((store, channel));
        let (_store, channel, contents) = open(folder.path(), Limits::default());
        assert_eq!((held(&contents), contents.resting.len()), (vec![(4000, 3)], 2));
        assert!(has_all(&channel));
    });
}

#[test]
fn slices_at_rest_outlive_the_index_and_their_own_inventories() {
    let folder = new_folder(Payloads::Files);
    let summaries = put_to_rest(folder.path());
    fs::remove_dir_all(inside(folder.path(), "index")).unwrap();
    let (store, channel, contents) = open(folder.path(), Limits::default());
    assert_eq!((contents.resting.len(), contents.summaries), (3, summaries.clone()));

    let slice = inside(folder.path(), &format!("slices/0.{:016x}", summaries[0].tag()));
    fs::remove_file(inventory::path(&slice)).unwrap();
    assert!(matches!(channel.headers(0), Err(Error::Damaged(..))));
    assert_eq!(channel.salvage(0).unwrap().len(), 2);
    assert_eq!(channel.headers(0).unwrap(), [header(0), header(1)]);
    assert!(has_all(&channel));
    drop(store);
}

#[test]
fn a_check_reads_within_its_budget_and_finds_damage_in_a_slice_at_rest() {
    let folder = new_folder(Payloads::Files);
    let tag = put_to_rest(folder.path())[0].tag();
    let path = inside(folder.path(), &format!("slices/0.{tag:016x}/pack"));
    let mut bytes = fs::read(&path).unwrap();
    bytes[500_000] ^= 1;
    fs::write(&path, bytes).unwrap();
    let (_store, channel, _) = open(folder.path(), Limits::default());
    let mut check = channel.check(0).unwrap();
    assert_eq!(channel.check_on(&mut check, 1).unwrap(), 320_000);
    assert!(matches!(channel.check_on(&mut check, 1), Err(Error::Damaged(..))));
    assert_eq!(channel.salvage(0).unwrap(), [video(0).0].into());
}

#[test]
fn an_index_that_is_mostly_waste_is_written_anew() {
    let folder = new_folder(Payloads::Files);
    let (store, channel, _) = open(folder.path(), Limits::default());
    let (key, first) = (SecretKey::from_seed([1; 32]), header(0));
    let at = |number: u64| key.sign(&ID, Header { start_ms: number * 2000, ..(*first).clone() });
    for round in 0..30 {
        channel
            .put_headers(&Vec::from_iter((round * 500..round * 500 + 500).map(at)), &[])
            .unwrap();
        channel.expire_headers(0..round * 500 * 2000).unwrap();
        channel.flush().unwrap();
    }
    drop((store, channel));
    assert!(disk_bytes(&inside(folder.path(), "index")) < 3 << 20);
    assert_eq!(open(folder.path(), Limits::default()).2.headers.len(), 500);
}
