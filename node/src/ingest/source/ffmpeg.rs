//! ffmpeg as a child process that copies other containers and protocols into MPEG-TS.

use std::{ffi::OsString, io::ErrorKind, path::Path, process::Stdio, sync::Arc, time::Duration};

use bytes::{Bytes, BytesMut};
use futures::StreamExt;
use parking_lot::Mutex;
use tokio::{
    io::AsyncReadExt,
    process::{Child, ChildStdout, Command},
    time::timeout,
};
use tokio_util::{
    codec::{AnyDelimiterCodec, FramedRead},
    task::AbortOnDropHandle,
};

use super::{Input, READ_BYTES, location::Location};
use crate::base::error::{Error, Result};

/// The protocols that are left to ffmpeg.
pub(super) const SCHEMES: [&str; 10] =
    ["rtmp", "rtmps", "rtmpe", "rtmpt", "rtsp", "rtsps", "tcp", "rist", "mmsh", "mmst"];
/// A child that gives nothing for this long is ended.
const STALL: Duration = Duration::from_secs(60);
/// ffmpeg's own deadline for the network, in microseconds.
const NETWORK_STALL: &str = "15000000";
const EXIT_DEADLINE: Duration = Duration::from_secs(5);
const COPY: &[&str] = &["-c", "copy"];
const LINE_BYTES: usize = 16 << 10;

/// What a child has said.
#[derive(Default)]
struct Said {
    /// The first error is the cause, and those after it are its effects.
    error: Option<String>,
    warning: Option<String>,
}

/// A running ffmpeg that turns its input into MPEG-TS. Dropping it ends it.
pub(crate) struct Remuxer {
    child: Child,
    output: ChildStdout,
    said: Arc<Mutex<Said>>,
    listener: AbortOnDropHandle<()>,
}

impl Remuxer {
    /// Reads a file.
    pub(super) fn file(path: &Path) -> Result<Self> {
        Self::convert(path, &[], COPY)
    }

    /// Reads a file with more options, and with these in place of copying all tracks.
    pub(crate) fn convert(path: &Path, options: &[&str], output: &[&str]) -> Result<Self> {
        let mut input = OsString::from("file:");
        input.push(path);
        let name = format!("{}: ", input.display());
        Self::start(&[&["-fflags", "+genpts"], options].concat(), input, output, move |line| {
            line.replace(&name, "")
        })
    }

    pub(super) fn url(location: &Location) -> Result<Self> {
        let options: &[&str] = match location.url().scheme() {
            "rtsp" | "rtsps" => &["-rtsp_flags", "prefer_tcp", "-timeout", NETWORK_STALL],
            _ => &["-rw_timeout", NETWORK_STALL],
        };
        let (input, location) = (location.url().as_str().into(), location.clone());
        Self::start(options, input, COPY, move |line| location.redact(line))
    }

    fn start(
        options: &[&str],
        input: OsString,
        output: &[&str],
        redact: impl Fn(&str) -> String + Send + 'static,
    ) -> Result<Self> {
        let mut command = Command::new("ffmpeg");
        command.args(["-nostdin", "-loglevel", "level+warning"]).args(options).arg("-i").arg(input);
        command
            .args(["-map", "0:V:0?", "-map", "0:a?"])
            .args(output)
            .args(["-f", "mpegts", "pipe:1"]);
        // Its own group, so that Ctrl-C reaches the node alone, which then ends it in good order.
        #[cfg(unix)]
        command.process_group(0);
        command.env("AV_LOG_FORCE_NOCOLOR", "1").stdin(Stdio::null()).kill_on_drop(true);
        let spawned = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
        let mut child = spawned.map_err(|error| match error.kind() {
            ErrorKind::NotFound => Error::Unavailable(
                "this kind of input needs ffmpeg, which is not installed; install it".into(),
            ),
            _ => Error::Unavailable(format!("cannot start ffmpeg: {error}")),
        })?;
        let (output, log) = child.stdout.take().zip(child.stderr.take()).expect("both are piped");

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
        Ok(Self { child, output, said, listener })
    }

    /// The next bytes, or `None` once the input has ended as it should.
    pub(crate) async fn read(&mut self) -> Result<Option<Bytes>> {
        let mut buffer = BytesMut::with_capacity(READ_BYTES);
        match timeout(STALL, self.output.read_buf(&mut buffer)).await {
            Ok(Ok(1..)) => return Ok(Some(buffer.freeze())),
            Ok(_) => {}
            Err(_) => return Err(Error::Unavailable("ffmpeg gives no data".into())),
        }
        let ended = async { tokio::join!(self.child.wait(), &mut self.listener).0 };
        match timeout(EXIT_DEADLINE, ended).await {
            Ok(Ok(status)) if status.success() => Ok(None),
            _ => Err(Error::Invalid(match self.said.lock().error.take() {
                Some(error) => format!("ffmpeg says: {error}"),
                None => "ffmpeg ended without a word".into(),
            })),
        }
    }

    /// Names a track that will not play, if there is one.
    pub(super) fn warning(&self) -> Option<String> {
        self.said.lock().warning.clone()
    }
}

impl Said {
    fn hear(&mut self, line: &str, redact: impl Fn(&str) -> String) {
        if let Some((_, error)) = line.split_once("[error] ").or(line.split_once("[fatal] ")) {
            self.error.get_or_insert_with(|| redact(error).replace(char::is_control, ""));
        } else if let Some((start, _)) = line.split_once(", is muxed as a private data stream") {
            let codec = start.rsplit(' ').next().unwrap_or_default().escape_debug();
            self.warning = Some(format!(
                "MPEG-TS has no place for {codec}, so that track will not play; encode it as H.264, HEVC or AAC"
            ));
        }
    }
}

/// Passes on all that a child gives.
pub(super) async fn copy(mut remuxer: Remuxer, input: &Input) -> std::result::Result<(), String> {
    while let Some(bytes) = remuxer.read().await.map_err(|error| error.to_string())? {
        input.gauges().warning = remuxer.warning();
        input.send(bytes).await;
    }
    Ok(())
}

pub(super) fn start_ffmpeg(location: &Location) -> std::result::Result<Remuxer, String> {
    Remuxer::url(location).map_err(|error| error.to_string())
}
