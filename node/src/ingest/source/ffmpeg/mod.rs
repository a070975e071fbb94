//! ffmpeg as a child process that brings other containers into MPEG-TS.

mod foreign;
mod piped;
mod plan;
mod sound;

use std::{
    ffi::{OsStr, OsString},
    path::Path,
    sync::Arc,
    time::Duration,
};

use bytes::{Bytes, BytesMut};
pub(crate) use foreign::UNCONFINED;
pub(super) use foreign::{Foreign, SCHEMES};
use futures::StreamExt;
use parking_lot::Mutex;
pub(super) use piped::pipe;
pub(crate) use plan::{NEW_PICTURE, probe, tracks};
use plan::{Plan, has_unknown_track};
pub(super) use sound::Converter;
use tokio::{
    io::AsyncReadExt,
    process::{ChildStdout, Command},
    time::timeout,
};
use tokio_util::{
    codec::{AnyDelimiterCodec, FramedRead},
    task::AbortOnDropHandle,
};

use super::READ_BYTES;
use crate::base::{
    child::Child,
    error::{Error, Result},
};

/// A child that gives nothing for this long is ended.
const STALL: Duration = Duration::from_secs(60);
const EXIT_DEADLINE: Duration = Duration::from_secs(5);
const LINE_BYTES: usize = 16 << 10;
/// A live track on which nothing comes holds the others back for half a second at most.
const LIVE_OUTPUT: &str = "-max_interleave_delta 500000 -flush_packets 1";
/// For a file with a track that starts late. ffmpeg keeps in memory all that it looks at.
const LONG_LOOK: [&str; 4] = ["-probesize", "128M", "-analyzeduration", "3600M"];

/// What a child has said.
#[derive(Default)]
struct Said {
    /// The first error is the cause, and those after it are its effects.
    error: Option<String>,
    /// The codecs that it could not put into MPEG-TS.
    unplaced: Vec<String>,
    has_new_track: bool,
}

/// A running ffmpeg that turns its input into MPEG-TS. Dropping it ends it.
pub(crate) struct Remuxer {
    child: Child,
    output: ChildStdout,
    said: Arc<Mutex<Said>>,
    listener: AbortOnDropHandle<()>,
    stall: Duration,
    pub(super) plan: Plan,
}

fn file_url(path: &Path) -> OsString {
    let mut url = OsString::from("file:");
    url.push(path);
    url
}

impl Remuxer {
    /// Reads a file, and copies of it what can be copied.
    pub(super) async fn file(path: &Path) -> Result<Self> {
        let (mut options, mut facts) = (&[][..], probe(&[], &file_url(path), &[]).await?);
        if has_unknown_track(&facts) {
            options = &LONG_LOOK;
            facts = probe(options, &file_url(path), &[]).await?;
        }
        let plan = Plan::of(&facts, false)?;
        let output: Vec<&str> = plan.options.iter().map(String::as_str).collect();
        let remuxer = Self::convert(path, options, &output).await?;
        Ok(Self { plan, ..remuxer })
    }

    /// Reads a file with these options for the input and for the output.
    pub(crate) async fn convert(path: &Path, options: &[&str], output: &[&str]) -> Result<Self> {
        let input = file_url(path);
        let name = format!("{}: ", input.display());
        Self::start(options, &input, output, move |line| line.replace(&name, "")).await
    }

    async fn start(
        options: &[&str],
        input: &OsStr,
        output: &[&str],
        redact: impl Fn(&str) -> String + Send + 'static,
    ) -> Result<Self> {
        let mut command = Command::new("ffmpeg");
        command
            .args(["-nostdin", "-loglevel", "level+warning", "-fflags", "+genpts"])
            .args(options)
            .arg("-i")
            .arg(input);
        command.args(output).args(["-f", "mpegts", "pipe:1"]);
        let mut child = Child::start(command).await?;
        let (output, log) =
            child.process.stdout.take().zip(child.process.stderr.take()).expect("both are piped");

        let said = Arc::new(Mutex::new(Said::default()));
        let (notes, codec) = (said.clone(), AnyDelimiterCodec::new_with_max_length);
        let mut lines = FramedRead::new(log, codec(b"\n".into(), Vec::new(), LINE_BYTES));
        let listener = AbortOnDropHandle::new(tokio::spawn(async move {
            while let Some(Ok(line)) = lines.next().await {
                notes.lock().hear(&String::from_utf8_lossy(&line), &redact);
            }
            // After an overlong line the rest is thrown away, or the child would block.
            let _ = tokio::io::copy(&mut lines.into_inner(), &mut tokio::io::sink()).await;
        }));
        Ok(Self { child, output, said, listener, stall: STALL, plan: Plan::default() })
    }

    /// The next bytes, or `None` once the input has ended as it should.
    pub(crate) async fn read(&mut self) -> Result<Option<Bytes>> {
        let mut buffer = BytesMut::with_capacity(READ_BYTES);
        match timeout(self.stall, self.output.read_buf(&mut buffer)).await {
            Ok(Ok(1..)) => return Ok(Some(buffer.freeze())),
            Ok(_) => {}
            Err(_) => return Err(Error::Unavailable("ffmpeg gives no data".into())),
        }
        let ended = async { tokio::join!(self.child.process.wait(), &mut self.listener).0 };
        match timeout(EXIT_DEADLINE, ended).await {
            Ok(Ok(status)) if status.success() => Ok(None),
            _ => Err(Error::Invalid(match self.said.lock().error.take() {
                Some(error) => format!("ffmpeg says: {error}"),
                None => "ffmpeg ended without a word".into(),
            })),
        }
    }

    /// What the recording will not have as it was.
    pub(super) fn warnings(&self) -> Vec<String> {
        let late = self
            .said
            .lock()
            .has_new_track
            .then(|| "a track that was not there at the start is left out".into());
        self.plan.notes.iter().cloned().chain(late).collect()
    }
}

impl Said {
    fn hear(&mut self, line: &str, redact: impl Fn(&str) -> String) {
        if let Some((_, error)) = line.split_once("[error] ").or(line.split_once("[fatal] ")) {
            self.error.get_or_insert_with(|| redact(error).replace(char::is_control, ""));
        } else if let Some((start, _)) = line.split_once(", is muxed as a private data stream") {
            let codec = start.rsplit(' ').next().unwrap_or_default().escape_debug();
            self.unplaced.extend((self.unplaced.len() < 8).then(|| codec.to_string()));
        }
        self.has_new_track |=
            ["] New audio stream ", "] New video stream "].iter().any(|it| line.contains(it));
    }
}
