//! Keeps the collector usable in a forked child.
//!
//! A fork waits for the current step, so the child finds the collection consistent and none of the
//! program's locks held by the collector.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::time::{Duration, Instant};

use super::{background, buffer, cascade, newborn, turn};
use crate::fork::Handlers;
use crate::primitives::Backoff;

const TRACING: usize = 1;
const DESTROYING: usize = 2;
const ONE_FORK: usize = 4;

/// The kind of step under way, and how many threads are forking. Acquire and Release on it keep a
/// step's writes on one side of the fork.
static ACTIVITY: AtomicUsize = AtomicUsize::new(0);

/// A destructor may be waiting for the thread that forks, so that thread waits only this long for one.
const PATIENCE: Duration = Duration::from_millis(200);

/// Holds forks off while it lasts.
pub(super) struct Step;

impl Step {
    pub fn begin(runs_destructors: bool) -> Self {
        let kind = if runs_destructors {
            DESTROYING
        } else {
            TRACING
        };
        let mut backoff = Backoff::long();
        while ACTIVITY
            .compare_exchange(0, kind, Acquire, Relaxed)
            .is_err()
        {
            backoff.wait();
        }
        Self
    }
}

impl Drop for Step {
    fn drop(&mut self) {
        ACTIVITY.fetch_and(!(TRACING | DESTROYING), Release);
    }
}

static HANDLERS: Handlers = Handlers::new();

/// Registers the handlers. Called before the collector or the leftovers are first used.
pub(super) fn watch() {
    extern "C" fn register() {
        // Later handlers prepare first. A step may need a GcGuard, so ours must run before they shut.
        crate::fork::watch();
        Handlers::register(prepare, parent, child);
    }

    HANDLERS.ensure(register);
}

/// Puts all of this crate's handlers ahead of those that other libraries have registered so far.
#[cfg(feature = "ruby")]
pub(crate) fn prepare_first() {
    crate::fork::register();
    Handlers::register(prepare, parent, child);
}

pub(super) fn is_watched() -> bool {
    HANDLERS.are_registered()
}

extern "C" fn prepare() {
    ACTIVITY.fetch_add(ONE_FORK, AcqRel);
    let began = Instant::now();
    let mut backoff = Backoff::long();
    while !turn::has_turn() {
        match ACTIVITY.load(Acquire) % ONE_FORK {
            0 => break,
            DESTROYING if began.elapsed() > PATIENCE => break,
            _ => backoff.wait(),
        }
    }
}

extern "C" fn parent() {
    ACTIVITY.fetch_sub(ONE_FORK, Release);
}

extern "C" fn child() {
    let step = ACTIVITY.load(Acquire) % ONE_FORK;
    ACTIVITY.store(if turn::has_turn() { step } else { 0 }, Relaxed);
    buffer::disown_others();
    // SAFETY: a child starts with one thread, and `prepare` kept new steps from beginning.
    unsafe {
        newborn::after_fork();
        turn::after_fork(step != 0);
        cascade::after_fork();
        background::after_fork();
    }
}
