//! The rules of Hindcast. Nothing here opens a socket or a file, or reads a clock: callers pass
//! in bytes and the time, so nodes, tests and the simulator all run the same code.
//!
//! Times named `_ms` are Unix milliseconds on a channel's clock, or lengths.

// The subjects, from the top. Each uses only those below it.

pub mod formats;

pub mod exchange;

pub mod logbook;
pub mod vod;

pub mod recording;

pub mod media;

pub mod records;

pub mod basics;

#[cfg(test)]
mod fixtures;
#[cfg(test)]
mod golden;
