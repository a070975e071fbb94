//! Makes the volumes of one disk.

use std::{path::PathBuf, sync::Arc};

use crate::{
    migrate::Folder,
    volume::{Database, OpenDatabases, Payloads, Volume},
};

pub(crate) struct Volumes {
    payloads: Payloads,
    open: Arc<OpenDatabases>,
}

impl Volumes {
    pub(crate) fn new(payloads: Payloads) -> Self {
        Self { payloads, open: Arc::default() }
    }

    pub(crate) fn at(&self, path: PathBuf) -> Box<dyn Volume> {
        let database = Database::new(path.clone(), self.open.clone());
        // What the folder has outranks the setting, which may have changed since.
        let has_other = || match self.payloads {
            Payloads::Sled => !Folder(path.clone()).is_absent(),
            Payloads::Files => !database.is_absent(),
        };
        match (self.payloads == Payloads::Sled) != (path.exists() && has_other()) {
            true => Box::new(database),
            false => Box::new(Folder(path)),
        }
    }
}
