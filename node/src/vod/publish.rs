//! Makes new items. One is a draft that no peer can see until it is whole and signed.

use std::{
    collections::{BTreeMap, HashSet},
    io,
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use futures::{Stream, StreamExt, TryStreamExt};
use hindcast_proto::{
    access::Book,
    id::Hash,
    item::{self, Card, Format, Layout, Manifest, Piece, Unit},
    limits,
    media::{self, Lineup, TICKS_PER_MS},
    signed::SecretKey,
    units::Moment,
};
use hindcast_storage::{ChannelStore, Custody, Interest, Priority};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt},
    time::timeout,
};
use tokio_util::io::StreamReader;

use super::{Item, item::MANIFEST_BLOCK, open};
use crate::{
    api::{self, Happening, Upload},
    channel::Channel,
    clock::{self, spell},
    error::{Error, Result, blocking},
    hub::Hub,
    replay::{self, End},
};

const DEFAULT_REPLICAS: u8 = 3;
/// A line holds the parameter sets of H.264/SVC.
const LINE_BYTES: u64 = 1 << 20;
/// A slow machine takes minutes to encode a unit.
const UNIT_DEADLINE: Duration = Duration::from_secs(600);

/// Its folder is deleted if it is dropped unsigned, and after a crash at the next start.
struct Draft {
    key: SecretKey,
    choices: (String, u8),
    store: Arc<ChannelStore>,
    held: BTreeMap<u64, HashSet<Hash>>,
    units: Vec<Unit>,
    is_signed: bool,
}

impl Draft {
    async fn new(hub: &Hub, title: &str, replicas: Option<u8>, is_closed: bool) -> Result<Self> {
        let (key, replicas) =
            (SecretKey::from_seed(rand::random()), replicas.unwrap_or(DEFAULT_REPLICAS));
        let (choices, root, id) = (
            (Card::check(title, replicas)?, replicas),
            hub.store.clone(),
            Card::id_of(&key.public()),
        );
        open::check_room(hub)?;
        let create = move || -> Result<ChannelStore> {
            let store = root.item(&id)?.0;
            if is_closed {
                store.save_book(&Book::default())?;
            }
            Ok(store)
        };
        let store = Arc::new(blocking(create).await?);
        Ok(Self { key, choices, store, held: BTreeMap::new(), units: Vec::new(), is_signed: false })
    }

    async fn add(&mut self, ticks: u32, discontinuity: bool, parts: Vec<Bytes>) -> Result<()> {
        if self.units.len() >= limits::UNITS {
            return Err(Error::Invalid(format!(
                "an item has at most {} units; make it shorter",
                limits::UNITS
            )));
        }
        let (store, block) = (self.store.clone(), Layout::block_of(self.units.len()));
        let put = move |bytes: Bytes| -> Result<Piece> {
            let piece = Piece::of(&bytes);
            Ok(store.put_segment(block, &piece.hash, &bytes, Priority::Original).map(|()| piece)?)
        };
        let put_all =
            move || parts.iter().map(|part| item::pieces(part).map(&put).collect()).collect();
        let parts: Result<Vec<Vec<Piece>>> = blocking(put_all).await;
        let parts = parts?;
        self.held.entry(block).or_default().extend(parts.iter().flatten().map(|piece| piece.hash));
        self.units.push(Unit { ticks, discontinuity, parts });
        Ok(())
    }

    async fn sign(
        mut self,
        hub: &Arc<Hub>,
        format: Format,
        pictures: Vec<(u16, u16)>,
    ) -> Result<Arc<Item>> {
        let task_hub = hub.clone();
        let sign = move || -> Result<Arc<Item>> {
            let manifest = Manifest::new(format, &pictures, std::mem::take(&mut self.units))?;
            let (card, bytes) = Card::create(
                &self.key,
                (&self.choices.0, self.choices.1),
                &manifest,
                clock::system_ms(),
            )?;
            self.store.put_segment(
                MANIFEST_BLOCK,
                &card.manifest.hash,
                &bytes,
                Priority::Original,
            )?;
            let interest = Interest::Layers(card.layers.len() as u8);
            let custody = Custody { card, interest, key: Some(self.key.clone()) };
            self.store.save_custody(&custody)?;
            self.is_signed = true;
            Ok(Item::new(&task_hub, custody, manifest, self.store.clone(), &self.held)?)
        };
        let item = blocking(sign).await?;
        open::activate(hub, item.clone()).await;
        tracing::info!(item = item.card.title, id = %item.id, "published");
        Ok(item)
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if !self.is_signed
            && let Err(error) = self.store.delete()
        {
            tracing::error!("{error}");
        }
    }
}

