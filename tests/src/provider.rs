//! An IPTV account on loopback: live streams, a limit on its connections, Xtream's API with catch-up, and the
//! answers of tuners.

use std::{
    collections::BTreeSet,
    io::{self, Read, Write},
    net::{Shutdown, SocketAddr, TcpStream},
    ops::Range,
    path::Path,
    sync::{Arc, Mutex, MutexGuard},
    thread::{sleep, spawn},
    time::{Duration, Instant},
};

use serde_json::{Value, json};

use crate::{
    cluster::Node,
    feed::{self, Sender},
    now_s, server,
};

/// Its streams begin this far into the video, so that they have a past.
const PAST: Duration = Duration::from_secs(150);
/// They are this much later than the times of its catch-up say.
const DELAY_S: u64 = 7;
const ZONE: &str = "Asia/Kolkata";

#[derive(Default)]
pub struct Books {
    /// The number of each connection, the oldest first, and its channel.
    open: Vec<(usize, usize)>,
    pub requests: usize,
    pub past_limit: usize,
    /// These channels are not found, and those send nothing.
    pub dead: BTreeSet<usize>,
    pub stalled: BTreeSet<usize>,
    /// These are not part of the account, and are refused as a full server refuses.
    pub unpaid: BTreeSet<usize>,
    /// These have catch-up.
    pub archived: BTreeSet<usize>,
    /// Its guide.
    pub xmltv: String,
}

pub struct Provider {
    pub address: SocketAddr,
    books: Arc<Mutex<Books>>,
}

/// What it does with a connection past its limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Manner {
    /// It refuses, and its API names the limit.
    Tells,
    /// It refuses, and its API names one more than the limit.
    Lies,
    Refuses,
    CutsOff,
}

struct Server {
    channels: usize,
    limit: usize,
    manner: Manner,
    /// Each piece with its time.
    video: Vec<(Duration, Vec<u8>)>,
    began: (Instant, u64),
    books: Arc<Mutex<Books>>,
}

/// A player of a live stream, which stops when it is dropped.
pub struct Viewer {
    stream: TcpStream,
    reading: std::thread::JoinHandle<()>,
}

impl Viewer {
    /// Returns once video has come from a path of a node, or else the answer.
    pub fn of(node: &Node, path: &str) -> Result<Self, String> {
        let mut stream = TcpStream::connect(node.http.trim_start_matches("http://")).unwrap();
        write!(stream, "GET {path} HTTP/1.0\r\nHost: localhost\r\n\r\n").unwrap();
        let mut first = Vec::new();
        (&stream).take(2000).read_to_end(&mut first).unwrap();
        if first.len() < 2000 {
            return Err(String::from_utf8_lossy(&first).into());
        }
        let mut rest = stream.try_clone().unwrap();
        Ok(Self { stream, reading: spawn(move || drop(io::copy(&mut rest, &mut io::sink()))) })
    }

    pub fn has_ended(&self) -> bool {
        self.reading.is_finished()
    }
}

impl Drop for Viewer {
    fn drop(&mut self) {
        let _ = self.stream.shutdown(Shutdown::Both);
    }
}

pub fn watch(node: &Node, channel: &str) -> Result<Viewer, String> {
    Viewer::of(node, &format!("/channels/{channel}/mpegts"))
}

impl Provider {
    /// Every channel has the same small video, which runs in real time from now on.
    pub fn start(channels: usize, limit: usize, manner: Manner) -> Self {
        Self::playing(&feed::long(600), channels, limit, manner)
    }

    pub fn playing(video: &Path, channels: usize, limit: usize, manner: Manner) -> Self {
        let (video, books) = (Sender::sized(video, 188).datagrams, Arc::<Mutex<Books>>::default());
        let join = |all: &[(Duration, Vec<u8>)]| {
            (all[0].0, all.iter().flat_map(|it| it.1.clone()).collect())
        };
        let video = video.chunk_by(|one, other| one.0 == other.0).map(join).collect();
        let own = Server {
            channels,
            limit,
            manner,
            video,
            began: (Instant::now(), now_s()),
            books: books.clone(),
        };
        Self {
            address: server::serve(move |path, head, stream| own.answer(path, head, stream)),
            books,
        }
    }

    pub fn books(&self) -> MutexGuard<'_, Books> {
        self.books.lock().unwrap()
    }

    pub fn url(&self, channel: usize) -> String {
        format!("http://{}/live/me/word/{channel}.ts", self.address)
    }

    pub fn account(&self, script: &str) -> String {
        format!("http://{}/{script}?username=me&password=word", self.address)
    }

    /// The channel of each connection, in order.
    pub fn tuned(&self) -> Vec<usize> {
        let mut all = Vec::from_iter(self.books().open.iter().map(|(_, channel)| *channel));
        all.sort_unstable();
        all
    }
}

