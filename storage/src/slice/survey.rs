//! Finds out what a slice really has, by reading it.

use std::collections::HashMap;

use hindcast_proto::{basics::id::Hash, records::channel::Descriptor};

use super::SliceFolder;
use crate::{
    Result, files,
    inventory::{self, Line},
    pack::{self, Label},
    volume::sound,
};

impl SliceFolder {
    /// Looks for video that is here and not listed. With `rereads` it also reads what is listed.
    /// From then on the slice holds just what passed its hash. Nothing is deleted, and an IO error
    /// changes nothing.
    pub(crate) fn survey(&self, rereads: bool, channel: Option<&Descriptor>) -> Result<()> {
        let Some(work) = &mut *self.work.lock() else { return Ok(()) };
        self.commit(work)?;
        let mut held = self.holdings().spots.clone();
        let mut lost: Vec<Hash> = Vec::new();
        for (hash, _) in held.iter().filter(|(_, it)| rereads && it.object().is_none()) {
            lost.extend(sound(self.read_with(work, hash))?.is_none().then_some(hash));
        }
        held.retain(|hash, _| !lost.contains(hash));

        let known: HashMap<u64, u32> =
            held.values().filter_map(|it| Some((it.offset()?, it.size))).collect();
        let listed = inventory::read(&self.path)?.unwrap_or_default().headers;
        let mut found = Vec::new();
        for (label, offset) in pack::scan(&self.path, &known)? {
            let (hash, size) = label.piece();
            let is_packed = held.get(&hash).is_some_and(|it| it.offset().is_some());
            let label = match label {
                Label::Segment(header) if is_packed && listed.contains(&header) => continue,
                // A label that is found after damage may be a part of somebody's video.
                Label::Segment(header) if channel.is_none_or(|it| it.vouches_for(&header)) => {
                    Label::Segment(header)
                }
                _ if is_packed => continue,
                _ => Label::Piece(hash, size),
            };
            let line = Line::Packed(label, offset);
            held.extend(line.spot());
            found.push(line);
        }
        for hash in work.volume.list()?.into_iter().filter(|it| !held.contains_key(it)) {
            let bytes = sound(work.volume.read(&hash, None))?;
            found.extend(bytes.map(|bytes| Line::Held(hash, bytes.len() as u32)));
        }

        let lost: Vec<Line> = lost.into_iter().map(Line::Lost).collect();
        // A disk that takes no more writes must not go on claiming what is lost.
        lost.iter().for_each(|line| self.holdings().apply(line));
        if !found.is_empty() {
            files::sync_tree(&self.path)?;
        }
        work.staged = lost.into_iter().chain(found).collect();
        let _ = self.commit(work);
        Ok(())
    }
}
