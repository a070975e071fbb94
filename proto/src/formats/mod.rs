//! Other systems' formats and protocols. None of Hindcast's own rules depends on them.

pub mod atom;
pub mod dia;
pub mod did;
pub mod feed_address;
pub mod low_latency;
pub mod m3u;
pub mod master;
mod metadata;
pub mod mpeg7;
pub mod nfo;
pub mod origin;
pub mod playlist;
pub mod ppsp;
pub mod rtmp;
pub mod rtp;
pub mod srt;
pub mod subtitles;
pub mod syndication;
#[cfg(test)]
mod tests;
pub mod timeshift;
pub mod torrent;
pub mod tuners;
pub mod tva;
pub mod web_origin;
pub mod xmltv;
pub mod xtream;
