//! The texts that servers send, and the cursor. `tests/` has an origin that sends real segments.

use std::ops::Range;

use url::Url;

use super::*;
use crate::basics::{clock::Uptime, id::Hash};

fn url() -> Url {
    Url::parse("http://origin.example/tv/a?token=t1").unwrap()
}

fn listing(text: &str) -> Listing {
    match Playlist::parse(text.as_bytes(), &url(), &mut Variables::default()).unwrap() {
        Playlist::Media(listing) => listing,
        master => panic!("{master:?}"),
    }
}

#[test]
fn a_playlist_is_read_with_commas_in_titles_keys_that_span_and_variables() {
    let listing = listing(
        "#EXTM3U\n#EXT-X-DEFINE:QUERYPARAM=\"token\"\n#EXT-X-TARGETDURATION:60\n#ext-x-media-sequence: 7\n\
         #EXT-X-KEY:METHOD=SAMPLE-AES,KEYFORMAT=\"com.microsoft.playready\",URI=\"data:,a\"\n\
         #EXT-X-KEY:URI=\"k,1\", METHOD=AES-128\n#EXTINF:2,News, weather\n#EXT-X-BYTERANGE:10@5\na.ts?{$token}\n\
         #EXTINF:1.5\n#EXT-X-BYTERANGE:20\na.ts\n#EXT-X-KEY:METHOD=NONE\n#EXT-X-DISCONTINUITY\n#EXTINF:2\nb c.ts",
    );
    let key = Lock::Key { url: "k,1".into(), iv: None, is_by_frame: false };
    let seen = listing.pieces.iter().map(|it| {
        (
            it.span.start,
            &*it.media.url,
            it.media.range.clone(),
            it.media.lock.as_deref(),
            it.is_break,
        )
    });
    let expected = [
        (7, "a.ts?t1", Some(5..15), Some(&key), false),
        (8, "a.ts", Some(15..35), Some(&key), false),
        (9, "b c.ts", None, None, true),
    ];
    assert_eq!((Vec::from_iter(seen), listing.target_ms), (expected.into(), 6000));
}

#[test]
fn the_best_variant_has_a_picture_that_can_be_carried_and_its_default_language_first() {
    let text = "#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=9,CODECS=\"mp4a.40.2\"\nradio\n\
        #EXT-X-STREAM-INF:BANDWIDTH=8,CODECS=\"av01.0.04M.08\"\nav1\n#EXT-X-I-FRAME-STREAM-INF:BANDWIDTH=9,URI=\"i\"\n\
        #EXT-X-STREAM-INF:BANDWIDTH=1\nlow\n#EXT-X-STREAM-INF:BANDWIDTH=2,AUDIO=\"a\"\nhigh\n\
        #EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID=\"b\",URI=\"other\"\n#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID=\"a\",LANGUAGE=\"sv\",URI=\"sv\"\n\
        #EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID=\"a\",LANGUAGE=\"fin\",DEFAULT=YES,URI=\"fi\"\n";
    let Ok(Playlist::Master(variants)) =
        Playlist::parse(text.as_bytes(), &url(), &mut Variables::default())
    else {
        panic!()
    };
    assert_eq!(
        Vec::from_iter(variants.iter().map(|it| &*it[0].name)),
        ["high", "low", "av1", "radio"]
    );
    assert_eq!(
        Vec::from_iter(variants[0].iter().map(|it| it.language)),
        [None, Some(*b"fin"), Some(*b"swe")]
    );
}

#[test]
fn live_dash_without_a_timeline_has_the_segments_that_the_clock_allows() {
    let text = "<MPD type='dynamic' availabilityStartTime='1970-01-01T00:01:40Z' timeShiftBufferDepth='PT6S'>\
        <Period start='PT1M'><BaseURL>p/</BaseURL><AdaptationSet contentType='audio'>\
        <SegmentTemplate timescale='10' duration='20' startNumber='5' presentationTimeOffset='30' media='$Bandwidth$-$Number%03d$$$'/>\
        <Representation bandwidth='7'/></AdaptationSet></Period></MPD>";
    let presentation = Presentation::parse(text.as_bytes(), &url()).unwrap();
    let pieces =
        presentation.listing(&presentation.renditions().unwrap()[0], 181_000, &[]).unwrap().pieces;
    assert_eq!(Vec::from_iter(pieces.iter().map(|it| it.span.start)), [174_000, 176_000, 178_000]);
    assert_eq!(
        (&*pieces[2].media.url, pieces[2].shift_ticks),
        ("http://origin.example/tv/p/7-014$", 57 * 90_000)
    );
}

#[test]
fn a_segment_of_dash_keeps_its_place_and_its_times_as_its_list_slides_and_ends() {
    let mut cursor = Cursor::new(0);
    let live = "type='dynamic' availabilityStartTime='1970-01-01T00:01:40Z'";
    let seen = [(live, 0, 1), (live, 0, 3), (live, 4, 3), ("", 4, 3)].map(|(kind, start, first)| {
        let urls: String = (first..=3).map(|it| format!("<SegmentURL media='{it}'/>")).collect();
        let text = format!(
            "<MPD {kind}><Period start='PT{start}S'><AdaptationSet contentType='audio'><Representation>\
             <SegmentList duration='2' startNumber='{first}'>{urls}</SegmentList></Representation></AdaptationSet></Period></MPD>"
        );
        let presentation = Presentation::parse(text.as_bytes(), &url()).unwrap();
        let mut listing = presentation.listing(&presentation.renditions().unwrap()[0], 107_000, &[]).unwrap();
        cursor.place(&mut listing);
        listing.pieces.pop().map(|it| (it.span, it.shift_ticks)).unwrap()
    });
    assert_eq!(seen, [(); 4].map(|()| (104_000..106_000, 0)));
}