/// Publishes the units in a request's body.
pub(crate) async fn receive(
    hub: &Arc<Hub>,
    request: &api::NewItem,
    body: &mut (impl Stream<Item = std::result::Result<Bytes, axum::Error>> + Unpin),
) -> Result<Arc<Item>> {
    let mut draft = Draft::new(
        hub,
        request.title.as_deref().unwrap_or_default(),
        request.replicas,
        request.closed,
    )
    .await?;
    let mut body = StreamReader::new(body.map_err(io::Error::other));
    loop {
        let next = async {
            let mut line = Vec::new();
            (&mut body).take(LINE_BYTES).read_until(b'\n', &mut line).await.ok()?;
            let (upload, mut parts): (Upload, _) =
                (serde_json::from_slice(&line).ok()?, Vec::new());
            if let Upload::Unit { sizes, .. } = &upload {
                let total: u64 = sizes.iter().map(|size| u64::from(*size)).sum();
                (sizes.len() <= limits::LAYERS && total <= limits::SEGMENT_BYTES.into())
                    .then_some(())?;
                for size in sizes {
                    let mut part = vec![0; *size as usize];
                    body.read_exact(&mut part).await.ok()?;
                    parts.push(part.into());
                }
            }
            Some((upload, parts))
        };
        match timeout(UNIT_DEADLINE, next).await.ok().flatten() {
            Some((Upload::Unit { ticks, .. }, parts)) => draft.add(ticks, false, parts).await?,
            Some((Upload::End { format, pictures }, _)) => {
                return draft.sign(hub, format, pictures).await;
            }
            None => {
                return Err(Error::Invalid(
                    "the upload broke off or is malformed; nothing is published".into(),
                ));
            }
        }
    }
}

/// Publishes a stretch of a channel. A unit is a segment, and any that cannot be decoded without it.
pub(crate) async fn keep(
    hub: &Arc<Hub>,
    channel: &Arc<Channel>,
    stretch: &api::Replay,
    request: &api::NewItem,
) -> Result<Arc<Item>> {
    let (from_ms, end_ms) = replay::stretch(hub, channel, stretch, Moment::Start).await?;
    let (end, programme) = {
        let state = channel.state();
        let programme =
            state.guide.as_ref().and_then(|guide| Some(guide.at(from_ms)?.title.clone()));
        (
            end_ms.map_or(End::Edge(state.now_ms()), End::At),
            programme.filter(|_| stretch.programme.is_some()),
        )
    };
    let title = request
        .title
        .clone()
        .or(programme)
        .unwrap_or_else(|| format!("{} {}", channel.name, spell(from_ms)));
    let mut draft =
        Draft::new(hub, &title, request.replicas, request.closed || channel.gate.is_closed())
            .await?;
    let (mut pieces, mut lineup) = (
        Box::pin(replay::read(hub, channel, from_ms, end, replay::Grain::Segments)),
        Lineup::default(),
    );
    let (mut bytes, mut ticks, mut discontinuity) = (Vec::new(), 0, false);
    loop {
        let piece = pieces.next().await;
        let start_ms = piece.as_ref().map_or(0, |piece| piece.event.start_ms);
        let is_independent =
            channel.state().timeline().get(start_ms).is_none_or(|it| it.independent);
        let is_full = bytes.len() > limits::SEGMENT_BYTES as usize / 4;
        if !bytes.is_empty()
            && (is_independent || is_full || piece.as_ref().is_none_or(|it| it.after_break))
        {
            let unit = std::mem::take(&mut bytes).into();
            let is_break = std::mem::take(&mut discontinuity) && !draft.units.is_empty();
            draft
                .add(std::mem::take(&mut ticks), is_break, blocking(|| media::thin(unit)).await)
                .await?;
        }
        let Some(piece) = piece else { break };
        let (time, has_changed) = (spell(start_ms), lineup.push(&piece.video));
        match piece.event.event {
            Happening::Missing => {
                return Err(Error::Unavailable(format!(
                    "no peer can supply the video at {time}, so nothing is published"
                )));
            }
            Happening::Video if has_changed => {
                return Err(Error::Invalid(format!(
                    "the channel's tracks change at {time}; keep the parts before and after that apart"
                )));
            }
            Happening::Video => {
                bytes.extend(piece.video);
                ticks += ((piece.event.end_ms - start_ms) * TICKS_PER_MS) as u32;
                discontinuity |= piece.after_break;
            }
            _ => {}
        }
    }
    channel.gate.check_own(hub, &channel.name)?;
    let layers = draft.units.iter().map(|unit| unit.parts.len()).max();
    let layers = layers.ok_or_else(|| {
        Error::NotFound(format!("nothing was recorded then: {}", replay::window(&channel.state())))
    })?;
    draft.sign(hub, Format::Temporal, vec![(0, 0); layers]).await
}
