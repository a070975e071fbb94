//! Books stretches that end among the accidents, and judges the items that come of them.

use std::collections::BTreeSet;

use reqwest::Method;
use serde_json::{Value, json};

use super::{machine::Door, witness};

/// One has passed, and the others are of the live feed.
pub(super) fn requests(past_ms: u64, now_ms: u64) -> [Value; 3] {
    [("past", past_ms + 4000), ("early", now_ms + 4000), ("late", now_ms + 16_000)]
        .map(|(title, at_ms)| json!({ "channel": "news", "title": title, "at_ms": at_ms, "for_ms": 8000 }))
}

fn frames(door: &Door, item: &str) -> Result<Vec<u64>, String> {
    let get =
        |path: String| door.bytes(door.play(Method::GET, &path)).ok_or(format!("{path} fails"));
    let playlist = String::from_utf8(get(format!("vod/{item}/index.m3u8"))?).unwrap();
    let units = playlist.lines().filter(|it| !it.starts_with('#'));
    let units: Result<Vec<_>, _> = units.map(|unit| get(format!("vod/{item}/{unit}"))).collect();
    Ok(witness::frames(&units?.concat()))
}

/// The node has one item for a booking, with the frames that the channel has of its time. Returns the item.
fn check_one(door: &Door, request: &Value) -> Result<Value, String> {
    let titled = |path: &str| -> Result<Vec<Value>, String> {
        let all = door.get(path).ok_or(format!("{path} fails"))?;
        Ok(all
            .as_array()
            .unwrap()
            .iter()
            .filter(|it| it["title"] == request["title"])
            .cloned()
            .collect())
    };
    let (recordings, items) = (titled("recordings")?, titled("items")?);
    let at_ms = request["at_ms"].as_u64().unwrap();
    let segments = witness::replay(door, &format!("at_ms={at_ms}&for_ms={}", request["for_ms"]));
    let due: Vec<u64> = segments.into_iter().flat_map(|(_, frames)| frames).collect();
    match (&recordings[..], &items[..]) {
        ([recording], []) if recording["state"] == "failed" && due.is_empty() => Ok(Value::Null),
        ([recording], [item]) if recording["item"] == item["id"] && recording["safe"] == true => {
            let kept = frames(door, item["id"].as_str().unwrap())?;
            // An erasure takes a few seconds more out of a recording.
            let is_cut = request["title"] == "past"
                && door.get("erasures").is_some_and(|it| it[0].is_object());
            (kept == due || is_cut && !kept.is_empty() && due.starts_with(&kept))
                .then(|| item["id"].clone())
                .ok_or(format!("{recording} has {kept:?}, and the channel {due:?}"))
        }
        _ => Err(format!(
            "{request} has {} items, and is listed as {}",
            items.len(),
            json!(recordings)
        )),
    }
}

pub(super) fn check(doors: &[Door], requests: &[Value]) -> Result<(), String> {
    requests.iter().try_for_each(|request| {
        let item = |door: &Door| {
            check_one(door, request)
                .map(|it| it.to_string())
                .map_err(|why| format!("on {}, {why}", door.ip))
        };
        let items: BTreeSet<String> = doors.iter().map(item).collect::<Result<_, _>>()?;
        (items.len() == 1).then_some(()).ok_or(format!("{request} has the items {items:?}"))
    })
}
