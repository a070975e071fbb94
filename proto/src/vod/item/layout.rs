//! Numbers an item's pieces, and says where each is in time and among the layers.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::{Card, Manifest, Piece};
use crate::media::TICKS_PER_MS;

/// Units in a block: about half a minute.
const BLOCK_UNITS: usize = 12;

/// Pieces are numbered through the base layer first, then through each layer above it. What a
/// viewer has is then a few runs of numbers.
#[derive(Debug)]
pub struct Layout {
    /// Each piece with its unit and layer.
    pieces: Vec<(Piece, u32, u8)>,
    /// The first piece of each unit of each layer, and one past the last.
    firsts: Vec<u32>,
    /// The start of each unit, and the end of the last.
    starts_ms: Vec<u64>,
    /// Each layer's utility, and its own bytes per millisecond.
    layers: Vec<(f64, f64)>,
}

impl Layout {
    /// Lays a manifest out.
    pub fn new(manifest: &Manifest) -> Self {
        let (mut pieces, mut firsts, mut starts_ms, mut ticks) = (Vec::new(), vec![0], vec![0], 0);
        for layer in 0..manifest.layers.len() {
            for (number, unit) in (0..).zip(&manifest.units) {
                pieces.extend(unit.parts[layer].iter().map(|piece| (*piece, number, layer as u8)));
                firsts.push(pieces.len() as u32);
            }
        }
        for unit in &manifest.units {
            ticks += u64::from(unit.ticks);
            starts_ms.push(ticks / TICKS_PER_MS);
        }
        let duration_ms = (ticks / TICKS_PER_MS).max(1) as f64;
        let layers =
            manifest.layers.iter().map(|it| (it.utility.into(), it.bytes as f64 / duration_ms));
        Self { pieces, firsts, starts_ms, layers: layers.collect() }
    }

    /// How many units there are.
    pub fn units(&self) -> usize {
        self.starts_ms.len() - 1
    }

    /// How many layers there are.
    pub fn layers(&self) -> usize {
        self.layers.len()
    }

    /// When a unit starts. Past the last, when the item ends.
    pub fn start_ms(&self, unit: usize) -> u64 {
        self.starts_ms[unit.min(self.units())]
    }

    /// The pieces of one layer of some units.
    pub fn run(&self, units: Range<usize>, layer: usize) -> Range<u32> {
        let first =
            |unit: usize| self.firsts.get(layer * self.units() + unit.min(self.units())).copied();
        first(units.start).zip(first(units.end)).map_or(0..0, |(start, end)| start..end)
    }

    /// The pieces of one layer of one unit.
    pub fn cell(&self, unit: usize, layer: usize) -> Range<u32> {
        self.run(unit..unit + 1, layer)
    }

    /// A piece, its unit and its layer.
    pub fn piece(&self, number: u32) -> Option<(Piece, usize, usize)> {
        let (piece, unit, layer) = self.pieces.get(number as usize)?;
        Some((*piece, *unit as usize, (*layer).into()))
    }

    /// The size of a piece, or 0.
    pub fn size(&self, number: u32) -> u32 {
        self.piece(number).map_or(0, |(piece, ..)| piece.size)
    }

    /// The block of a unit. Blocks are to items what slices are to channels: the unit of storage,
    /// placement and repair.
    pub fn block_of(unit: usize) -> u64 {
        (unit / BLOCK_UNITS) as u64
    }

    /// The units of a block. The last block has fewer.
    pub fn units_of(block: u64) -> Range<usize> {
        block as usize * BLOCK_UNITS..(block as usize + 1) * BLOCK_UNITS
    }

    /// Each block, with its units.
    pub fn blocks(&self) -> impl Iterator<Item = (u64, Range<usize>)> + use<> {
        (0..self.units().div_ceil(BLOCK_UNITS) as u64).map(|block| (block, Self::units_of(block)))
    }

    pub(crate) fn utility(&self, layer: usize) -> f64 {
        self.layers[layer].0
    }

    /// The bytes per millisecond of the lowest layers together.
    pub(crate) fn rate(&self, layers: usize) -> f64 {
        self.layers.iter().take(layers).map(|(_, rate)| rate).sum()
    }
}

/// What a viewer wants no more than.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Limits {
    /// Layers.
    pub layers: Option<usize>,
    /// The height of the picture.
    pub max_height: Option<u16>,
    /// Bits a second.
    pub max_rate: Option<u64>,
}

impl Limits {
    /// How many of an item's layers fit. The base layer always does.
    pub fn allow(&self, card: &Card) -> usize {
        self.allow_of((1..).zip(&card.layers).map(|(count, it)| (it.height, card.bit_rate(count))))
    }

    /// The same for layers that are each given as their height, and their bit rate with those below.
    pub fn allow_of(&self, layers: impl Iterator<Item = (u16, u64)>) -> usize {
        let fits = |(height, rate): &(u16, u64)| {
            self.max_height.is_none_or(|most| *height <= most)
                && self.max_rate.is_none_or(|most| *rate <= most)
        };
        layers.take(self.layers.unwrap_or(usize::MAX)).take_while(fits).count().max(1)
    }
}
