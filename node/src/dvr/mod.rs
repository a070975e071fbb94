//! Recordings: booking them, making each once, and keeping its item safe.
//! `hindcast_proto::recording::bookings` decides; this carries it out.

mod book;
mod clashes;
mod countdown;
mod expunge;
mod find;
mod make;
mod media_folder;
mod remove;
mod report;
mod scribe;
mod takes;

pub(crate) use book::Desk;
pub(crate) use expunge::Expunger;
pub(crate) use make::Maker;
pub(crate) use media_folder::MediaFolder;
pub(crate) use report::{describe, warnings};
pub(crate) use scribe::Scribe;
pub(crate) use takes::Takes;
