//! Other systems' protocols.

mod atom;
mod ppsp;
mod web_seed;

pub(crate) use atom::AtomRoutes;
pub(crate) use ppsp::PpspRoutes;
pub(crate) use web_seed::WebSeedRoutes;
