//! A bucket: a small S3 server on loopback that can fail, or the real one that `TESTED_S3` names.

use std::{
    collections::BTreeMap,
    io::{self, Read},
    net::{SocketAddr, TcpStream},
    sync::{Arc, Mutex, MutexGuard},
};

use crate::{
    cluster::{Node, free_address},
    server::{reply, serve_at},
};

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Manner {
    #[default]
    Well,
    /// It closes each connection at once.
    Down,
    /// Answers all with this status, as for a wrong key.
    Refusing(u16),
    /// Takes writes, and changes a byte of each.
    Spoiling,
    /// Gives half of what is read.
    Short,
    /// Answers nothing until its manner changes.
    Hanging,
}

#[derive(Default)]
pub struct Books {
    pub manner: Manner,
    pub objects: BTreeMap<String, Vec<u8>>,
    parts: BTreeMap<(String, u32), Vec<u8>>,
    /// Without those for parts, and for lists.
    pub requests: usize,
    pub read_bytes: usize,
}

pub struct S3 {
    books: Arc<Mutex<Books>>,
    environment: Vec<(String, String)>,
    pub prefix: String,
}

fn between<'a>(text: &'a str, from: &str, to: &[char]) -> Option<&'a str> {
    text.split_once(from)?.1.split(to).next()
}

fn send(stream: &mut TcpStream, status: &str, body: &[u8]) -> io::Result<()> {
    let usual = "ETag: \"1\"\nLast-Modified: Fri, 01 Jan 2027 00:00:00 GMT";
    reply(stream, &format!("{status}\n{usual}\nContent-Length: {}", body.len()), body)
}

fn answer(books: &Mutex<Books>, path: &str, head: &str, stream: &mut TcpStream) -> io::Result<()> {
    let mut body =
        vec![0; between(head, "\ncontent-length: ", &['\n']).map_or(0, |it| it.parse().unwrap())];
    stream.read_exact(&mut body)?;
    while books.lock().unwrap().manner == Manner::Hanging {
        std::thread::sleep(std::time::Duration::from_millis(50));
    }
    let (mut books, line) = (books.lock().unwrap(), head.lines().next().unwrap_or(""));
    let (key, method) =
        (path.strip_prefix("/video/").unwrap_or("").to_owned(), line.split(' ').next().unwrap());
    let (manner, part) = (books.manner, between(line, "partnumber=", &['&', ' ']));
    books.requests += usize::from(part.is_none() && !line.contains("list-type"));
    if let Some(byte) = body.get_mut(1000).filter(|_| manner == Manner::Spoiling && method == "put")
    {
        *byte ^= 1;
    }
    let (status, text) = match (manner, method) {
        (Manner::Down, _) => return Ok(()),
        (Manner::Refusing(status), _) => {
            (format!("{status} No"), "<Error><Code>No</Code></Error>".into())
        }
        (_, "put") => {
            match part {
                Some(number) => books.parts.insert((key, number.parse().unwrap()), body),
                None => books.objects.insert(key, body),
            };
            ("200 OK".into(), String::new())
        }
        (_, "post") if line.contains("?delete") => {
            let key = between(str::from_utf8(&body).unwrap(), "<Key>", &['<']).unwrap();
            books.objects.remove(key);
            (
                "200 OK".into(),
                format!("<DeleteResult><Deleted><Key>{key}</Key></Deleted></DeleteResult>"),
            )
        }
        (_, "post") if line.contains("?uploads") => {
            ("200 OK".into(), "<R><UploadId>1</UploadId></R>".into())
        }
        (_, "post" | "delete") => {
            let parts =
                Vec::from_iter(books.parts.extract_if(.., |it, _| it.0 == key).map(|it| it.1));
            books.objects.extend((method == "post").then(|| (key, parts.concat())));
            ("200 OK".into(), "<R><ETag>1</ETag></R>".into())
        }
        _ if line.contains("list-type") => {
            let prefix = between(line, "prefix=", &['&', ' ']).unwrap_or("").replace("%2f", "/");
            let row = |(key, bytes): (&String, &Vec<u8>)| {
                format!(
                    "<Contents><Key>{key}</Key><Size>{}</Size><LastModified>2027-01-01T00:00:00Z</LastModified></Contents>",
                    bytes.len()
                )
            };
            let rows = String::from_iter(
                books.objects.iter().filter(|it| it.0.to_lowercase().starts_with(&prefix)).map(row),
            );
            ("200 OK".into(), format!("<ListBucketResult>{rows}</ListBucketResult>"))
        }
        _ => {
            let Some(all) = books.objects.get(&key) else {
                return send(stream, "404 Not Found", b"");
            };
            let range = between(head, "\nrange: bytes=", &['\n']).and_then(|it| it.split_once('-'));
            let (start, last) =
                range.map_or((0, usize::MAX), |(a, b)| (a.parse().unwrap(), b.parse().unwrap()));
            let last = last.min(all.len() - 1);
            let status = range.map_or("200 OK".into(), |_| {
                format!("206 Partial\nContent-Range: bytes {start}-{last}/{}", all.len())
            });
            let bytes = all.get(start..=last).unwrap_or_default().to_vec();
            books.read_bytes += bytes.len();
            drop(books);
            return send(
                stream,
                &status,
                &bytes[..bytes.len() >> usize::from(manner == Manner::Short)],
            );
        }
    };
    drop(books);
    send(stream, &status, text.as_bytes())
}

