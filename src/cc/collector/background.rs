//! The collector's own thread.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, JoinHandle};
use std::{io, mem};

use super::turn::{STEP, Turn};
use super::{cascade, fork, pacing};
use crate::cc::support::{Spin, global};
use crate::primitives::Backoff;

struct Worker {
    thread: JoinHandle<()>,
    /// Relaxed: `unpark` orders it.
    stop: Arc<AtomicBool>,
}

global! {
    static WORKER: Spin<Option<Worker>> = Spin::new(None);
}

/// Whether the thread is wanted. Relaxed: it is read again under `WORKER`'s lock, which `stop` takes.
static ENABLED: AtomicBool = AtomicBool::new(true);

pub(super) fn is_enabled() -> bool {
    ENABLED.load(Relaxed)
}

pub(super) fn set_enabled(enabled: bool) {
    ENABLED.store(enabled, Relaxed);
}

/// Wakes the thread, starting it if need be. False if it is disabled or can't be started.
pub(super) fn wake() -> bool {
    // Inside a guard, registering the handlers could wait for a fork that waits for the guard.
    if !is_enabled() || (!fork::is_watched() && crate::guard::is_inside()) {
        return false;
    }
    fork::watch();
    WORKER.with(|worker| {
        if worker.is_none() && is_enabled() {
            *worker = spawn().ok();
        }
        worker
            .as_ref()
            .inspect(|it| it.thread.thread().unpark())
            .is_some()
    })
}

/// Tells the thread to end after its current step, and returns it to be joined.
pub(super) fn stop() -> Option<JoinHandle<()>> {
    fork::watch();
    let Worker { thread, stop } = WORKER.with(Option::take)?;
    stop.store(true, Relaxed);
    thread.thread().unpark();
    Some(thread)
}

fn spawn() -> io::Result<Worker> {
    let stop = Arc::new(AtomicBool::new(false));
    let builder = thread::Builder::new().name("holdfast-cc".into());
    let flag = Arc::clone(&stop);
    let thread = crate::signals::blocked(|| builder.spawn(move || run(&flag)))?;
    Ok(Worker { thread, stop })
}

fn run(stop: &AtomicBool) {
    let mut backoff = Backoff::long();
    while !stop.load(Relaxed) {
        if !pacing::has_work() {
            thread::park();
        } else if let Some(mut turn) = Turn::try_take() {
            if !turn.is_collecting() && pacing::is_due() {
                turn.start();
            }
            turn.step(STEP);
            cascade::free_leftovers(STEP);
            backoff = Backoff::long();
        } else {
            backoff.wait();
        }
    }
}

/// # Safety
///
/// This is a forked child's only thread.
pub(super) unsafe fn after_fork() {
    // SAFETY: no user code, and so no fork, runs under this lock.
    unsafe { WORKER.repair() };
    // The thread isn't in this process, so its handle must be neither joined nor detached.
    mem::forget(WORKER.with(Option::take));
}
