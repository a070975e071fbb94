//! Reads a feed for as long as it is wanted: opens it again whenever it fails, and changes to its backups.

use std::{future::pending, sync::Arc, time::Duration};

use futures::FutureExt;
use hindcast_proto::{media::Cutter, recording::manners::Failure};
use tokio::{
    sync::mpsc,
    time::{Instant, sleep, timeout},
};

use super::{
    Door, Ending, Input, Opened, Outcome, Progress, Read, SOONEST_RETRY, Seat, Source,
    servers::Caller,
};
use crate::ffmpeg;

const CUT_OFF: &str = "its server ends it whenever another channel connects, so the account seems to allow fewer \
    connections than it has channels here; record fewer of them";
/// Where there is a backup, a source gets this long to send its first bytes, and that long between them, besides
/// the pauses that are its nature.
const PATIENCE: [Duration; 2] = [Duration::from_secs(4), Duration::from_secs(2)];
/// While a backup is read, the first source is tried this often, and is well once it has sent for that long.
const TRIAL: [Duration; 2] = [Duration::from_secs(10), Duration::from_secs(3)];

const SAMPLE_BYTES: usize = 32 << 20;

/// One of a feed's sources.
pub(in crate::ingest) struct Line {
    reader: Reader,
    caller: Caller,
    /// It was left for its picture, so it is well only once that moves.
    was_blank: bool,
}

struct Reader {
    source: Source,
    programme: Option<u16>,
    opened: Option<Opened>,
    progress: Progress,
}

/// What is to follow a connection.
enum Sequel {
    End,
    /// The same source goes on where it was, after this long.
    Renewal(Duration),
    Retry {
        was_refused: bool,
        has_flowed: bool,
    },
}

impl Reader {
    async fn read(&mut self, door: &Arc<Door>, input: &Input) -> Outcome {
        let opened = match self.opened.take() {
            Some(opened) => opened,
            None => {
                self.source.open(self.programme, door).await.map_err(|error| error.to_string())?
            }
        };
        opened.read(&mut self.progress, input).await
    }

    fn twin(&self) -> Self {
        let (source, programme) = (self.source.clone(), self.programme);
        Self { source, programme, opened: None, progress: Progress::default() }
    }

    /// Reads a connection of its own. If that sends for so long, it returns the start of what has come.
    async fn sample(&self, door: &Arc<Door>, length: Duration) -> Option<Vec<u8>> {
        let ((queue, mut reads), mut twin) = (mpsc::channel(1), self.twin());
        let input = Input::new(queue, Arc::default(), Default::default());
        let sample = async {
            let (mut since, mut sample) = (None, Vec::new());
            loop {
                if let Read::Bytes(bytes) = timeout(2 * PATIENCE[0], reads.recv()).await.ok()?? {
                    sample
                        .extend_from_slice(&bytes[..bytes.len().min(SAMPLE_BYTES - sample.len())]);
                    if since.get_or_insert_with(Instant::now).elapsed() >= length {
                        return Some(sample);
                    }
                }
            }
        };
        tokio::select! {
            sample = sample => sample,
            _ = Box::pin(twin.read(door, &input)) => None,
        }
    }
}

impl Line {
    pub(in crate::ingest) fn new(
        source: Source,
        programme: Option<u16>,
        opened: Option<Opened>,
        caller: Caller,
    ) -> Self {
        Self {
            reader: Reader { source, programme, opened, progress: Progress::default() },
            caller,
            was_blank: false,
        }
    }

    /// Reads one connection. Where there is another source, it ends one that is silent.
    async fn read(&mut self, door: &Arc<Door>, input: &Input, has_backup: bool) -> Sequel {
        let (Self { reader, caller, was_blank }, mut has_flowed) = (self, false);
        *was_blank = false;
        caller.open().await;
        let watch = async {
            let first = timeout(if has_backup { PATIENCE[0] } else { Duration::MAX }, input.flow());
            has_flowed = first.await.is_ok();
            if has_flowed {
                caller.note_flow();
            }
            if !has_backup {
                pending::<()>().await;
            }
            while has_flowed && input.flows_within(PATIENCE[1]).await {
                if input.gauges().is_blank {
                    *was_blank = true;
                    return Err("its picture is black or frozen".into());
                }
            }
            Err("it has stalled".into())
        };
        let outcome = tokio::select! {
            biased;
            outcome = watch => outcome,
            outcome = reader.read(door, input) => outcome,
        };
        if input.gauges().line == 0 {
            input.gauges().was_blank = *was_blank;
        }
        if input.flow().now_or_never().is_some() && !std::mem::replace(&mut has_flowed, true) {
            caller.note_flow();
        }
        let progress = &mut reader.progress;
        let is_cut = has_flowed && progress.visit.is_endless() && caller.note_end();
        let refusal = progress.refusal.take().or(progress.visit.refusal()).unwrap_or_default();
        match outcome {
            Ok(Ending::Finished) if !has_backup => return Sequel::End,
            Ok(Ending::Renewed) if refusal.until.is_none() => {
                return Sequel::Renewal(SOONEST_RETRY * if has_flowed { 1 } else { 2 });
            }
            Ok(Ending::Renewed) => {}
            // Reading a damaged file again would record its start for ever.
            Err(fault) if has_flowed && !has_backup && matches!(reader.source, Source::File(_)) => {
                input.gauges().fault = Some(fault);
                return Sequel::End;
            }
            Err(fault) if progress.visit.is_seamless && !has_backup => {
                input.gauges().fault = Some(fault)
            }
            _ if is_cut => input.interrupt(Some(CUT_OFF.into())).await,
            other => input.interrupt(other.err()).await,
        }
        let was_refused = !has_flowed && refusal.why == Failure::Refused;
        if !has_flowed || refusal.until.is_some() {
            caller.note_failure(refusal);
        }
        Sequel::Retry { was_refused, has_flowed }
    }

