use proptest::prelude::*;

use super::*;
use crate::{
    basics::{date, signed::Signed},
    vod::{
        catalogue::*,
        item::{Card, Piece},
    },
};
use crate::{
    fixtures::{key, seeded},
    vod::item::{Format, Manifest, Unit},
};

fn card() -> Signed<Card> {
    let unit = Unit { ticks: 900, discontinuity: false, parts: vec![vec![Piece::of(b"a")]] };
    Card::create(
        &key(),
        ("Film", 3),
        &Manifest::new(Format::Temporal, &[(0, 0)], vec![unit]).unwrap(),
        7,
    )
    .unwrap()
    .0
}

fn feed(text: &str) -> Vec<syndication::Episode> {
    syndication::read(text.as_bytes(), &"http://example.org/tv/rss".parse().unwrap())
        .unwrap()
        .episodes
}

#[test]
fn odd_dates_are_read() {
    let noon_ms = 1_767_614_400_000;
    for text in [
        "Mon, 05 Jan 2026 12:00:00 GMT",
        "Fri, 5 Jan 26 13:00 +0100",
        "Monday, January 5, 2026 7:00 AM EST",
        "5 January 2026 14:00:00 GMT+0200",
        "2026-01-05T13:00:00+01:00",
        "2026-01-05 12:00:00",
        "2026/01/05 12:00",
        "05-Jan-2026 12:00 PM",
        "Mon, 05 Jan 2026 17:30:00 Asia/Kolkata",
    ] {
        assert_eq!(date::time_ms(text), Ok(noon_ms), "{text}");
    }
    for text in ["", "soon", "31 Feb 2026", "1 Jan 1960", "05-01-26"] {
        assert_eq!(date::time_ms(text), Err(date::Unread::Form), "{text}");
    }
}

#[test]
fn a_date_in_an_unknown_zone_is_named_and_not_taken_for_utc() {
    let text = "<rss><channel><item><title>A</title><pubDate>5 Jan 2026 12:00:00 IST</pubDate><enclosure url='a'/></item></channel></rss>";
    let read = syndication::read(text.as_bytes(), &"http://e/".parse().unwrap()).unwrap();
    assert!(read.episodes[0].time_ms.is_none() && read.flaws[0].contains("IST\" has a zone"));
}

#[test]
fn stray_marks_in_a_feed_are_text_and_a_broken_one_names_its_line() {
    let item = |title: &str, rest: &str| {
        format!("<item><title>{title}</title><guid>same</guid>{rest}</item>")
    };
    let episodes = feed(&format!(
        "\n<?xml version='1.0'?><!DOCTYPE rss [<!ENTITY a 'b'>]><rss xmlns:media='m'><channel>{}{}{}</channel></rss>",
        item(
            "Q&A &eacute; &a; 1 < 2",
            "<description>One<br/>two &lt;b&gt;!&lt;/b&gt;</description><enclosure url='a?x=1&y=2&amp;z=3'/>"
        ),
        item("Picture", "<enclosure url='a.jpg' type='image/jpeg'/>"),
        item(
            "<![CDATA[It&#8217;s]]>",
            "<media:group><media:content url='b.mp3' type='audio/mpeg'/><media:content url='/b.mp4' medium='video'/></media:group>"
        ),
    ));
    let seen = Vec::from_iter(episodes.iter().map(|it| {
        (&*it.metadata.title, &*it.metadata.synopsis, it.enclosure.as_ref().unwrap().as_str())
    }));
    assert_eq!(
        seen,
        [
            ("Q&A é &a; 1 < 2", "One two !", "http://example.org/tv/a?x=1&y=2&z=3"),
            ("It’s", "", "http://example.org/b.mp4")
        ]
    );
    let broken = syndication::read(b"<rss>\n<item></rss>", &"http://e/".parse().unwrap());
    assert!(broken.is_err_and(|it| it.0.contains("not well-formed") && it.0.contains("at 2:")));
}

