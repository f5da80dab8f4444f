//! Attempting again for a moment before a sleep, which costs both sides a system call.
//!
//! That pays only if the other side is running on another core and is about to act. Otherwise it
//! burns CPU, and may keep that very thread off this core. So each thread notes how its spins ended.

use std::{
    cell::Cell,
    time::{Duration, Instant},
};

use super::Deadline;

/// After this many spins in a row have failed, only one wait in 2^this spins, to notice a change.
const MOST_MISSES: u8 = 7;

#[derive(Clone, Copy)]
struct History {
    /// How many spins in a row have failed.
    misses: u8,
    /// How many more waits go without one.
    skips: u8,
}

// A Ruby thread may move to another native thread and find another's history, which is only a hint.
thread_local!(static HISTORY: Cell<History> = const { Cell::new(History { misses: 0, skips: 0 }) });

/// Whether this wait should spin. If it does, tell [`note`] how that ended.
///
/// Never inlined, so that the thread-local's address isn't reused across a Ruby call.
#[inline(never)]
pub(crate) fn is_promising() -> bool {
    let history = HISTORY.get();
    let skips = history.skips.saturating_sub(1);
    HISTORY.set(History { skips, ..history });
    history.skips == 0
}

/// One failure changes nothing. Each further one doubles the number of waits to the next spin.
#[inline(never)]
pub(crate) fn note(paid_off: bool) {
    let misses = if paid_off { 0 } else { HISTORY.get().misses };
    HISTORY.set(History {
        misses: MOST_MISSES.min(misses + u8::from(!paid_off)),
        skips: (1 << misses) - 1,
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

    /// Which of `waits` waits spin, if each spin ends as `paid_off`.
    fn spins(waits: usize, paid_off: bool) -> Vec<usize> {
        let spins = (0..waits).filter(|_| is_promising());
        spins.inspect(|_| note(paid_off)).collect()
    }

    #[test]
    fn a_thread_spins_ever_more_rarely_until_that_pays_off() {
        assert_eq!(spins(400, false), [0, 1, 3, 7, 15, 31, 63, 127, 255, 383]);
        assert_eq!(spins(115, true), [111, 112, 113, 114]);
        assert_eq!(spins(4, false), [0, 1, 3]);
    }
}
