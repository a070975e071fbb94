//! The shards that a node has of a channel or an item. Each is a folder among the slices, whose pieces are its table and
//! its cells. It is whole while it is at rest.

use std::{collections::HashSet, ops::Range};

use bytes::Bytes;
use hindcast_proto::{
    basics::{codec, id::Hash, signed::Signed},
    recording::shards::Shard,
    records::{header::Header, summary::Summary},
};

use super::{
    ChannelStore,
    stored::{Stored, shard_keys, shard_unit},
};
use crate::{Error, Priority, Result, Video, disks::Work, inventory::Line};

impl ChannelStore {
    /// Those of some units, each with its unit and with whether it is whole.
    pub fn shards(&self, units: Range<u64>) -> Vec<(u64, (Shard, bool))> {
        let slices = self.slices.lock();
        let held = |(key, shard): (&u64, &Shard)| {
            Some((shard_unit(*key)?, (*shard, slices.all.get(key)?.tag().is_some())))
        };
        slices.shards.range(shard_keys(units)).filter_map(held).collect()
    }

    /// The keys of all that a unit has.
    pub fn shard_keys(&self, unit: u64) -> Vec<u64> {
        self.slices
            .lock()
            .all
            .range(shard_keys(unit..unit.saturating_add(1)))
            .map(|it| *it.0)
            .collect()
    }

    pub fn shard_bytes(&self) -> u64 {
        self.slices.lock().all.range(shard_keys(0..u64::MAX)).map(|it| it.1.stored_bytes()).sum()
    }

    /// The key that a shard has or is to get. It follows from the shard, so two disks give one shard the same.
    fn key_of(&self, unit: u64, shard: &Shard) -> u64 {
        let (keys, slices) = (shard_keys(unit..unit + 1), self.slices.lock());
        let known = slices.shards.range(keys.clone()).find(|it| it.1 == shard).map(|it| *it.0);
        let first = (codec::digest(shard) % (keys.end - keys.start)) as usize;
        let free = || {
            keys.clone().cycle().skip(first).take(256).find(|it| !slices.shards.contains_key(it))
        };
        known.or_else(free).unwrap_or(keys.start)
    }

    /// Begins a shard, or goes on with one. A channel's also has its slice's summary and headers, as no copy may be left
    /// to have those. Returns its key, and the cells that it has.
    pub fn begin_shard(
        &self,
        (unit, shard): (u64, Shard),
        table: Bytes,
        papers: Option<(Signed<Summary>, Vec<Signed<Header>>)>,
        priority: Priority,
    ) -> Result<(u64, HashSet<Hash>)> {
        let key = self.key_of(unit, &shard);
        let held = self.salvage(key)?;
        self.put_all(key, vec![Video::piece(shard.code.table.hash, table)], priority)?;
        let Some(old) = self.snapshot(key)? else { return Ok((key, held)) };
        let (summary, headers) =
            papers.map_or_else(Default::default, |(summary, headers)| (Some(summary), headers));
        let found = &old.inventory;
        if let Stored::Open(slice) = old.stored.clone()
            && (found.shard, &found.summary, &found.headers) != (Some(shard), &summary, &headers)
        {
            let lines = headers.into_iter().map(Line::Header).chain(summary.map(Line::Summary));
            let lines = lines.chain([Line::Shard(shard)]).collect();
            slice.disk.clone().run(Work::Write, move || slice.note(lines))?;
        }
        self.slices.lock().shards.insert(key, shard);
        Ok((key, held))
    }

    /// Puts a shard to rest, if it has all these cells. Returns whether it has.
    pub fn finish_shard(&self, key: u64, cells: &[Hash]) -> Result<bool> {
        let (index, shard) = (self.index()?, self.slices.lock().shards.get(&key).copied());
        let (Some(shard), Some(Stored::Open(slice))) = (shard, self.stored(key)) else {
            return Ok(false);
        };
        let stored_bytes = slice.holdings().bytes;
        if !cells.iter().chain([&shard.code.table.hash]).all(|it| slice.holds(it)) {
            return Ok(false);
        }
        self.lay_down(&index, (key, shard.code.generation), &slice, stored_bytes)
    }

    /// Reads a cell or a table, from any shard of a unit. A shard that fails to give it is no longer whole.
    pub fn cell(&self, unit: u64, hash: &Hash) -> Result<Option<Bytes>> {
        for key in self.shard_keys(unit) {
            match self.segment(key, hash) {
                Ok(None) => {}
                Err(error) if self.stored(key).is_some_and(|it| it.disk().allows(Work::Write)) => {
                    self.note_damage(key, &error);
                    self.lose(key, |it, _| it == hash)?;
                }
                read => return read,
            }
        }
        Ok(None)
    }

    /// Names a shard in the folder's findings.
    pub fn note_damage(&self, key: u64, error: &Error) {
        let shard = self.slices.lock().shards.get(&key).copied();
        if let Some((shard, stored)) = shard.zip(self.stored(key)) {
            let why =
                if let Error::Damaged(_, why) = error { why.clone() } else { error.to_string() };
            let (number, parity) = (shard.number + 1, shard.code.parity);
            let finding = format!(
                "is shard {number} of {parity}, was found wrong, and is made again from the others: {why}"
            );
            self.shared.records.note(&self.folder(&stored), &finding);
        }
    }

    /// Deletes one shard of a unit, or all.
    pub fn drop_shards(&self, unit: u64, only: Option<Shard>) -> Result<()> {
        let mut keys = self.shard_keys(unit);
        keys.retain(|key| only.is_none_or(|it| self.slices.lock().shards.get(key) == Some(&it)));
        keys.into_iter().try_for_each(|key| self.drop_slice(key))
    }
}
