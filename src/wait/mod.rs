//! How a caller sleeps and is woken: one mechanism for every container.
//!
//! A container keeps a [`WaitList`] for each thing that can be waited for, and notifies it after
//! each change. A caller whose attempt failed [`spin`]s briefly, then becomes a [`Waiter`]: it
//! enlists, attempts again and only then sleeps, so no change slips between attempt and sleep.
//! A notification hands nothing over. It only says that an attempt is worth making.

mod deadline;
mod list;
mod parker;
// The unit tests use macOS's permit on Linux too.
#[cfg_attr(
    any(
        loom,
        miri,
        not(any(target_vendor = "apple", all(test, target_os = "linux")))
    ),
    path = "std_permit.rs"
)]
mod permit;
mod waiter;

use std::time::{Duration, Instant};

pub(crate) use deadline::Deadline;
pub(crate) use list::{Sleeper, WaitList};
pub(crate) use parker::Parker;
pub(crate) use waiter::Waiter;

/// How long to keep attempting before a sleep, which costs both sides a system call.
const SPIN: Duration = Duration::from_micros(10);

/// Blocks the thread until `attempt` succeeds or the deadline passes.
pub(crate) fn block<R>(
    lists: &[&WaitList],
    deadline: Deadline,
    mut attempt: impl FnMut() -> Option<R>,
) -> Option<R> {
    let done = attempt().or_else(|| spin(SPIN, deadline, &mut attempt));
    if done.is_some() || deadline.has_passed() {
        return done;
    }
    Parker::new().wait(&mut Waiter::new(lists), deadline, attempt)
}

/// Repeats `attempt` for up to `limit`.
pub(crate) fn spin<R>(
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
