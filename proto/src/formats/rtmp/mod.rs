//! The receiving end of RTMP: a server that an encoder publishes to, or a client that plays.
//!
//! Written by hand. `rml_rtmp` is no longer kept, and bounds neither the streams nor the bytes of
//! unfinished messages. `scuffle-rtmp` cannot play, and `rtmp-rs` brings a server of its own.

mod amf;
mod chunks;
#[cfg(test)]
mod tests;

use amf::Value;

use crate::{
    basics::text::one_line,
    media::remux::{Fields, Tag, Tags},
};

const VERSION: u8 = 3;
const HANDSHAKE_BYTES: usize = 1536;
/// What unfinished messages may take before and after a stream is let in.
const STRANGER_BYTES: usize = 64 << 10;
const MEDIA_BYTES: usize = 32 << 20;
const WINDOW_BYTES: u32 = 2_500_000;

const ACKNOWLEDGEMENT: u8 = 3;
const USER_CONTROL: u8 = 4;
const WINDOW: u8 = 5;
const BANDWIDTH: u8 = 6;
const COMMAND_AMF3: u8 = 17;
const COMMAND: u8 = 20;
const AGGREGATE: u8 = 22;
/// The one stream of a connection.
const STREAM: u32 = 1;

/// Why a connection is of no use.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    #[error("the other end does not speak plain RTMP; check the address and the port")]
    NotRtmp,
    #[error("the other end sends more at once than any stream needs")]
    TooMuch,
    #[error("the other end wants to play, and this port only takes streams in")]
    Playing,
    #[error("the server answers {0}; check the URL")]
    Refused(String),
}

#[derive(Debug, PartialEq, Eq)]
pub enum Event {
    /// An encoder has a stream, with this key. Call [`Session::accept`] or [`Session::refuse`].
    Offer(String),
    Tag(Tag),
    /// The stream is over.
    End,
}

/// What a client asks for.
pub struct Wish {
    /// The server's URL, up to the application.
    pub url: String,
    pub application: String,
    pub stream: String,
}

pub struct Session {
    /// A server has none.
    wish: Option<Wish>,
    /// How many of the handshake's two parts have come.
    greetings: u8,
    unread: Vec<u8>,
    reader: chunks::Reader,
    out: Vec<u8>,
    /// The application that an encoder connected to.
    application: String,
    /// The bytes that have come, those of them that were confirmed, and how many may lie between.
    received: u64,
    confirmed: u64,
    window: u64,
}

impl Wish {
    /// Splits a URL's path as ffmpeg does: the application has two folders if there are that many.
    pub fn of(url: &url::Url) -> Self {
        let path =
            url[url::Position::BeforePath..url::Position::AfterQuery].trim_start_matches('/');
        let names = path.split(['?', ':']).next().unwrap_or_default();
        let end = names.match_indices('/').take(2).last().map_or(path.len(), |(at, _)| at);
        let (application, stream) = (&path[..end], path.get(end + 1..).unwrap_or_default());
        let stream = match stream.strip_suffix(".flv") {
            None if stream.ends_with(".mp4") && !stream.contains(':') => format!("mp4:{stream}"),
            bare => bare.unwrap_or(stream).into(),
        };
        let place = &url[url::Position::BeforeHost..url::Position::AfterPort];
        Self {
            url: format!("{}://{place}/{application}", url.scheme()),
            application: application.into(),
            stream,
        }
    }
}

impl Session {
    pub fn server() -> Self {
        let (unread, out, reader) = (Vec::new(), Vec::new(), chunks::Reader::new(STRANGER_BYTES));
        let window = WINDOW_BYTES.into();
        Self {
            wish: None,
            greetings: 0,
            unread,
            reader,
            out,
            application: String::new(),
            received: 0,
            confirmed: 0,
            window,
        }
    }

    pub fn client(wish: Wish) -> Self {
        let mut session =
            Self { wish: Some(wish), reader: chunks::Reader::new(MEDIA_BYTES), ..Self::server() };
        session.greet();
        session
    }

