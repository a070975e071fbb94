//! ffmpeg as the decoder of pictures, and the encoder of sound.

use std::{
    fs::File,
    io::{BufRead, BufReader, Read},
    path::Path,
    process::{Child, ChildStdout, Stdio},
};

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use hindcast_node::ffmpeg::{Arguments, Shape, decode_pictures, encode_opus};
use hindcast_proto::vod::item::vp9::SOUND_TICKS;
use tempfile::TempDir;

use super::{
    ladder::Plan,
    probe::{self, Source},
};

/// The most sound that is kept after the last picture: ten minutes.
const TRAILING_PACKETS: u64 = 30_000;

/// A child that is ended when this is dropped.
struct Ffmpeg {
    child: Child,
    output: BufReader<ChildStdout>,
    folder: TempDir,
}

impl Ffmpeg {
    fn start(arguments: Arguments) -> Result<Self> {
        let (mut command, folder) = (arguments.command(), tempfile::tempdir()?);
        command.current_dir(&folder).stdin(Stdio::null()).stdout(Stdio::piped());
        let mut child = command
            .stderr(File::create(folder.path().join("log"))?)
            .spawn()
            .map_err(probe::missing)?;
        let output = BufReader::new(child.stdout.take().context("ffmpeg has no output")?);
        Ok(Self { child, output, folder })
    }

    /// `None` at the end.
    fn read(&mut self, size: usize) -> Result<Option<Vec<u8>>> {
        let mut bytes = Vec::with_capacity(size);
        if (&mut self.output).take(size as u64).read_to_end(&mut bytes)? == size {
            return Ok(Some(bytes));
        }
        ensure!(
            self.child.wait()?.success(),
            "ffmpeg cannot decode the file: {}",
            self.complaint().unwrap_or_default()
        );
        Ok(None)
    }

    fn complaint(&self) -> Option<String> {
        let log = BufReader::new(File::open(self.folder.path().join("log")).ok()?);
        let mut lines =
            log.lines().map_while(Result::ok).filter(|line| !line.contains("monotonic"));
        lines
            .next()
            .map(|line| line.rsplit("] ").next().unwrap_or_default().replace(char::is_control, ""))
    }
}

impl Drop for Ffmpeg {
    fn drop(&mut self) {
        let _ = (self.child.kill(), self.child.wait());
    }
}

/// Every picture of a file, once, with its own time.
pub(super) struct Pictures {
    ffmpeg: Ffmpeg,
    size: usize,
    times: Option<BufReader<File>>,
}

impl Pictures {
    pub(super) fn start(path: &Path, source: &Source, plan: &Plan) -> Result<Self> {
        let sizes = [plan.inner, (plan.width, plan.height)];
        let shape = Shape { sizes, is_hdr: source.is_hdr };
        let ffmpeg =
            Ffmpeg::start(decode_pictures(&probe::input(path)?, &shape, source.has_sound))?;
        Ok(Self { ffmpeg, size: plan.picture_bytes(), times: None })
    }

    pub(super) fn next(&mut self) -> Result<Option<(u64, Vec<u8>)>> {
        let Some(picture) = self.ffmpeg.read(self.size)? else { return Ok(None) };
        let times = match &mut self.times {
            Some(times) => times,
            None => self
                .times
                .insert(BufReader::new(File::open(self.ffmpeg.folder.path().join("times"))?)),
        };
        let time = |line: String| {
            Some(line.split_once(" pts:")?.1.split(' ').next()?.parse().unwrap_or(0))
        };
        let time = times
            .lines()
            .map_while(Result::ok)
            .find_map(time)
            .context("ffmpeg gave a picture no time")?;
        Ok(Some((time, picture)))
    }

    /// What ffmpeg first complained of, where it went on.
    pub(super) fn damage(&self) -> Option<String> {
        self.ffmpeg.complaint()
    }
}

/// The first sound track as stereo Opus. At a constant rate all packets have one size, so they
/// need no container.
pub(super) struct Sound {
    ffmpeg: Ffmpeg,
    packet_bytes: usize,
    count: u64,
}

impl Sound {
    pub(super) fn start(path: &Path, kbit: u32) -> Result<Self> {
        Ok(Self {
            ffmpeg: Ffmpeg::start(encode_opus(&probe::input(path)?, kbit))?,
            packet_bytes: kbit as usize * 20 / 8,
            count: 0,
        })
    }

    /// The next packets that start before a time, or with none the rest.
    pub(super) fn until(&mut self, ticks: Option<u64>) -> Result<Vec<Bytes>> {
        let (end, mut packets) = (
            ticks.map_or(self.count + TRAILING_PACKETS, |it| it.div_ceil(SOUND_TICKS)),
            Vec::new(),
        );
        while self.count < end
            && let Some(packet) = self.ffmpeg.read(self.packet_bytes)?
        {
            packets.push(packet.into());
            self.count += 1;
        }
        Ok(packets)
    }
}
