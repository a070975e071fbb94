//! A player that reads MPEG-TS on its standard input.

use std::{io::ErrorKind, path::Path, process::Stdio};

use anyhow::{Context, Result, bail};
use hindcast_proto::media::Lineup;
use tempfile::NamedTempFile;
use tokio::process::{Child, ChildStdin, Command};

use crate::Exit;

/// Players in order of choice, and the arguments with which each reads standard input. The
/// stream is paced, so whatever they buffer would only delay the keys.
const PLAYERS: [(&str, &str); 4] = [
    (
        "mpv",
        "--msg-level=all=fatal --force-window --title=Hindcast --cache=no --demuxer-lavf-format=mpegts --demuxer-lavf-analyzeduration=0.5 -",
    ),
    ("vlc", "--quiet --play-and-exit --meta-title=Hindcast --demux=ts -"),
    (
        "ffplay",
        "-loglevel fatal -autoexit -window_title Hindcast -analyzeduration 500000 -f mpegts -",
    ),
    ("cvlc", "--quiet --play-and-exit --demux=ts -"),
];

pub(crate) struct Player {
    pub name: String,
    arguments: Vec<String>,
    lineup: Lineup,
    input: ChildStdin,
    child: Child,
    log: NamedTempFile,
}

impl Player {
    /// Starts a command line, with no shell, or else the first player that is installed.
    pub(crate) fn start(line: Option<&str>) -> Result<Self> {
        let Some(line) = line else {
            let mut started = PLAYERS.iter().map(|(name, _)| Self::spawn(name, &[]));
            return started.find_map(Result::transpose).context(
                "none of mpv, VLC and ffplay is installed; install one, name another with \
                 --player, or save the video with `hindcast replay -o FILE`",
            )?;
        };
        let words = shlex::split(line).unwrap_or_default();
        let Some((name, arguments)) = words.split_first() else {
            bail!(Exit::Usage("--player takes a command, such as vlc or \"mpv --fs\"".into()));
        };
        Self::spawn(name, arguments)?
            .with_context(|| format!("there is no player `{name}`; check --player"))
    }

    /// `None` if it is not installed.
    fn spawn(name: &str, arguments: &[String]) -> Result<Option<Self>> {
        let (mut command, log) = (Command::new(name), NamedTempFile::new()?);
        let known = PLAYERS
            .iter()
            .find(|(known, _)| Path::new(name).file_stem().is_some_and(|it| it == *known));
        // The user's arguments come last, so that they win.
        let usual = known.filter(|_| !arguments.iter().any(|it| it == "-")).map_or("", |it| it.1);
        command.args(usual.split_whitespace()).args(arguments).kill_on_drop(true);
        match command.stdin(Stdio::piped()).stdout(log.reopen()?).stderr(log.reopen()?).spawn() {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            spawned => {
                let mut child = spawned.with_context(|| format!("cannot start {name}"))?;
                Ok(child.stdin.take().map(|input| Self {
                    name: name.into(),
                    arguments: arguments.into(),
                    lineup: Lineup::default(),
                    input,
                    child,
                    log,
                }))
            }
        }
    }

    /// mpv and ffplay would wait for ever for a track that has gone, so they are started again.
    pub(super) async fn write(&mut self, video: &[u8]) -> Result<bool> {
        let is_rigid =
            Path::new(&self.name).file_stem().is_some_and(|it| it == "mpv" || it == "ffplay");
        if self.lineup.push(video)
            && is_rigid
            && let Some(fresh) = Self::spawn(&self.name, &self.arguments)?
        {
            *self = fresh;
        }
        super::write(&mut self.input, &self.name, video).await
    }

    pub(super) async fn finish(mut self) -> Result<()> {
        drop(self.input);
        if !self.child.wait().await?.success() {
            bail!(
                "{} failed; its last words: {}. If there is no display, use --udp or `hindcast replay -o FILE`",
                self.name,
                super::last_line(&self.log)
            );
        }
        Ok(())
    }
}