    /// What is to be sent.
    pub fn take_output(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.out)
    }

    /// Takes what has come. After an offer, the rest waits for the next call.
    pub fn push(&mut self, bytes: &[u8]) -> Result<Vec<Event>, Fault> {
        self.received += bytes.len() as u64;
        let mut unread = std::mem::take(&mut self.unread);
        let mut rest = if unread.is_empty() {
            bytes
        } else {
            unread.extend_from_slice(bytes);
            &unread
        };
        let mut events = Vec::new();
        while self.shake(&mut rest)?
            && !matches!(events.last(), Some(Event::Offer(_)))
            && let Some(message) = self.reader.next(&mut rest)?
        {
            self.handle(message, &mut events)?;
        }
        self.unread = rest.to_vec();
        if self.greetings == 2 && self.received - self.confirmed >= self.window / 2 {
            self.confirmed = self.received;
            chunks::write(
                &mut self.out,
                (ACKNOWLEDGEMENT, 0),
                &(self.received as u32).to_be_bytes(),
            );
        }
        Ok(events)
    }

    pub fn accept(&mut self) {
        self.reader.room = MEDIA_BYTES;
        chunks::write(&mut self.out, (USER_CONTROL, 0), &[0, 0, 0, 0, 0, STREAM as u8]);
        self.status("status", "NetStream.Publish.Start", "Recording.");
    }

    pub fn refuse(&mut self, why: &str) {
        self.status("error", "NetStream.Publish.BadName", why);
    }

    /// A version of 0 asks for the plain handshake, which has no digests.
    fn greet(&mut self) {
        self.out.push(VERSION);
        self.out.extend((0..HANDSHAKE_BYTES).map(|at| if at < 8 { 0 } else { at as u8 }));
    }

    /// Returns whether the handshake is done.
    fn shake(&mut self, rest: &mut &[u8]) -> Result<bool, Fault> {
        if self.greetings == 0 {
            if rest.first().is_some_and(|it| *it != VERSION) {
                return Err(Fault::NotRtmp);
            }
            let Some(theirs) = rest.split_off(..=HANDSHAKE_BYTES) else { return Ok(false) };
            if self.wish.is_none() {
                self.greet();
            }
            self.out.extend(&theirs[1..]);
            self.greetings = 1;
        }
        if self.greetings == 1 && rest.split_off(..HANDSHAKE_BYTES).is_some() {
            self.greetings = 2;
            if let Some(wish) = &self.wish {
                let about = [
                    ("app", &*wish.application),
                    ("tcUrl", &*wish.url),
                    ("flashVer", "LNX 9,0,124,2"),
                ];
                let mut about: Vec<_> = about.map(|(name, text)| (name.into(), text.into())).into();
                about.extend(
                    [("audioCodecs", 4071.0), ("videoCodecs", 252.0)]
                        .map(|(name, all)| (name.into(), Value::Number(all))),
                );
                self.command(0, &["connect".into(), Value::Number(1.0), Value::Object(about)]);
            }
        }
        Ok(self.greetings == 2)
    }

    fn handle(&mut self, message: Tag, events: &mut Vec<Event>) -> Result<(), Fault> {
        match (message.kind, &message.body[..]) {
            (8 | 9, _) => events.push(Event::Tag(message)),
            (AGGREGATE, body) => {
                let tags = Tags::default().push(body).unwrap_or_default();
                let shift = tags.first().map_or(0, |it| message.time_ms.wrapping_sub(it.time_ms));
                events.extend(
                    tags.into_iter().map(|it| {
                        Event::Tag(Tag { time_ms: it.time_ms.wrapping_add(shift), ..it })
                    }),
                );
            }
            (WINDOW, body) => self.window = Fields(body).number(4).unwrap_or(self.window).max(4096),
            (USER_CONTROL, &[0, 6, a, b, c, d]) => {
                chunks::write(&mut self.out, (USER_CONTROL, 0), &[0, 7, a, b, c, d])
            }
            (COMMAND, body) | (COMMAND_AMF3, [_, body @ ..]) => {
                let mut values = amf::read(body);
                values.resize(4, Value::Null);
                let event = if self.wish.is_some() {
                    self.hear_server(&values)
                } else {
                    self.hear_encoder(&values)
                };
                events.extend(event?);
            }
            _ => {}
        }
        Ok(())
    }

    fn hear_encoder(&mut self, values: &[Value]) -> Result<Option<Event>, Fault> {
        let result =
            |about: Value, value: Value| ["_result".into(), values[1].clone(), about, value];
        match values[0].text() {
            "connect" => {
                self.application = values[2].field("app").into();
                let window = WINDOW_BYTES.to_be_bytes();
                chunks::write(&mut self.out, (WINDOW, 0), &window);
                chunks::write(&mut self.out, (BANDWIDTH, 0), &[&window[..], &[2]].concat());
                let about = Value::object([
                    ("fmsVer", "FMS/3,0,1,123".into()),
                    ("capabilities", Value::Number(31.0)),
                ]);
                let status = [
                    ("level", "status"),
                    ("code", "NetConnection.Connect.Success"),
                    ("description", "Connected."),
                ];
                self.command(
                    0,
                    &result(about, Value::object(status.map(|(name, text)| (name, text.into())))),
                );
            }
            "createStream" => self.command(0, &result(Value::Null, Value::Number(STREAM.into()))),
            "releaseStream" | "FCPublish" if values[1] != Value::Number(0.0) => {
                self.command(0, &result(Value::Null, Value::Null))
            }
            "publish" => {
                // With the whole URL as its server, an encoder has the key at the end of the application.
                let path =
                    Some(values[3].text()).filter(|it| !it.is_empty()).unwrap_or(&self.application);
                let key = path
                    .split('?')
                    .next()
                    .and_then(|it| it.trim().trim_end_matches('/').rsplit('/').next());
                return Ok(Some(Event::Offer(key.unwrap_or_default().into())));
            }
            "play" => return Err(Fault::Playing),
            "deleteStream" | "closeStream" => return Ok(Some(Event::End)),
            _ => {}
        }
        Ok(None)
    }

    fn hear_server(&mut self, values: &[Value]) -> Result<Option<Event>, Fault> {
        let code = values[3].field("code");
        match (values[0].text(), &values[1], &values[3]) {
            (name, _, status) if name == "_error" || status.field("level") == "error" => {
                return Err(Fault::Refused(one_line(
                    if code.is_empty() { "with an error" } else { code },
                    60,
                )));
            }
            ("_result", Value::Number(1.0), _) => {
                self.command(0, &["createStream".into(), Value::Number(2.0), Value::Null])
            }
            ("_result", Value::Number(2.0), Value::Number(id)) => {
                let name = self.wish.as_ref().map_or("", |it| &it.stream).into();
                // Live if there is such a stream, or else a recording. Some servers wait for a buffer's length.
                self.command(
                    *id as u32,
                    &["play".into(), Value::Number(0.0), Value::Null, name, Value::Number(-2000.0)],
                );
                let buffer =
                    [&[0, 3][..], &(*id as u32).to_be_bytes(), &3000_u32.to_be_bytes()].concat();
                chunks::write(&mut self.out, (USER_CONTROL, 0), &buffer);
            }
            _ if ["Stop", "Complete", "UnpublishNotify"]
                .iter()
                .any(|it| code.strip_prefix("NetStream.Play.") == Some(it)) =>
            {
                return Ok(Some(Event::End));
            }
            _ => {}
        }
        Ok(None)
    }

    fn status(&mut self, level: &str, code: &str, description: &str) {
        let status = Value::object([
            ("level", level.into()),
            ("code", code.into()),
            ("description", description.into()),
        ]);
        self.command(STREAM, &["onStatus".into(), Value::Number(0.0), Value::Null, status]);
    }

    fn command(&mut self, stream: u32, values: &[Value]) {
        let mut body = Vec::new();
        values.iter().for_each(|value| value.write(&mut body));
        chunks::write(&mut self.out, (COMMAND, stream), &body);
    }
}
