//! [`block_on`]: a Ruby method that awaits a Rust future.

use std::{
    sync::{
        Arc,
        atomic::{
            AtomicBool,
            Ordering::{Acquire, Relaxed, Release},
        },
    },
    task::{Context, Poll, Wake, Waker},
};

use magnus::{Error, Ruby};

use super::{borrowed_stack::BorrowedStack, check_interrupts, timeout::Timeout, wait};
use crate::{
    fork,
    ruby::vm::{globals, raw, running},
    wait::WaitList,
};

/// Awaits `future`, while other threads and fibers run. It is tied to no runtime.
///
/// It waits as a queue does: without the GVL, or through the Fiber scheduler. `Thread#raise`,
/// `Thread#kill`, `Timeout` and Ctrl-C drop the future, and so does the end of `timeout`, which raises
/// `Holdfast::TimeoutError`.
///
/// The future is polled on the calling thread, with the GVL, so a poll should be short. It is `Send`
/// because Ruby moves a waiting thread between native threads. It may borrow from the caller. So if a
/// waiting fiber is never resumed, neither it nor its future is ever freed, even once its Ractor has ended.
/// As with any thread, a forked child has lost the stacks of all but the thread that forked.
///
/// ```
/// use std::future::pending;
///
/// use holdfast::ruby::{Timeout, block_on};
///
/// # magnus::Ruby::init(|ruby| { holdfast::ruby::init(ruby)?;
/// assert_eq!(block_on(ruby, Timeout::NONE, async { 6 * 7 })?, 42);
/// assert!(block_on(ruby, Timeout::ZERO, pending::<()>()).is_err());
/// # Ok(()) }).unwrap();
/// ```
///
/// # With tokio
///
/// Its sockets and timers need their runtime to be entered. Enter it for each poll, since the guard
/// belongs to one native thread:
///
/// ```text
/// let mut future = Box::pin(future);
/// block_on(ruby, timeout, poll_fn(move |context| {
///     let _entered = runtime.enter();
///     future.as_mut().poll(context)
/// }))
/// ```
#[inline]
pub fn block_on<F>(ruby: &Ruby, timeout: Timeout, future: F) -> Result<F::Output, Error>
where
    F: IntoFuture<IntoFuture: Send>,
{
    // Not on the stack: an abandoned fiber's is freed with no drop, which pinning forbids.
    let mut future = Box::pin(future.into_future());
    // A future that is ready needs no waker.
    if let Poll::Ready(output) = future
        .as_mut()
        .poll(&mut Context::from_waker(Waker::noop()))
    {
        return Ok(output);
    }
    // The future may borrow from the stack.
    let _stack = BorrowedStack::new(ruby)?;
    let signal = Arc::new(Signal::default());
    let waker = Waker::from(signal.clone());
    loop {
        if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
            return Ok(output);
        }
        signal.wait(ruby, timeout)?;
    }
}

#[derive(Default)]
struct Signal {
    /// Set with Release and taken with Acquire: the next poll sees what the waker did before.
    is_woken: AtomicBool,
    waiters: WaitList,
}

impl Signal {
    /// Returns once another poll is due.
    fn wait(&self, ruby: &Ruby, timeout: Timeout) -> Result<(), Error> {
        // A signal handler may fork, and the lists that the future is on forget it in the child.
        let generation = fork::generation();
        // A future that wakes itself at once never sleeps, so interrupts and other fibers get their turn here.
        check_interrupts()?;
        // Relaxed: it is only a hint.
        if let Some(scheduler) = running::scheduler(ruby).filter(|_| self.is_woken.load(Relaxed)) {
            // SAFETY: it is the current scheduler, and `protect` lets Ruby raise.
            raw::protect(|| unsafe {
                rb_sys::rb_fiber_scheduler_kernel_sleep(scheduler, raw::fixnum(0))
            })?;
        }
        let is_due = |(): &mut (), _| {
            // Relaxed: it only spares a spinning waiter the swap.
            let is_woken = self.is_woken.load(Relaxed) && self.is_woken.swap(false, Acquire);
            (is_woken || fork::generation() != generation).then_some(())
        };
        wait(ruby, &[&self.waiters], timeout.0, &mut (), is_due)?.ok_or_else(|| {
            let class = ruby.get_inner(globals::get().timeout_error);
            Error::new(class, "timed out: the native call is still pending")
        })
    }
}

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.is_woken.store(true, Release);
        self.waiters.notify(1);
    }
}
