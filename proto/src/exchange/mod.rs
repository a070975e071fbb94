//! What nodes say to each other, and how video goes from one to the next.

pub mod live;
pub mod proof;
pub mod transfer;
pub mod wire;
