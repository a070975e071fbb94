use super::*;
use crate::basics::id::ChannelId;
use crate::records::guide::*;

/// 2026-12-21T19:00:00Z.
const SEVEN: u64 = 1_797_879_600_000;
const LISTINGS: &str = r#"<?xml version="1.0" encoding="ISO-8859-1"?>
<!DOCTYPE tv SYSTEM "xmltv.dtd" [<!ENTITY secret SYSTEM "file:///etc/passwd">]>
<tv>
  <channel id="one.example"><display-name>News</display-name></channel>
  <channel id="two.example"><display-name>Sport</display-name></channel>
  <programme start="202612211530 -05:00" channel="one.example"><title><![CDATA[<b>Late</b>]]></title></programme>
  <programme start="20261221200000 +0100" channel="one.example">
    <title lang="fr">Café &amp;
      th&#233; & &secret;</title><title lang="en">Second</title><desc>One<br>two</desc>
  </programme>
  <programme start="teatime" channel="one.example"><title>Unreadable</title></programme>
  <programme start="20261221193000" stop="20261221203000 GMT" channel="one.example"><title>Evening News</title></programme>
  <programme start="20261221190000" channel="two.example"/>
</tv>"#;

fn programme(minutes: std::ops::Range<u64>, title: &str) -> Programme {
    let [start_ms, end_ms] = [minutes.start, minutes.end].map(|minute| SEVEN + minute * 60_000);
    Programme { start_ms, end_ms, title: title.into(), description: String::new() }
}

fn expected() -> Vec<Programme> {
    let first =
        Programme { description: "One two".into(), ..programme(0..30, "Café & thé & &secret;") };
    vec![first, programme(30..90, "Evening News"), programme(90..150, "<b>Late</b>")]
}

#[test]
fn listings_load_however_they_were_saved() {
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
    let latin1 = |text: &str| text.chars().map(|c| c as u8).collect();
    let marked = format!("\u{feff}{}", LISTINGS.replace('\n', "\r\n"));
    let files: [Vec<u8>; 6] = [
        LISTINGS.into(),
        marked.clone().into(),
        latin1(LISTINGS),
        latin1(&LISTINGS.replace(" encoding=\"ISO-8859-1\"", "")),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
    ];
    let belied: Vec<u8> = latin1(&LISTINGS.replace("ISO-8859-1", "UTF-8"));
    let wanted = Wanted { names: vec!["news".into()], ..Wanted::default() };
    let said = read_listings(&belied, &[wanted]).unwrap().remove(0).unwrap().omissions.lines();
    assert!(said[0].contains("save it as UTF-8"), "{said:?}");
    for file in files {
        assert_eq!(read_xmltv(&file, None, "news"), Ok(expected()));
    }
}

#[test]
fn what_cannot_be_read_says_why() {
    let read = |text: &str, id| read_xmltv(text.as_bytes(), id, "other");
    let both = ReadError::Channel("one.example (News), two.example (Sport)".into());
    assert_eq!(read(LISTINGS, None), Err(both));
    assert_eq!(read(LISTINGS, Some("two.example")), Ok(vec![programme(0..60, "Untitled")]));
    assert_eq!(read(&LISTINGS[..220], None), Err(ReadError::Damaged(5)));
    assert_eq!(read("<html><tv/></html>", None), Err(ReadError::NotXmltv));
    assert_eq!(read("<tv><channel id='a'/></tv>", None), Err(ReadError::Empty));
}

#[test]
fn what_is_written_reads_back() {
    let xml =
        write_xmltv(&[(ChannelId([1; 32]), "a<\"b", &expected()), (ChannelId([2; 32]), "c", &[])]);
    assert_eq!(read_xmltv(xml.as_bytes(), None, "a<\"b"), Ok(expected()));
}

fn find(text: &str, names: &[&str]) -> Result<Found, ReadError> {
    let names = names.iter().map(|it| it.to_string()).collect();
    read_listings(text.as_bytes(), &[Wanted { names, takes_similar: true, ..Wanted::default() }])?
        .remove(0)
}

#[test]
fn a_time_means_the_same_however_it_is_spelt_and_one_that_means_nothing_is_counted() {
    let start = |time: &str| {
        let found =
            find(&format!("<TV>\r<Programme Channel=a START='{time}'/></TV>"), &["a"]).unwrap();
        found.programmes.first().map(|(it, _)| it.start_ms).ok_or(found.omissions.lines())
    };
    for time in [
        "20261221200000 +1",
        "20261221200000 GMT+1",
        "20261221200000+01:00",
        "202612212000 utc+0100",
        "20261221200000 +0100 (CET)",
        "2026-12-21T20:00:00+01:00",
        "2026-12-21t19:00:00.000z",
        "2026-12-21 19:00",
        "2026/12/21 7:00 PM",
        "20261221T190000Z",
        "20261222003000 +5:30",
        "20261221140000 \u{2212}5",
        "1797879600",
        " 2026122119 ",
        "20261221200000 Europe/Berlin",
        "20261222060000 australia/sydney",
        "20261221240000 +0500",
    ] {
        assert_eq!(start(time), Ok(SEVEN), "{time}");
    }
    for time in [
        "",
        "21.12.2026 19:00",
        "12/11/2026",
        "20261221190000 Mars",
        "2026122119000",
        "20261321190000",
        "202612211900001",
    ] {
        let said = start(time).unwrap_err().concat();
        assert!(
            said.contains(if time.ends_with("Mars") { "has a zone" } else { "whose start" })
                && said.ends_with("1, at line 2"),
            "{time}: {said}"
        );
    }
}

