//! Video on demand: items, what is said of them, and their swarms.

pub mod catalogue;
pub mod item;
pub mod swarm;
