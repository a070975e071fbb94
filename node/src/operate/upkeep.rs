//! What `status` says of the slow work on a node's archive, and of the room for it.

use std::sync::Arc;

use derive_new::new;
use hindcast_proto::recording::capacity::forecast;
use hindcast_storage::Store;

use super::{capacity, maintenance::Maintenance};
use crate::{
    api,
    base::opening::Opening,
    channel::Policy,
    membership::Channels,
    record::RepairProgress,
    upkeep::{DiskWatch, Scrub, Sealer, Stower},
};

#[derive(new)]
pub(crate) struct UpkeepReport {
    store: Arc<Store>,
    quota_bytes: Option<u64>,
    opening: Arc<Opening>,
    policy: Arc<Policy>,
    channels: Arc<Channels>,
    repair: Arc<RepairProgress>,
    scrub: Arc<Scrub>,
    sealer: Arc<Sealer>,
    disks: Arc<DiskWatch>,
    stower: Arc<Stower>,
    maintenance: Arc<Maintenance>,
}

impl UpkeepReport {
    /// A status with those parts alone.
    pub(super) fn status(&self) -> api::Status {
        let (capacity, (bucket, bucket_warning)) = (self.capacity(), self.stower.report());
        let warnings = [
            self.opening.warning(),
            self.policy.disk.fault().map(|it| {
                format!(
                    "this node's disk has failed, so it stores nothing and passes its share on: {}",
                    it.why
                )
            }),
            self.sealer.warning(),
            bucket_warning,
            capacity.as_ref().and_then(capacity::warning),
        ];
        api::Status {
            zone: self.policy.zone.clone(),
            maintenance_until_ms: self.maintenance.until_ms(),
            repair: self.repair.report(),
            sealing: self.sealer.progress(),
            capacity,
            quota_bytes: self.quota_bytes,
            scrub_ms: self.scrub.pass_ms(),
            disks: self.disks.report(),
            bucket,
            warnings: warnings.into_iter().flatten().chain(self.disks.warnings()).collect(),
            ..api::Status::default()
        }
    }

    fn capacity(&self) -> Option<api::Capacity> {
        let demand = |channel: &Arc<crate::channel::Channel>| {
            let stowed_bytes: u64 = channel
                .store()
                .iter()
                .flat_map(|it| it.stowed().into_values())
                .map(|it| it.1)
                .sum();
            let in_bucket = self
                .policy
                .bucket
                .as_ref()
                .filter(|it| it.fault().is_none())
                .map(|it| it.after.as_millis() as u64);
            let stored_bytes = channel.stored_bytes().saturating_sub(stowed_bytes);
            capacity::demand(&mut channel.state(), stored_bytes, in_bucket)
        };
        let (demands, in_copies): (Vec<_>, Vec<_>) =
            self.channels.joined().iter().filter_map(demand).unzip();
        demands.first()?;
        let others_bytes =
            self.store.disk_bytes().saturating_sub(demands.iter().map(|it| it.stored_bytes).sum());
        let room_bytes = self.store.room_bytes().saturating_sub(others_bytes);
        Some(capacity::describe(
            [&demands, &in_copies].map(|it| forecast(it, room_bytes)),
            room_bytes,
        ))
    }
}
