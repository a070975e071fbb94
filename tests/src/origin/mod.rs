//! A live HLS or DASH server with the habits of real ones, chosen one by one or by a seed.
//!
//! Its window slides when the client has asked for the newest segments, and not with time, so a busy
//! machine makes the client miss nothing.

mod dash;
mod hls;
pub mod locks;
mod reel;

use std::{
    collections::BTreeSet,
    io::{self, Write},
    net::TcpStream,
    ops::Range,
    sync::{Arc, Mutex},
};

use rand::{RngExt, SeedableRng, rngs::StdRng};
pub use reel::{FRAMES, Reel, SEGMENTS};

use crate::server::{self, reply};

/// The segments that a listing has.
const WINDOW: usize = 6;
/// The second half of the stream comes from another encoder, with a clock that starts anew.
const HALF: usize = SEGMENTS / 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Habit {
    Dash,
    Fmp4,
    /// Keys that change, span segments, have an IV or none, and pause.
    Keys,
    Ranges,
    /// Two languages in playlists of their own.
    SoundApart,
    /// The same, with no container.
    PackedSound,
    Subtitles,
    /// The second half is announced as a discontinuity, or a period.
    Discontinuity,
    /// The second half has the numbers and names of the first.
    Restart,
    GapTag,
    Missing,
    Empty,
    /// Some segments fail once, in one of three ways.
    Flaky,
    /// Spaces, letters beyond ASCII and no file types in URLs, commas in titles, and CRLF.
    OddText,
    /// The master gives a token that runs out.
    Token,
    /// The same, and each token has numbers of its own.
    Sessions,
    /// Every third playlist is an old copy.
    StaleCache,
    Cookie,
    Redirect,
    Gzip,
}

use Habit::*;

pub const HABITS: [Habit; 20] = [
    Dash,
    Fmp4,
    Keys,
    Ranges,
    SoundApart,
    PackedSound,
    Subtitles,
    Discontinuity,
    Restart,
    GapTag,
    Missing,
    Empty,
    Flaky,
    OddText,
    Token,
    Sessions,
    StaleCache,
    Cookie,
    Redirect,
    Gzip,
];

#[derive(Default)]
struct State {
    /// One past the newest segment.
    end: usize,
    /// The lanes and segments that were asked for.
    tried: BTreeSet<(usize, usize)>,
    /// The same, without those that were made to fail once.
    asked: BTreeSet<(usize, usize)>,
    /// How often the listing of each lane was loaded.
    loads: [usize; 4],
    /// Where the window ended when each token was given.
    tokens: Vec<usize>,
    open: usize,
    most_open: usize,
    /// Each request, where the window then ended, and the answer.
    journal: Vec<String>,
}

pub struct Origin {
    pub habits: BTreeSet<Habit>,
    pub reel: Reel,
    /// The segments of the picture that are tagged as a gap, missing and empty, with those habits.
    holes: [usize; 3],
    state: Mutex<State>,
}

/// About a third of the habits.
pub fn habits(seed: u64) -> Vec<Habit> {
    let mut random = StdRng::seed_from_u64(seed);
    HABITS.into_iter().filter(|_| random.random_ratio(1, 3)).collect()
}

impl Origin {
    /// Returns it with its URL. Habits that do not go together give way.
    pub fn start(habits: &[Habit], seed: u64) -> (Arc<Self>, String) {
        let mut habits = BTreeSet::from_iter(habits.iter().copied());
        if habits.contains(&Dash) {
            habits.retain(|it| ![Keys, Ranges, PackedSound, GapTag, Sessions].contains(it));
            habits.extend([Fmp4, SoundApart]);
        }
        if habits.contains(&Restart) {
            habits.retain(|it| ![Discontinuity, StaleCache, Sessions].contains(it));
        }
        let has = |habit| habits.contains(&habit);
        let reel = Reel::new(
            has(Fmp4),
            has(SoundApart),
            has(PackedSound),
            has(Discontinuity) || has(Restart),
        );
        let mut random = StdRng::seed_from_u64(seed);
        let holes = [2..4, 5..7, 10..14].map(|places| random.random_range(places));
        let origin = Arc::new(Self {
            habits,
            reel,
            holes,
            state: State { end: 2, ..State::default() }.into(),
        });
        let own = origin.clone();
        let address = server::serve(move |path, head, stream| {
            own.state().open += 1;
            let (status, body) = own.answer(path, head);
            let mut state = own.state();
            let line = format!("{path} at {}: {}", state.end, &status[..3]);
            state.journal.push(line);
            state.open -= 1;
            drop(state);
            own.send(stream, &status, body)
        });
        let first = if origin.has(Redirect) { "moved" } else { "at/first" };
        (origin, format!("http://{address}/{first}"))
    }

    pub fn has(&self, habit: Habit) -> bool {
        self.habits.contains(&habit)
    }

