//! What players and browsers open.

mod bookings;
mod browser;
mod downloads;
mod edge;
mod lineup;
mod on_demand;
mod page;
mod playlists;
mod timeshift;

pub(crate) use bookings::BookingRoutes;
pub(crate) use browser::BrowserRoutes;
pub(crate) use edge::EdgeRoutes;
pub(crate) use lineup::LineupRoutes;
pub(super) use lineup::{entry, xmltv};
pub(crate) use on_demand::OnDemandRoutes;
pub(crate) use page::{PageRoutes, ask_for_token, files};
pub(crate) use playlists::Playlists;
pub(crate) use timeshift::{Shift, TimeshiftRoutes};
