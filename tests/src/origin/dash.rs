//! The origin's DASH manifest.

use std::ops::Range;

use super::{HALF, Habit::*, Origin, SEGMENTS};

impl Origin {
    pub(super) fn manifest(&self) -> String {
        let (window, token) = (self.window(0), self.new_token());
        let (first, cut) =
            (self.first_of_run(window.end), if self.has(Discontinuity) { HALF } else { SEGMENTS });
        let periods =
            [(first, window.start..window.end.min(cut)), (cut, window.start.max(cut)..window.end)];
        let periods = periods
            .into_iter()
            .filter(|(_, it)| !it.is_empty())
            .map(|(start, segments)| self.period(start - first, start, segments));
        format!(
            "<?xml version=\"1.0\"?>\n<MPD xmlns=\"urn:mpeg:dash:schema:mpd:2011\" type=\"dynamic\" \
             availabilityStartTime=\"2020-01-01T00:00:00Z\" minimumUpdatePeriod=\"PT1S\">\n<BaseURL>{token}/</BaseURL>\n{}</MPD>\n",
            periods.collect::<String>()
        )
    }

    /// A period that starts with the segment `start`, which has the number `number`.
    fn period(&self, number: usize, start: usize, segments: Range<usize>) -> String {
        let kinds = [
            ("video/mp4", "avc1.42c00b", ""),
            ("audio/mp4", "mp4a.40.2", "en"),
            ("audio/mp4", "mp4a.40.2", "de"),
            ("text/vtt", "", "fr"),
        ];
        let set = |(lane, (kind, codec, language)): (usize, (&str, &str, &str))| {
            let header = if codec.is_empty() {
                String::new()
            } else {
                format!("initialization=\"$RepresentationID$/header-{number}\"")
            };
            format!(
                "<AdaptationSet mimeType=\"{kind}\" lang=\"{language}\">\n<SegmentTemplate timescale=\"1000\" startNumber=\"{}\" {header} \
                 media=\"$RepresentationID$/{}\"><SegmentTimeline><S t=\"{}\" d=\"1000\" r=\"{}\"/></SegmentTimeline></SegmentTemplate>\n\
                 <Representation id=\"none\" bandwidth=\"1\" codecs=\"{codec}\"/><Representation id=\"{lane}\" bandwidth=\"2\" codecs=\"{codec}\"/>\n\
                 </AdaptationSet>\n",
                number + segments.start - start,
                self.name("$Number%03d$"),
                1000 * (segments.start - start),
                segments.len() - 1,
            )
        };
        format!(
            "<Period start=\"PT{number}S\">\n{}</Period>\n",
            kinds.into_iter().take(self.lanes()).enumerate().map(set).collect::<String>()
        )
    }
}
