//! The table's entries for [`GcGuard`].

use std::ffi::c_void;

use crate::GcGuard;

pub(super) type Work = unsafe extern "C" fn(*mut c_void) -> *mut c_void;

pub(super) extern "C" fn new() -> Box<GcGuard> {
    Box::default()
}

pub(super) extern "C" fn free(_: Option<Box<GcGuard>>) {}

/// # Safety
///
/// `work` may be called with `data`, and returns.
pub(super) unsafe extern "C" fn as_consumer(
    guard: &GcGuard,
    work: Work,
    data: *mut c_void,
) -> *mut c_void {
    // SAFETY: the caller's promise.
    guard.consume(|| unsafe { work(data) })
}

/// # Safety
///
/// As for [`as_consumer`].
pub(super) unsafe extern "C" fn as_gc(
    guard: &GcGuard,
    work: Work,
    data: *mut c_void,
) -> *mut c_void {
    // SAFETY: the caller's promise.
    guard.mark(|| unsafe { work(data) })
}
