//! The channels as a TV lists them: each with a number and an id in the guide that no other has.

use std::{collections::BTreeSet, sync::Arc};

use hindcast_proto::records::lineup::{Number, Station};

use crate::{channel::Channel, membership::Channels};

pub(crate) struct Tuned {
    pub channel: Arc<Channel>,
    /// For a channel that is in no line-up, it follows from the channel's name and id.
    pub station: Station,
    pub is_listed: bool,
    pub is_joined: bool,
}

/// The joined channels by number, and then those that are only played. Of two with one number or
/// guide id, the one with the lower id keeps it, whichever was joined first.
pub(crate) fn stations(channels: &Channels) -> Vec<Tuned> {
    let tuned = |channel: Arc<Channel>| {
        let (listed, is_joined) =
            (channel.station().map(|it| (**it).clone()), channel.state().role().is_some());
        let own = || Station {
            title: channel.name.clone(),
            number: Number::of(&channel.id),
            ..Station::default()
        };
        Tuned {
            is_listed: listed.is_some(),
            station: listed.unwrap_or_else(own),
            is_joined,
            channel,
        }
    };
    let mut all: Vec<Tuned> = channels.all().into_iter().map(tuned).collect();
    all.sort_by_key(|it| (!it.is_joined, it.station.number, it.channel.id));
    let (mut numbers, mut ids) =
        (BTreeSet::new(), BTreeSet::from_iter(all.iter().map(|it| it.channel.id.to_string())));
    for Tuned { channel, station, .. } in &mut all {
        let spare = (0..=u16::MAX)
            .map(|part| Number(Number::of(&channel.id).0, Some(part).filter(|it| *it > 0)));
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
            station.guide_id = channel.id.to_string();
        }
    }
    all.sort_by_key(|it| (!it.is_joined, it.station.number));
    all
}
