//! Listings, whole and as the inside of a programme. What is read must sign, and be written back.

#![no_main]

use hindcast_proto::{
    basics::{id::ChannelId, signed::Record},
    formats::xmltv::{Wanted, read_listings, read_xmltv, write_xmltv},
    records::{episodes::Episodes, guide::Guide},
};

libfuzzer_sys::fuzz_target!(|parts: [&[u8]; 4]| {
    let [whole, start, stop, title] = parts;
    let pieces: [&[u8]; 7] = [
        b"<tv><programme start='2026",
        start,
        b"' stop='",
        stop,
        b"'><title>",
        title,
        b"</title></programme></tv>",
    ];
    let episode = [
        b"<tv><programme start='20261221'><title>a</title><episode-num system='xmltv_ns'>",
        start,
        b"</episode-num><episode-num>",
        stop,
        b"</episode-num>",
        title,
        b"</programme></tv>",
    ];
    for file in [whole, &pieces.concat(), &episode.concat()] {
        let wanted = Wanted { takes_any: true, ..Wanted::default() };
        for found in read_listings(file, &[wanted]).into_iter().flatten().flatten() {
            let revised = Episodes::default().revised(&Guide::default(), found.programmes, [0, 1]);
            assert!(
                revised.is_none_or(|(guide, episodes)| guide.is_sound() && episodes.is_sound())
            );
        }
        let Ok(programmes) = read_xmltv(file, None, "news") else { continue };
        
        let written = write_xmltv(&[(ChannelId([0; 32]), "news", &programmes)]);
        assert_eq!(read_xmltv(written.as_bytes(), None, "news"), Ok(programmes));
    }
});
