//! Encodes bare sound, such as a camera's G.711, as AAC. The picture never waits for it.

use std::{collections::VecDeque, time::Duration};

use futures::{FutureExt, StreamExt};
use hindcast_proto::media::remux::{Codec, Frame, Packed, RawSound, SECOND, Writer};
use tokio::{io::AsyncWriteExt, process::ChildStdout, sync::mpsc, time::timeout};
use tokio_util::{io::ReaderStream, task::AbortOnDropHandle};

use crate::{
    base::error::Result,
    ffmpeg::{self, Child},
};

/// Frames that wait for the encoder, which is some seconds' worth. More are dropped.
const QUEUE: usize = 1024;
/// Sound that is further than this from where the last ended is given a time of its own.
const SLIP_TICKS: u64 = SECOND / 10;
const ANCHORS: usize = 256;
/// The encoder begins with a frame of silence.
const PRIMING_SAMPLES: u64 = 1024;
const END_DEADLINE: Duration = Duration::from_secs(2);

pub(crate) struct Converter {
    pub format: (&'static str, u8, u32, u8),
    queue: Option<mpsc::Sender<Vec<u8>>>,
    output: ReaderStream<ChildStdout>,
    packed: Packed,
    priming_ticks: u64,
    /// The bits that have gone in.
    bits: u64,
    /// The encoder counts samples. These are points of that count, in ticks, each with its true time.
    anchors: VecDeque<(u64, u64)>,
    pub has_ended: bool,
    _child: Child,
    _feeder: AbortOnDropHandle<()>,
}

impl Converter {
    pub(crate) async fn start(
        format @ (_, _, rate, _): (&'static str, u8, u32, u8),
    ) -> Result<Self> {
        let new_rate: u64 = if rate <= 16_000 { 16_000 } else { 48_000 };
        let mut child = ffmpeg::encode_raw_sound(format, new_rate).start().await?;
        let (mut stdin, stdout) =
            child.process.stdin.take().zip(child.process.stdout.take()).expect("both are piped");
        let (queue, mut frames) = mpsc::channel::<Vec<u8>>(QUEUE);
        let feeder = tokio::spawn(async move {
            while let Some(frame) = frames.recv().await
                && stdin.write_all(&frame).await.is_ok()
            {}
        });
        Ok(Self {
            format,
            queue: Some(queue),
            output: ReaderStream::new(stdout),
            packed: Packed::default(),
            priming_ticks: PRIMING_SAMPLES * SECOND / new_rate,
            bits: 0,
            anchors: VecDeque::new(),
            has_ended: false,
            _child: child,
            _feeder: AbortOnDropHandle::new(feeder),
        })
    }

    pub(crate) fn push(&mut self, sound: &RawSound<'_>) {
        if self.queue.as_ref().is_none_or(|it| it.try_send(sound.data.into()).is_err()) {
            return;
        }
        let (_, bits, rate, channels) = self.format;
        let per_second = u128::from(bits) * u128::from(rate) * u128::from(channels);
        let count = (u128::from(self.bits) * u128::from(SECOND) / per_second.max(1)) as u64;
        if self
            .anchors
            .back()
            .is_none_or(|(at, time)| (time + count - at).abs_diff(sound.time) > SLIP_TICKS)
        {
            self.anchors.truncate(ANCHORS - 1);
            self.anchors.push_back((count, sound.time));
        }
        self.bits += 8 * sound.data.len() as u64;
    }

    /// Writes what has been encoded so far to a track.
    pub(crate) fn drain(&mut self, writer: &mut Writer, track: u8) {
        while !self.has_ended
            && let Some(read) = self.output.next().now_or_never()
        {
            self.write(read, writer, track);
        }
    }

    /// The same for all that is left.
    pub(crate) async fn finish(&mut self, writer: &mut Writer, track: u8) {
        self.queue = None;
        while !self.has_ended
            && let Ok(read) = timeout(END_DEADLINE, self.output.next()).await
        {
            self.write(read, writer, track);
        }
    }

    fn write(
        &mut self,
        read: Option<std::io::Result<bytes::Bytes>>,
        writer: &mut Writer,
        track: u8,
    ) {
        let Some(Ok(bytes)) = read else { return self.has_ended = true };
        self.packed.push(&bytes, false, |_: &Codec, count, frame| {
            while self.anchors.get(1).is_some_and(|(at, _)| at + self.priming_ticks <= count) {
                self.anchors.pop_front();
            }
            let (at, time) = self.anchors.front().copied().unwrap_or_default();
            writer.write(
                track,
                &Frame::sound((time + count).saturating_sub(at + self.priming_ticks), frame),
            );
        });
    }
}
