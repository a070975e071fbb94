//! ffmpeg as a child process that brings other containers into MPEG-TS.

mod foreign;
mod piped;
mod sound;

use std::{sync::Arc, time::Duration};

use bytes::{Bytes, BytesMut};
pub(crate) use foreign::UNCONFINED;
pub(super) use foreign::{Foreign, SCHEMES};
use futures::{StreamExt, future::OptionFuture};
use hindcast_proto::media::remux::Subtitler;
use parking_lot::Mutex;
pub(super) use piped::pipe;
pub(super) use sound::Converter;
use tokio::{io::AsyncReadExt, process::ChildStdout, time::timeout};
use tokio_util::{
    codec::{AnyDelimiterCodec, FramedRead},
    task::AbortOnDropHandle,
};

use super::READ_BYTES;
use crate::{
    base::error::{Error, Result},
    ffmpeg::{self, Child, Plan},
};

/// A child that gives nothing for this long is ended.
const STALL: Duration = Duration::from_secs(60);
const EXIT_DEADLINE: Duration = Duration::from_secs(5);
const LINE_BYTES: usize = 16 << 10;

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
    listener: Option<AbortOnDropHandle<()>>,
    stall: Duration,
    subtitler: Option<Box<Subtitler>>,
    pub(super) plan: Plan,
}

impl Remuxer {
    /// Reads a file, and copies of it what can be copied.
    pub(super) async fn file(mut input: ffmpeg::Input) -> Result<Self> {
        let mut facts = input.probe(&[]).await?;
        if Plan::needs_longer_look(&facts) {
            input = input.with_long_look();
            facts = input.probe(&[]).await?;
        }
        let (mut plan, mut tracks) = (Plan::of(&facts, false)?, Vec::new());
        for (track, language) in plan.texts.clone() {
            match ffmpeg::subtitles(&input, track).await {
                Ok(cues) => tracks.push((language, cues)),
                Err(why) => plan
                    .notes
                    .push(format!("some subtitles cannot be read, and are left out: {why}")),
            }
        }
        let subtitler = (!tracks.is_empty()).then(|| Subtitler::new(tracks).into());
        Ok(Self { subtitler, ..Self::file_as(&input, plan).await? })
    }

    pub(crate) async fn file_as(input: &ffmpeg::Input, plan: Plan) -> Result<Self> {
        let name = format!("{}: ", input.url.display());
        Self::start(input, plan, move |line| line.replace(&name, "")).await
    }

    async fn start(
        input: &ffmpeg::Input,
        plan: Plan,
        redact: impl Fn(&str) -> String + Send + 'static,
    ) -> Result<Self> {
        let mut child = ffmpeg::remux(input, &plan).start().await?;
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
        Ok(Self {
            child,
            output,
            said,
            listener: Some(listener),
            stall: STALL,
            subtitler: None,
            plan,
        })
    }

    /// The next bytes, or `None` once the input has ended as it should.
    pub(crate) async fn read(&mut self) -> Result<Option<Bytes>> {
        loop {
            let bytes = self.read_plain().await?;
            let Some(subtitler) = &mut self.subtitler else { return Ok(bytes) };
            let subtitled = subtitler.push(bytes.as_deref());
            if bytes.is_none() || !subtitled.is_empty() {
                return Ok(Some(subtitled.into()).filter(|it: &Bytes| !it.is_empty()));
            }
        }
    }

    async fn read_plain(&mut self) -> Result<Option<Bytes>> {
        let mut buffer = BytesMut::with_capacity(READ_BYTES);
        match timeout(self.stall, self.output.read_buf(&mut buffer)).await {
            Ok(Ok(1..)) => return Ok(Some(buffer.freeze())),
            Ok(_) => {}
            Err(_) => return Err(Error::Unavailable("ffmpeg gives no data".into())),
        }
        let ended = async {
            // The end is read a second time after the last of the subtitles.
            let heard = async { OptionFuture::from(self.listener.take()).await };
            tokio::join!(self.child.process.wait(), heard).0
        };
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
