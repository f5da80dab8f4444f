//! A wait that Ruby manages, on a descriptor that any thread can make readable.

use std::{os::fd::RawFd, task::Waker, time::Duration};

use magnus::{Error, Ruby, Value, kwargs, rb_sys::AsRawValue, value::ReprValue};
use rb_sys::VALUE;

use super::{Gvl, check_interrupts};
use crate::{
    fork,
    ruby::{
        gc::hidden::{Contents, Hidden},
        vm::raw,
    },
    wait::{Deadline, Sleeper, Waiter},
};

const READABLE: usize = 1;

/// A waiter, and what it sleeps on until `waker` is woken.
pub(super) struct Sleep<On> {
    pub(super) sleeper: Sleeper,
    pub(super) waiter: Waiter,
    pub(super) waker: Waker,
    pub(super) on: On,
}

/// All that must be cleaned up if the fiber is never resumed, so none of it is on its stack.
struct Waiting<On, P>(Option<(Sleep<On>, P)>);

impl<On: 'static, P: 'static> Contents for Waiting<On, P> {}

impl<On: 'static> Sleep<On> {
    /// Alternates `attempt` and `sleep`, both with the GVL.
    pub(super) fn wait<P: Default + 'static, R>(
        self,
        deadline: Deadline,
        pending: &mut P,
        mut attempt: impl FnMut(&mut P, Gvl) -> Option<R>,
        sleep: impl Fn(&On, Option<Duration>) -> Result<(), Error>,
    ) -> Result<Option<R>, Error> {
        // SAFETY: we have the GVL, and the handle stays in this frame.
        let mut hidden = raw::protect(|| unsafe { Hidden::new(|| Waiting(None)) })?;
        let (this, moved) = hidden.get_mut().0.insert((self, std::mem::take(pending)));

        let mut failure = Ok(());
        let sleep = || {
            // A scheduler may convert the time to a C integer, so a long wait is made in days.
            let time = deadline
                .remaining()
                .map(|left| left.min(Duration::from_secs(86_400)));
            // A signal handler may fork here, and the child's lists have forgotten us.
            let generation = fork::generation();
            failure = check_interrupts();
            if failure.is_ok() && fork::generation() == generation {
                failure = sleep(&this.on, time);
            }
            failure.is_ok()
        };
        let attempt = || attempt(moved, Gvl::Held);
        let done = (this.waiter).run(this.sleeper, &this.waker, deadline, attempt, sleep);
        *pending = std::mem::take(moved);
        hidden.get_mut().0 = None;
        failure.map(|()| done)
    }
}

/// `rb_io_wait` hands a fiber to its scheduler, and a thread to Ruby's own.
pub(super) fn await_readable(
    ruby: &Ruby,
    descriptor: RawFd,
    time: Option<Duration>,
) -> Result<(), Error> {
    let arguments = (descriptor, "r", kwargs!(ruby, "autoclose" => false));
    let io: Value = ruby.class_io().funcall("for_fd", arguments)?;
    // SAFETY: we have the GVL, and `io` is a live IO.
    let slept = raw::protect(|| unsafe {
        rb_sys::rb_io_wait(io.as_raw(), raw::fixnum(READABLE), seconds(time));
    });
    // The scheduler may keep the IO, which must not name the descriptor's next owner.
    raw::ensure(slept, || {
        // SAFETY: as above. Without `autoclose` it leaves the descriptor open.
        raw::protect(|| unsafe { _ = rb_sys::rb_io_close(io.as_raw()) })
    })
}

/// A timeout as a scheduler takes it.
///
/// # Safety
///
/// The caller has the GVL, and lets Ruby raise.
pub(super) unsafe fn seconds(time: Option<Duration>) -> VALUE {
    // SAFETY: the caller's promise.
    time.map_or(raw::NIL, |time| unsafe {
        rb_sys::rb_float_new(time.as_secs_f64())
    })
}
