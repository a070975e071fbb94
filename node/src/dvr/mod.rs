//! Recordings: booking them, making each once, and keeping its item safe.
//! `hindcast_proto::recording::bookings` decides; this carries it out.

mod book;
mod countdown;
mod find;
mod keep;
mod make;
mod remove;
mod report;
mod scribe;

pub(crate) use book::Desk;
pub(crate) use keep::Keeper;
pub(crate) use make::Maker;
pub(crate) use report::{describe, recordings, warnings};
pub(crate) use scribe::Scribe;
