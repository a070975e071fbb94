//! HLS, DASH and lists that point at a stream, and a cursor that follows what they list.

#![no_main]

use hindcast_proto::{
    basics::{clock::Uptime, id::Hash},
    formats::origin::{Content, Cursor, Listing, Playlist, Pointer, Presentation, Step, Variables},
};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let (url, mut cursor, mut now) =
        ("http://a/b?c=d".parse().unwrap(), Cursor::new(30_000), Uptime(0));
    let mut follow = |listing: Listing| {
        for _ in 0..50 {
            now.0 += 700;
            match cursor.step(&listing, now) {
                Step::Wait => break,
                Step::Compare(piece) => {
                    cursor.compare(piece, Some(Hash::of(piece.media.url.as_bytes())))
                }
                Step::Fetch(piece) if piece.is_gap => cursor.miss(piece),
                Step::Fetch(piece) => {
                    drop(cursor.take(piece, Hash::of(piece.media.url.as_bytes()), now))
                }
            }
        }
    };
    // Each part stands for one load of the listing.
    for text in bytes.split(|byte| *byte == 0).take(4) {
        let _ = (Content::of(text), Content::is_hls(text), Pointer::parse(text));
        if let Ok(Playlist::Media(listing)) = Playlist::parse(text, &url, &mut Variables::default())
        {
            follow(listing);
        }
        let Ok(presentation) = Presentation::parse(text, &url) else { continue };
        for rendition in presentation.renditions().unwrap_or_default().iter().take(2) {
            let indexes: Vec<_> = presentation
                .indexes(rendition)
                .into_iter()
                .map(|it| (it, bytes.to_vec()))
                .collect();
            presentation
                .listing(rendition, 1_800_000_000_000, &indexes)
                .into_iter()
                .for_each(&mut follow);
        }
    }
});
