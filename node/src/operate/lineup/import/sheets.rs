//! Writes the sheets of a line-up, and keeps their guides fresh.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use hindcast_proto::{
    basics::{limits, signed::SecretKey},
    formats::{m3u::Member, xmltv::Found},
    records::{
        channel::Descriptor,
        episodes::Episodes,
        guide::Guide,
        lineup::Lineup,
        sheet::{self, Edition, Row},
    },
};
use hindcast_storage::Feed;
use tokio::time::Instant;

use super::{Kept, ListImporter};
use crate::{
    base::{
        error::{Error, Result},
        place::Place,
        reach::Reach,
        tasks::{blocking, every},
    },
    ingest::{self, Recipe},
};

/// A line-up with more channels on demand than this has the new ones asleep.
pub(super) const AWAKE: usize = 500;
const PERIOD: Duration = Duration::from_secs(5);
/// How often a guide is read, unless it is a file that has changed, and how soon after a failure.
const REFRESH: [Duration; 2] = [Duration::from_secs(6 * 3600), Duration::from_secs(600)];

/// A row, and what it says to one who has the key.
pub(super) struct Opened {
    pub row: Row,
    pub recipe: Option<Recipe>,
}

impl Opened {
    pub(super) fn feed(&self) -> Option<Feed> {
        self.recipe.as_ref().map(Recipe::feed)
    }

    pub(super) fn member(&self) -> Member {
        let source = self.feed().map(|it| Reach::split(&it.source).1.into());
        Member { name: self.row.name.clone(), station: self.row.station.clone(), source }
    }
}

/// The same listings give the same bytes, so that sheets which have not changed are not sent again.
fn set_guide(row: &mut Row, key: &SecretKey, found: Found) {
    if let Some(guide) = Episodes::default().revised(&Guide::default(), found.programmes, [0, 1]) {
        row.set_guide(key, guide);
    }
}

/// A row for an entry. With nothing found, it keeps the guide of its old one.
pub(super) fn row(
    key: &SecretKey,
    member: Member,
    recipe: &Recipe,
    found: Option<Found>,
    old: Option<&Row>,
) -> Result<Row> {
    let key = Lineup::channel_key(key, &member.name);
    let id = Descriptor::create(&key, &member.name, Default::default())?.id();
    let (programmes, guide) = old.map(|it| (it.programmes, it.guide.clone())).unwrap_or_default();
    let mut row = Row {
        id,
        name: member.name,
        station: member.station,
        secret: recipe.encrypt(&key),
        programmes,
        guide,
    };
    found.into_iter().for_each(|it| set_guide(&mut row, &key, it));
    Ok(row)
}

impl ListImporter {
    pub(super) async fn rows(&self, kept: &Kept) -> Result<Vec<Opened>> {
        let sleepers = self.channels.sleepers.clone();
        let Some((roll, key)) = sleepers.roll(&kept.record.id()).zip(kept.key.clone()) else {
            return Ok(Vec::new());
        };
        let open = move |row: Row| Opened {
            recipe: Recipe::decrypt(&row.secret, &Lineup::channel_key(&key, &row.name)),
            row,
        };
        blocking(move || Ok(sleepers.rows(&roll)?.into_iter().map(open).collect())).await
    }

    /// Signs rows as a line-up's sheets, unless it has just those. The revision is at least that of `edition`.
    pub(super) async fn write_rows(
        &self,
        kept: &Kept,
        mut edition: Edition,
        mut rows: Vec<Row>,
    ) -> Result<()> {
        let (gate, sleepers) = (self.lineups.gate(&kept.record), &self.channels.sleepers);
        let old = sleepers.roll(&gate.id).map(|it| it.edition);
        let Some(key) = kept.key.clone().filter(|_| old.is_some() || !rows.is_empty()) else {
            return Ok(());
        };
        edition.revision = edition.revision.max(old.map_or(1, |it| it.revision + 1));
        rows.sort_by_key(|it| it.station.number);
        let id = gate.id;
        let sign = move || {
            let mut all = sheet::sheets(edition, rows);
            all.retain(|it| {
                old.is_none_or(|old| old != Edition { revision: old.revision, ..it.edition })
            });
            Vec::from_iter(all.into_iter().map(|it| key.sign(&id, it)))
        };
        match blocking(sign).await {
            sheets if sheets.is_empty() => Ok(()),
            sheets if sheets.len() > limits::SHEETS.into() => Err(Error::Invalid(
                "the guides of the line-up are too large; choose fewer channels with --only".into(),
            )),
            sheets => sleepers.replace(&gate, sheets).await,
        }
    }

