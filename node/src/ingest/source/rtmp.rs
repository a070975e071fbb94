//! One RTMP connection, from an encoder or to a server, and the pulling of a stream over it.

use std::time::Duration;

use hindcast_proto::formats::rtmp::{Event, Session, Wish};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    time::{Instant, timeout, timeout_at},
};

use super::{Ending, Input, Location, Outcome, Progress, READ_BYTES, packager::Packager, tunnel};
use crate::base::{dial::Stream, tasks::nap};

/// A connection that brings no frame for this long is given up.
const STALL: Duration = Duration::from_secs(15);
const WRITE_DEADLINE: Duration = Duration::from_secs(1);
/// Waking for each frame costs more than all else that a feed does, so frames are read this often.
const POLL: Duration = Duration::from_millis(50);

pub(super) struct Connection {
    stream: Stream,
    pub session: Session,
    buffer: Vec<u8>,
    /// When the last frame came, or else when it was made.
    pub fed_at: Instant,
    is_drained: bool,
}

impl Connection {
    pub(super) fn new(stream: Stream, session: Session) -> Self {
        Self { stream, session, buffer: Vec::new(), fed_at: Instant::now(), is_drained: false }
    }

    /// Sends what is due. An end that has closed or does not read may still have frames on their way.
    pub(super) async fn flush(&mut self) {
        let output = self.session.take_output();
        let write = async { self.stream.write_all(&output).await.and(self.stream.flush().await) };
        if !output.is_empty() {
            let _ = timeout(WRITE_DEADLINE, write).await;
        }
    }

    /// Waits for bytes. Nothing is lost if this is dropped.
    pub(super) async fn hear(&mut self) -> Result<Vec<Event>, String> {
        if self.is_drained {
            nap(POLL).await;
        }
        self.buffer.clear();
        self.buffer.reserve(READ_BYTES);
        let read = timeout_at(self.fed_at + STALL, self.stream.read_buf(&mut self.buffer)).await;
        if !matches!(
            read.map_err(|_| "no video comes over the connection; check the sender")?,
            Ok(1..)
        ) {
            return Ok(vec![Event::End]);
        }
        let events = self.session.push(&self.buffer).map_err(|fault| fault.to_string())?;
        let has_frames = events.iter().any(|it| matches!(it, Event::Tag(_)));
        self.is_drained = has_frames && self.buffer.len() < READ_BYTES / 2;
        self.fed_at = if has_frames { Instant::now() } else { self.fed_at };
        Ok(events)
    }

    /// Records what was heard. Returns whether the stream goes on.
    pub(super) async fn record(
        &mut self,
        events: Vec<Event>,
        packager: &mut Packager,
        input: &Input,
    ) -> bool {
        self.flush().await;
        let (started_at, is_over) = (Instant::now(), events.contains(&Event::End));
        for event in events {
            if let Event::Tag(tag) = event {
                packager.take_tag(&tag).await;
            }
        }
        packager.pass_on(input).await;
        // A feed that is held back here is not silent.
        self.fed_at += started_at.elapsed();
        !is_over
    }
}

pub(super) async fn read(location: &Location, progress: &mut Progress, input: &Input) -> Outcome {
    let url = location.url();
    // Adobe's and Limelight's ways of asking for a password are known to ffmpeg alone.
    if !url.username().is_empty() {
        return progress.foreign.read(location, input).await;
    }
    let mut connection =
        Connection::new(tunnel::connect(location).await?, Session::client(Wish::of(url)));
    let (mut packager, mut has_played) = (Packager::default(), false);
    connection.flush().await;
    let played = async {
        loop {
            let events = connection.hear().await?;
            has_played |= events.iter().any(|it| matches!(it, Event::Tag(_)));
            if !connection.record(events, &mut packager, input).await {
                return Ok::<_, String>(());
            }
        }
    };
    let played = played.await.map_err(|why| location.redact(&why));
    packager.finish(input).await;
    played?;
    has_played
        .then_some(Ending::Interrupted)
        .ok_or("the server hangs up; check the URL, and that the stream is on".into())
}
