//! Calling Ruby while an error is on its way out.

use std::panic::{AssertUnwindSafe, catch_unwind};

use magnus::{Error, Exception, Ruby, TryConvert, rb_sys::resume_error};
use rb_sys::{VALUE, ruby_value_type::RUBY_T_OBJECT};

use super::{globals, raw};

/// Runs `cleanup` as Ruby's `ensure` would after `outcome`: an error from it wins.
///
/// The `Error` of a kill, a `throw` or a `return` is only a tag. The rest of it is in the thread's
/// state, where other Ruby calls would overwrite it, and only `rb_ensure` can set it aside.
pub(super) fn ensure<R>(
    outcome: Result<R, Error>,
    cleanup: impl FnOnce() -> Result<(), Error>,
) -> Result<R, Error> {
    let error = match outcome {
        Ok(result) => return cleanup().map(|()| result),
        Err(error) => error,
    };
    let (mut error, mut cleanup) = (Some(error), Some(cleanup));
    let mut body: Step = &mut || error.take().map_or(Ok(()), Err);
    let mut cleanup: Step = &mut || cleanup.take().map_or(Ok(()), |it| it());
    let steps = [&raw mut body as VALUE, &raw mut cleanup as VALUE];

    unsafe extern "C" fn both(steps: VALUE) -> VALUE {
        // SAFETY: Ruby passes the pointer that it was given below, and lets us raise.
        unsafe {
            let [body, cleanup] = *(steps as *const [VALUE; 2]);
            rb_sys::rb_ensure(Some(run), body, Some(run), cleanup)
        }
    }
    // Not `protect`, which on an exception puts back the earlier `$!`, and raises if that is the
    // remains of a kill or a `throw`.
    // SAFETY: an `Error` proves that we have the GVL, and the steps outlive the call.
    unsafe {
        let (earlier, mut tag) = (rb_sys::rb_errinfo(), 0);
        rb_sys::rb_protect(Some(both), &raw const steps as VALUE, &mut tag);
        if tag != TAG_RAISE {
            return raw::protect(|| rb_sys::rb_jump_tag(tag));
        }
        let raised = rb_sys::rb_errinfo();
        let is_exception =
            raw::is_heap(earlier) && raw::Header::of(earlier).kind() == RUBY_T_OBJECT;
        rb_sys::rb_set_errinfo(if is_exception { earlier } else { raw::NIL });
        Err(Exception::try_convert(raw::value(raised))?.into())
    }
}

/// What `rb_protect` reports for an exception.
const TAG_RAISE: i32 = 6;

/// Runs `work` with `Thread#raise`, `#kill`, `Timeout` and Ctrl-C held back until it has ended.
/// One that comes before `work` begins is raised in its place.
pub(super) fn uninterrupted(
    _: &Ruby,
    mut work: impl FnMut() -> Result<(), Error>,
) -> Result<(), Error> {
    unsafe extern "C" fn block(_: VALUE, step: VALUE, _: i32, _: *const VALUE, _: VALUE) -> VALUE {
        // SAFETY: Ruby passes the pointer that it was given below.
        unsafe { run(step) }
    }
    let mut work: Step = &mut work;
    let work = &raw mut work as VALUE;
    let ids = &globals::get().ids;
    // SAFETY: we have the GVL, and `handle_interrupt` doesn't keep its block.
    raw::protect(|| unsafe {
        let mask = rb_sys::rb_hash_new();
        rb_sys::rb_hash_aset(mask, rb_sys::rb_cObject, rb_sys::rb_id2sym(ids.never));
        rb_sys::rb_block_call(
            rb_sys::rb_cThread,
            ids.handle_interrupt,
            1,
            &mask,
            Some(block),
            work,
        );
    })
}

type Step<'step> = &'step mut dyn FnMut() -> Result<(), Error>;

/// # Safety
///
/// `step` points at a live `Step`, and Ruby is the caller.
unsafe extern "C" fn run(step: VALUE) -> VALUE {
    // SAFETY: the caller's promise.
    let error = match catch_unwind(AssertUnwindSafe(unsafe { &mut *(step as *mut Step) })) {
        Ok(Ok(())) => return raw::NIL,
        Ok(Err(error)) => error,
        Err(_) => {
            // SAFETY: Ruby called us, with the GVL.
            let ruby = unsafe { Ruby::get_unchecked() };
            Error::new(ruby.exception_fatal(), "holdfast panicked")
        }
    };
    // SAFETY: Ruby expects the jump, and this frame owns nothing else.
    unsafe { resume_error(error) }
}
