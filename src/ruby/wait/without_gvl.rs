//! [`without_gvl`]: blocking or heavy work that lets Ruby go on.
//!
//! The work gets a thread of its own, while Ruby's thread waits as it would for a queue. Run on Ruby's
//! thread, it would have to stop for each signal, even one whose handler raises nothing. And there
//! magnus's `Ruby::get` succeeds with or without the GVL, so safe code could crash the process.

use std::{
    panic::{AssertUnwindSafe, catch_unwind, resume_unwind},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use magnus::{Error, Ruby};

use super::{borrowed_stack::BorrowedStack, thread};
use crate::{containers::future::Future, fork, ruby::vm::raw, signals, wait::Deadline};

/// As much as the main thread usually has, since the caller may well be that.
const STACK_SIZE: usize = 8 << 20;

/// Tells the work of [`without_gvl`] when its result is no longer wanted.
///
/// ```
/// # use {holdfast::ruby::*, magnus::prelude::*};
/// # magnus::Ruby::init(|ruby| { holdfast::ruby::init(ruby)?;
/// let interrupt = "Thread.new { Thread.pass until Thread.main.stop?; Thread.main.raise 'enough' }";
/// ruby.eval::<magnus::Value>(interrupt)?;
/// let outcome = without_gvl(ruby, |stop| {
///     while !stop.is_requested() {
///         std::thread::yield_now(); // One short step of the work.
///     }
/// });
/// assert!(outcome.unwrap_err().to_string().contains("enough"));
/// # Ok(()) }).unwrap();
/// ```
#[derive(Debug)]
pub struct Stop(AtomicBool);

impl Stop {
    /// Whether Ruby wants the thread back, for `Thread#raise`, `Thread#kill`, `Timeout`, Ctrl-C or the
    /// end of the process. The work should then return soon, and its result is dropped.
    #[inline]
    pub fn is_requested(&self) -> bool {
        // Relaxed: the flag publishes nothing.
        self.0.load(Relaxed)
    }
}

/// Runs `work` while Ruby's other threads, its signal handlers and its GC go on.
///
/// If the caller is interrupted, `work` is asked to [`Stop`], and the error is returned once it has.
/// So `Ok` always has the result of work that was never asked to stop.
///
/// `work` runs on a native thread of its own, which takes some tens of microseconds to start. It may
/// borrow from the caller, so the caller's other fibers wait too: to let them run, give
/// [`block_on`](super::block_on::block_on) a future instead. If a signal handler forks meanwhile
/// and returns in the child, that child exits with a message.
///
/// ```
/// use holdfast::ruby::without_gvl;
///
/// # magnus::Ruby::init(|ruby| { holdfast::ruby::init(ruby)?;
/// let numbers: Vec<u64> = (1..=1000).collect();
/// let sum: u64 = without_gvl(ruby, |stop| {
///     numbers.iter().take_while(|_| !stop.is_requested()).sum()
/// })?;
/// assert_eq!(sum, 500_500);
/// # Ok(()) }).unwrap();
/// ```
pub fn without_gvl<R: Send>(ruby: &Ruby, work: impl FnOnce(&Stop) -> R + Send) -> Result<R, Error> {
    // The work borrows from our stack, which a signal handler could leave for good.
    let _stack = BorrowedStack::new(ruby)?;
    let (stop, ended) = (Stop(AtomicBool::new(false)), Arc::new(Future::new()));
    let mut result = None;
    let run = {
        let (stop, ended, result) = (&stop, ended.clone(), &mut result);
        move || {
            *result = Some(catch_unwind(AssertUnwindSafe(|| work(stop))));
            _ = ended.resolve(());
        }
    };
    let builder = std::thread::Builder::new().stack_size(STACK_SIZE);
    let generation = fork::generation();
    // SAFETY: all that it borrows outlives it. Unless a fork has left the thread behind, the wait ends
    // only when it has ended, and `Worker` joins it even if we panic.
    let worker =
        signals::blocked(|| unsafe { builder.spawn_unchecked(run) }).map_err(raw::system_error)?;
    let worker = Worker(Some(worker), generation);
    let waited = wait_for_end(ruby, &ended, &stop, generation);
    drop(worker);
    if !ended.is_resolved() {
        end_forked_child();
    }
    waited.map(|()| {
        result
            .expect("it has ended")
            .unwrap_or_else(|panic| resume_unwind(panic))
    })
}

/// A signal handler has forked and returned in the child, where the work has stopped in mid-step. All
/// that it borrows may be half changed, so not even its destructors may run.
fn end_forked_child() -> ! {
    let message = "holdfast: a child that was forked during native work can't go on with it; give fork a block\n";
    // SAFETY: there are so many bytes. Neither call takes a lock, which the work may have held.
    unsafe {
        libc::write(libc::STDERR_FILENO, message.as_ptr().cast(), message.len());
        libc::_exit(1)
    }
}

/// A thread, and the fork generation in which it exists.
struct Worker(Option<std::thread::JoinHandle<()>>, u64);

impl Drop for Worker {
    fn drop(&mut self) {
        match self.0.take() {
            Some(thread) if self.1 == fork::generation() => _ = thread.join(),
            left_behind => std::mem::forget(left_behind),
        }
    }
}

/// An interrupt stops the work, and is returned once that has ended. A later one takes its place.
fn wait_for_end(
    ruby: &Ruby,
    ended: &Future<()>,
    stop: &Stop,
    generation: u64,
) -> Result<(), Error> {
    let is_over =
        |(): &mut (), _| (ended.is_resolved() || fork::generation() != generation).then_some(());
    let waited = thread::wait(ruby, &[&ended.waiters], Deadline::Never, &mut (), is_over);
    if waited.is_ok() {
        return Ok(());
    }
    stop.0.store(true, Relaxed);
    raw::ensure(waited.map(drop), || {
        wait_for_end(ruby, ended, stop, generation)
    })
}
