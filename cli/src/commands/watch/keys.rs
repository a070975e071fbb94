//! What the viewer wants: keys from a terminal, or lines from a pipe.

use std::io::{BufRead, IsTerminal, Read};

use crossterm::{
    event::{self, Event, KeyCode, KeyEvent, KeyEventKind, KeyModifiers},
    terminal,
};
use hindcast_node::api::Control;
use hindcast_proto::basics::units::{Length, Moment};
use tokio::sync::mpsc;

use crate::options;

const LINE_BYTES: usize = 200;

#[derive(Debug, PartialEq)]
pub(super) enum Wish {
    Control(Control),
    Toggle,
    /// By the channel's clock, which only the node knows.
    Ago(u64),
    Quit,
    Unclear(String),
    Nothing,
}

enum Input {
    Key(KeyEvent),
    Line(String),
}

/// The terminal is as it was once this is dropped.
pub(super) struct Keyboard {
    inputs: mpsc::Receiver<Input>,
    is_terminal: bool,
    /// The time that is being typed.
    typed: Option<String>,
}

impl Keyboard {
    pub(super) fn open() -> Self {
        let (sender, inputs) = mpsc::channel(16);
        let is_terminal = std::io::stdin().is_terminal();
        let is_raw = is_terminal && is_in_foreground() && terminal::enable_raw_mode().is_ok();
        let next = move || match is_raw {
            true => event::read().ok().map(|event| match event {
                Event::Key(key) if key.kind != KeyEventKind::Release => Input::Key(key),
                _ => Input::Line(String::new()),
            }),
            false if is_terminal => None,
            false => {
                let mut line = Vec::new();
                let read =
                    std::io::stdin().lock().take(LINE_BYTES as u64).read_until(b'\n', &mut line);
                (read.ok()? > 0).then(|| Input::Line(String::from_utf8_lossy(&line).into()))
            }
        };
        std::thread::spawn(
            move || while next().is_some_and(|it| sender.blocking_send(it).is_ok()) {},
        );
        Self { inputs, is_terminal: is_raw, typed: None }
    }

    pub(super) fn is_terminal(&self) -> bool {
        self.is_terminal
    }

    pub(super) fn typed(&self) -> Option<&str> {
        self.typed.as_deref()
    }

    /// The end of the input is no wish to quit.
    pub(super) async fn next(&mut self) -> Wish {
        match self.inputs.recv().await {
            Some(Input::Key(key)) => self.press(key),
            Some(Input::Line(line)) => read_line(&line),
            None => std::future::pending().await,
        }
    }

    fn press(&mut self, key: KeyEvent) -> Wish {
        let skip = |seconds: i64| Wish::Control(Control::Skip { by_ms: seconds * 1000 });
        match (&mut self.typed, key.code) {
            (_, KeyCode::Char('c' | 'd')) if key.modifiers == KeyModifiers::CONTROL => {
                return Wish::Quit;
            }
            (Some(typed), KeyCode::Char(character)) if typed.len() < LINE_BYTES => {
                typed.push(character)
            }
            (Some(typed), KeyCode::Backspace) => drop(typed.pop()),
            (Some(_), KeyCode::Enter) => return go(&self.typed.take().unwrap_or_default()),
            (Some(_), KeyCode::Esc) => self.typed = None,
            (None, KeyCode::Char('g')) => self.typed = Some(String::new()),
            (None, KeyCode::Char(' ' | 'p')) => return Wish::Toggle,
            (None, KeyCode::Left) => return skip(-10),
            (None, KeyCode::Right) => return skip(10),
            (None, KeyCode::Down) => return skip(-60),
            (None, KeyCode::Up) => return skip(60),
            (None, KeyCode::Home) => return go("start"),
            (None, KeyCode::Char('l') | KeyCode::End) => return Wish::Control(Control::Live),
            (None, KeyCode::Char('q')) => return Wish::Quit,
            _ => {}
        }
        Wish::Nothing
    }
}

impl Drop for Keyboard {
    fn drop(&mut self) {
        let _ = terminal::disable_raw_mode();
    }
}

/// A job in the background that touches the terminal is stopped.
#[cfg(unix)]
fn is_in_foreground() -> bool {
    rustix::termios::tcgetpgrp(std::io::stdin())
        .is_ok_and(|group| group == rustix::process::getpgrp())
}

#[cfg(not(unix))]
fn is_in_foreground() -> bool {
    true
}

fn read_line(line: &str) -> Wish {
    let (verb, rest) = line.trim().split_once(' ').unwrap_or((line.trim(), "10s"));
    let skip = |sign: i64| match rest.parse::<Length>() {
        Ok(length) => Wish::Control(Control::Skip { by_ms: sign * length.0 as i64 }),
        Err(error) => Wish::Unclear(error.to_string()),
    };
    match verb {
        "" => Wish::Nothing,
        "pause" => Wish::Control(Control::Pause),
        "resume" => Wish::Control(Control::Resume),
        "back" => skip(-1),
        "forward" => skip(1),
        "go" => go(rest),
        "live" | "l" => Wish::Control(Control::Live),
        "quit" | "q" => Wish::Quit,
        _ => Wish::Unclear(
            "write pause, resume, back 10s, forward 1m, go 20:15, live or quit".into(),
        ),
    }
}

/// A time, or a length ago. A bare number is Unix seconds only if it is too large for the latter.
fn go(text: &str) -> Wish {
    let text = text.trim().trim_start_matches('-').trim_end_matches("ago");
    let ago = text.parse::<Length>().ok().filter(|it| !text.contains(':') && it.0 < 1 << 38);
    match ago.map(|length| Ok(Moment::Ago(length.0))).unwrap_or_else(|| options::moment(text)) {
        _ if text.is_empty() => Wish::Nothing,
        Ok(Moment::At(at_ms)) => Wish::Control(Control::Seek { at_ms }),
        Ok(Moment::Ago(ago_ms)) => Wish::Ago(ago_ms),
        Ok(_) => Wish::Control(Control::Seek { at_ms: 0 }),
        Err(error) => Wish::Unclear(format!("{error}; or how long ago, like 5m")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_to_go_to_is_typed_after_g() {
        let mut keyboard = Keyboard { inputs: mpsc::channel(1).1, is_terminal: false, typed: None };
        let mut wish = |keys: &str| {
            keys.chars().for_each(|key| {
                assert_eq!(keyboard.press(KeyCode::Char(key).into()), Wish::Nothing)
            });
            keyboard.press(KeyCode::Enter.into())
        };
        assert_eq!(wish("g5m ago"), Wish::Ago(300_000));
        assert_eq!(wish("g1797880500"), Wish::Control(Control::Seek { at_ms: 1_797_880_500_000 }));
        assert!(matches!(wish("g20:15"), Wish::Control(Control::Seek { at_ms: 1_000_000_000.. })));
        assert!(matches!(wish("gquiz"), Wish::Unclear(_)));
    }
}
