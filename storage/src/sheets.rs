//! The sheets of the line-ups, in a folder for each revision.

use std::path::PathBuf;

use hindcast_proto::{
    basics::{codec, id::ChannelId, signed::Signed},
    records::sheet::Sheet,
};

use crate::{Result, Store, files};

impl Store {
    fn edition(&self, lineup: &ChannelId, revision: u64) -> PathBuf {
        self.place("sheets", lineup).join(revision.to_string())
    }

    /// The revisions of which there are any sheets, the latest first.
    pub fn editions(&self, lineup: &ChannelId) -> Result<Vec<u64>> {
        let paths = files::sweep::<u64>(&self.place("sheets", lineup))?;
        let mut all = Vec::from_iter(paths.iter().filter_map(|it| files::named::<u64>(it)));
        all.sort_unstable_by(|one, other| other.cmp(one));
        Ok(all)
    }

    pub fn sheet(
        &self,
        lineup: &ChannelId,
        revision: u64,
        number: u16,
    ) -> Result<Option<Signed<Sheet>>> {
        self.read(&self.edition(lineup, revision).join(number.to_string()))
    }

    pub fn save_sheet(&self, lineup: &ChannelId, sheet: &Signed<Sheet>) -> Result<()> {
        let folder = self.edition(lineup, sheet.edition.revision);
        files::create_private_folder(&folder)?;
        self.records().write(&folder.join(sheet.number.to_string()), &codec::encode(sheet))
    }

    /// Deletes the revisions before one.
    pub fn forget_sheets(&self, lineup: &ChannelId, before: u64) -> Result<()> {
        let mut old = self.editions(lineup)?.into_iter().filter(|it| *it < before);
        old.try_for_each(|it| files::discard(&self.edition(lineup, it)))
    }
}
