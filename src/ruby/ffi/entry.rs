//! What the table's entries have in common.

use std::{
    ffi::c_int,
    panic::{AssertUnwindSafe, catch_unwind},
};

use magnus::{Error, Ruby};

use crate::{
    ruby::{vm::raw, wait::timeout::Timeout},
    wait::Deadline,
};

/// `holdfast_status`. It is an integer, since a later table may return one that we don't know.
pub(crate) mod status {
    use std::ffi::c_int;

    pub(crate) const OK: c_int = 0;
    pub(crate) const TIMEOUT: c_int = 1;
    pub(crate) const CLOSED: c_int = 2;
    pub(crate) const BAD_PARCEL: c_int = 3;
    pub(crate) const HAS_GVL: c_int = 4;
    pub(crate) const TOO_LATE: c_int = 5;
    pub(crate) const REJECTED: c_int = 6;
    pub(crate) const CANCELLED: c_int = 7;
    pub(crate) const NO_PRIORITY: c_int = 8;
}

/// Tries at once, and then waits, unless that would stop every GC and the caller's whole Ractor.
#[inline]
pub(super) fn patiently(seconds: f64, mut attempt: impl FnMut(Deadline) -> c_int) -> c_int {
    // Every Ruby exports it, though before 4.0 no public header has it.
    unsafe extern "C" {
        fn ruby_thread_has_gvl_p() -> c_int;
    }
    match attempt(Deadline::Now) {
        status::TIMEOUT if seconds > 0.0 || seconds.is_nan() => {
            // SAFETY: it reads a thread-local, which is null on a thread that Ruby doesn't know.
            match unsafe { ruby_thread_has_gvl_p() } {
                0 => attempt(Timeout::from_seconds(seconds).0),
                _ => status::HAS_GVL,
            }
        }
        settled => settled,
    }
}

/// # Safety
///
/// The caller has the GVL, and owns nothing that Ruby's jump would skip.
pub(super) unsafe fn raising<R>(work: impl FnOnce(&Ruby) -> Result<R, Error>) -> R {
    // SAFETY: the caller's promise.
    let ruby = unsafe { Ruby::get_unchecked() };
    let outcome = catch_unwind(AssertUnwindSafe(|| work(&ruby)))
        .unwrap_or_else(|_| Err(Error::new(ruby.exception_fatal(), "holdfast panicked")));
    // SAFETY: the caller's promise.
    outcome.unwrap_or_else(|error| unsafe { raw::propagate(error) })
}

/// # Safety
///
/// `start` is null, or there are `len` elements that nothing changes during the call.
pub(super) unsafe fn slice<'call, T>(start: *const T, len: usize) -> &'call [T] {
    match start.is_null() {
        true => &[],
        // SAFETY: the caller's promise.
        false => unsafe { std::slice::from_raw_parts(start, len) },
    }
}
