//! Wrong clocks, IO errors and a slow or hung disk for one node, by way of `tests/tools/faults.c`.

use std::{
    fs::{self, File},
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    sync::LazyLock,
};

use crate::{Outcome, built, command, source};

/// The numbers that can be set, in their order in the file.
#[derive(Clone, Copy)]
pub enum Fault {
    /// The clock's error in seconds.
    Clock,
    /// How many in a hundred fail.
    Reads,
    Writes,
    /// How many milliseconds each deletion of a folder takes.
    Deletions,
    /// While it is not 0, no write or sync returns.
    Hangs,
}

/// The file that a node takes its faults from.
pub struct Faults(PathBuf);

pub(crate) fn library() -> PathBuf {
    static BUILT: LazyLock<PathBuf> = LazyLock::new(|| {
        let text = fs::read(source("tests/tools/faults.c")).unwrap();
        let name = format!("faults-{:.16}.so", hindcast_proto::basics::id::Hash::of(&text));
        let library = built("hindcast").with_file_name(name);
        if !library.exists() {
            let draft = library.with_extension(std::process::id().to_string());
            let mut cc = command("cc", "-shared -fPIC -O1 -Wall -Wextra -Werror -o");
            Outcome::of(cc.arg(&draft).arg(source("tests/tools/faults.c"))).ok();
            fs::rename(draft, &library).unwrap();
        }
        library
    });
    BUILT.clone()
}

impl Faults {
    /// None so far, in a file in this folder.
    pub fn new(folder: &Path) -> Self {
        fs::write(folder.join("faults"), [0; 40]).unwrap();
        Self(folder.join("faults"))
    }

    /// For the node's process.
    pub fn environment(&self) -> Vec<(String, String)> {
        let variables = [("LD_PRELOAD", library()), ("FAULTS", self.0.clone())];
        variables.map(|(name, path)| (name.into(), path.display().to_string())).into()
    }

    pub fn set(&self, fault: Fault, value: i64) {
        let file = File::options().write(true).open(&self.0).unwrap();
        file.write_all_at(&value.to_ne_bytes(), fault as u64 * 8).unwrap();
    }
}
