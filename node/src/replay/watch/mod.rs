//! Streams that are watched: paced in real time, and steered through the API.

mod player;

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use derive_new::new;
use hindcast_proto::basics::{clock::Uptime, units::Moment};
use parking_lot::Mutex;
use player::Player;
use tokio::sync::{mpsc, oneshot};

use super::{reader::Reader, stretch};
use crate::{
    api::{self, Control},
    base::{
        clock::since,
        error::{Error, Result},
    },
    channel::{self, Channel},
    transfer::{Fetcher, Usage},
};

const WATCHES: usize = 64;
const NOTES: usize = 8;
/// Some 170 kB wait for a player that has stopped reading.
const QUEUE: usize = 32;
/// One that has ended can be asked about for this long.
const AFTERLIFE_MS: u64 = 10_000;
const CONTROL_DEADLINE: Duration = Duration::from_secs(5);

pub(crate) struct Watch {
    pub id: u64,
    channel: Arc<Channel>,
    controls: mpsc::Sender<(Control, oneshot::Sender<()>)>,
    progress: Mutex<Progress>,
}

#[derive(Default)]
struct Progress {
    position_ms: u64,
    is_paused: bool,
    is_waiting: bool,
    ended_at: Option<Uptime>,
    notes: Vec<String>,
    note_count: usize,
    missing_ms: u64,
}

#[derive(new)]
pub(crate) struct Watches {
    usage: Arc<Usage>,
    fetcher: Arc<Fetcher>,
    reader: Arc<Reader>,
    #[new(default)]
    all: Mutex<BTreeMap<u64, Arc<Watch>>>,
    #[new(default)]
    started: AtomicU64,
}

impl Watches {
    pub(crate) fn list(&self) -> Vec<Arc<Watch>> {
        let mut all = self.all.lock();
        all.retain(|_, it| it.progress.lock().ended_at.is_none_or(|at| since(at) < AFTERLIFE_MS));
        all.values().cloned().collect()
    }

    pub(crate) fn get(&self, id: &str) -> Result<Arc<Watch>> {
        self.list().into_iter().find(|watch| id.parse() == Ok(watch.id)).ok_or_else(|| {
            Error::NotFound("there is no such watch; /api/v1/watches lists them".into())
        })
    }

    /// Starts a stream, which ends when its receiver is dropped.
    pub(crate) async fn start(
        self: &Arc<Self>,
        channel: Arc<Channel>,
        request: &api::Replay,
    ) -> Result<(Arc<Watch>, mpsc::Receiver<Bytes>)> {
        if (request.at_ms, request.ago_ms.unwrap_or(0), &request.programme, request.from_start)
            == (None, 0, &None, false)
        {
            channel::tune(&channel, channel::Player { is_polling: false, may_know: true }).await?;
        }
        let (from_ms, end_ms) = stretch::stretch(&channel, request, Moment::Ago(0)).await?;
        if channel.state().recorded().is_some_and(|span| span.end <= from_ms + 1) {
            channel::reach(&channel).await;
        }
        if self.list().len() >= WATCHES {
            return Err(Error::Unavailable(format!(
                "{WATCHES} streams are being watched on this node; end one, or play its HLS URL"
            )));
        }
        let ((controls, inbox), (out, stream)) = (mpsc::channel(16), mpsc::channel(QUEUE));
        self.usage.played(&channel, true, 0);
        let id = self.started.fetch_add(1, Relaxed) + 1;
        let watch = Arc::new(Watch { id, channel, controls, progress: Mutex::default() });
        self.all.lock().insert(id, watch.clone());
        let player = Player::new(self.clone(), watch.clone(), from_ms, end_ms);
        watch.channel.tasks.spawn(player.run(inbox, out));
        Ok((watch, stream))
    }
}

impl Watch {
    /// Returns once it is carried out.
    pub(crate) async fn control(&self, control: Control) -> Result<()> {
        if control == Control::Live {
            channel::reach(&self.channel).await;
        }
        let (done, carried_out) = oneshot::channel();
        let _ = self.controls.try_send((control, done));
        match tokio::time::timeout(CONTROL_DEADLINE, carried_out).await {
            Ok(Ok(())) => Ok(()),
            _ => Err(Error::Conflict("that watch has ended; start another".into())),
        }
    }

    fn note(&self, text: String) {
        let mut progress = self.progress.lock();
        progress.note_count += 1;
        progress.notes.push(text);
        if progress.notes.len() > NOTES {
            progress.notes.remove(0);
        }
    }

    pub(crate) fn report(&self) -> api::Watch {
        let (state, progress) = (self.channel.state(), self.progress.lock());
        let position_ms = progress.position_ms;
        let word = match () {
            () if progress.ended_at.is_some() => "ended",
            () if progress.is_paused => "paused",
            () if progress.is_waiting => "waiting",
            () => "playing",
        };
        // Live play starts one segment back, and the next can be in just before it moves on.
        let edge_ms = stretch::live_start(&state)
            .map(|at| state.timeline().before(at).map_or(at, |it| it.start_ms));
        api::Watch {
            id: self.id,
            channel: self.channel.id.to_string(),
            name: self.channel.name.clone(),
            state: word.into(),
            position_ms,
            live: !progress.is_paused && state.listing().live && Some(position_ms) >= edge_ms,
            oldest_ms: state.recorded().map_or(position_ms, |span| span.start),
            now_ms: state.now_ms(),
            programme: self.channel.guide().and_then(|it| Some(it.at(position_ms)?.title.clone())),
            notes: progress.notes.clone(),
            note_count: progress.note_count,
            missing_ms: progress.missing_ms,
        }
    }
}
