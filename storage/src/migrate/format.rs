//! The file `format`, which says which version wrote a data folder and where it keeps video.

use std::path::Path;

use hindcast_proto::basics::id::Hash;

use crate::{Error, Payloads, Records, Result, files};

/// The versions that can be read, the present one last. An earlier node would take what it does not
/// know for damaged, so a folder gets the new number as soon as it is opened.
const VERSIONS: [&str; 4] = ["1", "1.1", "2", "3"];
const KINDS: [Payloads; 2] = [Payloads::Sled, Payloads::Files];

fn line(version: &str, kind: Payloads) -> String {
    format!("hindcast data {version}, payloads in {kind}")
}

/// The kind that the file names, or `None` if it is missing, cut short or spoilt.
fn read(root: &Path, name: &str) -> Result<Option<Payloads>> {
    let bytes = files::read_if_there(&root.join(name))?.unwrap_or_default();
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

/// The kind that the file's copy names, or that a volume shows. Packs are the same in both kinds.
fn infer(root: &Path) -> Result<Option<Payloads>> {
    if let Ok(Some(kind)) = read(root, "format.copy") {
        return Ok(Some(kind));
    }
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

/// Where a folder is to keep new video. It writes nothing.
pub(crate) fn check(root: &Path, wanted: Option<Payloads>) -> Result<Payloads> {
    let found = read(root, "format")?.map_or_else(|| infer(root), |kind| Ok(Some(kind)))?;
    Ok(wanted.or(found).unwrap_or_default())
}

/// Whether an earlier release was the last to open a folder.
pub(crate) fn is_earlier(root: &Path) -> Result<bool> {
    let text = files::read_if_there(&root.join("format"))?.unwrap_or_default();
    let is_of =
        |version| KINDS.iter().any(|kind| text.starts_with(line(version, *kind).as_bytes()));
    Ok(VERSIONS[..VERSIONS.len() - 1].iter().copied().any(is_of))
}

/// The same, and leaves the file as this version writes it.
pub(crate) fn settle(root: &Path, wanted: Option<Payloads>, records: &Records) -> Result<Payloads> {
    let (kind, path) = (check(root, wanted)?, root.join("format"));
    if read(root, "format")?.is_none() && root.join("channels").exists() {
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
        records.write(&path, text.as_bytes())?;
    }
    Ok(kind)
}
