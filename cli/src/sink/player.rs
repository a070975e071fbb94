//! A player, which reads MPEG-TS on its standard input or opens a URL.

use std::{io::ErrorKind, path::Path, process::Stdio};

use anyhow::{Context, Result, bail};
use hindcast_proto::media::Lineup;
use tempfile::NamedTempFile;
use tokio::process::{Child, ChildStdin, Command};

use crate::Exit;

/// Players in order of choice: their usual arguments, those to read standard input, and those to
/// keep the picture at one size. A stream on standard input is paced, so whatever they buffer of
/// it would only delay the keys.
const PLAYERS: [[&str; 4]; 4] = [
    [
        "mpv",
        "--msg-level=all=fatal --force-window --title=Hindcast",
        "--cache=no --demuxer-lavf-format=mpegts --demuxer-lavf-analyzeduration=0.5 -",
        "--vf=scale={w}:{h}",
    ],
    [
        "vlc",
        "--quiet --play-and-exit --meta-title=Hindcast",
        "--demux=ts -",
        "--width={w} --height={h}",
    ],
    [
        "ffplay",
        "-loglevel fatal -autoexit -window_title Hindcast -analyzeduration 500000",
        "-f mpegts -",
        "-vf scale={w}:{h}",
    ],
    ["cvlc", "--quiet --play-and-exit", "--demux=ts -", "--width={w} --height={h}"],
];

/// A URL to play in place of standard input, and the size of its largest picture, if that varies.
pub(crate) type Address<'a> = (&'a str, Option<(u16, u16)>);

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
    pub(crate) fn start(line: Option<&str>, address: Option<Address<'_>>) -> Result<Self> {
        let Some(line) = line else {
            let mut started = PLAYERS.iter().map(|[name, ..]| Self::spawn(name, &[], address));
            return started.find_map(Result::transpose).context(
                "none of mpv, VLC and ffplay is installed; install one, name another with \
                 --player, or save the video to a file",
            )?;
        };
        let words = shlex::split(line).unwrap_or_default();
        let Some((name, arguments)) = words.split_first() else {
            bail!(Exit::Usage("--player takes a command, such as vlc or \"mpv --fs\"".into()));
        };
        Self::spawn(name, arguments, address)?
            .with_context(|| format!("there is no player `{name}`; check --player"))
    }

    /// `None` if it is not installed.
    fn spawn(
        name: &str,
        arguments: &[String],
        address: Option<Address<'_>>,
    ) -> Result<Option<Self>> {
        let (mut command, log) = (Command::new(name), NamedTempFile::new()?);
        let known = PLAYERS
            .iter()
            .find(|[known, ..]| Path::new(name).file_stem().is_some_and(|it| it == *known));
        if let Some([_, usual, piped, sized]) =
            known.filter(|_| !arguments.iter().any(|it| it == "-"))
        {
            let more = match address {
                None => piped.to_string(),
                Some((_, Some((w, h)))) => {
                    sized.replace("{w}", &w.to_string()).replace("{h}", &h.to_string())
                }
                Some((_, None)) => String::new(),
            };
            command.args(usual.split_whitespace().chain(more.split_whitespace()));
        }
        // The user's arguments come later, so that they win.
        command.args(arguments).args(address.map(|(url, _)| url)).kill_on_drop(true);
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
            && let Some(fresh) = Self::spawn(&self.name, &self.arguments, None)?
        {
            *self = fresh;
        }
        super::write(&mut self.input, &self.name, video).await
    }

    pub(crate) async fn finish(mut self) -> Result<()> {
        drop(self.input);
        let status = self.child.wait().await?;
        if !status.success() {
            bail!(
                "{} failed ({status}); its last words: {}. If there is no display, save the video to a file",
                self.name,
                super::last_line(&self.log)
            );
        }
        Ok(())
    }
}
