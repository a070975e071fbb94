//! Plain files and folders, made durable, and errors that name them.

use std::{
    fs::{self, File},
    io::{self, ErrorKind, Write},
    path::{Path, PathBuf},
};

use crate::{Error, Result};

/// Adds the path to an error.
pub(crate) trait At<T> {
    fn at(self, path: &Path) -> Result<T>;
}

impl<T> At<T> for io::Result<T> {
    fn at(self, path: &Path) -> Result<T> {
        self.map_err(|error| Error::Io(path.into(), error))
    }
}

/// A path with more at the end of its last name.
pub(crate) fn suffixed(path: &Path, suffix: &str) -> PathBuf {
    let mut longer = path.as_os_str().to_owned();
    longer.push(suffix);
    longer.into()
}

/// Makes the names in a folder durable.
pub(crate) fn sync_names(folder: &Path) -> Result<()> {
    if !cfg!(unix) {
        return Ok(());
    }
    match File::open(if folder == Path::new("") { Path::new(".") } else { folder }) {
        // The folder above a data folder may be one that can be entered but not read.
        Err(error) if error.kind() == ErrorKind::PermissionDenied => Ok(()),
        opened => opened.and_then(|it| it.sync_all()).at(folder),
    }
}

/// Makes the name of a file or a folder durable.
pub(crate) fn sync_name(path: &Path) -> Result<()> {
    path.parent().map_or(Ok(()), sync_names)
}

/// Makes all that is in a folder durable.
pub(crate) fn sync_tree(folder: &Path) -> Result<()> {
    for path in list(folder)? {
        match path.is_dir() {
            true => sync_tree(&path)?,
            false => File::open(&path).and_then(|file| file.sync_data()).at(&path)?,
        }
    }
    sync_names(folder)
}

/// Makes durable whatever an earlier process wrote below a folder and did not sync.
pub(crate) fn sync_disk(folder: &Path) -> Result<()> {
    #[cfg(target_os = "linux")]
    return File::open(folder).and_then(|it| Ok(rustix::fs::syncfs(it)?)).at(folder);
    #[cfg(not(target_os = "linux"))]
    sync_tree(folder)
}

/// Replaces a file in one step, readable by its owner alone. The new file outlives a power cut.
pub fn write_private(path: &Path, bytes: &[u8]) -> Result<()> {
    let draft = suffixed(path, ".draft");
    let mut options = fs::OpenOptions::new();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    remove_file(&draft)?;
    let mut file = options.write(true).create_new(true).open(&draft).at(path)?;
    let written = file
        .write_all(bytes)
        .and_then(|()| file.sync_all())
        .and_then(|()| fs::rename(&draft, path));
    written.inspect_err(|_| drop(fs::remove_file(&draft))).at(path)?;
    sync_name(path)
}

/// Makes a folder, and any above it, that its owner alone can enter.
pub fn create_private_folder(path: &Path) -> Result<()> {
    let is_new = |it: &&Path| *it != Path::new("") && !it.is_dir();
    let new: Vec<&Path> = path.ancestors().take_while(is_new).collect();
    let mut builder = fs::DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(path).at(path)?;
    new.into_iter().try_for_each(sync_name)
}

pub(crate) fn absent_is_fine<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

pub(crate) fn read_if_there(path: &Path) -> Result<Option<Vec<u8>>> {
    absent_is_fine(fs::read(path)).at(path)
}

pub(crate) fn remove_file(path: &Path) -> Result<()> {
    absent_is_fine(fs::remove_file(path)).at(path).map(drop)
}

/// What is in a folder, in order. A folder that is not there has nothing.
pub(crate) fn list(folder: &Path) -> Result<Vec<PathBuf>> {
    let entries = absent_is_fine(fs::read_dir(folder)).at(folder)?.into_iter().flatten();
    let mut paths: Vec<PathBuf> =
        entries.map(|entry| Ok(entry?.path())).collect::<io::Result<_>>().at(folder)?;
    paths.sort_by(|a, b| a.as_os_str().cmp(b.as_os_str()));
    Ok(paths)
}

/// What the last name of a path spells.
pub(crate) fn named<T: std::str::FromStr>(path: &Path) -> Option<T> {
    path.file_name()?.to_str()?.parse().ok()
}

/// The one function that deletes video. A crash leaves all of the folder or only a `.trash`,
/// which [`sweep`] removes.
pub(crate) fn discard(path: &Path) -> Result<()> {
    if path.is_file() {
        return remove_file(path);
    }
    let trash = suffixed(path, ".trash");
    absent_is_fine(fs::remove_dir_all(&trash)).at(&trash)?;
    absent_is_fine(fs::rename(path, &trash)).at(path)?;
    absent_is_fine(fs::remove_dir_all(&trash)).at(&trash).map(drop)
}

/// Finishes the deletions that a crash interrupted in a folder whose own entries are named by a
/// `T`, and lists the folder. Whatever else is there, such as an operator's backup, stays.
pub(crate) fn sweep<T: std::str::FromStr>(folder: &Path) -> Result<Vec<PathBuf>> {
    let mut paths = list(folder)?;
    paths.retain(|path| {
        let is_trash = path.extension().is_some_and(|it| it == "trash")
            && named::<T>(&path.with_extension("")).is_some();
        !is_trash || fs::remove_dir_all(path).is_err()
    });
    Ok(paths)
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
