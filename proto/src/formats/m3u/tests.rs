use super::*;
use crate::records::lineup::{Number, Station};

const LIST: &str = r#"#EXTM3U x-tvg-url="guide.xml"
#EXTINF:-1 tvg-id="one.example" tvg-chno="7" tvg-logo="http://e/1.png" group-title="News, local",Café, 24/7
#EXTVLCOPT:http-user-agent=Box (a&b)
#EXTHTTP:{"Cookie":"a=1"}
http://e/1.ts|Referer=http://e/
#EXTINF:-1 tvg-shift="1.5" radio="true",Two
#EXTGRP:Sport
udp://@239.0.0.1:1234
"#;

fn read(
    base: &str,
    bytes: &[u8],
    size: usize,
) -> Result<(Vec<Entry>, Vec<String>, String), String> {
    let (mut reader, mut all) = (Reader::new(base.parse().unwrap()), Vec::new());
    bytes
        .chunks(size)
        .try_for_each(|part| reader.push(part, |it| all.push(it)))
        .map_err(|it| it.to_string())?;
    let (guide, omissions) = reader.finish(|it| all.push(it)).map_err(|it| it.to_string())?;
    Ok((all, guide, omissions.lines().join("\n")))
}

fn entries(text: &str) -> Vec<Entry> {
    read("http://e/tv/list", text.as_bytes(), 999).unwrap().0
}

fn choose(text: &str, only: &[&str], members: &[Member]) -> Result<Chosen, String> {
    let mut choice = Choice::new(&Vec::from_iter(only.iter().map(|it| it.to_string())), members);
    entries(text).into_iter().for_each(|it| choice.offer(it, |_| None));
    choice.finish().map_err(|it| it.to_string())
}

