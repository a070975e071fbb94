//! Ends a line-up on this node.

use std::time::Duration;

use hindcast_proto::{
    basics::text::some_of,
    exchange::wire::Papers,
    records::{
        lineup::{Number, Station},
        sheet::Edition,
    },
};

use super::{Kept, ListImporter};
use crate::{
    api,
    base::{clock::system_ms, error::Result},
    membership::Parting,
};

/// The other members look for new sheets a little more often than this.
const HEARING: Duration = Duration::from_secs(6);

impl ListImporter {
    /// Stops the feeds that this node has imported for a line-up, and forgets the line-up. Its channels stay joined,
    /// and their video stays until it expires. With `off_tv`, a node with their keys takes them off the lists of all
    /// members, and any other leaves them.
    pub(crate) async fn remove(&self, name: &str, off_tv: bool) -> Result<api::Lineup> {
        let (_busy, kept) = (self.busy.lock().await, self.lineups.named(name).await?);
        let awake = self.lineups.awake(&kept.record.id()).into_iter().map(|(it, _)| it);
        let (channels, mut stuck) = (
            Vec::from_iter(self.lineups.members(&kept.record).into_iter().chain(awake)),
            Vec::new(),
        );
        self.stop(&kept).await?;
        for channel in channels.iter().filter(|_| off_tv) {
            let key = channel.state().key().cloned().filter(|_| kept.request.is_some());
            if let Some((key, old)) = key.zip(channel.station()) {
                let revision = system_ms().max(old.revision.saturating_add(1));
                let station = key.sign(
                    &channel.id,
                    Station { revision, number: Number::default(), ..(**old).clone() },
                );
                channel.file(Papers { station: Some(station), ..Papers::default() }).await;
                channel.tell_of_change();
            } else if let Err(error) = self.enrolment.leave(channel, Parting::Orderly).await {
                stuck.push((&channel.name, error));
            }
        }
        self.lineups.change(&kept.record, |_| None).await?;
        let notice = stuck
            .first()
            .map(|(_, why)| format!("these stay: {}; {why}", some_of(stuck.iter().map(|it| it.0))));
        Ok(api::Lineup { notices: notice.into_iter().collect(), ..self.lineups.describe(&kept) })
    }

    pub(in crate::operate::lineup) async fn stop(&self, kept: &Kept) -> Result<()> {
        let id = kept.record.id();
        if kept.request.is_none() {
            return Ok(());
        }
        let awake = self
            .lineups
            .awake(&id)
            .into_iter()
            .map(|(it, _)| it)
            .filter(|it| it.state().key().is_some());
        for channel in Vec::from_iter(
            self.lineups
                .members(&kept.record)
                .into_iter()
                .filter(|it| it.feed().is_some())
                .chain(awake),
        ) {
            self.ingest.unpublish(&channel).await?;
        }
        if let Some(roll) = self.channels.sleepers.roll(&id).filter(|it| it.all().next().is_some())
        {
            self.write_rows(kept, Edition { revision: system_ms(), ..roll.edition }, Vec::new())
                .await?;
            tokio::time::sleep(HEARING * u32::from(!roll.gate.fellows().is_empty())).await;
        }
        Ok(())
    }
}
