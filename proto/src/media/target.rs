//! The HLS target duration of a channel, which bounds its segments.

use crate::basics::limits::TARGET_S;

/// The HLS target duration of a new channel whose longest segment is known.
pub fn target_for_longest(duration_ms: u64) -> u8 {
    duration_ms.div_ceil(1000).clamp(6, TARGET_S.into()) as u8
}

/// The target duration of a new channel of which only the first segment is known. A feed that
/// starts with a long GOP gets room for 12 s ones, at the cost of live delay in HLS players.
pub(crate) fn target_for_first(duration_ms: u64) -> u8 {
    target_for_longest(if duration_ms <= 4100 { 0 } else { duration_ms.max(12_000) + 2000 })
}
