//! Which channels this node has open, has joined or has put aside, and the room that they share.

mod channels;
mod directory;
mod enrolment;
mod presence;
mod room;
mod shelf;
mod sleepers;

pub(crate) use channels::Channels;
pub(crate) use directory::Directory;
pub(crate) use enrolment::{Enrolment, Parting, Remains};
pub(crate) use presence::Presence;
pub(crate) use room::Room;
pub(crate) use shelf::{Shelf, Why};

pub(crate) use sleepers::{Call, Sleeper, Sleepers};
