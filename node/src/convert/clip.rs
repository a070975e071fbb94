//! Makes one MP4 or Matroska file of a stream, for every way in which video leaves Hindcast.
//!
//! The stream is sorted into runs first, as only its end shows which tracks it has, and which of them
//! change their format. Those are encoded anew, and all else is copied.

use std::{
    fs::{self, File},
    io::{self, Read, Write},
    path::{Path, PathBuf},
    time::Duration,
};

use hindcast_proto::media::{
    clip::{Run, Sorter},
    remux::SECOND,
};

use crate::{
    base::{
        error::{Error, Result},
        tasks::blocking,
    },
    ffmpeg::{self, Arguments, Track, Version},
};

const DEADLINE: Duration = Duration::from_secs(6 * 3600);
/// Each may take an ffmpeg.
const RUNS: usize = 2000;
/// A shorter run among others comes of a damaged header.
const LEAST_SOUND_TICKS: u64 = SECOND / 10;
/// How much shorter, and how much longer, a file may say that it is. Its last frame has no length of its own.
const SLACK_S: [f64; 2] = [1.0, 6.0];

/// A stream on its way into another container.
pub struct Clip {
    folder: PathBuf,
    sorter: Sorter,
    /// An item in layers comes as MP4, which needs no sorting, and is kept as the one run.
    is_transport: Option<bool>,
}

/// What a file must have: its seconds, and the packets of each track.
type Contents = (f64, Vec<u64>);

fn unfit(why: impl std::fmt::Display) -> Error {
    Error::Invalid(format!("{why}; a .ts file takes any stream as it is"))
}

async fn run(arguments: Arguments) -> Result<()> {
    let child = arguments.start().await?;
    child.lower_priority();
    let ended = child.finish(&[], 1 << 20, DEADLINE).await;
    ended
        .map(drop)
        .map_err(|why| unfit(format_args!("ffmpeg could not write it; its last words: {why}")))
}

/// Puts the runs of a track end to end, and removes them. Returns the frames.
fn rejoin(parts: &[PathBuf], start: u64, to: &Path) -> io::Result<u64> {
    let (mut sorter, mut file, mut buffer) =
        (Sorter::rejoining(start), File::create(to)?, vec![0; 1 << 18]);
    let mut pass = |bytes: &[u8]| sorter.push(bytes).values().try_for_each(|it| file.write_all(it));
    for part in parts {
        let mut input = File::open(part)?;
        while let count @ 1.. = input.read(&mut buffer)? {
            pass(&buffer[..count])?;
        }
        fs::remove_file(part)?;
    }
    pass(&[]).map(|()| sorter.runs().iter().map(|it| it.frames).sum())
}

fn check((asked_s, asked): &Contents, (written_s, written): &Contents) -> Result<()> {
    let is_short = |(asked, written): &(&u64, &u64)| **written + 2 < **asked - **asked / 50;
    if written.len() < asked.len() {
        Err(unfit(format_args!("ffmpeg wrote {} of its {} tracks", written.len(), asked.len())))
    } else if let Some((asked, written)) = asked.iter().zip(written).find(is_short) {
        Err(unfit(format_args!("ffmpeg wrote {written} of the {asked} frames of a track")))
    } else if !(-SLACK_S[0]..=SLACK_S[1]).contains(&(written_s - asked_s)) {
        Err(unfit(format_args!("ffmpeg wrote {written_s:.1} s in place of {asked_s:.1} s")))
    } else {
        Ok(())
    }
}

impl Clip {
    /// Its files go into a folder that the caller removes. Fails if there is no ffmpeg.
    pub async fn new(folder: &Path) -> Result<Self> {
        Version::find().await.map_err(|_| {
            Error::Unavailable(
                "such a file needs ffmpeg, which is not installed; install it, or take a .ts file"
                    .into(),
            )
        })?;
        Ok(Self { folder: folder.into(), sorter: Sorter::default(), is_transport: None })
    }

    fn path(&self, run: usize) -> PathBuf {
        self.folder.join(run.to_string())
    }

    /// It blocks.
    pub fn write(&mut self, video: &[u8]) -> io::Result<()> {
        let Some(first) = video.first() else { return Ok(()) };
        match *self.is_transport.get_or_insert(*first == 0x47) {
            true => self.sort(video),
            false => self.append(0, video),
        }
    }

    fn sort(&mut self, video: &[u8]) -> io::Result<()> {
        let sorted = self.sorter.push(video);
        if self.sorter.runs().len() > RUNS {
            return Err(io::Error::other(unfit(format_args!(
                "its tracks change their format over {RUNS} times"
            ))));
        }
        sorted.iter().try_for_each(|(run, bytes)| self.append(*run, bytes))
    }