#[test]
fn a_list_finds_its_channel_by_id_then_by_name_and_never_by_a_guess() {
    let title =
        |names: &[&str]| find(LISTINGS, names).ok().map(|it| it.programmes[0].0.title.clone());
    for names in [&["TWO.example", "News"][..], &["absent", "sport"], &["", "UK: Sport HD"]] {
        assert_eq!(title(names).as_deref(), Some("Untitled"), "{names:?}");
    }
    assert_eq!((title(&["Sport +1"]), title(&["Sport 2"]), title(&["HD"])), (None, None, None));
}

#[test]
fn no_channel_gets_the_programmes_of_another_country() {
    let found = |guide: &[(&str, &str)], list: &[&[&str]]| {
        let channel = |(id, name): &(&str, &str)| {
            format!(
                "<channel id='{id}'><display-name>{name}</display-name></channel><programme channel='{id}' start='20261221'><title>{id}</title></programme>"
            )
        };
        let text = format!("<tv>{}</tv>", guide.iter().map(channel).collect::<String>());
        let wanted = |names: &&[&str]| Wanted {
            names: names.iter().map(|it| it.to_string()).collect(),
            takes_similar: true,
            ..Wanted::default()
        };
        let parts =
            read_listings(text.as_bytes(), &Vec::from_iter(list.iter().map(wanted))).unwrap();
        Vec::from_iter(
            parts
                .into_iter()
                .map(|it| it.map(|it| it.programmes[0].0.title.clone()).unwrap_or_default()),
        )
    };
    let list: [&[&str]; 4] =
        [&["USA | Wild HD"], &["wild.uk", "Wild"], &["[UK] Wild"], &["Wild.de@SD", "Wild"]];
    assert_eq!(found(&[("a.us", "Wild")], &list), ["a.us", "", "", ""]);
    assert_eq!(found(&[("a", "US: Wild"), ("b", "GB: Wild")], &list), ["a", "b", "b", ""]);
    assert_eq!(found(&[("a", "Wild")], &[&["a", "US: Wild"], &["UK: Wild"]]), ["a", ""]);
}

#[test]
fn episodes_are_kept_and_written_back() {
    use crate::{
        basics::codec,
        records::episodes::{Episode, Episodes, Marks},
    };
    let episode = |inside: &str| {
        let text =
            format!("<tv><programme channel='a' start='20261221190000'>{inside}</programme></tv>");
        find(&text, &["a"]).unwrap().programmes.remove(0)
    };
    for (system, text) in [
        ("xmltv_ns", " 1/9 . 4/10 . 0/1"),
        ("onscreen", "S2 E5"),
        ("", "2x05"),
        ("SxxExx", "s02e05"),
        ("onscreen", "T2/8 E5/10"),
        ("onscreen", "Staffel 2, Folge 5"),
    ] {
        assert_eq!(
            episode(&format!("<episode-num system='{system}'>{text}</episode-num>")).1.numbers(),
            "S02E05"
        );
    }
    for (text, numbers) in [
        ("S00E07", "S00E07"),
        ("Ep. 5", "E05"),
        ("2026-12-21", ""),
        ("21/12/2026", ""),
        ("20261221", ""),
    ] {
        assert_eq!(episode(&format!("<episode-num>{text}</episode-num>")).1.numbers(), numbers);
    }
    let listed = episode(
        "<sub-title>A &lt;b&gt;</sub-title><date>19950101</date><category>Quiz</category><rating system='FSK'><value>12</value><icon src='http://e/12.png'/></rating>\
         <previously-shown start='2019'/><premiere>First</premiere><star-rating><value>3/5</value></star-rating>\
         <episode-num system='original-air-date'>2019-03-04</episode-num>\
         <icon src='file:///etc/passwd'/><icon src='http://e/a.png?b&amp;c'/><episode-num system='xmltv_ns'>.4.1</episode-num>",
    );
    let (title, categories, picture) =
        ("A <b>".into(), vec!["Quiz".into()], "http://e/a.png?b&c".into());
    assert_eq!(
        listed.1,
        Episode {
            title,
            categories,
            picture,
            number: Some(5),
            part: Some(2),
            marks: Marks {
                is_new: false,
                is_premiere: true,
                shown_before: Some("2019".into()),
                first_aired: "2019-03-04".into(),
                year: Some(1995),
                ratings: vec![["FSK".into(), "12".into()]],
                stars: "3/5".into()
            },
            ..Episode::default()
        }
    );
    let (guide, episodes) =
        Episodes::default().revised(&Guide::default(), vec![listed.clone()], [0, 1]).unwrap();
    assert!(episodes.revised(&guide, vec![listed.clone()], [0, 2]).is_none());
    assert_eq!(codec::decode::<Episodes>(&codec::encode(&episodes)).unwrap(), episodes);
    let channel = Listed {
        id: "\"&".into(),
        programmes: guide.programmes(),
        episodes: Some(&episodes),
        ..Listed::default()
    };
    assert_eq!(find(&write_listings(&[channel]), &["\"&"]).unwrap().programmes, [listed]);
}

#[test]
fn a_less_than_sign_that_begins_no_tag_is_text() {
    let text = "<tv><programme channel='a' start='20261221201500 AEDT'><title>I <3 TV</title><desc><![CDATA[1 < 2]]></desc></programme></tv>";
    let all = read_xmltv(text.as_bytes(), None, "a").unwrap();
    assert_eq!(
        (&*all[0].title, &*all[0].description, all[0].start_ms),
        ("I <3 TV", "1 < 2", 1_797_844_500_000)
    );
}
