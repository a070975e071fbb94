//! The task behind one watch: reads ahead, sends each frame when it is due, and obeys controls.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use bytes::Bytes;
use futures::{
    StreamExt,
    stream::{self, BoxStream},
};
use hindcast_proto::media::{Beat, Playout, TICKS_PER_MS};
use tokio::{
    sync::{mpsc, oneshot},
    time::{Instant, sleep_until},
};

use super::{Watch, Watches};
use crate::{
    api::{Control, Happening, ReplayEvent},
    base::clock::{spell, uptime},
    replay::{
        Passage,
        cursor::{End, SEAM_MS},
        reader::Grain,
        stretch,
    },
};

/// A large frame goes out in parts of this size, so that it overruns no UDP buffer.
const PART_BYTES: usize = 4 * 1316;
/// This much is sent at once at the start, to fill the player's buffer. No more is ever made up for.
const LEAD: Duration = Duration::from_millis(300);
/// Live play that is no further than this behind the newest part is left alone.
const LIVE_SLACK_MS: u64 = 500;
/// A slow link is spoken of no more often than this.
const SLOW_LINK_PERIOD: Duration = Duration::from_secs(60);
/// With no video to send, the tables go out this often.
const IDLE_PERIOD: Duration = Duration::from_millis(250);

pub(super) struct Player {
    watches: Arc<Watches>,
    watch: Arc<Watch>,
    end: End,
    passages: BoxStream<'static, Passage>,
    playout: Playout,
    /// The rest of the segment that is playing, each beat with its time on the channel's clock.
    beats: VecDeque<(u64, Beat)>,
    /// The rest of the beat that is playing, each part with when it is due.
    parts: VecDeque<(Instant, Bytes)>,
    /// When that beat was due.
    clock: Instant,
    /// Where the last jump was aimed. Playing starts at the random-access point before that.
    aim_ms: u64,
    was_missing: bool,
    /// Live play began at the last random-access point, and has not yet seen the next.
    is_catching_up: bool,
    said_slow_at: Option<Instant>,
}

fn length(ticks: u64) -> Duration {
    Duration::from_micros(ticks * 1000 / TICKS_PER_MS)
}

fn ago(length: Duration) -> Instant {
    Instant::now().checked_sub(length).unwrap_or_else(Instant::now)
}

impl Player {
    pub(super) fn new(
        watches: Arc<Watches>,
        watch: Arc<Watch>,
        from_ms: u64,
        end_ms: Option<u64>,
    ) -> Self {
        let mut player = Self {
            watches,
            watch,
            end: end_ms.map_or(End::Never, End::At),
            passages: stream::empty().boxed(),
            playout: Playout::default(),
            beats: VecDeque::new(),
            parts: VecDeque::new(),
            clock: ago(LEAD),
            aim_ms: 0,
            was_missing: false,
            is_catching_up: false,
            said_slow_at: None,
        };
        player.jump(from_ms);
        player
    }

    pub(super) async fn run(
        mut self,
        mut controls: mpsc::Receiver<(Control, oneshot::Sender<()>)>,
        out: mpsc::Sender<Bytes>,
    ) {
        let mut idle_at = Instant::now() + IDLE_PERIOD;
        loop {
            self.catch_up();
            let is_paused = self.watch.progress.lock().is_paused;
            while self.parts.is_empty()
                && !is_paused
                && let Some((time_ms, beat)) = self.beats.pop_front()
            {
                self.play(time_ms, &beat);
            }
            let due = self.parts.front().map(|(due, _)| *due);
            tokio::select! {
                biased;
                () = out.closed() => return,
                Some((control, done)) = controls.recv() => {
                    self.obey(control);
                    let _ = done.send(());
                }
                passage = self.passages.next(), if due.is_none() && !is_paused => match passage {
                    Some(passage) => self.take(passage),
                    None => return,
                },
                Ok(room) = async { sleep_until(due.unwrap_or(idle_at)).await; out.reserve().await } => {
                    idle_at = Instant::now() + IDLE_PERIOD;
                    self.watch.progress.lock().is_waiting = due.is_none();
                    if due.is_none() && !is_paused {
                        self.explain_wait();
                    }
                    self.watch.channel.note_use();
                    room.send(self.parts.pop_front().map_or_else(|| self.filler(), |(_, part)| part));
                }
            }
        }
    }

    fn explain_wait(&mut self) {
        if self.said_slow_at.is_none_or(|at| at.elapsed() > SLOW_LINK_PERIOD)
            && let Some(slow) = self.watches.fetcher.slow_link(&self.watch.channel)
        {
            self.said_slow_at = Some(Instant::now());
            self.watch.note(format!("Playing will pause now and then: {slow}."));
        }
    }

    /// A late start would keep live play up to a GOP behind for good, so it skips ahead once.
    fn catch_up(&mut self) {
        let live = &self.watch.channel.live;
        if !self.is_catching_up {
            return;
        }
        if let Some(edge_ms) = live.edge_ms().filter(|edge_ms| *edge_ms > self.aim_ms) {
            if edge_ms > self.watch.progress.lock().position_ms + LIVE_SLACK_MS {
                self.jump(u64::MAX);
            }
            self.is_catching_up = false;
        }
    }

