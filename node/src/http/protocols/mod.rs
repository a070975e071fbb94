//! Other systems' protocols.

mod atom;
mod hdhomerun;
mod ppsp;
mod television;
mod web_seed;
mod xtream;

pub(crate) use atom::AtomRoutes;
pub(crate) use ppsp::PpspRoutes;
pub(crate) use television::Television;
pub(crate) use web_seed::WebSeedRoutes;
pub(super) use xtream::short_xtream;
