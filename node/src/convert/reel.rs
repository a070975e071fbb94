//! A segment of a channel or a unit of an item, and those before it.

use std::sync::Arc;

use bytes::Bytes;
use hindcast_proto::{basics::id::Hash, records::header::Header, vod::item::Format};

use crate::{
    base::{
        clock::spell,
        error::{Error, Result},
    },
    channel::Channel,
    replay::LONGEST_GOP_MS,
    transfer::Fetcher,
    vod::{self, Item},
};

#[derive(Clone)]
pub(crate) enum Reel {
    Channel(Arc<Fetcher>, Arc<Channel>, Header),
    Item(Arc<Item>, usize),
}

impl Reel {
    /// It stands for the bytes and for their place, as subtitles and open GOPs take from those before.
    pub(super) fn key(&self) -> Hash {
        let own = match self {
            Self::Channel(_, _, header) => format!("{:?}", header.hash.0),
            Self::Item(_, unit) => unit.to_string(),
        };
        Hash::of(format!("{:?} {own}", self.place()).as_bytes())
    }

    /// The channel or the item, and how far into it this is.
    pub(super) fn place(&self) -> (String, u64) {
        match self {
            Self::Channel(_, channel, header) => (channel.id.to_string(), header.start_ms),
            Self::Item(item, unit) => (item.id.to_string(), item.layout.start_ms(*unit)),
        }
    }

    pub(crate) async fn bytes(&self) -> Result<Bytes> {
        match self {
            Self::Channel(fetcher, channel, header) => {
                fetcher.segment(channel, header).await.ok_or_else(|| {
                    let time = spell(header.start_ms);
                    Error::Unavailable(format!(
                        "no peer can supply the video at {time}; `hindcast slices` shows who should"
                    ))
                })
            }
            Self::Item(item, unit) => {
                // Only the base layer of H.264/SVC decodes.
                let is_svc = matches!(item.manifest.format(), Format::Svc { .. });
                vod::uncounted_unit(item, *unit, if is_svc { 1 } else { item.layout.layers() })
                    .await
            }
        }
    }

    async fn before(&self) -> Option<Self> {
        match self {
            Self::Channel(fetcher, channel, header) => {
                channel.reveal_around(header.start_ms, [LONGEST_GOP_MS, 1]).await;
                let before =
                    channel.state().timeline().before(header.start_ms).map(|it| (**it).clone());
                let before =
                    before.filter(|it| !header.discontinuity && it.end_ms() == header.start_ms)?;
                Some(Self::Channel(fetcher.clone(), channel.clone(), before))
            }
            Self::Item(item, unit) => {
                let is_joined =
                    item.manifest.units().get(*unit).is_some_and(|it| !it.discontinuity);
                Some(Self::Item(item.clone(), unit.checked_sub(1).filter(|_| is_joined)?))
            }
        }
    }

    fn is_independent(&self) -> bool {
        if let Self::Channel(_, _, header) = self { header.independent } else { true }
    }

    /// Up to so many that it continues, oldest first, and more where a GOP began before those.
    pub(super) async fn earlier(&self, count: usize) -> Vec<Bytes> {
        const MOST: usize = 8;
        let (mut all, mut oldest) = (Vec::new(), self.clone());
        while all.len() < MOST
            && (all.len() < count || !oldest.is_independent())
            && let Some(before) = oldest.before().await
            && let Ok(bytes) = before.bytes().await
        {
            all.insert(0, bytes);
            oldest = before;
        }
        all
    }
}
