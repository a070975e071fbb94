//! The channels as a TV lists them: each with a number and an id in the guide that no other has.

use std::{collections::BTreeSet, ops::Range, sync::Arc};

use hindcast_proto::{
    basics::id::ChannelId,
    records::lineup::{Number, Station},
};

use crate::{
    access::Gate,
    base::clock::system_ms,
    channel::{Channel, Programmes},
    membership::{Channels, Sleeper},
};

pub(crate) enum Being {
    Awake(Arc<Channel>),
    Asleep(Sleeper),
}

pub(crate) struct Tuned {
    pub id: ChannelId,
    pub being: Being,
    /// For a channel that is in no line-up, it follows from the channel's name and id.
    pub station: Station,
    pub is_listed: bool,
    pub is_joined: bool,
}

impl Tuned {
    pub(crate) fn name(&self) -> &str {
        match &self.being {
            Being::Awake(it) => &it.name,
            Being::Asleep(it) => &it.name,
        }
    }

    /// For one that is asleep, that of its line-up.
    pub(crate) fn gate(&self) -> &Arc<Gate> {
        match &self.being {
            Being::Awake(it) => &it.gate,
            Being::Asleep(it) => &it.roll.gate,
        }
    }

    pub(crate) fn window_ms(&self) -> u64 {
        match &self.being {
            Being::Awake(it) => it.state().settings().window_ms,
            Being::Asleep(it) => it.roll.edition.settings.window_ms,
        }
    }

    /// The present, and what is recorded.
    pub(crate) fn times(&self) -> (u64, Option<Range<u64>>) {
        let Being::Awake(channel) = &self.being else { return (system_ms(), None) };
        let state = channel.state();
        (state.now_ms(), state.recorded())
    }

    /// It blocks.
    pub(crate) fn programmes(&self, channels: &Channels) -> Programmes {
        match &self.being {
            Being::Awake(it) => it.programmes(),
            Being::Asleep(it) => {
                let row = (it.programmes > 0).then(|| channels.sleepers.row(it)).flatten();
                row.and_then(|it| it.guide())
                    .map(|(guide, episodes)| (guide.into(), episodes.into()))
                    .unzip()
            }
        }
    }
}

/// The joined channels by number, and then those that are only played. Of two with one number or guide id, the one
/// with the lower id keeps it, whichever was joined first. A station with the number 0 has been taken off the TV.
pub(crate) fn stations(channels: &Channels) -> Vec<Tuned> {
    let awake = |channel: Arc<Channel>| {
        let (listed, is_joined) =
            (channel.station().map(|it| (**it).clone()), channel.state().role().is_some());
        let own = || Station {
            title: channel.name.clone(),
            number: Number::of(&channel.id),
            ..Station::default()
        };
        let (id, is_listed, station) = (channel.id, listed.is_some(), listed.unwrap_or_else(own));
        Tuned { id, is_listed, station, is_joined, being: Being::Awake(channel) }
    };
    let asleep = |it: Sleeper| Tuned {
        id: it.id,
        station: it.station.clone(),
        is_listed: true,
        is_joined: true,
        being: Being::Asleep(it),
    };
    let open = channels
        .all()
        .into_iter()
        .filter(|it| !it.state().is_deleted())
        .filter(|it| it.is_stored() || channels.sleepers.get(&it.id).is_none());
    let mut all = Vec::from_iter(open.map(awake).chain(channels.asleep().map(asleep)));
    all.retain(|it| it.station.number.0 > 0);
    all.sort_by_key(|it| (!it.is_joined, it.station.number, it.id));
    let (mut numbers, mut ids) =
        (BTreeSet::new(), BTreeSet::from_iter(all.iter().map(|it| it.id.to_string())));
    for Tuned { id, station, .. } in &mut all {
        let spare =
            (0..=u16::MAX).map(|part| Number(Number::of(id).0, Some(part).filter(|it| *it > 0)));
        station.number = [station.number]
            .into_iter()
            .chain(spare)
            .find(|it| numbers.insert(*it))
            .unwrap_or_default();
        // M3U has no way to write a quote.
        if station.guide_id.is_empty()
            || station.guide_id.contains(['"', ','])
            || !ids.insert(station.guide_id.to_lowercase())
        {
            station.guide_id = id.to_string();
        }
    }
    all.sort_by_key(|it| (!it.is_joined, it.station.number));
    all
}
