//! The timeline, on the last line of standard error. Notes scroll by above it.

use std::io::{IsTerminal, Write};

use hindcast_node::api;
use hindcast_proto::basics::units::{self, Length};
use jiff::tz::TimeZone;

/// To the start of the line, and clear it.
const CLEAR: &str = "\r\x1b[K";
/// Wrapping is off while the timeline is drawn, as it must stay on one line.
const NO_WRAP: [&str; 2] = ["\x1b[?7l", "\x1b[?7h"];

pub(super) struct Screen {
    is_terminal: bool,
    notes_told: usize,
}

impl Screen {
    pub(super) fn new() -> Self {
        Self { is_terminal: std::io::stderr().is_terminal(), notes_told: 0 }
    }

    pub(super) fn greet(&self, has_keys: bool) {
        if has_keys {
            self.say("space pause   ←/→ 10 s   ↓/↑ 1 min   g go to a time   l live   q quit");
        }
    }

    pub(super) fn say(&self, text: &str) {
        let _ = match self.is_terminal {
            true => write!(std::io::stderr(), "{CLEAR}{text}\r\n"),
            false => writeln!(std::io::stderr(), "{text}"),
        };
    }

    /// Says the notes that are new.
    pub(super) fn tell(&mut self, state: &api::Watch) {
        let new = state.note_count.saturating_sub(self.notes_told);
        state.notes[state.notes.len().saturating_sub(new)..].iter().for_each(|note| self.say(note));
        self.notes_told += new;
    }

    pub(super) fn draw(&self, state: &api::Watch, typed: Option<&str>) {
        if self.is_terminal {
            let width = terminal_size::terminal_size().map_or(80, |(width, _)| width.0.into());
            let line = match typed {
                Some(typed) => format!("Go to (20:15, 5m ago, start; Esc cancels): {typed}"),
                None => timeline(state, width, &TimeZone::system()),
            };
            let _ = write!(std::io::stderr(), "{CLEAR}{}{line}{}", NO_WRAP[0], NO_WRAP[1]);
        }
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        if self.is_terminal {
            let _ = write!(std::io::stderr(), "{CLEAR}");
        }
    }
}

fn timeline(state: &api::Watch, width: usize, zone: &TimeZone) -> String {
    let clock =
        |time_ms, form| zone.to_datetime(units::timestamp(time_ms)).strftime(form).to_string();
    let lag = Length(state.now_ms.saturating_sub(state.position_ms) / 1000 * 1000);
    let lag = if state.live { "LIVE".into() } else { format!("-{lag}") };
    let title: String = state.programme.iter().flat_map(|it| it.chars().take(width / 5)).collect();
    let left = format!(
        "{:7} {} {lag:9} {} ",
        state.state,
        clock(state.position_ms, "%H:%M:%S"),
        clock(state.oldest_ms, "%H:%M")
    );
    let right = format!(" {}  {title}", clock(state.now_ms, "%H:%M"));
    let room = width.saturating_sub(left.len() + right.chars().count() + 2).max(8) as u64;
    let span_ms = state.now_ms.saturating_sub(state.oldest_ms).max(1);
    let done = if state.live {
        room
    } else {
        (state.position_ms.saturating_sub(state.oldest_ms) * room / span_ms).min(room)
    };
    format!("{left}{}●{}{right}", "━".repeat(done as usize), "─".repeat((room - done) as usize))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_timeline_shows_where_in_the_window_the_viewer_is() {
        let state = serde_json::json!({
            "state": "paused", "position_ms": 900_000, "now_ms": 3_600_000, "programme": "News",
        });
        assert_eq!(
            timeline(&serde_json::from_value(state).unwrap(), 63, &TimeZone::UTC),
            "paused  00:15:00 -45m      00:00 ━━━━●──────────── 01:00  News"
        );
    }
}
