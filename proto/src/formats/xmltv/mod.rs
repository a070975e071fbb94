//! XMLTV, which programme guides come in and go out as.

mod read;
#[cfg(test)]
mod tests;
mod walk;
mod write;

pub use read::{Found, ReadError, Wanted, read_listings, read_xmltv};
pub use write::{Listed, write_listings, write_xmltv};
