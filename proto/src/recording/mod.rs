//! The rules of recording: stamps, takeover, clocks, placement, repair and deleting.

#[doc(hidden)]
pub mod bookings;
pub(crate) mod burst;
pub(crate) mod capacity;
pub mod correction;
pub(crate) mod damper;
pub mod placement;
pub mod repair;
pub mod retention;
pub mod roster;
pub mod rulings;
pub mod stamp;
pub mod takeover;
pub mod trust;