impl S3 {
    pub fn mock() -> Self {
        Self::mock_at(free_address())
    }

    pub fn mock_at(address: SocketAddr) -> Self {
        let books = Arc::<Mutex<Books>>::default();
        let served = books.clone();
        serve_at(address, move |path, head, stream| answer(&served, path, head, stream));
        Self::at(format!("http://{address}"), ["key", "secret"].map(String::from), books)
    }

    /// `TESTED_S3` has a URL, a key and its secret. That server has a bucket `video`.
    pub fn any() -> Self {
        let Ok(words) = std::env::var("TESTED_S3") else { return Self::mock() };
        let [url, key, secret] =
            Vec::from_iter(words.split(' ').map(String::from)).try_into().unwrap();
        Self::at(url, [key, secret], Arc::default())
    }

    fn at(url: String, [key, secret]: [String; 2], books: Arc<Mutex<Books>>) -> Self {
        let names =
            ["AWS_ENDPOINT_URL", "AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"].map(String::from);
        Self {
            books,
            environment: names.into_iter().zip([url, key, secret]).collect(),
            prefix: format!("tv{}", rand::random::<u32>()),
        }
    }

    pub fn books(&self) -> MutexGuard<'_, Books> {
        self.books.lock().unwrap_or_else(|it| it.into_inner())
    }

    pub fn environment(&self) -> Vec<(String, String)> {
        self.environment.clone()
    }

    /// A started node that moves video here.
    pub fn node(&self, options: &str) -> Node {
        let mut node = Node::new(&format!("--s3 s3://video/{} {options}", self.prefix));
        node.environment = self.environment();
        node.start();
        node
    }

    /// The names of the objects below the prefix, as the server lists them.
    pub fn names(&self) -> Vec<String> {
        let [url, key, secret] = [0, 1, 2].map(|at| &self.environment[at].1);
        let signing = format!(
            "--aws-sigv4 aws:amz:us-east-1:s3 -u {key}:{secret} -H x-amz-content-sha256:UNSIGNED-PAYLOAD"
        );
        let list = crate::Outcome::of(&mut crate::command(
            "curl",
            &format!("-fsS {signing} {url}/video?list-type=2&prefix={}", self.prefix),
        ));
        list.ok()
            .stdout
            .split("<Key>")
            .skip(1)
            .map(|it| it.split('<').next().unwrap().into())
            .collect()
    }
}
