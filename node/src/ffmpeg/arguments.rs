//! One command line. Words with no spaces are split from text, and a path is always one argument.

use std::{
    ffi::{OsStr, OsString},
    path::Path,
};

use tokio::process::Command;

use super::{child::Child, version::Version};
use crate::base::error::Result;

#[derive(Clone, Debug)]
pub struct Arguments {
    program: &'static str,
    all: Vec<OsString>,
}

/// A path that ffmpeg cannot take for a protocol or an option.
pub fn file_url(path: &Path) -> OsString {
    OsString::from_iter(["file:".as_ref(), path.as_os_str()])
}

impl Arguments {
    pub(super) fn of(program: &'static str, words: &str) -> Self {
        Self { program, all: Vec::new() }.words(words)
    }

    pub(super) fn words(mut self, words: &str) -> Self {
        self.all.extend(words.split_whitespace().map(OsString::from));
        self
    }

    pub(super) fn one(mut self, argument: impl AsRef<OsStr>) -> Self {
        self.all.push(argument.as_ref().into());
        self
    }

    pub(crate) async fn start(self) -> Result<Child> {
        let (version, mut command) = (Version::find().await?, Command::new(self.program));
        command.args(self.all.iter().map(|it| version.spell(it)));
        Child::start(command).await
    }

    /// For a caller that blocks. It takes ffmpeg 5.1 or later.
    pub fn command(self) -> std::process::Command {
        let mut command = std::process::Command::new(self.program);
        command.args(self.all);
        command
    }
}
