//! The rules of recording: stamps, takeover, clocks, placement, repair and deleting.

pub mod bookings;
pub mod budget;
pub mod burst;
pub mod capacity;
pub mod census;
pub mod correction;
pub mod damper;
pub mod keeper;
pub mod manners;
pub mod placement;
pub mod retention;
pub mod roster;
pub mod rulings;
pub mod shards;
pub mod stamp;
pub mod takeover;
pub mod trust;
