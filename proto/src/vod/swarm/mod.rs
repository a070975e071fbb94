//! The rules of a swarm: which pieces a viewer asks whom for, when a unit goes to its player, and
//! whom a peer with little upload serves first.
//!
//! Picking is the greedy algorithm of the P2P-Next project with the changes of Deftpack, and the
//! choice of uploads is Give-to-Get. `docs/vod.md` says how they are applied.

mod have;
mod meter;
mod picker;
#[cfg(test)]
mod tests;
mod uploads;

pub use have::Have;
pub use picker::{Decision, Outcome, Picker, Playhead, State};
pub use uploads::Uploads;
