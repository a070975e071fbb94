//! Lines as a file of subtitles: WebVTT or SRT.

use crate::{
    basics::{spans::Span, units::cue_time},
    logbook::Line,
};

/// The lines that are shown within a span, with times from its start. Those that come and go together are one cue.
pub fn write(lines: &[Line], span: &Span, is_srt: bool) -> String {
    let cues =
        lines.chunk_by(|one, other| (one.start_ms, one.end_ms) == (other.start_ms, other.end_ms));
    let shown = cues.filter(|it| it[0].start_ms < span.end && span.start < it[0].end_ms);
    let cue = |(number, lines): (usize, &[Line])| {
        let [start, end] = [lines[0].start_ms, lines[0].end_ms]
            .map(|it| cue_time(it.clamp(span.start, span.end) - span.start));
        let (times, text) = (
            format!("{start} --> {end}"),
            Vec::from_iter(lines.iter().map(|it| &*it.text)).join("\n"),
        );
        match is_srt {
            // SRT has no escapes, so a word joiner keeps what looks like markup from being taken for it.
            true => {
                let text = text
                    .replace("-->", "--\u{2060}>")
                    .replace('<', "<\u{2060}")
                    .replace("<\u{2060} ", "< ")
                    .replace("{\\", "{\u{2060}\\");
                format!("{number}\n{}\n{text}\n\n", times.replace('.', ","))
            }
            false => format!("{times}\n{}\n\n", html_escape::encode_text(&text)),
        }
    };
    (if is_srt { "" } else { "WEBVTT\n\n" }).to_owned()
        + &(1..).zip(shown).map(cue).collect::<String>()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_stays_text_and_times_count_from_the_start() {
        let line =
            |start_ms, text: &str| Line { start_ms, end_ms: start_ms + 1500, text: text.into() };
        let lines =
            [line(0, "gone"), line(4000, "a <b> & c"), line(4000, "1 --> 2"), line(9000, "late")];
        let cue = "00:00:00.000 --> 00:00:00.500\na &lt;b&gt; &amp; c\n1 --&gt; 2\n\n";
        assert_eq!(write(&lines, &(5000..9000), false), format!("WEBVTT\n\n{cue}"));
        let srt = write(&lines, &(3000..9000), true);
        assert!(
            srt.starts_with("1\n00:00:01,000 --> 00:00:02,500\na <")
                && srt.matches("-->").count() == 1
        );
    }
}
