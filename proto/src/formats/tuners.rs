//! What an HDHomeRun or a Tvheadend says of its channels and its tuners.

use std::collections::BTreeSet;

use serde_json::Value;
use url::Url;

use super::{
    m3u,
    xtream::{number, text},
};

/// An HDHomeRun streams on this port, and answers all else on HTTP's own.
const STREAM_PORT: u16 = 5004;

/// An HDHomeRun's list of channels, if a URL may be that of the device.
pub fn list_url(given: &Url) -> Option<Url> {
    let is_file =
        ["/", "/discover.json", "/lineup.json"].iter().any(|it| given.path().ends_with(it));
    let is_folder = given.path().contains("/hdhr/") && !given.path().contains('.');
    let folder = if is_folder && !is_file { format!("{}/", given.path()) } else { String::new() };
    given.join(&format!("{folder}lineup.json")).ok().filter(|_| is_file || is_folder)
}

/// That list as M3U. `None` if it has no channel.
pub fn to_list(answer: &[u8]) -> Option<String> {
    let entry = |it: &Value| {
        let lock = number(it, "DRM").map_or("", |_| "#KODIPROP:license_type=drm\n");
        let line = m3u::line(
            &[("tvg-chno", &text(it, "GuideNumber"))],
            &text(it, "GuideName"),
            it["URL"].as_str()?,
        );
        Some(line.replacen('\n', &format!("\n{lock}"), 1))
    };
    let all: Vec<Value> = serde_json::from_slice(answer).ok()?;
    Some(String::from_iter(all.iter().filter_map(entry))).filter(|it| !it.is_empty())
}

/// A path of the Tvheadend that a list or a stream is from.
fn of_tvheadend(url: &Url, path: &str) -> Option<Url> {
    let at = ["/playlist/", "/stream/channel"].iter().find_map(|it| url.path().find(it));
    let at = at.or_else(|| url.path().strip_suffix("/playlist").map(str::len))?;
    url.join(&format!("{}/{path}", &url.path()[..at])).ok()
}

/// Tvheadend's list does not name its guide.
pub fn guide_url(list: &Url, stream: &str) -> Option<Url> {
    of_tvheadend(list, "xmltv/channels").filter(|_| stream.contains("/stream/channel"))
}

/// Tvheadend gives a user who has logged in a ticket for each stream, and that ends after five minutes. So the
/// stream gets the list's user in its place.
pub fn without_ticket(stream: &str, list: &Url) -> Option<String> {
    let is_own = |it: &Url| {
        it.origin() == list.origin()
            && it.path().contains("/stream/")
            && !list.username().is_empty()
    };
    let mut url = Url::parse(stream).ok().filter(is_own)?;
    let rest =
        Vec::from_iter(url.query()?.split('&').filter(|it| !it.starts_with("ticket="))).join("&");
    url.set_query(Some(&*rest).filter(|it| !it.is_empty()));
    url.set_username(list.username()).and(url.set_password(list.password())).ok()?;
    Some(url.into())
}

/// Where the device that has a stream may say how many tuners it has, the likeliest first.
pub fn count_urls(stream: &Url, list: Option<&Url>) -> Vec<Url> {
    let list = list.filter(|it| it.host() == stream.host());
    if stream.path().contains("/stream/channel") {
        let all = list.into_iter().chain([stream]);
        return all.filter_map(|it| of_tvheadend(it, "api/status/inputs")).collect();
    }
    let Some(mut own) =
        stream.join("../discover.json").ok().filter(|_| stream.path().contains("/auto/v"))
    else {
        return Vec::new();
    };
    if own.port() == Some(STREAM_PORT) {
        let _ = own.set_port(None);
    }
    list.and_then(|it| it.join("discover.json").ok()).into_iter().chain([own]).collect()
}

/// Tvheadend lists each input that is enabled, in use or not. An input for IPTV carries any number of channels.
pub fn count(answer: &[u8]) -> Option<u16> {
    let answer: Value = serde_json::from_slice(answer).ok()?;
    let inputs = || {
        let names =
            BTreeSet::from_iter(answer["entries"].as_array()?.iter().map(|it| text(it, "input")));
        names.iter().all(|it| !it.contains("IPTV")).then_some(names.len() as u64)
    };
    number(&answer, "TunerCount").or_else(inputs)?.try_into().ok().filter(|it| *it > 0)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn url(text: &str) -> Url {
        text.parse().unwrap()
    }

    #[test]
    fn a_device_is_asked_where_its_streams_show() {
        let asked = |stream, list: Option<&str>| {
            Vec::from_iter(
                count_urls(&url(stream), list.map(url).as_ref()).iter().map(Url::to_string),
            )
        };
        assert_eq!(asked("http://box:5004/auto/v7.1", None), ["http://box/discover.json"]);
        assert_eq!(
            asked(
                "http://box:9981/tv/stream/channelid/7",
                Some("http://me:word@box:9981/tv/playlist/channels.m3u")
            )[0],
            "http://me:word@box:9981/tv/api/status/inputs"
        );
        assert!(asked("http://box/news.ts", Some("http://box/list.m3u")).is_empty());
    }

    #[test]
    fn tuners_are_counted_unless_one_has_no_limit() {
        assert_eq!(count(br#"{"TunerCount":4}"#), Some(4));
        assert_eq!(count(br#"{"entries":[{"input":"DVB-T #0"},{"input":"DVB-T #1"}]}"#), Some(2));
        assert_eq!(count(br#"{"entries":[{"input":"DVB-T #0"},{"input":"IPTV #1"}]}"#), None);
        assert_eq!([count(b"[]"), count(br#"{"entries":[]}"#)], [None, None]);
    }

    #[test]
    fn a_ticket_gives_way_to_the_user_of_its_own_server_alone() {
        let list = url("http://me:w%40rd@box:9981/playlist/channels.m3u");
        assert_eq!(
            without_ticket("http://box:9981/stream/channelid/7?ticket=AB&profile=pass", &list)
                .unwrap(),
            "http://me:w%40rd@box:9981/stream/channelid/7?profile=pass"
        );
        assert_eq!(without_ticket("http://other:9981/stream/channelid/7?ticket=AB", &list), None);
    }
}
