//! What an operator asks of a node as a whole: joining, declared channels, grants and reports.

mod capacity;
mod checkup;
mod copies;
mod declared;
mod events;
mod grants;
mod invitations;
mod join;
mod lineup;
mod maintenance;
mod metrics;
mod peers;
mod publishers;
mod report;
mod revocations;
mod slices;
mod status;
mod upkeep;
mod webhooks;

pub(crate) use checkup::Checkup;
pub(crate) use declared::Declarations;
pub(crate) use events::Events;
pub(crate) use grants::Grants;
pub(crate) use invitations::Invitations;
pub(crate) use join::Joiner;
pub(crate) use lineup::{DeclaredLineups, Lineups, ListImporter, Tuned, stations};
pub(crate) use maintenance::Maintenance;
pub(crate) use metrics::{Metrics, seconds};
pub(crate) use peers::PeerReport;
pub(crate) use publishers::Publishers;
pub(crate) use report::{ChannelReport, guide, guide_of};
pub(crate) use revocations::Revocations;
pub(crate) use slices::slices;
pub(crate) use status::{Configured, NodeReport};
pub(crate) use upkeep::UpkeepReport;
pub(crate) use webhooks::Webhooks;
