//! XMLTV, which programme guides come in and go out as.

mod read;
#[cfg(test)]
mod tests;
mod write;

pub use read::{ReadError, read_xmltv};
pub use write::write_xmltv;
