//! A wait that Ruby manages, on a descriptor that any thread can make readable.
//!
//! Every scheduled fiber waits so, since a scheduler's own `unblock` is safe only from its Ractor.

use std::{sync::Arc, task::Waker, time::Duration};

use magnus::{Error, Ruby, Value, kwargs, rb_sys::AsRawValue, value::ReprValue};

use super::{Gvl, bell::Bell, check_interrupts, raw};
use crate::{
    ruby::hidden::{Contents, Hidden},
    wait::{Deadline, Sleeper, Waiter},
};

const READABLE: usize = 1;

/// All that must be cleaned up if the fiber is never resumed, so none of it is on its stack.
struct Waiting<P>(Option<(Waiter, Arc<Bell>, Waker, P)>);

impl<P: 'static> Contents for Waiting<P> {}

pub(super) fn wait<P: Default + 'static, R>(
    ruby: &Ruby,
    sleeper: Sleeper,
    waiter: Waiter,
    bell: Bell,
    deadline: Deadline,
    pending: &mut P,
    mut attempt: impl FnMut(&mut P, Gvl) -> Option<R>,
) -> Result<Option<R>, Error> {
    // SAFETY: we have the GVL, and the handle stays in this frame.
    let mut hidden = raw::protect(|| unsafe { Hidden::new(|| Waiting(None)) })?;
    let bell = Arc::new(bell);
    let waker = Waker::from(bell.clone());
    let waiting = (waiter, bell, waker, std::mem::take(pending));
    let (waiter, bell, waker, moved) = hidden.get_mut().0.insert(waiting);

    let mut failure = Ok(());
    let sleep = || {
        // A scheduler may convert the time to a C integer, so a long wait is made in days.
        let time = deadline
            .remaining()
            .map(|left| left.min(Duration::from_secs(86_400)));
        bell.expect_fork();
        failure = check_interrupts().and_then(|()| sleep(ruby, bell, time));
        bell.silence();
        failure.is_ok()
    };
    let done = waiter.run(
        sleeper,
        waker,
        deadline,
        || attempt(moved, Gvl::Held),
        sleep,
    );
    *pending = std::mem::take(moved);
    hidden.get_mut().0 = None;
    failure.map(|()| done)
}

/// `rb_io_wait` hands a fiber to its scheduler, and a thread to Ruby's own.
fn sleep(ruby: &Ruby, bell: &Bell, time: Option<Duration>) -> Result<(), Error> {
    let arguments = (bell.descriptor(), "r", kwargs!(ruby, "autoclose" => false));
    let io: Value = ruby.class_io().funcall("for_fd", arguments)?;
    // SAFETY: we have the GVL, and `io` is a live IO.
    let slept = raw::protect(|| unsafe {
        let timeout = time.map_or(raw::NIL, |time| rb_sys::rb_float_new(time.as_secs_f64()));
        rb_sys::rb_io_wait(io.as_raw(), raw::fixnum(READABLE), timeout);
    });
    // The scheduler may keep the IO, which must not name the descriptor's next owner.
    // SAFETY: as above. Without `autoclose` it leaves the descriptor open.
    raw::ensure(slept, || {
        raw::protect(|| unsafe { _ = rb_sys::rb_io_close(io.as_raw()) })
    })
}
