//! Saves a stream in another container.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use hindcast_node::Clip;
use hindcast_proto::media::Lineup;
use tempfile::TempDir;

use crate::output;

const EXTENSIONS: [&str; 5] = ["mp4", "m4v", "mov", "mkv", "webm"];

pub(crate) struct Remuxer {
    lineup: Lineup,
    /// The first file, and how many there are so far.
    series: (PathBuf, u32),
    clip: Clip,
    path: PathBuf,
    /// Such a file is of no use until it is complete, so it takes its place only then.
    _folder: TempDir,
}

fn extension(path: &Path) -> String {
    path.extension().unwrap_or_default().to_string_lossy().to_lowercase()
}

impl Remuxer {
    /// `None` if the name asks for no other container.
    pub(super) async fn for_path(path: &Path) -> Result<Option<Self>> {
        if !EXTENSIONS.contains(&&*extension(path)) {
            return Ok(None);
        }
        let path = std::path::absolute(path)?;
        let folder = output::draft_folder(&path)
            .map_err(|error| anyhow!("cannot write {}: {}", path.display(), error.kind()))?;
        let (clip, series) = (Clip::new(folder.path()).await?, (path.clone(), 1));
        Ok(Some(Self { lineup: Lineup::default(), series, clip, path, _folder: folder }))
    }

    /// Such a file cannot change its tracks, so where the stream does, the next file begins.
    pub(super) async fn write(&mut self, video: &[u8]) -> Result<bool> {
        if self.lineup.push(video) {
            let (first, number) = (self.series.0.clone(), self.series.1 + 1);
            let path = first.with_extension(format!(
                "{number}.{}",
                first.extension().unwrap_or_default().display()
            ));
            let mut next = Self::for_path(&path).await?.context("the next file has no name")?;
            next.lineup.push(video);
            next.series = (first, number);
            std::mem::replace(self, next).finish().await?;
            crate::output::note(format_args!(
                "warning: the channel's tracks change; the rest goes to {}",
                path.display()
            ));
        }
        let written = tokio::task::block_in_place(|| self.clip.write(video));
        written.map(|()| true).with_context(|| format!("cannot write {}", self.path.display()))
    }

    pub(super) async fn finish(self) -> Result<()> {
        let done = async {
            anyhow::Ok(std::fs::rename(
                self.clip.finish(&extension(&self.path)).await?,
                &self.path,
            )?)
        };
        done.await.with_context(|| format!("cannot write {}", self.path.display()))
    }
}
