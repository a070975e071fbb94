//! What an operator asks of a node as a whole: joining, declared channels, grants and reports.

mod checkup;
mod declared;
mod grants;
mod join;
mod metrics;
mod report;
mod status;

pub(crate) use checkup::Checkup;
pub(crate) use declared::Declarations;
pub(crate) use grants::Grants;
pub(crate) use join::Joiner;
pub(crate) use metrics::{Metrics, seconds};
pub(crate) use report::{ChannelReport, guide};
pub(crate) use status::NodeReport;
