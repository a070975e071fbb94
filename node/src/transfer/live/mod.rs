//! The tree that carries a channel's live parts. `hindcast_proto::exchange::live` has the rules.

mod follow;
mod give;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use derive_new::new;

use super::{fetch::Fetcher, lanes::Lanes, traffic::Traffic, usage::Usage};
use crate::net::Net;

#[derive(new)]
pub(crate) struct LiveTree {
    net: Net,
    traffic: Arc<Traffic>,
    lanes: Lanes,
    usage: Arc<Usage>,
    fetcher: Arc<Fetcher>,
}