    fn state(&self) -> std::sync::MutexGuard<'_, State> {
        let mut state = self.state.lock().unwrap();
        state.most_open = state.most_open.max(state.open);
        state
    }

    /// The first requests that it has had.
    pub fn journal(&self) -> String {
        self.state().journal.iter().take(600).fold(String::new(), |all, it| all + it + "\n")
    }

    /// The most requests that it has had at once.
    pub fn most_open(&self) -> usize {
        self.state().most_open
    }

    /// The segments of the picture that cannot be had.
    pub fn holes(&self) -> Vec<usize> {
        [GapTag, Missing, Empty]
            .into_iter()
            .zip(self.holes)
            .filter(|(it, _)| self.has(*it))
            .map(|(_, at)| at)
            .collect()
    }

    fn is_hole(&self, habit: Habit, lane: usize, segment: usize) -> bool {
        let at = [GapTag, Missing, Empty].iter().position(|it| *it == habit).unwrap();
        self.has(habit) && lane == 0 && self.holes[at] == segment
    }

    /// The picture, any sounds, and any subtitles last.
    fn lanes(&self) -> usize {
        self.reel.lanes.len() + usize::from(self.has(Subtitles))
    }

    /// The segments that are listed now.
    fn window(&self, lane: usize) -> Range<usize> {
        let mut state = self.state();
        let newest = state.end - 1;
        let is_had =
            |lane| state.asked.contains(&(lane, newest)) || self.is_hole(GapTag, lane, newest);
        state.end += usize::from((0..self.lanes()).all(is_had) && state.end < SEGMENTS);
        state.loads[lane] += 1;
        let end = if self.has(StaleCache) && state.loads[lane].is_multiple_of(3) && state.end > 4 {
            state.end - 2
        } else {
            state.end
        };
        end.saturating_sub(WINDOW).max(self.first_of_run(end))..end
    }

    /// The segment that has the number 0, while the window ends here.
    fn first_of_run(&self, end: usize) -> usize {
        if self.has(Restart) && end > HALF { HALF } else { 0 }
    }

    fn new_token(&self) -> usize {
        let mut state = self.state();
        let end = state.end;
        state.tokens.push(end);
        state.tokens.len() - 1
    }

    /// Paths are `/at/first`, and `/at/TOKEN/LANE/NAME` for all that it leads to.
    fn answer(&self, path: &str, head: &str) -> (String, Vec<u8>) {
        let refusal = |status: &str| (status.to_owned(), Vec::new());
        let (token, lane, name) = match path.split('/').collect::<Vec<_>>()[..] {
            ["", "moved"] => return refusal("302 Found\nLocation: at/first"),
            ["", "at", "first"] => {
                return self.text(if self.has(Dash) { self.manifest() } else { self.master() });
            }
            _ if self.has(Cookie) && !head.contains("cookie: visit=7") => {
                return refusal("403 Forbidden");
            }
            ["", "at", token, lane, name] => {
                (token.parse::<usize>().unwrap(), lane.parse::<usize>().unwrap(), name)
            }
            _ => return refusal("404 Not Found"),
        };
        let given_at = self.state().tokens[token];
        let end = self.state().end;
        if (self.has(Token) || self.has(Sessions)) && end > given_at + 4 {
            return refusal("403 Forbidden");
        }
        let name = name.replace("%20%C3%A9", "");
        let (kind, number) = name.split_once('-').map_or((&*name, 0), |(kind, it)| {
            (kind, it.split('.').next().unwrap().parse().unwrap())
        });
        match kind {
            "list" => self.text(self.playlist(lane, given_at)),
            "key" => ("200 OK".into(), self.key(number + self.first_of_run(end)).into()),
            "header" => (
                "200 OK".into(),
                self.reel.lanes[lane].headers[usize::from(number + self.first_of_run(end) >= HALF)]
                    .clone(),
            ),
            "all" => self.segment(
                lane,
                self.ranged(lane, self.first_of_run(end), head),
                "206 Partial Content",
            ),
            _ => self.segment(lane, number + self.first_of_run(end), "200 OK"),
        }
    }

    fn text(&self, text: String) -> (String, Vec<u8>) {
        let text = if self.has(OddText) {
            format!("\u{feff}{}", text.replace('\n', "\r\n"))
        } else {
            text
        };
        let status = "200 OK\nSet-Cookie: visit=7; Path=/at";
        if !self.has(Gzip) {
            return (status.into(), text.into());
        }
        let mut packer = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        packer.write_all(text.as_bytes()).unwrap();
        (format!("{status}\nContent-Encoding: gzip"), packer.finish().unwrap())
    }

    fn segment(&self, lane: usize, segment: usize, status: &str) -> (String, Vec<u8>) {
        if segment >= self.state().end {
            return ("404 Not Found".into(), Vec::new());
        }
        let is_first_try = self.state().tried.insert((lane, segment));
        let bytes = self.stored(lane, segment);
        if self.has(Flaky) && is_first_try && segment % 4 == 1 {
            return match (segment / 4 + lane) % 3 {
                0 => ("503 Busy".into(), Vec::new()),
                1 => (
                    format!("{status}\nContent-Length: {}", bytes.len()),
                    bytes[..bytes.len() / 2].into(),
                ),
                _ => (status.into(), b"<html>Try again</html>".into()),
            };
        }
        self.state().asked.insert((lane, segment));
        match () {
            () if self.is_hole(Missing, lane, segment) || self.is_hole(GapTag, lane, segment) => {
                ("404 Not Found".into(), Vec::new())
            }
            () if self.is_hole(Empty, lane, segment) => (status.into(), Vec::new()),
            () => (status.into(), bytes),
        }
    }

    fn send(&self, stream: &mut TcpStream, status: &str, body: Vec<u8>) -> io::Result<()> {
        let length = format!("\nContent-Length: {}", body.len());
        reply(
            stream,
            &format!("{status}{}", if status.contains("Length") { "" } else { &length }),
            &body,
        )
    }

    /// A segment's name, without its folder.
    fn name(&self, number: impl std::fmt::Display) -> String {
        if self.has(OddText) {
            format!("part é-{number}?a=b,c")
        } else {
            format!("part-{number}.bin")
        }
    }
}
