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
  <programme start="20261221193000" stop="20261221240000 GMT" channel="one.example"><title>Evening News</title></programme>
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
    let files: [Vec<u8>; 7] = [
        LISTINGS.into(),
        marked.clone().into(),
        latin1(LISTINGS),
        latin1(&LISTINGS.replace("ISO-8859-1", "UTF-8")),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(LISTINGS, u16::to_le_bytes),
    ];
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