#[test]
fn atom_has_bases_and_kinds_of_text() {
    let episodes = feed(
        "<feed xml:base='/x/' xml:lang='fr'><entry xml:base='y/'><title type='html'>&lt;i>A&lt;/i> &amp;amp; B</title>\
         <summary>&lt;i></summary><link href='page'/><link rel='enclosure' href='z'/></entry></feed>",
    );
    let it = &episodes[0].metadata;
    assert_eq!(
        [&*it.title, &it.synopsis, &it.language, episodes[0].enclosure.as_ref().unwrap().path()],
        ["A & B", "<i>", "fr", "/x/y/z"]
    );
}

#[test]
fn only_the_internet_is_public() {
    let is_public = |text: &str| syndication::is_public(text.parse().unwrap());
    let private = "0.0.0.0 127.8.0.1 10.0.0.1 172.31.0.1 192.168.0.1 169.254.0.1 100.64.0.1 224.0.0.1 :: ::1 fe80::1 fd00::1 ::ffff:10.0.0.1 64:ff9b::a00:1 2002:7f00:1::";
    assert_eq!(private.split(' ').find(|it| is_public(it)), None);
    assert!("1.2.3.4 172.32.0.1 2a00::1 64:ff9b::102:304".split(' ').all(is_public));
}

#[test]
fn a_ucd_takes_its_rate_from_the_ued_and_names_what_it_leaves_out() {
    let limit = |left: &str, right: &str| {
        format!(
            "<LimitConstraint><Argument semantics=':M:{left}'/>{right}<Operation operator=':SFO:38'/></LimitConstraint>"
        )
    };
    let value = "<Argument><Constant><Value>288</Value></Constant></Argument>";
    let ucd = format!(
        "<DIA><ClassificationSchemeAlias alias='M' href='urn:mpeg:mpeg21:2003:01-DIA-MediaInformationCS-NS'/><AdaptationUnitConstraints>{}{}{}</AdaptationUnitConstraints></DIA>",
        limit("18", value),
        limit("9", "<Argument semantics=':AQoS:6.6.5.3'/>"),
        limit("20", value)
    );
    let mut it = dia::Constraints::default();
    assert!(it.add_constraints(ucd.as_bytes()).is_err_and(|error| error.0.contains("--ued")));
    it.add_environment(b"<UsageEnvironmentProperty><NetworkCharacteristic maxCapacity='9000'><AvailableBandwidth average='1200'/></NetworkCharacteristic></UsageEnvironmentProperty>").unwrap();
    it.add_constraints(ucd.as_bytes()).unwrap();
    assert_eq!(
        (it.max_width, it.max_height, it.max_rate, it.ignored),
        (None, Some(288), Some(1200), vec!["MEI:20 SFO:38".into()])
    );
}

#[test]
fn an_ending_says_nothing_else() {
    let mut entry = Entry::of(&card());
    entry.ending = Some(Ending::Removed);
    assert!(!key().sign(&entry.id(), entry.clone()).is_authentic());
    let signed = entry.sign(&key(), 9).unwrap();
    assert!(signed.is_authentic() && signed.metadata == Metadata::default());
}

#[test]
fn deep_nesting_is_bounded() {
    let deep = "<a>".repeat(100_000) + &"</a>".repeat(100_000);
    assert!(Metadata::read(deep.as_bytes()).is_err_and(|it| it.0.contains("deep")));
}

proptest! {
    #![proptest_config(seeded(64))]

    #[test]
    fn any_text_comes_back_from_every_format(texts in prop::array::uniform8("[<>&\"' \\]a-c\\x00\\n\u{e9}\u{ffff}]{0,12}"), minimum_age in any::<Option<u8>>()) {
        let [title, series, episode, synopsis, genre, language, originator, work] = texts;
        let (card, title, released) = (card(), title + "x", "2026-12-21".into());
        let metadata = Metadata { title, series, episode, synopsis, genre, language, originator, work, minimum_age, released, ..Metadata::default() };
        let mut entry = Entry::of(&card);
 entry.metadata = metadata;
 let entry = entry.sign(&key(), 1).unwrap();
        prop_assert!(entry.is_authentic());
        for document in [tva::write(&card, &entry), mpeg7::write(&card, &entry), did::write(&card, &entry, &Format::Temporal)] {
            prop_assert_eq!(&Metadata::read(document.as_bytes()).unwrap(), &entry.metadata);
        }
    }
}
