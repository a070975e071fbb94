//! What an operator asks of a node as a whole: joining, declared channels, grants and reports.

mod capacity;
mod checkup;
mod copies;
mod declared;
mod grants;
mod join;
mod maintenance;
mod metrics;
mod report;
mod slices;
mod status;
mod upkeep;

pub(crate) use checkup::Checkup;
pub(crate) use declared::Declarations;
pub(crate) use grants::Grants;
pub(crate) use join::Joiner;
pub(crate) use maintenance::Maintenance;
pub(crate) use metrics::{Metrics, seconds};
pub(crate) use report::{ChannelReport, guide};
pub(crate) use slices::slices;
pub(crate) use status::NodeReport;
pub(crate) use upkeep::UpkeepReport;