    /// Only the node that has imported a line-up reads a guide from a file. Returns the files that it has read.
    async fn refresh_guides(&self, kept: &Kept, reads: bool) -> Result<Vec<String>> {
        let _busy = self.busy.lock().await;
        let Some((roll, key)) =
            self.channels.sleepers.roll(&kept.record.id()).zip(kept.key.clone())
        else {
            return Ok(Vec::new());
        };
        let (mut all, mut users) = (self.rows(kept).await?, BTreeMap::<String, Vec<usize>>::new());
        for (at, it) in all.iter().enumerate() {
            if let Some(listings) = it.recipe.as_ref().and_then(|it| it.listings.as_ref()) {
                users.entry(listings.source.clone()).or_default().push(at);
            }
        }
        let is_file = |source: &str| matches!(Place::parse(source, ""), Ok(Place::File(_)));
        users.retain(|source, _| kept.request.is_some() || !is_file(source));
        let files = users.keys().filter(|it| is_file(it)).cloned().collect();
        for (source, places) in users.into_iter().filter(|_| reads) {
            let wanted = places.iter().map(|at| ingest::wanted_as(&all[*at].row.station)).collect();
            let (parts, key) = (self.guides.read(&source, wanted).await?.0, key.clone());
            all = blocking(move || {
                for (at, found) in
                    places.into_iter().zip(parts).filter_map(|(at, it)| Some((at, it.ok()?)))
                {
                    let key = Lineup::channel_key(&key, &all[at].row.name);
                    set_guide(&mut all[at].row, &key, found);
                }
                all
            })
            .await;
        }
        // The next number, so that it does not outrank an import which this node has yet to hear of.
        self.write_rows(kept, roll.edition, all.into_iter().map(|it| it.row).collect())
            .await
            .map(|()| files)
    }

    pub(crate) async fn run(self: Arc<Self>) {
        // For each line-up: the revision that was looked at, when its guides are due, and how its files were.
        let (mut tick, mut all) = (every(PERIOD), BTreeMap::new());
        loop {
            tick.tick().await;
            for roll in self.channels.sleepers.rolls() {
                let Some(kept) = self.lineups.get(&roll.gate.id).filter(|it| it.key.is_some())
                else {
                    continue;
                };
                let age = Duration::from_millis(
                    crate::base::clock::system_ms().saturating_sub(roll.edition.revision),
                );
                let (revision, due, files): &mut (_, _, Vec<(String, _)>) = all
                    .entry(roll.gate.id)
                    .or_insert((0, Instant::now() + REFRESH[0].saturating_sub(age), Vec::new()));
                let mut is_due = *due <= Instant::now();
                for (file, stamp) in files.iter() {
                    is_due |= Place::stamp(file).await != *stamp;
                }
                if !is_due && *revision == roll.edition.revision {
                    continue;
                }
                let outcome = self.refresh_guides(&kept, is_due).await;
                if is_due {
                    *due = Instant::now() + REFRESH[usize::from(outcome.is_err())];
                }
                let names = outcome
                    .inspect_err(|error| tracing::warn!(lineup = kept.record.name, "{error}"));
                let names = names.unwrap_or_else(|_| files.iter().map(|it| it.0.clone()).collect());
                (*revision, *files) = (roll.edition.revision, Vec::new());
                for name in names {
                    files.push((name.clone(), Place::stamp(&name).await));
                }
            }
        }
    }
}
