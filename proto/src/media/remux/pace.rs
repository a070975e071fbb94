//! Times a live track by its arrival if its own clock has the wrong rate, as that of a camera which
//! stamps 25 frames a second and sends 21. A sound clock is left alone, to the tick.

use std::collections::VecDeque;

use super::SECOND;

const TICKS: f64 = SECOND as f64;
/// The timeline makes up for a drift of so much in a second by itself.
const HARMLESS: f64 = 0.002;
/// A track is corrected once it has been this far off in so many seconds in a row.
const ADRIFT: (f64, usize) = (0.5, 4);
/// Its rate is judged over so many seconds, and what it is off is made up in so many.
const JUDGED: usize = 9;
const MENDING_S: f64 = 4.0;
/// A frame that is this much later than the last, for its time, ends a stall.
const STALL_S: f64 = 1.0;
/// A track that runs faster than this is a burst, and no clock.
const FASTEST: f64 = 3.5;

/// The frame of one second that was least delayed on its way. All is in seconds.
#[derive(Clone, Copy)]
struct Sample {
    came: f64,
    own: f64,
    /// How much later it came than its corrected time says.
    late: f64,
}

#[derive(Default)]
pub struct Pace {
    /// A time of the track's own, the corrected one, and how much longer its times become from there.
    anchor: (i64, i64, f64),
    /// When the last frame came, and its own time.
    last: Option<(f64, f64)>,
    /// How long all stalls have lasted, less what has been caught up since. That is no drift.
    stalled: f64,
    /// When the present second began, and its best frame.
    open: Option<(f64, Sample)>,
    samples: VecDeque<Sample>,
    /// How late a frame is that is on time.
    base: Option<f64>,
    /// The track's own time at its first frame, until it is first corrected, and how far after that the base was taken.
    first: Option<(f64, f64)>,
    is_correcting: bool,
}

impl Pace {
    /// The time of a frame that has come at `came_ms`. Both times are in ticks.
    pub fn time(&mut self, own_ticks: i64, came_ms: u64) -> i64 {
        let (from, to, stretch) = self.anchor;
        let ticks = to + (own_ticks - from) + ((own_ticks - from) as f64 * stretch) as i64;
        let (came, own) = (came_ms as f64 / 1000.0, own_ticks as f64 / TICKS);
        let (last_came, last_own) = self.last.unwrap_or((came, own));
        let delay = (came - last_came) - (own - last_own) * (1.0 + stretch);
        if self.last.replace((came, own)).is_none() {
            self.first = Some((own, 0.0));
        }
        if delay > STALL_S {
            (self.stalled, self.open) = (self.stalled + delay, None);
        }
        let sample = Sample { came, own, late: came - ticks as f64 / TICKS };
        let (opened, best) = self.open.get_or_insert((came, sample));
        if sample.late < best.late {
            *best = sample;
        }
        if came >= *opened + 1.0 {
            let best = *best;
            self.open = None;
            self.anchor = (own_ticks, ticks, self.judge(best));
        }
        ticks
    }

    /// How long one of the track's own seconds takes to come, of late.
    fn rate(&self) -> Option<f64> {
        let (first, last) = self.samples.front().zip(self.samples.back())?;
        (last.own > first.own).then(|| (last.came - first.came) / (last.own - first.own))
    }

    /// How many seconds the track stamps in one, if that is being corrected.
    pub fn fault(&self) -> Option<f64> {
        self.rate()
            .map(f64::recip)
            .filter(|it| self.is_correcting && (it - 1.0).abs() > 2.0 * HARMLESS)
    }

    /// Takes a second's sample. Returns how much longer the track's times are to become.
    fn judge(&mut self, mut sample: Sample) -> f64 {
        if self.base.is_none() {
            self.first = self.first.map(|(own, _)| (own, (sample.own - own).min(FASTEST)));
        }
        let base = self.base.get_or_insert(sample.late);
        self.stalled = self.stalled.min((sample.late - *base).max(0.0));
        (sample.came, sample.late) = (sample.came - self.stalled, sample.late - self.stalled);
        if self.samples.back().is_some_and(|last| {
            sample.own - last.own > FASTEST * (sample.came - last.came).max(1.0)
        }) {
            (*base, self.first) = (sample.late, None);
            self.samples.clear();
        }
        *base += (sample.late - *base).clamp(-HARMLESS, HARMLESS);
        let (base, off) = (*base, sample.late - *base);
        if self.samples.len() >= JUDGED {
            self.samples.pop_front();
        }
        self.samples.push_back(sample);
        let is_adrift = |it: &&Sample| (it.late - base) * off.signum() > ADRIFT.0;
        let rate = self.rate().unwrap_or(1.0);
        self.is_correcting = match self.is_correcting {
            false => self.samples.iter().rev().take_while(is_adrift).count() >= ADRIFT.1,
            true => off.abs() > ADRIFT.0 / 5.0 || (rate - 1.0).abs() > HARMLESS,
        };
        // A track that runs fast was off by then, and would stay so far from the others.
        if let Some((_, lead)) = self.first.take_if(|_| self.is_correcting) {
            self.base = Some(base + lead * (1.0 - rate));
        }
        if self.is_correcting { rate * (1.0 + off / MENDING_S).clamp(0.5, 2.0) - 1.0 } else { 0.0 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How far each of a minute's frames is dated from when it was sent, in milliseconds.
    fn errors(sent: u64, stamped: i64, delay_ms: impl Fn(u64) -> u64) -> (Vec<i64>, Option<f64>) {
        let mut pace = Pace::default();
        let error = |frame: u64| {
            let at_ms = frame * 1000 / sent;
            pace.time(
                frame as i64 * 90_000 / stamped,
                (at_ms + delay_ms(at_ms)).next_multiple_of(50),
            ) / 90
                - at_ms as i64
        };
        ((0..60 * sent).map(error).collect(), pace.fault())
    }

    #[test]
    fn a_wrong_rate_is_corrected_before_it_opens_a_gap() {
        for (sent, stamped) in [(21, 25), (20, 15), (24, 25), (30, 25)] {
            let (errors, fault) = errors(sent, stamped, |_| 0);
            assert!(errors.iter().all(|it| it.abs() < 2500), "{sent}: {errors:?}");
            assert!(
                errors.iter().skip(30 * sent as usize).all(|it| it.abs() < 200),
                "{sent}: {errors:?}"
            );
            assert!((fault.unwrap() - sent as f64 / stamped as f64).abs() < 0.02);
        }
    }

    #[test]
    fn a_burst_or_a_stall_is_no_fault_of_the_clock() {
        let burst = |at_ms: u64| 8000u64.saturating_sub(at_ms);
        let hiccup = |at_ms: u64| if at_ms > 10_000 { 14_000u64.saturating_sub(at_ms) } else { 0 };
        let slow_return = |at_ms: u64| {
            if at_ms > 10_000 { 4000u64.saturating_sub((at_ms - 10_000) / 3) } else { 0 }
        };
        let freeze = |at_ms: u64| 5000 * u64::from(at_ms > 10_000);
        for delay_ms in [burst, hiccup, slow_return, freeze] as [fn(u64) -> u64; 4] {
            assert_eq!(errors(25, 25, delay_ms), (vec![0; 1500], None));
        }
    }
}
