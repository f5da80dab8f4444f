//! The table's entries for futures. `holdfast.h` says what each asks of its caller.

use std::ffi::c_int;

use super::{
    handle::{self, RawHandle, container},
    parcel::{self, RawParcel},
    patiently, slice, status,
};
use crate::{
    portable,
    ruby::containers::{
        future::{Future, FutureState},
        lending::RootedItem,
        shared,
    },
};

pub(super) extern "C" fn new() -> *mut RawHandle {
    handle::export(shared::lend_new(
        Future::for_native_threads(),
        c"Holdfast::Future",
    ))
}

pub(super) unsafe extern "C" fn fulfill(future: *mut RawHandle, parcel: *mut RawParcel) -> c_int {
    // SAFETY: the caller passes an open handle, and a parcel of its own that it gives up on success.
    unsafe {
        let future = container::<Future>(future);
        parcel::offer(parcel, |slot| {
            *slot = slot
                .take()
                .and_then(|it| future.resolve_natively(FutureState::Fulfilled, it).err());
            slot.as_ref().map_or(status::OK, |_| status::TOO_LATE)
        })
    }
}

pub(super) unsafe extern "C" fn reject(
    future: *mut RawHandle,
    message: *const u8,
    len: usize,
) -> c_int {
    // SAFETY: the caller passes `len` bytes.
    let message = String::from_utf8_lossy(unsafe { slice(message, len) });
    let Ok(bytes) = portable::serialize(&message) else {
        return status::BAD_PARCEL;
    };
    // SAFETY: it is an open handle, and a serialized string is valid.
    let rejected = unsafe {
        let message = RootedItem::from_portable(&bytes, Vec::new());
        container::<Future>(future).resolve_natively(FutureState::Rejected, message)
    };
    rejected.map_or(status::TOO_LATE, |()| status::OK)
}

pub(super) unsafe extern "C" fn cancel(future: *mut RawHandle) -> c_int {
    // SAFETY: it is an open handle.
    match unsafe { container::<Future>(future) }.cancel() {
        true => status::OK,
        false => status::TOO_LATE,
    }
}

pub(super) unsafe extern "C" fn wait(
    future: *mut RawHandle,
    parcel: *mut *mut RawParcel,
    seconds: f64,
) -> c_int {
    // SAFETY: it is an open handle.
    let future = unsafe { container::<Future>(future) };
    let status = patiently(seconds, |deadline| match future.wait_natively(deadline) {
        FutureState::Pending => status::TIMEOUT,
        FutureState::Fulfilled => status::OK,
        FutureState::Rejected => status::REJECTED,
        FutureState::Cancelled => status::CANCELLED,
    });
    // SAFETY: the caller passes somewhere to write or null, and a handle keeps its future lent.
    unsafe {
        if let Some(parcel) = parcel.as_mut() {
            *parcel = match status {
                status::OK | status::REJECTED => parcel::export(future.read_natively()),
                _ => std::ptr::null_mut(),
            };
        }
    }
    status
}
