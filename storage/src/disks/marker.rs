//! The file by which a disk is known, wherever it is mounted.

use std::{io, path::Path};

use crate::{
    Error, Result,
    files::{self, At},
};

/// It is written twice, as the small files are.
const FILES: [&str; 2] = ["hindcast-disk", "hindcast-disk.copy"];

pub(super) struct Marker {
    pub disk: u64,
    /// The peer id of its node.
    pub node: String,
}

impl Marker {
    pub(super) fn read(root: &Path) -> Result<Option<Self>> {
        let parse = |bytes: Vec<u8>| {
            let (disk, node) = str::from_utf8(&bytes)
                .ok()?
                .trim()
                .strip_prefix("disk ")?
                .split_once(" of node ")?;
            Some(Self { disk: u64::from_str_radix(disk, 16).ok()?, node: node.into() })
        };
        let parse = |bytes: Vec<u8>| bytes.ends_with(b"\n").then(|| parse(bytes))?;
        let read =
            |name| files::read_if_there(&root.join(name)).map(|it| it.and_then(parse)).transpose();
        FILES.into_iter().find_map(read).transpose()
    }

    /// Makes a folder a disk.
    pub(super) fn write(&self, root: &Path) -> Result<()> {
        if root.join("identity").exists() {
            return Err(Error::Disk(root.into(), "is another node's data folder".into()));
        }
        if root.parent().is_some_and(|it| !it.is_dir()) {
            return Err(Error::Disk(root.into(), "is in a folder that does not exist".into()));
        }
        files::create_private_folder(root)?;
        let text = format!("disk {:016x} of node {}\n", self.disk, self.node);
        FILES.iter().try_for_each(|it| files::write_private(&root.join(it), text.as_bytes()))
    }

    pub(super) fn expect(root: &Path, disk: Option<u64>) -> Result<()> {
        let why = match Self::read(root)? {
            Some(marker) if Some(marker.disk) == disk => return Ok(()),
            Some(_) => "another disk is mounted there".into(),
            None => format!("it is not mounted, or has lost its file `{}`", FILES[0]),
        };
        Err(io::Error::other(why)).at(root)
    }
}