    /// Returns once the source sends again.
    async fn recover(&mut self, door: &Arc<Door>, seat: Option<&Seat>) {
        loop {
            sleep(TRIAL[0]).await;
            let errand = match seat {
                Some(seat) => seat.errand(0).await,
                None => None,
            };
            if seat.is_some() && errand.is_none() {
                continue;
            }
            let revocation = async {
                errand.as_ref()?.revoked().await;
                Some(())
            };
            self.caller.open().await;
            let sample = tokio::select! {
                sample = self.reader.sample(door, TRIAL[1] * if self.was_blank { 3 } else { 1 }) => sample,
                Some(()) = revocation => None,
            };
            drop(errand);
            self.reader.progress = Progress::default();
            let Some(sample) = sample else { continue };
            let mut cutter = Cutter::new(self.reader.programme);
            let video = || {
                Vec::from_iter(
                    [cutter.push(&sample), cutter.flush()]
                        .concat()
                        .into_iter()
                        .flat_map(|it| it.bytes),
                )
            };
            let video = self.was_blank.then(video);
            if match &video {
                Some(video) => {
                    ffmpeg::pictures(video, 0..60_000).await.is_ok_and(|it| it.is_moving())
                }
                None => true,
            } {
                return;
            }
        }
    }
}

/// Returns when the feed ends or is stopped. With a seat, it is read only while its account allows.
pub(in crate::ingest) async fn run(
    mut lines: Vec<Line>,
    seat: Option<&Seat>,
    door: Arc<Door>,
    input: Input,
) {
    // The source to try next, and how many have failed since the last pause.
    let (has_backup, mut from, mut failed) = (lines.len() > 1, 0, 0);
    let read = async {
        loop {
            let connection = match seat {
                Some(seat) => Some(seat.connect(from).await),
                None => None,
            };
            let at = connection.as_ref().map_or(from, |it| it.line);
            input.gauges().note_opening(at, from > 0, seat.is_some());
            let Some((first, others)) = lines.split_first_mut() else { return };
            let (line, first) = match at.checked_sub(1) {
                Some(backup) => (&mut others[backup], Some(first)),
                None => (first, None),
            };
            // Another source may have been chosen only as its account has room.
            let recovery = async {
                first.filter(|_| from > 0)?.recover(&door, seat).await;
                Some(())
            };
            let twin = line.reader.twin();
            let revocation = async {
                let (connection, flows) = (connection.as_ref()?, || {
                    twin.sample(&door, Duration::ZERO).map(|it| it.is_some())
                });
                tokio::select! {
                    () = connection.revoked() => Some(()),
                    () = connection.bear_witness(flows) => None,
                }
            };
            let follow = async {
                loop {
                    match line.read(&door, &input, has_backup).await {
                        Sequel::Renewal(pause) => sleep(pause).await,
                        sequel => return sequel,
                    }
                }
            };
            let (sequel, mark) = tokio::select! {
                sequel = follow => (Some(sequel), None),
                Some(()) = recovery => (None, Some(Read::Reconnected)),
                Some(()) = revocation => (None, Some(Read::Closed)),
            };
            if sequel.is_none() || has_backup {
                line.reader.progress = Progress::default();
                let _ = input.flow().now_or_never();
                input.gauges().pause_ms = 0;
            }
            match sequel {
                Some(Sequel::Retry { was_refused, has_flowed }) => {
                    connection
                        .into_iter()
                        .filter(|_| was_refused || has_flowed)
                        .for_each(|it| it.note_end(was_refused));
                    (from, failed) = ((at + 1) % lines.len(), (failed + 1) % lines.len());
                    // A feed that is waited for takes no turn behind the others of its server.
                    let awaited = async || match seat {
                        Some(seat) => seat.awaited().await,
                        None => pending().await,
                    };
                    let caller = &mut lines[0].caller;
                    match failed {
                        0 if has_backup || awaited().now_or_never().is_some() => {
                            caller.pause().await
                        }
                        0 => tokio::select! {
                            () = caller.wait() => {}
                            () = awaited() => caller.begin_anew(),
                        },
                        _ => {}
                    }
                }
                Some(_) => return,
                None => (from, failed) = (0, 0),
            }
            if let Some(mark) = mark {
                input.mark(mark).await;
            }
        }
    };
    input.finish.run_until_cancelled(read).await;
}
