//! The origin's playlists and keys.

use super::{HALF, Habit::*, Origin, WINDOW, locks};

impl Origin {
    /// The best variant is neither the first nor the last, and the others cannot be had.
    pub(super) fn master(&self) -> String {
        let (token, mut text, mut groups) =
            (self.new_token(), String::from("#EXTM3U\n"), String::new());
        for (lane, language) in (1..self.reel.lanes.len()).zip(["en", "de-AT"]) {
            text += &format!(
                "#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID=\"a\",NAME=\"A, {lane}\",LANGUAGE=\"{language}\",URI=\"{token}/{lane}/list\"\n"
            );
            groups = ",AUDIO=\"a\"".into();
        }
        if self.has(Subtitles) {
            let lane = self.reel.lanes.len();
            text += &format!(
                "#EXT-X-MEDIA:TYPE=SUBTITLES,GROUP-ID=\"s\",NAME=\"S\",LANGUAGE=\"fr\",URI=\"{token}/{lane}/list\"\n"
            );
            groups += ",SUBTITLES=\"s\"";
        }
        let variant = |rate: u32, codec: &str, url: &str| {
            format!(
                "#EXT-X-STREAM-INF:BANDWIDTH={rate},CODECS=\"{codec},mp4a.40.2\"{groups}\n{url}\n"
            )
        };
        text + &variant(9000, "avc1.42c00b", "none")
            + &variant(200_000, "avc1.42c00b", &format!("{token}/0/list"))
            + &variant(900_000, "vp09.00.10.08", "none")
    }

    /// The number that a segment has in a playlist whose token was given at this end of the window.
    fn number(&self, segment: usize, given_at: usize) -> usize {
        let first = if self.has(Sessions) {
            given_at.saturating_sub(WINDOW + 2)
        } else {
            self.first_of_run(segment + 1)
        };
        segment - first.min(segment)
    }

    pub(super) fn playlist(&self, lane: usize, given_at: usize) -> String {
        let (window, is_media) = (self.window(lane), lane < self.reel.lanes.len());
        let first = self.first_of_run(window.end);
        let mut text = format!(
            "#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXT-X-MEDIA-SEQUENCE:{}\n",
            self.number(window.start, given_at)
        );
        for segment in window.clone() {
            let is_first = segment == window.start;
            if segment == HALF && self.has(Discontinuity) {
                text += "#EXT-X-DISCONTINUITY\n";
            }
            let has_header = is_media
                && !self.reel.lanes[lane].headers[0].is_empty()
                && (is_first || segment == HALF);
            if has_header {
                text += &format!(
                    "#EXT-X-KEY:METHOD=NONE\n#EXT-X-MAP:URI=\"header-{}\"\n",
                    segment / HALF * HALF - first
                );
            }
            if self.has(Keys) && (is_first || has_header || segment % 3 == 0) {
                text += &match self.lock(segment) {
                    None => "#EXT-X-KEY:METHOD=NONE\n".into(),
                    Some(iv) => {
                        let iv = iv.map(|it| format!(",IV=0x{it:032X}")).unwrap_or_default();
                        format!(
                            "#EXT-X-KEY:METHOD=AES-128,URI=\"key-{}\"{iv}\n",
                            (segment / 3 * 3).max(first) - first
                        )
                    }
                };
            }
            text += if self.is_hole(GapTag, lane, segment) { "#EXT-X-GAP\n" } else { "" };
            text += if self.has(OddText) {
                "#EXTINF:1, News, weather, and sport\n"
            } else {
                "#EXTINF:1.000,\n"
            };
            if self.has(Ranges) {
                let offset = if is_first {
                    format!("@{}", self.offset(lane, first, segment))
                } else {
                    String::new()
                };
                text += &format!(
                    "#EXT-X-BYTERANGE:{}{offset}\nall\n",
                    self.stored(lane, segment).len()
                );
            } else {
                text += &format!("{}\n", self.name(segment - first));
            }
        }
        text
    }

    /// Whether a segment is encrypted, and its IV, unless that is its number.
    fn lock(&self, segment: usize) -> Option<Option<u128>> {
        let iv = ((segment / 3).is_multiple_of(3) || self.has(Sessions))
            .then_some(0xabc + segment as u128 / 3);
        (self.has(Keys) && segment / 3 % 3 != 1).then_some(iv)
    }

    /// A key serves three segments.
    pub(super) fn key(&self, segment: usize) -> [u8; 16] {
        [(segment / 3) as u8 + 1; 16]
    }

    /// A segment as it is sent.
    pub(super) fn stored(&self, lane: usize, segment: usize) -> Vec<u8> {
        let plain = self
            .reel
            .lanes
            .get(lane)
            .map_or_else(|| self.reel.subtitles(segment).into(), |it| it.segments[segment].clone());
        match self.lock(segment) {
            Some(iv) => locks::whole(
                self.key(segment),
                iv.unwrap_or(self.number(segment, 0) as u128),
                &plain,
            ),
            None => plain,
        }
    }

    fn offset(&self, lane: usize, first: usize, segment: usize) -> usize {
        (first..segment).map(|it| self.stored(lane, it).len()).sum()
    }

    /// The segment that a request's range stands for, or one that does not exist.
    pub(super) fn ranged(&self, lane: usize, first: usize, head: &str) -> usize {
        let is_asked = |segment: &usize| {
            let start = self.offset(lane, first, *segment);
            head.lines().any(|it| {
                it == format!(
                    "range: bytes={start}-{}",
                    start + self.stored(lane, *segment).len() - 1
                )
            })
        };
        (first..super::SEGMENTS).find(is_asked).unwrap_or(usize::MAX)
    }
}