    fn append(&self, run: usize, bytes: &[u8]) -> io::Result<()> {
        File::options().create(true).append(true).open(self.path(run))?.write_all(bytes)
    }

    /// Returns the file, which is in the folder, once it has been found to have all that was written. The
    /// extension chooses its container.
    pub async fn finish(mut self, extension: &str) -> Result<PathBuf> {
        let path = self.folder.join(format!("clip.{extension}"));
        let asked = if self.is_transport == Some(false) {
            run(ffmpeg::copy_file(&self.path(0), &path)).await?;
            ffmpeg::count_packets(&self.path(0)).await?
        } else {
            self = blocking(move || self.sort(&[]).map(|()| self)).await.map_err(unwritten)?;
            self.join(&path).await?
        };
        check(&asked, &ffmpeg::count_packets(&path).await?).map(|()| path)
    }

    async fn join(&self, path: &Path) -> Result<Contents> {
        let is_glitch = |it: &Run| {
            it.frames == 0 || !it.is_picture && it.span.end - it.span.start < LEAST_SOUND_TICKS
        };
        let mut runs =
            Vec::from_iter(self.sorter.runs().iter().enumerate().filter(|(_, it)| !is_glitch(it)));
        runs.sort_by_key(|(_, it)| (!it.is_picture, it.track));
        let spans = runs.iter().map(|(_, it)| it.span.clone());
        let span = spans.reduce(|all, it| all.start.min(it.start)..all.end.max(it.end));
        let span = span.ok_or_else(|| unfit("it has no picture or sound that can be copied"))?;
        let (mut tracks, mut frames) = (Vec::new(), Vec::new());
        for runs in runs.chunk_by(|(_, one), (_, next)| one.track == next.track) {
            let (track, count) = self.track(runs).await?;
            tracks.push(track);
            frames.push(count);
        }
        run(ffmpeg::join_tracks(&tracks, span.start, path)).await?;
        Ok(((span.end - span.start) as f64 / SECOND as f64, frames))
    }

    /// The runs of a track, each with its number, as one stream in one format. Also returns its frames.
    async fn track(&self, runs: &[(usize, &Run)]) -> Result<(Track, u64)> {
        let (number, first) = runs[0];
        let is_mixed = runs.iter().any(|(_, it)| it.format != first.format || it.is_latm);
        let is_steady_hevc = runs.len() == 1 && first.format.0 == "HEVC" && !first.varies;
        if runs.len() == 1 && !is_mixed {
            return Ok((Track { path: self.path(number), is_steady_hevc }, first.frames));
        }
        let channels =
            if is_mixed && !first.is_picture { Some(self.channels(runs).await?) } else { None };
        let mut parts = Vec::new();
        for (number, it) in runs {
            let mut path = self.path(*number);
            if is_mixed && it.format.0 != "H.264" {
                path.set_extension("new");
                run(ffmpeg::convert_run(&self.path(*number), &path, channels)).await?;
            }
            parts.push(path);
        }
        let (path, start) = (self.path(number).with_extension("all"), first.span.start);
        let join = move || {
            rejoin(&parts, start, &path).map(|frames| (Track { path, is_steady_hevc }, frames))
        };
        blocking(join).await.map_err(unwritten)
    }

    /// Surround sound stays that if it is most of a track, and all else becomes stereo.
    async fn channels(&self, runs: &[(usize, &Run)]) -> Result<u8> {
        let longest =
            runs.iter().max_by_key(|(_, it)| it.span.end - it.span.start).map_or(0, |it| it.0);
        let facts = ffmpeg::Input::file(&self.path(longest)).probe(&[]).await?;
        Ok(if ffmpeg::tracks(&facts, "audio").any(|it| it["channels"].as_u64() >= Some(6)) {
            6
        } else {
            2
        })
    }
}

pub(super) fn unwritten(error: io::Error) -> Error {
    Error::Unavailable(format!("the clip cannot be written: {error}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_that_lacks_a_track_frames_or_seconds_is_refused() {
        let said = |written: Contents| {
            check(&(18.0, vec![450, 844]), &written).map_err(|it| it.to_string()).err()
        };
        assert_eq!(said((18.1, vec![449, 846])), None);
        for (written, words) in [
            ((18.0, vec![450]), "1 of its 2"),
            ((18.0, vec![150, 844]), "150 of the 450"),
            ((10.0, vec![450, 844]), "10.0 s"),
        ] {
            assert!(said(written).is_some_and(|it| it.contains(words)), "{words}");
        }
    }
}
