//! Finds each channel of a list in one of the guides that go with it.

use hindcast_proto::{
    basics::{omissions::Omissions, text::some_of},
    formats::{
        m3u::Placed,
        xmltv::{Fit, Found},
    },
};

use crate::{
    base::{clock::system_ms, error::Error},
    ingest::{self, Guides},
};

/// What the guides have for the channels.
pub(super) struct Shares {
    /// The guides as they are to be stored.
    pub sources: Vec<String>,
    /// For each channel, the place of its guide among those, and its part of that.
    pub parts: Vec<Option<(usize, Found)>>,
    /// Why some guides could not be read, each with its place.
    pub failures: Vec<(usize, Error)>,
    pub notices: Vec<String>,
}

/// The lower the better: programmes to come, and then a sure match.
fn rank(found: &Found) -> (bool, Fit) {
    (found.programmes.iter().all(|(it, _)| it.end_ms <= system_ms()), found.fit)
}

impl Shares {
    /// Reads one guide at a time, until every channel has been found by its id.
    pub(super) async fn read(guides: &Guides, mut sources: Vec<String>, placed: &[Placed]) -> Self {
        let (mut parts, mut failures) = (vec![None::<(usize, Found)>; placed.len()], Vec::new());
        let (mut omissions, mut is_read) = (Omissions::default(), false);
        let ranks = |part: &Option<(usize, Found)>| part.as_ref().map(|(_, it)| rank(it));
        for (at, source) in sources.iter_mut().enumerate() {
            if parts.iter().all(|it| ranks(it) == Some((false, Fit::Id))) {
                break;
            }
            let wanted = placed.iter().map(|it| ingest::wanted_as(&it.entry.station)).collect();
            let found = match guides.read(source, wanted).await {
                Ok((found, stored)) => {
                    (*source, is_read) = (stored, true);
                    found
                }
                Err(error) => {
                    failures.push((at, error));
                    continue;
                }
            };
            for (part, found) in
                parts.iter_mut().zip(found).filter_map(|(part, it)| Some((part, it.ok()?)))
            {
                omissions.merge(&found.omissions);
                if !found.programmes.is_empty() && ranks(part).is_none_or(|old| rank(&found) < old)
                {
                    *part = Some((at, found));
                }
            }
        }
        let lacking = placed
            .iter()
            .zip(&parts)
            .filter(|(_, part)| ranks(part).is_none_or(|(is_over, _)| is_over));
        let lacking: Vec<&str> = lacking.map(|(it, _)| &*it.entry.station.title).collect();
        let mut notices =
            Vec::from_iter(omissions.lines().iter().map(|it| format!("in the guide, {it}")));
        notices.extend((is_read && !lacking.is_empty()).then(|| {
            format!(
                "the guide has nothing to come for {} of the {} channels: {}",
                lacking.len(),
                placed.len(),
                some_of(&lacking)
            )
        }));
        Self { sources, parts, failures, notices }
    }

    /// The guide in which a channel that none has is looked for again: one that could not be read, or else the first.
    pub(super) fn fallback(&self) -> usize {
        self.failures.first().map_or(0, |(at, _)| *at)
    }
}
