//! XMLTV, which programme guides come in and go out as.

#[cfg(test)]
mod booked;
mod choose;
mod numbers;
mod read;
#[cfg(test)]
mod tests;
mod walk;
mod write;

pub use choose::{Fit, Wanted};
pub use read::{Found, ReadError, read_listings, read_xmltv};
pub use write::{Listed, write_listings, write_xmltv};