    /// The tables, and enough padding to push the last frame out of a datagram that is half full.
    fn filler(&mut self) -> Bytes {
        let padding = [&[0x47, 0x1f, 0xff, 0x10][..], &[0xff; 184]].concat().repeat(6);
        [self.playout.tables(), padding].concat().into()
    }

    fn play(&mut self, time_ms: u64, beat: &Beat) {
        let played = self.playout.play(beat);
        self.clock = (self.clock + length(played.after_ticks)).max(ago(LEAD));
        let packets = Bytes::from(played.packets);
        let step = length(played.frame_ticks) / packets.len().div_ceil(PART_BYTES).max(1) as u32;
        let parts = (0..).zip(packets.chunks(PART_BYTES));
        self.parts
            .extend(parts.map(|(at, part)| (self.clock + step * at, packets.slice_ref(part))));
        self.watch.progress.lock().position_ms = time_ms;
    }

    fn take(&mut self, passage: Passage) {
        let ReplayEvent { event, start_ms, end_ms, .. } = passage.event;
        let has_expired = !self.watch.channel.state().plays(end_ms.saturating_sub(1));
        let was_missing = std::mem::replace(&mut self.was_missing, event == Happening::Missing);
        match event {
            Happening::Video => {
                if passage.after_break {
                    self.playout.jump();
                }
                self.watches.usage.played(&self.watch.channel, false, passage.video.len());
                let beats = self.playout.beats(&passage.video).into_iter();
                self.beats = beats.map(|beat| (start_ms + beat.offset_ms(), beat)).collect();
            }
            Happening::Missing | Happening::OffAir if has_expired => {
                self.fall_off("The window has moved on")
            }
            Happening::Missing => {
                self.watch.progress.lock().missing_ms += end_ms - start_ms;
                if !was_missing {
                    self.watch.note(format!(
                        "No peer can supply the video at {}; going on.",
                        spell(start_ms)
                    ));
                }
            }
            Happening::OffAir => {
                self.watch.note(format!("The source was off air until {}.", spell(end_ms)));
            }
            Happening::Erased | Happening::Expired => {
                let how =
                    if event == Happening::Erased { "was erased" } else { "has left the window" };
                self.watch.note(format!("The video until {} {how}.", spell(end_ms)));
            }
            Happening::Waiting => self.watch.note("The source is off air. Waiting for it.".into()),
            _ => {}
        }
    }

    fn obey(&mut self, control: Control) {
        self.is_catching_up = false;
        let position_ms = self.watch.progress.lock().position_ms;
        let was_paused =
            std::mem::replace(&mut self.watch.progress.lock().is_paused, control == Control::Pause);
        let oldest_ms = self.watch.channel.state().recorded().map_or(0, |span| span.start);
        let target_ms = match control {
            Control::Resume if was_paused && position_ms < oldest_ms => {
                return self.fall_off("The pause outlasted the window");
            }
            Control::Resume if was_paused => return self.clock = Instant::now(),
            Control::Pause | Control::Resume => return,
            // From the aim, or with GOPs longer than the step no skip would get anywhere.
            Control::Skip { by_ms } if by_ms > 0 => {
                position_ms.max(self.aim_ms).saturating_add_signed(by_ms)
            }
            Control::Skip { by_ms } => self.skip_gap(position_ms.saturating_add_signed(by_ms)),
            Control::Seek { at_ms } => at_ms,
            Control::Live => u64::MAX,
        };
        if target_ms < oldest_ms {
            self.watch.note(format!("The oldest video is from {}.", spell(oldest_ms)));
        }
        self.jump(target_ms);
    }

    /// A step back into a gap goes on to the video before it, or it would land where it began.
    fn skip_gap(&self, time_ms: u64) -> u64 {
        let state = self.watch.channel.state();
        let before = state
            .ledger()
            .sketch(0..time_ms)
            .next_back()
            .filter(|it| it.end_ms() + SEAM_MS < time_ms);
        before.map_or(time_ms, |header| header.end_ms().saturating_sub(5000))
    }

    fn fall_off(&mut self, why: &str) {
        self.jump(0);
        self.watch.note(format!("{why}; playing from its oldest point, {}.", spell(self.aim_ms)));
    }

    fn jump(&mut self, target_ms: u64) {
        let (recorded, live_ms) = {
            let state = self.watch.channel.state();
            let last_ms = self.watch.progress.lock().position_ms;
            (state.recorded().unwrap_or(last_ms..u64::MAX), stretch::live_start(&state))
        };
        let is_live = target_ms >= recorded.end - 1
            && !matches!(self.end, End::At(end_ms) if end_ms > recorded.end);
        let edge_ms = self.watch.channel.live.edge_ms().filter(|_| is_live);
        self.is_catching_up = edge_ms.is_some();
        self.aim_ms =
            edge_ms.unwrap_or(target_ms.min(live_ms.unwrap_or(recorded.start)).max(recorded.start));
        // A viewer who jumps past the end that was asked for wants to see more.
        if matches!(self.end, End::At(end_ms) if end_ms <= self.aim_ms) {
            self.end = End::Never;
        }
        self.watch.progress.lock().position_ms = self.aim_ms;
        self.passages = self
            .watches
            .reader
            .read(&self.watch.channel, self.aim_ms, self.end, Grain::Frames)
            .boxed();
        self.beats.clear();
        self.playout.jump();
    }
}

impl Drop for Player {
    fn drop(&mut self) {
        self.watch.progress.lock().ended_at = Some(uptime());
    }
}
