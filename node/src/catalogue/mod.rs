//! What is made of items and channels: clips, RSS and Atom subscriptions, torrents and PPSP.

mod clips;
mod site;
mod subjects;
mod syndication;
pub(crate) mod torrent;
mod tracker;

pub(crate) use clips::Clips;
pub(crate) use site::Site;
pub(crate) use subjects::{Subject, Subjects, header};
pub(crate) use syndication::{Enclosures, Subscriptions};
pub(crate) use tracker::Tracker;