impl Server {
    fn books(&self) -> MutexGuard<'_, Books> {
        self.books.lock().unwrap()
    }

    fn api(&self, head: &str) -> Value {
        let stream = |it: usize| {
            let archive = u8::from(self.books().archived.contains(&it));
            json!({ "name": format!("TV{it}"), "stream_id": it, "epg_channel_id": format!("tv{it}"), "category_id": (it % 2).to_string(), "tv_archive": archive })
        };
        if head.contains("action=get_live_streams") {
            (1..=self.channels).map(stream).collect()
        } else if head.contains("action=get_live_categories") {
            json!([{ "category_id": "0", "category_name": "Even" }, { "category_id": "1", "category_name": "Odd" }])
        } else {
            let limit = self.limit + usize::from(self.manner == Manner::Lies);
            json!({ "user_info": { "max_connections": limit.to_string(), "exp_date": "4000000000" }, "server_info": { "timezone": ZONE } })
        }
    }

    fn answer(&self, path: &str, head: &str, stream: &mut TcpStream) -> io::Result<()> {
        let (host, tells) =
            (stream.local_addr()?, matches!(self.manner, Manner::Tells | Manner::Lies));
        let list = |url: &dyn Fn(usize) -> String| {
            String::from_iter(
                (1..=self.channels)
                    .map(|it| format!("#EXTINF:-1,TV{it}\nhttp://{host}/{}\n", url(it))),
            )
        };
        let number =
            |text: &str| text.trim_start_matches('v').trim_end_matches(".ts").parse().unwrap();
        let text = match Vec::from_iter(path.split('/').skip(1))[..] {
            ["get.php"] => list(&|it| format!("live/me/word/{it}.ts")),
            ["player_api.php"] if tells => self.api(head).to_string(),
            ["xmltv.php"] if !self.books().xmltv.is_empty() => self.books().xmltv.clone(),
            ["discover.json"] => json!({ "TunerCount": self.limit }).to_string(),
            ["lineup.json"] => {
                let entry = |it| json!({ "GuideNumber": format!("{it}.1"), "GuideName": format!("TV{it}"), "URL": format!("http://{host}/auto/v{it}") });
                Value::from_iter((1..=self.channels).map(entry)).to_string()
            }
            ["playlist", "channels.m3u"] => list(&|it| format!("stream/channelid/{it}?ticket=spent")),
            ["api", "status", "inputs"] => json!({ "entries": Value::from_iter((0..self.limit).map(|it| json!({ "input": format!("DVB-T #{it}") }))) }).to_string(),
            ["stream", "channelid", _] if head.contains("ticket=") => return server::reply(stream, "403 Spent", &[]),
            ["live", "me", "word", file] | ["auto", file] | ["stream", "channelid", file] if !self.books().dead.contains(&number(file)) => {
                return self.connect(stream, number(file), None);
            }
            ["timeshift", "me", "word", minutes, start, file] if self.books().archived.contains(&number(file)) => {
                let start = jiff::civil::DateTime::strptime("%Y-%m-%d:%H-%M", start).unwrap().in_tz(ZONE).unwrap();
                let from_s = start.timestamp().as_second() as u64 + PAST.as_secs() + DELAY_S - self.began.1;
                let span = [from_s, from_s + 60 * minutes.parse::<u64>().unwrap()].map(Duration::from_secs);
                return self.connect(stream, number(file), Some(span[0]..span[1]));
            }
            _ => return server::reply(stream, "404 Not Found", &[]),
        };
        server::reply(stream, "200 OK", text.as_bytes())
    }

    fn connect(
        &self,
        stream: &mut TcpStream,
        channel: usize,
        past: Option<Range<Duration>>,
    ) -> io::Result<()> {
        let mut books = self.books();
        books.requests += 1;
        if books.unpaid.contains(&channel) {
            return server::reply(stream, "403 Forbidden", &[]);
        }
        if books.open.len() >= self.limit {
            books.past_limit += 1;
            if self.manner != Manner::CutsOff {
                return server::reply(stream, "403 Full", &[]);
            }
            books.open.remove(0);
        }
        let own = (books.requests, channel);
        books.open.push(own);
        drop(books);
        // A server notices at once that a client has closed.
        let (mut watched, shared) = (stream.try_clone()?, self.books.clone());
        spawn(move || {
            let _ = io::copy(&mut watched, &mut io::sink());
            shared.lock().unwrap().open.retain(|it| *it != own);
        });
        let _ = self.send(stream, own, past);
        self.books().open.retain(|it| *it != own);
        stream.shutdown(Shutdown::Both)
    }

    fn send(
        &self,
        stream: &mut TcpStream,
        own: (usize, usize),
        past: Option<Range<Duration>>,
    ) -> io::Result<()> {
        server::reply(stream, "200 OK", &[])?;
        let now = || PAST + self.began.0.elapsed();
        let span = past.clone().map_or(now()..Duration::MAX, |it| it.start..it.end.min(now()));
        for (due, bytes) in self.video.iter().filter(|(due, _)| span.contains(due)) {
            sleep(due.saturating_sub(now()));
            let books = self.books();
            if !books.open.contains(&own) || books.dead.contains(&own.1) && past.is_none() {
                break;
            } else if !books.stalled.contains(&own.1) {
                drop(books);
                stream.write_all(bytes)?;
            }
        }
        Ok(())
    }
}
