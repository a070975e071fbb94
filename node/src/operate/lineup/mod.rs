//! Line-ups: the channels of one list, which are published, joined and numbered together.

mod declared;
mod import;
mod kept;
mod list;
mod rouse;
mod stations;

pub(crate) use declared::DeclaredLineups;
pub(crate) use import::{ListImporter, check};
pub(crate) use kept::Lineups;
pub(crate) use rouse::Rouser;
pub(crate) use stations::{Being, Tuned, stations};
