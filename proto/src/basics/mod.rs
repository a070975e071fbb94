//! What all the rules use: ids, signatures, the encoding, limits, and times and sizes as text.

pub mod clock;
pub mod codec;
pub(crate) mod date;
pub mod id;
pub mod latest;
pub mod limits;
pub mod link;
pub mod omissions;
pub mod piece;
pub mod signed;
pub mod spans;
pub mod text;
pub mod units;
pub(crate) mod xml;
