//! Tells the other recorders that this node will be away, so that they copy none of its slices.

use std::{path::PathBuf, sync::Arc, time::Duration};

use derive_new::new;
use hindcast_proto::basics::{clock::Uptime, limits, units::Length};
use hindcast_storage::{Role, write_private};

use crate::{
    api,
    base::{
        clock::{system_ms, uptime},
        error::{Error, Result},
        tasks::blocking,
    },
    channel::Policy,
    membership::Channels,
};

/// Has its end, in Unix milliseconds, so that it lasts through a restart.
const FILE: &str = "maintenance";
/// In this time the heartbeats that tell of it have gone out.
const TELLING: Duration = Duration::from_millis(700);

#[derive(new)]
pub(crate) struct Maintenance {
    data: PathBuf,
    policy: Arc<Policy>,
    channels: Arc<Channels>,
}

impl Maintenance {
    fn last_for(&self, length_ms: u64) {
        *self.policy.away_until.lock() = (length_ms > 0).then(|| Uptime(uptime().0 + length_ms));
    }

    /// A wrong clock can make it no longer than any may be.
    pub(crate) fn resume(&self) {
        let text = std::fs::read_to_string(self.data.join(FILE)).unwrap_or_default();
        let left_ms = text.trim().parse::<u64>().unwrap_or(0).saturating_sub(system_ms());
        self.last_for(if left_ms <= limits::MAINTENANCE_MS { left_ms } else { 0 });
    }

    pub(crate) fn until_ms(&self) -> Option<u64> {
        Some(self.policy.profile().away_ms).filter(|it| *it > 0).map(|it| system_ms() + it)
    }

    pub(crate) async fn set(&self, request: &api::Absence) -> Result<api::Maintenance> {
        let length_ms = match (request.for_ms, request.end) {
            (None, true) => 0,
            (Some(length_ms @ 1000..=limits::MAINTENANCE_MS), false) => length_ms,
            (Some(_), false) => {
                return Err(Error::Invalid(format!(
                    "maintenance lasts from 1s to {}; to retire a server, use `hindcast leave`",
                    Length(limits::MAINTENANCE_MS)
                )));
            }
            _ => return Err(Error::Invalid("give one of --for and --end".into())),
        };
        let (path, until_ms) =
            (self.data.join(FILE), if length_ms > 0 { system_ms() + length_ms } else { 0 });
        blocking(move || write_private(&path, format!("{until_ms}\n").as_bytes())).await?;
        self.last_for(length_ms);
        tokio::time::sleep(TELLING).await;
        let notices = if length_ms > 0 { self.notices() } else { Vec::new() };
        Ok(api::Maintenance { until_ms: (length_ms > 0).then_some(until_ms), notices })
    }

    fn notices(&self) -> Vec<String> {
        let mut notices = Vec::new();
        for channel in self.channels.joined() {
            let (name, is_leading, state) = (&channel.name, channel.is_leading(), channel.state());
            if is_leading {
                notices.push(format!("this node takes the feed of `{name}`, which stops with it unless there is a standby"));
            }
            if state.role() != Some(Role::Recorder) {
                continue;
            }
            let recorders = state.recorders().count();
            notices.extend(match state.keeper().possible_copies() {
                1 => Some(format!("the video of `{name}` that is here cannot be played while this node is away")),
                2 if recorders > 2 => Some(format!(
                    "`{name}` has two copies, so the video that is here is copied all the same: a last copy never waits"
                )),
                _ => None,
            });
        }
        notices
    }
}
