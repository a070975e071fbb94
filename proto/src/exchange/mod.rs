//! What nodes say to each other, and how video goes from one to the next.

pub mod live;
pub mod mesh;
pub mod transfer;
pub mod wire;
