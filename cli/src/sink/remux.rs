//! Saves a stream in another container.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use hindcast_node::Clip;
use tempfile::TempDir;

use crate::output;

const EXTENSIONS: [&str; 5] = ["mp4", "m4v", "mov", "mkv", "webm"];

pub(crate) struct Remuxer {
    clip: Clip,
    path: PathBuf,
    /// Such a file is of no use until it is complete, so it takes its place only then.
    _folder: TempDir,
}

fn extension(path: &Path) -> String {
    path.extension().unwrap_or_default().to_string_lossy().to_lowercase()
}

/// Whether the name asks for another container than the recorded one.
pub(crate) fn is_remuxed(path: &Path) -> bool {
    EXTENSIONS.contains(&&*extension(path))
}

impl Remuxer {
    /// `None` if the name asks for no other container.
    pub(super) async fn for_path(path: &Path) -> Result<Option<Self>> {
        if !is_remuxed(path) {
            return Ok(None);
        }
        let path = std::path::absolute(path)?;
        let folder = output::draft_folder(&path)
            .map_err(|error| anyhow!("cannot write {}: {}", path.display(), error.kind()))?;
        let clip = Clip::new(folder.path()).await?;
        Ok(Some(Self { clip, path, _folder: folder }))
    }

    pub(super) fn write(&mut self, video: &[u8]) -> Result<bool> {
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
