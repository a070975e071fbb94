//! An IPTV account on loopback: live streams, a limit on its connections, and Xtream's API.

use std::{
    collections::BTreeSet,
    fs,
    io::{self, Write},
    net::{SocketAddr, TcpStream},
    sync::{Arc, Mutex, MutexGuard},
    thread::sleep,
    time::{Duration, Instant},
};

use crate::{feed, server};

const SECONDS: usize = 300;
const STEPS_A_SECOND: usize = 10;

#[derive(Default)]
pub struct Books {
    /// The number of each connection, the oldest first, and its channel.
    open: Vec<(usize, usize)>,
    pub requests: usize,
    pub past_limit: usize,
    /// These channels are not found, and those send nothing.
    pub dead: BTreeSet<usize>,
    pub stalled: BTreeSet<usize>,
}

pub struct Provider {
    address: SocketAddr,
    books: Arc<Mutex<Books>>,
}

/// What it does with a connection past its limit.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Manner {
    /// It refuses, and its API names the limit.
    Tells,
    Refuses,
    CutsOff,
}

impl Provider {
    /// Every channel has the same video, which runs in real time from now on.
    pub fn start(channels: usize, limit: usize, manner: Manner) -> Self {
        let (video, books) =
            (fs::read(feed::long(SECONDS as u32)).unwrap(), Arc::<Mutex<Books>>::default());
        let (shared, began) = (books.clone(), Instant::now());
        let address = server::serve(move |path, _, stream| {
            let entry = |it| format!("#EXTINF:-1,TV{it}\n/live/me/word/{it}.ts\n");
            let number = path
                .strip_prefix("/live/me/word/")
                .and_then(|it| it.strip_suffix(".ts")?.parse().ok());
            match (path, number.filter(|it| !shared.lock().unwrap().dead.contains(it))) {
                ("/get.php", _) => {
                    let host = format!("\nhttp://{}/live", stream.local_addr()?);
                    let list =
                        String::from_iter((1..=channels).map(entry)).replace("\n/live", &host);
                    server::reply(stream, "200 OK", list.as_bytes())
                }
                ("/player_api.php", _) if manner == Manner::Tells => {
                    let answer = format!(r#"{{"user_info":{{"max_connections":"{limit}"}}}}"#);
                    server::reply(stream, "200 OK", answer.as_bytes())
                }
                (_, Some(channel)) => {
                    let mut books = shared.lock().unwrap();
                    books.requests += 1;
                    if books.open.len() >= limit {
                        books.past_limit += 1;
                        if manner != Manner::CutsOff {
                            return server::reply(stream, "403 Full", &[]);
                        }
                        books.open.remove(0);
                    }
                    let own = (books.requests, channel);
                    books.open.push(own);
                    drop(books);
                    let _ = send(stream, &video, began, &shared, own);
                    shared.lock().unwrap().open.retain(|it| *it != own);
                    Ok(())
                }
                _ => server::reply(stream, "404 Not Found", &[]),
            }
        });
        Self { address, books }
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

fn send(
    stream: &mut TcpStream,
    video: &[u8],
    began: Instant,
    books: &Mutex<Books>,
    own: (usize, usize),
) -> io::Result<()> {
    server::reply(stream, "200 OK", &[])?;
    let (steps, step) = (SECONDS * STEPS_A_SECOND, Duration::from_secs(1) / STEPS_A_SECOND as u32);
    let at = |number: usize| video.len() / 188 * number / steps * 188;
    for number in began.elapsed().div_duration_f64(step) as usize..steps {
        sleep((step * number as u32).saturating_sub(began.elapsed()));
        let books = books.lock().unwrap();
        if !books.open.contains(&own) || books.dead.contains(&own.1) {
            break;
        } else if !books.stalled.contains(&own.1) {
            drop(books);
            stream.write_all(&video[at(number)..at(number + 1)])?;
        }
    }
    Ok(())
}
