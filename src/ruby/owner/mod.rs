//! Who holds a Monitor, a key being computed or a pooled object: a Fiber, for as long as it can run.
//!
//! A thing that is held stores its holder's [`Owner`], a number, so taking and releasing it tell nobody
//! else. An attempt that finds the thing held [`watch`](Holder::watch)es the holder. If the holder is gone,
//! the attempt takes over. Otherwise the caller sleeps in [`Owner::wait`], and is woken when the holder
//! releases the thing or goes. [`Fairness`](fairness::Fairness) decides who is next.
//!
//! It may import `object`, `wait`, `gc` and `vm`.

#[cfg_attr(ruby_gte_4_0, path = "thread_end_event.rs")]
#[cfg_attr(not(ruby_gte_4_0), path = "thread_end_mutex.rs")]
mod thread_end;

mod exit;
mod exit_sentinels;
pub(super) mod fairness;
pub(super) mod holdings;
mod registry;
mod token;

use std::{num::NonZeroU64, time::Duration};

use magnus::{Error, Ruby};

use crate::{
    containers::holder::Holder,
    ruby::{
        vm::{raw, running},
        wait::{Gvl, wait},
    },
    wait::{Deadline, WaitList},
};

/// How often a waiter looks for itself, where nothing tells it that a thread has ended.
const POLL: Duration = Duration::from_millis(100);

/// A Fiber's identity. No other fiber ever has the same, and it keeps nothing alive.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Owner(NonZeroU64);

impl Owner {
    /// The running fiber. This is a safepoint, though only a fiber's first call allocates.
    #[inline]
    pub(crate) fn current(ruby: &Ruby) -> Result<Self, Error> {
        // SAFETY: we have the GVL.
        match unsafe { token::cached() } {
            // The main thread still runs signal handlers once it has ended, and its owner has gone.
            Some(owner) if !exit::has_ended_main_thread(ruby) => Ok(owner),
            _ => Self::find_or_issue(),
        }
    }

    #[cold]
    fn find_or_issue() -> Result<Self, Error> {
        notice_exit();
        // SAFETY: the caller has the GVL, and `protect` lets Ruby raise.
        raw::protect(|| unsafe { token::find_or_issue() })
    }

    /// Whether the fiber will never run again: it was collected, or its thread has ended or was
    /// left behind by `fork`. Once true, it stays true.
    ///
    /// It needs no GVL, and may be called inside a guard or a `Lock`. It takes a lock that the whole
    /// process shares, so ask only about a holder that is in the way.
    pub(crate) fn is_gone(self) -> bool {
        !registry::is_alive(self, None)
    }

    /// As [`watch`](Holder::watch), but its going wakes all of `waiters`.
    pub(crate) fn watch_for_all(self, waiters: &WaitList) -> bool {
        registry::is_alive(self, Some((waiters, usize::MAX)))
    }

    /// The address of the fiber's thread, only to be compared. There is none once the fiber is gone.
    pub(crate) fn thread(self) -> Option<rb_sys::VALUE> {
        registry::thread_of(self)
    }

    /// Whether waiting for `holder` would stop the very thread that `holder` needs to run on.
    /// `self` is the running fiber.
    pub(crate) fn would_block(self, ruby: &Ruby, holder: Self) -> bool {
        running::scheduler(ruby).is_none() && registry::share_a_thread(self, holder)
    }

    /// [`wait`] for something that another fiber holds. `attempt` must watch each holder in its
    /// way, for `list`, before it gives up.
    pub(crate) fn wait<P: Default + Send + 'static, R: Send>(
        ruby: &Ruby,
        list: &WaitList,
        deadline: Deadline,
        pending: &mut P,
        mut attempt: impl FnMut(&mut P, Gvl) -> Option<R> + Send,
    ) -> Result<Option<R>, Error> {
        loop {
            let exiting = exit::has_begun();
            if exiting {
                thread_end::notice_exit(ruby);
            }
            let interval = exiting.then_some(POLL).or(thread_end::POLL);
            let until = interval.map_or(deadline, |it| deadline.min(Deadline::after(it)));
            let outcome = wait(ruby, &[list], until, pending, |pending, gvl| {
                let done = attempt(pending, gvl);
                (done.is_some() || exit::has_begun() != exiting).then_some(done)
            })?;
            match outcome {
                Some(Some(done)) => return Ok(Some(done)),
                None if deadline.has_passed() => return Ok(None),
                _ => {}
            }
        }
    }
}

impl Holder for Owner {
    #[inline]
    fn to_bits(self) -> u64 {
        self.0.get()
    }

    #[inline]
    fn from_bits(bits: u64) -> Option<Self> {
        NonZeroU64::new(bits).map(Self)
    }

    fn is_gone(self) -> bool {
        Owner::is_gone(self)
    }

    fn watch(self, waiters: &WaitList) -> bool {
        registry::is_alive(self, Some((waiters, 1)))
    }
}

/// Tells the registry of the threads that the exit has ended unannounced. It is no safepoint.
#[inline]
fn notice_exit() {
    if exit::has_begun()
        && let Ok(ruby) = Ruby::get()
        && exit::has_ended_main_thread(&ruby)
    {
        thread_end::notice_exit(&ruby);
    }
}

/// Called once, at load, after `fork::watch`.
pub(crate) fn install(ruby: &Ruby) {
    exit::install(ruby);
    token::install(ruby);
    registry::install();
    thread_end::install(ruby);
}
