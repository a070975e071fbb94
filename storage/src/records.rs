//! The small files of a data folder, which mend themselves.
//!
//! Each is written twice, the second time with `.copy` after its name, so that either can be lost.
//! What cannot be understood is moved to the folder `damaged`, and never deleted.

use std::{
    collections::BTreeSet,
    fs,
    path::{Path, PathBuf},
};

use hindcast_proto::basics::codec;
use parking_lot::Mutex;
use serde::de::DeserializeOwned;

use crate::{
    Result,
    files::{self, At},
};

pub(crate) const COPY: &str = ".copy";
const ASIDE: &str = "damaged";
const FINDINGS: usize = 32;

/// Parses a file that holds one encoded record.
pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    codec::decode(bytes).ok()
}

/// Reads and writes the small files of one data folder, and keeps a list of what was wrong there.
pub struct Records {
    root: PathBuf,
    findings: Mutex<BTreeSet<String>>,
}

impl Records {
    /// For a data folder that exists.
    pub fn new(root: &Path) -> Self {
        Self { root: root.into(), findings: Mutex::default() }
    }

    /// What was found wrong since this was made, and what was done about it.
    pub fn findings(&self) -> Vec<String> {
        self.findings.lock().iter().cloned().collect()
    }

    /// Adds a finding about a path.
    pub fn note(&self, path: &Path, finding: &str) {
        let mut findings = self.findings.lock();
        let has_room = findings.len() < FINDINGS;
        findings.insert(match has_room {
            true => format!("{} {finding}", self.within(path).escape_debug()),
            false => "more of the data folder was damaged than is listed here".into(),
        });
    }

    /// Replaces a file and its copy.
    pub fn write(&self, path: &Path, bytes: &[u8]) -> Result<()> {
        files::write_private(path, bytes)?;
        files::write_private(&files::suffixed(path, COPY), bytes)
    }

    /// Reads a file, or else its copy, and mends whichever is wrong. `None` means that neither
    /// makes sense. An IO error changes nothing.
    pub fn read<T>(&self, path: &Path, parse: impl Fn(&[u8]) -> Option<T>) -> Result<Option<T>> {
        let copy = files::suffixed(path, COPY);
        let own = self.sound(path, &parse)?;
        let spare = match (self.sound(&copy, &parse), &own) {
            (Err(_), Some(_)) => return Ok(own.map(|(value, _)| value)),
            (spare, _) => spare?,
        };
        // Half of a token is still a token.
        let is_cut = |(_, bytes): &(T, Vec<u8>)| {
            spare
                .as_ref()
                .is_some_and(|(_, whole)| whole.len() > bytes.len() + 1 && whole.starts_with(bytes))
        };
        let own = own.filter(|own| !is_cut(own));
        // A disk that takes no writes must not keep a sound file from being read.
        Ok(match (own, spare) {
            (Some((value, bytes)), spare) => {
                if spare.is_none_or(|(_, same)| same != bytes) {
                    let _ = files::write_private(&copy, &bytes);
                }
                Some(value)
            }
            (None, Some((value, bytes))) => {
                let _ = files::write_private(path, &bytes);
                self.note(path, "was lost, and is restored from its copy");
                Some(value)
            }
            (None, None) => None,
        })
    }

    /// The same for a file that has no copy, as it can be had again.
    pub fn read_single<T>(
        &self,
        path: &Path,
        parse: impl Fn(&[u8]) -> Option<T>,
    ) -> Result<Option<T>> {
        Ok(self.sound(path, &parse)?.map(|(value, _)| value))
    }

    /// The same for a secret, which an operator deletes in order to get a new one. The copy of one
    /// that is missing is moved aside.
    pub fn read_secret<T>(
        &self,
        path: &Path,
        parse: impl Fn(&[u8]) -> Option<T>,
    ) -> Result<Option<T>> {
        let copy = files::suffixed(path, COPY);
        if !path.try_exists().at(path)? && copy.try_exists().at(&copy)? {
            let place = self.move_away(&copy)?;
            self.note(path, &format!("was missing, and is made anew; the old one is in {place}"));
        }
        self.read(path, parse)
    }

    fn sound<T>(
        &self,
        path: &Path,
        parse: &impl Fn(&[u8]) -> Option<T>,
    ) -> Result<Option<(T, Vec<u8>)>> {
        let Some(bytes) = files::read_if_there(path)? else { return Ok(None) };
        let value = parse(&bytes);
        if value.is_none() {
            self.move_aside(path);
        }
        Ok(value.map(|value| (value, bytes)))
    }

    /// Moves a file or a folder that makes no sense out of the way.
    pub(crate) fn move_aside(&self, path: &Path) {
        let fate = match self.move_away(path) {
            Ok(place) => format!("and is moved to {place}"),
            Err(error) => format!("and stays where it is: {error}"),
        };
        self.note(path, &format!("was damaged, {fate}"));
    }

    fn move_away(&self, path: &Path) -> Result<String> {
        let (folder, name) = (self.root.join(ASIDE), self.within(path).replace(['/', '\\'], "-"));
        files::create_private_folder(&folder)?;
        let mut places = (1u32..).map(|number| folder.join(format!("{name}.{number}")));
        let place = places.find(|it| !it.exists()).unwrap_or(folder);
        fs::rename(path, &place).at(path)?;
        Ok(self.within(&place))
    }

    fn within(&self, path: &Path) -> String {
        path.strip_prefix(&self.root).unwrap_or(path).display().to_string()
    }
}
