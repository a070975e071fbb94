//! A file, a named pipe or a device as a feed.

use std::{collections::VecDeque, io, path::Path, sync::Arc};

use bytes::Bytes;
use hindcast_proto::media::{self, Cutter, OggLinks, Problem};
use rustix::{buffer::spare_capacity, io::retry_on_intr};
use tokio::{fs::File, io::AsyncReadExt};

use super::{Input, READ_BYTES, ffmpeg::Remuxer};
use crate::{
    base::{
        error::{Error, Result},
        tasks::blocking,
    },
    ffmpeg,
};

/// A file with no transport packets in this much is left to ffmpeg.
const SNIFFED_BYTES: u64 = 1 << 20;
/// A file that yields no segment in this much is refused.
const PROBE_BYTES: usize = 96 << 20;
const LINKS: usize = 100_000;

/// A video file, read as MPEG-TS. Any other container goes through ffmpeg, which encodes anew only
/// what MPEG-TS cannot carry.
pub struct VideoFile {
    name: String,
    reader: Reader,
    /// The links of chained Ogg that are still to come.
    links: VecDeque<ffmpeg::Input>,
}

enum Reader {
    /// Not tokio's, which copies all that it reads once more.
    Plain(Arc<std::fs::File>),
    Remuxed(Box<Remuxer>),
}

impl VideoFile {
    /// Opens a file. A pipe or a device is taken to be MPEG-TS, as it can be read only once.
    pub async fn open(path: &Path) -> Result<Self> {
        let name = path.display().to_string();
        let open = async {
            let (file, mut head) = (File::open(path).await?, Vec::new());
            if file.metadata().await?.is_file() {
                File::open(path).await?.take(SNIFFED_BYTES).read_to_end(&mut head).await?;
            }
            let links =
                if OggLinks::is_start(&head) { links(path).await? } else { VecDeque::new() };
            io::Result::Ok((
                (head.is_empty() || media::is_transport_stream(&head)).then_some(file),
                links,
            ))
        };
        let (file, mut links) = open.await.map_err(|error| unreadable(&name, &error))?;
        let reader = match file {
            Some(file) => Reader::Plain(file.into_std().await.into()),
            None => {
                let input = links.pop_front().unwrap_or_else(|| ffmpeg::Input::file(path));
                Reader::Remuxed(
                    Remuxer::file(input).await.map_err(|error| foreign(&name, &error))?.into(),
                )
            }
        };
        Ok(Self { name, reader, links })
    }

    /// The next bytes, or `None` at the end.
    pub async fn read(&mut self) -> Result<Option<Bytes>> {
        match &mut self.reader {
            Reader::Remuxed(remuxer) => loop {
                let bytes = remuxer.read().await.map_err(|it| foreign(&self.name, &it))?;
                let Some(link) = self.links.pop_front_if(|_| bytes.is_none()) else {
                    return Ok(bytes);
                };
                **remuxer = Remuxer::file(link).await.map_err(|it| foreign(&self.name, &it))?;
            },
            Reader::Plain(file) => {
                #[cfg(target_os = "linux")]
                if let Some(bytes) = read_cached(file) {
                    return Ok(Some(bytes));
                }
                let (file, mut buffer) = (file.clone(), Vec::with_capacity(8 * READ_BYTES));
                let read = move || {
                    retry_on_intr(|| rustix::io::read(&file, spare_capacity(&mut buffer)))
                        .map(|_| buffer)
                };
                let bytes =
                    blocking(read).await.map_err(|it| unreadable(&self.name, &it.into()))?;
                Ok((!bytes.is_empty()).then(|| bytes.into()))
            }
        }
    }

    /// Says what the recording will not have as the file had it.
    pub fn warning(&self) -> Option<String> {
        match &self.reader {
            Reader::Remuxed(remuxer) => {
                Some(remuxer.warnings().join("; ")).filter(|it| !it.is_empty())
            }
            Reader::Plain(_) => None,
        }
    }

    /// Its length by its own account, if its picture is encoded anew, which is too slow to do twice.
    pub fn encoded_ms(&self) -> Option<u64> {
        match &self.reader {
            Reader::Remuxed(remuxer) => remuxer.plan.encoded_ms.filter(|_| self.links.is_empty()),
            Reader::Plain(_) => None,
        }
    }

    /// The error for a file of which a cutter made no segment.
    pub fn refusal(&self, cutter: &Cutter) -> Error {
        let why = cutter.health().problem.unwrap_or(Problem::NoCutPoint);
        Error::Invalid(format!("{} cannot be recorded: {why}", self.name))
    }
}

/// The links of an Ogg file, if it has several.
async fn links(path: &Path) -> io::Result<VecDeque<ffmpeg::Input>> {
    let (mut file, mut links, mut buffer) =
        (File::open(path).await?, OggLinks::default(), vec![0; READ_BYTES]);
    let (mut starts, mut at, mut is_over) = (vec![0], 0, false);
    loop {
        let count = if is_over { 0 } else { file.read(&mut buffer).await? };
        if count == 0 && !is_over {
            break;
        } else if starts.len() > LINKS {
            return Err(io::Error::other(format!("it is a chain of over {LINKS} Ogg streams")));
        }
        let pages;
        (pages, is_over) = links.push(&buffer[..count]);
        at += pages.len() as u64;
        starts.extend(is_over.then_some(at));
    }
    starts.extend((starts.len() > 1).then_some(at));
    Ok(starts.windows(2).map(|it| ffmpeg::Input::part_of(path, it[0]..it[1])).collect())
}

/// What the kernel has at hand is read on this thread, which then has it in its cache for cutting.
#[cfg(target_os = "linux")]
fn read_cached(file: &std::fs::File) -> Option<Bytes> {
    use rustix::io::{ReadWriteFlags, preadv2};
    const PRESENT_OFFSET: u64 = u64::MAX;
    let mut buffer = vec![0; 4 * READ_BYTES];
    let count = preadv2(
        file,
        &mut [io::IoSliceMut::new(&mut buffer)],
        PRESENT_OFFSET,
        ReadWriteFlags::NOWAIT,
    );
    buffer.truncate(count.ok().filter(|count| *count > 0)?);
    Some(buffer.into())
}

fn unreadable(name: &str, error: &io::Error) -> Error {
    Error::Invalid(format!("cannot read {name}: {error}"))
}

fn foreign(name: &str, error: &Error) -> Error {
    Error::Invalid(format!("{name} is not MPEG-TS; {error}"))
}

/// Fails unless the file starts with something that can be recorded.
pub(super) async fn probe(path: &Path, programme: Option<u16>) -> Result<()> {
    let (mut file, mut cutter, mut seen) =
        (VideoFile::open(path).await?, Cutter::new(programme), 0);
    while seen < PROBE_BYTES
        && let Some(bytes) = file.read().await?
    {
        if !cutter.push(&bytes).is_empty() {
            return Ok(());
        }
        seen += bytes.len();
    }
    if cutter.flush().is_empty() { Err(file.refusal(&cutter)) } else { Ok(()) }
}

pub(super) async fn read(path: &Path, input: &Input) -> Result<()> {
    let mut file = VideoFile::open(path).await?;
    while let Some(bytes) = file.read().await? {
        input.warn(file.warning());
        input.send(bytes).await;
    }
    Ok(())
}
