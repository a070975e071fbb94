//! Plain files and folders, and errors that name them.

use std::{
    cell::Cell,
    fs,
    io::{self, ErrorKind, Write},
    panic::{self, AssertUnwindSafe},
    path::{Path, PathBuf},
    sync::Once,
    time::{Duration, Instant},
};

use hindcast_proto::codec;
use serde::de::DeserializeOwned;

use crate::{Error, Result};

/// sled lets go of a database's lock on another thread, a moment after it is dropped.
const SLED_LOCK_WAIT: Duration = Duration::from_secs(5);

/// Adds the path to an error.
pub(crate) trait At<T> {
    fn at(self, path: &Path) -> Result<T>;
}

impl<T> At<T> for io::Result<T> {
    fn at(self, path: &Path) -> Result<T> {
        self.map_err(|error| Error::Io(path.into(), error))
    }
}

/// Runs sled calls, and tells damage, which is repaired by throwing data away, from a passing
/// refusal such as a full disk. sled meets some damage with a panic.
pub(crate) fn with_sled<T>(path: &Path, calls: impl FnOnce() -> sled::Result<T>) -> Result<T> {
    match catch_quietly(calls) {
        Ok(Ok(value)) => Ok(value),
        Ok(Err(sled::Error::Io(error)))
            if !matches!(
                error.kind(),
                ErrorKind::UnexpectedEof | ErrorKind::NotFound | ErrorKind::InvalidData
            ) =>
        {
            Err(Error::Io(path.into(), error))
        }
        Ok(Err(error)) => Err(Error::Damaged(path.into(), error.to_string())),
        Err(_) => Err(Error::Damaged(path.into(), "sled could not read it".into())),
    }
}

/// Catches a panic, and keeps its backtrace out of the log. Other panics are reported as before.
fn catch_quietly<T>(calls: impl FnOnce() -> T) -> std::thread::Result<T> {
    thread_local!(static IS_CATCHING: Cell<bool> = const { Cell::new(false) });
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let report = panic::take_hook();
        panic::set_hook(Box::new(move |panic| {
            if !IS_CATCHING.get() {
                report(panic);
            }
        }));
    });
    let was_catching = IS_CATCHING.replace(true);
    let outcome = panic::catch_unwind(AssertUnwindSafe(calls));
    IS_CATCHING.set(was_catching);
    outcome
}

pub(crate) fn open_sled(path: &Path, config: sled::Config) -> Result<sled::Db> {
    let (config, deadline) = (config.path(path), Instant::now() + SLED_LOCK_WAIT);
    loop {
        match with_sled(path, || config.open()) {
            Err(Error::Io(_, error))
                if error.to_string().contains("acquire lock") && Instant::now() < deadline =>
            {
                std::thread::sleep(Duration::from_millis(2));
            }
            opened => return opened,
        }
    }
}

/// Replaces a file in one step, readable by its owner alone.
pub fn write_private(path: &Path, bytes: &[u8]) -> Result<()> {
    let mut draft = path.as_os_str().to_owned();
    draft.push(".draft");
    let mut options = fs::OpenOptions::new();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    absent_is_fine(fs::remove_file(&draft)).at(path)?;
    let mut file = options.write(true).create_new(true).open(&draft).at(path)?;
    let written = file
        .write_all(bytes)
        .and_then(|()| file.sync_all())
        .and_then(|()| fs::rename(&draft, path));
    written.inspect_err(|_| drop(fs::remove_file(&draft))).at(path)
}

/// Makes a folder, and any above it, that its owner alone can enter.
pub fn create_private_folder(path: &Path) -> Result<()> {
    let mut builder = fs::DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(path).at(path)
}

fn absent_is_fine<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

pub(crate) fn read_if_there(path: &Path) -> Result<Option<Vec<u8>>> {
    absent_is_fine(fs::read(path)).at(path)
}

pub(crate) fn read_record<T: DeserializeOwned>(path: &Path) -> Result<Option<T>> {
    let record = read_if_there(path)?.map(|bytes| codec::decode(&bytes));
    record.transpose().map_err(|error| Error::Damaged(path.into(), error.to_string()))
}

/// Deletes a folder so that a crash leaves all of it or only a `.trash`, which [`sweep`] removes.
pub(crate) fn discard(path: &Path) -> Result<()> {
    let trash = path.with_extension("trash");
    absent_is_fine(fs::remove_dir_all(&trash)).at(&trash)?;
    absent_is_fine(fs::rename(path, &trash)).at(path)?;
    absent_is_fine(fs::remove_dir_all(&trash)).at(&trash).map(drop)
}

/// Swaps a folder for its finished `.new` copy.
pub(crate) fn replace(path: &Path) -> Result<()> {
    let old = path.with_extension("old");
    fs::rename(path, &old).and_then(|()| fs::rename(path.with_extension("new"), path)).at(path)?;
    discard(&old)
}

/// Finishes or undoes what a crash interrupted in a folder, and lists what is left.
pub(crate) fn sweep(folder: &Path) -> Result<Vec<PathBuf>> {
    let list =
        || fs::read_dir(folder)?.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>();
    for path in list().at(folder)? {
        match path.extension().and_then(|extension| extension.to_str()) {
            Some("old") if !path.with_extension("").exists() => {
                fs::rename(&path, path.with_extension(""))
            }
            Some("old" | "new" | "trash") => fs::remove_dir_all(&path),
            _ => Ok(()),
        }
        .at(&path)?;
    }
    list().at(folder)
}

/// What a folder takes on disk, by the larger of each file's length and its blocks.
pub(crate) fn disk_bytes(path: &Path) -> u64 {
    let Ok(metadata) = fs::symlink_metadata(path) else { return 0 };
    #[cfg(unix)]
    let own = metadata.len().max(std::os::unix::fs::MetadataExt::blocks(&metadata) * 512);
    #[cfg(not(unix))]
    let own = metadata.len();
    let entries = metadata.is_dir().then(|| fs::read_dir(path).ok()).flatten();
    own + entries
        .into_iter()
        .flatten()
        .flatten()
        .map(|entry| disk_bytes(&entry.path()))
        .sum::<u64>()
}
