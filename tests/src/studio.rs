//! A channel that is on air, with a past, in which every picture tells its time.

use std::{path::Path, process::Command};

use crate::{Process, cluster::Node, command, feed, now_s, wait_until};

/// The past shows the seconds from 0 to this. Then the channel was off air for a while.
pub const PAST_S: u32 = 200;
/// Live video shows the seconds from this on.
pub const LIVE_S: u32 = 500;

pub struct Studio {
    _encoder: Process,
    pub source: Node,
    /// When the past starts, in Unix seconds.
    pub start_s: u64,
}

impl Studio {
    /// `encoding` is more for ffmpeg, and `options` more for `import`.
    pub fn new(encoding: &str, options: &str) -> Self {
        let [past, live] = [(0, PAST_S), (LIVE_S, 300)]
            .map(|(first, seconds)| feed::counting(first, seconds, encoding));
        let (source, start_s) = (Node::started(""), now_s() - u64::from(PAST_S) - 40);
        source.import(&past, &format!("--at {start_s} --slice 10s {options}"));
        let _encoder = feed::broadcast(&live, source.publish("").0);
        wait_until("live video", || source.playlist().entries.len() >= PAST_S as usize / 2 + 3);
        Self { _encoder, source, start_s }
    }

    /// Attaches a guide with programmes that start at these seconds of the past.
    pub fn attach_guide(&self, programmes: &[(u64, &str)]) {
        std::fs::write(self.source.path("guide.xml"), xmltv(self.start_s, programmes)).unwrap();
        self.source.json("guide news --from guide.xml");
    }
}

/// Listings with no stop times, in the time of New York. The titles are XML.
pub fn xmltv(start_s: u64, programmes: &[(u64, &str)]) -> String {
    let programme = |(offset_s, title): &(u64, &str)| {
        let start = jiff::Timestamp::from_second((start_s + offset_s) as i64 - 5 * 3600).unwrap();
        let start = start.strftime("%Y%m%d%H%M%S -0500");
        format!("<programme channel='a' start='{start}'><title>{title}</title></programme>")
    };
    format!(
        "<?xml version='1.0'?><tv>{}</tv>",
        programmes.iter().map(programme).collect::<String>()
    )
}

/// A programme with a start and a stop in Unix seconds. `inside` is XML.
pub fn programme(channel: &str, span_s: std::ops::Range<u64>, title: &str, inside: &str) -> String {
    let [start, stop] = [span_s.start, span_s.end]
        .map(|it| jiff::Timestamp::from_second(it as i64).unwrap().strftime("%Y%m%d%H%M%S +0000"));
    format!(
        "<programme channel='{channel}' start='{start}' stop='{stop}'><title>{title}</title>{inside}</programme>\n"
    )
}

/// One of the scripts in `node/web/tests`, which drive Chromium.
pub fn browser(script: &str, arguments: &str) -> Command {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../node/web/tests");
    let mut node = command("node", &format!("{script} {arguments}"));
    node.current_dir(folder);
    node
}
