//! Has ffmpeg copy a stream into another container.

use std::{
    io::ErrorKind,
    path::{Path, PathBuf},
    process::Stdio,
};

use anyhow::{Context, Result, anyhow, bail};
use hindcast_proto::media::Lineup;
use tempfile::{NamedTempFile, TempDir};
use tokio::process::{Child, ChildStdin, Command};

use crate::output;

const EXTENSIONS: [&str; 5] = ["mp4", "m4v", "mov", "mkv", "webm"];
/// A step of over a second in the timestamps is a break, and is closed up.
const ARGUMENTS: &str =
    "-v error -dts_delta_threshold 1 -i pipe:0 -map 0:V? -map 0:a? -c copy -movflags +faststart";

pub(crate) struct Remuxer {
    lineup: Lineup,
    /// The first file, and how many there are so far.
    series: (PathBuf, u32),
    input: ChildStdin,
    child: Child,
    log: NamedTempFile,
    /// Such a file is of no use until it is complete, so it takes its place only then.
    draft: PathBuf,
    path: PathBuf,
    _folder: TempDir,
}

impl Remuxer {
    /// `None` if the name asks for no other container.
    pub(super) fn for_path(path: &Path) -> Result<Option<Self>> {
        let extension = path.extension().unwrap_or_default().to_string_lossy().to_lowercase();
        if !EXTENSIONS.contains(&extension.as_str()) {
            return Ok(None);
        }
        let path = std::path::absolute(path)?;
        let folder = output::draft_folder(&path)
            .map_err(|error| anyhow!("cannot write {}: {}", path.display(), error.kind()))?;
        let (draft, log) = (folder.path().join(format!("clip.{extension}")), NamedTempFile::new()?);
        let mut command = Command::new("ffmpeg");
        command.args(ARGUMENTS.split(' ')).arg(&draft).kill_on_drop(true);
        let mut child = match command
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(log.reopen()?)
            .spawn()
        {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                bail!(
                    "a .{extension} file needs ffmpeg, which is not installed; install it, or write a .ts file"
                )
            }
            spawned => spawned.context("cannot start ffmpeg")?,
        };
        Ok(child.stdin.take().map(|input| Self {
            lineup: Lineup::default(),
            series: (path.clone(), 1),
            input,
            child,
            log,
            draft,
            path,
            _folder: folder,
        }))
    }

    /// Such a file cannot change its tracks, so where the stream does, the next file begins.
    pub(super) async fn write(&mut self, video: &[u8]) -> Result<bool> {
        if self.lineup.push(video) {
            let (first, number) = (self.series.0.clone(), self.series.1 + 1);
            let path = first.with_extension(format!(
                "{number}.{}",
                first.extension().unwrap_or_default().display()
            ));
            let mut next = Self::for_path(&path)?.context("the next file has no name")?;
            next.lineup.push(video);
            next.series = (first, number);
            std::mem::replace(self, next).finish().await?;
            crate::output::note(format_args!(
                "warning: the channel's tracks change; the rest goes to {}",
                path.display()
            ));
        }
        super::write(&mut self.input, "ffmpeg", video).await
    }

    pub(super) async fn finish(mut self) -> Result<()> {
        drop(self.input);
        if !self.child.wait().await?.success() {
            let (path, why) = (self.path.display(), super::last_line(&self.log));
            bail!(
                "ffmpeg could not write {path}; its last words: {why}; a .ts file takes every codec"
            );
        }
        std::fs::rename(&self.draft, &self.path)
            .with_context(|| format!("cannot write {}", self.path.display()))
    }
}
