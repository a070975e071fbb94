//! Runs ffmpeg on one segment, behind all that the node itself does.

use std::{
    path::Path,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Duration,
};

use hindcast_proto::{
    basics::limits::SEGMENT_BYTES,
    formats::master::{LINES, RATES},
    media::{browser::Job, remux::SECOND},
};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    process::Command,
    sync::{OnceCell, Semaphore},
    time::timeout,
};

use crate::base::{
    child::Child,
    error::{Error, Result},
};

/// For waiting for a turn and for the work together.
const DEADLINE: Duration = Duration::from_secs(40);
const INPUT: &str = "-nostdin -v error -copyts -protocol_whitelist pipe -fpsprobesize 0 -analyzeduration 300000 -f mpegts -i pipe:0";
const SOFTWARE: (&str, &str) =
    ("format=yuv420p", "-c:v libx264 -preset superfast -crf 22 -profile:v high");
/// Encoders in hardware: the file that shows there may be one, its filter, and its options.
const HARDWARE: [(&str, (&str, &str)); 3] = [
    ("/dev/nvidia0", ("format=yuv420p", "-c:v h264_nvenc -b:v RATE")),
    (
        "/dev/dri/renderD128",
        ("format=nv12,hwupload", "-vaapi_device /dev/dri/renderD128 -c:v h264_vaapi -b:v RATE"),
    ),
    (
        "/System/Library/Frameworks/VideoToolbox.framework",
        ("format=nv12", "-c:v h264_videotoolbox -b:v RATE"),
    ),
];
const STILL_LINES: u16 = 270;

pub(super) struct Encoder {
    /// Pictures have as many turns as there are cores. Sound and stills are quick, and wait for no picture.
    turns: [Semaphore; 2],
    is_installed: OnceCell<bool>,
    hardware_has_failed: AtomicBool,
}

impl Default for Encoder {
    fn default() -> Self {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        Self {
            turns: [cores, cores.max(2)].map(Semaphore::new),
            is_installed: OnceCell::new(),
            hardware_has_failed: false.into(),
        }
    }
}

/// The filters that deinterlace, keep some of the frames, and give square pixels in no more than so many lines.
fn filters(job: &Job, from: u64, lines: u16) -> String {
    let [from, to] = [from, job.span.end].map(|ticks| (ticks as f64 - 100.0) / SECOND as f64);
    let drawn = if job.has_subtitles {
        "[a];[0:s][a]scale2ref[s][b];[b][s]overlay=eof_action=pass"
    } else {
        ""
    };
    format!(
        "[0:v]yadif=deint=interlaced{drawn},select='between(t,{from},{to})',scale=w='2*trunc(min(ih,{lines})*dar/2)':h='2*trunc(min(ih,{lines})/2)',setsar=1"
    )
}

impl Encoder {
    pub(super) async fn is_installed(&self) -> bool {
        *self.is_installed.get_or_init(|| async { Child::find_ffmpeg().await.is_ok() }).await
    }

    pub(super) async fn picture(&self, job: &Job, is_low: bool) -> Result<Vec<u8>> {
        let rate = RATES[usize::from(is_low)];
        let output = |(format, codec): (&str, &str)| {
            format!(
                "-filter_complex {},{format} {} -maxrate {rate} -bufsize {rate} -bf 0 -g 1000 -vsync passthrough -enc_time_base 1:90000 -muxdelay 0 -muxpreload 0 -f mpegts",
                filters(job, job.span.start, LINES[usize::from(is_low)]),
                codec.replace("RATE", &(rate * 3 / 4).to_string())
            )
        };
        let hardware = HARDWARE
            .iter()
            .find(|(file, _)| !self.hardware_has_failed.load(Relaxed) && Path::new(file).exists());
        if let Some((_, hardware)) = hardware
            && let Ok(bytes) = self.run(0, &job.input, &output(*hardware)).await
        {
            return Ok(bytes);
        }
        let bytes = self.run(0, &job.input, &output(SOFTWARE)).await?;
        if hardware.is_some() && !self.hardware_has_failed.swap(true, Relaxed) {
            tracing::info!(
                "this machine's video encoder does not work with its ffmpeg, so pictures are converted in software"
            );
        }
        Ok(bytes)
    }

    pub(super) async fn sound(&self, job: &Job) -> Result<Vec<u8>> {
        let output = "-af aresample=48000:async=1:min_hard_comp=0.02:first_pts=0,apad=pad_dur=0.1 -ac 2 -c:a aac -aac_coder fast -b:a 160k -f adts";
        self.run(1, &job.input, output).await
    }

    /// A JPEG of the frame that is shown so long after the start, or else of the last.
    pub(super) async fn still(&self, job: &Job, after_ticks: u64) -> Result<Vec<u8>> {
        let from = job.span.start
            + after_ticks.min((job.span.end - job.span.start).saturating_sub(SECOND / 2));
        self.run(
            1,
            &job.input,
            &format!(
                "-filter_complex {} -frames:v 1 -pix_fmt yuvj420p -q:v 5 -f mjpeg",
                filters(job, from, STILL_LINES)
            ),
        )
        .await
    }

    async fn run(&self, kind: usize, input: &[u8], output: &str) -> Result<Vec<u8>> {
        let run = async {
            let _turn = self.turns[kind].acquire().await;
            let mut command = Command::new("ffmpeg");
            command.args(INPUT.split(' ')).args(output.split_whitespace()).arg("pipe:1");
            let mut child = Child::start(command)
                .await
                .map_err(|why| Error::Unavailable(format!("this node cannot convert it: {why}")))?;
            child.lower_priority();
            let process = &mut child.process;
            let ((mut stdin, stdout), stderr) = process
                .stdin
                .take()
                .zip(process.stdout.take())
                .zip(process.stderr.take())
                .expect("all are piped");
            let (mut stdout, mut stderr, mut bytes, mut said) =
                (stdout.take(SEGMENT_BYTES.into()), stderr.take(4096), Vec::new(), Vec::new());
            let write = async move { drop(stdin.write_all(input).await) };
            let listen = async {
                let _ = stderr.read_to_end(&mut said).await;
                let _ = tokio::io::copy(stderr.get_mut(), &mut tokio::io::sink()).await;
            };
            let _ = tokio::join!(write, stdout.read_to_end(&mut bytes), listen);
            if process.wait().await.is_ok_and(|it| it.success()) && !bytes.is_empty() {
                return Ok(bytes);
            }
            let why = String::from_utf8_lossy(&said)
                .lines()
                .last()
                .unwrap_or("nothing decodes")
                .replace(char::is_control, "");
            Err(Error::Unavailable(format!("this part cannot be converted; ffmpeg says: {why}")))
        };
        timeout(DEADLINE, run)
            .await
            .map_err(|_| Error::Unavailable("this node is too busy to convert it in time".into()))?
    }
}
