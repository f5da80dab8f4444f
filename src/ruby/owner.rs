//! Who holds a Monitor, a key being computed or a pooled object: a Fiber, for as long as it can run.
//!
//! Whatever is held stores its holder's [`Owner`], a number, so taking and releasing it tell
//! nobody else. An attempt that finds it held asks [`Owner::is_gone`], and if so takes it over.
//! A caller that has to sleep does so in [`Owner::wait`], which an owner's going wakes too.

#[cfg_attr(ruby_gte_4_0, path = "owner/thread_end_event.rs")]
#[cfg_attr(not(ruby_gte_4_0), path = "owner/thread_end_mutex.rs")]
mod thread_end;

mod registry;
mod token;

use std::num::NonZeroU64;

use magnus::{Error, Ruby};

use super::{
    raw,
    wait::{Gvl, wait},
};
use crate::{
    containers::holder::Holder,
    wait::{Deadline, WaitList},
};

/// A Fiber's identity. No other fiber ever has the same, and it keeps nothing alive.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Owner(NonZeroU64);

impl Owner {
    /// The running fiber. This is a safepoint, though only a fiber's first call allocates.
    #[inline]
    pub(super) fn current(_: &Ruby) -> Result<Self, Error> {
        // SAFETY: we have the GVL.
        match unsafe { token::cached() } {
            Some(owner) => Ok(owner),
            // SAFETY: we have the GVL, and `protect` lets Ruby raise.
            None => raw::protect(|| unsafe { token::find_or_issue() }),
        }
    }

    /// Whether the fiber will never run again: it was collected, or its thread has ended or was
    /// left behind by `fork`. Once true, it stays true.
    ///
    /// It needs no GVL, and may be called inside a guard or a `Lock`. It takes a lock that the whole
    /// process shares, so ask only about a holder that is in the way.
    pub(super) fn is_gone(self) -> bool {
        !registry::watch(self)
    }

    /// Whether waiting for `holder` would stop the very thread that `holder` needs to run on.
    /// `self` is the running fiber.
    pub(super) fn would_block(self, _: &Ruby, holder: Self) -> bool {
        // SAFETY: we have the GVL, and it only reads the thread's state.
        let unscheduled = unsafe { rb_sys::rb_fiber_scheduler_current() } == raw::NIL;
        unscheduled && registry::share_a_thread(self, holder)
    }

    /// [`wait`] for something that another fiber holds. `self` is the running fiber.
    ///
    /// `attempt` is repeated when `list` is notified, and when an owner goes that was asked about
    /// with [`is_gone`](Self::is_gone) or that has itself waited here. So an attempt must ask about
    /// each holder in its way before it gives up.
    pub(super) fn wait<P: Default + Send + 'static, R: Send>(
        self,
        ruby: &Ruby,
        list: &WaitList,
        deadline: Deadline,
        pending: &mut P,
        mut attempt: impl FnMut(&mut P, Gvl) -> Option<R> + Send,
    ) -> Result<Option<R>, Error> {
        // We may become the holder while other waiters sleep on, never having asked about us.
        registry::watch(self);
        thread_end::notice_exit(ruby);
        let lists = [list, registry::departures()];
        let mut attempt = |pending: &mut P, gvl| {
            if gvl == Gvl::Held {
                // SAFETY: we have the GVL.
                thread_end::notice_exit(&unsafe { Ruby::get_unchecked() });
            }
            attempt(pending, gvl)
        };
        loop {
            let until = thread_end::POLL.map_or(deadline, |it| deadline.min(Deadline::after(it)));
            let done = wait(ruby, &lists, until, pending, &mut attempt)?;
            if done.is_some() || deadline.has_passed() {
                return Ok(done);
            }
        }
    }

    /// For an atomic word, where 0 is nobody. It is below 2^62.
    #[inline]
    pub(super) fn to_bits(self) -> u64 {
        self.0.get()
    }

    #[inline]
    pub(super) fn from_bits(bits: u64) -> Option<Self> {
        NonZeroU64::new(bits).map(Self)
    }
}

impl Holder for Owner {
    #[inline]
    fn to_bits(self) -> u64 {
        Owner::to_bits(self)
    }

    #[inline]
    fn from_bits(bits: u64) -> Option<Self> {
        Owner::from_bits(bits)
    }

    fn is_gone(self) -> bool {
        Owner::is_gone(self)
    }
}

/// Called once, at load, after `fork::watch`.
pub(super) fn install(ruby: &Ruby) {
    token::install(ruby);
    registry::install();
    thread_end::install();
}
