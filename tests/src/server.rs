//! A small HTTP server on loopback, whose answers a test writes byte by byte.

use std::{
    io::{self, BufRead, BufReader, Write},
    net::{SocketAddr, TcpListener, TcpStream},
    path::{Path, PathBuf},
    sync::Arc,
};

use crate::cluster::free_address;

/// Serves until the process ends. `answer` gets the path, and the request's head in lower case.
pub fn serve(
    answer: impl Fn(&str, &str, &mut TcpStream) -> io::Result<()> + Send + Sync + 'static,
) -> SocketAddr {
    serve_at(free_address(), answer)
}

/// The same at an address of a test's own network namespace.
pub fn serve_at(
    address: SocketAddr,
    answer: impl Fn(&str, &str, &mut TcpStream) -> io::Result<()> + Send + Sync + 'static,
) -> SocketAddr {
    let (listener, answer) = (TcpListener::bind(address).unwrap(), Arc::new(answer));
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let answer = answer.clone();
            std::thread::spawn(move || {
                // A byte at a time, which leaves a request's body to the answer.
                let lines = BufReader::with_capacity(1, &stream).lines().map_while(Result::ok);
                let head: Vec<String> = lines.take_while(|line| !line.is_empty()).collect();
                let path = head.first().and_then(|line| line.split([' ', '?']).nth(1));
                answer(path.unwrap_or("/"), &head.join("\n").to_lowercase(), &mut stream)
            });
        }
    });
    address
}

/// `head` is the status, and any headers on further lines.
pub fn reply(stream: &mut TcpStream, head: &str, body: &[u8]) -> io::Result<()> {
    write!(stream, "HTTP/1.1 {}\r\nConnection: close\r\n\r\n", head.replace('\n', "\r\n"))?;
    stream.write_all(body)
}

pub fn reply_with_file(stream: &mut TcpStream, path: &Path) -> io::Result<()> {
    match std::fs::read(path) {
        Ok(body) => reply(stream, &format!("200 OK\nContent-Length: {}", body.len()), &body),
        Err(_) => reply(stream, "404 Not Found", &[]),
    }
}

/// Serves a folder's files. `/moved` redirects to `target`.
pub fn serve_folder(folder: PathBuf, target: &'static str) -> SocketAddr {
    serve(move |path, _, stream| match path {
        "/moved" => reply(stream, &format!("302 Found\nLocation: {target}"), &[]),
        _ => reply_with_file(stream, &folder.join(&path[1..])),
    })
}

/// A receiver of webhooks.
pub struct Inbox {
    pub url: String,
    posts: std::sync::Arc<std::sync::Mutex<Vec<serde_json::Value>>>,
}

impl Inbox {
    pub fn open() -> Self {
        let posts = std::sync::Arc::<std::sync::Mutex<Vec<_>>>::default();
        let taken = posts.clone();
        let address = serve(move |_, head, stream| {
            let length = head.lines().find_map(|it| it.strip_prefix("content-length:")).unwrap();
            let mut body = vec![0; length.trim().parse().unwrap()];
            io::Read::read_exact(stream, &mut body)?;
            taken.lock().unwrap().push(serde_json::from_slice(&body)?);
            reply(stream, "204 No Content", &[])
        });
        Self { url: format!("http://{address}/"), posts }
    }

    /// The posts of one event so far.
    pub fn of(&self, event: &str) -> Vec<serde_json::Value> {
        self.posts.lock().unwrap().iter().filter(|it| it["event"] == event).cloned().collect()
    }
}
