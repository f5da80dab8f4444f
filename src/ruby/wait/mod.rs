//! Waiting as a Ruby thread or fiber: interruptible, and without the GVL.
//!
//! Every container waits through [`wait`], until a [`Timeout`](timeout::Timeout). A thread parks, and
//! a scheduled fiber sleeps among its scheduler's [`FiberWaiters`]. It may import `gc` and `vm`.

pub(super) mod alarm;
pub(super) mod block_on;
pub(super) mod borrowed_stack;
mod descriptor;
mod fiber_waiters;
mod thread;
pub(super) mod timeout;
mod wake_fd;
pub(super) mod without_gvl;

use magnus::{Error, Ruby};

pub(super) use thread::linger;

use descriptor::Sleep;
use fiber_waiters::FiberWaiters;

use crate::{
    ruby::vm::{raw, running},
    wait::{Deadline, Sleeper, WaitList, Waiter},
};

/// Whether an attempt runs with the GVL. Without it, it must touch no Ruby object, and whatever
/// it takes from a container must stay where the container marks it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Gvl {
    Held,
    Released,
}

/// Call it in the main Ractor, as `require` does, and after `fork::watch`.
pub(super) fn install(ruby: &Ruby) {
    fiber_waiters::install(ruby);
    thread::install(ruby);
    wake_fd::install();
}

/// Repeats `attempt` whenever one of `lists` is notified, until it succeeds or the deadline passes.
///
/// Once an attempt has succeeded, no safepoint is passed with the GVL and nothing is raised.
/// `pending` is what the attempts work on. It is dropped even if the fiber is never resumed.
pub(super) fn wait<P: Default + Send + 'static, R: Send>(
    ruby: &Ruby,
    lists: &[&WaitList],
    deadline: Deadline,
    pending: &mut P,
    attempt: impl FnMut(&mut P, Gvl) -> Option<R> + Send,
) -> Result<Option<R>, Error> {
    if deadline.has_passed() {
        return Ok(None);
    }
    let Some(scheduler) = running::scheduler(ruby) else {
        return thread::wait(ruby, lists, deadline, pending, attempt);
    };
    // SAFETY: the scheduler is the current one, and the handle stays in this frame.
    let waiters = unsafe { FiberWaiters::of(scheduler) }?;
    let registration = waiters.get().register();
    let sleep = Sleep {
        sleeper: Sleeper::Fiber(scheduler as usize),
        waiter: Waiter::new(lists),
        waker: registration.waker(),
        on: registration,
    };
    sleep.wait(deadline, pending, attempt, |registration, time| {
        waiters.get().sleep(ruby, scheduler, registration, time)
    })
}

/// Whether a signal or another thread's `raise` or `kill` is waiting to be handled.
pub(super) fn is_interrupted(_: &Ruby) -> bool {
    // SAFETY: we have the GVL, and both only read the thread's state.
    unsafe { rb_sys::rb_thread_interrupted(rb_sys::rb_thread_current()) != 0 }
}

/// Runs signal handlers, and raises what is pending, deferred `:on_blocking` interrupts too.
pub(super) fn check_interrupts() -> Result<(), Error> {
    // SAFETY: every caller has the GVL.
    raw::protect(|| unsafe { rb_sys::rb_thread_check_ints() })
}
