//! How a caller sleeps and is woken: one mechanism for every container.
//!
//! A container keeps a [`WaitList`] for each thing that can be waited for, and notifies it after
//! each change. A caller whose attempt failed may [`spin`] briefly, and then becomes a [`Waiter`]: it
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
pub(crate) mod spin;
mod waiter;

use std::time::Duration;

pub(crate) use deadline::Deadline;
pub(crate) use list::{Sleeper, WaitList};
pub(crate) use parker::Parker;
pub(crate) use waiter::Waiter;

/// How long a Rust thread spins.
const SPIN: Duration = Duration::from_micros(10);

/// Blocks the thread until `attempt` succeeds or the deadline passes.
pub(crate) fn block<R>(
    lists: &[&WaitList],
    deadline: Deadline,
    mut attempt: impl FnMut() -> Option<R>,
) -> Option<R> {
    let mut done = attempt();
    if done.is_none() && !deadline.has_passed() && spin::is_promising() {
        done = spin::repeat(SPIN, deadline, &mut attempt);
        spin::note(done.is_some());
    }
    if done.is_some() || deadline.has_passed() {
        return done;
    }
    Parker::new().wait(&mut Waiter::new(lists), deadline, attempt)
}
