//! The slow work on all that a node stores, of channels and items alike. One task does each job.

mod audit;
mod disks;
mod listing;
mod scrub;
mod seal;
mod stores;
mod stow;

pub(crate) use audit::Auditor;
pub(crate) use disks::DiskWatch;
pub(crate) use scrub::Scrub;
pub(crate) use seal::Sealer;
pub(crate) use stores::Stores;
pub(crate) use stow::Stower;
