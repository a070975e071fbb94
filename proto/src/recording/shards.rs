//! Cuts a unit's video into shards, and gets it back from any K of them.
//!
//! The video is the unit's pieces, one after another. The first K shards are its K equal parts, so a healthy read
//! needs no decoding. Each shard is cut into *cells*. The cells at one place in all shards are a *row*, and parity is
//! worked out for each row, so a read rebuilds only the rows that it plays.

use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{
    basics::{codec, id::Hash, limits::SEGMENT_BYTES, piece::Piece},
    records::parity::Parity,
};

/// Each decoding has a fixed cost of some 0.2 ms, which this makes small.
const LEAST_CELL_BYTES: u64 = 256 << 10;
/// A larger unit has larger cells, so that its table stays small.
const ROWS: u64 = 1024;
/// The codec's shards stay the same between its versions at multiples of this.
const GRAIN_BYTES: u64 = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Codec {
    /// Leopard's Reed-Solomon code over GF(2^16), as `reed-solomon-simd` 3 has it.
    Leopard16,
}

/// Names one cutting of a unit. Shards of two are never mixed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Code {
    /// The encoded [`Table`].
    pub table: Piece,
    /// Changes when the unit gains video.
    pub generation: u64,
    pub parity: Parity,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Shard {
    pub code: Code,
    /// From 0. The data shards come first.
    pub number: u8,
}

impl Shard {
    pub fn is_sound(&self) -> bool {
        self.code.parity.is_sound() && self.number < self.code.parity.total()
    }
}

/// All that it takes to read and to check a unit's shards. It follows from the video alone, so every node that
/// works it out gets the same.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Table {
    codec: Codec,
    parity: Parity,
    generation: u64,
    pieces: Vec<Piece>,
    /// Row by row.
    cells: Vec<Hash>,
}

/// The part of a cell, or of a piece, that a range of the video is in.
pub type Part<T> = (T, Range<usize>);

impl Table {
    /// One with no rows yet.
    pub fn new(parity: Parity, generation: u64, pieces: Vec<Piece>) -> Self {
        Self { codec: Codec::Leopard16, parity, generation, pieces, cells: Vec::new() }
    }

    /// Reads a table whose hash has been checked.
    pub fn read(code: &Code, bytes: &[u8]) -> Option<Self> {
        let table: Self = codec::decode(bytes).ok()?;
        let is_sound = (table.parity, table.generation) == (code.parity, code.generation)
            && table.parity.is_sound()
            && table.pieces.iter().all(|it| it.size <= SEGMENT_BYTES)
            && table.sizes().1 <= SEGMENT_BYTES.into()
            && table.cells.len() == table.rows() * usize::from(table.parity.total());
        is_sound.then_some(table)
    }

    pub fn encode(&self) -> (Code, Bytes) {
        let (bytes, Self { generation, parity, .. }) = (codec::encode(self), self);
        (Code { table: Piece::of(&bytes), generation: *generation, parity: *parity }, bytes.into())
    }

    pub fn parity(&self) -> Parity {
        self.parity
    }

    pub fn pieces(&self) -> &[Piece] {
        &self.pieces
    }

    /// Of a shard, and of each of its cells but the last.
    fn sizes(&self) -> (u64, u64) {
        let bytes: u64 = self.pieces.iter().map(|it| u64::from(it.size)).sum();
        let shard = bytes.max(1).div_ceil(self.parity.data.into()).next_multiple_of(GRAIN_BYTES);
        (shard, shard.div_ceil(ROWS).next_power_of_two().max(LEAST_CELL_BYTES))
    }

    pub fn rows(&self) -> usize {
        let (shard, cell) = self.sizes();
        shard.div_ceil(cell) as usize
    }

    /// Where in the video a data shard's cell is. Past the video's end, it has zeros.
    pub fn span(&self, number: u8, row: usize) -> Range<u64> {
        let (shard, cell) = self.sizes();
        let [start, end] = [row, row + 1].map(|it| (it as u64 * cell).min(shard));
        let offset = u64::from(number) * shard;
        offset + start..offset + end
    }

    pub fn cell(&self, number: u8, row: usize) -> Option<Piece> {
        let total = Some(self.parity.total()).filter(|total| number < *total)?;
        let (hash, span) =
            (*self.cells.get(row * usize::from(total) + usize::from(number))?, self.span(0, row));
        Some(Piece { hash, size: (span.end - span.start) as u32 })
    }

    /// The pieces that make up a range of the video, by their place.
    pub fn pieces_in(&self, span: &Range<u64>) -> Vec<Part<usize>> {
        let mut start = 0;
        let part = |(at, piece): (usize, &Piece)| {
            let end = start + u64::from(piece.size);
            Some((at, overlap(std::mem::replace(&mut start, end)..end, span)?))
        };
        self.pieces.iter().enumerate().filter_map(part).collect()
    }

    /// The cells that make up a piece, by their shard and their row.
    pub fn cells_of(&self, piece: Piece) -> Option<Vec<Part<(u8, usize)>>> {
        let before = &self.pieces[..self.pieces.iter().position(|it| *it == piece)?];
        let start: u64 = before.iter().map(|it| u64::from(it.size)).sum();
        let (wanted, (shard, cell), mut parts) =
            (start..start + u64::from(piece.size), self.sizes(), Vec::new());
        let mut at = start;
        while at < wanted.end {
            let (number, row) = ((at / shard) as u8, (at % shard / cell) as usize);
            let span = self.span(number, row);
            at = span.end;
            parts.push(((number, row), overlap(span, &wanted)?));
        }
        Some(parts)
    }

