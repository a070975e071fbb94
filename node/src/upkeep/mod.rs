//! The slow work on all that a node stores, of channels and items alike. One task does each job.

mod audit;
mod scrub;
mod seal;
mod stores;

pub(crate) use audit::Auditor;
pub(crate) use scrub::Scrub;
pub(crate) use seal::Sealer;
pub(crate) use stores::Stores;