#[test]
fn a_list_reads_the_same_however_it_was_saved_typed_or_split() {
    let expected = entries(LIST);
    let (title, group, logo, guide_id) =
        ("Café, 24/7".into(), "News, local".into(), "http://e/1.png".into(), "one.example".into());
    assert_eq!(
        expected[0].station,
        Station { title, group, logo, guide_id, number: Number(7, None), ..Station::default() }
    );
    assert_eq!(
        expected[0].source,
        "http://e/1.ts|Referer=http://e/&cookie=a=1&user-agent=Box (a%26b)"
    );
    let Station { group, shift_minutes, is_radio, .. } = &expected[1].station;
    assert_eq!(
        (&**group, *shift_minutes, *is_radio, &*expected[1].source),
        ("Sport", 90, true, "udp://@239.0.0.1:1234")
    );

    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
    let marked = format!("\u{feff}{}", LIST.replace('\n', "\r\n"));
    let files: [Vec<u8>; 11] = [
        LIST.replace("-1 tvg-shift=\"1.5\" radio=\"true\"", "-1, radio=\"true\",tvg-shift=\"1.5\"")
            .into(),
        LIST.replace("example\" ", "example ").into(),
        marked.clone().into(),
        LIST.replace('\n', "\r").trim_end().into(),
        LIST.chars().map(|c| c as u8).collect(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        LIST.replace("#EXTINF:", " # extinf : ")
            .replace("tvg-id=", "TVG-ID = ")
            .replace('\n', " \t\n")
            .into(),
        LIST.replace("\"7\"", "07")
            .replace("\"News, local\"", "\u{201c}News, local\u{201d}")
            .into(),
        LIST.replace("\"one.example\" ", "'one.example' ").replace("udp:", "UDP:").into(),
        LIST.replace("\" tvg-chno", "\"tvg-chno").replace("-1 tvg-shift", "0, tvg-shift").into(),
    ];
    for (file, size) in files.iter().flat_map(|it| [(it, 1), (it, 999)]) {
        let (all, guide, _) = read("http://e/tv/list", file, size).unwrap();
        assert_eq!((all, guide), (expected.clone(), vec!["http://e/tv/guide.xml".into()]));
    }
}

#[test]
fn only_a_file_may_name_files() {
    let names = [
        "/etc/passwd",
        "file:///etc/passwd",
        "FILE:/etc/passwd",
        "../passwd",
        "-",
        "push",
        "/a://b",
        "c://a",
    ];
    for name in names {
        let list =
            format!("#EXTM3U url-tvg=\"{name}\"\n#EXTINF:-1,A\n{name}\n#EXTINF:-1,B\nhttps://e/");
        let (all, guide, _) = read("https://e/list", list.as_bytes(), 99).unwrap();
        assert!(all[0].source.starts_with("https://e/") || all[0].flaw.is_some(), "{name}");
        assert!(guide.iter().all(|it| it.starts_with("https://e/")), "{name}");
    }
    assert_eq!(
        read("file:///tv/list", b"#EXTINF:-1,A\na b.ts", 99).unwrap().0[0].source,
        "/tv/a b.ts"
    );
}

#[test]
fn what_is_no_list_or_is_left_out_is_named_with_its_line() {
    let said = |text: &str| read("http://e/", text.as_bytes(), 99).map_or_else(|it| it, |it| it.2);
    assert!(said("\n<html>").contains("line 2 shows that it is no M3U"));
    assert!(said("#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXTINF:2,\n1.ts").contains("publish"));
    assert_eq!(
        said("#EXTINF:-1,A\n#EXTINF:-1,B\nhttp://e/\n#EXTINF:-1,C"),
        "entries with no URL are left out: 2, the first at line 1"
    );
    let list = format!(
        "{LIST}#KODIPROP:inputstream.adaptive.license_type=clearkey\n#EXTINF:-1,C\nhttp://e/c"
    );
    assert_eq!(
        choose(&list, &[], &[]).unwrap().omissions.lines(),
        ["entries that are protected by DRM are left out: 1, at line 10"]
    );
    assert_eq!(
        choose(&format!("{LIST}#EXTINF:-1,C\ne:8000/c.ts"), &[], &[]).unwrap().omissions.lines(),
        ["entries whose URL lacks a start such as http:// are left out: 1, at line 9"]
    );
}

#[test]
fn a_large_list_takes_a_choice() {
    let list: String = (0..21_000)
        .map(|it| format!("#EXTINF:-1 group-title=\"G{}\",Né {it}\nhttp://e/{it}\n", it % 3))
        .collect();
    let count = |only: &[&str]| choose(&list, only, &[]).map(|it| it.entries.len());
    assert!(
        count(&[]).unwrap_err().contains("21000 channels")
            && count(&["g"]).unwrap_err().contains("\"G0\" (7000)")
    );
    assert_eq!((count(&["G1"]), count(&["ne 1?", "*2999"])), (Ok(7000), Ok(12)));
    assert!(count(&["sport"]).unwrap_err().contains("\"sport\" fits none"));
    assert_eq!(choose(&list, &["g1", "sport"], &[]).unwrap().unfitted, ["sport"]);
}

#[test]
fn a_channel_keeps_its_name_and_number_while_the_list_changes_around_it() {
    let import = |list: &str, only: &[&str], members: &[Member]| {
        let taken = (["Two".to_owned()].into(), [Number(8, None)].into());
        let member = |it: Placed| Member {
            name: it.name,
            station: it.entry.station,
            source: Some(it.entry.source),
        };
        Vec::from_iter(
            place(&mut choose(list, only, members).unwrap(), members, taken)
                .into_iter()
                .map(member),
        )
    };
    let outline = |all: &[Member]| {
        Vec::from_iter(all.iter().map(|it| format!("{} {}", it.station.number, it.name)))
    };
    let first = import(LIST, &[], &[]);
    assert_eq!(outline(&first), ["7 Café, 24-7", "9 Two (2)"]);
    let changed = format!(
        "#EXTINF:-1,New\nhttp://e/n\n#EXTINF:-1,Unwanted\nhttp://e/u\n{}",
        LIST.replace("1.ts", "1.ts?token=2").replace(",Two", ",Zwei")
    );
    let second = import(&changed, &["new"], &first);
    assert_eq!(outline(&second), ["10 New", "7 Café, 24-7", "9 Two (2)"]);
    assert_eq!(second[2].station.title, "Zwei");
}

#[test]
fn a_spare_url_and_a_remark_make_no_channel_and_all_guides_are_named() {
    let list = "#EXTM3U url-tvg=\"a.xml.gz, http://e/b?c,d;http://e/e\" x-tvg-url=a.xml.gz\n\
        #EXTINF:-1,A\nhttp://e/a\nhttp://e/spare\n#EXTINF:-1,B\nsee www.e.org\nhttp://e/b\n#EXTINF:-1,C\nN/A\n#EXTINF:-1,D\nd.ts";
    let (all, guides, said) = read("http://e/", list.as_bytes(), 99).unwrap();
    assert_eq!(all[0].spares, [(0, "http://e/spare".into())]);
    let all = Vec::from_iter(all.iter().map(|it| format!("{} {}", it.station.title, it.source)));
    assert_eq!(all, ["A http://e/a", "B http://e/b", "D http://e/d.ts"]);
    assert_eq!(guides, ["http://e/a.xml.gz", "http://e/b?c,d", "http://e/e"]);
    assert!(said.contains("no URL"));
}

#[test]
fn event_channels_stay_themselves_under_each_others_names() {
    for id in ["tvg-id=event#", ""] {
        let list = |titles: [&str; 3], token: u8| -> String {
            let entry = |(slot, title): (u8, &str)| {
                format!("#EXTINF:-1 {id},{title}\nhttp://e/#.ts?{token}\n")
                    .replace("t#", &format!("t{slot}"))
                    .replace("/#", &format!("/{slot}"))
            };
            (0..).zip(titles).map(entry).collect()
        };
        let import = |list: &str, members: &[Member]| {
            place(&mut choose(list, &[], members).unwrap(), members, Default::default())
        };
        let first = import(&list(["Reds v Blues", "No event", "No event"], 1), &[]).into_iter();
        let members = Vec::from_iter(first.map(|it| Member {
            name: it.name,
            station: it.entry.station,
            source: Some(it.entry.source),
        }));
        let second = import(&list(["No event", "Ash v Oak", "No event"], 2), &members);
        assert_eq!(Vec::from_iter(second.iter().map(|it| it.member)), [0, 1, 2].map(Some), "{id}");
    }
}
