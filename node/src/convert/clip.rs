//! Has ffmpeg copy a stream into MP4 or Matroska. The stream is kept whole first, as only its end shows
//! which tracks are idle and which begin late.

use std::{
    fs::File,
    io::{self, Write},
    path::{Path, PathBuf},
    time::Duration,
};

use hindcast_proto::media::{browser::Sorter, remux::SECOND};
use tokio::{io::AsyncReadExt, process::Command, time::timeout};

use crate::base::{
    child::Child,
    error::{Error, Result},
};

/// A step of over a second in the timestamps is a break, and is closed up.
const OPTIONS: &str = "-nostdin -v error -y -dts_delta_threshold 1";
const DEADLINE: Duration = Duration::from_secs(6 * 3600);

/// A stream on its way into another container.
pub struct Clip {
    folder: PathBuf,
    sorter: Sorter,
    inputs: Vec<File>,
    /// An item in layers comes as MP4, whose tracks need no sorting.
    is_transport: Option<bool>,
}

impl Clip {
    /// Its files go into a folder that the caller removes. Fails if there is no ffmpeg.
    pub async fn new(folder: &Path) -> Result<Self> {
        Child::find_ffmpeg().await.map_err(|_| {
            Error::Unavailable(
                "such a file needs ffmpeg, which is not installed; install it, or take a .ts file"
                    .into(),
            )
        })?;
        Ok(Self {
            folder: folder.into(),
            sorter: Sorter::default(),
            inputs: Vec::new(),
            is_transport: None,
        })
    }

    fn input(&self, number: usize) -> PathBuf {
        self.folder.join(number.to_string())
    }

    /// It blocks.
    pub fn write(&mut self, video: &[u8]) -> io::Result<()> {
        self.is_transport = self.is_transport.or(video.first().map(|it| *it == 0x47));
        let late =
            if self.is_transport == Some(true) { self.sorter.push(video) } else { Vec::new() };
        for (number, bytes) in [video].into_iter().chain(late.iter().map(Vec::as_slice)).enumerate()
        {
            if number == self.inputs.len() {
                self.inputs.push(File::create(self.input(number))?);
            }
            self.inputs[number].write_all(bytes)?;
        }
        Ok(())
    }

    /// Returns the file, which is in the folder. The extension chooses its container.
    pub async fn finish(self, extension: &str) -> Result<PathBuf> {
        let (mut command, mut tracks, path) = (
            Command::new("ffmpeg"),
            self.sorter.tracks.clone(),
            self.folder.join(format!("clip.{extension}")),
        );
        command
            .args(OPTIONS.split(' '))
            .args(["-f", "mpegts"].iter().filter(|_| !tracks.is_empty()));
        command.arg("-i").arg(self.input(0));
        if tracks.is_empty() {
            command.args("-map 0:V? -map 0:a? -c copy".split(' '));
        }
        for late in tracks.iter().filter(|it| it.input > 0) {
            let offset = (late.late_ticks as f64 / SECOND as f64).to_string();
            command.args(["-itsoffset", &offset, "-f", "mpegts", "-i"]).arg(self.input(late.input));
        }
        tracks.sort_by_key(|it| (!it.is_picture, it.pid));
        for (number, track) in tracks.iter().enumerate() {
            let codec = if track.is_latm { "aac" } else { "copy" };
            command.args(
                format!("-map {}:i:{} -c:{number} {codec}", track.input, track.pid).split(' '),
            );
            // Apple's players take HEVC under this name alone.
            if track.codec == "HEVC" && !matches!(extension, "mkv" | "webm") {
                command.args([&*format!("-tag:{number}"), "hvc1"]);
            }
        }
        command.args(["-movflags", "+faststart"]).arg(&path);
        let (mut child, mut said) = (Child::start(command).await?, Vec::new());
        child.lower_priority();
        let mut log = child.process.stderr.take().expect("it is piped");
        let ended = async {
            let mut more = [0; 4096];
            while let Ok(count @ 1..) = log.read(&mut more).await {
                said.drain(..said.len().saturating_sub(more.len()));
                said.extend(&more[..count]);
            }
            child.process.wait().await
        };
        if matches!(timeout(DEADLINE, ended).await, Ok(Ok(status)) if status.success()) {
            return Ok(path);
        }
        let said = String::from_utf8_lossy(&said);
        let why = said
            .lines()
            .rfind(|it| !it.trim().is_empty())
            .unwrap_or("none")
            .replace(char::is_control, "");
        Err(Error::Invalid(format!(
            "ffmpeg could not write it; its last words: {why}; a .ts file takes every codec"
        )))
    }
}
