//! Video on demand: the items on this node, and their swarms.

mod attachments;
mod blocks;
mod coded;
mod download;
mod draft;
mod endings;
mod entry;
mod folders;
mod hints;
mod item;
mod library;
mod news;
mod open;
mod overflow;
mod peer_items;
mod play;
mod publish;
mod recorded;
mod report;
mod shares;
mod succession;
mod swarm;
mod upload;

pub(crate) use attachments::{attach, detach};
pub(crate) use download::{Downloads, Form};
pub(crate) use draft::{Draft, Publisher};
pub(crate) use entry::revise;
pub(crate) use folders::Folders;
pub(crate) use item::Item;
pub(crate) use library::Library;
pub(crate) use news::News;
pub(crate) use open::Opener;
pub(crate) use peer_items::PeerItems;
pub(crate) use play::{
    Packing, Viewer, begin, count_sent, exact_parts, exact_unit, file, uncounted_unit, unit,
    unit_problem,
};
pub(crate) use report::ItemReport;
pub(crate) use shares::Shares;
pub(crate) use succession::Succession;
pub(crate) use swarm::Swarms;
pub(crate) use upload::Uploader;
