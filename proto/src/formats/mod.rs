//! Other systems' formats and protocols. None of Hindcast's own rules depends on them.

pub mod atom;
pub mod dia;
pub mod did;
pub(crate) mod feed_address;
#[doc(hidden)]
pub mod low_latency;
#[doc(hidden)]
pub mod m3u;
#[doc(hidden)]
pub mod master;
mod metadata;
pub mod mpeg7;
#[doc(hidden)]
pub mod origin;
pub mod playlist;
pub mod ppsp;
#[doc(hidden)]
pub mod rtmp;
pub mod rtp;
pub mod srt;
pub mod syndication;
#[cfg(test)]
mod tests;
pub(crate) mod timeshift;
pub mod torrent;
pub mod tva;
pub(crate) mod xmltv;