    /// Adds the next row, which [`hashes`] gives.
    pub fn push(&mut self, row: Vec<Hash>) {
        self.cells.extend(row);
    }
}

/// The part of one range that lies in another, counted from its own start.
fn overlap(own: Range<u64>, other: &Range<u64>) -> Option<Range<usize>> {
    let (start, end) = (own.start.max(other.start), own.end.min(other.end));
    (start < end).then(|| (start - own.start) as usize..(end - own.start) as usize)
}

/// The parity cells that go with a row's data cells.
fn spares(parity: Parity, data: &[Bytes]) -> Option<Vec<Vec<u8>>> {
    reed_solomon_simd::encode(parity.data.into(), parity.spare.into(), data).ok()
}

/// Of all the cells of a row, from its data cells.
pub fn hashes(parity: Parity, data: &[Bytes]) -> Option<Vec<Hash>> {
    let spares = spares(parity, data)?;
    Some(
        data.iter()
            .map(|it| &it[..])
            .chain(spares.iter().map(|it| &it[..]))
            .map(Hash::of)
            .collect(),
    )
}

/// Any cell of a row, from K others with their numbers.
pub fn rebuild(parity: Parity, mut cells: Vec<(u8, Bytes)>, number: u8) -> Option<Bytes> {
    let others = Vec::from_iter(cells.extract_if(.., |it| it.0 >= parity.data));
    let restored = reed_solomon_simd::decode(
        parity.data.into(),
        parity.spare.into(),
        cells.iter().map(|(at, it)| (usize::from(*at), it)),
        others.iter().map(|(at, it)| (usize::from(at - parity.data), it)),
    );
    cells.extend(restored.ok()?.into_iter().map(|(at, it)| (at as u8, it.into())));
    cells.sort_by_key(|it| it.0);
    let data = Vec::from_iter(cells.into_iter().map(|it| it.1));
    match number.checked_sub(parity.data) {
        None => data.into_iter().nth(number.into()),
        Some(at) => spares(parity, &data)?.into_iter().nth(at.into()).map(Bytes::from),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::fixtures::seeded;

    /// The table of some pieces, and all its cells by row.
    fn cut(parity: Parity, pieces: &[Vec<u8>]) -> (Table, Vec<Vec<Bytes>>) {
        let mut table = Table::new(parity, 1, pieces.iter().map(|it| Piece::of(it)).collect());
        let mut rows = Vec::new();
        for row in 0..table.rows() {
            let cell = |number| {
                let span = table.span(number, row);
                let parts = table.pieces_in(&span).into_iter();
                let mut cell =
                    Vec::from_iter(parts.flat_map(|(at, part)| pieces[at][part].to_vec()));
                cell.resize(span.count(), 0);
                Bytes::from(cell)
            };
            let mut cells = Vec::from_iter((0..parity.data).map(cell));
            table.push(hashes(parity, &cells).unwrap());
            cells.extend(spares(parity, &cells).unwrap().into_iter().map(Bytes::from));
            rows.push(cells);
        }
        let (code, bytes) = table.encode();
        (Table::read(&code, &bytes).unwrap(), rows)
    }

    fn noise(seed: usize, size: usize) -> Vec<u8> {
        let mut bytes = vec![0; size];
        blake3::Hasher::new().update(&(seed as u64).to_be_bytes()).finalize_xof().fill(&mut bytes);
        bytes
    }

    proptest! {
        #![proptest_config(seeded(24))]

        #[test]
        fn any_k_shards_give_every_piece_and_every_cell_back(
            data in 2..7u8, spare in 1..4u8, first in 0..10u8,
            // Some sizes are exact multiples of a cell, and some units are smaller than K bytes.
            sizes in prop::collection::vec(prop_oneof![1..4usize, 1..500_000usize, Just(256 << 10)], 1..9),
        ) {
            let parity = Parity { data, spare };
            let pieces = Vec::from_iter(sizes.iter().enumerate().map(|(at, it)| noise(at, *it)));
            let (table, rows) = cut(parity, &pieces);
            let get = |number: u8, row: usize| {
                let left = (first..first + data).map(|it| it % parity.total());
                rebuild(parity, left.map(|it| (it, rows[row][usize::from(it)].clone())).collect(), number).unwrap()
            };
            for piece in &pieces {
                let parts = table.cells_of(Piece::of(piece)).unwrap().into_iter();
                let parts = parts.map(|((number, row), part)| get(number, row).slice(part));
                prop_assert!(Vec::from_iter(parts).concat() == *piece);
            }
            for number in 0..parity.total() {
                let last = rows.len() - 1;
                prop_assert_eq!(Some(Piece::of(&get(number, last))), table.cell(number, last));
            }
        }
    }

    #[test]
    fn too_few_cells_give_nothing_and_a_table_that_is_cut_short_is_refused() {
        let parity = Parity { data: 4, spare: 2 };
        let (mut table, rows) = cut(parity, &[noise(0, 1 << 20)]);
        assert_eq!(rebuild(parity, (1..4).zip(rows[0][1..].iter().cloned()).collect(), 0), None);
        table.cells.pop();
        let (code, bytes) = table.encode();
        assert_eq!(Table::read(&code, &bytes), None);
    }

    /// Shards that are on disk must fit those that a later version works out.
    #[test]
    fn the_codec_gives_the_same_shards_as_ever() {
        let (table, _) = cut(Parity { data: 4, spare: 2 }, &[noise(0, 1_500_000), noise(1, 77)]);
        assert_eq!(format!("{:.16}", table.encode().0.table.hash), "ef6ed0702498e42b");
    }
}
