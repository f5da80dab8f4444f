//! Attempting again for a moment before a sleep, which costs both sides a system call.
//!
//! That pays only if the other side is running on another core and is about to act. Otherwise it
//! burns CPU, and may keep that very thread off this core. So each thread notes how its spins ended.

use std::{
    cell::RefCell,
    time::{Duration, Instant},
};

use super::Deadline;

/// After this many spins in a row have failed, only one wait in 2^this spins, to notice a change.
const MOST_MISSES: u8 = 7;
/// Waits that follow each other this closely, on average, are those of a busy thread.
const BUSY_PERIOD: Duration = Duration::from_micros(50);
/// For how long a busy thread spins though that fails. Two that wake each other may be sharing a core,
/// and the kernel parts them only if both stay runnable for a few of its ticks.
const TRIAL: Duration = Duration::from_millis(30);
/// There may be no other core, so trials that fail begin ever further apart: up to 2^(this - 1) times
/// their length. The second follows the first at once, since a loaded machine needs longer.
const MOST_TRIALS: u8 = 5;

#[derive(Clone, Copy)]
struct History {
    /// How many spins in a row have failed, and when the last did.
    misses: u8,
    missed_at: Option<Instant>,
    /// How many more waits go without a spin.
    skips: u8,
    /// How many trials have failed or are under way, and when the last began.
    trials: u8,
    trial_began: Option<Instant>,
}

impl History {
    const PAYING: Self = Self {
        misses: 0,
        missed_at: None,
        skips: 0,
        trials: 0,
        trial_began: None,
    };

    fn should_spin(&mut self) -> bool {
        let skips = self.skips;
        self.skips = skips.saturating_sub(1);
        skips == 0
    }

    /// One failure changes nothing. Each further one doubles the number of waits to the next spin.
    fn miss(&mut self, now: Instant) {
        let is_within = |since: Option<Instant>, time| since.is_some_and(|it| now - it < time);
        let waits = (1 << self.misses) / 2;
        let is_busy = is_within(self.missed_at.replace(now), BUSY_PERIOD * waits) && waits >= 8;
        if is_busy && !is_within(self.trial_began, TRIAL * (1 << self.trials) / 2) {
            self.trials = MOST_TRIALS.min(self.trials + 1);
            self.trial_began = Some(now);
        }
        if !is_within(self.trial_began, TRIAL) {
            self.skips = (1 << self.misses) - 1;
            self.misses = MOST_MISSES.min(self.misses + 1);
        }
    }
}

// A Ruby thread may move to another native thread and find another's history, which is only a hint.
thread_local!(static HISTORY: RefCell<History> = const { RefCell::new(History::PAYING) });

/// Whether this wait should spin. If it does, tell [`note`] how that ended.
///
/// Never inlined, so that the thread-local's address isn't reused across a Ruby call.
#[inline(never)]
pub(crate) fn is_promising() -> bool {
    HISTORY.with_borrow_mut(History::should_spin)
}

#[inline(never)]
pub(crate) fn note(paid_off: bool) {
    HISTORY.with_borrow_mut(|history| match paid_off {
        true => *history = History::PAYING,
        false => history.miss(Instant::now()),
    });
}

/// Repeats `attempt` for up to `limit`.
pub(crate) fn repeat<R>(
    limit: Duration,
    deadline: Deadline,
    mut attempt: impl FnMut() -> Option<R>,
) -> Option<R> {
    if cfg!(loom) {
        return None;
    }
    let end = deadline.min(Deadline::after(limit));
    let mut now = Instant::now();
    while Deadline::At(now) < end {
        // Each attempt takes cache lines from the thread that we wait for, so leave gaps.
        let next = now + Duration::from_nanos(200);
        while now < next {
            std::hint::spin_loop();
            now = Instant::now();
        }
        if let Some(done) = attempt() {
            return Some(done);
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Which of `waits` waits spin, if they come `micros` apart and every spin fails.
    fn spins(waits: u64, micros: u64) -> Vec<u64> {
        let (mut history, start) = (History::PAYING, Instant::now());
        let mut spin = |wait: u64| {
            let now = start + Duration::from_micros(wait * micros);
            history.should_spin().then(|| history.miss(now)).is_some()
        };
        (0..waits).filter(|&wait| spin(wait)).collect()
    }

    #[test]
    fn an_idle_thread_spins_ever_more_rarely() {
        assert_eq!(spins(400, 300), [0, 1, 3, 7, 15, 31, 63, 127, 255, 383]);
    }

    #[test]
    fn a_busy_thread_keeps_trying_at_first_and_then_rarely() {
        let spins = spins(250_000, 20);
        assert!(spins[4..1504].iter().copied().eq(15..1515));
        let late = spins.iter().filter(|&&wait| wait >= 50_000).count();
        assert!((12_000..16_000).contains(&late), "{late}");
    }

    #[test]
    fn one_spin_that_pays_off_brings_the_next() {
        (0..10).for_each(|_| note(false));
        assert!(!is_promising());
        note(true);
        note(false);
        assert!(is_promising());
    }
}