#[test]
fn each_kind_of_list_points_at_its_stream() {
    for text in [
        "http://a/1\n",
        "\u{feff}#EXTM3U\r#EXTINF:-1 tvg-name=\"a\",One\rhttp://a/1",
        "[playlist]\nFile1 = http://a/1\nTitle1=One",
        "<ASX version=\"3.0\"><Entry><REF HREF=\"http://a/1\"/></Entry></ASX>",
        "<playlist xmlns='http://xspf.org/ns/0/'><trackList><track><location>http://a/1</location></track></trackList></playlist>",
    ] {
        assert!(
            Content::of(text.as_bytes()) == Content::List && !Content::is_hls(text.as_bytes()),
            "{text}"
        );
        assert_eq!(Pointer::parse(text.as_bytes()).unwrap().urls, ["http://a/1"]);
    }
    let pointer =
        Pointer::parse(b"#EXTM3U\n#EXTVLCOPT:http-user-agent=Box, 1\nhttp://a/1?b=c").unwrap();
    assert_eq!(
        (pointer.headers, &*pointer.urls[0]),
        (vec![("user-agent", "Box, 1".into())], "http://a/1?b=c")
    );
}

#[test]
fn ttml_gives_its_words_and_times() {
    let text = "<tt xmlns='http://www.w3.org/ns/ttml'><body><div><p begin='00:00:01.5' dur='500ms'>One<br/><span>two</span></p></div></body></tt>";
    let cues = cues::read(text.as_bytes(), 90).unwrap();
    assert_eq!((cues[0].span.clone(), &*cues[0].text), (135_090..180_090, "One two"));
}

/// Follows a listing of segments of 2 s with these numbers, the first of which is this content.
/// Returns the content that is recorded, with any seconds that are missing as a negative number.
fn follow(cursor: &mut Cursor, now_s: u64, numbers: Range<u64>, first: i64) -> Vec<i64> {
    let content = |piece: &Piece| first + (piece.span.start - numbers.start) as i64;
    let piece = |number| Piece { span: number..number + 1, duration_ms: 2000, ..Piece::default() };
    let (listing, now) = (
        Listing {
            pieces: numbers.clone().map(piece).collect(),
            target_ms: 2000,
            ..Listing::default()
        },
        Uptime(1000 * now_s),
    );
    let (hash, mut recorded) =
        (|piece: &Piece| Hash::of(&content(piece).to_be_bytes()), Vec::new());
    loop {
        match cursor.step(&listing, now) {
            Step::Wait => return recorded,
            Step::Compare(piece) => cursor.compare(piece, Some(hash(piece))),
            Step::Fetch(piece) => {
                let (is_repeat, missing_ms) = (
                    cursor.is_repeat(piece, hash(piece)),
                    cursor.take(piece, hash(piece), now) as i64,
                );
                recorded.extend(
                    [(missing_ms > 0).then_some(-missing_ms / 1000), Some(content(piece))]
                        .into_iter()
                        .flatten()
                        .filter(|_| !is_repeat),
                );
            }
        }
    }
}

#[test]
fn the_cursor_tells_an_old_copy_a_restart_a_new_session_and_an_outage_apart() {
    let mut cursor = Cursor::new(6000);
    assert_eq!(follow(&mut cursor, 0, 100..106, 0), [3, 4, 5]);
    assert_eq!(follow(&mut cursor, 2, 101..107, 1), [6]);
    assert_eq!(follow(&mut cursor, 3, 100..105, 0), [0; 0]);
    assert_eq!(follow(&mut cursor, 4, 0..3, 5), [7]);
    assert_eq!(follow(&mut cursor, 6, 9000..9003, 6), [8]);
    assert_eq!(follow(&mut cursor, 16, 9005..9008, 11), [-4, 11, 12, 13]);
    assert_eq!(follow(&mut cursor, 18, 9005..9007, 50), [50, 51]);
    // A packager that counts by the clock leaps less far when it starts again, and nothing is missing.
    assert_eq!(follow(&mut cursor, 20, 9017..9018, 52), [52]);
}

#[test]
fn a_segment_does_not_inherit_the_failures_of_one_that_had_its_number() {
    let (mut cursor, piece) = (Cursor::new(6000), Piece { span: 7..8, ..Piece::default() });
    assert_eq!(follow(&mut cursor, 0, 4..7, 0), [0, 1, 2]);
    assert_eq!([0, 300].map(|ms| cursor.fail(&piece, Uptime(ms))), [(1, 0), (2, 300)]);
    assert_eq!(follow(&mut cursor, 2, 5..9, 1), [3, 4]);
    assert_eq!(follow(&mut cursor, 4, 4..7, 3), [5]);
    assert!(!cursor.has_failed(&piece));
    assert_eq!(cursor.fail(&piece, Uptime(6000)), (1, 0));
}
