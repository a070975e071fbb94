//! A list from a web server, in reads of any size. What is taken must sign, and name no local file.

#![no_main]

use hindcast_proto::{
    basics::signed::Record,
    formats::m3u::{self, Choice, Reader},
    records::channel::check_name,
};

libfuzzer_sys::fuzz_target!(|input: (u8, &str, &[u8], &[u8])| {
    let (size, pattern, attributes, rest) = input;
    let list = [b"#EXTM3U\n#EXTINF:-1 ", attributes, b"\n", rest].concat();
    for bytes in [rest, &list] {
        let mut reader = Reader::new("http://a/b/list.m3u".parse().unwrap());
        let mut choice =
            Choice::new(&Vec::from_iter((size & 1 == 1).then(|| pattern.to_owned())), &[]);
        let mut offer = |entry| choice.offer(entry, |_| None);
        let read =
            bytes.chunks(usize::from(size) + 1).try_for_each(|part| reader.push(part, &mut offer));
        let Ok((guide, _)) = read.and_then(|()| reader.finish(&mut offer)) else { continue };
        assert!(guide.is_none_or(|it| it.to_lowercase().starts_with("http")));
        let Ok(mut chosen) = choice.finish() else { continue };
        for placed in m3u::place(&mut chosen, &[], Default::default()) {
            let (scheme, _) = placed.entry.source.split_once("://").unwrap();
            assert!(!scheme.contains('/') && !scheme.eq_ignore_ascii_case("file"));
            assert!(check_name(&placed.name).is_ok() && placed.entry.station.is_sound());
        }
    }
});
