//! Takes erased video out of a slice, by writing the rest anew.

use std::collections::HashSet;

use hindcast_proto::{
    basics::{id::Hash, signed::Signed},
    records::header::Header,
};

use super::ChannelStore;
use crate::{
    Result,
    inventory::{Holdings, Inventory},
};

/// How far a slice has got.
#[derive(Debug, PartialEq, Eq)]
pub enum Erased {
    /// Nothing that is erased is left.
    Done,
    /// These segments are to stay, and must first come back from the bucket.
    Stowed(Vec<Hash>),
    /// It has grown meanwhile.
    Busy,
}

impl ChannelStore {
    /// Leaves a slice without the video of some headers. Its object goes too, as that has all the video.
    pub fn erase(&self, slice_ms: u64, is_erased: impl Fn(&Header) -> bool) -> Result<Erased> {
        if !self.headers(slice_ms)?.iter().any(|it| is_erased(it)) {
            return Ok(Erased::Done);
        }
        self.wake(slice_ms)?;
        let _moving = self.moving.lock();
        let Some(old) = self.snapshot(slice_ms)? else { return Ok(Erased::Done) };
        let (gone, headers): (Vec<Signed<Header>>, Vec<_>) =
            old.inventory.headers.iter().cloned().partition(|it| is_erased(it));
        let mut gone = HashSet::<Hash>::from_iter(gone.iter().map(|it| it.hash));
        // A loop has the same bytes at other times.
        headers.iter().for_each(|it| _ = gone.remove(&it.hash));
        let mut papers = Inventory { headers, summary: None, ..old.inventory.clone() };
        papers.holdings.spots.retain(|hash, _| !gone.contains(hash));
        let (labels, holdings) =
            (papers.labels(), std::mem::take::<Holdings>(&mut papers.holdings));
        let stowed = Vec::from_iter(
            labels.iter().map(|it| it.piece().0).filter(|it| !holdings.is_on_disk(it)),
        );
        if !stowed.is_empty() {
            return Ok(Erased::Stowed(stowed));
        }
        let object = old.stored.object().map(|id| self.object(slice_ms, id));
        if !self.rewrite(&old, old.stored.disk(), labels, papers)? {
            return Ok(Erased::Busy);
        }
        self.shared.throw_away(object);
        Ok(Erased::Done)
    }
}
