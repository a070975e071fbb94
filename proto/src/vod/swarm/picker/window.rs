//! The sliding window: what each layer of each unit ahead of a player is worth.

use super::{Picker, playhead::Outlook};

/// Units in the window, on the slowest link and on one that carries every layer.
const LONGEST: f64 = 12.0;
const SHORTEST: f64 = 5.0;
/// The exponent of urgency.
const ALPHA: f64 = 1.0;
/// A layer is taken up only if the link is measured at this part of its rate. It is below 1 as a
/// link that is seldom full measures low: the waits for peers count as its time.
const ENOUGH: f64 = 0.9;
/// What stands for the unit before, where that will lack the layer. Below 1, so that keeping a
/// layer is worth more than taking one up.
const STEP_UP: f64 = 0.5;
/// A layer is taken up only in a unit that is this likely to get it.
const LIKELY: f64 = 0.7;
/// Pieces that are less likely than this to be of use are not worth their bytes.
pub(super) const HOPELESS: f64 = 0.05;

/// One layer of one unit.
pub(super) struct Cell {
    pub unit: usize,
    pub layer: usize,
    /// The weighted download probability.
    pub chance: f64,
    /// Utility for each byte that is still to come.
    pub worth: f64,
    pub due_in_ms: f64,
}

/// A slow link buffers more of the base layer, and a fast one gets to the top sooner.
pub(crate) fn length(picker: &Picker, layers: usize) -> usize {
    let share = (picker.rate() / picker.layout().rate(layers)).min(1.0);
    (LONGEST - (LONGEST - SHORTEST) * share).round() as usize
}

/// The probability that bytes come in time, from how many could.
fn in_time(needed: f64, possible: f64) -> f64 {
    ((possible / needed.max(1.0) - 0.8) / 0.4).clamp(0.0, 1.0)
}

pub(super) fn cells(picker: &Picker, outlook: &Outlook) -> Vec<Cell> {
    let (layout, rate) = (picker.layout(), picker.rate());
    let units = outlook.unit..(outlook.unit + length(picker, outlook.layers)).min(layout.units());
    let missing = |unit, layer| picker.missing_bytes(layout.cell(unit, layer)) as f64;
    // The base layer goes first: all that the window lacks, and all that it slides over.
    let mut needed = vec![units.clone().map(|unit| missing(unit, 0)).sum::<f64>(); outlook.layers];
    let spare_rate = rate - if units.end < layout.units() { layout.rate(1) } else { 0.0 };
    let mut before: Vec<f64> =
        (0..outlook.layers).map(|it| f64::from(u8::from(it < outlook.played))).collect();

    let mut cells = Vec::new();
    for unit in units {
        let due_in_ms =
            (outlook.due_in_ms + layout.start_ms(unit) - layout.start_ms(outlook.unit)) as f64;
        let (mut below, mut own) = (1.0, 0.0);
        for (layer, before) in before.iter_mut().enumerate() {
            let bytes = missing(unit, layer);
            let chance = match () {
                () if layer == 0 || outlook.is_paused => 1.0,
                () if !picker.can_get(layout.cell(unit, layer)) => 0.0,
                () if bytes == 0.0 => below,
                () => {
                    let p = in_time(needed[layer] + own + bytes, spare_rate * due_in_ms);
                    let may_step_up = p >= LIKELY && rate >= ENOUGH * layout.rate(layer + 1);
                    // The least of the three, as their product would fade along the window.
                    p.min(below).min(before.max(if may_step_up { STEP_UP } else { 0.0 }))
                }
            };
            own += if layer > 0 && chance >= HOPELESS { bytes } else { 0.0 };
            needed[layer] += own;
            (below, *before) = (chance, chance);
            let urgency = (due_in_ms.max(100.0) / 1000.0).powf(ALPHA);
            let worth = layout.utility(layer) * chance / urgency / bytes.max(1.0);
            cells.push(Cell { unit, layer, chance, worth, due_in_ms });
        }
    }
    cells
}
