//! The file `format`, which says which version wrote a data folder and where it keeps video.

use std::path::Path;

use hindcast_proto::id::Hash;

use crate::{Error, Payloads, Records, Result, files};

/// The versions that can be read, the present one last. Format 1 would take the databases of 1.1
/// for damaged and delete them, so a folder gets the new number as soon as it is opened.
const VERSIONS: [&str; 2] = ["1", "1.1"];
const KINDS: [Payloads; 2] = [Payloads::Sled, Payloads::Files];

fn line(version: &str, kind: Payloads) -> String {
    format!("hindcast data {version}, payloads in {kind}")
}

/// The kind that the file names, or `None` if it is missing, cut short or spoilt.
fn read(root: &Path) -> Result<Option<Payloads>> {
    let bytes = files::read_if_there(&root.join("format"))?.unwrap_or_default();
    let Ok(text) = std::str::from_utf8(&bytes) else { return Ok(None) };
    let text = text.trim_end_matches('\0').trim();
    let known = || VERSIONS.iter().flat_map(|it| KINDS.map(|kind| (line(it, kind), kind)));
    match known().find(|(line, _)| line == text) {
        Some((_, kind)) => Ok(Some(kind)),
        None if known().any(|(line, _)| line.starts_with(text)) => Ok(None),
        None if !text.starts_with("hindcast") && root.join("channels").is_dir() => Ok(None),
        None => Err(Error::Format(root.into(), text.into())),
    }
}

/// The kind that the video itself shows, if there is any.
fn infer(root: &Path) -> Result<Option<Payloads>> {
    for owner in [files::list(&root.join("channels"))?, files::list(&root.join("items"))?].concat()
    {
        for slice in files::list(&owner.join("slices")).unwrap_or_default() {
            let inside = files::list(&slice).unwrap_or_default();
            if inside.iter().any(|path| files::named::<Hash>(path).is_some()) {
                return Ok(Some(Payloads::Files));
            } else if inside.iter().any(|path| path.ends_with("db")) {
                return Ok(Some(Payloads::Sled));
            }
        }
    }
    Ok(None)
}

/// Where a folder keeps video, or is to. It writes nothing.
pub(crate) fn check(root: &Path, wanted: Option<Payloads>) -> Result<Payloads> {
    match read(root)?.map_or_else(|| infer(root), |kind| Ok(Some(kind)))? {
        Some(found) if wanted.is_some_and(|it| it != found) => {
            Err(Error::Payloads(root.into(), found))
        }
        found => Ok(found.or(wanted).unwrap_or_default()),
    }
}

/// The same, and leaves the file as this version writes it.
pub(crate) fn settle(root: &Path, wanted: Option<Payloads>, records: &Records) -> Result<Payloads> {
    let (kind, path) = (check(root, wanted)?, root.join("format"));
    if read(root)?.is_none() && root.join("channels").exists() {
        if path.exists() {
            records.move_aside(&path);
        }
        records.note(&path, &format!("was lost, and is written again for payloads in {kind}"));
    }
    let text = format!("{}\n", line(VERSIONS[VERSIONS.len() - 1], kind));
    if files::read_if_there(&path)?.is_none_or(|old| old != text.as_bytes()) {
        // Format 1 did not sync all that it held.
        if path.exists() {
            files::sync_disk(root)?;
        }
        files::write_private(&path, text.as_bytes())?;
    }
    Ok(kind)
}
