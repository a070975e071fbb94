//! Video on its way to and from peers, and which goes first. `hindcast_proto::exchange::transfer` has the rules.

mod ask;
mod cache;
mod fetch;
mod give;
mod lanes;
mod live;
mod ranges;
mod shards;
mod throttle;
mod traffic;
mod usage;

pub(crate) use ask::{Asker, Order};
pub(crate) use cache::SharedCache;
pub(crate) use fetch::{Fetcher, Head, HeadPackets};
pub(crate) use give::Giver;
pub(crate) use lanes::{Lanes, Place};
pub(crate) use live::LiveTree;
pub(crate) use shards::{Contents, Sharded, Shards, Whereabouts};
pub(crate) use traffic::Traffic;
pub(crate) use usage::Usage;
